//! A condition on numbers, as a cut and the step `value=` spell it: `VALUE`, `LOW..HIGH` or `LOW..+WIDTH`.

use std::cmp::Ordering;
use std::ops::Range;

use super::grammar::parse_duration;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{ATTOS_PER_NANO, Dtype, Number};

/// One second, in attoseconds.
const SECOND: i128 = 1_000_000_000 * ATTOS_PER_NANO;
const NEVER: i128 = SECOND << 40;

#[derive(Clone, Copy)]
pub enum WantedNumbers {
    Equal(Number),
    /// LOW <= x < HIGH, as in a slice.
    Between(Option<Number>, Option<Number>),
}

impl WantedNumbers {
    /// A NaN meets no condition.
    pub fn include(self, number: Number) -> bool {
        match self {
            Self::Equal(wanted) => number.compare(wanted) == Some(Ordering::Equal),
            Self::Between(low, high) => {
                !number.as_real().is_nan()
                    && low.is_none_or(|low| number.compare(low) != Some(Ordering::Less))
                    && high.is_none_or(|high| number.compare(high) == Some(Ordering::Less))
            }
        }
    }
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::NotFound, cause)
}

/// The text of a condition on numbers, taken apart.
pub enum ValueBounds<'a> {
    Value(&'a str),
    /// The low and the high end of a range. An end that is left out is empty.
    Ends(&'a str, &'a str),
    LowAndWidth(&'a str, &'a str),
}

impl<'a> ValueBounds<'a> {
    pub fn split(text: &'a str) -> Result<Self> {
        let Some((low, high)) = text.split_once("..") else {
            return Ok(Self::Value(text.trim()));
        };
        if high.starts_with('.') {
            return Err(malformed(
                "three dots can be read in two ways; write a 0 before a decimal point",
            ));
        }
        let (low, high) = (low.trim(), high.trim());
        Ok(match high.strip_prefix('+') {
            // In `-5..+5` and `..+5` it is a sign.
            Some(width) if !low.is_empty() && !low.starts_with('-') => {
                Self::LowAndWidth(low, width)
            }
            _ => Self::Ends(low, high),
        })
    }

    pub fn numbers(&self, dtype: Dtype) -> Result<WantedNumbers> {
        let bound = |text: &str| (!text.is_empty()).then(|| number(text, dtype)).transpose();
        let (low, high) = match *self {
            Self::Value(value) => return number(value, dtype).map(WantedNumbers::Equal),
            Self::Ends(low, high) => (bound(low)?, bound(high)?),
            Self::LowAndWidth(low, width) => (bound(low)?, bound(&sum(low, width)?)?),
        };
        if low
            .zip(high)
            .is_some_and(|(low, high)| high.compare(low) == Some(Ordering::Less))
        {
            return Err(Error::no_data("the range is backwards: HIGH is below LOW"));
        }
        Ok(WantedNumbers::Between(low, high))
    }

    /// The times that it means, in attoseconds. None unless a bound has a fraction of a second.
    pub fn fractional_times(&self) -> Option<Range<i128>> {
        let or_else = |text: &str, open: i128| match text {
            "" => open,
            _ => attoseconds(text),
        };
        let (start, end) = match *self {
            Self::Value(value) => {
                let start = attoseconds(value);
                return (start % SECOND != 0).then_some(start..start + ATTOS_PER_NANO);
            }
            Self::Ends(low, high) => (or_else(low, -NEVER), or_else(high, NEVER)),
            Self::LowAndWidth(low, width) => {
                (attoseconds(low), attoseconds(low) + attoseconds(width))
            }
        };
        (start % SECOND != 0 || end % SECOND != 0).then_some(start..end)
    }
}

/// `text` is a number. One too large for a time lies past every time.
fn attoseconds(text: &str) -> i128 {
    match text.strip_prefix('-') {
        Some(magnitude) => -attoseconds(magnitude),
        None => parse_duration(text).unwrap_or(NEVER),
    }
}

/// The sum as it would be typed: 0.1 and 0.2 give 0.3, and not the float after it.
fn sum(low: &str, width: &str) -> Result<String> {
    if let (Ok(low), Ok(width)) = (low.parse::<i128>(), width.parse::<i128>()) {
        return Ok(low.saturating_add(width).to_string());
    }
    let sum = number(low, Dtype::F64)?.as_real() + number(width, Dtype::F64)?.as_real();
    let rounded = format!("{sum:.14e}");
    let error = (number(&rounded, Dtype::F64)?.as_real() - sum).abs();
    Ok(if error <= 2.0 * f64::EPSILON * sum {
        rounded
    } else {
        sum.to_string()
    })
}

fn number(text: &str, dtype: Dtype) -> Result<Number> {
    let text = text.trim();
    match (text.parse(), text.parse::<f32>(), text.parse::<f64>()) {
        (Ok(integer), ..) if dtype.is_integer() => Ok(Number::Integer(integer)),
        // The column holds 8.1 as 8.1000004, so a bound of 8.1 must be rounded in the same way.
        (_, Ok(real), _) if dtype == Dtype::F32 && !real.is_nan() => Ok(Number::Real(real.into())),
        (.., Ok(real)) if !real.is_nan() => Ok(Number::Real(real)),
        _ => Err(malformed(format_args!("'{text}' is not a number"))),
    }
}
