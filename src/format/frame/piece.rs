//! One channel in one frame: its structure, its vector, and what the two say of its axes.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use super::availability::{recorded_rows, vector_after};

use super::container::Container;
use super::index::Frame;
use super::layout::Structure::{self, *};
use super::record::Record;
use super::vector::Vector;
use crate::base::error::{Error, Result};
use crate::model::{Axis, GpsTime, Grid, SampleInterval};
use crate::storage::Cursor;

/// FrProcData's types.
const TIME_SERIES: i64 = 1;
pub const FREQUENCY_SERIES: i64 = 2;

/// What an ADC says of its samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Adc {
    pub slope: f64,
    pub bias: f64,
    pub data_valid: i64,
}

impl Adc {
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
    /// In radians, at the first sample.
    pub phase: f64,
}

impl Heterodyne {
    /// The phase `seconds` after the first sample.
    pub fn phase_after(self, seconds: f64) -> f64 {
        // Whole turns are dropped first, as the field is a float32 and could not hold many.
        let turns = (self.frequency * seconds).rem_euclid(1.0);
        if turns == 0.0 { self.phase } else { (self.phase + TAU * turns).rem_euclid(TAU) }
    }
}

pub type FrameChecksumCheck = Arc<dyn Fn() -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub struct Piece {
    pub frame: Frame,
    pub vector: Vector,
    pub start: GpsTime,
    /// Set if the first dimension is time.
    pub step: Option<SampleInterval>,
    /// Added to a frequency axis.
    pub f_shift: f64,
    pub adc: Option<Adc>,
    /// The channel structure. Neighbours that are alike share the first one's.
    pub record: Option<Arc<Record>>,
    pub heterodyne: Heterodyne,
    /// The rows that a mask says were recorded. None if all were.
    pub recorded: Option<Vec<Range<u64>>>,
    pub has_aux: bool,
    /// Set if this stands in for a piece that cannot be read.
    pub failure: Option<Error>,
    /// Must pass before a sample is served: the checksum of a whole version 6 or 7 frame.
    pub guard: Option<FrameChecksumCheck>,
}

/// The vector that holds a channel's samples. It follows the channel, as a rule directly.
fn data_vector(container: &Arc<Container>, cursor: &mut Cursor, channel: &Record) -> Result<Option<Vector>> {
    let field = if channel.structure == FrSerData { "serial" } else { "data" };
    let Some(pointer) = channel.pointer(field) else { return Ok(None) };
    let Some(vector) = vector_after(container, cursor, &channel.head, pointer)? else {
        let cause = "leads to no later vector of its frame: it dangles or closes a cycle";
        return Err(channel.damaged(format_args!("its pointer {field} {cause}")));
    };
    Ok(Some(vector))
}

impl Piece {
    /// The channel structure at `offset`, and its samples if it has any.
    pub fn read(
        container: &Arc<Container>,
        cursor: &mut Cursor,
        frame: Frame,
        offset: u64,
        (structure, name): (Structure, &str),
    ) -> Result<(Record, Option<Self>)> {
        let channel = container.record_at(cursor, offset, structure)?;
        if channel.name() != name {
            return Err(channel.damaged(format_args!("{name} was expected here, not {}", channel.name())));
        }
        let Some(vector) = data_vector(container, cursor, &channel)? else { return Ok((channel, None)) };
        let first = &vector.dimensions[0];
        let is_time = match channel.integer("type") {
            _ if vector.half_complex => false,
            TIME_SERIES => true,
            FREQUENCY_SERIES => false,
            0 if structure != FrProcData => !first.is_frequency(),
            0 => !first.is_frequency() && (first.is_time() || first.unit.is_empty()),
            _ => !first.is_frequency() && first.is_time(),
        };
        let step = SampleInterval::from_seconds(first.si_step())
            .or_else(|| SampleInterval::from_seconds(1.0 / channel.real("sampleRate")));
        let offset = channel.real("timeOffset");
        if !(offset.abs() < 5e9 && (!is_time || first.si_start().abs() < 5e9)) {
            return Err(
                channel.damaged(format_args!("timeOffset {offset} and startX {} give no time", first.start))
            );
        }
        let old_offset = GpsTime::new(channel.integer("timeOffsetS"), channel.integer("timeOffsetN"));
        let start = channel.time().unwrap_or(frame.start).plus_nanos(old_offset.0).plus(offset);
        let adc = (structure == FrAdcData).then(|| Adc {
            slope: channel.real("slope"),
            bias: channel.real("bias"),
            data_valid: channel.integer("dataValid"),
        });
        let step = if is_time { step } else { None };
        let mut heterodyne = Heterodyne::default();
        let mut recorded = None;
        if let Some(step) = step {
            heterodyne = Heterodyne { frequency: channel.real("fShift"), phase: channel.real("phase") };
            recorded = recorded_rows(cursor, &vector, step)?;
        }
        let mut piece = Self {
            frame,
            start: if is_time { start.plus(first.si_start()) } else { start },
            step,
            record: Some(Arc::new(channel.clone())),
            heterodyne,
            recorded,
            f_shift: if channel.integer("type") == FREQUENCY_SERIES { channel.real("fShift") } else { 0.0 },
            adc,
            has_aux: vector.next.is_some() || vector.mask.is_some() || channel.pointer("aux").is_some(),
            failure: None,
            guard: None,
            vector,
        };
        if channel.integer("type") == FREQUENCY_SERIES && !piece.vector.dimensions[0].is_frequency() {
            piece.vector.dimensions[0].unit = "Hz".into();
        }
        Ok((channel, Some(piece)))
    }

    /// A vector that is no channel's data. Its axes are its own, and `frame` only dates it.
    pub fn loose(vector: Vector, frame: Frame) -> Self {
        Self {
            frame,
            vector,
            start: frame.start,
            step: None,
            f_shift: 0.0,
            adc: None,
            record: None,
            heterodyne: Heterodyne::default(),
            recorded: None,
            has_aux: false,
            failure: None,
            guard: None,
        }
    }

    /// A stand-in for this channel in another frame, so that the failure is met on reading and no sample moves.
    pub fn standing_in(&self, frame: Frame, failure: Error) -> Self {
        let start = frame.start.plus_nanos(self.offset_in_frame());
        Self { frame, start, failure: Some(failure), recorded: None, ..self.clone() }
    }

    /// The rows that hold samples, and not the filling of a gap.
    pub fn recorded_rows(&self) -> Vec<Range<u64>> {
        let all = 0..self.rows();
        self.recorded.clone().unwrap_or_else(|| vec![all])
    }

    /// The values in one row.
    pub fn row_len(&self) -> u64 {
        self.vector.count.checked_div(self.rows()).unwrap_or(0)
    }

    /// The values in all recorded rows.
    pub fn recorded_count(&self) -> u64 {
        self.recorded_rows().iter().map(|rows| (rows.end - rows.start) * self.row_len()).sum()
    }

    /// An ADC's unit after slope and bias.
    pub fn calibrated_unit(&self) -> &str {
        self.record.as_ref().map_or("", |record| record.text("units"))
    }

    pub fn rows(&self) -> u64 {
        self.vector.dimensions[0].len
    }

    /// The axes after the time axis, or all of them if there is none.
    pub fn other_axes(&self) -> Vec<Axis> {
        let mut axes: Vec<Axis> = self.vector.dimensions.iter().map(|dimension| dimension.axis()).collect();
        match &mut axes[0] {
            _ if self.step.is_some() => drop(axes.remove(0)),
            // The upper half of a half-complex array holds imaginary parts, not higher frequencies.
            first if self.vector.half_complex => *first = Axis::Index(self.rows()),
            Axis::Grid(Grid { origin, .. }) => *origin += self.f_shift,
            _ => {}
        }
        axes
    }

    /// Whether the two can be rows of one array.
    pub fn is_like(&self, other: &Self) -> bool {
        let skip = usize::from(self.step.is_some());
        (self.vector.dtype(), self.step, self.vector.half_complex)
            == (other.vector.dtype(), other.step, other.vector.half_complex)
            && self.vector.unit == other.vector.unit
            && self.calibrated_unit() == other.calibrated_unit()
            && self.heterodyne.frequency.to_bits() == other.heterodyne.frequency.to_bits()
            && self.f_shift.to_bits() == other.f_shift.to_bits()
            && self.vector.dimensions[skip..] == other.vector.dimensions[skip..]
    }

    fn offset_in_frame(&self) -> i64 {
        self.start.0.saturating_sub(self.frame.start.0)
    }
}
