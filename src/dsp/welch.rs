//! Welch's method: the spectra of overlapping segments of a time series. Every spectrum in gwfs is made here.
//!
//! A [`SegmentLayout`] says where the segments lie, and a [`SegmentReader`] reads and transforms them. No segment crosses
//! a gap or holds padding, so missing data never shows as a feature.
//!
//! A segment may hold a NaN or an infinity. Asking a reader for that segment is an error, while [`periodograms`] and
//! [`mean_power`] leave it out.

use std::ops::Range;

use rustfft::num_complex::Complex64;

use super::periodogram::{Periodogram, Segmentation};
use super::signal::Signal;

use gwfs_base::error::{Error, Result};
use gwfs_base::job::{self, Pass};
use gwfs_memory::Memory;
use gwfs_model::Series;

/// Short segments are read together, this many rows at a time.
const BATCH_ROWS: u64 = 1 << 14;
/// On slow storage, this many bytes are asked for ahead of the segment.
const AHEAD_BYTES: u64 = 4 << 20;

/// Where the segments lie. Each stretch without a gap has its own, from its first row on.
pub struct SegmentLayout {
    pub segmentation: Segmentation,
    /// For each stretch that has segments: its first row, and the number of the first segment after it.
    stretches: Vec<(u64, u64)>,
    /// The stretches that are shorter than a segment.
    pub too_short: Vec<Range<u64>>,
}

impl SegmentLayout {
    pub fn new(segmentation: Segmentation, stretches: &[Range<u64>]) -> Self {
        let mut layout = Self {
            segmentation,
            stretches: Vec::new(),
            too_short: Vec::new(),
        };
        for rows in stretches {
            match (rows.end - rows.start).checked_sub(segmentation.len as u64) {
                Some(spare) => {
                    let end = layout.count() + spare / segmentation.hop as u64 + 1;
                    layout.stretches.push((rows.start, end));
                }
                None => layout.too_short.push(rows.clone()),
            }
        }
        layout
    }

    pub fn count(&self) -> u64 {
        self.stretches.last().map_or(0, |(_, end)| *end)
    }

    pub fn first_row(&self, segment: u64) -> u64 {
        let stretch = self.stretches.partition_point(|(_, end)| *end <= segment);
        let earlier_segments = self.stretches[..stretch].last().map_or(0, |(_, end)| *end);
        self.stretches[stretch].0 + (segment - earlier_segments) * self.segmentation.hop as u64
    }
}

/// Reads and transforms the segments of one series, on one thread. Rows that successive segments share are read once.
pub struct SegmentReader<'a> {
    series: &'a Series,
    signal: &'a Signal,
    periodogram: Periodogram<'a>,
    /// Whether to ask the storage for later rows in advance.
    pub prefetches: bool,
    /// The rows whose values are held.
    rows: Range<u64>,
    values: Vec<f64>,
    /// The rows from the start of the last segment up to this one are known to be finite.
    finite_until: u64,
    /// The values of the last segment, among those that are held.
    segment: Range<usize>,
}

impl<'a> SegmentReader<'a> {
    pub fn new(
        memory: &Memory,
        series: &'a Series,
        signal: &'a Signal,
        segmentation: Segmentation,
    ) -> Result<Self> {
        Ok(Self {
            series,
            signal,
            periodogram: Periodogram::new(memory, signal, segmentation)?,
            prefetches: false,
            rows: 0..0,
            values: Vec::new(),
            finite_until: 0,
            segment: 0..0,
        })
    }

    /// The memory that a reader takes, with all that its series computes.
    pub fn working_bytes(series: &Series, signal: &Signal, len: usize) -> u64 {
        signal.working_bytes(len) + series.working_bytes()
    }

    /// The power density of each bin, for the segment that starts at this row.
    pub fn power_density(&mut self, first_row: u64) -> Result<&[f64]> {
        self.load_finite(first_row)?;
        Ok(self.power_of_loaded())
    }

    /// The unscaled transform of the segment that starts at this row.
    pub fn fourier_bins(&mut self, first_row: u64) -> Result<&[Complex64]> {
        self.load_finite(first_row)?;
        Ok(self
            .periodogram
            .fourier_bins(&self.values[self.segment.clone()]))
    }

    /// The values of the segment that was read last, and the weight that the window gives each row.
    pub fn values_and_weights(&self) -> (&[f64], &[f64]) {
        (&self.values[self.segment.clone()], &self.periodogram.window)
    }

    fn power_of_loaded(&mut self) -> &[f64] {
        self.periodogram
            .power_density(&self.values[self.segment.clone()])
    }

    fn load_finite(&mut self, first_row: u64) -> Result<()> {
        let Some(row) = self.load(first_row)? else {
            return Ok(());
        };
        let time = self.series.sampled().expect("a signal is evenly sampled");
        Err(Error::no_data(format_args!(
            "{}: the sample at {} is not a number; take `finite` before the spectrum",
            self.series.name(),
            time.span_of(row..row + 1).start
        )))
    }

    /// Reads the segment that starts at this row. Gives its first row that is not finite, if it has one.
    fn load(&mut self, first_row: u64) -> Result<Option<u64>> {
        let wanted = first_row..first_row + self.periodogram.window.len() as u64;
        let last_start =
            self.rows.start + (self.segment.start / self.signal.values_per_row()) as u64;
        if !(last_start..self.finite_until).contains(&first_row) {
            self.finite_until = first_row;
        }
        if wanted.start < self.rows.start || wanted.end > self.rows.end {
            self.read(&wanted)?;
        }
        let width = self.signal.values_per_row();
        let place_of = |row: u64| (row - self.rows.start) as usize * width;
        self.segment = place_of(wanted.start)..place_of(wanted.end);
        let unchecked = &self.values[place_of(self.finite_until)..self.segment.end];
        let place = unchecked.iter().position(|value| !value.is_finite());
        let bad_row = place.map(|place| self.finite_until + (place / width) as u64);
        self.finite_until = bad_row.unwrap_or(wanted.end);
        Ok(bad_row)
    }

    /// Makes the held rows start with `wanted`. They may go on beyond it, but never beyond its stretch.
    fn read(&mut self, wanted: &Range<u64>) -> Result<()> {
        job::check()?;
        let stretches = self.signal.stretches();
        let stretch = &stretches[stretches.partition_point(|rows| rows.end <= wanted.start)];
        let end = wanted.end.max(stretch.end.min(wanted.start + BATCH_ROWS));
        let kept_rows = match self.rows.contains(&wanted.start) {
            true => self.rows.end - wanted.start,
            false => 0,
        };
        let width = self.signal.values_per_row();
        self.values
            .drain(..self.values.len() - kept_rows as usize * width);
        self.values
            .reserve_exact((end - wanted.start - kept_rows) as usize * width);
        // A failure leaves nothing held.
        self.rows = 0..0;
        let new_rows = wanted.start + kept_rows..end;
        if self.prefetches {
            let row_bytes = self.series.point_bytes();
            let end = (end * row_bytes + AHEAD_BYTES).min(stretch.end * row_bytes);
            self.series
                .samples()
                .prefetch(new_rows.start * row_bytes..end);
        }
        let append = |_, values: &[f64]| self.signal.append_levels(values, &mut self.values);
        self.series.stream(new_rows, append)?;
        self.rows = wanted.start..end;
        Ok(())
    }
}

/// Gives `each` the first row of every segment that is finite, and the power density of its bins.
pub fn periodograms(
    memory: &Memory,
    series: &Series,
    signal: &Signal,
    segmentation: Segmentation,
    mut each: impl FnMut(u64, &[f64]),
) -> Result<()> {
    let layout = SegmentLayout::new(segmentation, signal.stretches());
    let mut reader = SegmentReader::new(memory, series, signal, segmentation)?;
    let pass = Pass::over(layout.count());
    for segment in 0..layout.count() {
        let first_row = layout.first_row(segment);
        if reader.load(first_row)?.is_none() {
            each(first_row, reader.power_of_loaded());
        }
        pass.advance(1);
    }
    Ok(())
}

/// The running mean of some spectra.
pub struct MeanPower {
    sums: Vec<f64>,
    pub count: f64,
}

impl MeanPower {
    pub fn new(bins: usize) -> Self {
        Self {
            sums: vec![0.0; bins],
            count: 0.0,
        }
    }

    pub fn add(&mut self, powers: impl Iterator<Item = f64>) {
        for (sum, power) in self.sums.iter_mut().zip(powers) {
            *sum += power;
        }
        self.count += 1.0;
    }

    /// The mean of each bin. It is NaN if no spectrum has been added.
    pub fn means(&self) -> impl Iterator<Item = f64> {
        self.sums.iter().map(|sum| sum / self.count)
    }
}

/// The mean of the [`periodograms`].
pub fn mean_power(
    memory: &Memory,
    series: &Series,
    signal: &Signal,
    segmentation: Segmentation,
) -> Result<MeanPower> {
    let mut mean = MeanPower::new(signal.bins(segmentation.len));
    let add = |_, powers: &[f64]| mean.add(powers.iter().copied());
    periodograms(memory, series, signal, segmentation, add)?;
    Ok(mean)
}
