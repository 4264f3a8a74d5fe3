//! data.zarr: a Zarr version 3 array whose chunks are stretches of data.bin.
//!
//! Zarr takes a missing chunk for an empty one. So every chunk exists, and one that cannot be read fails.

use std::sync::Arc;

use serde_json::{Value, json};

use super::info::series_info;
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    ConcatenatedSamples, Directory, FixedDirectory, Json, Kind, Node, Series, Visitor, computed,
    object, window,
};

const CHUNK_BYTES: u64 = 4 << 20;

struct ChunkLayout {
    series: Arc<Series>,
    shape: Vec<u64>,
    chunk_shape: Vec<u64>,
}

pub fn directory(series: &Arc<Series>) -> Node {
    Node::lazy_from(series, |series| {
        let layout = Arc::new(ChunkLayout::new(series));
        let mut entries = FixedDirectory::default();
        entries.add("zarr.json", Node::json_from(&layout, ChunkLayout::metadata));
        if series.byte_len() > 0 {
            entries.add(
                "c",
                Node::directory(Chunks {
                    layout,
                    position: Vec::new(),
                }),
            );
        }
        Ok(entries.into())
    })
}

impl ChunkLayout {
    /// A chunk is whole in the last dimensions, cut in one, and single in those before it. So it is contiguous.
    fn new(series: &Arc<Series>) -> Self {
        let shape = series.shape();
        let mut chunk_shape = vec![1; shape.len()];
        let mut room = CHUNK_BYTES / series.dtype().size();
        for (chunk_len, &len) in chunk_shape.iter_mut().zip(&shape).rev() {
            *chunk_len = room.min(len).max(1);
            room = if *chunk_len < len {
                1
            } else {
                room / *chunk_len
            };
        }
        Self {
            series: series.clone(),
            shape,
            chunk_shape,
        }
    }

    fn metadata(&self) -> Result<Json> {
        let dtype = self.series.dtype();
        let filler: Value = if dtype.is_integer() {
            0.into()
        } else {
            "NaN".into()
        };
        Ok(object!(
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": dtype.name(),
            "chunk_grid": { "name": "regular", "configuration": { "chunk_shape": self.chunk_shape } },
            "chunk_key_encoding": { "name": "default", "configuration": { "separator": "/" } },
            "fill_value": if dtype.is_complex() { json!([filler, filler]) } else { filler },
            "codecs": [{ "name": "bytes", "configuration": { "endian": "little" } }],
            "attributes": series_info(&self.series),
        ))
    }

    /// A chunk that passes the array's end is still stored whole.
    fn chunk(&self, position: &[u64]) -> Node {
        let size = self.series.dtype().size();
        let mut first_value = 0;
        let mut values_present = 1;
        for ((index, chunk_len), len) in position.iter().zip(&self.chunk_shape).zip(&self.shape) {
            first_value = first_value * len + index * chunk_len;
            values_present *= (len - index * chunk_len).min(*chunk_len);
        }
        let values_missing = self.chunk_shape.iter().product::<u64>() - values_present;
        let filler = self.series.dtype().filler();
        let padding = computed(size, move |_, out| {
            for value in out.chunks_exact_mut(filler.len()) {
                value.copy_from_slice(&filler);
            }
            Ok(())
        });
        let mut bytes = ConcatenatedSamples::default();
        bytes.push(
            window(self.series.samples(), first_value * size),
            values_present * size,
        );
        bytes.push(padding, values_missing * size);
        Node::sized(bytes.len(), Arc::new(bytes))
    }
}

/// One level of `c/<i>/<j>/...`.
struct Chunks {
    layout: Arc<ChunkLayout>,
    position: Vec<u64>,
}

impl Chunks {
    fn count(&self) -> u64 {
        let dimension = self.position.len();
        self.layout.shape[dimension].div_ceil(self.layout.chunk_shape[dimension])
    }

    fn is_last_level(&self) -> bool {
        self.position.len() + 1 == self.layout.shape.len()
    }
}

impl Directory for Chunks {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let kind = if self.is_last_level() {
            Kind::File
        } else {
            Kind::Directory
        };
        for index in from as u64..self.count() {
            if visit(&index.to_string(), kind).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let mut position = self.position.clone();
        match name.parse::<u64>() {
            Ok(index) if index < self.count() && index.to_string() == name => position.push(index),
            _ => return Err(Error::not_found(name)),
        }
        if self.is_last_level() {
            return Ok(self.layout.chunk(&position));
        }
        Ok(Node::directory(Self {
            layout: self.layout.clone(),
            position,
        }))
    }
}
