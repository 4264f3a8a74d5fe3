//! data.zarr: a Zarr version 3 array whose chunks are stretches of data.bin.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::error::{Error, Result};
use crate::model::{
    ConcatenatedSamples, Folder, Group, Kind, Node, Series, Visitor, computed, object, window,
};

const CHUNK_BYTES: u64 = 4 << 20;

struct ChunkLayout {
    series: Arc<Series>,
    shape: Vec<u64>,
    chunk: Vec<u64>,
}

pub fn directory(series: &Arc<Series>) -> Node {
    let series = series.clone();
    Node::lazy(move || {
        // Whole in the last dimensions, cut in one, and single in those before it: so a chunk is contiguous.
        let (shape, mut room) = (series.shape(), CHUNK_BYTES / series.dtype.size());
        let mut chunk = vec![1; shape.len()];
        for (chunk, len) in chunk.iter_mut().zip(&shape).rev() {
            *chunk = room.min(*len).max(1);
            room = if *chunk < *len { 1 } else { room / *chunk };
        }
        let layout = Arc::new(ChunkLayout { series: series.clone(), shape, chunk });
        let (mut folder, described) = (Folder::default(), layout.clone());
        folder.add("zarr.json", Node::json(move || Ok(described.metadata())));
        if series.byte_len() > 0 {
            folder.add("c", Node::group(Chunks { layout, position: Vec::new() }));
        }
        Ok(folder.into())
    })
}

impl ChunkLayout {
    fn metadata(&self) -> crate::model::Json {
        let dtype = self.series.dtype;
        let part: Value = if dtype.is_integer() { 0.into() } else { "NaN".into() };
        let fill = if dtype.is_complex() { json!([part, part]) } else { part };
        object!(
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": dtype.name(),
            "chunk_grid": { "name": "regular", "configuration": { "chunk_shape": self.chunk } },
            "chunk_key_encoding": { "name": "default", "configuration": { "separator": "/" } },
            "fill_value": fill,
            "codecs": [{ "name": "bytes", "configuration": { "endian": "little" } }],
            "attributes": super::series::info(&self.series),
        )
    }

    /// A chunk that passes the array's end is still stored whole.
    fn chunk(&self, position: &[u64]) -> Node {
        let size = self.series.dtype.size();
        let (mut start, mut present) = (0, size);
        for ((index, chunk), len) in position.iter().zip(&self.chunk).zip(&self.shape) {
            start = start * len + index * chunk;
            present *= (len - index * chunk).min(*chunk);
        }
        let (len, filler) = (self.chunk.iter().product::<u64>() * size, self.series.dtype.filler());
        let mut bytes = ConcatenatedSamples::default();
        bytes.push(window(&self.series.samples, start * size), present);
        let padding = computed(size, false, move |_, out| {
            out.chunks_exact_mut(filler.len()).for_each(|sample| sample.copy_from_slice(&filler));
            Ok(())
        });
        bytes.push(padding, len - present);
        Node::sized(len, Arc::new(bytes))
    }
}

/// One level of `c/<i>/<j>/...`.
struct Chunks {
    layout: Arc<ChunkLayout>,
    position: Vec<u64>,
}

impl Chunks {
    fn count(&self) -> u64 {
        self.layout.shape[self.position.len()].div_ceil(self.layout.chunk[self.position.len()])
    }

    fn is_last_level(&self) -> bool {
        self.position.len() + 1 == self.layout.shape.len()
    }
}

impl Group for Chunks {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let kind = if self.is_last_level() { Kind::File } else { Kind::Directory };
        (from as u64..self.count()).all(|index| visit(&index.to_string(), kind));
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let index =
            name.parse().ok().filter(|index: &u64| *index < self.count() && index.to_string() == name);
        let position = [&self.position[..], &[index.ok_or_else(|| Error::not_found(name))?]].concat();
        Ok(if self.is_last_level() {
            self.layout.chunk(&position)
        } else {
            Node::group(Self { layout: self.layout.clone(), position })
        })
    }
}
