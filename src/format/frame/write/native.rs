//! What a frame file has to say of one channel, and where its frames begin.
//!
//! A new frame starts at each gap, and wherever the calibration, the validity or the phase changes. So a
//! reader of that file is told all that a reader of the source is.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use super::writer::{Fields, integer, text};
use crate::frame::read::layout::Structure::{self, *};
use crate::frame::read::piece::{
    Adc, FREQUENCY_SERIES, Heterodyne, MULTI_DIMENSIONAL, OTHER_SERIES, Piece, TIME_SERIES,
};
use crate::frame::read::record::{Record, Value};
use gwfs_base::parallel::chunks;
use gwfs_model::{Axis, GpsTime, Json, Run, SampledTime, Segment, Series, Span, json_real, object};

/// Readers load a vector whole, so a longer run is cut into frames.
const FRAME_BYTES: u64 = 1 << 30;
/// The fraction of a turn by which phases may differ because they are stored as float32.
const PHASE_ROUNDING: f64 = 2e-7;
/// The fields of a channel structure that do not depend on time.
const COPIED_FIELDS: [&str; 9] = [
    "comment",
    "channelGroup",
    "channelNumber",
    "nBits",
    "units",
    "subType",
    "fShift",
    "phase",
    "BW",
];

#[derive(Clone)]
pub struct NativeFrame {
    pub(super) structure: Structure,
    copied_fields: Fields,
    /// The changes of the channel's fields, in time order. There is at least one.
    changes: Arc<[Change]>,
    /// The length of a frame, for a series that has no time axis.
    duration: f64,
}

/// The calibration, validity and phase that hold from `start` on.
#[derive(Clone, Copy)]
struct Change {
    start: GpsTime,
    adc: Option<Adc>,
    /// What a version 9 mask says of the samples. It is 0 for good ones.
    mask_value: u8,
    heterodyne: Heterodyne,
}

impl Change {
    /// The change at the start of the piece, and those at the ends of each run that its mask flags.
    fn all_in(piece: &Piece) -> Vec<Self> {
        let span = piece.span();
        let mut changes = vec![Self::at(piece, span.start, 0)];
        for (flagged, value) in piece.flagged_by_mask() {
            changes.pop_if(|last| last.start == flagged.start);
            changes.push(Self::at(piece, flagged.start, value));
            if flagged.end < span.end {
                changes.push(Self::at(piece, flagged.end, 0));
            }
        }
        changes
    }

    fn at(piece: &Piece, start: GpsTime, mask_value: u8) -> Self {
        let phase = piece.heterodyne.phase_after(start.since(piece.start));
        Self {
            start,
            adc: piece.adc,
            mask_value,
            heterodyne: Heterodyne {
                phase,
                ..piece.heterodyne
            },
        }
    }

    fn phase_at(&self, time: GpsTime) -> f64 {
        self.heterodyne.phase_after(time.since(self.start))
    }

    /// Whether `later` says only what follows from this one.
    fn implies(&self, later: &Self) -> bool {
        let turns_apart = (self.phase_at(later.start) - later.heterodyne.phase) / TAU;
        let same_phase = (turns_apart - turns_apart.round()).abs() < PHASE_ROUNDING;
        (self.adc, self.mask_value) == (later.adc, later.mask_value) && same_phase
    }
}

fn without_repeats(changes: impl Iterator<Item = Change>) -> Arc<[Change]> {
    let mut changes: Vec<Change> = changes.collect();
    changes.dedup_by(|later, earlier| earlier.implies(later));
    changes.into()
}

/// What one frame of the file that is written has of the channel.
#[derive(Clone)]
pub struct PlannedFrame {
    pub start: GpsTime,
    pub duration: f64,
    pub rows: Range<u64>,
}

impl NativeFrame {
    pub fn new(record: Option<&Record>, pieces: &[Piece]) -> Self {
        let structure = match record.map(|record| record.structure) {
            Some(own @ (FrAdcData | FrSimData)) => own,
            _ => FrProcData,
        };
        let copied_fields = COPIED_FIELDS
            .into_iter()
            .filter_map(|name| Some((name, record?.get(name)?.clone())))
            .collect();
        let changes = without_repeats(pieces.iter().flat_map(Change::all_in));
        Self {
            structure,
            copied_fields,
            changes,
            duration: pieces[0].frame.dt,
        }
    }

    /// The same channel as processed data, which have no calibration and no validity.
    pub fn as_proc(&self) -> Self {
        let structure = if self.structure == FrAdcData {
            FrProcData
        } else {
            self.structure
        };
        let changes = without_repeats(self.changes.iter().map(|change| Change {
            adc: None,
            mask_value: 0,
            ..*change
        }));
        Self {
            structure,
            changes,
            ..self.clone()
        }
    }

    /// What holds for the sample at `time`, which may have been rounded down by a nanosecond.
    fn change_at(&self, time: GpsTime) -> &Change {
        let count = self
            .changes
            .partition_point(|change| change.start <= time.plus_nanos(1));
        &self.changes[count.saturating_sub(1)]
    }

    pub(super) fn plan(&self, series: &Series) -> Vec<PlannedFrame> {
        let mut frames = Vec::new();
        match &series.axes()[0] {
            Axis::Sampled(axis) => {
                let rows_per_second = axis.interval.whole_rate().unwrap_or(1);
                let most_seconds = (FRAME_BYTES / series.stride(0).max(1) / rows_per_second).max(1);
                for run in axis.runs.iter() {
                    self.plan_run(axis, run, most_seconds * rows_per_second, &mut frames);
                }
            }
            Axis::Stamps(axis) => {
                for (&start, row) in axis.times.iter().zip(0..) {
                    frames.push(PlannedFrame {
                        start,
                        duration: self.duration,
                        rows: row..row + 1,
                    });
                }
            }
            other => {
                let start = series
                    .epoch()
                    .expect("a series with no time has no native file");
                frames.push(PlannedFrame {
                    start,
                    duration: self.duration,
                    rows: 0..other.len(),
                });
            }
        }
        frames
    }

    fn plan_run(
        &self,
        axis: &SampledTime,
        run: &Run,
        most_rows: u64,
        frames: &mut Vec<PlannedFrame>,
    ) {
        let interval = axis.interval;
        // A change that was rounded to a nanosecond belongs to the sample that it was rounded from.
        let row_of = |change: &Change| {
            interval.steps_to(run.start, interval.instant(change.start.plus_nanos(-1)) + 1)
        };
        let later_changes =
            &self.changes[self.changes.partition_point(|change| row_of(change) <= 0)..];
        let cuts = later_changes
            .iter()
            .map(row_of)
            .take_while(|row| *row < run.rows.into());
        let mut from = 0;
        for until in cuts.map(|row| row as u64).chain([run.rows]) {
            for rows in chunks(from..until, most_rows) {
                frames.push(PlannedFrame {
                    start: interval.time(interval.after(run.start, rows.start.into())),
                    duration: (rows.end - rows.start) as f64 / interval.rate(),
                    rows: run.first_row + rows.start..run.first_row + rows.end,
                });
            }
            from = from.max(until);
        }
    }

    pub(super) fn channel_fields(&self, series: &Series, frame: &PlannedFrame) -> Fields {
        let mut fields = vec![
            ("name", text(series.name())),
            ("tRange", Value::Real(frame.duration)),
        ];
        let change = self.change_at(frame.start);
        match series
            .axes()
            .iter()
            .find(|axis| !matches!(axis, Axis::Stamps(_)))
        {
            Some(Axis::Sampled(axis)) => {
                fields.push((
                    "type",
                    integer(if series.axes().len() == 1 {
                        TIME_SERIES
                    } else {
                        MULTI_DIMENSIONAL
                    }),
                ));
                fields.push(("sampleRate", Value::Real(axis.interval.rate())));
                fields.push(("phase", Value::Real(change.phase_at(frame.start))));
            }
            Some(axis) if axis.is_frequency() => {
                fields.push(("type", integer(FREQUENCY_SERIES)));
                // startX holds the whole of the first frequency.
                fields.push(("fShift", Value::Real(0.0)));
            }
            _ => fields.push(("type", integer(OTHER_SERIES))),
        }
        if let Some(adc) = change.adc {
            fields.push(("slope", Value::Real(adc.slope)));
            fields.push(("bias", Value::Real(adc.bias)));
            let data_valid = match adc.data_valid {
                0 => change.mask_value.into(),
                own => own,
            };
            fields.push(("dataValid", integer(data_valid)));
        }
        fields.extend_from_slice(&self.copied_fields);
        fields
    }

    /// The mask's value in a frame of processed data, if that flags it. FrProcData has no field for a flag, only aux vectors.
    pub(super) fn flag_for_aux_vector(&self, frame: &PlannedFrame) -> Option<u8> {
        let value = self.change_at(frame.start).mask_value;
        (self.structure == FrProcData && value != 0).then_some(value)
    }

    pub(super) fn span(&self, series: &Series) -> Option<Span> {
        match series.axes()[0].segments() {
            Some(segments) => Segment::overall_span(&segments),
            None => series
                .epoch()
                .map(|epoch| epoch..epoch.plus(self.duration.max(0.0))),
        }
    }

    pub(super) fn without_stored_facts(&self, is_signal: bool) -> Self {
        let mut native = self.as_proc();
        native
            .copied_fields
            .retain(|(name, _)| is_signal && *name == "fShift");
        if !is_signal {
            native.changes = [Change {
                heterodyne: Heterodyne::default(),
                ..native.changes[0]
            }]
            .into();
        }
        native
    }

    pub(super) fn heterodyne_at_start(&self, series: &Series) -> Json {
        let Some(axis) = series.sampled() else {
            return Json::new();
        };
        let Some(run) = axis.runs.first() else {
            return Json::new();
        };
        let start = axis.interval.time(run.start);
        let change = self.change_at(start);
        if change.heterodyne.frequency == 0.0 {
            return Json::new();
        }
        object!(
            "heterodyne_frequency": json_real(change.heterodyne.frequency),
            "heterodyne_phase": json_real(change.phase_at(start)),
        )
    }
}
