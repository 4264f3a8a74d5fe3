//! An axis of a series, laid along an edge of a picture.

use std::ops::Range;

use super::scale::{Extent, Scale};
use crate::base::error::Result;
use crate::model::{Axis, Dtype, GpsTime, read_f64s};

pub struct Ruler<'a> {
    axis: &'a Axis,
    pub scale: Scale,
    origin: GpsTime,
    /// What the scale's numbers are in, as a multiple of seconds or hertz.
    unit: f64,
    listed: Vec<f64>,
}

/// A scale for frequencies in Hz, and the Hz in its unit. It is logarithmic only if that shows more.
pub fn frequency_scale(hertz: Extent, may_be_log: bool) -> (Scale, f64) {
    let log = may_be_log && hertz.suits_log(10.0);
    let (unit, name) = if hertz.most >= 1e6 && !log { (1e6, "MHz") } else { (1.0, "Hz") };
    let extent = Extent::of([hertz.least, hertz.most, hertz.least_positive].map(|value| value / unit));
    (Scale::new(extent, log, format!("Frequency [{name}]")), unit)
}

impl<'a> Ruler<'a> {
    /// For a line, which ends at the last value, or for a `map`, whose cells have a width.
    pub fn new(axis: &'a Axis, map: bool) -> Result<Self> {
        let mut ruler = Self {
            axis,
            scale: Scale::linear(0.0, 1.0, ""),
            origin: GpsTime(0),
            unit: 1.0,
            listed: Vec::new(),
        };
        let last = axis.len().saturating_sub(1);
        let half = if map { 0.5 } else { 0.0 };
        match axis {
            Axis::Sampled(_) | Axis::Stamps(_) => ruler.set_time(),
            Axis::Grid(grid) => {
                let ends = [
                    grid.value(0) - half * grid.step,
                    grid.value(last.min(1)),
                    grid.value(last) + half * grid.step,
                ];
                (ruler.scale, ruler.unit) = match grid.is_frequency() {
                    true => frequency_scale(Extent::of(ends), !map),
                    false => (Scale::new(Extent::of(ends), false, with_unit("x", &grid.unit)), 1.0),
                };
            }
            Axis::Listed(list) => {
                ruler.listed = read_f64s(&*list.values, Dtype::F64, 0..list.len)?;
                (ruler.scale, ruler.unit) = frequency_scale(Extent::of(ruler.listed.iter().copied()), true);
            }
            Axis::Index(_) => ruler.scale = Scale::linear(-half, last as f64 + half, "Index"),
        }
        Ok(ruler)
    }

    fn set_time(&mut self) {
        let segments = self.axis.segments().unwrap_or_default();
        let start = segments.iter().map(|segment| segment.start).min().unwrap_or_default();
        let end = segments.iter().map(|segment| segment.end).max().unwrap_or(start);
        let span = end.since(start);
        // A whole second is the handier origin, unless the series is short beside it.
        self.origin = if span >= 1.0 { GpsTime::new(start.seconds(), 0) } else { start };
        let units = [
            (3e5, 86_400.0, "d"),
            (1e4, 3600.0, "h"),
            (0.1, 1.0, "s"),
            (1e-4, 1e-3, "ms"),
            (1e-12, 1e-6, "µs"),
        ];
        let (_, unit, name) = units.into_iter().find(|(least, ..)| span >= *least).unwrap_or(units[2]);
        let utc = self.origin.utc().replace('T', " ");
        let utc = utc.trim_end_matches('Z').trim_end_matches('0').trim_end_matches('.');
        let label = format!("Time [{name}] from GPS {} ({utc} UTC)", self.origin.short());
        (self.scale, self.unit) =
            (Scale::linear(start.since(self.origin) / unit, end.since(self.origin) / unit, label), unit);
    }

    /// A function from index to fraction of the edge, for indices in the run that holds `first`.
    pub fn placer(&self, first: u64) -> impl Fn(u64) -> f64 + '_ {
        let line = match self.axis {
            Axis::Sampled(axis) => axis.runs_from(first).first().map(|run| {
                let start =
                    (run.start - axis.step.instant(self.origin)) as f64 / axis.step.nanosecond() as f64 / 1e9;
                (start, run.first_row, axis.step.seconds())
            }),
            _ => None,
        };
        move |index| {
            let value = match (self.axis, line) {
                (_, Some((start, first_row, step))) => start + (index - first_row) as f64 * step,
                (Axis::Stamps(axis), _) => axis.times[index as usize].since(self.origin),
                (Axis::Grid(grid), _) => grid.value(index),
                (Axis::Listed(_), _) => self.listed[index as usize],
                _ => index as f64,
            };
            self.scale.fraction(value / self.unit)
        }
    }

    /// The fractions of a map's edge that a cell covers, given its own.
    pub fn cell(&self, at: f64) -> Range<f64> {
        let (width, before) = match self.axis {
            Axis::Sampled(axis) => (axis.step.seconds(), 0.0),
            Axis::Stamps(axis) => (axis.span as f64 / 1e9, 0.0),
            Axis::Grid(grid) => (grid.step, 0.5),
            _ => (1.0, 0.5),
        };
        let width = width / self.unit / (self.scale.value(1.0) - self.scale.value(0.0));
        at - before * width..at + (1.0 - before) * width
    }
}

pub fn with_unit(quantity: &str, unit: &str) -> String {
    if unit.is_empty() { quantity.into() } else { format!("{quantity} [{unit}]") }
}
