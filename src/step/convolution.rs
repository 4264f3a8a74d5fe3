//! Running taps over samples. Both ways give only those outputs whose every tap lies on a sample.

use std::sync::Arc;

use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::num_complex::Complex64;

use crate::base::simd::with_avx2;

/// Shorter transforms cost more in overhead than they save.
const SHORTEST_FFT: u64 = 1 << 12;
/// A transform is four times as long as the filter, unless that passes this. It is then twice as long.
const COMFORTABLE_FFT: u64 = 1 << 20;
/// Sums that are kept apart, so that the processor can add several at once.
const LANES: usize = 16;

/// Overlap-save, for a filter that keeps the rate.
pub struct FastConvolution {
    taps: usize,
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

    pub fn new(taps: &[f64]) -> Self {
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
            response,
            forward,
            inverse: planner.plan_fft_inverse(len),
        }
    }

    pub fn apply(&self, input: &[f64]) -> Vec<f64> {
        let len = self.forward.len();
        let hop = len - self.taps + 1;
        let count = input.len() + 1 - self.taps;
        let mut output = Vec::with_capacity(count);
        let mut segment = Vec::with_capacity(len);
        let mut spectrum = self.forward.make_output_vec();
        let mut scratch = vec![
            Complex64::ZERO;
            self.forward
                .get_scratch_len()
                .max(self.inverse.get_scratch_len())
        ];
        for start in (0..count).step_by(hop) {
            // One NaN would spoil a whole transform, so it goes in as 0, and its own outputs are spoilt afterwards.
            let values = input[start..].iter().take(len);
            segment.clear();
            segment.extend(values.map(|value| if value.is_finite() { *value } else { 0.0 }));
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
            output.extend_from_slice(&segment[self.taps - 1..][..hop.min(count - start)]);
        }
        self.spoil(input, &mut output);
        output
    }

    /// Output `i` is made from the inputs `i..i + taps`.
    fn spoil(&self, input: &[f64], output: &mut [f64]) {
        let mut spoilt_up_to = 0;
        for (index, _) in input
            .iter()
            .enumerate()
            .filter(|(_, value)| !value.is_finite())
        {
            let end = output.len().min(index + 1);
            output[(index + 1).saturating_sub(self.taps).max(spoilt_up_to)..end].fill(f64::NAN);
            spoilt_up_to = end;
        }
    }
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
