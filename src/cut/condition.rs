//! `COLUMN=VALUE` and `COLUMN=LOW..HIGH`.

use std::cmp::Ordering;

use percent_encoding::percent_decode_str;

use super::values::{Number, read_numbers, read_texts};
use crate::base::error::{Error, ErrorKind, Result};
use crate::model::{ColumnKind, Dtype, Table};

pub struct Condition {
    column: usize,
    wanted: Wanted,
}

enum Wanted {
    Text(String),
    Equal(Number),
    /// LOW <= x < HIGH, as in a slice.
    Between(Option<Number>, Option<Number>),
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::NotFound, cause)
}

impl Condition {
    /// As in the names of entries, `%2F` stands for a slash and `%25` for `%`.
    pub fn parse(table: &Table, name: &str, wanted: &str) -> Result<Self> {
        let name = percent_decode_str(name.trim()).decode_utf8_lossy();
        let exact = table.columns.iter().position(|column| column.name == name);
        let column = exact.or_else(|| table.find_column(&name));
        let column =
            column.ok_or_else(|| malformed(format_args!("the table has no column {name}")))?;
        let wanted = match table.columns[column].kind {
            ColumnKind::Number(dtype) if dtype.is_complex() => {
                return Err(malformed("complex numbers have no order to cut by"));
            }
            ColumnKind::Number(dtype) => numbers(wanted, dtype)?,
            ColumnKind::Text | ColumnKind::Bytes => {
                Wanted::Text(percent_decode_str(wanted).decode_utf8_lossy().into())
            }
        };
        Ok(Self { column, wanted })
    }

    /// Whether each row of a chunk meets it. A null or a NaN meets no condition on numbers.
    pub fn test(&self, table: &Table, chunk: usize) -> Result<Vec<bool>> {
        let numbers = || Ok::<_, Error>(read_numbers(table, chunk, self.column)?.into_iter());
        Ok(match &self.wanted {
            Wanted::Text(wanted) => read_texts(table, chunk, self.column)?
                .iter()
                .map(|text| text == wanted)
                .collect(),
            Wanted::Equal(wanted) => numbers()?
                .map(|number| {
                    number.and_then(|number| number.compare(*wanted)) == Some(Ordering::Equal)
                })
                .collect(),
            Wanted::Between(low, high) => numbers()?
                .map(|number| number.is_some_and(|number| is_between(number, *low, *high)))
                .collect(),
        })
    }
}

fn is_between(number: Number, low: Option<Number>, high: Option<Number>) -> bool {
    !number.as_real().is_nan()
        && low.is_none_or(|low| number.compare(low) != Some(Ordering::Less))
        && high.is_none_or(|high| number.compare(high) == Some(Ordering::Less))
}

fn numbers(text: &str, dtype: Dtype) -> Result<Wanted> {
    let Some((low, high)) = text.split_once("..") else {
        return number(text, dtype).map(Wanted::Equal);
    };
    if high.starts_with('.') {
        return Err(malformed(
            "three dots can be read in two ways; write a 0 before a decimal point",
        ));
    }
    let bound = |text: &str| {
        if text.trim().is_empty() {
            Ok(None)
        } else {
            number(text, dtype).map(Some)
        }
    };
    let (low, high) = (bound(low)?, bound(high)?);
    if low
        .zip(high)
        .is_some_and(|(low, high)| high.compare(low) == Some(Ordering::Less))
    {
        return Err(Error::no_data("it is backwards: HIGH is below LOW"));
    }
    Ok(Wanted::Between(low, high))
}

fn number(text: &str, dtype: Dtype) -> Result<Number> {
    let text = text.trim();
    match (text.parse(), text.parse::<f32>(), text.parse::<f64>()) {
        (Ok(integer), ..) if dtype.is_integer() => Ok(Number::Integer(integer)),
        // The column holds 8.1 as 8.1000004, so a bound of 8.1 must be rounded in the same way.
        (_, Ok(real), _) if dtype == Dtype::F32 && !real.is_nan() => Ok(Number::Real(real.into())),
        (.., Ok(real)) if !real.is_nan() => Ok(Number::Real(real)),
        _ => Err(malformed(format_args!("'{text}' is no number"))),
    }
}
