//! A series as a frame file of its own: version 8, uncompressed, with a TOC and a frame for each run.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use super::layout::Structure::{self, *};
use super::piece::{Adc, FREQUENCY_SERIES, Heterodyne, Piece};
use super::record::{Record, Value};
use super::writer::{Fields, Writer, class, integer, list, to};
use crate::base::parallel::steps;
use crate::model::{Axis, ConcatenatedSamples, GpsTime, Json, NativeFormat, Node, Series, json_real, object};

/// Readers load a vector whole, so a longer run is cut into frames.
const FRAME_BYTES: u64 = 1 << 30;
/// The fraction of a turn by which phases may differ because they are stored as float32.
const PHASE_ROUNDING: f64 = 2e-7;

#[derive(Clone)]
pub struct NativeFrame {
    structure: Structure,
    /// The channel structure's fields that do not depend on time.
    fields: Fields,
    /// In time order. A new frame starts at each.
    changes: Vec<Change>,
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

impl NativeFrame {
    pub fn new(record: Option<&Record>, pieces: &[Piece]) -> Self {
        let structure = record
            .map(|record| record.structure)
            .filter(|s| matches!(s, FrAdcData | FrSimData))
            .unwrap_or(FrProcData);
        let kept = [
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
        let fields = kept.into_iter().filter_map(|name| Some((name, record?.get(name)?.clone()))).collect();
        let mut changes: Vec<Change> = pieces
            .iter()
            .map(|piece| Change { start: piece.start, adc: piece.adc, heterodyne: piece.heterodyne })
            .collect();
        changes.dedup_by(|later, earlier| earlier.implies(later));
        Self { structure, fields, changes, duration: pieces[0].frame.dt }
    }

    /// What holds for the sample at `time`, which may have been rounded down by a nanosecond.
    fn change_at(&self, time: GpsTime) -> &Change {
        let count = self.changes.partition_point(|change| change.start <= time.plus_nanos(1));
        &self.changes[count.saturating_sub(1)]
    }

    /// Processed data claim no calibration and no validity.
    pub fn as_proc(&self) -> Self {
        let structure = if self.structure == FrAdcData { FrProcData } else { self.structure };
        let mut changes: Vec<Change> =
            self.changes.iter().map(|change| Change { adc: None, ..*change }).collect();
        changes.dedup_by(|later, earlier| earlier.implies(later));
        Self { structure, changes, ..self.clone() }
    }

    /// Start, duration and rows of each frame.
    fn frames(&self, series: &Series) -> Vec<(GpsTime, f64, Range<u64>)> {
        let axis = match &series.axes[0] {
            Axis::Sampled(axis) => axis,
            Axis::Stamps(axis) => {
                return axis
                    .times
                    .iter()
                    .zip(0..)
                    .map(|(time, row)| (*time, self.duration, row..row + 1))
                    .collect();
            }
            other => return vec![(series.epoch.unwrap_or_default(), self.duration, 0..other.len())],
        };
        let second = axis.step.whole_rate().unwrap_or(1);
        let most = (FRAME_BYTES / series.stride(0).max(1) / second).max(1) * second;
        let mut frames = Vec::new();
        for run in axis.runs.iter() {
            // A change that was rounded to a nanosecond belongs to the sample that it was rounded from.
            let row_of =
                |time: GpsTime| axis.step.steps_to(run.start, axis.step.instant(time.plus_nanos(-1)) + 1);
            let later = &self.changes[self.changes.partition_point(|change| row_of(change.start) <= 0)..];
            let changes =
                later.iter().map(|change| row_of(change.start)).take_while(|row| *row < run.rows.into());
            let mut from = 0;
            for until in changes.map(|row| row as u64).chain([run.rows]) {
                frames.extend(steps(from..until, most).map(|rows| {
                    let start = axis.step.time(axis.step.after(run.start, rows.start.into()));
                    (
                        start,
                        (rows.end - rows.start) as f64 / axis.step.rate(),
                        run.first_row + rows.start..run.first_row + rows.end,
                    )
                }));
                from = until;
            }
        }
        frames
    }

    fn channel(&self, series: &Series, start: GpsTime, duration: f64) -> Fields {
        let mut fields = vec![
            ("name", Value::Text(series.name.clone())),
            ("data", to(FrVect)),
            ("tRange", Value::Real(duration)),
        ];
        let first = series.axes.iter().find(|axis| !matches!(axis, Axis::Stamps(_)));
        match first {
            Some(Axis::Sampled(axis)) => {
                let kind = if series.axes.len() == 1 { 1 } else { 6 };
                fields.extend([("sampleRate", Value::Real(axis.step.rate())), ("type", integer(kind))]);
            }
            // startX holds the whole of the first frequency.
            Some(axis) if axis.is_frequency() => {
                fields.extend([("type", integer(FREQUENCY_SERIES)), ("fShift", Value::Real(0.0))])
            }
            _ => fields.push(("type", integer(3))),
        }
        let change = self.change_at(start);
        if series.sampled().is_some() {
            fields.push(("phase", Value::Real(change.phase_at(start))));
        }
        if let Some(adc) = change.adc {
            fields.extend([
                ("slope", Value::Real(adc.slope)),
                ("bias", Value::Real(adc.bias)),
                ("dataValid", integer(adc.data_valid)),
            ]);
        }
        fields.extend(self.fields.iter().cloned());
        fields
    }

    fn write(&self, series: &Series) -> ConcatenatedSamples {
        let mut file = Writer::new();
        let frames = self.frames(series);
        let (mut headers, mut channels) = (Vec::new(), Vec::new());
        for (number, (start, duration, rows)) in frames.iter().enumerate() {
            let time = [
                ("frame", integer(number)),
                ("GTimeS", integer(start.seconds())),
                ("GTimeN", integer(start.nanos())),
            ];
            let list = match self.structure {
                FrAdcData => ("rawData", to(FrRawData)),
                FrSimData => ("simData", to(FrSimData)),
                _ => ("procData", to(FrProcData)),
            };
            let own = [
                ("name", Value::Text("gwfs".into())),
                ("ULeapS", leap_seconds(*start)),
                ("dt", Value::Real(*duration)),
                list,
            ];
            headers.push(file.structure(FrameH, &[&time[..], &own].concat()));
            if self.structure == FrAdcData {
                file.structure(
                    FrRawData,
                    &[("name", Value::Text("rawData".into())), ("firstAdc", to(FrAdcData))],
                );
            }
            channels.push(file.structure(self.structure, &self.channel(series, *start, *duration)));
            file.vector(series, rows);
            file.structure(FrEndOfFrame, &time);
        }
        let [count, name, positions] = match self.structure {
            FrAdcData => ["nADC", "name", "positionADC"],
            FrSimData => ["nSim", "nameSim", "positionSim"],
            _ => ["nProc", "nameProc", "positionProc"],
        };
        file.describe(FrToc);
        let described = file.described.clone();
        let mut toc = vec![
            ("ULeapS", leap_seconds(frames[0].0)),
            ("nFrame", integer(frames.len())),
            ("GTimeS", list(&frames, |frame| integer(frame.0.seconds()))),
            ("GTimeN", list(&frames, |frame| integer(frame.0.nanos()))),
            ("dt", list(&frames, |frame| Value::Real(frame.1))),
            ("frame", list(0..frames.len(), integer)),
            ("positionH", list(headers, integer)),
            ("nSH", integer(described.len())),
            ("SHid", list(&described, |structure| integer(class(*structure)))),
            ("SHname", list(&described, |structure| Value::Text(structure.name().into()))),
            (count, integer(1)),
            (name, list([&series.name], |name| Value::Text(name.clone()))),
            (positions, list(channels.clone(), integer)),
        ];
        toc.extend((self.structure == FrAdcData).then(|| ("nFirstADC", list(channels, integer))));
        let toc = file.structure(FrToc, &toc);
        file.finish(frames.len(), toc)
    }
}

/// The specification counts TAI minus UTC.
fn leap_seconds(time: GpsTime) -> Value {
    integer(time.leap_seconds() + 19)
}

impl NativeFormat for NativeFrame {
    fn native(&self, series: &Series) -> Option<(String, Node)> {
        let (start, end) = match series.axes[0].segments() {
            Some(segments) => (segments.first()?.start, segments.iter().map(|segment| segment.end).max()?),
            None => (series.epoch?, series.epoch?.plus(self.duration.max(0.0))),
        };
        if start.0 < 0 || end.seconds() > u32::MAX.into() || series.byte_len() == 0 {
            return None;
        }
        let site = series
            .name
            .split_once(':')
            .and_then(|(prefix, _)| prefix.chars().next().filter(char::is_ascii_uppercase));
        let tag: String =
            series.name.chars().take(160).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
        let name = format!(
            "{}-{tag}-{}-{}.gwf",
            site.unwrap_or('X'),
            start.seconds(),
            (end.seconds_up() - start.seconds()).max(1)
        );
        let (origin, series) = (self.clone(), series.clone());
        let write = move || {
            let file = origin.write(&series);
            Ok((file.len(), Arc::new(file) as _))
        };
        Some((name, Node::measured(write)))
    }

    fn describe(&self, series: &Series) -> Json {
        let Some(axis) = series.sampled() else { return Json::new() };
        let Some(run) = axis.runs.first() else { return Json::new() };
        let start = axis.step.time(run.start);
        let change = self.change_at(start);
        if change.heterodyne.frequency == 0.0 {
            return Json::new();
        }
        object!(
            "heterodyne_frequency": json_real(change.heterodyne.frequency),
            "heterodyne_phase": json_real(change.phase_at(start)),
        )
    }

    fn joined(self: Arc<Self>) -> Arc<dyn NativeFormat> {
        Arc::new(self.as_proc())
    }
}
