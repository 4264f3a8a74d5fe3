//! An array of numbers with its axes.
//!
//! A series has at least one axis. Its shape is that of its axes, followed by that of its components.

use std::ops::Range;
use std::sync::Arc;

use super::{
    Axis, Dtype, Excerpts, GpsTime, Json, Node, SampledTime, Samples, Segment, Span, common_span,
};
use crate::base::error::{Error, Problems, Result};
use crate::base::job::{self, Pass};
use crate::base::limits;
use crate::base::parallel::steps;

/// What a series takes, roughly, with its names and its info.
const SERIES_BYTES: usize = 4 << 10;
/// Points that [`Series::stream`] converts at a time.
const STREAM_POINTS: u64 = 1 << 15;

#[derive(Clone)]
pub struct Series {
    pub name: String,
    pub unit: String,
    pub dtype: Dtype,
    /// The leading dimensions, which say which point.
    pub axes: Vec<Axis>,
    /// The trailing dimensions, which hold the values at one point.
    pub components: Components,
    pub samples: Arc<dyn Samples>,
    /// The bytes of memory that `samples` holds and that nothing else has counted.
    pub samples_footprint: usize,
    /// The memory that computing some of its samples takes, through all its steps. It is 0 for stored samples.
    pub working_bytes: u64,
    /// Whether some of the samples are padding.
    pub padded: bool,
    /// The rows of the first axis that are padding, in order.
    pub filled_rows: Vec<Range<u64>>,
    /// Why gaps must not be padded: their samples may be in a file that cannot be read.
    pub padding_refusal: Option<Error>,
    /// When a series without a time axis was taken.
    pub epoch: Option<GpsTime>,
    pub kind: SeriesKind,
    /// All else that the source says of it.
    pub info: Json,
    pub derivation: Derivation,
    pub native: Option<Arc<dyn NativeFormat>>,
    pub companions: Vec<Companion>,
    /// Entries of its directory that a slice does not inherit.
    pub extras: Vec<(&'static str, Node)>,
    /// For a slice in time, what it was cut from. A picture takes its noise from there.
    pub surroundings: Option<Surroundings>,
}

#[derive(Clone)]
pub enum Surroundings {
    AtHand(Arc<Series>),
    Joined(Arc<dyn Excerpts>),
}

/// What steps have made of a series. A slice inherits it.
#[derive(Clone)]
pub struct Derivation {
    /// As info.json gives them, in the order in which they were taken.
    pub steps: Vec<Json>,
    /// Of the last step, if that is a filter.
    pub taps: Option<Taps>,
    /// Whether the values are one bit of others.
    pub is_flag: bool,
    pub is_white: bool,
    /// The frequencies that filters have left, in hertz.
    pub pass_band: Range<f64>,
    /// The runs of the input that were shorter than a filter, and so gave nothing.
    pub lost_runs: Arc<[Span]>,
}

impl Default for Derivation {
    fn default() -> Self {
        Self {
            steps: Vec::new(),
            taps: None,
            is_flag: false,
            is_white: false,
            pass_band: 0.0..f64::INFINITY,
            lost_runs: Arc::new([]),
        }
    }
}

#[derive(Clone)]
pub struct Taps {
    pub len: u64,
    /// Those that make the output at this time. Only the whitening of a long series has more than one set.
    pub at: Arc<dyn Fn(GpsTime) -> Result<Arc<[f64]>> + Send + Sync>,
}

/// A series on the same axes as another, which is sliced with it: `calibrated`, `pol0`.
#[derive(Clone)]
pub struct Companion {
    pub entry_name: &'static str,
    /// One that would add nothing still resolves by name, so that a path works for every stretch of time.
    pub is_listed: bool,
    pub series: Series,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Components {
    pub shape: Vec<u64>,
    /// One for each value, or none if there is a single value.
    pub labels: Vec<String>,
}

impl Components {
    pub fn count(&self) -> u64 {
        self.shape.iter().product()
    }
}

/// What the numbers are, as far as the quick looks need to know.
#[derive(Clone, Default)]
pub enum SeriesKind {
    #[default]
    Plain,
    /// The one-sided power density is `power_scale` times the squared magnitude.
    FourierBins {
        power_scale: f64,
    },
    Baseband(Baseband),
    Coherence,
    /// The values of a point start with the mean, the least and the greatest of a bin.
    Trend,
    /// Bin contents, with an underflow and an overflow bin at the ends of each dimension.
    Histogram {
        /// The label and the float64 edges of each dimension, from x on.
        edges: Vec<(String, Arc<dyn Samples>)>,
    },
}

/// Voltages that were mixed down from a band on the sky. The values of a point are its polarisations.
#[derive(Clone, Copy)]
pub struct Baseband {
    pub band: Option<SkyBand>,
    pub polarisations: usize,
    pub complex: bool,
    /// What a stored 3 stands for, where that is not 3.
    pub outer_level: Option<f32>,
}

impl Baseband {
    /// For the same signal at `ratio` times the rate. A real band keeps its edge at 0 Hz, and a complex one its centre.
    pub fn scale_rate(&mut self, ratio: f64) {
        if let Some(band) = &mut self.band {
            if !self.complex {
                band.centre += band.width * (ratio - 1.0) / 2.0;
            }
            band.width *= ratio;
        }
    }

    /// The voltage that a stored value stands for.
    #[inline(always)]
    pub fn level(&self, stored: f32) -> f32 {
        match self.outer_level {
            Some(outer) if stored.abs() == 3.0 => outer.copysign(stored),
            _ => stored,
        }
    }
}

/// In hertz.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SkyBand {
    pub centre: f64,
    /// If it is negative, sky frequency falls as baseband frequency rises.
    pub width: f64,
}

/// Channels of voltages that lie side by side on the sky, and so can be drawn as one band.
pub struct BandSet {
    pub title: String,
    /// There is at least one.
    pub count: u64,
    /// Each is of the kind [`SeriesKind::Baseband`], with a band and a time axis.
    pub channel: Box<dyn Fn(u64) -> Result<Series> + Send + Sync>,
}

/// The format that a series came from. Each method takes the series anew, since that may be a slice.
pub trait NativeFormat: Send + Sync {
    /// The name and content of a file in that format that holds just `series`. None if it cannot hold it.
    fn native_file(&self, series: &Series) -> Result<Option<(String, Node)>>;

    /// The format for values that a step has computed, with nothing that held only for the stored ones. `is_signal`
    /// tells whether they are still the same signal. None if the format has no way to hold them.
    fn for_new_values(&self, _is_signal: bool) -> Option<Arc<dyn NativeFormat>> {
        None
    }

    /// The keys of info.json that depend on which part of the source the series is.
    fn describe(&self, _series: &Series) -> Json {
        Json::new()
    }

    /// A directory of what only this format can derive from the series, such as filterbanks.
    fn products(&self, _series: &Series) -> Option<Node> {
        None
    }
}

impl Series {
    /// The memory that [`Self::stream`] takes, with up to four values at a point.
    pub const STREAM_BYTES: u64 = 4 * 16 * STREAM_POINTS;

    pub fn new(
        name: impl Into<String>,
        dtype: Dtype,
        axes: Vec<Axis>,
        samples: Arc<dyn Samples>,
    ) -> Self {
        Self {
            name: name.into(),
            unit: String::new(),
            dtype,
            axes,
            components: Components::default(),
            samples,
            samples_footprint: 0,
            working_bytes: 0,
            padded: false,
            filled_rows: Vec::new(),
            padding_refusal: None,
            epoch: None,
            kind: SeriesKind::Plain,
            info: Json::new(),
            derivation: Derivation::default(),
            native: None,
            companions: Vec::new(),
            extras: Vec::new(),
            surroundings: None,
        }
    }

    pub fn shape(&self) -> Vec<u64> {
        let mut shape: Vec<u64> = self.axes.iter().map(Axis::len).collect();
        shape.extend(&self.components.shape);
        shape
    }

    /// Views rely on this having passed: after it, no size overflows.
    pub fn check_limits(&self) -> Result<()> {
        let shape = self.shape();
        let bytes = shape.iter().fold(self.dtype.size(), |bytes, &len| {
            bytes.saturating_mul(len.max(1))
        });
        if bytes <= limits::SERIES_BYTES {
            return Ok(());
        }
        let limit = limits::in_bytes(limits::SERIES_BYTES);
        Err(Error::damaged(format_args!(
            "{}: shape {shape:?} passes the limit of {limit}",
            self.name
        )))
    }

    pub fn points(&self) -> u64 {
        self.axes.iter().map(Axis::len).product()
    }

    pub fn point_bytes(&self) -> u64 {
        self.components.count() * self.dtype.size()
    }

    /// Bytes from one step along `axis` to the next.
    pub fn stride(&self, axis: usize) -> u64 {
        self.axes[axis + 1..].iter().map(Axis::len).product::<u64>() * self.point_bytes()
    }

    pub fn byte_len(&self) -> u64 {
        self.points() * self.point_bytes()
    }

    pub fn time_axis(&self) -> Option<usize> {
        self.axes.iter().position(Axis::is_time)
    }

    /// The contiguous runs of its time axis. There are none if it has no such axis.
    pub fn segments(&self) -> Vec<Segment> {
        self.axes
            .iter()
            .find_map(Axis::segments)
            .unwrap_or_default()
    }

    /// The first axis, if it is evenly sampled time.
    pub fn sampled(&self) -> Option<&SampledTime> {
        match self.axes.first() {
            Some(Axis::Sampled(axis)) => Some(axis),
            _ => None,
        }
    }

    /// From its first sample to the end of its last. None if it has no time axis, or no sample.
    pub fn span(&self) -> Option<Span> {
        Segment::overall_span(&self.segments())
    }

    /// What the numbers are, if the source tells.
    pub fn quantity(&self) -> Option<&str> {
        self.info.get("quantity")?.as_str()
    }

    /// The name, the quantity and the steps.
    pub fn title(&self) -> String {
        let mut title = self.name.clone();
        if let Some(quantity) = self.quantity() {
            title += &format!(": {quantity}");
        }
        for step in &self.derivation.steps {
            for word in ["name", "statistic"]
                .iter()
                .filter_map(|key| step.get(*key)?.as_str())
            {
                title += &format!(" / {word}");
            }
        }
        title
    }

    /// The stretches of padding that `rows` touch.
    pub fn padding_in(&self, rows: &Range<u64>) -> &[Range<u64>] {
        let all = &self.filled_rows[..];
        let later = &all[all.partition_point(|filled| filled.end <= rows.start)..];
        &later[..later.partition_point(|filled| filled.start < rows.end)]
    }

    /// For the companions too.
    pub fn add_step(&mut self, facts: &Json) {
        self.derivation.steps.push(facts.clone());
        for companion in &mut self.companions {
            companion.series.add_step(facts);
        }
    }

    /// For the companions too.
    pub fn name_last_step(&mut self, name: &str) {
        if let Some(step) = self.derivation.steps.last_mut() {
            step.shift_insert(0, "name".into(), name.into());
        }
        for companion in &mut self.companions {
            companion.series.name_last_step(name);
        }
    }

    /// Keeps only those of [`Derivation::lost_runs`] that lie in `span`, for the companions too.
    pub fn forget_lost_runs_outside(&mut self, span: &Span) {
        let lost = self.derivation.lost_runs.iter();
        let inside = lost.filter(|run| !common_span(run, span).is_empty());
        self.derivation.lost_runs = inside.cloned().collect();
        for companion in &mut self.companions {
            companion.series.forget_lost_runs_outside(span);
        }
    }

    /// The rows of the first axis that are true samples, split at every gap.
    pub fn stretches(&self) -> Vec<Range<u64>> {
        let all_rows = 0..self.axes[0].len();
        let runs = match self.axes[0].segments() {
            Some(segments) => segments.iter().map(|segment| segment.row_range()).collect(),
            None => vec![all_rows],
        };
        let mut stretches = Vec::new();
        let mut gaps = self.filled_rows.iter().peekable();
        for mut run in runs {
            while let Some(gap) = gaps.next_if(|gap| gap.start < run.end) {
                stretches.push(run.start..gap.start);
                run.start = gap.end;
            }
            stretches.push(run);
        }
        stretches.retain(|rows| !rows.is_empty());
        stretches
    }

    /// Passes some points through `each`, a few thousand at a time: the number of the first, and all their parts.
    pub fn stream(&self, points: Range<u64>, mut each: impl FnMut(u64, &[f64])) -> Result<()> {
        let mut bytes = Vec::new();
        let mut values = Vec::new();
        let pass = Pass::over(points.end - points.start);
        for batch in steps(points, STREAM_POINTS) {
            job::check()?;
            pass.advance(batch.end - batch.start);
            bytes.resize(((batch.end - batch.start) * self.point_bytes()) as usize, 0);
            self.samples
                .read(batch.start * self.point_bytes(), &mut bytes)?;
            values.clear();
            self.dtype.append_f64s(&bytes, &mut values);
            each(batch.start, &values);
        }
        Ok(())
    }

    /// Adds errors.txt to its directory, if there is anything to tell.
    pub fn add_problems(&mut self, problems: &Problems) {
        if !problems.is_empty() {
            self.extras.push(("errors.txt", Node::errors_txt(problems)));
        }
    }

    /// Sets [`Self::padding_refusal`], for the companions too.
    pub fn refuse_padding(&mut self, refusal: Option<&Error>) {
        self.padding_refusal = refusal.cloned();
        for companion in &mut self.companions {
            companion.series.refuse_padding(refusal);
        }
    }

    pub fn footprint(&self) -> usize {
        let axes: usize = self.axes.iter().map(Axis::footprint).sum();
        let companions: usize = self
            .companions
            .iter()
            .map(|companion| companion.series.footprint())
            .sum();
        SERIES_BYTES
            + self.samples_footprint
            + axes
            + size_of_val(&self.filled_rows[..])
            + companions
    }
}

/// A channel that is no single array, because its type, rate, unit or band changes, or because it is joined
/// from many files. Its directory lists a slice for each run of each part.
pub struct PiecewiseSeries {
    pub info: Json,
    pub parts: Vec<Series>,
    pub problems: Problems,
}
