//! A time series as the transforms see it: its rate, its stretches without a gap, and how its values make a sample.

use std::ops::Range;

use super::fft;
use gwfs_model::{Baseband, SampleInterval, Series, SeriesKind, SkyBand};

/// An evenly sampled series, seen as one or two real or complex signals.
pub struct Signal {
    pub interval: SampleInterval,
    pub(crate) baseband: Baseband,
    /// The rows of each stretch without a gap.
    stretches: Vec<Range<u64>>,
}

fn plain(complex: bool) -> Baseband {
    Baseband {
        band: None,
        polarisations: 1,
        complex,
        outer_level: None,
    }
}

impl Signal {
    pub fn from_series(series: &Series) -> Option<Self> {
        let interval = series
            .sampled()
            .filter(|_| series.axes().len() == 1)?
            .interval;
        let baseband = match *series.kind() {
            SeriesKind::Baseband(baseband) => baseband,
            SeriesKind::Plain if series.components().count() == 1 => {
                plain(series.dtype().is_complex())
            }
            _ => return None,
        };
        Some(Self {
            interval,
            baseband,
            stretches: series.stretches(),
        })
    }

    /// A real signal that has these stretches of rows.
    pub fn real(interval: SampleInterval, stretches: Vec<Range<u64>>) -> Self {
        Self {
            interval,
            baseband: plain(false),
            stretches,
        }
    }

    /// The part of the signal that lies in these rows.
    pub fn within(&self, rows: &Range<u64>) -> Self {
        Self {
            stretches: self
                .stretches
                .iter()
                .map(|own| own.start.max(rows.start)..own.end.min(rows.end))
                .filter(|own| !own.is_empty())
                .collect(),
            ..*self
        }
    }

    pub fn stretches(&self) -> &[Range<u64>] {
        &self.stretches
    }

    /// The rows in the longest stretch.
    pub fn longest(&self) -> u64 {
        self.stretches
            .iter()
            .map(|rows| rows.end - rows.start)
            .fold(0, u64::max)
    }

    pub fn is_complex(&self) -> bool {
        self.baseband.complex
    }

    pub fn is_on_sky(&self) -> bool {
        self.baseband.band.is_some()
    }

    pub fn bins(&self, len: usize) -> usize {
        if self.is_complex() { len } else { len / 2 + 1 }
    }

    /// The numbers in one polarisation of one row.
    pub(crate) fn parts(&self) -> usize {
        if self.is_complex() { 2 } else { 1 }
    }

    pub fn values_per_row(&self) -> usize {
        self.parts() * self.baseband.polarisations
    }

    pub(crate) fn is_mirrored(&self) -> bool {
        self.baseband.band.is_some_and(|band| band.width < 0.0)
    }

    /// The frequency of a bin. It rises with the bin's number, on the sky too.
    pub fn frequency(&self, len: usize, bin: usize) -> f64 {
        let bin = if self.is_mirrored() {
            self.bins(len) - 1 - bin
        } else {
            bin
        };
        let zero_bin = if self.is_complex() { len / 2 } else { 0 };
        let cycles_per_row = (bin as f64 - zero_bin as f64) / len as f64;
        match self.baseband.band {
            None => cycles_per_row * self.interval.rate(),
            Some(SkyBand { centre, width }) if self.is_complex() => centre + cycles_per_row * width,
            Some(SkyBand { centre, width }) => centre + (2.0 * cycles_per_row - 0.5) * width,
        }
    }

    /// The memory that segments of `len` rows take: the window, the plan, and some copies of a segment.
    pub fn working_bytes(&self, len: usize) -> u64 {
        let values = (5 + 2 * self.values_per_row()) * len;
        Series::STREAM_BYTES + 2 * fft::complex_plan_bytes::<f64>(len) + 8 * values as u64
    }

    /// Appends the voltages that stored values stand for.
    pub fn append_levels(&self, values: &[f64], out: &mut Vec<f64>) {
        let level = |value: &f64| f64::from(self.baseband.level(*value as f32));
        match self.baseband.outer_level {
            Some(_) => out.extend(values.iter().map(level)),
            None => out.extend_from_slice(values),
        }
    }
}
