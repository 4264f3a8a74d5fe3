//! Telling noise from silence and from rounding error, and averages that outliers and offsets do not spoil.

use gwfs_model::Dtype;

/// Faint noise in integers often repeats a value, so fewer equal samples than this are no constant stretch.
const LEAST_CONSTANT: u64 = 32;
/// An amplitude this far below the samples' spread comes from the arithmetic that made them.
const DYNAMIC_RANGE: f64 = 1e-10;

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

/// The arithmetic mean. It is summed from the first value, so that an offset costs no digits and the mean of a constant
/// is exact.
pub fn mean(values: &[f64]) -> f64 {
    let excess: f64 = values.iter().map(|value| value - values[0]).sum();
    values[0] + excess / values.len() as f64
}

/// The median of at least one value. Of an even count it is the mean of the middle two.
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
pub fn median_bias(count: usize) -> f64 {
    1.0 + (1..=(count - 1) / 2)
        .map(|k| 1.0 / (2 * k + 1) as f64 - 1.0 / (2 * k) as f64)
        .sum::<f64>()
}
