//! The objects of the diagnostics test tools (LIGO-T000067).

mod coefficients;
mod histogram;
mod traces;

use std::str::FromStr;
use std::sync::Arc;

use super::Trace;
use super::array::{self, ArrayValues};
use super::element::{Element, Tag};
use super::header;
use super::parse::Document;
use super::types::Type;
use crate::base::error::{Error, Result};
use crate::model::{Dtype, GpsTime, Json, Node, Samples, Table, computed, json_real, object, read_f64s};

const WINDOWS: [&str; 8] =
    ["uniform", "Hanning", "flat-top", "Welch", "Bartlett", "BMH", "Hamming", "Kaiser"];
const AVERAGE_TYPES: [&str; 3] = ["fixed count", "exponential", "accumulative"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    TimeSeries,
    Spectrum,
    TransferFunction,
    Coefficients,
    Histogram,
}

#[derive(Clone)]
pub struct DttObject {
    document: Arc<Document>,
    element: Arc<Element>,
    kind: Kind,
}

impl DttObject {
    pub fn of(document: &Arc<Document>, element: &Arc<Element>) -> Option<Self> {
        use Kind::*;
        let named = |kind: &Kind| {
            element.attribute("Type").is_some_and(|name| name.eq_ignore_ascii_case(&format!("{kind:?}")))
        };
        let kind =
            [TimeSeries, Spectrum, TransferFunction, Coefficients, Histogram].into_iter().find(named)?;
        element.all(Tag::Array).next().map(|_| Self {
            document: document.clone(),
            element: element.clone(),
            kind,
        })
    }

    pub fn traces(&self) -> Vec<Trace> {
        if matches!(self.kind, Kind::Coefficients | Kind::Histogram) { Vec::new() } else { traces::of(self) }
    }

    /// The name of the table that the object is also shown as.
    pub fn table_name(&self) -> Option<&'static str> {
        [(Kind::Coefficients, "coefficients"), (Kind::Histogram, "histogram")]
            .into_iter()
            .find(|(kind, _)| *kind == self.kind)
            .map(|(_, name)| name)
    }

    pub fn table(&self) -> Result<Table> {
        self.document.require_whole(&self.element)?;
        let mut table =
            if self.kind == Kind::Histogram { histogram::table(self) } else { coefficients::table(self) }?;
        table.info.extend(self.info()?);
        Ok(table)
    }

    /// One of the object's Arrays. Its last Dim varies fastest, though it is in base64.
    pub fn array(&self, element: &Element) -> Result<Node> {
        let (values, dims) =
            (ArrayValues::of(&self.document, element)?, array::dims(&self.document, element)?);
        let shape = match self.kind {
            _ if dims.is_empty() || !values.problems.is_empty() => vec![values.count],
            Kind::Coefficients | Kind::Histogram => dims,
            _ => match self.row_length(&dims) {
                len if values.count == len && dims.len() == 1 => dims,
                len => vec![values.count.checked_div(len).unwrap_or(0), len],
            },
        };
        let mut series = array::series(element, &values, &shape);
        if self.kind == Kind::Histogram && self.element.closed {
            histogram::describe(self, element, &mut series);
        }
        Ok(series.into())
    }

    /// Real files have Dims of which only the product can be trusted.
    fn row_length(&self, dims: &[u64]) -> u64 {
        let count = dims.iter().fold(1u64, |count, len| count.saturating_mul(*len));
        let stated =
            self.number("N").ok().flatten().filter(|len: &u64| *len > 0 && count.is_multiple_of(*len));
        stated.or(dims.last().copied()).unwrap_or(0)
    }

    fn first_array(&self) -> &Element {
        self.element.all(Tag::Array).next().unwrap_or(&self.element)
    }

    fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        self.document.damaged(&self.element, cause)
    }

    fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse = |text: &str| {
            text.parse().map_err(|_| {
                self.damaged(format_args!("{name} is '{text:.30}', which is no such number as it needs"))
            })
        };
        self.element.param(name).map(parse).transpose()
    }

    fn required(&self, name: &str) -> Result<f64> {
        self.number(name)?
            .filter(|value: &f64| value.is_finite())
            .ok_or_else(|| self.damaged(format_args!("it has no finite {name}")))
    }

    fn subtype(&self) -> Result<usize> {
        let complex = matches!(Type::named(self.first_array().attribute("Type")), Type::Number(dtype) if dtype.is_complex());
        let (defaults, last) = match self.kind {
            Kind::TimeSeries => (Some([0, 1]), 7),
            Kind::Spectrum => (Some([1, 0]), 7),
            Kind::TransferFunction => (Some([5, 3]), 7),
            Kind::Coefficients => (Some([7, 4]), 8),
            Kind::Histogram => (None, 11),
        };
        let subtype = self.number("Subtype")?.or(defaults.map(|defaults| defaults[usize::from(complex)]));
        subtype
            .filter(|subtype| *subtype <= last)
            .ok_or_else(|| self.damaged(format_args!("it has no Subtype from 0 to {last}")))
    }

    fn t0(&self) -> Option<GpsTime> {
        header::time(self.element.find(Tag::Time, "t0")?)
    }

    /// The Params `<stem>[k]`, by rising k.
    fn indexed(&self, stem: &str) -> Vec<(u64, &str)> {
        let index =
            |name: &str| name.strip_prefix(stem)?.strip_prefix('[')?.strip_suffix(']')?.trim().parse().ok();
        let mut found: Vec<_> = self
            .element
            .all(Tag::Param)
            .filter_map(|param| Some((index(param.name())?, param.text.trim())))
            .collect();
        found.sort_by_key(|(index, _)| *index);
        found
    }

    /// How the measurement was made.
    fn info(&self) -> Result<Json> {
        let mut json = object!("element": self.element.name(), "object": format!("{:?}", self.kind), "subtype": self.subtype()?);
        let code = |name| self.number::<usize>(name).ok().flatten();
        let word = |words: &[&str], code: usize| words.get(code).map_or(code.into(), |word| (*word).into());
        let window = code("Window").or((self.kind == Kind::TransferFunction).then_some(1));
        let known = [
            ("window", window.map(|code| word(&WINDOWS, code))),
            ("averages", code("Averages").map(Into::into)),
            ("average_type", code("AverageType").map(|code| word(&AVERAGE_TYPES, code))),
            ("bandwidth", self.number("BW").ok().flatten().map(json_real)),
        ];
        json.extend(known.into_iter().filter_map(|(key, value)| Some((key.into(), value?))));
        Ok(json)
    }
}

/// Coordinates as float64. In a complex Array they are complex too, with nothing in the imaginary part.
fn real_parts(samples: Arc<dyn Samples>, dtype: Dtype) -> Arc<dyn Samples> {
    computed(8, false, move |first, out| {
        let parts = read_f64s(&*samples, dtype, first..first + out.len() as u64 / 8)?;
        out.as_chunks_mut()
            .0
            .iter_mut()
            .zip(parts.iter().step_by(dtype.parts()))
            .for_each(|(out, part)| *out = part.to_le_bytes());
        Ok(())
    })
}
