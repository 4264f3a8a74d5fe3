//! Writing version 8 structures, from the same layouts by which they are read.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;

use super::summed::SummedSamples;
use crate::frame::read::checksum::Checksum;
use crate::frame::read::layout::Structure::{self, *};
use crate::frame::read::layout::{Count, FieldType};
use crate::frame::read::record::{Pointer, Value};
use crate::frame::read::vector::{DTYPES, Dimension};
use gwfs_base::error::Result;
use gwfs_base::once::TryOnce;
use gwfs_model::{Axis, ConcatenatedSamples, Dtype, Samples, Series, computed, window};

/// The code for uncompressed little-endian samples.
const RAW_LITTLE_ENDIAN: u16 = 256;
const END_OF_FILE_BYTES: u64 = 46;
const CHECKSUM_BYTES: usize = 4;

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

/// Lays out a file. Samples and the checksums over them are only referred to, and come when they are read.
pub struct Writer {
    done: ConcatenatedSamples,
    pending: Vec<u8>,
    /// The samples of each vector, with their offset in the file.
    payloads: Vec<(u64, Arc<SummedSamples>)>,
    header_checksum: u32,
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
        // An unknown library, and a CRC over the header and over the whole file.
        header.extend([0, 1]);
        Self {
            done: ConcatenatedSamples::default(),
            payloads: Vec::new(),
            header_checksum: Checksum::compute(&header),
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

    /// Writes some rows of a series as an FrVect.
    pub fn vector(&mut self, series: &Series, rows: &Range<u64>) {
        let axes = series.axes().iter();
        let dimensions = Vec::from_iter(axes.filter_map(|axis| dimension(axis, rows)));
        let samples = window(series.samples(), rows.start * series.stride(0));
        let len = (rows.end - rows.start) * series.stride(0);
        let fields = vector_fields(
            series.name(),
            series.unit(),
            series.dtype(),
            &dimensions,
            len,
        );
        self.vector_with_samples(&fields, samples, len);
    }

    /// Writes the aux vector by which LIGO's convention flags samples, with one value for so many seconds.
    pub fn validity_vector(&mut self, value: u8, seconds: f64) {
        let dimension = Dimension {
            len: 1,
            dx: seconds,
            start: 0.0,
            unit: "s".into(),
        };
        let len = Dtype::I16.size();
        let fields = vector_fields("dataValid", "", Dtype::I16, &[dimension], len);
        self.vector_with_samples(
            &fields,
            Arc::new(i16::from(value).to_le_bytes().to_vec()),
            len,
        );
    }

    fn vector_with_samples(&mut self, fields: &Fields, samples: Arc<dyn Samples>, len: u64) {
        self.describe(FrVect);
        let Encoded { bytes, payload_at } = encode(FrVect, self.take_instance(FrVect), fields);
        let before = &bytes[..payload_at];
        let after = bytes[payload_at..bytes.len() - CHECKSUM_BYTES].to_vec();
        let samples = Arc::new(SummedSamples::new(samples, len));

        self.pending.extend(before);
        self.flush();
        self.payloads.push((self.offset(), samples.clone()));
        self.done.push(samples.clone(), len);
        self.pending.extend(&after);
        self.flush();
        let before = Checksum::new().with(before);
        self.push_checksum(move || Ok(before.followed_by(samples.checksum()?).with(&after)));
    }

    /// Adds a checksum that is computed when it is first read.
    fn push_checksum(&mut self, compute: impl Fn() -> Result<Checksum> + Send + Sync + 'static) {
        let bytes = TryOnce::new(move || Ok(compute()?.finish().to_le_bytes().to_vec()));
        let field = computed(1, move |offset, out| bytes.get()?.read(offset, out));
        self.done.push(field, CHECKSUM_BYTES as u64);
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
                ("chkSumFrHeader", integer(self.header_checksum)),
            ],
        );
        // The last field, chkSumFile, covers all that comes before it.
        self.pending.truncate(self.pending.len() - CHECKSUM_BYTES);
        self.flush();
        let (file, payloads) = (self.done.clone(), std::mem::take(&mut self.payloads));
        self.push_checksum(move || file_checksum(&file, &payloads));
        self.done
    }
}

/// The checksum of `file`. That of each payload is known from its vector, so only the bytes between them are read.
fn file_checksum(
    file: &ConcatenatedSamples,
    payloads: &[(u64, Arc<SummedSamples>)],
) -> Result<Checksum> {
    let continued_to = |sum: Checksum, end: u64| {
        let mut bytes = vec![0; (end - sum.len()) as usize];
        file.read(sum.len(), &mut bytes).map(|()| sum.with(&bytes))
    };
    let mut sum = Checksum::new();
    for (offset, samples) in payloads {
        sum = continued_to(sum, *offset)?.followed_by(samples.checksum()?);
    }
    continued_to(sum, file.len())
}

/// The fields of an uncompressed FrVect whose samples take `len` bytes.
fn vector_fields(
    name: &str,
    unit: &str,
    dtype: Dtype,
    dimensions: &[Dimension],
    len: u64,
) -> Fields {
    let type_code = DTYPES.iter().position(|own| *own == Some(dtype));
    vec![
        ("name", text(name)),
        ("compress", integer(RAW_LITTLE_ENDIAN)),
        ("type", integer(type_code.expect("frames have every type"))),
        ("nData", integer(len / dtype.size())),
        ("nBytes", integer(len)),
        ("nDim", integer(dimensions.len())),
        ("nx", list(dimensions, |d| integer(d.len))),
        ("dx", list(dimensions, |d| Value::Real(d.dx))),
        ("startX", list(dimensions, |d| Value::Real(d.start))),
        ("unitX", list(dimensions, |d| text(&d.unit))),
        ("unitY", text(unit)),
    ]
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
