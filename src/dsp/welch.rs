//! Windowed power spectra of successive segments of a time series.
//!
//! No segment crosses a gap or holds padding, so missing data never shows as a feature.

use std::ops::Range;
use std::sync::Arc;

use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftDirection};

use super::fft::{self, RealForward};
use super::window::Window;
use gwfs_base::error::Result;
use gwfs_memory::Memory;
use gwfs_model::{Baseband, SampleInterval, Series, SeriesKind, SkyBand};

/// Segments of `len` rows that start `hop` rows apart.
#[derive(Clone, Copy)]
pub struct Segmentation {
    pub window: Window,
    pub len: usize,
    pub hop: usize,
    pub removes_mean: bool,
}

/// An evenly sampled series, seen as one or two real or complex signals.
pub struct Signal {
    pub interval: SampleInterval,
    baseband: Baseband,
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

    /// A real signal that is given to a [`Periodogram`] segment by segment.
    pub fn real(interval: SampleInterval) -> Self {
        Self {
            interval,
            baseband: plain(false),
            stretches: Vec::new(),
        }
    }

    /// Only what it has of these rows.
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
    fn parts(&self) -> usize {
        if self.is_complex() { 2 } else { 1 }
    }

    pub fn values_per_row(&self) -> usize {
        self.parts() * self.baseband.polarisations
    }

    fn is_mirrored(&self) -> bool {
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

    /// Gives `each` the first row of every segment, and its power density by bin.
    ///
    /// Polarisations are averaged. A segment with a NaN or an infinity is left out.
    pub fn periodograms(
        &self,
        memory: &Memory,
        series: &Series,
        segmentation: Segmentation,
        mut each: impl FnMut(u64, &[f64]),
    ) -> Result<()> {
        let Segmentation { len, hop, .. } = segmentation;
        let width = self.values_per_row();
        let mut periodogram = Periodogram::new(memory, self, segmentation)?;
        for rows in self
            .stretches
            .iter()
            .filter(|rows| rows.end - rows.start >= len as u64)
        {
            let mut held = Vec::new();
            let mut first_row = rows.start;
            series.stream(rows.clone(), |_, values| {
                self.append_levels(values, &mut held);
                let mut used = 0;
                while let Some(segment) = held.get(used..used + len * width) {
                    if segment.iter().all(|value| value.is_finite()) {
                        each(first_row, periodogram.power_density(segment));
                    }
                    used += hop * width;
                    first_row += hop as u64;
                }
                held.drain(..used);
            })?;
        }
        Ok(())
    }
}

enum Plan {
    Real(RealForward),
    Complex(Arc<dyn Fft<f64>>),
}

/// The plan and the working memory for segments of one length.
pub struct Periodogram<'a> {
    signal: &'a Signal,
    pub window: Vec<f64>,
    removes_mean: bool,
    /// It turns a squared magnitude into a density, and a sum over polarisations into their mean.
    scale: f64,
    plan: Plan,
    reals: Vec<f64>,
    spectrum: Vec<Complex64>,
    scratch: Vec<Complex64>,
    power: Vec<f64>,
}

impl<'a> Periodogram<'a> {
    pub fn new(memory: &Memory, signal: &'a Signal, segmentation: Segmentation) -> Result<Self> {
        let len = segmentation.len;
        let plan = match signal.is_complex() {
            true => Plan::Complex(fft::complex_f64(memory, len, FftDirection::Forward)?),
            false => Plan::Real(fft::real_forward(memory, len)?),
        };
        let scratch_len = match &plan {
            Plan::Real(plan) => plan.get_scratch_len(),
            Plan::Complex(plan) => plan.get_inplace_scratch_len(),
        };
        let window = segmentation.window.values(len);
        let window_power: f64 = window.iter().map(|weight| weight * weight).sum();
        Ok(Self {
            signal,
            window,
            removes_mean: segmentation.removes_mean,
            scale: signal.interval.seconds() / window_power / signal.baseband.polarisations as f64,
            plan,
            reals: vec![0.0; len],
            spectrum: vec![Complex64::ZERO; signal.bins(len)],
            scratch: vec![Complex64::ZERO; scratch_len],
            power: vec![0.0; signal.bins(len)],
        })
    }

    /// By bin, in the unit of the samples squared, per hertz.
    pub fn power_density(&mut self, segment: &[f64]) -> &[f64] {
        self.power.fill(0.0);
        for polarisation in 0..self.signal.baseband.polarisations {
            self.transform(segment, polarisation);
            for (power, bin) in self.power.iter_mut().zip(&self.spectrum) {
                *power += self.scale * bin.norm_sqr();
            }
        }
        if !self.signal.is_complex() {
            // Every bin but those of 0 Hz and the Nyquist frequency also stands for its negative frequency.
            for power in &mut self.power[1..self.window.len().div_ceil(2)] {
                *power *= 2.0;
            }
        }
        if self.signal.is_mirrored() {
            self.power.reverse();
        }
        &self.power
    }

    /// The transform of a signal with one polarisation, unscaled.
    pub fn fourier_bins(&mut self, segment: &[f64]) -> &[Complex64] {
        self.transform(segment, 0);
        &self.spectrum
    }

    /// Leaves the transform of one polarisation in `spectrum`, in order of frequency.
    fn transform(&mut self, segment: &[f64], polarisation: usize) {
        let signal = self.signal;
        let first = polarisation * signal.parts();
        let value = |row: &[f64]| {
            Complex64::new(
                row[first],
                if signal.is_complex() {
                    row[first + 1]
                } else {
                    0.0
                },
            )
        };
        let values = segment.chunks_exact(signal.values_per_row()).map(value);
        // Summed from the first value, the mean of a constant is exact, and leaves no rounding error to transform.
        let base = value(segment);
        let excess = values.clone().map(|value| value - base);
        let mean = match self.removes_mean {
            true => base + excess.sum::<Complex64>() / self.window.len() as f64,
            false => Complex64::ZERO,
        };
        let windowed = values
            .zip(&self.window)
            .map(|(value, weight)| (value - mean) * weight);
        match &self.plan {
            Plan::Complex(plan) => {
                for (out, value) in self.spectrum.iter_mut().zip(windowed) {
                    *out = value;
                }
                plan.process_with_scratch(&mut self.spectrum, &mut self.scratch);
                self.spectrum.rotate_right(self.window.len() / 2);
            }
            Plan::Real(plan) => {
                for (out, value) in self.reals.iter_mut().zip(windowed) {
                    *out = value.re;
                }
                plan.process_with_scratch(&mut self.reals, &mut self.spectrum, &mut self.scratch)
                    .expect("the lengths fit the plan");
            }
        }
    }
}
