//! An axis of a series, laid along an edge of a picture.

use std::ops::Range;

use super::canvas::shortened;
use super::scale::{Extent, Scale, Spacing};
use gwfs_base::error::Result;
use gwfs_model::{
    Axis, Dtype, GpsTime, Grid, PER_ROOT_HERTZ, Segment, Series, SeriesKind, Span, read_f64s,
};

const LONGEST_QUANTITY: usize = 34;

/// What stands at each coordinate.
#[derive(Clone, Copy, PartialEq)]
pub enum Marks {
    /// The corners of a line, which ends at the last.
    Points,
    /// The cells of a map, which have a width.
    Cells,
}

pub struct Ruler<'a> {
    axis: &'a Axis,
    pub scale: Scale,
    /// What a time axis counts from.
    origin: GpsTime,
    /// The seconds or hertz in one unit of the scale.
    unit: f64,
    listed_frequencies: Vec<f64>,
}

/// A scale for frequencies, and the hertz in its unit. It is logarithmic only if that shows more.
pub fn frequency_scale(hertz: Extent, preferred: Spacing) -> (Scale, f64) {
    let spacing = hertz.spacing(preferred, 10.0);
    let (unit, name) = if hertz.most >= 1e6 && spacing == Spacing::Linear {
        (1e6, "MHz")
    } else {
        (1.0, "Hz")
    };
    let extent =
        Extent::covering([hertz.least, hertz.most, hertz.least_positive].map(|value| value / unit));
    (
        Scale::new(extent, spacing, format!("Frequency [{name}]")),
        unit,
    )
}

/// The seconds in a unit that suits this many seconds, and its name.
fn time_unit(seconds: f64) -> (f64, &'static str) {
    match seconds {
        3e5.. => (86_400.0, "d"),
        1e4.. => (3600.0, "h"),
        1e-4..0.1 => (1e-3, "ms"),
        1e-12..1e-4 => (1e-6, "µs"),
        _ => (1.0, "s"),
    }
}

/// A span of time along an edge.
pub struct TimeScale {
    pub scale: Scale,
    origin: GpsTime,
    /// The seconds in one unit of the scale.
    unit: f64,
}

impl TimeScale {
    pub fn new(span: &Span) -> Self {
        let seconds = span.end.since(span.start);
        // A whole second is the handier origin, unless the series is short beside it.
        let origin = if seconds >= 1.0 {
            GpsTime::new(span.start.seconds(), 0)
        } else {
            span.start
        };
        let (unit, unit_name) = time_unit(seconds);
        let utc = origin.utc().replace('T', " ");
        let utc = utc
            .trim_end_matches('Z')
            .trim_end_matches('0')
            .trim_end_matches('.');
        let label = format!("Time [{unit_name}] from GPS {} ({utc} UTC)", origin.short());
        let scale = Scale::linear(
            span.start.since(origin) / unit,
            span.end.since(origin) / unit,
            label,
        );
        Self {
            scale,
            origin,
            unit,
        }
    }

    pub fn fraction(&self, time: GpsTime) -> f64 {
        self.scale.fraction(time.since(self.origin) / self.unit)
    }
}

impl<'a> Ruler<'a> {
    pub fn new(axis: &'a Axis, marks: Marks) -> Result<Self> {
        let half_cell = if marks == Marks::Cells { 0.5 } else { 0.0 };
        let last = axis.len().saturating_sub(1);
        let scale = Scale::linear(-half_cell, last as f64 + half_cell, "Index");
        let mut ruler = Self {
            axis,
            scale,
            origin: GpsTime(0),
            unit: 1.0,
            listed_frequencies: Vec::new(),
        };
        match axis {
            Axis::Sampled(axis) => ruler.measure_time(&axis.segments()),
            Axis::Stamps(axis) => ruler.measure_time(&axis.segments()),
            Axis::Grid(grid) => ruler.measure_grid(grid, half_cell),
            Axis::Listed(list) => {
                ruler.listed_frequencies = read_f64s(&*list.values, Dtype::F64, 0..list.len)?;
                ruler.measure_frequencies(
                    Extent::covering(ruler.listed_frequencies.iter().copied()),
                    Spacing::Logarithmic,
                );
            }
            Axis::Index(_) => {}
        }
        Ok(ruler)
    }

    /// A ruler for each of these axes, all with one scale. They are all of sampled time, or all of frequency.
    pub fn with_one_scale(axes: &[&'a Axis]) -> Result<Vec<Self>> {
        let segments = Vec::from_iter(axes.iter().filter_map(|axis| axis.segments()).flatten());
        let mut frequencies = Vec::new();
        for axis in axes {
            if let Axis::Grid(grid) = axis {
                let last = grid.len - 1;
                frequencies.extend([0, last.min(1), last].map(|bin| grid.value(bin)));
            }
        }
        let mut rulers = Vec::new();
        for axis in axes {
            let mut ruler = Self::new(axis, Marks::Points)?;
            match axis.is_time() {
                true => ruler.measure_time(&segments),
                false => ruler.measure_frequencies(
                    Extent::covering(frequencies.clone()),
                    Spacing::Logarithmic,
                ),
            }
            rulers.push(ruler);
        }
        Ok(rulers)
    }

    fn measure_grid(&mut self, grid: &Grid, half_cell: f64) {
        let last = grid.len.saturating_sub(1);
        // The second value is the least positive one if the first is 0.
        let second = grid.value(last.min(1));
        let extent = Extent::covering([
            grid.value(0) - half_cell * grid.step,
            second,
            grid.value(last) + half_cell * grid.step,
        ]);
        if grid.is_frequency() {
            self.measure_frequencies(
                extent,
                if half_cell > 0.0 {
                    Spacing::Linear
                } else {
                    Spacing::Logarithmic
                },
            );
        } else {
            self.scale = Scale::new(extent, Spacing::Linear, with_unit("x", &grid.unit));
        }
    }

    fn measure_frequencies(&mut self, hertz: Extent, preferred: Spacing) {
        (self.scale, self.unit) = frequency_scale(hertz, preferred);
    }

    fn measure_time(&mut self, segments: &[Segment]) {
        // A series without samples is drawn empty, at GPS 0.
        let time = TimeScale::new(&Segment::overall_span(segments).unwrap_or_default());
        self.scale = time.scale;
        self.origin = time.origin;
        self.unit = time.unit;
    }

    /// A function from an index to its fraction of the edge, for indices in the run that holds `first`.
    pub fn placer(&self, first: u64) -> impl Fn(u64) -> f64 + '_ {
        let mut run_start = 0.0;
        let mut run_first_row = 0;
        if let Axis::Sampled(axis) = self.axis
            && let Some(run) = axis.runs_from(first).first()
        {
            run_start = (run.start - axis.interval.instant(self.origin)) as f64
                / axis.interval.nanosecond() as f64
                / 1e9;
            run_first_row = run.first_row;
        }
        move |index| {
            let value = match self.axis {
                Axis::Sampled(axis) => {
                    run_start + (index - run_first_row) as f64 * axis.interval.seconds()
                }
                Axis::Stamps(axis) => axis.times[index as usize].since(self.origin),
                Axis::Grid(grid) => grid.value(index),
                Axis::Listed(_) => self.listed_frequencies[index as usize],
                Axis::Index(_) => index as f64,
            };
            self.scale.fraction(value / self.unit)
        }
    }

    /// The fractions of a map's edge that a cell covers. A time is its start, and any other coordinate its middle.
    pub fn cell(&self, fraction: f64) -> Range<f64> {
        let width = match self.axis {
            Axis::Sampled(axis) => axis.interval.seconds(),
            Axis::Stamps(axis) => axis.span as f64 / 1e9,
            Axis::Grid(grid) => grid.step,
            Axis::Listed(_) | Axis::Index(_) => 1.0,
        };
        let width = width / self.unit / (self.scale.value(1.0) - self.scale.value(0.0));
        let share_before = if self.axis.is_time() { 0.0 } else { 0.5 };
        fraction - share_before * width..fraction + (1.0 - share_before) * width
    }
}

/// What the values of a series are, and their unit.
pub fn value_label(series: &Series) -> String {
    let last_step = series.derivation().steps.last();
    let statistic = last_step.and_then(|step| step.get("statistic")?.as_str());
    // The title has the whole name, and the unit must not be cut off for it.
    let name = shortened(series.quantity().unwrap_or(series.name()), LONGEST_QUANTITY);
    let quantity = match statistic {
        Some("n") => return "Samples in the bin".into(),
        _ if series.derivation().is_flag => return flag_label(series).into(),
        _ if matches!(series.kind(), SeriesKind::AmplitudeDensity) => {
            return with_unit("Amplitude density", series.unit());
        }
        _ if series.derivation().is_white => return "Whitened amplitude [σ]".into(),
        _ if series.unit().eq_ignore_ascii_case("strain") => "Strain".into(),
        _ => with_unit(&name, series.unit()),
    };
    match statistic {
        Some(statistic) => format!("{statistic} of {quantity}"),
        None => quantity,
    }
}

fn flag_label(series: &Series) -> &'static str {
    let mut names = series
        .derivation()
        .steps
        .iter()
        .rev()
        .filter_map(|step| step.get("name")?.as_str());
    match names.any(|name| name.to_ascii_lowercase().starts_with("value")) {
        true => "1 where it has that value",
        false => "Bit (1 where it is set)",
    }
}

pub fn with_unit(quantity: &str, unit: &str) -> String {
    if unit.is_empty() {
        quantity.into()
    } else {
        format!("{quantity} [{}]", unit.replace(PER_ROOT_HERTZ, "/√Hz"))
    }
}
