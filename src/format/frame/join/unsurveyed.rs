//! A channel over more files than a survey may read.
//!
//! It is laid out by what the names claim, with the type and grid of one example. Each file is opened when its
//! samples are read, and one that differs from the example fails on its own span. So the layout may be wrong,
//! and the samples never are.

use std::ops::Range;
use std::sync::Arc;

use super::Archive;
use super::channel::Example;
use super::survey::FileSurvey;
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::format::frame::channel::{ChannelPieces, Quantity};
use crate::format::frame::native::NativeFrame;
use crate::format::frame::piece::Piece;
use crate::join::Claim;
use crate::memory::{BoundedCache, Weighed};
use crate::model::{
    Axis, GpsTime, NANOS, SampleInterval, SampledTime, Samples, Series, SpanSet, Ticks, for_spans,
    object,
};

/// For the pieces of the files that were read last.
const RECENT_FILES_BYTES: u64 = 2 << 20;
/// The keys of info.json that only a survey can vouch for.
const UNSEEN_KEYS: [&str; 4] = ["validity", "slope", "bias", "FrAdcData"];

pub fn series(
    archive: &Arc<Archive>,
    entry: &str,
    example: &Example,
    claims: &[&Claim],
) -> Result<Series> {
    let model = &example.pieces[0];
    let alone = ChannelPieces {
        name: example.name.clone(),
        info: example.info.clone(),
        pieces: vec![model.clone()],
        ..ChannelPieces::default()
    };
    let (Some(step), Some(mut series)) = (model.step, alone.stacked_series()) else {
        let advice = "take a shorter slice, or use survey=always";
        return Err(Error::damaged(format_args!(
            "{entry}: only evenly sampled numbers are joined without a survey; {advice}"
        )));
    };
    let layout = Arc::new(Layout {
        archive: archive.clone(),
        entry: entry.into(),
        axis: claimed_axis(step, lag(step, example), claims),
        model: model.clone(),
        recent_files: BoundedCache::new(RECENT_FILES_BYTES),
    });
    let members = archive.members();
    let native = Arc::new(NativeFrame::new(model.record.as_deref(), &alone.pieces).as_proc());
    let spread = |series: &mut Series, quantity| {
        let row_bytes = series.stride(0);
        let run_ends = layout
            .axis
            .runs
            .iter()
            .map(|run| run.row_range().end.saturating_mul(row_bytes))
            .collect();
        series.samples = Arc::new(UnsurveyedSamples {
            layout: layout.clone(),
            quantity,
            row_bytes,
            run_ends,
        });
        series.axes[0] = Axis::Sampled(layout.axis.clone());
        series.native = Some(native.clone());
        series
            .info
            .retain(|key, _| !UNSEEN_KEYS.contains(&key.as_str()));
        series
            .info
            .extend(object!("described_by": members.path(example.member), "surveyed": false));
    };
    spread(&mut series, Quantity::Stored);
    for companion in &mut series.companions {
        spread(&mut companion.series, Quantity::Calibrated);
    }
    series.refuse_padding(members.left_out().first());
    Ok(series)
}

/// The ticks by which the channel's samples lie after the times in the names.
///
/// A channel may lag its frames by a constant. If it does not fill its file, only its grid is taken.
fn lag(step: SampleInterval, example: &Example) -> Ticks {
    let claimed_start = step.instant(example.claim.start);
    let lag = step.instant(example.pieces[0].start) - claimed_start;
    let rows: u64 = example.pieces.iter().map(Piece::row_count).sum();
    let fills_file =
        step.whole_steps(claimed_start, step.instant(example.claim.end)) == Some(rows.into());
    if fills_file && lag.abs() < step.instant(GpsTime(NANOS)) {
        lag
    } else {
        lag.rem_euclid(step.ticks())
    }
}

fn claimed_axis(step: SampleInterval, lag: Ticks, claims: &[&Claim]) -> SampledTime {
    let mut claimed = SpanSet::default();
    for claim in claims {
        claimed.insert(claim.span.clone());
    }
    let mut runs = Vec::new();
    let mut total_rows = 0;
    for span in claimed.spans() {
        let start = step.instant(span.start);
        let rows = step.steps_to(start + lag.rem_euclid(step.ticks()), step.instant(span.end));
        let rows = rows.clamp(0, limits::SERIES_BYTES.into()) as u64;
        total_rows += rows;
        // A series of this size is refused in any case. Stopping here keeps the count from overflowing.
        if total_rows > limits::SERIES_BYTES << 10 {
            break;
        }
        runs.push((start + lag, rows));
    }
    SampledTime::new(step, runs)
}

struct Layout {
    archive: Arc<Archive>,
    entry: String,
    axis: SampledTime,
    model: Piece,
    recent_files: BoundedCache<usize, Arc<FileSurvey>>,
}

/// Some rows of one piece.
struct Stretch {
    piece: Piece,
    /// Counted in the piece's vector.
    rows: Range<u64>,
}

impl Layout {
    fn file(&self, claim: &Claim) -> Result<Arc<FileSurvey>> {
        self.recent_files.get_or_load(&claim.member, || {
            let file = FileSurvey::read(&self.archive, claim, &self.entry)?;
            Ok(Weighed {
                bytes: ((file.pieces.len() + 1) * Piece::FOOTPRINT) as u64,
                value: Arc::new(file),
            })
        })
    }

    /// The samples from `instant` on, as far as one piece has them.
    fn locate(&self, instant: Ticks) -> Result<Stretch> {
        let time = self.axis.step.time(instant);
        // Names are rounded and channels lag, so a neighbour may have the sample. It is tried last.
        let mut claims = self
            .archive
            .timeline
            .overlapping(&(time.plus(-1.0)..time.plus(1.0)));
        claims.sort_by_key(|claim| (!claim.span.contains(&time), claim.member));
        for claim in &claims {
            if let Some(stretch) = self.stretch_in(claim, instant)? {
                return Ok(stretch);
            }
        }
        let Some(claim) = claims.first() else {
            return Err(Error::damaged(format_args!(
                "{}: no file holds {time}",
                self.entry
            )));
        };
        Err(self.why_missing(claim, &*self.file(claim)?, time))
    }

    fn stretch_in(&self, claim: &Claim, instant: Ticks) -> Result<Option<Stretch>> {
        let step = self.axis.step;
        let time = step.time(instant);
        let file = self.file(claim)?;
        let started = file
            .pieces
            .partition_point(|piece| piece.span().start <= time.plus_nanos(1));
        let Some(piece) = file.pieces[..started]
            .last()
            .filter(|piece| piece.is_like(&self.model))
        else {
            return Ok(None);
        };
        let row = step.whole_steps(step.instant(piece.start), instant);
        let Some(row) =
            row.filter(|row| (piece.rows.start.into()..piece.rows.end.into()).contains(row))
        else {
            return Ok(None);
        };
        let mut rows = row as u64..piece.rows.end;
        // A file that comes earlier in path order takes over where it starts.
        for other in self.archive.timeline.overlapping(&(time..piece.span().end)) {
            if other.member < claim.member && other.span.start > time {
                rows.end = rows
                    .end
                    .min(piece.row_at(other.span.start).max(rows.start + 1));
            }
        }
        Ok(Some(Stretch {
            piece: piece.clone(),
            rows,
        }))
    }

    fn why_missing(&self, claim: &Claim, file: &FileSurvey, time: GpsTime) -> Error {
        if let Some(doubt) = &file.doubt {
            return doubt.clone();
        }
        let cause = match file.heading {
            None => "the file has no such channel".to_owned(),
            Some(_) => format!(
                "the name covers {time}, but the file has no sample there of this type, unit, rate and grid"
            ),
        };
        let path = self.archive.members().path(claim.member);
        Error::damaged(format_args!(
            "{path}: {}: {cause}; a shorter slice is surveyed, and shows what is there",
            self.entry
        ))
    }
}

struct UnsurveyedSamples {
    layout: Arc<Layout>,
    quantity: Quantity,
    row_bytes: u64,
    /// The byte at which each run of the axis ends.
    run_ends: Vec<u64>,
}

impl UnsurveyedSamples {
    fn read_in_run(&self, run: usize, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        let axis = &self.layout.axis;
        while !out.is_empty() {
            let skip = offset % self.row_bytes;
            let instant = axis
                .step
                .after(axis.runs[run].start, (offset / self.row_bytes).into());
            let Stretch { piece, rows } = self.layout.locate(instant)?;
            let len = ((rows.end - rows.start) * self.row_bytes - skip).min(out.len() as u64);
            let (share, rest) = out.split_at_mut(len as usize);
            let samples = self.quantity.samples_in(&piece);
            let from = rows.start * self.row_bytes + skip;
            samples.read(from, share)?;
            // Only the file that is open already is read ahead, as opening another would make the reader wait.
            let ahead = self
                .layout
                .archive
                .members()
                .runtime()
                .memory
                .max_block_bytes();
            samples.prefetch(from + len..(from + len + ahead).min(rows.end * self.row_bytes));
            offset += len;
            out = rest;
        }
        Ok(())
    }
}

impl Samples for UnsurveyedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_spans(&self.run_ends, offset, out, |run, offset, out| {
            self.read_in_run(run, offset, out)
        })
    }
}
