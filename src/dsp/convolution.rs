//! Running taps over samples. Both ways give only those outputs whose every tap lies on a sample.

use std::collections::VecDeque;
use std::ops::Range;

use rustfft::num_complex::Complex64;

use super::fft::{self, RealForward, RealInverse};
use gwfs_base::error::Result;
use gwfs_base::simd::with_avx2;
use gwfs_memory::Memory;

/// Shorter transforms cost more in overhead than they save.
const SHORTEST_FFT: u64 = 1 << 12;
/// A transform is four times as long as the filter, up to this. A filter of over half this is cut into parts.
pub const LONGEST_FFT: u64 = 1 << 18;
/// Sums that are kept apart, so that the processor can add several at once.
const LANES: usize = 16;
/// Samples that are so much smaller than the largest of a transform would lose half their digits in it.
const QUIET: f64 = 1e-7;

/// Overlap-save, for a filter that keeps the rate.
///
/// Each *segment* of the input is transformed once, and starts one *hop* after the last. A short filter gives a hop of
/// outputs from one segment. A long one is cut into parts of one hop each, so that no transform grows with it. With
/// three parts, the outputs of hop 5 are the sum of part 0 on segment 5, part 1 on segment 6, and part 2 on segment 7.
pub struct FastConvolution {
    taps: usize,
    gain_at_0_hz: f64,
    /// The conjugate transform of each part, scaled so that the inverse needs no scaling.
    responses: Vec<Vec<Complex64>>,
}

/// The FFT plans of one length. They are cached apart from the filters, as many filters share them.
struct Plans {
    forward: RealForward,
    inverse: RealInverse,
}

impl FastConvolution {
    fn fft_len(taps: u64) -> u64 {
        let ample = (4 * (taps - 1)).next_power_of_two();
        ample.clamp(SHORTEST_FFT, LONGEST_FFT)
    }

    fn taps_per_part(taps: u64) -> u64 {
        taps.min(LONGEST_FFT / 2)
    }

    /// The outputs that one inverse transform gives.
    pub fn hop(taps: u64) -> u64 {
        match taps > LONGEST_FFT / 2 {
            true => LONGEST_FFT / 2,
            false => Self::fft_len(taps) - taps + 1,
        }
    }

    /// The memory that it holds.
    pub fn bytes(taps: u64) -> u64 {
        let len = Self::fft_len(taps);
        8 * len * taps.div_ceil(Self::taps_per_part(taps))
    }

    /// The memory that making so many outputs takes besides them.
    pub fn working_bytes(taps: u64, outputs: u64) -> u64 {
        let parts = taps.div_ceil(Self::taps_per_part(taps));
        let (len, sums) = (
            Self::fft_len(taps),
            outputs.div_ceil(Self::hop(taps)).min(parts),
        );
        8 * len * (3 + sums) + 2 * fft::real_plan_bytes(len as usize)
    }

    pub fn new(memory: &Memory, taps: &[f64], gain_at_0_hz: f64) -> Result<Self> {
        let len = Self::fft_len(taps.len() as u64) as usize;
        let forward = fft::real_forward(memory, len)?;
        let mut responses = Vec::new();
        for part in taps.chunks(Self::taps_per_part(taps.len() as u64) as usize) {
            let mut scaled: Vec<f64> = part.iter().map(|tap| tap / len as f64).collect();
            scaled.resize(len, 0.0);
            let mut response = forward.make_output_vec();
            forward
                .process(&mut scaled, &mut response)
                .expect("the lengths fit the plan");
            responses.push(response.iter().map(Complex64::conj).collect());
        }
        Ok(Self {
            taps: taps.len(),
            gain_at_0_hz,
            responses,
        })
    }

    /// Output `i` is made from the inputs `i..i + taps`, and is NaN unless they are all finite.
    pub fn apply(&self, memory: &Memory, input: &[f64]) -> Result<Vec<f64>> {
        let len = Self::fft_len(self.taps as u64) as usize;
        let plans = Plans {
            forward: fft::real_forward(memory, len)?,
            inverse: fft::real_inverse(memory, len)?,
        };
        let mut output = vec![f64::NAN; input.len() + 1 - self.taps];
        self.fill_where_at_most(&plans, f64::MAX, input, &mut output);
        Ok(output)
    }

    /// Fills the outputs that have no input above `limit` in size.
    ///
    /// A transform spreads a NaN, or the rounding error of a huge value, over all its outputs. So those that such
    /// a value does not reach are computed from a stretch without it.
    fn fill_where_at_most(&self, plans: &Plans, limit: f64, input: &[f64], output: &mut [f64]) {
        for stretch in long_runs(input, self.taps, |_, value| value.abs() <= limit) {
            let output = &mut output[stretch.start..=stretch.end - self.taps];
            let input = &input[stretch];
            let (least, most) = extremes(input);
            if least == most {
                output.fill(least * self.gain_at_0_hz);
                continue;
            }
            self.convolve(plans, input, least.midpoint(most), output);
            self.fill_where_at_most(plans, QUIET * most.max(-least), input, output);
        }
    }

    /// The `offset` goes round the transform, and so adds no rounding error to it.
    fn convolve(&self, plans: &Plans, input: &[f64], offset: f64, output: &mut [f64]) {
        let len = plans.forward.len();
        let hop = Self::hop(self.taps as u64) as usize;
        let (hops, parts) = (output.len().div_ceil(hop), self.responses.len());
        let mut segment = Vec::with_capacity(len);
        let mut spectrum = plans.forward.make_output_vec();
        let scratch_len = plans
            .forward
            .get_scratch_len()
            .max(plans.inverse.get_scratch_len());
        let mut scratch = vec![Complex64::ZERO; scratch_len];
        // The transforms of the hops that have begun and are not complete, oldest first.
        let mut sums: VecDeque<Vec<Complex64>> = VecDeque::new();
        let mut spare_sum = Vec::new();
        let mut outputs = output.chunks_mut(hop);
        for number in 0..hops + parts - 1 {
            let values = input[number * hop..].iter().take(len);
            segment.clear();
            segment.extend(values.map(|value| value - offset));
            segment.resize(len, 0.0);
            plans
                .forward
                .process_with_scratch(&mut segment, &mut spectrum, &mut scratch)
                .expect("the lengths fit the plan");
            let part_of_oldest = number.min(parts - 1);
            for (sum, response) in sums
                .iter_mut()
                .zip(self.responses[..=part_of_oldest].iter().rev())
            {
                for (sum, product) in sum.iter_mut().zip(products(&spectrum, response)) {
                    *sum += product;
                }
            }
            if number < hops {
                spare_sum.clear();
                spare_sum.extend(products(&spectrum, &self.responses[0]));
                sums.push_back(std::mem::take(&mut spare_sum));
            }
            if number < parts - 1 {
                continue;
            }
            let mut complete = sums.pop_front().expect("each hop has begun before it ends");
            // These two are real. After an overflow they might not look so, and the plan would refuse them.
            complete[0].im = 0.0;
            complete[len / 2].im = 0.0;
            plans
                .inverse
                .process_with_scratch(&mut complete, &mut segment, &mut scratch)
                .expect("the lengths fit the plan");
            spare_sum = complete;
            for (out, value) in outputs.next().into_iter().flatten().zip(&segment) {
                *out = value + offset * self.gain_at_0_hz;
            }
        }
    }
}

fn products(a: &[Complex64], b: &[Complex64]) -> impl Iterator<Item = Complex64> {
    a.iter().zip(b).map(|(a, b)| a * b)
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

/// A filter that changes the rate. Only the outputs that are kept are computed, and only with the taps that meet a
/// sample.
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
