//! The grammar of slice names: `START..END` in time or in frequency, or `TIME+-D`, with `.padded` after it or not.
//!
//! It takes names as people type them, and refuses any that could be read in two ways.

use std::ops::Range;

use gwfs_model::{ATTOS_PER_NANO, GpsTime, hertz_exponent, nanoseconds_in, parse_decimal};

pub const PADDED: &str = ".padded";
/// The sign in `TIME+-D`.
pub const AROUND: &str = "+-";
const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A START or an END.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bound<T> {
    /// An end that is left out, so that the series' own end counts.
    Open,
    At(T),
    /// `+x`. As START it counts from the series' start, and as END from START.
    Plus(T),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bounds {
    /// The ends of a slice in time, in attoseconds.
    Time(Bound<i128>, Bound<i128>),
    /// The ends of a band, in hertz.
    Band(Bound<f64>, Bound<f64>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SliceName {
    pub extent: Bounds,
    pub padded: bool,
}

/// One side of the `..`, taken apart.
struct Side<'a> {
    text: &'a str,
    is_relative: bool,
    number: &'a str,
    unit: &'a str,
}

impl<'a> Side<'a> {
    fn split(text: &'a str) -> Self {
        let text = text.trim();
        let unsigned = text.strip_prefix('+');
        let rest = unsigned.unwrap_or(text);
        let (number, unit) = rest.split_at(rest.trim_end_matches(char::is_alphabetic).len());
        Self {
            text,
            is_relative: unsigned.is_some(),
            number: number.trim(),
            unit,
        }
    }

    fn is_open(&self) -> bool {
        self.number.is_empty() && !self.is_relative
    }

    fn bound<T>(&self, value: T) -> Bound<T> {
        if self.is_relative {
            Bound::Plus(value)
        } else {
            Bound::At(value)
        }
    }
}

impl SliceName {
    /// The error says what is wrong with the name.
    pub fn parse(name: &str) -> Result<Self, String> {
        let unpadded = gwfs_base::text::strip_suffix_in_any_case(name.trim_end(), PADDED);
        let range = unpadded.unwrap_or(name);
        let extent = match (range.split_once(".."), range.split_once(AROUND)) {
            (Some((start, end)), _) => Bounds::between(start, end)?,
            (None, Some((centre, reach))) => Bounds::around(centre, reach)?,
            (None, None) => return Err("it has no '..' between START and END".into()),
        };
        Ok(Self {
            extent,
            padded: unpadded.is_some(),
        })
    }
}

impl Bounds {
    /// `TIME+-D`.
    fn around(centre: &str, reach: &str) -> Result<Self, String> {
        let (centre, reach) = (Side::split(centre), parse_duration(reach)?);
        match time(&centre, &centre)? {
            Bound::At(time) => Ok(Self::Time(Bound::At(time - reach), Bound::At(time + reach))),
            Bound::Plus(offset) => Ok(Self::Time(
                Bound::Plus(offset - reach),
                Bound::Plus(2 * reach),
            )),
            Bound::Open => Err("a time is missing before the '+-'".into()),
        }
    }

    /// `START..END`.
    fn between(start: &str, end: &str) -> Result<Self, String> {
        if end.contains("..") {
            return Err("it has more than one '..'".into());
        }
        if end.starts_with('.') {
            return Err(
                "three dots can be read in two ways; write a 0 before a decimal point".into(),
            );
        }
        let start = Side::split(start);
        let end = Side::split(end);
        Ok(
            match hertz_exponent(end.unit).or(hertz_exponent(start.unit)) {
                Some(exponent) => {
                    Self::Band(frequency(&start, exponent)?, frequency(&end, exponent)?)
                }
                None => Self::Time(time(&start, &end)?, time(&end, &start)?),
            },
        )
    }
}

/// One frequency, in hertz unless it has a unit.
pub fn parse_frequency(text: &str) -> Result<f64, String> {
    required(frequency(&Side::split(text), 0)?)
}

/// `LOW..HIGH` or `LOW..+WIDTH`, in hertz. An end with no unit takes that of the other, or else is in hertz.
pub fn parse_band(text: &str) -> Result<Range<f64>, String> {
    let Some((low, high)) = text
        .split_once("..")
        .filter(|(_, high)| !high.starts_with('.'))
    else {
        return Err("a band is written LOW..HIGH".into());
    };
    let (low, high) = (Side::split(low), Side::split(high));
    let exponent = hertz_exponent(high.unit).or(hertz_exponent(low.unit));
    let hertz = |side| required(frequency(side, exponent.unwrap_or(0))?);
    let start = hertz(&low)?;
    let base = if high.is_relative { start } else { 0.0 };
    Ok(start..base + hertz(&high)?)
}

fn required(frequency: Bound<f64>) -> Result<f64, String> {
    match frequency {
        Bound::At(hertz) | Bound::Plus(hertz) => Ok(hertz),
        Bound::Open => Err("a frequency is missing".into()),
    }
}

/// A length of time such as `60` or `1min`, in attoseconds.
pub fn parse_duration(text: &str) -> Result<i128, String> {
    let side = Side {
        is_relative: true,
        ..Side::split(text)
    };
    match time(&side, &side) {
        Ok(Bound::Plus(attos)) => Ok(attos),
        _ => Err(format!(
            "'{text}' is not a length of time, such as 60, 0.5 or 10min"
        )),
    }
}

/// A side with no unit takes that of the other side, which is `shared_exponent`.
fn frequency(side: &Side, shared_exponent: i32) -> Result<Bound<f64>, String> {
    let malformed = || {
        format!(
            "'{}' is not a frequency, such as 100, 101.5Hz or 1.42e3MHz",
            side.text
        )
    };
    let unit_exponent = match side.unit {
        "" => shared_exponent,
        unit => hertz_exponent(unit).ok_or_else(malformed)?,
    };
    if side.is_open() {
        return Ok(Bound::Open);
    }
    // Scaling the text, and not the float, rounds only once: 0.101kHz is exactly 101 Hz.
    let (mantissa, exponent) = split_exponent(side.number).ok_or_else(malformed)?;
    match format!("{mantissa}e{}", exponent + unit_exponent).parse::<f64>() {
        Ok(hertz) if hertz.is_finite() => Ok(side.bound(hertz)),
        _ => Err(malformed()),
    }
}

fn time(side: &Side, other: &Side) -> Result<Bound<i128>, String> {
    if let Some(attos) = GpsTime::parse_utc(side.text) {
        return Ok(Bound::At(attos));
    }
    let malformed = || {
        let forms = "1126259462.4, 2015-09-14T09:50:45, +4 or +10min";
        format!("'{}' is not a time, such as {forms}", side.text)
    };
    let unit = match side.unit {
        "" => NANOS_PER_SECOND,
        unit => nanoseconds_in(unit).ok_or_else(malformed)?,
    };
    if side.is_open() {
        return Ok(Bound::Open);
    }
    if !side.is_relative && unit != NANOS_PER_SECOND {
        return Err(format!(
            "'{}': a GPS time is in seconds; put + before an offset",
            side.text
        ));
    }
    let magnitude = if side.is_relative {
        None
    } else {
        side.number.strip_prefix('-')
    };
    let attos = attoseconds(magnitude.unwrap_or(side.number), unit).ok_or_else(malformed)?;
    let other_is_not_seconds =
        nanoseconds_in(other.unit).is_some_and(|unit| unit != NANOS_PER_SECOND);
    if side.is_relative && side.unit.is_empty() && attos != 0 && other_is_not_seconds {
        return Err(format!(
            "'{}' could be in s or in {}; give it a unit",
            side.text, other.unit
        ));
    }
    Ok(side.bound(if magnitude.is_some() { -attos } else { attos }))
}

/// `1.5e3` as `1.5` and 3. An exponent that no time or frequency needs is refused.
fn split_exponent(number: &str) -> Option<(&str, i32)> {
    let Some((mantissa, exponent)) = number.split_once(['e', 'E']) else {
        return Some((number, 0));
    };
    match exponent.parse() {
        Ok(exponent @ -300..=300) => Some((mantissa, exponent)),
        _ => None,
    }
}

/// An unsigned decimal count of a unit, exactly. It is at most 1e10 seconds, as `parse_decimal` allows.
fn attoseconds(number: &str, unit_nanos: u64) -> Option<i128> {
    let (mantissa, mut exponent) = split_exponent(number)?;
    let mut seconds_per_unit = unit_nanos / NANOS_PER_SECOND;
    if unit_nanos < NANOS_PER_SECOND {
        exponent += unit_nanos.ilog10() as i32 - 9;
        seconds_per_unit = 1;
    }
    let attos = parse_decimal(&move_point(mantissa, exponent)?)? * i128::from(seconds_per_unit);
    (attos < 10i128.pow(19) * ATTOS_PER_NANO).then_some(attos)
}

/// Moves the decimal point `places` to the right.
fn move_point(mantissa: &str, places: i32) -> Option<String> {
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if !mantissa.is_ascii() || (whole.is_empty() && fraction.is_empty()) {
        return None;
    }
    let zeros = "0".repeat(places.unsigned_abs() as usize);
    let mut digits = format!("{zeros}{whole}{fraction}{zeros}");
    digits.insert(
        (zeros.len() + whole.len()).checked_add_signed(places as isize)?,
        '.',
    );
    Some(digits)
}

#[cfg(test)]
mod tests {
    use super::Bound::*;
    use super::Bounds::*;
    use super::*;

    const SECOND: i128 = 1_000_000_000_000_000_000;

    #[test]
    fn every_form_of_name() {
        let event = Time(At(1126259461 * SECOND), Plus(4 * SECOND));
        for (name, extent) in [
            ("10..12.5", Time(At(10 * SECOND), At(25 * SECOND / 2))),
            ("-1..1e3s", Time(At(-SECOND), At(1000 * SECOND))),
            ("2015-09-14T09:50:44..+4", event),
            ("2015-09-14T04:20:44-05:30..+4 S", event),
            ("1.126259461e+09 .. +4000ms", event),
            (
                "11+-500ms.padded",
                Time(At(21 * SECOND / 2), At(23 * SECOND / 2)),
            ),
            (
                "2015-09-14T11:50:46+02:00 +- 2",
                Time(At(1126259461 * SECOND), At(1126259465 * SECOND)),
            ),
            ("+10+-2", Time(Plus(8 * SECOND), Plus(4 * SECOND))),
            ("+0.5..", Time(Plus(SECOND / 2), Open)),
            ("+0..+1.5min", Time(Plus(0), Plus(90 * SECOND))),
            ("...Padded", Time(Open, Open)),
            ("100..101.5Hz", Band(At(100.0), At(101.5))),
            ("1e3Hz..Hz.padded", Band(At(1000.0), Open)),
            ("900hz..1.1 KHZ", Band(At(900.0), At(1100.0))),
            ("1420..+0.1MHz", Band(At(1420e6), Plus(1e5))),
            ("1..2mHz", Band(At(0.001), At(0.002))),
        ] {
            assert_eq!(SliceName::parse(name).unwrap().extent, extent, "{name}");
        }
    }

    #[test]
    fn a_malformed_name_has_its_cause() {
        for (name, cause) in [
            ("1...5", "three dots"),
            ("1..2..3", "more than one"),
            ("a..b", "'a' is not a time"),
            ("1..++2", "'++2' is not a time"),
            ("1..+-2", "'+-2' is not a time"),
            ("60+-2Hz", "'2Hz' is not a length of time"),
            ("+-2", "a time is missing"),
            ("1..+", "'+' is not a time"),
            ("1e400..", "is not a time"),
            ("2015-02-29..+1", "is not a time"),
            ("nan..1Hz", "'nan' is not a frequency"),
            ("1s..2Hz", "'1s' is not a frequency"),
            ("1..2min", "put + before"),
            ("+1..+4min", "could be in s or in min"),
        ] {
            assert!(
                SliceName::parse(name).unwrap_err().contains(cause),
                "{name}"
            );
        }
    }
}
