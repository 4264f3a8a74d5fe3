//! What goes into a step: whether it suits, which of its rows, and their samples as float64.

use std::ops::Range;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_dsp::{SegmentReader, Segmentation, Signal};
use gwfs_model::{ChannelGroup, SampledTime, Series, Span, SpanSet, read_f64s};
use gwfs_runtime::Runtime;

pub const ONE_VALUE: &str =
    "steps are for series with one value a sample; take one of those listed here";

/// The error for a step that series of this kind do not have.
pub fn unfit(cause: &str) -> Error {
    Error::new(ErrorKind::NotFound, cause)
}

/// Fails unless the series has evenly sampled time as its only axis, and no time twice.
pub fn ordered_time(input: &Series) -> Result<&SampledTime> {
    let time = input.sampled().filter(|_| input.axes().len() == 1);
    require_order(time.ok_or_else(|| unfit("steps are for evenly sampled time series"))?)
}

/// The time axis of a series that has one value a sample, be it real or complex.
pub fn signal(input: &Series) -> Result<&SampledTime> {
    let time = ordered_time(input)?;
    match input.components().count() > 1 {
        true => Err(unfit(ONE_VALUE)),
        false => Ok(time),
    }
}

/// The time axis of a series that has one real value a sample.
pub fn real_signal(input: &Series) -> Result<&SampledTime> {
    let time = signal(input)?;
    match input.dtype().is_complex() {
        true => Err(unfit(
            "this step is for real series; a complex one has resample=, finite and asd=",
        )),
        false => Ok(time),
    }
}

/// Fails for a spectrum, or anything else that has no times.
pub fn require_time(input: &ChannelGroup) -> Result<()> {
    match input.span() {
        Some(_) => Ok(()),
        None => Err(unfit("the step is for a series in time")),
    }
}

pub fn require_order(time: &SampledTime) -> Result<&SampledTime> {
    match time.is_in_order() {
        true => Ok(time),
        false => Err(Error::no_data("the source holds some of its samples twice")),
    }
}

/// Fails if the time of a file that is out of reach could pass for a gap.
pub fn require_true_gaps(input: &Series) -> Result<()> {
    match input.padding_refusal() {
        Some(refusal) => Err(Error::damaged(format_args!(
            "slice it first, since {refusal}"
        ))),
        None => Ok(()),
    }
}

/// The same, but only if it has a gap at any of these times.
pub fn require_true_gaps_in(input: &Series, times: &SpanSet) -> Result<()> {
    match input.padding_refusal() {
        Some(refusal) if times.without(&input.covered_times()).extent().is_some() => {
            Err(Error::damaged(format_args!(
                "{}: a gap in it may be none, since {refusal}",
                input.name()
            )))
        }
        _ => Ok(()),
    }
}

/// Fails unless so many channels could each keep a list of these times.
pub fn require_memory_for_runs(runtime: &Runtime, channels: usize, times: &SpanSet) -> Result<()> {
    runtime
        .memory
        .require_memory_for((channels * times.footprint()) as u64)
}

/// The rows that `rows_of` gives for each of these times, in order. They are split at every gap, and none is padding.
pub fn rows_at(
    series: &Series,
    times: &SpanSet,
    rows_of: fn(&SampledTime, &Span) -> Range<u64>,
) -> Vec<Range<u64>> {
    let time = time_of(series);
    let mut all = Vec::new();
    for stretch in series.stretches() {
        let mut next = stretch.start;
        for span in times.spans_touching(time.span_of(stretch.clone())) {
            let rows = rows_of(time, &span);
            let rows = rows.start.max(next)..rows.end.min(stretch.end);
            if !rows.is_empty() {
                next = rows.end;
                all.push(rows);
            }
        }
    }
    all
}

pub fn time_of(input: &Series) -> &SampledTime {
    input.sampled().expect("a step has an evenly sampled input")
}

/// Every part of some rows. Padding comes as NaN, also in integers, so that it is never taken for a sample.
pub fn read_input(runtime: &Runtime, series: &Series, rows: Range<u64>) -> Result<Vec<f64>> {
    // A step runs inside a parallel loop, where the files that it reads would be waited for one by one.
    if runtime.latency.is_high() {
        series
            .samples()
            .prefetch(rows.start * series.point_bytes()..rows.end * series.point_bytes());
    }
    let mut values = read_f64s(&**series.samples(), series.dtype(), rows.clone())?;
    let index_of =
        |row: u64| (row.clamp(rows.start, rows.end) - rows.start) as usize * series.dtype().parts();
    for filled in series.padding_in(&rows) {
        values[index_of(filled.start)..index_of(filled.end)].fill(f64::NAN);
    }
    Ok(values)
}

/// A reader of segments, which asks ahead if the storage is slow.
pub fn segment_reader<'a>(
    runtime: &Runtime,
    series: &'a Series,
    signal: &'a Signal,
    segmentation: Segmentation,
) -> Result<SegmentReader<'a>> {
    let mut reader = SegmentReader::new(&runtime.memory, series, signal, segmentation)?;
    reader.prefetches = runtime.latency.is_high();
    Ok(reader)
}

/// The parts of `rows` that are no padding. A name can ask for a vast gap, and that must cost no time.
pub fn without_padding(series: &Series, rows: Range<u64>) -> Vec<Range<u64>> {
    let mut parts = Vec::new();
    let mut next = rows.start;
    for filled in series.padding_in(&rows) {
        parts.push(next..filled.start);
        next = filled.end;
    }
    parts.push(next..rows.end);
    parts.retain(|part| !part.is_empty());
    parts
}
