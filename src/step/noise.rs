//! The noise of a stretch of samples: its median ASD, and its level in each part.
//!
//! Only *live* samples count. Gaps, padding, NaN and constant stretches are left out, and divide the rest into parts.

use std::f64::consts::TAU;
use std::ops::Range;

use realfft::RealFftPlanner;

use super::design::Level;
use super::input::read_input;
use crate::base::error::Result;
use crate::base::parallel::{self, steps};
use crate::model::{Dtype, Series};
use crate::runtime::Runtime;

/// A median needs all its values at once. So at a very high rate, only evenly spaced segments are taken.
const MOST_VALUES: u64 = 1 << 24;
const LEAST_SEGMENTS: u64 = 8;
const SEGMENTS_PER_TASK: usize = 8;
const SCAN_SAMPLES: u64 = 1 << 18;
/// Faint noise in integers often repeats a value, so fewer equal samples than this are no constant stretch.
const LEAST_CONSTANT: u64 = 32;
/// An amplitude this far below the samples' spread comes from the arithmetic that made them.
const DYNAMIC_RANGE: f64 = 1e-10;
/// A segment's level is an outlier if it is so many times further from the median than is usual.
const OUTLIER: f64 = 10.0;

pub struct Noise {
    /// By bin, such that white noise of unit variance has 1. It is 0 where there is only rounding error.
    pub amplitudes: Vec<f64>,
    pub levels: Vec<Level>,
}

/// A live part, or a constant stretch.
struct Part {
    rows: Range<u64>,
    constant: Option<f64>,
}

struct Periodogram {
    /// The upper half of each float64. The power of strain underflows in float32, and these sort as the powers do.
    powers: Vec<u32>,
    /// Unlike a plain mean, this is weighted by the window, and so takes nothing from a strong line.
    level: f64,
    variance: f64,
}

/// Welch's method, with segments of `len` rows that overlap by half.
pub struct Welch<'a> {
    pub runtime: &'a Runtime,
    pub series: &'a Series,
    pub len: u64,
}

/// Equal samples for so many rows are a constant stretch: a quarter of a second, and at most the whitening filter.
pub fn shortest_constant(rate: f64) -> u64 {
    let second = rate.round() as u64;
    (second / 4).max(LEAST_CONSTANT).min(2 * second.max(4))
}

/// An amplitude up to this may be mere rounding, in samples of this type, mean and variance.
pub fn rounding_floor(dtype: Dtype, mean: f64, variance: f64) -> f64 {
    let precision = match dtype {
        Dtype::F32 => f32::EPSILON.into(),
        _ => f64::EPSILON,
    };
    let spread = variance.sqrt();
    (precision * mean.hypot(spread)).max(DYNAMIC_RANGE * spread)
}

impl Welch<'_> {
    /// None if these rows have no live segment.
    pub fn noise(&self, rows: &Range<u64>) -> Result<Option<Noise>> {
        let parts = self.parts(rows)?;
        let live = parts.iter().filter(|part| part.constant.is_none());
        let starts = self.segments(&Vec::from_iter(live.map(|part| part.rows.clone())));
        if starts.is_empty() {
            return Ok(None);
        }
        let bytes = starts.len() as u64 * self.len / 2 * size_of::<u32>() as u64;
        let _room = self.runtime.memory.reserve(bytes);
        let window = hann(self.len);
        let tasks = starts.chunks(SEGMENTS_PER_TASK);
        let found = self
            .runtime
            .map_io_holding(32 * self.len, tasks, |starts| {
                self.periodograms(starts, &window)
            })?;
        let periodograms: Vec<Periodogram> = found.into_iter().flatten().collect();
        let mut levels = Vec::new();
        for part in parts {
            let before = |row| starts.partition_point(|start| *start < row);
            let own = &periodograms[before(part.rows.start)..before(part.rows.end)];
            levels.push(Level {
                from_row: part.rows.start,
                value: self.level(&part, own)?,
            });
        }
        let amplitudes = self.median_amplitudes(&periodograms)?;
        Ok(Some(Noise { amplitudes, levels }))
    }

    /// The first row of each segment in these stretches.
    pub fn segments(&self, stretches: &[Range<u64>]) -> Vec<u64> {
        let hop = self.len / 2;
        let count_in = |rows: &Range<u64>| ((rows.end - rows.start) / hop).saturating_sub(1);
        let total: u64 = stretches.iter().map(count_in).sum();
        let spacing = total
            .div_ceil((MOST_VALUES / hop).max(LEAST_SEGMENTS))
            .max(1);
        let mut segments = Vec::new();
        let mut passed = 0u64;
        for rows in stretches {
            let count = count_in(rows);
            let numbers =
                (passed.next_multiple_of(spacing) - passed..count).step_by(spacing as usize);
            segments.extend(numbers.map(|number| rows.start + number * hop));
            passed += count;
        }
        segments
    }

    /// In order. A live part that is far shorter than the filter is left out, since it gives no output of its own.
    fn parts(&self, rows: &Range<u64>) -> Result<Vec<Part>> {
        let shortest_constant = shortest_constant((self.len / 4) as f64);
        let shortest_part = (self.len / 16).max(1);
        let mut parts = Vec::new();
        let mut add = |rows: Range<u64>, constant| {
            if rows.end - rows.start >= shortest_part {
                parts.push(Part { rows, constant });
            }
        };
        for stretch in self.series.stretches() {
            let stretch = stretch.start.max(rows.start)..stretch.end.min(rows.end);
            let mut live_from = stretch.start;
            let mut equal_from = stretch.start;
            let mut last = f64::NAN;
            let mut take = |row: u64, value: f64| {
                if value == last && value.is_finite() {
                    return;
                }
                if row - equal_from >= shortest_constant {
                    add(live_from..equal_from, None);
                    add(equal_from..row, Some(last));
                    live_from = row;
                }
                if !value.is_finite() {
                    add(live_from..row, None);
                    live_from = row + 1;
                }
                (equal_from, last) = (row, value);
            };
            for batch in steps(stretch.clone(), SCAN_SAMPLES) {
                let values = read_input(self.runtime, self.series, batch.clone())?;
                for (row, value) in batch.zip(values) {
                    take(row, value);
                }
            }
            // The end of a stretch closes its last part, as a NaN would.
            take(stretch.end.max(stretch.start), f64::NAN);
        }
        Ok(parts)
    }

    fn periodograms(&self, starts: &[u64], window: &[f64]) -> Result<Vec<Periodogram>> {
        let fft = RealFftPlanner::new().plan_fft_forward(window.len());
        let window_power: f64 = window.iter().map(|weight| weight * weight).sum();
        let mut spectrum = fft.make_output_vec();
        let mut found = Vec::new();
        for &start in starts {
            let mut values = read_input(self.runtime, self.series, start..start + self.len)?;
            let level = weighted_mean(&values, window);
            let mean = mean(&values);
            for (value, weight) in values.iter_mut().zip(window) {
                *value = (*value - mean) * weight;
            }
            let variance = values.iter().map(|value| value * value).sum::<f64>() / window_power;
            fft.process(&mut values, &mut spectrum)
                .expect("the lengths fit the plan");
            let powers = spectrum.iter().map(|bin| bin.norm_sqr() / window_power);
            found.push(Periodogram {
                powers: powers.map(|power| (power.to_bits() >> 32) as u32).collect(),
                level,
                variance,
            });
        }
        Ok(found)
    }

    fn level(&self, part: &Part, own: &[Periodogram]) -> Result<f64> {
        if let Some(constant) = part.constant {
            return Ok(constant);
        }
        if !own.is_empty() {
            return Ok(mean_without_outliers(
                own.iter().map(|one| one.level).collect(),
            ));
        }
        let rows = part.rows.start..part.rows.end.min(part.rows.start + self.len);
        let values = read_input(self.runtime, self.series, rows)?;
        // The first weight of the window is 0, and would leave a part of one sample with none.
        Ok(weighted_mean(&values, &hann(values.len() as u64 + 1)[1..]))
    }

    fn median_amplitudes(&self, periodograms: &[Periodogram]) -> Result<Vec<f64>> {
        let floor_of =
            |one: &Periodogram| rounding_floor(self.series.dtype, one.level, one.variance);
        let floor = median(&mut Vec::from_iter(periodograms.iter().map(floor_of)));
        let bias = median_bias(periodograms.len());
        let last_bin = self.len / 2;
        let amplitudes = parallel::map(steps(0..last_bin + 1, 1 << 10), |bins| {
            let mut amplitudes = Vec::new();
            let mut powers = Vec::new();
            for bin in bins {
                let upper_halves = periodograms.iter().map(|one| one.powers[bin as usize]);
                powers.clear();
                powers.extend(upper_halves.map(|bits| f64::from_bits(u64::from(bits) << 32)));
                // A one-sided density is doubled everywhere but at its two ends.
                let share = if bin == 0 || bin == last_bin {
                    0.5
                } else {
                    1.0
                };
                let amplitude = (share * median(&mut powers) / bias).sqrt();
                let is_noise = amplitude.is_normal() && amplitude > floor;
                amplitudes.push(if is_noise { amplitude } else { 0.0 });
            }
            Ok(amplitudes)
        })?;
        Ok(amplitudes.concat())
    }
}

/// The periodic form, as scipy uses for spectra.
fn hann(len: u64) -> Vec<f64> {
    let weight = |n| 0.5 - 0.5 * (TAU * n as f64 / len as f64).cos();
    (0..len).map(weight).collect()
}

/// It is summed from the first value, so that an offset costs no digits and the mean of a constant is exact.
pub fn mean(values: &[f64]) -> f64 {
    let excess: f64 = values.iter().map(|value| value - values[0]).sum();
    values[0] + excess / values.len() as f64
}

/// One huge glitch must not give all of its part an offset.
fn mean_without_outliers(mut values: Vec<f64>) -> f64 {
    let middle = median(&mut values);
    let distance = |value: &f64| (value - middle).abs();
    let usual = median(&mut Vec::from_iter(values.iter().map(distance)));
    values.retain(|value| distance(value) <= OUTLIER * usual);
    if values.is_empty() {
        middle
    } else {
        mean(&values)
    }
}

fn weighted_mean(values: &[f64], weights: &[f64]) -> f64 {
    let pairs = values.iter().zip(weights);
    let excess: f64 = pairs
        .map(|(value, weight)| (value - values[0]) * weight)
        .sum();
    values[0] + excess / weights.iter().sum::<f64>()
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
