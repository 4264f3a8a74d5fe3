//! One structure, parsed by its layout.
//!
//! Its fields are asked for by name, so that the code above need not know which version has which.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use super::layout::{Count, Field, FieldLayout, FieldType, Structure};
use super::time::stored_time;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_model::{GpsTime, Json, json_real};
use gwfs_storage::{Cursor, Source};

/// Names a structure in the same frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pointer {
    pub class: u16,
    pub instance: u32,
}

/// The header that every structure starts with.
#[derive(Clone, Copy, Debug)]
pub struct StructureHead {
    pub offset: u64,
    pub length: u64,
    pub checksummed: bool,
    pub id: Pointer,
}

impl StructureHead {
    pub fn end(&self) -> u64 {
        self.offset + self.length
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Integer(i128),
    Real(f64),
    Text(String),
    Pointer(Option<Pointer>),
    /// Where an array of bytes lies; it may be a payload of gigabytes.
    Bytes(Range<u64>),
    List(Vec<Value>),
}

impl Value {
    pub fn integer(&self) -> Option<i128> {
        if let Self::Integer(value) = self {
            Some(*value)
        } else {
            None
        }
    }

    pub fn unsigned(&self) -> Option<u64> {
        self.integer()
            .filter(|value| *value >= 0)
            .map(|value| value as u64)
    }

    pub fn real(&self) -> Option<f64> {
        if let Self::Real(value) = self {
            Some(*value)
        } else {
            None
        }
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(value) = self {
            Some(value)
        } else {
            None
        }
    }

    fn to_json(&self) -> Option<serde_json::Value> {
        match self {
            Self::Integer(value) => serde_json::Number::from_i128(*value).map(Into::into),
            Self::Real(value) => Some(json_real(*value)),
            Self::Text(text) => Some(text.as_str().into()),
            Self::List(values) => values.iter().map(Self::to_json).collect(),
            Self::Pointer(_) | Self::Bytes(_) => None,
        }
    }
}

#[derive(Clone)]
pub struct Record {
    source: Arc<Source>,
    pub structure: Structure,
    pub head: StructureHead,
    layout: FieldLayout,
    values: Vec<Value>,
}

/// A STRING: its length, then that many bytes, cut at the first NUL.
pub fn string<'a>(cursor: &'a mut Cursor) -> Result<&'a [u8]> {
    let len = cursor.u16()?;
    Ok(before_nul(cursor.take(len.into())?))
}

pub fn before_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

fn scalar(cursor: &mut Cursor, element: FieldType, version: u8) -> Result<Value> {
    Ok(match element {
        FieldType::Char => Value::Integer(cursor.unsigned(1)?.into()),
        FieldType::Unsigned(bytes) => Value::Integer(cursor.unsigned(bytes.into())?.into()),
        FieldType::Signed(bytes) => {
            let spare = 64 - 8 * bytes;
            Value::Integer(((cursor.unsigned(bytes.into())? << spare) as i64 >> spare).into())
        }
        FieldType::Real(4) => Value::Real(f32::from_bits(cursor.u32()?).into()),
        FieldType::Real(_) => Value::Real(cursor.f64()?),
        FieldType::String => Value::Text(decode_text(string(cursor)?).into_owned()),
        FieldType::Pointer => {
            let class = cursor.u16()?;
            let instance = cursor.unsigned(if version < 6 { 2 } else { 4 })? as u32;
            Value::Pointer((class != 0).then_some(Pointer { class, instance }))
        }
    })
}

/// The number of elements in an array. None if it is negative or overflows.
fn element_count(field: &Field, earlier: &[Value]) -> Option<u64> {
    let mut product = 1u64;
    for count in &field.counts {
        let factor = match *count {
            Count::Fixed(count) => count,
            Count::Field(index) => earlier[index].unsigned()?,
        };
        product = product.checked_mul(factor)?;
    }
    Some(product)
}

fn field(cursor: &mut Cursor, field: &Field, earlier: &[Value], version: u8) -> Result<Value> {
    if field.counts.is_empty() {
        return scalar(cursor, field.element, version);
    }
    let Some(count) = element_count(field, earlier) else {
        return Err(cursor.damaged(format_args!("{} has an impossible length", field.name)));
    };
    match (field.element, &field.counts[..]) {
        (FieldType::Char, [Count::Fixed(..=64)]) => Ok(Value::Text(
            decode_text(cursor.take(count)?)
                .trim_end_matches('\0')
                .to_owned(),
        )),
        (FieldType::Char, _) => {
            let start = cursor.position();
            cursor.skip(count)?;
            Ok(Value::Bytes(start..start + count))
        }
        _ if count > limits::STRUCTURE_VALUES => {
            let limit = limits::STRUCTURE_VALUES;
            Err(cursor.damaged(format_args!(
                "{} claims {count} values; the limit is {limit}",
                field.name
            )))
        }
        _ => {
            let mut values = Vec::with_capacity(count as usize);
            for _ in 0..count {
                values.push(scalar(cursor, field.element, version)?);
            }
            Ok(Value::List(values))
        }
    }
}

impl Record {
    /// `cursor` stands after the structure's header. The fields must fill the structure exactly.
    pub fn parse(
        source: &Arc<Source>,
        cursor: &mut Cursor,
        structure: Structure,
        head: StructureHead,
        layout: FieldLayout,
        version: u8,
    ) -> Result<Self> {
        let mut values = Vec::with_capacity(layout.len());
        for next in layout.iter() {
            values.push(field(cursor, next, &values, version)?);
        }
        if cursor.remaining() > 0 {
            let spare = cursor.remaining();
            return Err(cursor.damaged(format_args!(
                "its fields leave {spare} of its {} bytes unexplained",
                head.length
            )));
        }
        Ok(Self {
            source: source.clone(),
            structure,
            head,
            layout,
            values,
        })
    }

    pub fn fields(&self) -> impl Iterator<Item = (&Field, &Value)> {
        self.layout.iter().zip(&self.values)
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.fields()
            .find(|(field, _)| field.name.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        self.source
            .damaged(self.structure.name(), self.head.offset, cause)
    }

    /// A field that must be there, with a value that `read` takes.
    pub fn required<'a, T>(
        &'a self,
        name: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<T> {
        self.get(name)
            .and_then(read)
            .ok_or_else(|| self.damaged(format_args!("it has no usable field {name}")))
    }

    pub fn unsigned(&self, name: &str) -> Result<u64> {
        self.required(name, Value::unsigned)
    }

    /// The value of an integer field, or zero if this version has no such field. The other getters do likewise.
    pub fn integer(&self, name: &str) -> i64 {
        self.get(name).and_then(Value::integer).unwrap_or(0) as i64
    }

    pub fn real(&self, name: &str) -> f64 {
        self.get(name).and_then(Value::real).unwrap_or(0.0)
    }

    pub fn text(&self, name: &str) -> &str {
        self.get(name).and_then(Value::text).unwrap_or("")
    }

    pub fn list(&self, name: &str) -> &[Value] {
        if let Some(Value::List(values)) = self.get(name) {
            values
        } else {
            &[]
        }
    }

    pub fn pointer(&self, name: &str) -> Option<Pointer> {
        if let Some(Value::Pointer(pointer)) = self.get(name) {
            *pointer
        } else {
            None
        }
    }

    pub fn name(&self) -> &str {
        self.text("name")
    }

    /// The absolute time of a structure that has one.
    pub fn time(&self) -> Option<GpsTime> {
        let known = [
            ("GTimeS", "GTimeN"),
            ("timeSec", "timeNsec"),
            ("timeStart", ""),
        ];
        let (seconds, nanos) = known
            .into_iter()
            .find(|(seconds, _)| self.get(seconds).is_some())?;
        Some(stored_time(self.integer(seconds), self.integer(nanos)))
    }

    /// The fields that mean something to a reader, under the specification's names.
    pub fn to_json(&self) -> Json {
        let shown = self
            .fields()
            .filter(|(field, _)| !field.name.starts_with("chk"));
        shown
            .filter_map(|(field, value)| Some((field.name.to_string(), value.to_json()?)))
            .collect()
    }
}
