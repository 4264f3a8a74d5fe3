//! The spectrogram of a short real series: whitened, at constant Q, as gwpy's `q_transform` draws it.
//!
//! The whole series is transformed once. Each row of pixels is then the inverse transform of a window around its
//! frequency. Of a few values of Q, the one that finds the strongest tile is shown.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use realfft::RealFftPlanner;
use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;

use super::canvas::{COLUMNS, Canvas, Panel, ROWS};
use super::ruler::{Marks, Ruler};
use super::scale::{Extent, Scale, Spacing};
use super::trace::Image;
use crate::base::error::Result;
use crate::base::parallel::{self, steps};
use crate::model::{Series, read_f64s};
use crate::step::{median, planck_taper};
use crate::view::spectrum::{Segmentation, Signal, Window};

/// The lengths that are scanned. A longer series has too many tiles for a pixel, and a shorter one too few.
const SAMPLES: Range<u64> = 256..(1 << 20) + 1;
/// Those of gwpy's default range, 4 to 64.
const QS: [f64; 4] = [4.0 * SQRT_2, 8.0 * SQRT_2, 16.0 * SQRT_2, 32.0 * SQRT_2];
/// A bisquare window of quality Q reaches this share of its frequency, over Q, to either side: the root of 11.
const REACH: f64 = 3.316_624_790_355_4;
/// The cycles that the lowest frequency has in the whole series, and the most by which the highest may pass it.
const LEAST_CYCLES: f64 = 12.0;
const WIDEST_RATIO: f64 = 100.0;
/// The rows that are tried for each Q.
const SEARCH_ROWS: usize = 132;
/// Noise alone reaches about this energy somewhere in a picture.
const NOISE_PEAK: f64 = 15.0;

pub struct QScan<'a> {
    series: &'a Series,
    spectrum: Vec<Complex64>,
    seconds: f64,
    /// The share of the series that fades in at its start, and out at its end.
    taper: f64,
    frequencies: Scale,
}

impl<'a> QScan<'a> {
    /// None unless the series is real and short, and has no gap and no NaN.
    pub fn new(series: &'a Series, signal: &Signal) -> Result<Option<Self>> {
        let len = series.points();
        if signal.is_complex()
            || signal.is_on_sky()
            || !SAMPLES.contains(&len)
            || signal.longest() < len
        {
            return Ok(None);
        }
        let seconds = len as f64 * signal.step.seconds();
        let pass_band = &series.derivation.pass_band;
        let highest = (signal.step.rate() / 2.0 / (1.0 + REACH / QS[0])).min(pass_band.end * 1.25);
        let lowest = (LEAST_CYCLES / seconds)
            .max(highest / WIDEST_RATIO)
            .max(pass_band.start * 0.8);
        if lowest >= highest {
            return Ok(None);
        }
        let mut values = read_f64s(&*series.samples, series.dtype, 0..len)?;
        if !values.iter().all(|value| value.is_finite()) {
            return Ok(None);
        }
        // The transform joins the two ends. Raw strain is 10,000 times louder below its band, so that takes a long taper.
        let taper = if series.derivation.is_white {
            0.01
        } else {
            (0.5 / seconds).clamp(0.05, 0.2)
        };
        remove_mean_and_taper(&mut values, taper);
        let fft = RealFftPlanner::new().plan_fft_forward(values.len());
        let mut spectrum = fft.make_output_vec();
        fft.process(&mut values, &mut spectrum)
            .expect("the lengths fit the plan");
        if !series.derivation.is_white {
            whiten(&mut spectrum, series, signal, taper)?;
        }
        let frequencies = Scale::new(
            Extent::covering([lowest, highest]),
            Spacing::Logarithmic,
            "Frequency [Hz]",
        );
        Ok(Some(Self {
            series,
            spectrum,
            seconds,
            taper,
            frequencies,
        }))
    }

    /// The energy over time at one frequency, divided by its median. It has at least `least_len` points.
    fn energies(
        &self,
        planner: &mut FftPlanner<f64>,
        frequency: f64,
        q: f64,
        least_len: usize,
    ) -> Vec<f64> {
        let centre = frequency * self.seconds;
        let reach = (centre * REACH / q).max(2.0);
        let bins = (centre - reach).ceil() as usize
            ..self.spectrum.len().min((centre + reach) as usize + 1);
        let mut tiles = vec![Complex64::ZERO; (2 * bins.len()).max(least_len).next_power_of_two()];
        for (tile, bin) in tiles.iter_mut().zip(bins) {
            let offset = (bin as f64 - centre) / reach;
            *tile = self.spectrum[bin] * (1.0 - offset * offset).powi(2);
        }
        planner.plan_fft_inverse(tiles.len()).process(&mut tiles);
        let mut energies: Vec<f64> = tiles.iter().map(Complex64::norm_sqr).collect();
        let untapered = self.untapered(&energies);
        let mut sample: Vec<f64> = untapered
            .iter()
            .copied()
            .step_by(untapered.len().div_ceil(1 << 12))
            .collect();
        let level = median(&mut sample).max(f64::MIN_POSITIVE);
        for energy in &mut energies {
            *energy /= level;
        }
        energies
    }

    fn untapered<'e>(&self, energies: &'e [f64]) -> &'e [f64] {
        let margin = (self.taper * energies.len() as f64) as usize;
        &energies[margin..energies.len() - margin]
    }

    /// `reduce` of the energies of each of `count` rows, from the lowest frequency up.
    fn rows<T: Send>(
        &self,
        count: usize,
        q: f64,
        least_len: usize,
        reduce: impl Fn(Vec<f64>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let batches = parallel::map(steps(0..count as u64, 12), |rows| {
            let mut planner = FftPlanner::new();
            let mut results = Vec::new();
            for row in rows {
                let frequency = self.frequencies.value((row as f64 + 0.5) / count as f64);
                results.push(reduce(self.energies(&mut planner, frequency, q, least_len)));
            }
            Ok(results)
        })?;
        Ok(batches.into_iter().flatten().collect())
    }

    fn best_q(&self) -> Result<f64> {
        let mut best = (0.0, QS[0]);
        // A tile must be short beside the series, or its row would have no median to speak of.
        let lowest_cycles = self.frequencies.value(0.0) * self.seconds;
        for q in QS.into_iter().filter(|q| *q < 2.0 * lowest_cycles) {
            let peaks = self.rows(SEARCH_ROWS, q, 0, |energies| {
                self.untapered(&energies)
                    .iter()
                    .copied()
                    .fold(0.0, f64::max)
            })?;
            let peak = peaks.into_iter().fold(0.0, f64::max);
            if peak > best.0 {
                best = (peak, q);
            }
        }
        Ok(best.1)
    }

    pub fn draw(&self, canvas: &mut Canvas) -> Result<()> {
        let q = self.best_q()?;
        let rows = self.rows(ROWS, q, 2 * COLUMNS, |energies| {
            let mean_of = |column: usize| {
                let own = &energies
                    [column * energies.len() / COLUMNS..(column + 1) * energies.len() / COLUMNS];
                own.iter().sum::<f64>() / own.len() as f64
            };
            (0..COLUMNS).map(mean_of).collect::<Vec<f64>>()
        })?;
        let mut image = Image::new();
        for (row, energies) in rows.into_iter().enumerate() {
            for (column, energy) in energies.into_iter().enumerate() {
                image.add(column..column + 1, row..row + 1, energy);
            }
        }
        canvas.axes(
            Panel::WHOLE,
            &Ruler::new(&self.series.axes[0], Marks::Cells)?.scale,
            &self.frequencies,
        );
        // Noise must stay dark, and one glitch must not turn all else black.
        let brightest = Extent::covering(image.values())
            .most
            .clamp(NOISE_PEAK, 100.0);
        canvas.map(&Scale::linear(0.0, brightest, "Normalised energy"), &image);
        canvas.caption(&format!(
            "whitened, at Q = {q:.1}; {:.0}% at each end is faded",
            100.0 * self.taper
        ));
        Ok(())
    }
}

fn remove_mean_and_taper(values: &mut [f64], taper: f64) {
    let len = values.len() as f64;
    let mean = values.iter().sum::<f64>() / len;
    for (index, value) in values.iter_mut().enumerate() {
        let from_end = (index as f64).min(len - 1.0 - index as f64);
        *value = (*value - mean) * planck_taper(from_end / (taper * len));
    }
}

/// Divides by the median ASD of the series itself.
fn whiten(spectrum: &mut [Complex64], series: &Series, signal: &Signal, taper: f64) -> Result<()> {
    // With longer segments the filter would ring for longer than the taper lasts, at every line in the spectrum.
    let len = 1 << ((1.5 * taper * series.points() as f64) as u64).ilog2();
    let segmentation = Segmentation {
        window: Window::BlackmanHarris,
        len,
        hop: len / 4,
        removes_mean: true,
    };
    let mut powers = vec![Vec::new(); signal.bins(len)];
    signal.periodograms(series, segmentation, |_, power| {
        for (all, power) in powers.iter_mut().zip(power) {
            all.push(*power);
        }
    })?;
    let amplitudes: Vec<f64> = powers.iter_mut().map(|all| median(all).sqrt()).collect();
    let coarse_bins_per_bin = len as f64 / series.points() as f64;
    for (bin, value) in spectrum.iter_mut().enumerate() {
        let position = (bin as f64 * coarse_bins_per_bin).min((amplitudes.len() - 1) as f64);
        let amplitude = amplitudes[position as usize] * (1.0 - position.fract())
            + amplitudes[position.ceil() as usize] * position.fract();
        // A lone glitch in silence has no noise to divide by, and is shown as it is.
        if amplitude.is_normal() {
            *value /= amplitude;
        }
    }
    Ok(())
}
