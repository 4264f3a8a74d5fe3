//! Writing version 8 structures, from the same layouts by which they are read.

use std::ops::Range;

use hashbrown::HashMap;

use crate::base::once::TryOnce;
use crate::base::parallel::chunks;
use crate::format::frame::read::checksum::Checksum;
use crate::format::frame::read::layout::Structure::{self, *};
use crate::format::frame::read::layout::{Count, FieldType};
use crate::format::frame::read::record::{Pointer, Value};
use crate::format::frame::read::vector::{DTYPES, Dimension};
use crate::model::{Axis, ConcatenatedSamples, Samples, Series, computed, window};

/// The code for uncompressed little-endian samples.
const RAW_LITTLE_ENDIAN: u16 = 256;
const END_OF_FILE_BYTES: u64 = 46;
const CHECKSUM_BYTES: usize = 4;
/// Samples are checksummed this many bytes at a time.
const BATCH_BYTES: u64 = 1 << 20;

pub type Fields = Vec<(&'static str, Value)>;

pub fn integer(value: impl TryInto<i128>) -> Value {
    let Ok(value) = value.try_into() else {
        unreachable!("no integer here has more than 64 bits")
    };
    Value::Integer(value)
}

pub fn text(value: &str) -> Value {
    Value::Text(value.into())
}

pub fn list<T>(values: impl IntoIterator<Item = T>, value: impl Fn(T) -> Value) -> Value {
    Value::List(values.into_iter().map(value).collect())
}

pub fn class(structure: Structure) -> u16 {
    structure as u16 + 1
}

pub fn pointer_to(structure: Structure, instance: u32) -> Value {
    Value::Pointer(Some(Pointer {
        class: class(structure),
        instance,
    }))
}

/// Lays out a file. Samples and their checksum are only referred to, and come when they are read.
pub struct Writer {
    done: ConcatenatedSamples,
    pending: Vec<u8>,
    pub described: Vec<Structure>,
    /// How many there are of each class. Those of the dictionary count through the file, and all others
    /// within their frame.
    instances: HashMap<u16, u32>,
}

impl Writer {
    pub fn new() -> Self {
        let mut header = b"IGWD\0\x08\0\x02\x04\x08\x04\x08".to_vec();
        // These numbers let a reader tell the byte order and the form of floats.
        header.extend(0x1234u16.to_le_bytes());
        header.extend(0x1234_5678u32.to_le_bytes());
        header.extend(0x0123_4567_89AB_CDEFu64.to_le_bytes());
        header.extend(std::f32::consts::PI.to_le_bytes());
        header.extend(std::f64::consts::PI.to_le_bytes());
        // An unknown library, and no checksum over the whole file: every structure has its own.
        header.extend([0, 0]);
        Self {
            done: ConcatenatedSamples::default(),
            pending: header,
            described: Vec::new(),
            instances: HashMap::new(),
        }
    }

    fn offset(&self) -> u64 {
        self.done.len() + self.pending.len() as u64
    }

    fn flush(&mut self) {
        self.done.push_bytes(std::mem::take(&mut self.pending));
    }

    pub fn describe(&mut self, structure: Structure) {
        if self.described.contains(&structure) || matches!(structure, FrSH | FrSE) {
            return;
        }
        self.described.push(structure);
        self.structure(
            FrSH,
            &[
                ("name", text(structure.name())),
                ("class", integer(class(structure))),
            ],
        );
        for field in structure.layout(8).iter() {
            self.structure(
                FrSE,
                &[("name", text(&field.name)), ("class", text(&field.class))],
            );
        }
    }

    pub fn next_instance(&self, structure: Structure) -> u32 {
        self.instances
            .get(&class(structure))
            .map_or(0, |count| *count)
    }

    fn take_instance(&mut self, structure: Structure) -> u32 {
        let instance = self.next_instance(structure);
        self.instances.insert(class(structure), instance + 1);
        instance
    }

    /// Writes a structure and gives its offset.
    pub fn structure(&mut self, structure: Structure, fields: &[(&str, Value)]) -> u64 {
        self.describe(structure);
        let instance = self.take_instance(structure);
        if structure == FrEndOfFrame {
            self.instances
                .retain(|own, _| [FrSH, FrSE].map(class).contains(own));
        }
        let Encoded { mut bytes, .. } = encode(structure, instance, fields);
        let place = bytes.len() - if structure == FrEndOfFile { 8 } else { 4 };
        let checksum = Checksum::compute(&bytes[..place]);
        bytes[place..place + 4].copy_from_slice(&checksum.to_le_bytes());
        let offset = self.offset();
        self.pending.extend(bytes);
        offset
    }

    pub fn vector(&mut self, series: &Series, rows: &Range<u64>) {
        self.describe(FrVect);
        let len = (rows.end - rows.start) * series.stride(0);
        let type_code = DTYPES
            .iter()
            .position(|dtype| *dtype == Some(series.dtype()))
            .expect("frames have every type");
        let dimensions: Vec<Dimension> = series
            .axes()
            .iter()
            .filter_map(|axis| dimension(axis, rows))
            .collect();
        let fields = [
            ("name", text(series.name())),
            ("compress", integer(RAW_LITTLE_ENDIAN)),
            ("type", integer(type_code)),
            ("nData", integer(len / series.dtype().size())),
            ("nBytes", integer(len)),
            ("nDim", integer(dimensions.len())),
            ("nx", list(&dimensions, |d| integer(d.len))),
            ("dx", list(&dimensions, |d| Value::Real(d.dx))),
            ("startX", list(&dimensions, |d| Value::Real(d.start))),
            ("unitX", list(&dimensions, |d| Value::Text(d.unit.clone()))),
            ("unitY", Value::Text(series.unit().to_owned())),
        ];
        let Encoded { bytes, payload_at } = encode(FrVect, self.take_instance(FrVect), &fields);
        let before = bytes[..payload_at].to_vec();
        let after = bytes[payload_at..bytes.len() - CHECKSUM_BYTES].to_vec();
        let samples = window(series.samples(), rows.start * series.stride(0));
        self.pending.extend(&before);
        self.flush();
        self.done.push(samples.clone(), len);
        self.pending.extend(&after);
        self.flush();
        let checksum = TryOnce::new(move || {
            let mut buffer = vec![0; len.min(BATCH_BYTES) as usize];
            let mut sum = Checksum::new().with(&before);
            for range in chunks(0..len, BATCH_BYTES) {
                let batch = &mut buffer[..(range.end - range.start) as usize];
                samples.read(range.start, batch)?;
                sum = sum.with(batch);
            }
            Ok(sum.with(&after).finish().to_le_bytes().to_vec())
        });
        self.done.push(
            computed(1, move |offset, out| checksum.get()?.read(offset, out)),
            CHECKSUM_BYTES as u64,
        );
    }

    pub fn finish(mut self, frames: usize, toc: u64) -> ConcatenatedSamples {
        self.describe(FrEndOfFile);
        let len = self.offset() + END_OF_FILE_BYTES;
        self.structure(
            FrEndOfFile,
            &[
                ("nFrames", integer(frames)),
                ("nBytes", integer(len)),
                ("seekTOC", integer(len - toc)),
            ],
        );
        self.flush();
        self.done
    }
}

/// `None` for the axis along which frames are stacked.
fn dimension(axis: &Axis, rows: &Range<u64>) -> Option<Dimension> {
    match axis {
        Axis::Stamps(_) => None,
        Axis::Sampled(axis) => Some(Dimension {
            len: rows.end - rows.start,
            dx: axis.interval.seconds(),
            start: 0.0,
            unit: "s".into(),
        }),
        Axis::Grid(grid) => Some(Dimension {
            len: grid.len,
            dx: grid.step,
            start: grid.value(0),
            unit: grid.unit.clone(),
        }),
        other => Some(Dimension {
            len: other.len(),
            dx: 0.0,
            start: 0.0,
            unit: String::new(),
        }),
    }
}

/// A structure without its payload, and the place where that belongs.
struct Encoded {
    bytes: Vec<u8>,
    payload_at: usize,
}

/// Fields that are not given are zero. Of two with one name, the first counts.
fn encode(structure: Structure, instance: u32, fields: &[(&str, Value)]) -> Encoded {
    let layout = structure.layout(8);
    let given = |name: &str| {
        fields
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, value)| value)
    };
    let mut bytes = [
        &[0; 8][..],
        &[1, class(structure) as u8],
        &instance.to_le_bytes(),
    ]
    .concat();
    let mut payload_at = 0;
    let mut payload_len = 0;
    for field in layout.iter() {
        let count = |count: &Count| match *count {
            Count::Fixed(count) => count,
            Count::Field(index) => given(&layout[index].name)
                .and_then(Value::integer)
                .unwrap_or(0) as u64,
        };
        let count: u64 = field.counts.iter().map(count).product();
        if field.element == FieldType::Char {
            payload_at = bytes.len();
            payload_len = count;
            continue;
        }
        for index in 0..count as usize {
            let value = match given(&field.name) {
                Some(Value::List(all)) => all.get(index),
                scalar => scalar,
            };
            put(field.element, value, &mut bytes);
        }
    }
    let length = bytes.len() as u64 + payload_len;
    bytes[..8].copy_from_slice(&length.to_le_bytes());
    Encoded { bytes, payload_at }
}

fn put(element: FieldType, value: Option<&Value>, bytes: &mut Vec<u8>) {
    let real = || value.and_then(Value::real).unwrap_or(0.0);
    match (element, value) {
        (FieldType::Signed(len) | FieldType::Unsigned(len), _) => {
            bytes.extend(&value.and_then(Value::integer).unwrap_or(0).to_le_bytes()[..len.into()]);
        }
        (FieldType::Real(4), _) => bytes.extend((real() as f32).to_le_bytes()),
        (FieldType::Real(_), _) => bytes.extend(real().to_le_bytes()),
        (FieldType::Pointer, Some(Value::Pointer(Some(to)))) => {
            bytes.extend(to.class.to_le_bytes());
            bytes.extend(to.instance.to_le_bytes());
        }
        (FieldType::Pointer, _) => bytes.extend([0; 6]),
        (FieldType::String | FieldType::Char, _) => {
            let text = value.and_then(Value::text).unwrap_or("");
            let text = &text[..text.floor_char_boundary(usize::from(u16::MAX) - 1)];
            bytes.extend((text.len() as u16 + 1).to_le_bytes());
            bytes.extend(text.bytes());
            bytes.push(0);
        }
    }
}
