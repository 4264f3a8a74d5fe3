//! The transforms of the segments of one series, for one thread.

use std::ops::Range;

use rustfft::num_complex::Complex64;

use crate::input::time_of;
use gwfs_base::error::{Error, Result};
use gwfs_base::job;
use gwfs_dsp::{Periodogram, Segmentation, Signal, Window};
use gwfs_model::Series;
use gwfs_runtime::Runtime;

/// On slow storage, so many bytes are asked for ahead of the segment.
const AHEAD_BYTES: u64 = 4 << 20;

pub struct SegmentReader<'a> {
    runtime: &'a Runtime,
    series: &'a Series,
    signal: &'a Signal,
    periodogram: Periodogram<'a>,
    len: u64,
    /// The rows that `values` has. The next segment mostly begins with the second half of them.
    rows: Range<u64>,
    values: Vec<f64>,
}

impl<'a> SegmentReader<'a> {
    pub fn new(
        runtime: &'a Runtime,
        series: &'a Series,
        signal: &'a Signal,
        len: usize,
    ) -> Result<Self> {
        let segmentation = Segmentation {
            window: Window::Hann,
            len,
            hop: len.div_ceil(2),
            removes_mean: true,
        };
        Ok(Self {
            runtime,
            series,
            signal,
            periodogram: Periodogram::new(&runtime.memory, signal, segmentation)?,
            len: len as u64,
            rows: 0..0,
            values: Vec::with_capacity(len * signal.values_per_row()),
        })
    }

    /// The memory that one takes, with all that its series computes.
    pub fn working_bytes(series: &Series, signal: &Signal, len: usize) -> u64 {
        signal.working_bytes(len) + series.working_bytes()
    }

    pub fn power_density(&mut self, first_row: u64) -> Result<&[f64]> {
        self.load(first_row)?;
        Ok(self.periodogram.power_density(&self.values))
    }

    pub fn fourier_bins(&mut self, first_row: u64) -> Result<&[Complex64]> {
        self.load(first_row)?;
        Ok(self.periodogram.fourier_bins(&self.values))
    }

    fn load(&mut self, first_row: u64) -> Result<()> {
        job::check()?;
        let (series, width) = (self.series, self.signal.values_per_row());
        let wanted = first_row..first_row + self.len;
        let kept_rows = match self.rows.contains(&first_row) {
            true => self.rows.end - first_row,
            false => 0,
        };
        let kept_values = kept_rows as usize * width;
        self.values.drain(..self.values.len() - kept_values);
        self.rows = 0..0;
        let new_rows = first_row + kept_rows..wanted.end;
        if self.runtime.latency.is_high() {
            let end = (new_rows.end * series.point_bytes() + AHEAD_BYTES).min(series.byte_len());
            series
                .samples()
                .prefetch(new_rows.start * series.point_bytes()..end);
        }
        series.stream(new_rows, |_, values| {
            self.signal.append_levels(values, &mut self.values)
        })?;
        // Leaving the segment out would make the number of averages in info.json untrue.
        if let Some(place) = self.values[kept_values..]
            .iter()
            .position(|value| !value.is_finite())
        {
            let row = first_row + kept_rows + (place / width) as u64;
            return Err(Error::no_data(format_args!(
                "{}: the sample at {} is not a number; take `finite` before the spectrum",
                series.name(),
                time_of(series).span_of(row..row + 1).start
            )));
        }
        self.rows = wanted;
        Ok(())
    }
}
