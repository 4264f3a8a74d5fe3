//! A channel over more files than a survey may read, or over files on tape.
//!
//! It is laid out by the nominal spans of its files, with the type and grid of one example. Each file is opened when
//! its samples are read, and one that differs from the example fails on its own span. So the layout may be wrong, and
//! the samples never are.

use std::ops::Range;
use std::sync::Arc;

use super::archive::Archive;
use super::survey::{Example, FileSurvey};
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::directories::concatenated::Quantity;
use crate::frame::read::piece::Piece;
use crate::frame::write::native::NativeFrame;
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::unique_id;
use gwfs_base::limits;
use gwfs_dataset::{NEARBY_SECONDS, NominalSpan};
use gwfs_memory::BlockKey;
use gwfs_model::{
    Axis, Companion, GpsTime, MOST_HINTED_PIECES, NANOS, SampleInterval, SampledTime, Samples,
    Scope, Series, SpanSet, Supply, Ticks, for_spans, object, widened,
};
use gwfs_runtime::Threads;

/// A series with a layout and no samples. It is for the listing of a channel, which looks at no file but the example.
pub fn layout_alone(
    all: &Arc<Archive>,
    entry: &str,
    example: &Example,
    spans: &SpanSet,
) -> Result<Series> {
    let series = laid_out(all, entry, example, &example.first.piece, spans)?;
    let cause =
        "a listing that is not surveyed has no samples; take the slice from the channel itself";
    let refusal = Arc::new(Error::no_data(format_args!("{entry}: {cause}")));
    Ok(series
        .supplied_by(Supply::stored(refusal, 0))
        .with_companions(Vec::new()))
}

/// `spans` are the times of the frames that are taken to have the channel.
pub fn series(
    archive: &Arc<Archive>,
    entry: &str,
    example: &Example,
    spans: &SpanSet,
) -> Result<Series> {
    laid_out(archive, entry, example, &example.first.in_full()?, spans)
}

pub fn nominal_times(nominal_spans: &[&NominalSpan]) -> SpanSet {
    let mut spans = SpanSet::default();
    spans.extend(nominal_spans.iter().map(|nominal| nominal.span.clone()));
    spans
}

fn laid_out(
    archive: &Arc<Archive>,
    entry: &str,
    example: &Example,
    model: &Piece,
    spans: &SpanSet,
) -> Result<Series> {
    let heading = example.first.heading();
    let mut facts = heading.facts();
    facts.add(
        Scope::Channel,
        object!("described_by": example.path, "surveyed": false),
    );
    let alone = ChannelPieces {
        name: heading.name.clone(),
        facts,
        is_sample: true,
        pieces: vec![model.clone()],
        ..ChannelPieces::default()
    };
    let (Some(interval), Some(series)) = (model.interval, alone.stacked_series()) else {
        let advice = "take a shorter slice, or use survey=always";
        return Err(Error::damaged(format_args!(
            "{entry}: only evenly sampled numbers are joined without a survey; {advice}"
        )));
    };
    let layout = Arc::new(NominalLayout {
        archive: archive.clone(),
        entry: entry.into(),
        axis: nominal_axis(interval, lag(interval, example), spans),
        model: model.clone(),
    });
    let members = archive.members();
    let native = Arc::new(NativeFrame::new(model.record.as_deref(), &alone.pieces).as_proc());
    let spread = |series: &Series, quantity| {
        let row_bytes = series.stride(0);
        let run_ends = layout
            .axis
            .runs
            .iter()
            .map(|run| run.row_range().end.saturating_mul(row_bytes))
            .collect();
        let samples = Arc::new(UnsurveyedSamples {
            reader: RunReader {
                layout: layout.clone(),
                quantity,
                row_bytes,
            },
            run_ends,
            id: unique_id(),
        });
        let mut axes = series.axes().to_vec();
        axes[0] = Axis::Sampled(layout.axis.clone());
        let spread = series.clone().laid_out(axes, Vec::new());
        spread
            .supplied_by(series.supply().converted(samples))
            .with_native(Some(native.clone()))
    };
    let spread_calibrated = |companion: &Companion| Companion {
        series: spread(&companion.series, Quantity::Calibrated),
        ..*companion
    };
    let companions = series.companions().iter().map(spread_calibrated).collect();
    let mut series = spread(&series, Quantity::Stored).with_companions(companions);
    series.refuse_padding(members.left_out().first());
    Ok(series)
}

/// The ticks by which the channel's samples lie after the times in the names.
///
/// A channel may lag its frames by a constant. If it does not fill its file, only its grid is taken.
fn lag(interval: SampleInterval, example: &Example) -> Ticks {
    let nominal_start = interval.instant(example.nominal.start);
    let lag = interval.instant(example.first.piece.start) - nominal_start;
    let rows: u64 = example.pieces().iter().map(Piece::row_count).sum();
    let fills_file = interval.whole_steps(nominal_start, interval.instant(example.nominal.end))
        == Some(rows.into());
    if fills_file && lag.abs() < interval.instant(GpsTime(NANOS)) {
        lag
    } else {
        lag.rem_euclid(interval.ticks())
    }
}

fn nominal_axis(interval: SampleInterval, lag: Ticks, nominal_times: &SpanSet) -> SampledTime {
    let mut runs = Vec::new();
    let mut total_rows = 0;
    for span in nominal_times.spans() {
        let start = interval.instant(span.start);
        let rows = interval.steps_to(
            start + lag.rem_euclid(interval.ticks()),
            interval.instant(span.end),
        );
        let rows = rows.clamp(0, limits::SERIES_BYTES.into()) as u64;
        total_rows += rows;
        // A series of this size is refused in any case. Stopping here keeps the count from overflowing.
        if total_rows > limits::SERIES_BYTES << 10 {
            break;
        }
        runs.push((start + lag, rows));
    }
    SampledTime::new(interval, runs)
}

struct NominalLayout {
    archive: Arc<Archive>,
    entry: String,
    axis: SampledTime,
    model: Piece,
}

/// Some rows of one piece.
struct FileStretch {
    piece: Piece,
    /// Counted in the piece's vector.
    rows: Range<u64>,
}

impl NominalLayout {
    fn file(&self, nominal: &NominalSpan) -> Result<Arc<FileSurvey>> {
        FileSurvey::read(&self.archive, nominal, &self.entry)
    }

    /// The samples from `instant` on, as far as one piece has them.
    fn locate(&self, instant: Ticks) -> Result<FileStretch> {
        let time = self.axis.interval.time(instant);
        // Names are rounded and channels lag, so a neighbour may have the sample. It is tried last.
        let mut nominal_spans = self
            .archive
            .nominal_spans
            .overlapping(&widened(&(time..time), NEARBY_SECONDS));
        nominal_spans.sort_by_key(|nominal| (!nominal.span.contains(&time), nominal.member));
        for nominal in &nominal_spans {
            if let Some(stretch) = self.stretch_in(nominal, instant)? {
                return Ok(stretch);
            }
        }
        let Some(nominal) = nominal_spans.first() else {
            return Err(Error::damaged(format_args!(
                "{}: no file holds {time}",
                self.entry
            )));
        };
        Err(self.why_missing(nominal, &*self.file(nominal)?, time))
    }

    fn stretch_in(&self, nominal: &NominalSpan, instant: Ticks) -> Result<Option<FileStretch>> {
        let interval = self.axis.interval;
        let time = interval.time(instant);
        let file = self.file(nominal)?;
        let started = file
            .pieces
            .partition_point(|piece| piece.span().start <= time.plus_nanos(1));
        let Some(piece) = file.pieces[..started]
            .last()
            .filter(|piece| piece.is_like(&self.model))
        else {
            return Ok(None);
        };
        let row = interval.whole_steps(interval.instant(piece.start), instant);
        let Some(row) =
            row.filter(|row| (piece.rows.start.into()..piece.rows.end.into()).contains(row))
        else {
            return Ok(None);
        };
        let mut rows = row as u64..piece.rows.end;
        // A file that comes earlier in path order takes over where it starts.
        for other in self
            .archive
            .nominal_spans
            .overlapping(&(time..piece.span().end))
        {
            if other.member < nominal.member && other.span.start > time {
                rows.end = rows
                    .end
                    .min(piece.row_at(other.span.start).max(rows.start + 1));
            }
        }
        Ok(Some(FileStretch {
            piece: piece.clone(),
            rows,
        }))
    }

    fn why_missing(&self, nominal: &NominalSpan, file: &FileSurvey, time: GpsTime) -> Error {
        if let Some(unknown) = &file.unknown {
            return unknown.clone();
        }
        let cause = match file.heading {
            None => "the file has no such channel".to_owned(),
            Some(_) => format!(
                "the name covers {time}, but the file has no sample there of this type, unit, rate and grid"
            ),
        };
        let path = self.archive.members().path(nominal.member);
        Error::damaged(format_args!(
            "{path}: {}: {cause}; a shorter slice is surveyed, and shows what is there",
            self.entry
        ))
    }
}

/// Reads within one run of the axis. Offsets count from the start of that run.
#[derive(Clone)]
struct RunReader {
    layout: Arc<NominalLayout>,
    quantity: Quantity,
    row_bytes: u64,
}

impl RunReader {
    fn instant_at(&self, run: usize, offset: u64) -> Ticks {
        let axis = &self.layout.axis;
        axis.interval
            .after(axis.runs[run].start, (offset / self.row_bytes).into())
    }

    /// Cuts `bytes` where, by the names, another file begins. A cut in the wrong place only costs time.
    fn cut_by_file(&self, run: usize, bytes: Range<u64>) -> Vec<Range<u64>> {
        let axis = &self.layout.axis;
        let time_at = |offset| axis.interval.time(self.instant_at(run, offset));
        let times = time_at(bytes.start)..time_at(bytes.end);
        let mut cuts = vec![bytes.start, bytes.end];
        for nominal in self.layout.archive.nominal_spans.overlapping(&times) {
            let row = axis.interval.steps_to(
                axis.runs[run].start,
                axis.interval.instant(nominal.span.start),
            );
            let offset = row.saturating_mul(self.row_bytes.into());
            cuts.push(offset.clamp(bytes.start.into(), bytes.end.into()) as u64);
        }
        cuts.sort_unstable();
        cuts.dedup();
        cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }

    /// Opens the files that hold `bytes`, and gives `each` the samples of each piece and the range wanted of them.
    fn for_pieces(
        &self,
        run: usize,
        mut bytes: Range<u64>,
        mut each: impl FnMut(&dyn Samples, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        while !bytes.is_empty() {
            let FileStretch { piece, rows } =
                self.layout.locate(self.instant_at(run, bytes.start))?;
            let from = rows.start * self.row_bytes + bytes.start % self.row_bytes;
            let len = (rows.end * self.row_bytes - from).min(bytes.end - bytes.start);
            each(&*self.quantity.samples_in(&piece), from..from + len)?;
            bytes.start += len;
        }
        Ok(())
    }

    fn read(&self, run: usize, offset: u64, out: &mut [u8]) -> Result<()> {
        let mut filled = 0;
        self.for_pieces(run, offset..offset + out.len() as u64, |samples, range| {
            let share = &mut out[filled..][..(range.end - range.start) as usize];
            filled += share.len();
            samples.read(range.start, share)
        })
    }
}

struct UnsurveyedSamples {
    reader: RunReader,
    /// The byte at which each run of the axis ends.
    run_ends: Vec<u64>,
    /// An id that tells this series' jobs for read-ahead from those of other series.
    id: u64,
}

impl Samples for UnsurveyedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let mut parts = Vec::new();
        for_spans(&self.run_ends, offset, out, |run, offset, mut out| {
            for range in self
                .reader
                .cut_by_file(run, offset..offset + out.len() as u64)
            {
                let (share, rest) = out.split_at_mut((range.end - range.start) as usize);
                parts.push((run, range.start, share));
                out = rest;
            }
            Ok(())
        })?;
        let layout = &self.reader.layout;
        let read = |(run, offset, out)| self.reader.read(run, offset, out);
        layout.archive.members().runtime().read_parts(parts, read)
    }

    /// Prefetches no further than the end of the run that `range` starts in.
    fn prefetch(&self, range: Range<u64>) {
        let run = self.run_ends.partition_point(|&end| end <= range.start);
        let Some(&run_end) = self.run_ends.get(run) else {
            return;
        };
        let run_start = if run == 0 { 0 } else { self.run_ends[run - 1] };
        let in_run = range.start - run_start..range.end.min(run_end) - run_start;
        let layout = &self.reader.layout;
        let background = &layout.archive.members().runtime().background;
        for share in self
            .reader
            .cut_by_file(run, in_run)
            .into_iter()
            .take(MOST_HINTED_PIECES)
        {
            let key = BlockKey::new(self.id, run_start + share.start);
            let reader = self.reader.clone();
            background.prepare(key, Threads::AsLatencyNeeds, move || {
                reader.for_pieces(run, share, |samples, range| {
                    samples.prefetch(range);
                    Ok(())
                })
            });
        }
    }
}
