//! Which rows of a series a slice selects.
//!
//! Time is compared in exact integers. A slice never guesses: if it is empty or holds a gap, it fails.

use std::ops::{Add, Range};

use super::grammar::{Bound, Bounds, PADDED, SliceName};
use super::selection::{self, Gaps, Selection};
use super::sliced;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{
    ATTOS_PER_NANO, Axis, Dtype, GpsTime, Grid, ListedFrequencies, RowTimes, SampleInterval,
    SampledTime, Series, Span, Ticks, read_f64s,
};

const EMPTY: &str = "the slice is empty: no sample has START <= x < END";
const BACKWARDS: &str = "the range is backwards: END is before START; write +D for a length";

#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    name: String,
    extent: Bounds,
    gaps: Gaps,
}

impl Slice {
    /// A malformed name is "not found", with the cause.
    pub(super) fn parse(name: &str) -> Result<Self> {
        match SliceName::parse(name) {
            Ok(SliceName { extent, padded }) => Ok(Self {
                name: name.into(),
                extent,
                gaps: if padded { Gaps::Fill } else { Gaps::Refuse },
            }),
            Err(cause) => Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{name}: not a slice: {cause}"),
            )),
        }
    }

    pub fn name_for(span: &Span, is_padded: bool) -> String {
        let suffix = if is_padded { PADDED } else { "" };
        format!("{}..{}{suffix}", span.start.short(), span.end.short())
    }

    /// The slice `START..END`.
    pub fn over(span: &Span) -> Self {
        Self {
            name: Self::name_for(span, false),
            extent: Bounds::Time(Bound::At(span.start.attos()), Bound::At(span.end.attos())),
            gaps: Gaps::Refuse,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_padded(&self) -> bool {
        self.gaps == Gaps::Fill
    }

    /// The Fourier bins that it takes, by their numbers counted from 0 Hz. A stretch of time takes all of `grid`.
    pub fn bins_on(&self, grid: &Grid) -> Range<i64> {
        let indices = match self.extent {
            Bounds::Band(low, high) => bin_range(grid, low, high),
            Bounds::Time(..) => 0..grid.len as i64,
        };
        grid.skip + indices.start..grid.skip + indices.end
    }

    /// Whether it runs to the end of the data, as a band does too.
    pub fn has_open_end(&self) -> bool {
        matches!(self.extent, Bounds::Time(_, Bound::Open) | Bounds::Band(..))
    }

    /// Whether it is a stretch of time that is the same wherever the data start and end.
    pub fn has_both_ends(&self) -> bool {
        matches!(
            self.extent,
            Bounds::Time(Bound::At(_), Bound::At(_) | Bound::Plus(_))
        )
    }

    pub fn is_band(&self) -> bool {
        matches!(self.extent, Bounds::Band(..))
    }

    pub fn apply(&self, series: &Series) -> Result<Series> {
        let sliced = self
            .cut(series)
            .and_then(|(axis, cut)| sliced::apply_unless_refused(series, axis, &cut));
        let mut sliced = sliced.map_err(|error| error.of_entry(series.name(), &self.name))?;
        if series.omissions().has_times()
            && !self.is_band()
            && let Some(span) = sliced.span()
        {
            sliced.change_omissions(&|omissions| omissions.keep_within(&span));
        }
        Ok(sliced)
    }

    /// The same slice with a GPS time for START. `first_time` gives the series' start, and is called only if needed.
    pub fn counted_from(&self, first_time: impl FnOnce() -> Result<GpsTime>) -> Result<Self> {
        let (offset, end) = match self.extent {
            Bounds::Time(Bound::Open, end) => (0, end),
            Bounds::Time(Bound::Plus(offset), end) => (offset, end),
            _ => return Ok(self.clone()),
        };
        Ok(Self {
            extent: Bounds::Time(Bound::At(first_time()?.attos() + offset), end),
            ..self.clone()
        })
    }

    /// The times in which it may have samples, rounded outward. It is all time unless START is a GPS time.
    pub fn reach(&self) -> Span {
        let Bounds::Time(start @ Bound::At(_), end) = self.extent else {
            return GpsTime::MIN..GpsTime::MAX;
        };
        let attos = resolve(start, end, 0, GpsTime::MAX.attos());
        let nanos_below = attos.start.div_euclid(ATTOS_PER_NANO);
        let nanos_above = -(-attos.end).div_euclid(ATTOS_PER_NANO);
        GpsTime::from_nanos(nanos_below)..GpsTime::from_nanos(nanos_above)
    }

    /// The times that it takes, in attoseconds, for what is no series. `first_time` is called only for a START of `+S`,
    /// or for an END of `+D` with no START.
    pub fn times(&self, first_time: impl FnOnce() -> Result<GpsTime>) -> Result<Range<i128>> {
        let Bounds::Time(start, end) = self.extent else {
            return Err(Error::new(
                ErrorKind::NotFound,
                "a band needs a column, as in peak_frequency=10..100",
            ));
        };
        if self.is_padded() || self.is_backwards() {
            let cause = if self.is_padded() {
                "rows cannot be padded"
            } else {
                BACKWARDS
            };
            return Err(Error::no_data(cause));
        }
        let first = if self.counts_from_start() {
            first_time()?
        } else {
            GpsTime::MIN
        };
        Ok(resolve(start, end, first.attos(), GpsTime::MAX.attos()))
    }

    /// The band that it takes, in hertz, of what spans `whole`. It must be a band.
    pub fn frequencies(&self, whole: Range<f64>) -> Result<Range<f64>> {
        let Bounds::Band(low, high) = self.extent else {
            unreachable!("the caller has asked whether it is a band");
        };
        let band = resolve(low, high, whole.start, whole.end);
        match band.is_empty() {
            true if self.is_backwards() => Err(Error::no_data(BACKWARDS)),
            true => Err(Error::no_data("the slice is empty")),
            false => Ok(band),
        }
    }

    /// Whether its times depend on where the data start.
    pub fn counts_from_start(&self) -> bool {
        matches!(
            self.extent,
            Bounds::Time(Bound::Plus(_), _) | Bounds::Time(Bound::Open, Bound::Plus(_))
        )
    }

    /// Whether it has a sample on this axis. A band has all times.
    pub fn touches_axis(&self, axis: &SampledTime) -> bool {
        match self.extent {
            Bounds::Time(start, end) => {
                !selection::runs_in(axis, &tick_range(axis, start, end)).is_empty()
            }
            Bounds::Band(..) => true,
        }
    }

    /// The slice of the one part that has samples in it.
    pub fn apply_to_parts(&self, parts: &[Series]) -> Result<Series> {
        if let Some(run) = self.listed_run(parts) {
            return Ok(run);
        }
        let first = match parts {
            [] => return Err(Error::not_found(&self.name)),
            [only] => return self.apply(only),
            [first, ..] => first,
        };
        let slice = self.counted_from_start_of(first);
        let mut touched = parts.iter().filter(|part| slice.touches(part));
        let part = touched.next().unwrap_or(first);
        if touched.next().is_some() {
            let cause = "the slice spans parts that differ in type, rate, unit or band; slice one of those listed";
            return Err(Error::no_data(cause).of_entry(first.name(), &self.name));
        }
        slice.apply(part)
    }

    /// The one evenly sampled run that has exactly these times. Its own name selects it even if another overlaps it.
    fn listed_run(&self, parts: &[Series]) -> Option<Series> {
        let Bounds::Time(Bound::At(start), Bound::At(end)) = self.extent else {
            return None;
        };
        let mut matches = Vec::new();
        for part in parts {
            for segment in part.sampled()?.segments() {
                if segment.start.attos() == start && segment.end.attos() == end {
                    matches.push((part, segment.row_range()));
                }
            }
        }
        let [(part, rows)] = &matches[..] else {
            return None;
        };
        Some(sliced::rows(part, rows.clone()))
    }

    /// Turns a START of `+S` into a GPS time, so that it means the same in every part.
    fn counted_from_start_of(&self, series: &Series) -> Self {
        let mut slice = self.clone();
        if let Bounds::Time(Bound::Plus(offset), end) = self.extent
            && let Some(segments) = series.axes()[0].segments()
            && let Some(first) = segments.first()
        {
            slice.extent = Bounds::Time(Bound::At(first.start.attos() + offset), end);
        }
        slice
    }

    /// Whether the series has any sample in it.
    pub fn touches(&self, series: &Series) -> bool {
        if let Some(axis) = series.sampled().filter(|_| !self.is_band()) {
            return self.touches_axis(axis);
        }
        // A band that passes the part's end still touches it, so it is tried with padding.
        let trial = Self {
            gaps: if self.is_band() {
                Gaps::Fill
            } else {
                Gaps::Refuse
            },
            ..self.clone()
        };
        trial.cut(series).is_ok_and(|(_, cut)| cut.holds_samples())
    }

    /// The number of the axis that is cut, and how.
    fn cut(&self, series: &Series) -> Result<(usize, Selection)> {
        let (index, axis_name) = match self.extent {
            Bounds::Time(..) => (
                series.time_axis(),
                "time axis; a band needs a unit, such as Hz",
            ),
            Bounds::Band(..) => (
                series.axes().iter().position(Axis::is_frequency),
                "frequency axis",
            ),
        };
        let no_axis = || {
            Error::new(
                ErrorKind::NotFound,
                format_args!("the series has no {axis_name}"),
            )
        };
        let index = index.ok_or_else(no_axis)?;
        if self.is_backwards() {
            return Err(Error::no_data(BACKWARDS));
        }
        let cut = match (&series.axes()[index], self.extent) {
            (Axis::Sampled(axis), Bounds::Time(start, end)) => {
                let trimmed_seconds = series.derivation().trimmed_seconds;
                selection::in_time(
                    axis,
                    tick_range(axis, start, end),
                    self.gaps,
                    trimmed_seconds,
                )?
            }
            (Axis::Stamps(axis), Bounds::Time(start, end)) if self.gaps == Gaps::Fill => {
                padded_stamps(axis, start, end)?
            }
            (Axis::Stamps(axis), Bounds::Time(start, end)) => stamps(axis, start, end),
            (Axis::Grid(grid), Bounds::Band(low, high)) => {
                selection::on_grid(grid, bin_range(grid, low, high), self.gaps)?
            }
            (Axis::Listed(list), Bounds::Band(low, high)) => listed_frequencies(list, low, high)?,
            _ => return Err(no_axis()),
        };
        if cut.axis.len() == 0 {
            return Err(Error::no_samples(EMPTY));
        }
        Ok((index, cut))
    }

    fn is_backwards(&self) -> bool {
        match self.extent {
            Bounds::Time(Bound::At(start), Bound::At(end)) => end < start,
            Bounds::Band(Bound::At(low), Bound::At(high)) => high < low,
            _ => false,
        }
    }
}

/// START and END in the ticks of `axis`.
fn tick_range(axis: &SampledTime, start: Bound<i128>, end: Bound<i128>) -> Range<Ticks> {
    let interval = axis.interval;
    let first = axis.runs.first().map_or(0, |run| run.start);
    // START is kept as ticks plus attoseconds, so that START + D is rounded only once.
    let (base, offset) = match start {
        Bound::Open => (first, 0),
        Bound::At(time) => (0, time),
        Bound::Plus(offset) => (first, offset),
    };
    let base = base - printing_slack(interval, offset);
    let end = match end {
        Bound::Open => axis
            .runs
            .iter()
            .map(|run| axis.end_of(run))
            .max()
            .unwrap_or(0),
        Bound::At(time) => interval.ticks_in(time) - printing_slack(interval, time),
        Bound::Plus(duration) => base + interval.ticks_in(offset + duration),
    };
    base + interval.ticks_in(offset)..end
}

/// How far a sample may lie before a bound, and still be printed as that bound.
///
/// Times are printed to the nearest nanosecond, and people paste them into names. So a bound in whole
/// nanoseconds is compared with the printed times, and one with more digits with the exact times.
fn printing_slack(interval: SampleInterval, attos: i128) -> i128 {
    if attos % ATTOS_PER_NANO == 0 {
        interval.printing_slack()
    } else {
        0
    }
}

/// START and END, where `first` is the series' start and `beyond` lies past its end.
fn resolve<T: Copy + Add<Output = T>>(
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
    let end = match end {
        Bound::Open => beyond,
        Bound::At(value) => value,
        Bound::Plus(length) => start + length,
    };
    start..end
}

fn stamps(axis: &RowTimes, start: Bound<i128>, end: Bound<i128>) -> Selection {
    let first = axis.times.first().map_or(0, |time| time.attos());
    let range = resolve(start, end, first, i128::MAX);
    let rows_before = |limit| axis.times.partition_point(|time| time.attos() < limit) as u64;
    let first_row = rows_before(range.start);
    let end_row = rows_before(range.end).max(first_row);
    Selection::rows(&Axis::Stamps(axis.clone()), first_row..end_row)
}

/// Padding needs a grid, so the rows are taken for samples that lie one row's length apart.
fn padded_stamps(axis: &RowTimes, start: Bound<i128>, end: Bound<i128>) -> Result<Selection> {
    let Some(interval) = SampleInterval::from_seconds(axis.span as f64 / 1e9) else {
        return Err(Error::no_data(
            "the times of the series have no step to pad by",
        ));
    };
    let axis = SampledTime::new(
        interval,
        axis.times.iter().map(|time| (interval.instant(*time), 1)),
    );
    selection::in_time(&axis, tick_range(&axis, start, end), Gaps::Fill, 0.0)
}

#[derive(Clone, Copy, PartialEq)]
enum Edge {
    Low,
    High,
}

/// Indices into the grid, which may pass its ends.
fn bin_range(grid: &Grid, low: Bound<f64>, high: Bound<f64>) -> Range<i64> {
    let lowest = grid.value(0).min(grid.value(grid.len.saturating_sub(1)));
    let band = resolve(low, high, lowest, f64::INFINITY);
    if band.is_empty() {
        return 0..0;
    }
    let low = (low != Bound::Open).then(|| bin_at(grid, band.start, Edge::Low));
    let high = (high != Bound::Open).then(|| bin_at(grid, band.end, Edge::High));
    let (first, end) = if grid.step > 0.0 {
        (low, high)
    } else {
        (high, low)
    };
    first.unwrap_or(0)..end.unwrap_or(grid.len as i64)
}

fn bin_at(grid: &Grid, frequency: f64, edge: Edge) -> i64 {
    let steps = match grid.tbase {
        Some(tbase) => frequency * tbase,
        None => (frequency - grid.origin) / grid.step,
    };
    // A frequency that was typed in decimal is meant to lie on the grid if it misses by mere rounding.
    let slack = 16.0 * f64::EPSILON * (frequency / grid.step).abs().max(steps.abs());
    let index = if grid.tbase.is_some() && edge == Edge::Low {
        // LAL's LoadSFTs takes every bin that the band touches.
        (steps + slack).floor()
    } else if grid.step > 0.0 {
        (steps - slack).ceil()
    } else {
        (steps + slack).floor() + 1.0
    };
    index.clamp(-1e18, 1e18) as i64 - grid.skip
}

/// Swept-sine frequencies may fall, or come in any order.
fn listed_frequencies(
    list: &ListedFrequencies,
    low: Bound<f64>,
    high: Bound<f64>,
) -> Result<Selection> {
    let values = read_f64s(&*list.values, Dtype::F64, 0..list.len)?;
    let lowest = values.iter().copied().fold(f64::INFINITY, f64::min);
    let mut band = resolve(low, high, lowest, f64::INFINITY);
    if list.stored_as_float32 {
        // The file holds 0.7 as 0.699999988, so an edge of 0.7 must be rounded in the same way.
        band = f64::from(band.start as f32)..f64::from(band.end as f32);
    }
    Ok(Selection::picked(list, &values, |value| {
        band.contains(&value)
    }))
}
