//! The names of slices, and which rows they select.

use std::ops::Range;

use super::cut::{self, Cut};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Dtype;
use crate::model::{
    Axis, GpsTime, Grid, Instant, Listed, NANOS, Sampled, Series, Stamps, Step, parse_decimal, read_f64s,
};

/// A START or END: `+x` counts from the series' start, or from START.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Bound<T> {
    Open,
    At(T),
    Plus(T),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Extent {
    /// In attoseconds.
    Time(Bound<i128>, Bound<i128>),
    Band(Bound<f64>, Bound<f64>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    name: String,
    extent: Extent,
    padded: bool,
}

fn bound<T>(
    text: &str,
    at: impl Fn(&str) -> Option<T>,
    plus: impl Fn(&str) -> Option<T>,
) -> Option<Bound<T>> {
    match text.strip_prefix('+') {
        _ if text.is_empty() => Some(Bound::Open),
        // `1...5` could be read two ways.
        _ if text.starts_with('.') || text.ends_with('.') => None,
        Some(offset) => plus(offset).map(Bound::Plus),
        None => at(text).map(Bound::At),
    }
}

impl Slice {
    pub fn parse(name: &str) -> Option<Self> {
        let (range, padded) = name.strip_suffix(".padded").map_or((name, false), |range| (range, true));
        let (start, end) = range.split_once("..")?;
        let extent = if let Some(end) = end.strip_suffix("Hz") {
            let hertz = |text: &str| text.parse().ok().filter(|value: &f64| value.is_finite());
            Extent::Band(
                bound(start.strip_suffix("Hz").unwrap_or(start), hertz, hertz)?,
                bound(end, hertz, hertz)?,
            )
        } else {
            let negative = |text: &str| Some(-parse_decimal(text.strip_prefix('-')?)?);
            let time = |text: &str| {
                parse_decimal(text).or_else(|| GpsTime::parse_utc(text)).or_else(|| negative(text))
            };
            Extent::Time(bound(start, time, parse_decimal)?, bound(end, time, parse_decimal)?)
        };
        Some(Self { name: name.into(), extent, padded })
    }

    pub fn of(&self, series: &Series) -> Result<Series> {
        let (axis, cut) = self.cut(series).map_err(|error| self.named(&series.name, &error))?;
        Ok(cut::apply(series, axis, &cut))
    }

    /// The slice of the one part that has samples in it.
    pub fn among(&self, parts: &[Series]) -> Result<Series> {
        let [first, rest @ ..] = parts else { return Err(Error::not_found(&self.name)) };
        if rest.is_empty() {
            return self.of(first);
        }
        let mut slice = self.clone();
        if let (Extent::Time(start @ Bound::Plus(_), _), Some(segments)) =
            (&mut slice.extent, first.axes[0].segments())
            && let (Bound::Plus(offset), Some(segment)) = (*start, segments.first())
        {
            *start = Bound::At(attos(segment.start) + offset);
        }
        let mut touched = parts.iter().filter(|part| slice.touches(part));
        match (touched.next(), touched.next()) {
            (Some(_), Some(_)) => {
                let cause = Error::no_data(
                    "it spans parts that differ in type, rate or band; slice one of those listed",
                );
                Err(self.named(&first.name, &cause))
            }
            (part, _) => slice.of(part.unwrap_or(first)),
        }
    }

    fn touches(&self, series: &Series) -> bool {
        let padded = Self { padded: matches!(self.extent, Extent::Band(..)), ..self.clone() };
        match (self.extent, series.sampled()) {
            (Extent::Time(start, end), Some(axis)) => {
                cut::overlaps(axis, &instants(axis, start, end)).next().is_some()
            }
            _ => padded.cut(series).is_ok_and(|(_, cut)| cut.holds_samples()),
        }
    }

    fn named(&self, series: &str, error: &Error) -> Error {
        Error::new(error.kind(), format_args!("{series}/{}: {error}", self.name))
    }

    fn cut(&self, series: &Series) -> Result<(usize, Cut)> {
        let wanted = if matches!(self.extent, Extent::Time(..)) { Axis::is_time } else { Axis::is_frequency };
        let missing = || Error::new(ErrorKind::NotFound, "the series has no such axis");
        let index = series.axes.iter().position(wanted).ok_or_else(missing)?;
        let cut = match (&series.axes[index], self.extent) {
            (Axis::Sampled(axis), Extent::Time(start, end)) => {
                cut::in_time(axis, instants(axis, start, end), self.padded)
            }
            (Axis::Stamps(axis), Extent::Time(start, end)) if self.padded => {
                let step = Step::from_seconds(axis.span as f64 / 1e9)
                    .ok_or_else(|| Error::no_data("its times have no step to pad by"))?;
                let axis = Sampled::new(step, axis.times.iter().map(|time| (step.instant(*time), 1)));
                cut::in_time(&axis, instants(&axis, start, end), true)
            }
            (Axis::Stamps(axis), Extent::Time(start, end)) => Ok(stamps(axis, start, end)),
            (Axis::Grid(grid), Extent::Band(low, high)) => {
                cut::on_grid(grid, bins(grid, low, high), self.padded)
            }
            (Axis::Listed(list), Extent::Band(low, high)) => listed(list, low, high),
            _ => Err(missing()),
        }?;
        if cut.axis.len() == 0 {
            return Err(Error::no_data("it holds no sample"));
        }
        Ok((index, cut))
    }
}

fn attos(time: GpsTime) -> i128 {
    i128::from(time.0) * i128::from(NANOS)
}

/// A time as a whole number of ticks plus attoseconds, so that START + D is rounded only once.
fn instants(axis: &Sampled, start: Bound<i128>, end: Bound<i128>) -> Range<Instant> {
    let first = axis.runs.first().map_or(0, |run| run.start);
    let (base, offset) = match start {
        Bound::Open => (first, 0),
        Bound::At(time) => (0, time),
        Bound::Plus(offset) => (first, offset),
    };
    let end = match end {
        Bound::Open => axis.runs.iter().map(|run| axis.end_of(run)).max().unwrap_or(0),
        Bound::At(time) => axis.step.ticks_in(time),
        Bound::Plus(duration) => base + axis.step.ticks_in(offset + duration),
    };
    base + axis.step.ticks_in(offset)..end
}

/// START and END where `first` is the series' start and `beyond` lies past its end.
fn resolve<T: Copy + std::ops::Add<Output = T>>(
    start: Bound<T>,
    end: Bound<T>,
    first: T,
    beyond: T,
) -> Range<T> {
    let start = match start {
        Bound::Open => first,
        Bound::At(value) => value,
        Bound::Plus(offset) => first + offset,
    };
    start..match end {
        Bound::Open => beyond,
        Bound::At(value) => value,
        Bound::Plus(length) => start + length,
    }
}

fn stamps(axis: &Stamps, start: Bound<i128>, end: Bound<i128>) -> Cut {
    let range = resolve(start, end, axis.times.first().map_or(0, |time| attos(*time)), i128::MAX);
    let row = |limit| axis.times.partition_point(|time| attos(*time) < limit) as u64;
    Cut::rows(&Axis::Stamps(axis.clone()), row(range.start)..row(range.end).max(row(range.start)))
}

/// Indices into the grid, which may pass its ends.
fn bins(grid: &Grid, low: Bound<f64>, high: Bound<f64>) -> Range<i64> {
    let band = resolve(low, high, grid.value(0).min(grid.value(grid.len.saturating_sub(1))), f64::INFINITY);
    // A frequency that was typed in decimal is meant to lie on the grid if it misses by mere rounding.
    let edge = |frequency: f64, upper: bool| {
        let steps = grid.tbase.map_or((frequency - grid.origin) / grid.step, |tbase| frequency * tbase);
        let slack = 16.0 * f64::EPSILON * (frequency / grid.step).abs().max(steps.abs());
        let index = match grid.tbase {
            // LAL's LoadSFTs takes every bin that the band touches.
            Some(_) if !upper => (steps + slack).floor(),
            _ if grid.step > 0.0 => (steps - slack).ceil(),
            _ => (steps + slack).floor() + 1.0,
        };
        index.clamp(-1e18, 1e18) as i64 - grid.skip
    };
    let (low_end, high_end) = if grid.step > 0.0 { (0, grid.len as i64) } else { (grid.len as i64, 0) };
    let low = if low == Bound::Open { low_end } else { edge(band.start, false) };
    let high = if high == Bound::Open { high_end } else { edge(band.end, true) };
    match grid.step > 0.0 {
        _ if band.is_empty() => 0..0,
        true => low..high,
        false => high..low,
    }
}

/// Swept-sine frequencies may fall, or come in any order.
fn listed(list: &Listed, low: Bound<f64>, high: Bound<f64>) -> Result<Cut> {
    let values = read_f64s(&*list.values, Dtype::F64, 0..list.len)?;
    let band = resolve(low, high, values.iter().copied().fold(f64::INFINITY, f64::min), f64::INFINITY);
    Ok(Cut::picked(&values, |value| band.contains(&value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i128 = 1_000_000_000_000_000_000;

    fn extent(name: &str) -> Extent {
        Slice::parse(name).unwrap().extent
    }

    #[test]
    fn every_form_of_name() {
        use Bound::*;
        assert_eq!(extent("10..12.5"), Extent::Time(At(10 * SECOND), At(25 * SECOND / 2)));
        assert_eq!(
            extent("2015-09-14T09:50:44..+4"),
            Extent::Time(At(1126259461 * SECOND), Plus(4 * SECOND))
        );
        assert_eq!(extent("+0.5.."), Extent::Time(Plus(SECOND / 2), Open));
        assert_eq!(extent("...padded"), Extent::Time(Open, Open));
        assert_eq!(extent("100..101.5Hz"), Extent::Band(At(100.0), At(101.5)));
        assert_eq!(extent("1e3Hz..Hz.padded"), Extent::Band(At(1000.0), Open));
    }

    #[test]
    fn malformed_names_are_no_slices() {
        for name in [
            "",
            "10",
            "1...5",
            "a..b",
            "1..2..3",
            "1..++2",
            "1e3..2e3",
            "nan..1Hz",
            "1Hz..2",
            "1..2.Padded",
            " 1..2",
        ] {
            assert_eq!(Slice::parse(name), None, "{name}");
        }
    }
}
