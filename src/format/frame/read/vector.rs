//! FrVect: an array with its dimensions.
//!
//! Reading one checks that its type, its dimensions and its stored size agree. Its payload is left for later.

use std::ops::Range;
use std::sync::Arc;

use super::codec::Scheme;
use super::container::Container;
use super::layout::Structure;
use super::payload::Payload;
use super::record::{Pointer, Record, StructureHead, Value, string};
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_model::Dtype::{self, *};
use gwfs_model::{Axis, AxisUnit, Grid, Samples};
use gwfs_storage::Cursor;

/// The types of a vector, by type code. 8 is STRING; 13 and 14 are FrameL's half-complex types.
pub const DTYPES: [Option<Dtype>; 15] = [
    Some(I8),
    Some(I16),
    Some(F64),
    Some(F32),
    Some(I32),
    Some(I64),
    Some(C64),
    Some(C128),
    None,
    Some(U16),
    Some(U32),
    Some(U64),
    Some(U8),
    Some(F32),
    Some(F64),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Dimension {
    pub len: u64,
    pub dx: f64,
    pub start: f64,
    pub unit: String,
}

impl Dimension {
    pub fn is_time(&self) -> bool {
        AxisUnit::parse(&self.unit).is_time()
    }

    pub fn is_frequency(&self) -> bool {
        AxisUnit::parse(&self.unit).is_frequency()
    }

    /// dx in seconds or hertz, whatever unitX is.
    pub fn si_step(&self) -> f64 {
        AxisUnit::parse(&self.unit).to_si(self.dx)
    }

    /// startX in seconds or hertz.
    pub fn si_start(&self) -> f64 {
        AxisUnit::parse(&self.unit).to_si(self.start)
    }

    /// The dimension as an axis other than time.
    pub fn axis(&self) -> Axis {
        if !(self.dx.is_finite() && self.dx != 0.0 && self.start.is_finite()) {
            return Axis::Index(self.len);
        }
        if self.is_frequency() {
            return Axis::Grid(Grid::hertz(self.si_start(), self.si_step(), self.len));
        }
        Axis::Grid(Grid::new(&self.unit, self.start, self.dx, self.len))
    }
}

#[derive(Clone)]
pub enum Data {
    Numbers(Dtype, Payload),
    /// The samples of a stand-in: for a run of vectors, or for a vector that the saved index has told of without its
    /// compression scheme.
    Elsewhere(Dtype, Arc<dyn Samples>, Option<Scheme>),
    Strings(Range<u64>),
}

#[derive(Clone)]
pub struct Vector {
    pub container: Arc<Container>,
    pub head: StructureHead,
    pub name: String,
    pub unit: String,
    pub count: u64,
    /// The vector's dimensions. There is at least one.
    pub dimensions: Vec<Dimension>,
    pub half_complex: bool,
    pub data: Data,
    /// Version 9's validity mask.
    pub mask: Option<Payload>,
    /// The vector that is chained after this one.
    pub next: Option<Pointer>,
}

impl Vector {
    /// Reads all but the payload.
    pub fn read(
        container: &Arc<Container>,
        cursor: &mut Cursor,
        head: &StructureHead,
    ) -> Result<Self> {
        let record = container.record(cursor, head, Structure::FrVect)?;
        let code = record.unsigned("type")?;
        let count = record.unsigned("nData")?;
        let data = match DTYPES.get(code as usize) {
            Some(Some(dtype)) => Data::Numbers(
                *dtype,
                payload(container, &record, ["data", "compress"], *dtype, count)?,
            ),
            Some(None) if record.unsigned("compress")? & 0xff != 0 => {
                return Err(record.damaged("its strings are compressed"));
            }
            Some(None) => Data::Strings(bytes(&record, "data")?),
            None => return Err(record.damaged(format_args!("sample type {code} is not known"))),
        };
        let mask = match record.integer("nDataValid") as u64 {
            0 => None,
            len if count % len != 0 => {
                return Err(
                    record.damaged(format_args!("nDataValid, {len}, does not divide nData"))
                );
            }
            len => Some(payload(
                container,
                &record,
                ["dataValid", "dataValidCompScheme"],
                U8,
                len,
            )?),
        };
        Ok(Self {
            container: container.clone(),
            head: *head,
            name: record.name().into(),
            unit: record.text("unitY").into(),
            count,
            dimensions: dimensions(&record, count)?,
            half_complex: code >= 13,
            data,
            mask,
            next: record.pointer("next"),
        })
    }

    pub fn dtype(&self) -> Option<Dtype> {
        match self.data {
            Data::Numbers(dtype, _) | Data::Elsewhere(dtype, ..) => Some(dtype),
            Data::Strings(_) => None,
        }
    }

    pub fn numbers(&self) -> Option<(Dtype, Arc<dyn Samples>)> {
        match &self.data {
            Data::Numbers(dtype, payload) => Some((*dtype, payload.clone().into_samples(*dtype))),
            Data::Elsewhere(dtype, samples, _) => Some((*dtype, samples.clone())),
            Data::Strings(_) => None,
        }
    }

    /// The name of the vector's compression. None while its file has not been opened.
    pub fn compression_name(&self) -> Option<&'static str> {
        match &self.data {
            Data::Numbers(_, payload) => Some(payload.scheme.name()),
            Data::Elsewhere(.., scheme) => scheme.as_ref().map(Scheme::name),
            Data::Strings(_) => Some("raw"),
        }
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        self.container.damaged(&self.head, cause)
    }

    pub fn compare_checksum(&self) -> Result<()> {
        self.container.verify_structure(&self.head)
    }

    /// The values of a vector of strings. Empty for a vector of numbers.
    pub fn strings(&self) -> Result<Vec<String>> {
        let Data::Strings(range) = &self.data else {
            return Ok(Vec::new());
        };
        if (range.end - range.start).max(self.count.saturating_mul(32)) > limits::METADATA_BYTES {
            let limit = limits::in_bytes(limits::METADATA_BYTES);
            return Err(self.damaged(format_args!("its strings pass the limit of {limit}")));
        }
        self.compare_checksum()?;
        let mut cursor = self.container.cursor(64 << 10);
        cursor.enter("FrVect", self.head.offset..range.end);
        cursor.skip(range.start - self.head.offset)?;
        let mut strings = Vec::new();
        for _ in 0..self.count {
            strings.push(decode_text(string(&mut cursor)?).into_owned());
        }
        Ok(strings)
    }
}

fn bytes(record: &Record, field: &str) -> Result<Range<u64>> {
    record.required(field, |value| {
        if let Value::Bytes(range) = value {
            Some(range.clone())
        } else {
            None
        }
    })
}

fn payload(
    container: &Arc<Container>,
    record: &Record,
    [data_field, scheme_field]: [&str; 2],
    dtype: Dtype,
    count: u64,
) -> Result<Payload> {
    let stored = bytes(record, data_field)?;
    let code = record.unsigned(scheme_field)? as u16;
    let scheme = Scheme::from_code(
        code,
        container.version,
        container.order,
        dtype.word(),
        dtype.is_integer(),
    );
    let scheme = scheme.map_err(|fault| record.damaged(fault))?;
    let len = count.saturating_mul(dtype.size());
    let stored_len = stored.end - stored.start;
    if len > limits::VECTOR_BYTES {
        let limit = limits::in_bytes(limits::VECTOR_BYTES);
        return Err(record.damaged(format_args!(
            "it announces {count} samples, which passes the limit of {limit}"
        )));
    }
    if !scheme.can_hold(stored_len, len) {
        let cause = format!(
            "{stored_len} bytes ({}) cannot be {count} {} samples",
            scheme.name(),
            dtype.name()
        );
        return Err(record.damaged(cause));
    }
    Ok(Payload {
        container: container.clone(),
        head: record.head,
        stored,
        scheme,
        len,
    })
}

fn dimensions(record: &Record, count: u64) -> Result<Vec<Dimension>> {
    // Version 3 has no startX, which then is 0. A length that is missing fails the comparison with nData below.
    let real = |field, index: usize| {
        record
            .list(field)
            .get(index)
            .and_then(Value::real)
            .unwrap_or(0.0)
    };
    let dimension = |(index, len): (usize, &Value)| Dimension {
        len: len.integer().unwrap_or(0) as u64,
        dx: real("dx", index),
        start: real("startX", index),
        unit: record
            .list("unitX")
            .get(index)
            .and_then(Value::text)
            .unwrap_or("")
            .into(),
    };
    let mut dimensions: Vec<Dimension> = record
        .list("nx")
        .iter()
        .enumerate()
        .map(dimension)
        .collect();
    if dimensions.is_empty() {
        dimensions.push(Dimension {
            len: count,
            dx: 0.0,
            start: 0.0,
            unit: String::new(),
        });
    }
    if dimensions.len() > limits::DIMENSIONS {
        return Err(record.damaged(format_args!(
            "it has {} dimensions; the limit is {}",
            dimensions.len(),
            limits::DIMENSIONS
        )));
    }
    let product = dimensions.iter().try_fold(1u64, |product, dimension| {
        product.checked_mul(dimension.len)
    });
    if product != Some(count)
        || dimensions
            .iter()
            .any(|dimension| dimension.len > limits::VECTOR_BYTES)
    {
        let lengths: Vec<u64> = dimensions.iter().map(|dimension| dimension.len).collect();
        return Err(record.damaged(format_args!(
            "nData is {count}, but the dimensions are {lengths:?}"
        )));
    }
    Ok(dimensions)
}
