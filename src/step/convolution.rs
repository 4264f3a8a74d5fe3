//! Running taps over samples. Both ways give only those outputs whose every tap lies on a sample.

use std::ops::Range;
use std::sync::Arc;

use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::num_complex::Complex64;

use super::design::Kernel;
use crate::base::simd::with_avx2;

/// Shorter transforms cost more in overhead than they save.
const SHORTEST_FFT: u64 = 1 << 12;
/// A transform is four times as long as the filter, unless that passes this. It is then twice as long.
const COMFORTABLE_FFT: u64 = 1 << 20;
/// Sums that are kept apart, so that the processor can add several at once.
const LANES: usize = 16;
/// Samples that are so much smaller than the largest of a transform would lose half their digits in it.
const QUIET: f64 = 1e-7;

/// Overlap-save, for a filter that keeps the rate.
pub struct FastConvolution {
    taps: usize,
    gain_at_0_hz: f64,
    /// The transform of the taps, scaled so that the inverse needs no scaling.
    response: Vec<Complex64>,
    forward: Arc<dyn RealToComplex<f64>>,
    inverse: Arc<dyn ComplexToReal<f64>>,
}

impl FastConvolution {
    pub fn fft_len(taps: u64) -> u64 {
        let ample = (4 * taps).next_power_of_two().min(COMFORTABLE_FFT);
        ample.max((2 * taps).next_power_of_two()).max(SHORTEST_FFT)
    }

    pub fn new(kernel: &Kernel) -> Self {
        let taps = &kernel.taps;
        let len = Self::fft_len(taps.len() as u64) as usize;
        let mut planner = RealFftPlanner::new();
        let forward = planner.plan_fft_forward(len);
        let mut scaled: Vec<f64> = taps.iter().map(|tap| tap / len as f64).collect();
        scaled.resize(len, 0.0);
        let mut response = forward.make_output_vec();
        forward
            .process(&mut scaled, &mut response)
            .expect("the lengths fit the plan");
        Self {
            taps: taps.len(),
            gain_at_0_hz: kernel.gain_at_0_hz,
            response,
            forward,
            inverse: planner.plan_fft_inverse(len),
        }
    }

    /// Output `i` is made from the inputs `i..i + taps`, and is NaN unless they are all finite.
    pub fn apply(&self, input: &[f64]) -> Vec<f64> {
        let mut output = vec![f64::NAN; input.len() + 1 - self.taps];
        self.fill_where_at_most(f64::MAX, input, &mut output);
        output
    }

    /// Fills the outputs that have no input above `limit` in size.
    ///
    /// A transform spreads a NaN, or the rounding error of a huge value, over all its outputs. So those that such
    /// a value does not reach are computed from a stretch without it.
    fn fill_where_at_most(&self, limit: f64, input: &[f64], output: &mut [f64]) {
        for stretch in long_runs(input, self.taps, |_, value| value.abs() <= limit) {
            let output = &mut output[stretch.start..=stretch.end - self.taps];
            let input = &input[stretch];
            let (least, most) = extremes(input);
            if least == most {
                output.fill(least * self.gain_at_0_hz);
                continue;
            }
            self.convolve(input, least.midpoint(most), output);
            self.fill_where_at_most(QUIET * most.max(-least), input, output);
        }
    }

    /// The `offset` goes round the transform, and so adds no rounding error to it.
    fn convolve(&self, input: &[f64], offset: f64, output: &mut [f64]) {
        let len = self.forward.len();
        let hop = len - self.taps + 1;
        let mut segment = Vec::with_capacity(len);
        let mut spectrum = self.forward.make_output_vec();
        let mut scratch = vec![
            Complex64::ZERO;
            self.forward
                .get_scratch_len()
                .max(self.inverse.get_scratch_len())
        ];
        for (number, output) in output.chunks_mut(hop).enumerate() {
            let values = input[number * hop..].iter().take(len);
            segment.clear();
            segment.extend(values.map(|value| value - offset));
            segment.resize(len, 0.0);
            let outcome =
                self.forward
                    .process_with_scratch(&mut segment, &mut spectrum, &mut scratch);
            outcome.expect("the lengths fit the plan");
            for (bin, gain) in spectrum.iter_mut().zip(&self.response) {
                *bin *= gain;
            }
            // These two are real. After an overflow they might not look so, and the plan would refuse them.
            spectrum[0].im = 0.0;
            spectrum[len / 2].im = 0.0;
            let outcome =
                self.inverse
                    .process_with_scratch(&mut spectrum, &mut segment, &mut scratch);
            outcome.expect("the lengths fit the plan");
            for (out, value) in output.iter_mut().zip(&segment[self.taps - 1..]) {
                *out = value + offset * self.gain_at_0_hz;
            }
        }
    }
}

/// The least and the greatest. It has lanes and no branch, so that the compiler vectorises it.
fn extremes(values: &[f64]) -> (f64, f64) {
    let mut least = [f64::INFINITY; LANES];
    let mut most = [f64::NEG_INFINITY; LANES];
    let (whole, rest) = values.as_chunks::<LANES>();
    let mut last = [values[0]; LANES];
    last[..rest.len()].copy_from_slice(rest);
    for values in whole.iter().chain([&last]) {
        for (lane, &value) in values.iter().enumerate() {
            least[lane] = if value < least[lane] {
                value
            } else {
                least[lane]
            };
            most[lane] = if value > most[lane] {
                value
            } else {
                most[lane]
            };
        }
    }
    (
        least.into_iter().fold(f64::INFINITY, f64::min),
        most.into_iter().fold(f64::NEG_INFINITY, f64::max),
    )
}

/// The stretches of at least `least_len` equal, finite values.
pub fn constant_runs(values: &[f64], least_len: usize) -> Vec<Range<usize>> {
    long_runs(values, least_len, |one, other| {
        one == other && one.is_finite()
    })
}

/// The stretches of at least `least_len` values of which each `goes_with` the others, and with itself.
///
/// It probes only every `least_len`th value, so it takes next to no time where there are none.
fn long_runs(
    values: &[f64],
    least_len: usize,
    goes_with: impl Fn(f64, f64) -> bool,
) -> Vec<Range<usize>> {
    let mut runs = Vec::new();
    let mut probe = least_len - 1;
    while let Some(&probed) = values.get(probe) {
        let belongs = |value: &&f64| goes_with(probed, **value);
        let from_probe = values[probe..].iter().take_while(belongs).count();
        if from_probe > 0 {
            let before = values[..probe].iter().rev().take_while(belongs).count();
            if before + from_probe >= least_len {
                runs.push(probe - before..probe + from_probe);
            }
        }
        probe += from_probe.max(1) + least_len - 1;
    }
    runs
}

/// For a change of rate. Only the outputs that are kept are computed, and only with the taps that meet a sample.
pub struct Polyphase {
    up: u64,
    down: u64,
    /// Every `up`th tap, from each of the first `up` on. The taps are symmetric, so their order does not matter.
    phases: Vec<Vec<f64>>,
}

impl Polyphase {
    pub fn new(taps: &[f64], up: u64, down: u64) -> Self {
        let phase = |first: usize| {
            taps.iter()
                .skip(first)
                .step_by(up as usize)
                .copied()
                .collect()
        };
        Self {
            up,
            down,
            phases: (0..up as usize).map(phase).collect(),
        }
    }

    /// The first tap of the first output lies `lead` fine steps before `input[0]`. That is less than one sample.
    pub fn apply(&self, input: &[f64], lead: u64, count: u64) -> Vec<f64> {
        let mut output = vec![0.0; count as usize];
        with_avx2(
            #[inline(always)]
            || {
                for (number, out) in output.iter_mut().enumerate() {
                    let position = number as u64 * self.down;
                    let first = position.saturating_sub(lead).div_ceil(self.up);
                    let taps = &self.phases[(first * self.up + lead - position) as usize];
                    *out = dot(taps, &input[first as usize..][..taps.len()]);
                }
            },
        );
        output
    }
}

#[inline(always)]
fn dot(taps: &[f64], values: &[f64]) -> f64 {
    let (whole_taps, last_taps) = taps.as_chunks::<LANES>();
    let (whole_values, last_values) = values.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for (taps, values) in whole_taps.iter().zip(whole_values) {
        for lane in 0..LANES {
            sums[lane] += taps[lane] * values[lane];
        }
    }
    let rest: f64 = last_taps
        .iter()
        .zip(last_values)
        .map(|(tap, value)| tap * value)
        .sum();
    sums.iter().sum::<f64>() + rest
}
