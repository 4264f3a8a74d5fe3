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

mod points;
mod related;

use std::ops::Range;
use std::sync::Arc;

pub use related::{
    BandSet, ChannelSource, Companion, NativeFormat, PiecewiseSeries, Surroundings, Windows,
};

use super::Node;
use crate::facts::json_footprint;
use crate::{
    Axis, Components, Derivation, Description, Dtype, Facts, GpsTime, Json, Omissions, Samples,
    Scope, SeriesKind, Values,
};
use gwfs_base::error::{Error, Problems};

/// What a series takes besides its facts, with the copies that its views and the slice before it keep.
/// `tests/charges.rs` checks the figure.
const SERIES_BYTES: usize = 6 << 10;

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

    /// The supply for samples that are converted from these as they are read.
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
    /// The series that a slice in time was cut from. A picture takes its noise from there.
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

impl Series {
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
        let whole = || is_time_series.then(|| Surroundings::Loaded(Arc::new(self.clone())));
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

    /// Forgets what lies around the samples. That is no guide to their noise once another channel has picked them.
    pub fn forget_surroundings(&mut self) {
        self.change_all(&|series| series.attachments.surroundings = None);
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

    /// What the numbers are, if the source tells.
    pub fn quantity(&self) -> Option<&str> {
        self.facts().get("quantity")?.as_str()
    }

    /// The number of segments that a spectrum is the average of, if a step has made it.
    pub fn averages(&self) -> Option<u64> {
        self.derivation().steps.last()?.get("averages")?.as_u64()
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

    /// Makes the same change to it and to its companions.
    fn change_all(&mut self, change: &dyn Fn(&mut Self)) {
        change(self);
        for companion in &mut self.attachments.companions {
            companion.series.change_all(change);
        }
    }

    /// Records a step that leaves the values as they are.
    pub fn add_step(&mut self, facts: &Json) {
        self.change_all(&|series| series.values.derivation.steps.push(Arc::new(facts.clone())));
    }

    pub fn rename(&mut self, name: &str) {
        self.change_all(&|series| series.description.name = name.into());
    }

    pub fn name_last_step(&mut self, name: &str) {
        self.change_all(&|series| {
            if let Some(step) = series.values.derivation.steps.last_mut() {
                Arc::make_mut(step).shift_insert(0, "name".into(), name.into());
            }
        });
    }

    pub fn omissions(&self) -> &Omissions {
        &self.values.derivation.omissions
    }

    /// Makes the same change to the omissions of the series and of its companions.
    pub fn change_omissions(&mut self, change: &dyn Fn(&mut Omissions)) {
        self.change_all(&|series| change(&mut series.values.derivation.omissions));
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
        let step_keys = self.derivation().steps.iter().map(|step| step.len()).sum();
        let info =
            self.facts().footprint() + json_footprint(step_keys) + self.omissions().footprint();
        SERIES_BYTES
            + info
            + self.supply.footprint
            + axes
            + size_of_val(self.filled_rows())
            + companions
    }
}
