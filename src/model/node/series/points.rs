//! The points of a series: how many there are, when they lie, which are padding, and going through them.

use std::ops::Range;

use super::Series;
use crate::{Axis, SampledTime, Segment, Span, SpanSet};
use gwfs_base::error::{Error, Result};
use gwfs_base::job::{self, Pass};
use gwfs_base::limits;
use gwfs_base::parallel::chunks;

/// Points that [`Series::stream`] converts at a time.
const STREAM_POINTS: u64 = 1 << 15;

impl Series {
    /// The memory that [`Self::stream`] takes, with up to four values at a point.
    pub const STREAM_BYTES: u64 = 4 * 16 * STREAM_POINTS;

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

    /// The times of the series, from its first sample to the end of its last. None if it has no time axis, or no
    /// sample.
    pub fn span(&self) -> Option<Span> {
        Segment::overall_span(&self.segments())
    }

    /// The time that its samples cover, less any padding.
    pub fn recorded_nanos(&self) -> i128 {
        let Some(time) = self.sampled() else {
            return self
                .span()
                .map_or(0, |span| (span.end.0 - span.start.0).into());
        };
        let rows: u64 = self
            .stretches()
            .iter()
            .map(|rows| rows.end - rows.start)
            .sum();
        i128::from(rows) * time.interval.ticks() / time.interval.nanosecond()
    }

    /// The times of its runs, padding included.
    pub fn covered_times(&self) -> SpanSet {
        let segments = self.segments().into_iter();
        segments.map(|segment| segment.start..segment.end).collect()
    }

    /// The times that the series covers, less any padding.
    pub fn recorded_times(&self) -> SpanSet {
        let Some(time) = self.sampled() else {
            return self.covered_times();
        };
        let stretches = self.stretches().into_iter();
        stretches.map(|rows| time.span_of(rows)).collect()
    }

    /// The stretches of padding that `rows` touch.
    pub fn padding_in(&self, rows: &Range<u64>) -> &[Range<u64>] {
        let all = self.filled_rows();
        let later = &all[all.partition_point(|filled| filled.end <= rows.start)..];
        &later[..later.partition_point(|filled| filled.start < rows.end)]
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
        let longest_batch = (points.end - points.start).min(STREAM_POINTS);
        let mut buffer = vec![0; (longest_batch * self.point_bytes()) as usize];
        let mut values = Vec::new();
        let pass = Pass::over(points.end - points.start);
        for batch in chunks(points, STREAM_POINTS) {
            job::check()?;
            pass.advance(batch.end - batch.start);
            let bytes = &mut buffer[..((batch.end - batch.start) * self.point_bytes()) as usize];
            self.samples()
                .read(batch.start * self.point_bytes(), bytes)?;
            values.clear();
            self.dtype().append_f64s(bytes, &mut values);
            each(batch.start, &values);
        }
        Ok(())
    }
}
