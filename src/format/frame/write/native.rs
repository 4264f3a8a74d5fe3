//! A series as a frame file of its own: version 8, uncompressed, with a TOC.
//!
//! A new frame starts at each gap, and wherever the calibration, the validity or the phase changes. So a
//! reader of that file is told all that a reader of the source is.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use super::writer::{Fields, Writer, class, integer, list, pointer_to, text};
use crate::base::error::Result;
use crate::base::parallel::chunks;
use crate::format::frame::read::layout::Structure::{self, *};
use crate::format::frame::read::piece::{
    Adc, FREQUENCY_SERIES, Heterodyne, MULTI_DIMENSIONAL, OTHER_SERIES, Piece, TIME_SERIES,
};
use crate::format::frame::read::record::{Record, Value};
use crate::model::{
    Axis, ConcatenatedSamples, GpsTime, Json, NativeFormat, Node, Run, SampledTime, Segment,
    Series, Span, json_real, object,
};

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
const TAI_MINUS_GPS: i64 = 19;

#[derive(Clone)]
pub struct NativeFrame {
    structure: Structure,
    copied_fields: Fields,
    /// In time order. There is at least one.
    changes: Arc<[Change]>,
    /// Of a frame, for a series that has no time axis.
    duration: f64,
}

/// The calibration, validity and phase that hold from `start` on.
#[derive(Clone, Copy)]
struct Change {
    start: GpsTime,
    adc: Option<Adc>,
    heterodyne: Heterodyne,
}

impl Change {
    fn at_start_of(piece: &Piece) -> Self {
        let start = piece.span().start;
        let phase = piece.heterodyne.phase_after(start.since(piece.start));
        Self {
            start,
            adc: piece.adc,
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
        self.adc == later.adc && same_phase
    }
}

fn without_repeats(changes: impl Iterator<Item = Change>) -> Arc<[Change]> {
    let mut changes: Vec<Change> = changes.collect();
    changes.dedup_by(|later, earlier| earlier.implies(later));
    changes.into()
}

/// A frame of the file that is written.
struct PlannedFrame {
    start: GpsTime,
    duration: f64,
    rows: Range<u64>,
}

/// Where a frame's header and its channel have been written.
struct WrittenFrame {
    header: u64,
    channel: u64,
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
        let changes = without_repeats(pieces.iter().map(Change::at_start_of));
        Self {
            structure,
            copied_fields,
            changes,
            duration: pieces[0].frame.dt,
        }
    }

    /// Processed data claim no calibration and no validity.
    pub fn as_proc(&self) -> Self {
        let structure = if self.structure == FrAdcData {
            FrProcData
        } else {
            self.structure
        };
        let changes = without_repeats(self.changes.iter().map(|change| Change {
            adc: None,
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

    fn plan(&self, series: &Series) -> Vec<PlannedFrame> {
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

    fn channel_fields(&self, series: &Series, frame: &PlannedFrame) -> Fields {
        let mut fields = vec![
            ("name", text(series.name())),
            ("data", pointer_to(FrVect)),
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
            fields.push(("dataValid", integer(adc.data_valid)));
        }
        fields.extend_from_slice(&self.copied_fields);
        fields
    }

    fn write(&self, series: &Series) -> ConcatenatedSamples {
        let mut file = Writer::new();
        let planned = self.plan(series);
        let mut written = Vec::new();
        for (number, frame) in planned.iter().enumerate() {
            written.push(self.write_frame(&mut file, series, number, frame));
        }
        file.describe(FrToc);
        let toc_fields = self.toc_fields(series, &planned, &written, &file.described);
        let toc = file.structure(FrToc, &toc_fields);
        file.finish(planned.len(), toc)
    }

    fn write_frame(
        &self,
        file: &mut Writer,
        series: &Series,
        number: usize,
        frame: &PlannedFrame,
    ) -> WrittenFrame {
        let identity = [
            ("frame", integer(number)),
            ("GTimeS", integer(frame.start.seconds())),
            ("GTimeN", integer(frame.start.nanos())),
        ];
        let mut header = identity.to_vec();
        header.push(("name", text("gwfs")));
        header.push(("ULeapS", leap_seconds(frame.start)));
        header.push(("dt", Value::Real(frame.duration)));
        header.push(match self.structure {
            FrAdcData => ("rawData", pointer_to(FrRawData)),
            FrSimData => ("simData", pointer_to(FrSimData)),
            _ => ("procData", pointer_to(FrProcData)),
        });
        let header = file.structure(FrameH, &header);
        if self.structure == FrAdcData {
            file.structure(
                FrRawData,
                &[
                    ("name", text("rawData")),
                    ("firstAdc", pointer_to(FrAdcData)),
                ],
            );
        }
        let channel = file.structure(self.structure, &self.channel_fields(series, frame));
        file.vector(series, &frame.rows);
        file.structure(FrEndOfFrame, &identity);
        WrittenFrame { header, channel }
    }

    fn toc_fields(
        &self,
        series: &Series,
        planned: &[PlannedFrame],
        written: &[WrittenFrame],
        described: &[Structure],
    ) -> Fields {
        let [count, name, positions] = match self.structure {
            FrAdcData => ["nADC", "name", "positionADC"],
            FrSimData => ["nSim", "nameSim", "positionSim"],
            _ => ["nProc", "nameProc", "positionProc"],
        };
        let channel_offsets = list(written, |frame| integer(frame.channel));
        let mut fields = vec![
            ("ULeapS", leap_seconds(planned[0].start)),
            ("nFrame", integer(planned.len())),
            (
                "GTimeS",
                list(planned, |frame| integer(frame.start.seconds())),
            ),
            (
                "GTimeN",
                list(planned, |frame| integer(frame.start.nanos())),
            ),
            ("dt", list(planned, |frame| Value::Real(frame.duration))),
            ("frame", list(0..planned.len(), integer)),
            ("positionH", list(written, |frame| integer(frame.header))),
            ("nSH", integer(described.len())),
            (
                "SHid",
                list(described, |structure| integer(class(*structure))),
            ),
            (
                "SHname",
                list(described, |structure| text(structure.name())),
            ),
            (count, integer(1)),
            (name, Value::List(vec![text(series.name())])),
            (positions, channel_offsets.clone()),
        ];
        if self.structure == FrAdcData {
            fields.push(("nFirstADC", channel_offsets));
        }
        fields
    }

    fn span(&self, series: &Series) -> Option<Span> {
        match series.axes()[0].segments() {
            Some(segments) => Segment::overall_span(&segments),
            None => series
                .epoch()
                .map(|epoch| epoch..epoch.plus(self.duration.max(0.0))),
        }
    }
}

/// The specification counts TAI minus UTC.
fn leap_seconds(time: GpsTime) -> Value {
    integer(time.leap_seconds() + TAI_MINUS_GPS)
}

/// `<site>-<channel>-<gps>-<seconds>.gwf`, with the times rounded outward.
fn file_name(channel: &str, span: &Span) -> String {
    let site = match channel.chars().next() {
        Some(letter) if letter.is_ascii_uppercase() && channel.contains(':') => letter,
        _ => 'X',
    };
    let tag: String = channel
        .chars()
        .take(160)
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
        .collect();
    let seconds = (span.end.seconds_up() - span.start.seconds()).max(1);
    format!("{site}-{tag}-{}-{seconds}.gwf", span.start.seconds())
}

impl NativeFormat for NativeFrame {
    fn native_file(&self, series: &Series) -> Result<Option<(String, Node)>> {
        let Some(span) = self.span(series) else {
            return Ok(None);
        };
        let fits_gtimes = span.start.0 >= 0 && span.end.seconds() <= u32::MAX.into();
        if !fits_gtimes || series.byte_len() == 0 {
            return Ok(None);
        }
        let name = file_name(series.name(), &span);
        let native = self.clone();
        let series = series.clone();
        Ok(Some((
            name,
            Node::measured(move || Ok(native.write(&series).into())),
        )))
    }

    fn for_new_values(&self, is_signal: bool) -> Option<Arc<dyn NativeFormat>> {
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
        Some(Arc::new(native))
    }

    fn describe(&self, series: &Series) -> Json {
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
