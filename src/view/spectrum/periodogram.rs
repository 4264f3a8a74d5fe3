//! Windowed power spectra of successive segments of a time series.
//!
//! No segment crosses a gap or holds padding, so missing data never shows as a feature.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use realfft::{RealFftPlanner, RealToComplex};
use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

use crate::base::error::Result;
use crate::model::{Baseband, SampleInterval, Series, SeriesKind, SkyBand};

#[derive(Clone, Copy)]
pub enum Window {
    Flat,
    Hann,
    /// Its side lobes are 92 dB down, which a short segment of strain data needs.
    BlackmanHarris,
}

impl Window {
    /// The periodic form, as scipy uses for spectra.
    fn values(self, len: usize) -> Vec<f64> {
        let terms: &[f64] = match self {
            Self::Flat => &[1.0],
            Self::Hann => &[0.5, -0.5],
            Self::BlackmanHarris => &[0.35875, -0.48829, 0.14128, -0.01168],
        };
        let value = |n: usize| {
            terms
                .iter()
                .zip(0..)
                .map(|(a, k)| a * (TAU * f64::from(k) * n as f64 / len as f64).cos())
                .sum()
        };
        (0..len).map(value).collect()
    }
}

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
    pub step: SampleInterval,
    baseband: Baseband,
    /// The rows of each stretch without a gap.
    stretches: Vec<Range<u64>>,
}

impl Signal {
    pub fn from_series(series: &Series) -> Option<Self> {
        let step = series.sampled().filter(|_| series.axes.len() == 1)?.step;
        let baseband = match series.kind {
            SeriesKind::Baseband(baseband) => baseband,
            SeriesKind::Plain if series.components.count() == 1 => Baseband {
                band: None,
                polarisations: 1,
                complex: series.dtype.is_complex(),
                outer_level: None,
            },
            _ => return None,
        };
        Some(Self {
            step,
            baseband,
            stretches: series.stretches(),
        })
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

    fn values_per_row(&self) -> usize {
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
            None => cycles_per_row * self.step.rate(),
            Some(SkyBand { centre, width }) if self.is_complex() => centre + cycles_per_row * width,
            Some(SkyBand { centre, width }) => centre + (2.0 * cycles_per_row - 0.5) * width,
        }
    }

    /// Gives `each` the first row of every segment, and its power density by bin.
    ///
    /// Polarisations are averaged. A segment with a NaN or an infinity is left out.
    pub fn periodograms(
        &self,
        series: &Series,
        segmentation: Segmentation,
        mut each: impl FnMut(u64, &[f64]),
    ) -> Result<()> {
        let Segmentation {
            window,
            len,
            hop,
            removes_mean,
        } = segmentation;
        let width = self.values_per_row();
        let mut transformer = Transformer::new(self, window.values(len), removes_mean);
        for rows in self
            .stretches
            .iter()
            .filter(|rows| rows.end - rows.start >= len as u64)
        {
            let mut held = Vec::new();
            let mut first_row = rows.start;
            series.stream(rows.clone(), |_, values| {
                match self.baseband.outer_level {
                    Some(_) => held.extend(
                        values
                            .iter()
                            .map(|value| f64::from(self.baseband.level(*value as f32))),
                    ),
                    None => held.extend_from_slice(values),
                }
                let mut used = 0;
                while let Some(segment) = held.get(used..used + len * width) {
                    if segment.iter().all(|value| value.is_finite()) {
                        each(first_row, transformer.power_density(segment));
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

/// The plans and the working memory for segments of one length.
struct Transformer<'a> {
    signal: &'a Signal,
    window: Vec<f64>,
    removes_mean: bool,
    /// It turns a squared magnitude into a density, and a sum over polarisations into their mean.
    scale: f64,
    real_fft: Arc<dyn RealToComplex<f64>>,
    complex_fft: Arc<dyn Fft<f64>>,
    reals: Vec<f64>,
    spectrum: Vec<Complex64>,
    scratch: Vec<Complex64>,
    power: Vec<f64>,
}

impl<'a> Transformer<'a> {
    fn new(signal: &'a Signal, window: Vec<f64>, removes_mean: bool) -> Self {
        let len = window.len();
        let real_fft = RealFftPlanner::new().plan_fft_forward(len);
        let complex_fft = FftPlanner::new().plan_fft_forward(len);
        let window_power: f64 = window.iter().map(|weight| weight * weight).sum();
        Self {
            signal,
            window,
            removes_mean,
            scale: signal.step.seconds() / window_power / signal.baseband.polarisations as f64,
            reals: vec![0.0; len],
            spectrum: vec![Complex64::ZERO; signal.bins(len)],
            scratch: vec![
                Complex64::ZERO;
                real_fft
                    .get_scratch_len()
                    .max(complex_fft.get_inplace_scratch_len())
            ],
            power: vec![0.0; signal.bins(len)],
            real_fft,
            complex_fft,
        }
    }

    fn power_density(&mut self, segment: &[f64]) -> &[f64] {
        self.power.fill(0.0);
        for polarisation in 0..self.signal.baseband.polarisations {
            self.transform(segment, polarisation);
            for (power, bin) in self.power.iter_mut().zip(&self.spectrum) {
                *power += self.scale * bin.norm_sqr();
            }
        }
        if !self.signal.is_complex() {
            // Every bin but the first and the last also stands for its negative frequency.
            for power in &mut self.power[1..self.window.len() / 2] {
                *power *= 2.0;
            }
        }
        if self.signal.is_mirrored() {
            self.power.reverse();
        }
        &self.power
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
        if signal.is_complex() {
            for (out, value) in self.spectrum.iter_mut().zip(windowed) {
                *out = value;
            }
            self.complex_fft
                .process_with_scratch(&mut self.spectrum, &mut self.scratch);
            self.spectrum.rotate_right(self.window.len() / 2);
        } else {
            for (out, value) in self.reals.iter_mut().zip(windowed) {
                *out = value.re;
            }
            let outcome = self.real_fft.process_with_scratch(
                &mut self.reals,
                &mut self.spectrum,
                &mut self.scratch,
            );
            outcome.expect("the lengths fit the plan");
        }
    }
}
