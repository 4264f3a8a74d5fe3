//! The messages of HDF5's object headers, and the heap that holds their strings. All is little-endian.

use super::Attribute;
use gwfs_model::Dtype;

pub const UNDEFINED: u64 = u64::MAX;
const UTF_8: u8 = 1;

pub struct Message {
    kind: u16,
    body: Vec<u8>,
}

/// Version 1.
pub fn object_header(messages: &[Message]) -> Vec<u8> {
    let mut all = Vec::new();
    for Message { kind, body } in messages {
        let body = padded(body);
        all.extend(kind.to_le_bytes());
        all.extend((body.len() as u16).to_le_bytes());
        all.extend([0; 4]);
        all.extend(body);
    }
    let reference_count = 1u32;
    let count = messages.len() as u16;
    [
        &[1, 0][..],
        &count.to_le_bytes(),
        &reference_count.to_le_bytes(),
        &(all.len() as u32).to_le_bytes(),
        &[0; 4],
        &all,
    ]
    .concat()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}

impl Message {
    /// Version 1, with greatest sizes that equal the sizes. No shape is a scalar.
    pub fn dataspace(shape: &[u64]) -> Self {
        let has_greatest_sizes = u8::from(!shape.is_empty());
        let mut body = vec![1, shape.len() as u8, has_greatest_sizes, 0, 0, 0, 0, 0];
        body.extend(shape.iter().chain(shape).flat_map(|len| len.to_le_bytes()));
        Self { kind: 0x01, body }
    }

    /// The message that says that the group's links are messages of its own header.
    pub fn link_info() -> Self {
        Self {
            kind: 0x02,
            body: [
                &[0, 0][..],
                &UNDEFINED.to_le_bytes(),
                &UNDEFINED.to_le_bytes(),
            ]
            .concat(),
        }
    }

    pub fn datatype(dtype: Dtype) -> Self {
        Self {
            kind: 0x03,
            body: datatype(dtype),
        }
    }

    /// Version 2: space is allocated early, and is never filled.
    pub fn no_fill_value() -> Self {
        Self {
            kind: 0x05,
            body: vec![2, 1, 1, 0],
        }
    }

    pub fn link(name: &str, address: u64) -> Self {
        const HAS_CHARACTER_SET: u8 = 0x10;
        let body = [
            &[1, HAS_CHARACTER_SET, UTF_8, name.len() as u8],
            name.as_bytes(),
            &address.to_le_bytes(),
        ]
        .concat();
        Self { kind: 0x06, body }
    }

    /// Version 3.
    pub fn contiguous_layout(address: u64, len: u64) -> Self {
        Self {
            kind: 0x08,
            body: [&[3, 1][..], &address.to_le_bytes(), &len.to_le_bytes()].concat(),
        }
    }

    /// Version 4, with the implicit index: the chunks simply lie one after another.
    pub fn chunked_layout(address: u64, rank: usize, chunk_len: u64, dtype: Dtype) -> Self {
        const IMPLICIT_INDEX: u8 = 2;
        let width = chunk_len.max(dtype.size()).ilog2() as usize / 8 + 1;
        let mut body = vec![4, 2, 0, rank as u8 + 1, width as u8];
        // The size of a value counts as a last dimension.
        for len in std::iter::repeat_n(1, rank - 1).chain([chunk_len, dtype.size()]) {
            body.extend(&len.to_le_bytes()[..width]);
        }
        body.push(IMPLICIT_INDEX);
        body.extend(address.to_le_bytes());
        Self { kind: 0x08, body }
    }

    pub fn group_info() -> Self {
        Self {
            kind: 0x0a,
            body: vec![0, 0],
        }
    }

    /// Version 1.
    pub fn attribute(name: &str, value: &Attribute, strings: &mut StringHeap) -> Self {
        let (datatype, shape, data) = match value {
            Attribute::Integer(value) => {
                (datatype(Dtype::I32), vec![], value.to_le_bytes().to_vec())
            }
            Attribute::Real(value) => (datatype(Dtype::F64), vec![], value.to_le_bytes().to_vec()),
            Attribute::Reals(values) => {
                let data = values
                    .iter()
                    .flat_map(|value| value.to_le_bytes())
                    .collect();
                (datatype(Dtype::F64), vec![values.len() as u64], data)
            }
            Attribute::Text(text) => (string_type(), vec![], strings.add(text)),
            Attribute::Texts(texts) => {
                let mut data = Vec::new();
                for text in texts {
                    data.extend(strings.add(text));
                }
                (string_type(), vec![texts.len() as u64], data)
            }
        };
        let parts = [
            [name.as_bytes(), b"\0"].concat(),
            datatype,
            Self::dataspace(&shape).body,
        ];
        let mut body = vec![1, 0];
        body.extend(
            parts
                .iter()
                .flat_map(|part| (part.len() as u16).to_le_bytes()),
        );
        body.extend(parts.iter().flat_map(|part| padded(part)));
        body.extend(data);
        Self { kind: 0x0c, body }
    }
}

/// The start of every datatype: its class in version 1, three bytes of flags, and its size.
fn type_head(class: u8, flags: [u8; 3], size: u64) -> Vec<u8> {
    [&[0x10 | class][..], &flags, &(size as u32).to_le_bytes()].concat()
}

fn datatype(dtype: Dtype) -> Vec<u8> {
    const SIGNED: u8 = 0x08;
    const IMPLIED_LEADING_ONE: u8 = 0x20;
    let bits = 8 * dtype.size() as u8;
    let offset_and_precision = [0, 0, bits, 0];
    match dtype {
        Dtype::C64 => complex_type(Dtype::F32),
        Dtype::C128 => complex_type(Dtype::F64),
        Dtype::F32 | Dtype::F64 => {
            let (mantissa_bits, bias): (u8, u32) = if dtype == Dtype::F32 {
                (23, 127)
            } else {
                (52, 1023)
            };
            let exponent_and_mantissa = [mantissa_bits, bits - 1 - mantissa_bits, 0, mantissa_bits];
            let head = type_head(1, [IMPLIED_LEADING_ONE, bits - 1, 0], dtype.size());
            [
                &head[..],
                &offset_and_precision,
                &exponent_and_mantissa,
                &bias.to_le_bytes(),
            ]
            .concat()
        }
        _ => {
            let sign = if dtype.is_unsigned() { 0 } else { SIGNED };
            [
                &type_head(0, [sign, 0, 0], dtype.size())[..],
                &offset_and_precision,
            ]
            .concat()
        }
    }
}

/// A compound of `r` and `i`, which h5py takes for a complex number.
fn complex_type(part: Dtype) -> Vec<u8> {
    const UNUSED_ARRAY_FIELDS: [u8; 28] = [0; 28];
    let mut bytes = type_head(6, [2, 0, 0], 2 * part.size());
    for (name, offset) in [(b"r", 0), (b"i", part.size() as u32)] {
        bytes.extend(padded(name));
        bytes.extend(offset.to_le_bytes());
        bytes.extend(UNUSED_ARRAY_FIELDS);
        bytes.extend(datatype(part));
    }
    bytes
}

/// A string of any length, which h5py gives as a `str`.
fn string_type() -> Vec<u8> {
    const IS_STRING: u8 = 1;
    const REFERENCE_BYTES: u64 = 16;
    [
        type_head(9, [IS_STRING, UTF_8, 0], REFERENCE_BYTES),
        datatype(Dtype::U8),
    ]
    .concat()
}

/// A collection of the global heap.
pub struct StringHeap {
    address: u64,
    count: u16,
    objects: Vec<u8>,
}

impl StringHeap {
    const HEAD_BYTES: usize = 16;
    const LEAST_BYTES: usize = 4096;

    pub fn at(address: u64) -> Self {
        Self {
            address,
            count: 0,
            objects: Vec::new(),
        }
    }

    /// Gives the reference that stands for the string.
    fn add(&mut self, text: &str) -> Vec<u8> {
        // A NUL would end the string early.
        let text = text.replace('\0', "\\0");
        self.count += 1;
        self.objects
            .extend(Self::object_head(self.count, text.len()));
        self.objects.extend(padded(text.as_bytes()));
        [
            &(text.len() as u32).to_le_bytes()[..],
            &self.address.to_le_bytes(),
            &u32::from(self.count).to_le_bytes(),
        ]
        .concat()
    }

    fn object_head(index: u16, len: usize) -> Vec<u8> {
        [
            &index.to_le_bytes()[..],
            &[0; 6],
            &(len as u64).to_le_bytes(),
        ]
        .concat()
    }

    pub fn encode(&self) -> Vec<u8> {
        let used = Self::HEAD_BYTES + self.objects.len();
        let len = (used + Self::HEAD_BYTES).max(Self::LEAST_BYTES);
        // The object numbered 0 is the free space.
        let mut bytes = [
            b"GCOL\x01\0\0\0",
            &(len as u64).to_le_bytes()[..],
            &self.objects,
            &Self::object_head(0, len - used),
        ]
        .concat();
        bytes.resize(len, 0);
        bytes
    }
}
