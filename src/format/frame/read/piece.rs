//! One channel in one frame: its structure, its vector, and what the two say of its axes.
//!
//! A piece is one unbroken range of the rows of a vector. As a rule it is all of them, but a mask of missing
//! samples, or another file that overlaps, can leave several.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use super::availability::{recorded_rows, vector_after};
use super::container::Container;
use super::index::Frame;
use super::layout::Structure::*;
use super::record::Record;
use super::suspect::{SuspectRows, suspect_rows};
use super::vector::Vector;
use gwfs_base::error::{Error, Result};
use gwfs_model::{Axis, GpsTime, ReadKind, SampleInterval, SampledTime, Samples, Span, Ticks};
use gwfs_slice::Slice;
use gwfs_storage::Cursor;

/// The values of FrProcData's `type`.
const UNKNOWN_TYPE: i64 = 0;
pub const TIME_SERIES: i64 = 1;
pub const FREQUENCY_SERIES: i64 = 2;
pub const OTHER_SERIES: i64 = 3;
pub const MULTI_DIMENSIONAL: i64 = 6;

/// The longest time offset, in seconds. A longer one is no time that GPS seconds in a frame could reach.
pub const LONGEST_OFFSET: f64 = 5e9;

/// What an ADC says of its samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Adc {
    pub slope: f64,
    pub bias: f64,
    pub data_valid: i64,
}

impl Adc {
    fn from_record(channel: &Record) -> Self {
        Self {
            slope: channel.real("slope"),
            bias: channel.real("bias"),
            data_valid: channel.integer("dataValid"),
        }
    }

    /// Real files use a slope of 0 for "not set".
    pub fn is_set(&self) -> bool {
        self.slope != 0.0 && self.slope.is_finite() && self.bias.is_finite()
    }
}

/// The signal by which a time series was mixed down.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heterodyne {
    /// fShift, in hertz. It is 0 if the series was not mixed down.
    pub frequency: f64,
    /// The phase in radians, at the first sample.
    pub phase: f64,
}

impl Heterodyne {
    /// The phase `seconds` after the first sample.
    pub fn phase_after(self, seconds: f64) -> f64 {
        // Whole turns are dropped first, as the field is a float32 and could not hold many.
        let turns = (self.frequency * seconds).rem_euclid(1.0);
        if turns == 0.0 {
            self.phase
        } else {
            (self.phase + TAU * turns).rem_euclid(TAU)
        }
    }
}

pub type FrameChecksumCheck = Arc<dyn Fn() -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub struct Piece {
    pub frame: Frame,
    pub vector: Arc<Vector>,
    /// The rows of the vector that the piece stands for.
    pub rows: Range<u64>,
    /// The time of the vector's first row.
    pub start: GpsTime,
    /// The sample interval, if the first dimension is time.
    pub interval: Option<SampleInterval>,
    /// Added to a frequency axis.
    pub f_shift: f64,
    pub adc: Option<Adc>,
    /// An ADC's unit after slope and bias.
    pub calibrated_unit: Arc<str>,
    /// The channel structure.
    pub record: Option<Arc<Record>>,
    pub heterodyne: Heterodyne,
    pub has_aux: bool,
    /// The rows of the whole vector that a version 9 mask flags. None if there are none.
    pub suspect: Option<Arc<[SuspectRows]>>,
    /// Why the piece cannot be read, if this is a stand-in for such a piece.
    pub failure: Option<Error>,
    /// Must pass before a sample is served: the checksum of a whole version 6 or 7 frame.
    pub guard: Option<FrameChecksumCheck>,
}

impl Piece {
    /// The memory that a piece takes, roughly, with its vector.
    pub const FOOTPRINT: usize = 512;

    /// The pieces of the channel whose structure has just been read. There are none if it has no vector.
    pub fn read_all(
        container: &Arc<Container>,
        cursor: &mut Cursor,
        frame: Frame,
        channel: &Arc<Record>,
    ) -> Result<Vec<Self>> {
        let Some(vector) = data_vector(container, cursor, channel)? else {
            return Ok(Vec::new());
        };
        let whole = Self::from_channel(frame, channel, vector)?;
        let recorded = match whole.interval {
            Some(interval) if whole.vector.dtype().is_some() => {
                recorded_rows(cursor, &whole.vector, interval)?
            }
            _ => None,
        };
        match recorded {
            None => Ok(vec![whole]),
            // An empty piece still tells the channel's type and rate.
            Some(ranges) if ranges.is_empty() => Ok(vec![Self {
                rows: 0..0,
                ..whole
            }]),
            Some(ranges) => Ok(ranges
                .into_iter()
                .map(|rows| Self {
                    rows,
                    ..whole.clone()
                })
                .collect()),
        }
    }

    fn from_channel(frame: Frame, channel: &Arc<Record>, mut vector: Vector) -> Result<Self> {
        let is_time = first_dimension_is_time(channel, &vector);
        let is_spectrum = channel.integer("type") == FREQUENCY_SERIES;
        if is_spectrum && !vector.dimensions[0].is_frequency() {
            vector.dimensions[0].unit = "Hz".into();
        }
        let first = &vector.dimensions[0];
        let (si_start, si_step) = (first.si_start(), first.si_step());
        let offset = channel.real("timeOffset");
        let gives_a_time =
            offset.abs() < LONGEST_OFFSET && (!is_time || si_start.abs() < LONGEST_OFFSET);
        if !gives_a_time {
            return Err(channel.damaged(format_args!(
                "timeOffset {offset} and startX {} give no time",
                first.start
            )));
        }
        let has_aux =
            vector.next.is_some() || vector.mask.is_some() || channel.pointer("aux").is_some();
        let mut piece = Self {
            calibrated_unit: channel.text("units").into(),
            record: Some(channel.clone()),
            has_aux,
            suspect: suspect_rows(&vector)?,
            ..Self::without_channel(vector, frame)
        };

        // Only serial data have a time of their own. Versions 3 and 4 give the offset as two integers.
        let old_offset = GpsTime::new(
            channel.integer("timeOffsetS"),
            channel.integer("timeOffsetN"),
        );
        piece.start = channel
            .time()
            .unwrap_or(frame.start)
            .plus_nanos(old_offset.0)
            .plus(offset);
        if is_time {
            piece.start = piece.start.plus(si_start);
            let by_rate = || SampleInterval::from_seconds(1.0 / channel.real("sampleRate"));
            piece.interval = SampleInterval::from_seconds(si_step).or_else(by_rate);
        }
        if piece.interval.is_some() {
            piece.heterodyne = Heterodyne {
                frequency: channel.real("fShift"),
                phase: channel.real("phase"),
            };
        }
        if is_spectrum {
            piece.f_shift = channel.real("fShift");
        }
        if channel.structure == FrAdcData {
            piece.adc = Some(Adc::from_record(channel));
        }
        Ok(piece)
    }

    /// A vector that is no channel's data. Its axes are its own, and `frame` only dates it.
    pub fn without_channel(vector: Vector, frame: Frame) -> Self {
        Self {
            frame,
            rows: 0..vector.dimensions[0].len,
            vector: Arc::new(vector),
            start: frame.start,
            interval: None,
            f_shift: 0.0,
            adc: None,
            calibrated_unit: Arc::default(),
            record: None,
            heterodyne: Heterodyne::default(),
            has_aux: false,
            suspect: None,
            failure: None,
            guard: None,
        }
    }

    /// A stand-in for this channel in another frame, so that the failure is met on reading and no sample moves.
    pub fn standing_in(&self, frame: Frame, failure: Error) -> Self {
        let offset_in_frame = self.start.0.saturating_sub(self.frame.start.0);
        Self {
            frame,
            start: frame.start.plus_nanos(offset_in_frame),
            rows: 0..self.vector.dimensions[0].len,
            suspect: None,
            failure: Some(failure),
            ..self.clone()
        }
    }

    /// The stored numbers of all the rows of the vector.
    pub fn samples(&self) -> Arc<dyn Samples> {
        if let Some(failure) = &self.failure {
            return Arc::new(failure.clone());
        }
        let Some((_, samples)) = self.vector.numbers() else {
            return Arc::new(self.vector.damaged("it holds no numbers"));
        };
        match &self.guard {
            Some(guard) => Arc::new(Guarded {
                guard: guard.clone(),
                samples,
            }),
            None => samples,
        }
    }

    /// The memory that the piece takes, roughly. Each flagged run counts as a piece, as a native file makes it a frame.
    pub fn footprint(&self) -> usize {
        (1 + self.flagged_by_mask().count()) * Self::FOOTPRINT
    }

    /// The times of the piece that a version 9 mask flags, in order, each with the mask's value.
    pub fn flagged_by_mask(&self) -> impl Iterator<Item = (Span, u8)> {
        let all = self.suspect.as_deref().unwrap_or_default();
        let later = &all[all.partition_point(|run| run.rows.end <= self.rows.start)..];
        let own = later
            .iter()
            .take_while(|run| run.rows.start < self.rows.end);
        own.map(|run| {
            let rows = run.rows.start.max(self.rows.start)..run.rows.end.min(self.rows.end);
            (self.span_of(rows), run.value)
        })
    }

    pub fn row_count(&self) -> u64 {
        self.rows.end - self.rows.start
    }

    pub fn values_per_row(&self) -> u64 {
        match self.vector.dimensions[0].len {
            0 => 0,
            rows => self.vector.count / rows,
        }
    }

    /// The time of a row of the vector. `interval` is the piece's own.
    pub fn instant(&self, interval: SampleInterval, row: u64) -> Ticks {
        interval.after(interval.instant(self.start), row.into())
    }

    /// The time that it covers. A piece with no time axis lasts as long as a frame.
    pub fn span(&self) -> Span {
        self.span_of(self.rows.clone())
    }

    fn span_of(&self, rows: Range<u64>) -> Span {
        match self.interval {
            Some(interval) => {
                interval.time(self.instant(interval, rows.start))
                    ..interval.time(self.instant(interval, rows.end))
            }
            None => self.start..self.start.plus(self.frame.dt).max(self.start.plus_nanos(1)),
        }
    }

    /// The piece's first row that is not before `time`, which has been rounded to a nanosecond.
    pub fn row_at(&self, time: GpsTime) -> u64 {
        let Some(interval) = self.interval else {
            return self.rows.start;
        };
        let rounding = interval.nanosecond().min(interval.ticks() / 4);
        let row = interval.steps_to(
            interval.instant(self.start),
            interval.instant(time) - rounding,
        );
        row.clamp(self.rows.start.into(), self.rows.end.into()) as u64
    }

    /// The piece's rows in `span`, if it has any. A piece with no time axis is kept whole or not at all.
    pub fn clipped_to(&self, span: &Span) -> Option<Self> {
        if self.interval.is_none() {
            return span.contains(&self.start).then(|| self.clone());
        }
        let rows = self.row_at(span.start)..self.row_at(span.end);
        (!rows.is_empty()).then(|| Self {
            rows,
            ..self.clone()
        })
    }

    /// Whether it has a sample in a slice whose START is a GPS time.
    pub fn is_touched_by(&self, slice: &Slice) -> bool {
        match self.interval {
            Some(interval) => slice.touches_axis(&SampledTime::new(
                interval,
                [(self.instant(interval, self.rows.start), self.row_count())],
            )),
            None => slice.reach().contains(&self.start),
        }
    }

    /// The axes after the time axis, or all of them if there is none.
    pub fn other_axes(&self) -> Vec<Axis> {
        let mut axes: Vec<Axis> = self
            .vector
            .dimensions
            .iter()
            .map(|dimension| dimension.axis())
            .collect();
        if self.interval.is_some() {
            axes.remove(0);
        } else if self.vector.half_complex {
            // The upper half of a half-complex array holds imaginary parts, and not higher frequencies.
            axes[0] = Axis::Index(self.vector.dimensions[0].len);
        } else if let Axis::Grid(grid) = &mut axes[0] {
            grid.origin += self.f_shift;
        }
        axes
    }

    /// Whether the two can be rows of one array.
    pub fn is_like(&self, other: &Self) -> bool {
        let time_dimensions = usize::from(self.interval.is_some());
        self.interval == other.interval
            && self.vector.dtype() == other.vector.dtype()
            && self.vector.half_complex == other.vector.half_complex
            && self.vector.unit == other.vector.unit
            && self.adc.is_some() == other.adc.is_some()
            && self.calibrated_unit == other.calibrated_unit
            && self.heterodyne.frequency.to_bits() == other.heterodyne.frequency.to_bits()
            && self.f_shift.to_bits() == other.f_shift.to_bits()
            && self.vector.dimensions[time_dimensions..]
                == other.vector.dimensions[time_dimensions..]
    }
}

/// The vector that holds a channel's samples. It follows the channel, as a rule directly.
fn data_vector(
    container: &Arc<Container>,
    cursor: &mut Cursor,
    channel: &Record,
) -> Result<Option<Vector>> {
    let field = if channel.structure == FrSerData {
        "serial"
    } else {
        "data"
    };
    let Some(pointer) = channel.pointer(field) else {
        return Ok(None);
    };
    let Some(vector) = vector_after(container, cursor, &channel.head, pointer)? else {
        let cause = "leads to no later vector of its frame: it dangles or closes a cycle";
        return Err(channel.damaged(format_args!("its pointer {field} {cause}")));
    };
    Ok(Some(vector))
}

fn first_dimension_is_time(channel: &Record, vector: &Vector) -> bool {
    let first = &vector.dimensions[0];
    if vector.half_complex {
        return false;
    }
    match channel.integer("type") {
        TIME_SERIES => true,
        FREQUENCY_SERIES => false,
        UNKNOWN_TYPE if channel.structure != FrProcData => !first.is_frequency(),
        UNKNOWN_TYPE => first.is_time() || first.unit.is_empty(),
        _ => first.is_time(),
    }
}

struct Guarded {
    guard: FrameChecksumCheck,
    samples: Arc<dyn Samples>,
}

impl Samples for Guarded {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        (self.guard)()?;
        self.samples.read(offset, out)
    }

    fn prefetch(&self, range: Range<u64>) {
        self.samples.prefetch(range);
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        true
    }
}
