//! An array of numbers with its axes.
//!
//! A series has at least one axis. Its shape is that of its axes, followed by that of its components. A format makes one
//! with [`Series::new`]. Any other comes from one of two constructors, which alone decide what is inherited.
//!
//! | | [`Series::selected`], for a slice | [`Series::with_values`], for a step |
//! |---|---|---|
//! | description | the same | the facts that outlast the step |
//! | values | the same | new |
//! | points | some of them | the same, unless it is [laid out](Series::laid_out) anew |
//! | native format | the same | what the format makes of new values |
//! | companions | selected alike | none |
//! | extra entries | none | none |

use std::ops::Range;
use std::sync::Arc;

use super::Node;
use crate::base::error::{Error, Problems, Result};
use crate::base::job::{self, Pass};
use crate::base::limits;
use crate::base::parallel::chunks;
use crate::model::{
    Axis, Components, Derivation, Description, Dtype, Facts, GpsTime, Json, SampledTime, Samples,
    Scope, Segment, SeriesKind, Span, Values, common_span,
};

/// What a series takes, roughly, with its names and its info.
const SERIES_BYTES: usize = 4 << 10;
/// Points that [`Series::stream`] converts at a time.
const STREAM_POINTS: u64 = 1 << 15;

#[derive(Clone)]
pub struct Series {
    description: Description,
    values: Values,
    points: Points,
    supply: Supply,
    attachments: Attachments,
}

#[derive(Clone)]
struct Points {
    /// The leading dimensions, which say which point.
    axes: Vec<Axis>,
    /// Whether some of the samples are padding.
    is_padded: bool,
    /// The rows of the first axis that are padding, in order.
    filled_rows: Vec<Range<u64>>,
    /// Why gaps must not be padded: their samples may be in a file that cannot be read.
    padding_refusal: Option<Error>,
}

/// Where the samples come from, and what that costs.
#[derive(Clone)]
pub struct Supply {
    pub samples: Arc<dyn Samples>,
    /// The bytes of memory that `samples` holds and that nothing else has counted.
    pub footprint: usize,
    /// The memory that computing some of the samples takes, through all steps. It is 0 for stored ones.
    pub working_bytes: u64,
}

impl Supply {
    pub fn stored(samples: Arc<dyn Samples>, footprint: usize) -> Self {
        Self {
            samples,
            footprint,
            working_bytes: 0,
        }
    }

    /// For samples that are converted from these as they are read.
    pub fn converted(&self, samples: Arc<dyn Samples>) -> Self {
        Self { samples, ..*self }
    }
}

/// What the directory of a series has besides its views.
#[derive(Clone, Default)]
struct Attachments {
    native: Option<Arc<dyn NativeFormat>>,
    companions: Vec<Companion>,
    extras: Vec<(&'static str, Node)>,
    /// For a slice in time, what it was cut from. A picture takes its noise from there.
    surroundings: Option<Surroundings>,
}

/// Some of the points of a series.
pub struct Selected<'a> {
    /// The number of the axis that they are taken from, and what becomes of it.
    pub axis: (usize, &'a Axis),
    pub is_padded: bool,
    pub filled_rows: &'a [Range<u64>],
    /// Makes their samples, for the series and for each companion.
    pub samples: &'a dyn Fn(&Series) -> Arc<dyn Samples>,
}

#[derive(Clone)]
pub enum Surroundings {
    AtHand(Arc<Series>),
    Joined(Arc<dyn Excerpts>),
}

/// A time series of which any stretch can be had without the rest.
pub trait Excerpts: Send + Sync {
    /// A stand-in with its type and rate, and one run from its start to its end. Its samples must not be read.
    fn outline(&self) -> Result<Series>;

    /// All that it has in `span`, and perhaps more. Only the values in `span` are sure to be those of the whole.
    fn excerpt(&self, span: &Span) -> Result<Series>;

    /// Makes the files of that excerpt part of the look-up that is under way, so that it can be taken later. It
    /// opens none.
    fn include_files_of(&self, span: &Span) -> Result<()>;

    /// Where its newest sample ends.
    fn end(&self) -> Result<GpsTime>;

    /// For samples that are computed from the excerpts taken so far: those that are in use for the same `purpose` and
    /// from the same files, with what they have cached, or else `samples`.
    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>>;
}

/// A series on the same axes as another, which is sliced with it: `calibrated`, `pol0`.
#[derive(Clone)]
pub struct Companion {
    pub entry_name: &'static str,
    /// One that would add nothing still resolves by name, so that a path works for every stretch of time.
    pub is_listed: bool,
    pub series: Series,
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

    pub fn new(description: Description, values: Values, axes: Vec<Axis>, supply: Supply) -> Self {
        Self {
            description,
            values,
            points: Points {
                axes,
                is_padded: false,
                filled_rows: Vec::new(),
                padding_refusal: None,
            },
            supply,
            attachments: Attachments::default(),
        }
    }

    pub fn selected(&self, selected: &Selected) -> Self {
        let mut points = Points {
            is_padded: selected.is_padded,
            filled_rows: selected.filled_rows.into(),
            axes: self.axes().into(),
            padding_refusal: self.points.padding_refusal.clone(),
        };
        points.axes[selected.axis.0] = selected.axis.1.clone();
        let select_alike = |companion: &Companion| Companion {
            series: companion.series.selected(selected),
            ..*companion
        };
        let is_time_series = self.axes().len() == 1 && self.sampled().is_some();
        let whole = || is_time_series.then(|| Surroundings::AtHand(Arc::new(self.clone())));
        Self {
            description: self.description.clone(),
            values: self.values.clone(),
            points,
            supply: self.supply.converted((selected.samples)(self)),
            attachments: Attachments {
                native: self.attachments.native.clone(),
                companions: self.companions().iter().map(select_alike).collect(),
                extras: Vec::new(),
                surroundings: self.attachments.surroundings.clone().or_else(whole),
            },
        }
    }

    /// `lasting` is the shortest scope whose facts still hold for the new values.
    pub fn with_values(&self, lasting: Scope, values: Values, supply: Supply) -> Self {
        let native = match lasting {
            Scope::Stored => self.attachments.native.clone(),
            _ => self
                .native()
                .and_then(|format| format.for_new_values(lasting == Scope::Signal)),
        };
        Self {
            description: Description::new(self.name(), self.facts().lasting(lasting))
                .at(*self.epoch()),
            values,
            points: self.points.clone(),
            supply,
            attachments: Attachments {
                native,
                ..Attachments::default()
            },
        }
    }

    /// The same on other axes. Its samples must be those for them.
    pub fn laid_out(mut self, axes: Vec<Axis>, filled_rows: Vec<Range<u64>>) -> Self {
        self.points.axes = axes;
        self.points.filled_rows = filled_rows;
        self
    }

    /// The same values, from elsewhere.
    pub fn supplied_by(self, supply: Supply) -> Self {
        Self { supply, ..self }
    }

    pub fn with_native(mut self, native: Option<Arc<dyn NativeFormat>>) -> Self {
        self.attachments.native = native;
        self
    }

    pub fn with_companions(mut self, companions: Vec<Companion>) -> Self {
        self.attachments.companions = companions;
        self
    }

    pub fn cut_from(mut self, surroundings: Surroundings) -> Self {
        self.attachments.surroundings = Some(surroundings);
        self
    }

    pub fn add_extra(&mut self, name: &'static str, node: Node) {
        self.attachments.extras.push((name, node));
    }

    pub fn description_mut(&mut self) -> &mut Description {
        &mut self.description
    }

    pub fn name(&self) -> &str {
        &self.description.name
    }

    pub fn epoch(&self) -> &Option<GpsTime> {
        &self.description.epoch
    }

    pub fn facts(&self) -> &Facts {
        &self.description.facts
    }

    pub fn values(&self) -> &Values {
        &self.values
    }

    pub fn dtype(&self) -> Dtype {
        self.values.dtype
    }

    pub fn unit(&self) -> &str {
        &self.values.unit
    }

    pub fn components(&self) -> &Components {
        &self.values.components
    }

    pub fn kind(&self) -> &SeriesKind {
        &self.values.kind
    }

    pub fn derivation(&self) -> &Derivation {
        &self.values.derivation
    }

    pub fn axes(&self) -> &[Axis] {
        &self.points.axes
    }

    pub fn is_padded(&self) -> bool {
        self.points.is_padded
    }

    pub fn filled_rows(&self) -> &[Range<u64>] {
        &self.points.filled_rows
    }

    pub fn padding_refusal(&self) -> Option<&Error> {
        self.points.padding_refusal.as_ref()
    }

    pub fn supply(&self) -> &Supply {
        &self.supply
    }

    pub fn samples(&self) -> &Arc<dyn Samples> {
        &self.supply.samples
    }

    pub fn working_bytes(&self) -> u64 {
        self.supply.working_bytes
    }

    pub fn native(&self) -> Option<&dyn NativeFormat> {
        self.attachments.native.as_deref()
    }

    pub fn companions(&self) -> &[Companion] {
        &self.attachments.companions
    }

    pub fn extras(&self) -> &[(&'static str, Node)] {
        &self.attachments.extras
    }

    pub fn surroundings(&self) -> Option<&Surroundings> {
        self.attachments.surroundings.as_ref()
    }

    /// A quick look reads the whole series, so a very long one has none.
    pub fn has_quick_looks(&self) -> bool {
        self.points() <= limits::QUICK_LOOK_SAMPLES
    }

    pub fn shape(&self) -> Vec<u64> {
        let mut shape: Vec<u64> = self.axes().iter().map(Axis::len).collect();
        shape.extend(&self.components().shape);
        shape
    }

    /// Views rely on this having passed: after it, no size overflows.
    pub fn check_limits(&self) -> Result<()> {
        let shape = self.shape();
        let bytes = shape.iter().fold(self.dtype().size(), |bytes, &len| {
            bytes.saturating_mul(len.max(1))
        });
        if bytes <= limits::SERIES_BYTES {
            return Ok(());
        }
        let limit = limits::in_bytes(limits::SERIES_BYTES);
        Err(Error::damaged(format_args!(
            "{}: shape {shape:?} passes the limit of {limit}",
            self.name()
        )))
    }

    pub fn points(&self) -> u64 {
        self.axes().iter().map(Axis::len).product()
    }

    pub fn point_bytes(&self) -> u64 {
        self.components().count() * self.dtype().size()
    }

    /// Bytes from one step along `axis` to the next.
    pub fn stride(&self, axis: usize) -> u64 {
        self.axes()[axis + 1..]
            .iter()
            .map(Axis::len)
            .product::<u64>()
            * self.point_bytes()
    }

    pub fn byte_len(&self) -> u64 {
        self.points() * self.point_bytes()
    }

    pub fn time_axis(&self) -> Option<usize> {
        self.axes().iter().position(Axis::is_time)
    }

    /// The contiguous runs of its time axis. There are none if it has no such axis.
    pub fn segments(&self) -> Vec<Segment> {
        self.axes()
            .iter()
            .find_map(Axis::segments)
            .unwrap_or_default()
    }

    /// The first axis, if it is evenly sampled time.
    pub fn sampled(&self) -> Option<&SampledTime> {
        match self.axes().first() {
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
        self.facts().get("quantity")?.as_str()
    }

    /// The name, the quantity and the steps.
    pub fn title(&self) -> String {
        let mut title = self.name().to_owned();
        if let Some(quantity) = self.quantity() {
            title += &format!(": {quantity}");
        }
        for step in &self.derivation().steps {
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
        let all = self.filled_rows();
        let later = &all[all.partition_point(|filled| filled.end <= rows.start)..];
        &later[..later.partition_point(|filled| filled.start < rows.end)]
    }

    /// Makes the same change to it and to its companions.
    fn change_all(&mut self, change: &dyn Fn(&mut Self)) {
        change(self);
        for companion in &mut self.attachments.companions {
            companion.series.change_all(change);
        }
    }

    /// For a step that leaves the values as they are.
    pub fn add_step(&mut self, facts: &Json) {
        self.change_all(&|series| series.values.derivation.steps.push(facts.clone()));
    }

    pub fn name_last_step(&mut self, name: &str) {
        self.change_all(&|series| {
            if let Some(step) = series.values.derivation.steps.last_mut() {
                step.shift_insert(0, "name".into(), name.into());
            }
        });
    }

    /// Keeps only those of [`Derivation::lost_runs`] that lie in `span`.
    pub fn forget_lost_runs_outside(&mut self, span: &Span) {
        self.change_all(&|series| {
            let lost = series.derivation().lost_runs.iter();
            let inside = lost.filter(|run| !common_span(run, span).is_empty());
            series.values.derivation.lost_runs = inside.cloned().collect();
        });
    }

    /// The rows of the first axis that are true samples, split at every gap.
    pub fn stretches(&self) -> Vec<Range<u64>> {
        let all_rows = 0..self.axes()[0].len();
        let runs = match self.axes()[0].segments() {
            Some(segments) => segments.iter().map(|segment| segment.row_range()).collect(),
            None => vec![all_rows],
        };
        let mut stretches = Vec::new();
        let mut gaps = self.filled_rows().iter().peekable();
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
        for batch in chunks(points, STREAM_POINTS) {
            job::check()?;
            pass.advance(batch.end - batch.start);
            bytes.resize(((batch.end - batch.start) * self.point_bytes()) as usize, 0);
            self.samples()
                .read(batch.start * self.point_bytes(), &mut bytes)?;
            values.clear();
            self.dtype().append_f64s(&bytes, &mut values);
            each(batch.start, &values);
        }
        Ok(())
    }

    /// Adds errors.txt to its directory, if there is anything to tell.
    pub fn add_problems(&mut self, problems: &Problems) {
        if !problems.is_empty() {
            self.add_extra("errors.txt", Node::errors_txt(problems));
        }
    }

    pub fn refuse_padding(&mut self, refusal: Option<&Error>) {
        self.change_all(&|series| series.points.padding_refusal = refusal.cloned());
    }

    pub fn footprint(&self) -> usize {
        let axes: usize = self.axes().iter().map(Axis::footprint).sum();
        let companions: usize = self
            .companions()
            .iter()
            .map(|companion| companion.series.footprint())
            .sum();
        SERIES_BYTES + self.supply.footprint + axes + size_of_val(self.filled_rows()) + companions
    }
}

/// A channel that is no single array, because its type, rate, unit or band changes, or because it is joined
/// from many files. Its directory lists a slice for each run of each part.
pub struct PiecewiseSeries {
    pub info: Json,
    pub parts: Vec<Series>,
    pub problems: Problems,
}
