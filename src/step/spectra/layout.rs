//! The segments of a spectrum: their length, and how they are shared out among tasks.

use std::ops::Range;

use crate::input::time_of;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_dsp::{SegmentLayout, Segmentation};
use gwfs_model::{ATTOS_PER_NANO, GpsTime, SampleInterval, Series};

/// A Hann window of fewer samples, less their mean, leaves nothing.
const SHORTEST: u64 = 4;
/// About so many new samples go into one task.
const TASK_SAMPLES: u64 = 1 << 20;

/// The samples in a segment of this series.
pub fn segment_len(series: &Series, attoseconds: i128) -> Result<usize> {
    let interval = time_of(series).interval;
    let len = whole_samples(interval, attoseconds).ok_or_else(|| {
        let samples = attoseconds as f64 / 1e18 * interval.rate();
        let shorter = samples.floor().max(SHORTEST as f64);
        let [shorter, longer] = [shorter, shorter + 1.0].map(|samples| GpsTime(0).plus(samples * interval.seconds()).short());
        Error::no_data(format_args!(
            "a segment is no whole number of samples of {}, at {} Hz; the nearest lengths that are whole are {shorter} and {longer} s",
            series.name(),
            interval.rate()
        ))
    })?;
    if !(SHORTEST.into()..=limits::SPECTRUM_SEGMENT.into()).contains(&len) {
        return Err(Error::no_data(format_args!(
            "a segment would have {len} samples of {}, and must have from {SHORTEST} to the limit of {}",
            series.name(),
            limits::as_power(limits::SPECTRUM_SEGMENT)
        )));
    }
    Ok(len as usize)
}

/// A length is typed to the nanosecond at best, so that much is forgiven.
fn whole_samples(interval: SampleInterval, attoseconds: i128) -> Option<i128> {
    let attoseconds = attoseconds.min(i128::from(i64::MAX) * ATTOS_PER_NANO);
    interval.whole_steps(0, interval.ticks_in(attoseconds))
}

/// Fails if no stretch is as long as a segment.
pub fn lay_out(segmentation: Segmentation, stretches: &[Range<u64>]) -> Result<SegmentLayout> {
    let layout = SegmentLayout::new(segmentation, stretches);
    match layout.count() {
        0 => Err(Error::no_data(
            "a segment is longer than any run of the data",
        )),
        _ => Ok(layout),
    }
}

/// How many successive segments one task takes.
pub fn segments_per_task(layout: &SegmentLayout) -> u64 {
    (TASK_SAMPLES / layout.segmentation.hop as u64).clamp(1, layout.count())
}
