//! The objects of the diagnostics test tools (LIGO-T000067).
//!
//! An object is a LIGO_LW element with a Type, some Params and an Array. Its Subtype says what the rows of the
//! Array are. If they do not fit it, the object fails, and its Array can still be read as it is.

mod coefficients;
mod histogram;
mod traces;
mod transfer;

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use serde_json::Value;

pub use transfer::transfer_functions;

use super::element::{Element, Tag};
use super::parse::{ArrayValues, Document};
use super::types::Type;
use super::{Trace, array, header};
use gwfs_base::error::{Error, Result};
use gwfs_model::{Dtype, GpsTime, Json, Node, Samples, Table, derived, json_real, object};

const WINDOWS: [&str; 8] = [
    "uniform", "Hanning", "flat-top", "Welch", "Bartlett", "BMH", "Hamming", "Kaiser",
];
const HANNING: usize = 1;
const AVERAGE_TYPES: [&str; 3] = ["fixed count", "exponential", "accumulative"];

/// The types of DTT object. Each is named as the Type attribute is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ObjectType {
    TimeSeries,
    Spectrum,
    TransferFunction,
    Coefficients,
    Histogram,
}

use ObjectType::*;

impl ObjectType {
    fn last_subtype(self) -> usize {
        match self {
            TimeSeries | Spectrum | TransferFunction => 7,
            Coefficients => 8,
            Histogram => 11,
        }
    }

    /// The specification's subtype for an object that names none.
    fn default_subtype(self, is_complex: bool) -> Option<usize> {
        let (if_real, if_complex) = match self {
            TimeSeries => (0, 1),
            Spectrum => (1, 0),
            TransferFunction => (5, 3),
            Coefficients => (7, 4),
            Histogram => return None,
        };
        Some(if is_complex { if_complex } else { if_real })
    }
}

/// A Param named `<stem>[index]`.
struct IndexedParam<'a> {
    index: u64,
    text: &'a str,
}

#[derive(Clone)]
pub struct DttObject {
    document: Arc<Document>,
    element: Arc<Element>,
    object_type: ObjectType,
}

impl DttObject {
    /// The DTT object that an element is. None for any other element.
    pub fn recognise(document: &Arc<Document>, element: &Arc<Element>) -> Option<Self> {
        let name = element.attribute("Type")?;
        let mut types = [
            TimeSeries,
            Spectrum,
            TransferFunction,
            Coefficients,
            Histogram,
        ]
        .into_iter();
        let object_type = types.find(|known| name.eq_ignore_ascii_case(&format!("{known:?}")))?;
        element.all(Tag::Array).next()?;
        Some(Self {
            document: document.clone(),
            element: element.clone(),
            object_type,
        })
    }

    pub fn traces(&self) -> Vec<Trace> {
        if self.table_name().is_some() {
            Vec::new()
        } else {
            traces::traces(self)
        }
    }

    /// The name of the table that the object is shown as, if it is.
    pub fn table_name(&self) -> Option<&'static str> {
        match self.object_type {
            Coefficients => Some("coefficients"),
            Histogram => Some("histogram"),
            TimeSeries | Spectrum | TransferFunction => None,
        }
    }

    pub fn table(&self) -> Result<Table> {
        self.document.require_whole(&self.element)?;
        let mut table = if self.object_type == Histogram {
            histogram::table(self)?
        } else {
            coefficients::table(self)?
        };
        table.info.extend(self.info()?);
        Ok(table)
    }

    /// One of the object's Arrays. Its last Dim varies fastest, though it is in base64.
    pub fn array(&self, element: &Element) -> Result<Node> {
        let values = ArrayValues::open(&self.document, element)?;
        let dims = array::dims(&self.document, element)?;
        let row_length = self.row_length(&dims);
        let shape = if dims.is_empty() || !values.problems.is_empty() {
            vec![values.count]
        } else if self.table_name().is_some() || dims == [row_length] {
            dims
        } else {
            vec![values.count / row_length.max(1), row_length]
        };
        let mut series = array::series(element, &values, &shape);
        if self.object_type == Histogram && self.element.closed {
            histogram::describe(self, element, &mut series)?;
        }
        Ok(series.into())
    }

    /// Real files have Dims of which only the product can be trusted. So N counts if it divides that.
    fn row_length(&self, dims: &[u64]) -> u64 {
        match self.number::<u64>("N") {
            Ok(Some(len @ 1..)) if array::value_count(dims).is_multiple_of(len) => len,
            _ => dims.last().map_or(0, |len| *len),
        }
    }

    fn first_array(&self) -> &Element {
        self.element
            .all(Tag::Array)
            .next()
            .expect("an element without an Array is no object")
    }

    fn damaged(&self, cause: impl Display) -> Error {
        self.document.damaged(&self.element, cause)
    }

    fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let Some(text) = self.element.param(name) else {
            return Ok(None);
        };
        match text.parse() {
            Ok(number) => Ok(Some(number)),
            Err(_) => Err(self.damaged(format_args!(
                "{name} is '{text:.30}', which is not the kind of number that it needs"
            ))),
        }
    }

    /// The number in a Param that only describes. If it is no number, header.json still shows it as it is written.
    fn described_number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.number(name).unwrap_or(None)
    }

    fn required(&self, name: &str) -> Result<f64> {
        match self.number::<f64>(name)? {
            Some(value) if value.is_finite() => Ok(value),
            _ => Err(self.damaged(format_args!("it has no finite {name}"))),
        }
    }

    fn subtype(&self) -> Result<usize> {
        let is_complex = matches!(Type::named(self.first_array().attribute("Type")), Type::Number(dtype) if dtype.is_complex());
        let last = self.object_type.last_subtype();
        match self
            .number("Subtype")?
            .or(self.object_type.default_subtype(is_complex))
        {
            Some(subtype) if subtype <= last => Ok(subtype),
            _ => Err(self.damaged(format_args!("it has no Subtype from 0 to {last}"))),
        }
    }

    fn t0(&self) -> Option<GpsTime> {
        header::time(self.element.find(Tag::Time, "t0")?)
    }

    /// The Params `<stem>[k]`, by rising k.
    fn indexed(&self, stem: &str) -> Vec<IndexedParam<'_>> {
        let mut found = Vec::new();
        for param in self.element.all(Tag::Param) {
            let in_brackets = param
                .name()
                .strip_prefix(stem)
                .and_then(|rest| rest.strip_prefix('[')?.strip_suffix(']'));
            if let Some(Ok(index)) = in_brackets.map(|digits| digits.trim().parse()) {
                found.push(IndexedParam {
                    index,
                    text: param.text.trim(),
                });
            }
        }
        found.sort_by_key(|param| param.index);
        found
    }

    /// How the measurement was made.
    fn info(&self) -> Result<Json> {
        let mut json = object!("element": self.element.name(), "object": format!("{:?}", self.object_type), "subtype": self.subtype()?);
        let default_window = (self.object_type == TransferFunction).then_some(HANNING);
        if let Some(code) = self.described_number("Window").or(default_window) {
            json.insert("window".into(), word_for(code, &WINDOWS));
        }
        if let Some(count) = self.described_number::<u64>("Averages") {
            json.insert("averages".into(), count.into());
        }
        if let Some(code) = self.described_number("AverageType") {
            json.insert("average_type".into(), word_for(code, &AVERAGE_TYPES));
        }
        if let Some(hertz) = self.described_number("BW") {
            json.insert("bandwidth".into(), json_real(hertz));
        }
        Ok(json)
    }
}

/// An unknown code is shown as a number.
fn word_for(code: usize, words: &[&str]) -> Value {
    words.get(code).map_or(code.into(), |word| (*word).into())
}

/// Coordinates as float64. In a complex Array they are complex too, with nothing in the imaginary part.
fn real_parts(samples: &Arc<dyn Samples>, dtype: Dtype) -> Arc<dyn Samples> {
    derived(
        samples,
        dtype.size(),
        Dtype::F64.size(),
        move |input, out| {
            for (out, part) in out
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(dtype.to_f64s(input).into_iter().step_by(dtype.parts()))
            {
                *out = part.to_le_bytes();
            }
        },
    )
}
