//! An array of numbers with its axes.

use std::ops::Range;
use std::sync::Arc;

use super::{Axis, Dtype, GpsTime, Json, Node, SampledTime, Samples};
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;

#[derive(Clone)]
pub struct Series {
    pub name: String,
    pub unit: String,
    pub dtype: Dtype,
    /// The leading dimensions: they say which point.
    pub axes: Vec<Axis>,
    /// The trailing dimensions: the values at one point.
    pub components: Components,
    pub samples: Arc<dyn Samples>,
    /// Whether some of the samples are padding, and which rows of the first axis are.
    pub padded: bool,
    pub filled_rows: Vec<Range<u64>>,
    /// When a series without a time axis was taken.
    pub epoch: Option<GpsTime>,
    pub kind: SeriesKind,
    /// All else that the source says of it.
    pub info: Json,
    pub origin: Option<Arc<dyn NativeFormat>>,
    /// Series on the same axes, which are sliced and joined with this one: `calibrated`, `pol0`.
    pub companions: Vec<(&'static str, Series)>,
    /// Entries of its directory that a slice does not inherit.
    pub extras: Vec<(&'static str, Node)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Components {
    pub shape: Vec<u64>,
    /// One for each value; none if there is a single one.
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
    /// Fourier bins: the one-sided power density is `power_scale` times the squared magnitude.
    FourierBins {
        power_scale: f64,
    },
    /// The baseband samples of one radio channel.
    Voltages(Tuning),
    Coherence,
    /// Bin contents, with an underflow and an overflow bin at the ends of each dimension.
    Histogram {
        edges: Vec<(String, Arc<dyn Samples>)>,
    },
}

#[derive(Clone)]
pub struct Tuning {
    /// Centre and signed width in Hz. With a negative width, sky frequency falls as baseband frequency rises.
    pub band: Option<(f64, f64)>,
    pub polarisations: usize,
    pub complex: bool,
    /// What a stored 3 stands for, where that is not 3.
    pub outer_level: Option<f32>,
    /// The largest level, by which filterbanks scale their input.
    pub full_scale: f32,
    pub observation: Arc<Observation>,
}

/// What a filterbank's header tells of the observation.
#[derive(Default)]
pub struct Observation {
    pub telescope: String,
    pub source_name: String,
    pub file_name: String,
    /// Sexagesimal text.
    pub right_ascension: String,
    pub declination: String,
    pub beam: Option<i32>,
}

/// Radio channels of one antenna that lie side by side and share a time axis.
#[derive(Clone)]
pub struct Voltages {
    pub count: usize,
    pub channel: Arc<dyn Fn(usize) -> Result<Series> + Send + Sync>,
}

/// The format that a series came from.
pub trait NativeFormat: Send + Sync {
    /// The name and content of a file in that format that holds just `series`, which may be a slice.
    fn native(&self, series: &Series) -> Option<(String, Node)>;

    /// The keys of info.json that depend on where a slice starts.
    fn describe(&self, _series: &Series) -> Json {
        Json::new()
    }

    /// The origin of a join that begins with this series: it must claim nothing of the other files.
    fn joined(self: Arc<Self>) -> Arc<dyn NativeFormat>;
}

impl Series {
    pub fn new(name: impl Into<String>, dtype: Dtype, axes: Vec<Axis>, samples: Arc<dyn Samples>) -> Self {
        Self {
            name: name.into(),
            unit: String::new(),
            dtype,
            axes,
            components: Components::default(),
            samples,
            padded: false,
            filled_rows: Vec::new(),
            epoch: None,
            kind: SeriesKind::Plain,
            info: Json::new(),
            origin: None,
            companions: Vec::new(),
            extras: Vec::new(),
        }
    }

    pub fn shape(&self) -> Vec<u64> {
        self.axes.iter().map(Axis::len).chain(self.components.shape.iter().copied()).collect()
    }

    /// Views rely on this having passed: after it, no size overflows.
    pub fn within_limits(&self) -> Result<()> {
        let bytes =
            self.shape().iter().try_fold(self.dtype.size(), |bytes, &len| bytes.checked_mul(len.max(1)));
        match bytes {
            Some(..=limits::SERIES_BYTES) => Ok(()),
            _ => Err(Error::damaged(format_args!(
                "{}: shape {:?} passes the limit of 1 PiB",
                self.name,
                self.shape()
            ))),
        }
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

    /// The first axis, if it is evenly sampled time.
    pub fn sampled(&self) -> Option<&SampledTime> {
        if let Some(Axis::Sampled(axis)) = self.axes.first() { Some(axis) } else { None }
    }

    /// The name, and the quantity if the source tells one.
    pub fn title(&self) -> String {
        let quantity = self.info.get("quantity").and_then(|quantity| quantity.as_str());
        quantity.map_or(self.name.clone(), |quantity| format!("{}: {quantity}", self.name))
    }

    /// The rows of the first axis that are true samples, split at every gap.
    pub fn stretches(&self) -> Vec<Range<u64>> {
        let runs = match self.axes[0].segments() {
            Some(segments) => {
                segments.iter().map(|segment| segment.first_row..segment.first_row + segment.rows).collect()
            }
            None => Vec::from([Range { start: 0, end: self.axes[0].len() }]),
        };
        let (mut stretches, mut filled) = (Vec::new(), self.filled_rows.iter().peekable());
        for mut run in runs {
            while let Some(gap) = filled.next_if(|gap| gap.start < run.end) {
                stretches.push(run.start..gap.start);
                run.start = gap.end;
            }
            stretches.push(run);
        }
        stretches.retain(|rows| !rows.is_empty());
        stretches
    }

    /// Passes some points through `each(first point, all their parts)`, a few thousand at a time.
    pub fn stream(&self, points: Range<u64>, mut each: impl FnMut(u64, &[f64])) -> Result<()> {
        let (mut bytes, mut values) = (Vec::new(), Vec::new());
        crate::base::parallel::steps(points, 1 << 15).try_for_each(|points| {
            bytes.resize(((points.end - points.start) * self.point_bytes()) as usize, 0);
            self.samples.read(points.start * self.point_bytes(), &mut bytes)?;
            values.clear();
            self.dtype.to_f64(&bytes, &mut values);
            each(points.start, &values);
            Ok(())
        })
    }

    pub fn companion(&self, name: &str) -> Option<&Self> {
        self.companions.iter().find(|(known, _)| *known == name).map(|(_, series)| series)
    }

    /// Whether one's rows could follow the other's in a single array.
    pub fn same_layout(&self, other: &Self) -> bool {
        let step = |series: &Self| series.sampled().map(|axis| axis.step);
        self.dtype == other.dtype
            && self.unit == other.unit
            && step(self) == step(other)
            && self.shape().get(1..) == other.shape().get(1..)
    }
}

/// A channel that is no single array: its type or rate changes, or it is too long to be taken whole.
/// Its directory lists a slice for each run of each part.
pub struct PiecewiseSeries {
    pub info: Json,
    pub parts: Vec<Series>,
    pub problems: Problems,
}
