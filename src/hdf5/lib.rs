//! The header of an HDF5 file that holds some data sets, whose values follow it in C order.
//!
//! The crates that write HDF5 want either the values or a real file, and gwfs has neither when it states a size.
//! This follows "HDF5 File Format Specification Version 3.0", in the forms that need no checksum and no B-tree.
//!
//! This crate is internal to gwfs: any release may change it.

mod messages;

use std::ops::Range;

use gwfs_model::Dtype;
use messages::{Message, StringHeap, UNDEFINED, object_header};

const SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";
const SUPERBLOCK_BYTES: u64 = 96;
/// The values start at a multiple of this, so that they can be mapped.
const ALIGNMENT: usize = 4096;
/// The library reads this far past the start of an object's header, and that must not reach the values.
const SPECULATIVE_READ: usize = 512;
/// An attribute is one message, whose size is a 16-bit number.
pub const MOST_REALS: u64 = 8000;

pub enum Attribute {
    Integer(i32),
    Real(f64),
    /// A list of at most [`MOST_REALS`] floats.
    Reals(Vec<f64>),
    Text(String),
    Texts(Vec<&'static str>),
}

pub type Attributes = Vec<(&'static str, Attribute)>;

pub struct Hdf5File {
    pub file_attributes: Attributes,
    pub data_sets: Vec<Hdf5DataSet>,
}

pub struct Hdf5DataSet {
    /// The name of the data set. It has no slash, and at most 255 bytes.
    pub name: String,
    pub attributes: Attributes,
    pub dtype: Dtype,
    pub shape: Vec<u64>,
    /// The length of the chunks in which the last axis is stored, if it is. The length divides the axis. The bytes lie
    /// as they would otherwise, but the library then reads no more than the chunks that it needs. This takes HDF5 1.10.
    pub chunk_len: Option<u64>,
}

impl Hdf5File {
    pub fn header(&self) -> Vec<u8> {
        // An address has a fixed width, so a first encoding tells where the values will start.
        let len = (self.encode(0).len() + SPECULATIVE_READ).next_multiple_of(ALIGNMENT);
        let mut header = self.encode(len as u64);
        header.resize(len, 0);
        header
    }

    /// Where the values of each data set lie, counted from the end of the header.
    pub fn places_of_values(&self) -> Vec<Range<u64>> {
        let mut places: Vec<Range<u64>> = Vec::new();
        for Hdf5DataSet { shape, dtype, .. } in &self.data_sets {
            let start = places
                .last()
                .map_or(0, |last| last.end.next_multiple_of(dtype.size()));
            places.push(start..start + shape.iter().product::<u64>() * dtype.size());
        }
        places
    }

    fn encode(&self, values_at: u64) -> Vec<u8> {
        let mut strings = StringHeap::at(SUPERBLOCK_BYTES);
        let mut headers = Vec::new();
        let mut file_len = values_at;
        for (data_set, place) in self.data_sets.iter().zip(self.places_of_values()) {
            file_len = values_at + place.end;
            headers.push(data_set.header(values_at + place.start..file_len, &mut strings));
        }
        let mut root = vec![Message::link_info(), Message::group_info()];
        for (name, value) in &self.file_attributes {
            root.push(Message::attribute(name, value, &mut strings));
        }
        let strings = strings.encode();
        let mut next_at = SUPERBLOCK_BYTES + strings.len() as u64;
        for (data_set, header) in self.data_sets.iter().zip(&headers) {
            root.push(Message::link(&data_set.name, next_at));
            next_at += header.len() as u64;
        }
        [
            superblock(next_at, file_len),
            strings,
            headers.concat(),
            object_header(&root),
        ]
        .concat()
    }
}

impl Hdf5DataSet {
    fn header(&self, values: Range<u64>, strings: &mut StringHeap) -> Vec<u8> {
        let layout = match self.chunk_len {
            Some(len) => Message::chunked_layout(values.start, self.shape.len(), len, self.dtype),
            None if values.is_empty() => Message::contiguous_layout(UNDEFINED, 0),
            None => Message::contiguous_layout(values.start, values.end - values.start),
        };
        let mut messages = vec![
            Message::dataspace(&self.shape),
            Message::datatype(self.dtype),
            Message::no_fill_value(),
            layout,
        ];
        for (name, value) in &self.attributes {
            messages.push(Message::attribute(name, value, strings));
        }
        object_header(&messages)
    }
}

/// Version 0.
fn superblock(root_at: u64, file_len: u64) -> Vec<u8> {
    const VERSIONS: [u8; 5] = [0; 5];
    const SIZES_OF_OFFSETS_AND_LENGTHS: [u8; 3] = [8, 8, 0];
    const DEFAULT_TREE_WIDTHS_AND_FLAGS: [u8; 8] = [4, 0, 16, 0, 0, 0, 0, 0];
    let mut bytes = [
        SIGNATURE,
        &VERSIONS,
        &SIZES_OF_OFFSETS_AND_LENGTHS,
        &DEFAULT_TREE_WIDTHS_AND_FLAGS,
    ]
    .concat();
    // The base address, the free-space index, the end of the file and the driver; then the root's name and header.
    for address in [0, UNDEFINED, file_len, UNDEFINED, 0, root_at] {
        bytes.extend(address.to_le_bytes());
    }
    bytes.resize(SUPERBLOCK_BYTES as usize, 0);
    bytes
}
