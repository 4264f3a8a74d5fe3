//! Where the segments of a spectrum lie. Each stretch without a gap has its own, from its first sample on.

use std::ops::Range;

use crate::input::time_of;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_model::{ATTOS_PER_NANO, SampleInterval, Series};

/// A Hann window of fewer samples, less their mean, leaves nothing.
const SHORTEST: u64 = 4;
/// About so many new samples go into one task.
const TASK_SAMPLES: u64 = 1 << 20;

/// The samples in a segment of this series.
pub fn segment_len(series: &Series, attoseconds: i128) -> Result<usize> {
    let interval = time_of(series).interval;
    let len = whole_samples(interval, attoseconds).ok_or_else(|| {
        Error::no_data(format_args!(
            "a segment is no whole number of samples of {}, at {} Hz",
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

pub struct SegmentLayout {
    pub len: usize,
    /// For each stretch that has segments: its first row, and the number of the first segment after it.
    stretches: Vec<(u64, u64)>,
    /// The stretches that are shorter than a segment.
    pub too_short: Vec<Range<u64>>,
}

impl SegmentLayout {
    pub fn new(len: usize, stretches: impl IntoIterator<Item = Range<u64>>) -> Result<Self> {
        let mut layout = Self {
            len,
            stretches: Vec::new(),
            too_short: Vec::new(),
        };
        for rows in stretches {
            match (rows.end - rows.start).checked_sub(len as u64) {
                Some(spare) => layout
                    .stretches
                    .push((rows.start, layout.count() + spare / layout.hop() + 1)),
                None => layout.too_short.push(rows),
            }
        }
        if layout.stretches.is_empty() {
            return Err(Error::no_data(
                "a segment is longer than any run of the data",
            ));
        }
        Ok(layout)
    }

    fn hop(&self) -> u64 {
        self.len.div_ceil(2) as u64
    }

    pub fn count(&self) -> u64 {
        self.stretches.last().map_or(0, |(_, end)| *end)
    }

    /// How many segments in a row one task takes.
    pub fn per_task(&self) -> u64 {
        (TASK_SAMPLES / self.hop()).clamp(1, self.count())
    }

    pub fn first_row(&self, segment: u64) -> u64 {
        let stretch = self.stretches.partition_point(|(_, end)| *end <= segment);
        let earlier_segments = self.stretches[..stretch].last().map_or(0, |(_, end)| *end);
        self.stretches[stretch].0 + (segment - earlier_segments) * self.hop()
    }
}
