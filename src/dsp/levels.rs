//! Lasting changes in the level of noise, such as a lock loss.
//!
//! A median over segments from both sides of such a change describes neither side. So whoever whitens first finds the
//! stretches of segments in which the level is steady, and takes a spectrum of each.

use std::ops::Range;

use super::noise::median;

/// A band has at least so many bins, and a spectrum has at most so many bands.
const FEWEST_BINS: usize = 16;
const MOST_BANDS: usize = 256;
/// Each band is compared with its level in the quietest segments, which are one in so many.
const QUIET_ONE_IN: usize = 8;
/// Two to this power, summed over all bands, still fits a float64.
const HIGHEST_LEVEL: f64 = 900.0;
/// A change is at least this large: a quarter more in amplitude.
const LEAST_CHANGE: f64 = 0.64;
/// A change is also so many times the usual difference between two successive segments.
const LEAST_SIGNIFICANCE: f64 = 5.0;
/// This bounds the work on a level that never settles.
const MOST_SPLITS: usize = 128;

/// The power of some segments in broad bands, as binary logarithms. A mean of logarithms ignores narrow lines.
pub struct BandPowers {
    bins_per_band: usize,
    bands: usize,
    /// One segment after another, each with all its bands.
    logarithms: Vec<f64>,
}

impl BandPowers {
    /// `bins` is the length of each spectrum, and is at least 2.
    pub fn new(bins: usize) -> Self {
        let without_0_hz = bins - 1;
        let bins_per_band = (bins / MOST_BANDS).max(FEWEST_BINS).min(without_0_hz);
        Self {
            bins_per_band,
            bands: without_0_hz / bins_per_band,
            logarithms: Vec::new(),
        }
    }

    /// Adds a segment, whose power in each bin `power_of` gives.
    pub fn push(&mut self, power_of: impl Fn(usize) -> f64) {
        for band in 0..self.bands {
            let first = 1 + band * self.bins_per_band;
            let bins = first..first + self.bins_per_band;
            let sum: f64 = bins.map(|bin| rough_log2(power_of(bin))).sum();
            self.logarithms.push(sum / self.bins_per_band as f64);
        }
    }

    /// The *level* of each segment: the binary logarithm of the variance that it would have, if the quiet segments
    /// whitened it.
    pub fn levels(&self) -> Vec<f64> {
        let quiet = Vec::from_iter((0..self.bands).map(|band| self.quiet_power(band)));
        let level_of = |segment: &[f64]| {
            let excesses = segment.iter().zip(&quiet).map(|(own, quiet)| own - quiet);
            let ratios = excesses.map(|excess| excess.clamp(-HIGHEST_LEVEL, HIGHEST_LEVEL).exp2());
            (ratios.sum::<f64>() / self.bands as f64).log2()
        };
        self.logarithms.chunks(self.bands).map(level_of).collect()
    }

    fn quiet_power(&self, band: usize) -> f64 {
        let mut own = Vec::from_iter(self.logarithms[band..].iter().step_by(self.bands).copied());
        let rank = own.len() / QUIET_ONE_IN;
        *own.select_nth_unstable_by(rank, f64::total_cmp).1
    }
}

/// The binary logarithm to within 0.1, plus a constant. That is what the bits of a float are, and 0 is no exception.
fn rough_log2(power: f64) -> f64 {
    const ONE_OCTAVE: f64 = (1 << 20) as f64;
    f64::from((power.abs().to_bits() >> 32) as i32) / ONE_OCTAVE
}

/// How many segments a change must last. A briefer one is an event, and belongs to the stretch around it.
#[derive(Clone, Copy)]
pub struct Lasting {
    pub louder: usize,
    pub quieter: usize,
}

/// Successive segments whose noise has one level.
pub struct SteadyStretch {
    pub segments: Range<usize>,
    pub level: f64,
}

/// The steady stretches among at least one segment, in order. The segments in which the level changes belong to none.
/// If the level is nowhere steady, all segments count as one stretch.
pub fn steady_stretches(levels: &[f64], lasting: Lasting) -> Vec<SteadyStretch> {
    let without_peaks = flattened(levels, lasting.louder, f64::min, f64::max);
    let smooth = flattened(&without_peaks, lasting.quieter, f64::max, f64::min);
    let least_change = LEAST_CHANGE.max(LEAST_SIGNIFICANCE * usual_difference(levels));
    let mut found = Vec::new();
    split(
        &smooth,
        0..smooth.len(),
        least_change,
        MOST_SPLITS,
        &mut found,
    );
    found.retain(|segments| segments.len() >= lasting.quieter);
    if found.is_empty() {
        found.push(0..smooth.len());
    }
    let with_level = |segments: Range<usize>| SteadyStretch {
        level: median(&mut smooth[segments.clone()].to_vec()),
        segments,
    };
    found.into_iter().map(with_level).collect()
}

/// The row from which the stretch that begins with `segment` takes over from the stretch before it. `first_rows` are
/// those of all segments, and each has `len` rows.
///
/// That is the middle of the segment, which is surely after the change. So no sample before a change is ever scaled by
/// the noise after it. After a gap it is the segment's start.
pub fn takeover_row(first_rows: &[u64], len: u64, segment: usize) -> u64 {
    let start = first_rows[segment];
    match first_rows[..segment].last() {
        Some(earlier) if earlier + len > start => start + len / 2,
        _ => start,
    }
}

type Pick = fn(f64, f64) -> f64;

/// The morphological opening, for `min` and then `max`, or the closing. It removes the peaks, or the dips, that are
/// narrower than `width`, and leaves the edges of wider ones where they are.
fn flattened(values: &[f64], width: usize, first: Pick, second: Pick) -> Vec<f64> {
    let width = width.min(values.len());
    let extreme = |values: &[f64], pick: Pick| values.iter().copied().fold(values[0], pick);
    let of_windows = Vec::from_iter(values.windows(width).map(|window| extreme(window, first)));
    let at = |index: usize| {
        let windows = (index + 1).saturating_sub(width)..of_windows.len().min(index + 1);
        extreme(&of_windows[windows], second)
    };
    (0..values.len()).map(at).collect()
}

/// The median difference between two successive levels.
fn usual_difference(levels: &[f64]) -> f64 {
    let mut differences = Vec::from_iter(levels.windows(2).map(|pair| (pair[1] - pair[0]).abs()));
    match differences.is_empty() {
        true => 0.0,
        false => median(&mut differences),
    }
}

/// Splits `range` at its largest jump, and its parts likewise, until no part holds a change.
fn split(
    levels: &[f64],
    range: Range<usize>,
    least_change: f64,
    splits_left: usize,
    found: &mut Vec<Range<usize>>,
) {
    let own = || levels[range.clone()].iter().copied();
    if own().fold(f64::MIN, f64::max) - own().fold(f64::MAX, f64::min) <= least_change {
        found.push(range);
        return;
    }
    if splits_left == 0 {
        return;
    }
    let jump = |index: &usize| (levels[*index] - levels[index - 1]).abs();
    let largest = (range.start + 1..range.end).max_by(|a, b| jump(a).total_cmp(&jump(b)));
    let cut = largest.expect("a range that holds a change has two levels");
    for part in [range.start..cut, cut..range.end] {
        split(levels, part, least_change, splits_left - 1, found);
    }
}
