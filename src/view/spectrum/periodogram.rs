//! Windowed power spectra of successive segments of a time series.

use std::f64::consts::TAU;
use std::ops::Range;

use realfft::RealFftPlanner;
use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;

use crate::base::error::Result;
use crate::model::{SampleInterval, Series, SeriesKind};

#[derive(Clone, Copy)]
pub enum Window {
    Hann,
    /// Its side lobes are 92 dB down, which a short segment of strain data needs.
    BlackmanHarris,
}

impl Window {
    /// The periodic form, as scipy uses for spectra.
    fn values(self, len: usize) -> Vec<f64> {
        let terms: &[f64] = match self {
            Self::Hann => &[0.5, -0.5],
            Self::BlackmanHarris => &[0.35875, -0.48829, 0.14128, -0.01168],
        };
        let value = |n: usize| {
            terms.iter().zip(0..).map(|(a, k)| a * (TAU * f64::from(k) * n as f64 / len as f64).cos()).sum()
        };
        (0..len).map(value).collect()
    }
}

/// An evenly sampled series, seen as one or two real or complex signals.
#[derive(Clone)]
pub struct Signal {
    pub step: SampleInterval,
    pub complex: bool,
    polarisations: usize,
    outer_level: Option<f32>,
    /// Centre and signed width on the sky.
    band: Option<(f64, f64)>,
    /// The rows of each stretch without a gap.
    pub stretches: Vec<Range<u64>>,
}

impl Signal {
    pub fn of(series: &Series) -> Option<Self> {
        let step = series.sampled().filter(|_| series.axes.len() == 1)?.step;
        let (complex, polarisations, outer_level, band) = match &series.kind {
            SeriesKind::Voltages(tuning) => {
                (tuning.complex, tuning.polarisations, tuning.outer_level, tuning.band)
            }
            SeriesKind::Plain if series.components.count() == 1 => (series.dtype.is_complex(), 1, None, None),
            _ => return None,
        };
        Some(Self { step, complex, polarisations, outer_level, band, stretches: series.stretches() })
    }

    pub fn longest(&self) -> u64 {
        self.stretches.iter().map(|rows| rows.end - rows.start).max().unwrap_or(0)
    }

    pub fn is_on_sky(&self) -> bool {
        self.band.is_some()
    }

    pub fn bins(&self, len: usize) -> usize {
        if self.complex { len } else { len / 2 + 1 }
    }

    fn is_mirrored(&self) -> bool {
        self.band.is_some_and(|(_, width)| width < 0.0)
    }

    /// The frequency of a bin. It rises with the bin's number, on the sky too.
    pub fn frequency(&self, len: usize, bin: usize) -> f64 {
        let bin = if self.is_mirrored() { self.bins(len) - 1 - bin } else { bin };
        let cycles = (bin as f64 - if self.complex { (len / 2) as f64 } else { 0.0 }) / len as f64;
        match self.band {
            None => cycles * self.step.rate(),
            Some((centre, width)) if self.complex => centre + cycles * width,
            Some((centre, width)) => centre + (2.0 * cycles - 0.5) * width,
        }
    }

    /// Calls `each(first row, power density by bin)` for segments of `len` rows, `hop` apart, with the mean
    /// removed. Polarisations are averaged. No segment crosses a gap, and one with a NaN or infinity is left out.
    pub fn periodograms(
        &self,
        series: &Series,
        window: Window,
        len: usize,
        hop: usize,
        mut each: impl FnMut(u64, &[f64]),
    ) -> Result<()> {
        let window = window.values(len);
        let scale =
            self.step.seconds() / window.iter().map(|w| w * w).sum::<f64>() / self.polarisations as f64;
        let (real_fft, complex_fft) =
            (RealFftPlanner::new().plan_fft_forward(len), FftPlanner::new().plan_fft_forward(len));
        let (mut reals, mut spectrum) = (vec![0.0; len], vec![Complex64::ZERO; self.bins(len)]);
        let mut scratch =
            vec![Complex64::ZERO; real_fft.get_scratch_len().max(complex_fft.get_inplace_scratch_len())];
        let (parts, mut power) = (1 + usize::from(self.complex), vec![0.0; self.bins(len)]);
        let width = parts * self.polarisations;
        let mut transform = |row: u64, segment: &[f64]| {
            power.fill(0.0);
            for first in (0..width).step_by(parts) {
                let values = || {
                    segment
                        .chunks_exact(width)
                        .map(|v| Complex64::new(v[first], if self.complex { v[first + 1] } else { 0.0 }))
                };
                let mean = values().sum::<Complex64>() / len as f64;
                let windowed = values().zip(&window).map(|(value, w)| (value - mean) * w);
                if self.complex {
                    spectrum.iter_mut().zip(windowed).for_each(|(out, value)| *out = value);
                    complex_fft.process_with_scratch(&mut spectrum, &mut scratch);
                    spectrum.rotate_right(len / 2);
                } else {
                    reals.iter_mut().zip(windowed).for_each(|(out, value)| *out = value.re);
                    real_fft
                        .process_with_scratch(&mut reals, &mut spectrum, &mut scratch)
                        .expect("the lengths fit the plan");
                }
                power.iter_mut().zip(&spectrum).for_each(|(power, bin)| *power += scale * bin.norm_sqr());
            }
            if !self.complex {
                power[1..len / 2].iter_mut().for_each(|power| *power *= 2.0);
            }
            if self.is_mirrored() {
                power.reverse();
            }
            each(row, &power);
        };
        for rows in self.stretches.iter().filter(|rows| rows.end - rows.start >= len as u64) {
            let (mut held, mut next) = (Vec::new(), rows.start);
            series.stream(rows.clone(), |_, values| {
                let level = |&value: &f64| {
                    self.outer_level
                        .filter(|_| value.abs() == 3.0)
                        .map_or(value, |outer| f64::from(outer).copysign(value))
                };
                held.extend(values.iter().map(level));
                let mut used = 0;
                while let Some(segment) = held.get(used..used + len * width) {
                    if segment.iter().all(|value| value.is_finite()) {
                        transform(next, segment);
                    }
                    (used, next) = (used + hop * width, next + hop as u64);
                }
                held.drain(..used);
            })?;
        }
        Ok(())
    }
}
