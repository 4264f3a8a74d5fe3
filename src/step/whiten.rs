//! Whitening, by the method of gwpy's `whiten(4, 2)`.
//!
//! The ASD is the median of 4 s segments that overlap by half. Its inverse, cut to 2 s under a Hann window, is the
//! filter. So the length of the filter is known at once, and its taps only once samples have been read.

use std::f64::consts::TAU;
use std::sync::Arc;

use realfft::RealFftPlanner;
use rustfft::num_complex::Complex64;

use super::design::{Filter, Kernel, require_few_taps};
use super::filtered;
use super::input::read_input;
use crate::base::error::{Error, Result};
use crate::base::parallel::{self, steps};
use crate::model::{Series, object};
use crate::runtime::Runtime;

/// Half a filter lasts one second, and a segment four times that. Fewer samples than this tell no spectrum.
const LEAST_HALF_LEN: u64 = 4;
/// A median needs all its values at once. So of a long series, only evenly spaced segments are taken.
const MOST_VALUES: u64 = 1 << 24;
const LEAST_SEGMENTS: u64 = 8;
const SEGMENTS_PER_TASK: u64 = 8;
/// The ASD is interpolated to a grid that is finer by up to this much, if the data last so long.
const MOST_REFINEMENT: u64 = 16;
const LONGEST_GRID: u64 = 1 << 22;
/// The bins of that grid over which the filter rises from nothing, at either end.
const TAPERED_BINS: usize = 5;

struct Whitener {
    runtime: Arc<Runtime>,
    input: Arc<Series>,
    segment_len: u64,
    /// The first row of each segment.
    segments: Vec<u64>,
}

pub fn apply(runtime: &Arc<Runtime>, input: &Arc<Series>) -> Result<Series> {
    let rate = input
        .sampled()
        .expect("a step has an evenly sampled input")
        .step
        .rate();
    require_few_taps(4.0 * rate)?;
    let half_len = rate.round() as u64;
    if half_len < LEAST_HALF_LEN {
        return Err(Error::no_data(format_args!(
            "whitening needs a rate of at least {LEAST_HALF_LEN} Hz"
        )));
    }
    let segment_len = 4 * half_len;
    let segments = choose_segments(input, segment_len);
    if segments.is_empty() {
        return Err(Error::no_data(
            "its ASD needs 4 s, which is longer than any run of the data; whiten first, and then slice",
        ));
    }
    let facts = object!("asd_segments": segments.len());
    let whitener = Whitener {
        runtime: runtime.clone(),
        input: input.clone(),
        segment_len,
        segments,
    };
    let filter = Filter {
        up: 1,
        down: 1,
        half_len,
        kernel: Box::new(move || whitener.kernel()),
    };
    let mut series = filtered::apply(runtime, input, filter)?;
    series.unit.clear();
    series.derivation.is_white = true;
    series
        .derivation
        .steps
        .last_mut()
        .expect("the filter is a step")
        .extend(facts);
    Ok(series)
}

fn choose_segments(input: &Series, len: u64) -> Vec<u64> {
    let hop = len / 2;
    let count_in = |rows: u64| (rows / hop).saturating_sub(1);
    let stretches = input.stretches();
    let total: u64 = stretches
        .iter()
        .map(|rows| count_in(rows.end - rows.start))
        .sum();
    let spacing = total
        .div_ceil((MOST_VALUES / hop).clamp(LEAST_SEGMENTS, 1 << 16))
        .max(1);
    let mut segments = Vec::new();
    let mut passed = 0u64;
    for rows in stretches {
        let count = count_in(rows.end - rows.start);
        let numbers = (passed.next_multiple_of(spacing) - passed..count).step_by(spacing as usize);
        segments.extend(numbers.map(|number| rows.start + number * hop));
        passed += count;
    }
    segments
}

/// Of an even count it is the mean of the middle two. There is at least one value.
pub fn median(values: &mut [f64]) -> f64 {
    let is_even = values.len().is_multiple_of(2);
    let (below, middle, _) = values.select_nth_unstable_by(values.len() / 2, f64::total_cmp);
    if is_even {
        middle.midpoint(below.iter().copied().fold(f64::MIN, f64::max))
    } else {
        *middle
    }
}

/// The median of so many periodograms of noise, over their mean (Allen et al. 2012, appendix B).
fn median_bias(count: usize) -> f64 {
    1.0 + (1..=(count - 1) / 2)
        .map(|k| 1.0 / (2 * k + 1) as f64 - 1.0 / (2 * k) as f64)
        .sum::<f64>()
}

struct Periodogram {
    /// Logarithms, since the power of strain underflows in float32.
    log_power: Vec<f32>,
    mean: f64,
}

impl Whitener {
    /// A segment that is not finite is left out.
    fn periodograms(&self, starts: &[u64], window: &[f64]) -> Result<Vec<Periodogram>> {
        let fft = RealFftPlanner::new().plan_fft_forward(window.len());
        let window_power: f64 = window.iter().map(|weight| weight * weight).sum();
        let mut spectrum = fft.make_output_vec();
        let mut found = Vec::new();
        for &start in starts {
            let mut values =
                read_input(&self.runtime, &self.input, start..start + self.segment_len)?;
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            if !mean.is_finite() {
                continue;
            }
            for (value, weight) in values.iter_mut().zip(window) {
                *value = (*value - mean) * weight;
            }
            fft.process(&mut values, &mut spectrum)
                .expect("the lengths fit the plan");
            let log_power = spectrum
                .iter()
                .map(|bin| (bin.norm_sqr() / window_power).ln() as f32)
                .collect();
            found.push(Periodogram { log_power, mean });
        }
        Ok(found)
    }

    /// The amplitude in each bin, such that white noise of unit variance has 1; and the mean of the samples.
    fn noise(&self) -> Result<(Vec<f64>, f64)> {
        let len = self.segment_len;
        let _room = self
            .runtime
            .memory
            .reserve(self.segments.len() as u64 * len / 2 * size_of::<f32>() as u64);
        let window: Vec<f64> = (0..len)
            .map(|n| 0.5 - 0.5 * (TAU * n as f64 / len as f64).cos())
            .collect();
        let tasks = self.segments.chunks(SEGMENTS_PER_TASK as usize);
        let found = self
            .runtime
            .map_io_holding(32 * len, tasks, |starts| self.periodograms(starts, &window))?;
        let periodograms: Vec<Periodogram> = found.into_iter().flatten().collect();
        if periodograms.is_empty() {
            return Err(self.failure("no segment of 4 s is free of NaN"));
        }
        let bias = median_bias(periodograms.len());
        let amplitudes = parallel::map(steps(0..len / 2 + 1, 1 << 10), |bins| {
            let amplitude = |bin: u64| {
                let powers = periodograms
                    .iter()
                    .map(|one| f64::from(one.log_power[bin as usize]).exp());
                // A one-sided density is doubled everywhere but at its two ends.
                let share = if bin == 0 || bin == len / 2 { 0.5 } else { 1.0 };
                (share * median(&mut powers.collect::<Vec<_>>()) / bias).sqrt()
            };
            Ok(bins.map(amplitude).collect::<Vec<_>>())
        })?;
        let mean = periodograms.iter().map(|one| one.mean).sum::<f64>() / periodograms.len() as f64;
        Ok((amplitudes.concat(), mean))
    }

    fn kernel(&self) -> Result<Kernel> {
        let (amplitudes, mean) = self.noise()?;
        if !amplitudes.iter().any(|amplitude| amplitude.is_normal()) {
            return Err(self.failure("it has no noise to divide by"));
        }
        let refinement = (self.input.points() / self.segment_len)
            .min(LONGEST_GRID / self.segment_len)
            .clamp(1, MOST_REFINEMENT);
        let grid_len = (refinement * self.segment_len) as usize;
        let mut gains = inverse_on_finer_grid(&amplitudes, refinement as usize);
        let mut impulse = vec![0.0; grid_len];
        let outcome = RealFftPlanner::new()
            .plan_fft_inverse(grid_len)
            .process(&mut gains, &mut impulse);
        outcome.expect("the lengths fit the plan, and the gains are real");
        let half_len = self.segment_len as usize / 4;
        let tap = |index: usize| {
            let offset = index.abs_diff(half_len);
            let window = 0.5 + 0.5 * (TAU * offset as f64 / (2 * half_len) as f64).cos();
            window * impulse[offset] / grid_len as f64
        };
        Ok(Kernel {
            taps: (0..=2 * half_len).map(tap).collect(),
            mean,
        })
    }

    fn failure(&self, cause: &str) -> Error {
        Error::no_data(format_args!("{}/whiten: {cause}", self.input.name))
    }
}

fn inverse_on_finer_grid(amplitudes: &[f64], refinement: usize) -> Vec<Complex64> {
    let last = (amplitudes.len() - 1) * refinement;
    let gain = |bin: usize| {
        let fraction = (bin % refinement) as f64 / refinement as f64;
        let amplitude = amplitudes[bin / refinement] * (1.0 - fraction)
            + amplitudes[bin.div_ceil(refinement)] * fraction;
        // Where there is no noise there is no signal either.
        let inverse = if amplitude.is_normal() {
            1.0 / amplitude
        } else {
            0.0
        };
        Complex64::from(inverse * planck_taper(bin.min(last - bin) as f64 / TAPERED_BINS as f64))
    };
    (0..=last).map(gain).collect()
}

/// It rises smoothly from 0 to 1 as `position` does.
pub fn planck_taper(position: f64) -> f64 {
    match position {
        ..=0.0 => 0.0,
        1.0.. => 1.0,
        _ => 1.0 / (1.0 + (1.0 / position - 1.0 / (1.0 - position)).exp()),
    }
}
