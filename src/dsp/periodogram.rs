//! The windowed transform of one segment of a signal.

use std::sync::Arc;

use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftDirection};

use super::fft::{self, RealForward};
use super::signal::Signal;
use super::window::Window;
use gwfs_base::error::Result;
use gwfs_memory::Memory;

/// Segments of `len` rows that start `hop` rows apart.
#[derive(Clone, Copy)]
pub struct Segmentation {
    pub window: Window,
    pub len: usize,
    pub hop: usize,
    pub removes_mean: bool,
}

impl Segmentation {
    /// The defaults of `scipy.signal.welch`: a Hann window, half overlap, and each segment's mean removed.
    pub fn hann(len: usize) -> Self {
        Self {
            window: Window::Hann,
            len,
            hop: len.div_ceil(2),
            removes_mean: true,
        }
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
    /// The factor that turns a squared magnitude into a density, and a sum over polarisations into their mean.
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

    /// The power density of each bin, in the unit of the samples squared, per hertz.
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
