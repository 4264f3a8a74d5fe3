//! A series through a filter, at its own rate or another.
//!
//! Positions are counted on the *fine* grid, which has `up` steps for each input sample and `down` for each output.
//! That grid and the outputs on it are fixed in GPS time, so no output depends on where a slice begins.

use std::ops::Range;
use std::sync::Arc;

use super::blocks::{BlockPlan, Recipe, in_blocks};
use super::design::{Baseline, Filter, Kernel};
use super::input::{read_input, time_of};
use gwfs_base::error::{Error, Result};
use gwfs_base::job;
use gwfs_dsp::{FastConvolution, Polyphase, constant_runs};
use gwfs_memory::{MemoryNeed, Weighed};
use gwfs_model::{
    Axis, Dtype, GpsTime, Run, SampleInterval, SampledTime, Scope, Series, SeriesKind, Span,
    Supply, Taps, Ticks, Values, object,
};
use gwfs_runtime::Runtime;

/// About so many samples go into a block, or come out of it, unless the filter is longer.
const BLOCK_SAMPLES: u64 = 1 << 17;
/// Where the taps change with time, a block lasts at most this share of an epoch. Each costs much more than a block.
const BLOCKS_PER_EPOCH: u64 = 4;
/// Above this, float64 cannot hold every integer.
const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;
/// A block of a long filter has so many hops, since it has to transform the whole length of that anew.
const MOST_HOPS: u64 = 4;
/// A series of more rows passes the limit on size and is refused. Counting stops here, so that it cannot overflow first.
const TOO_MANY_ROWS: u64 = 1 << 60;

/// The outputs that one run of the input gives.
struct OutputRun {
    input: Run,
    rows: Range<u64>,
    /// The position of the first, counted from the input run's first sample.
    first_position: u64,
    start: Ticks,
}

enum Method {
    Fast(FastConvolution),
    Polyphase(Polyphase),
}

/// A kernel in the form in which it is applied.
struct Prepared {
    from: GpsTime,
    method: Method,
    gain_at_0_hz: f64,
    levels: Vec<Baseline>,
}

struct Filtered {
    runtime: Arc<Runtime>,
    input: Arc<Series>,
    filter: Filter,
    runs: Vec<OutputRun>,
    output_time: SampledTime,
}

pub fn apply(runtime: &Arc<Runtime>, input: &Arc<Series>, filter: Filter) -> Result<Series> {
    let time = time_of(input);
    let Some(interval) = time.interval.scaled(filter.down, filter.up) else {
        return Err(Error::no_data("times at that rate cannot be kept exact"));
    };
    let (runs, lost_runs) = output_runs(time, &filter, interval);
    if runs.is_empty() {
        let seconds = filter.seconds(time.interval.rate());
        let half = seconds / 2.0;
        return Err(Error::no_samples(format_args!(
            "the filter lasts {seconds:.4} s, which is longer than any run of the data here; it takes {half:.4} s from each end"
        )));
    }
    let mut values = output_values(input, &filter, &lost_runs);
    let stretches = runs
        .iter()
        .map(|run| (run.start, run.rows.end - run.rows.start));
    let output_time = SampledTime::new(interval, stretches);
    let axes = vec![Axis::Sampled(output_time.clone())];
    let filled_rows = rows_reaching_padding(input, &filter, &runs);
    let footprint = size_of_val(&runs[..]) + size_of_val(&*values.derivation.omissions.short_runs);
    let shape = block_shape(&filter, input, &output_time, values.dtype.size());
    let len = filter.len();
    let filtered = Arc::new(Filtered {
        runtime: runtime.clone(),
        input: input.clone(),
        filter,
        runs,
        output_time,
    });
    let supply = Supply {
        footprint,
        ..in_blocks(runtime, input, shape, filtered.clone())
    };
    let at = Arc::new(move |time| filtered.taps_at(time));
    values.derivation.taps = Some(Taps { len, at });
    Ok(input
        .with_values(Scope::Signal, values, supply)
        .laid_out(axes, filled_rows))
}

fn output_values(input: &Series, filter: &Filter, lost_runs: &[Span]) -> Values {
    let rate = time_of(input).interval.rate();
    let mut facts = object!("taps": filter.len(), "taps_per_second": rate * filter.up as f64);
    facts.extend(filter.facts.clone());
    let dtype = if input.dtype().is_complex() {
        Dtype::C128
    } else {
        Dtype::F64
    };
    let mut values = input.values().filtered(dtype, facts);
    let derivation = &mut values.derivation;
    let short_runs = &mut derivation.omissions.short_runs;
    *short_runs = [&short_runs[..], lost_runs].concat().into();
    derivation.trimmed_seconds += filter.half_len as f64 / (rate * filter.up as f64);
    derivation.pass_band.start = derivation.pass_band.start.max(filter.pass_band.start);
    derivation.pass_band.end = derivation.pass_band.end.min(filter.pass_band.end);
    if filter.whitens {
        derivation.is_white = true;
        values.unit.clear();
    }
    if let SeriesKind::Baseband(baseband) = &mut values.kind {
        baseband.scale_rate(filter.up as f64 / filter.down as f64);
    }
    values
}

/// The runs of the output, and the times of the input's runs that are too short to give any.
fn output_runs(
    time: &SampledTime,
    filter: &Filter,
    output_step: SampleInterval,
) -> (Vec<OutputRun>, Vec<Span>) {
    let (up, down, half_len) = (
        i128::from(filter.up),
        i128::from(filter.down),
        i128::from(filter.half_len),
    );
    let mut runs = Vec::new();
    let mut lost_runs = Vec::new();
    let mut total_rows = 0u64;
    for run in time.runs.iter() {
        let (origin, lag) = fine_position(time.interval, run.start, up);
        let last_sample = origin + (i128::from(run.rows) - 1) * up;
        let first = (origin + half_len + down - 1).div_euclid(down);
        let end = (last_sample - half_len).div_euclid(down) + 1;
        if first >= end {
            lost_runs.push(time.span_of(run.row_range()));
            continue;
        }
        let count = (end - first).min(TOO_MANY_ROWS.into()) as u64;
        let rows = total_rows..(total_rows + count).min(TOO_MANY_ROWS);
        total_rows = rows.end;
        let first_position = first * down - origin;
        let start = match up == down {
            true => time.interval.after(run.start, first_position),
            false => output_step.after(
                (lag * output_step.nanosecond() as f64).round() as i128,
                first,
            ),
        };
        runs.push(OutputRun {
            input: *run,
            rows,
            first_position: first_position as u64,
            start,
        });
    }
    (runs, lost_runs)
}

/// The position of a sample on the fine grid that starts at GPS 0, and the nanoseconds by which it lies after that.
fn fine_position(interval: SampleInterval, instant: Ticks, up: i128) -> (i128, f64) {
    // Files round their start times to nanoseconds, and that must not move the grid.
    let rounding = (interval.nanosecond() * up).min(interval.ticks() / 4);
    let within_sample = instant.rem_euclid(interval.ticks()) * up;
    let steps = (within_sample + rounding) / interval.ticks();
    let rest = within_sample - steps * interval.ticks();
    let lag = if rest.abs() < rounding {
        0.0
    } else {
        rest as f64 / (up * interval.nanosecond()) as f64
    };
    (instant.div_euclid(interval.ticks()) * up + steps, lag)
}

/// The rows of the output that are made from any padding. They are NaN, and count as padding themselves.
fn rows_reaching_padding(input: &Series, filter: &Filter, runs: &[OutputRun]) -> Vec<Range<u64>> {
    let mut reaching: Vec<Range<u64>> = Vec::new();
    for filled in input.filled_rows() {
        let Some(run) =
            runs.get(runs.partition_point(|run| run.input.row_range().end <= filled.start))
        else {
            break;
        };
        let outputs_before = |position: i128| {
            let count = (position - i128::from(run.first_position) + i128::from(filter.down) - 1)
                .div_euclid(filter.down.into());
            run.rows.start + count.clamp(0, (run.rows.end - run.rows.start).into()) as u64
        };
        let position_of =
            |row: u64| (i128::from(row) - i128::from(run.input.first_row)) * i128::from(filter.up);
        let half_len = i128::from(filter.half_len);
        let rows = outputs_before(position_of(filled.start) - half_len)
            ..outputs_before(position_of(filled.end - 1) + half_len + 1);
        match reaching.last_mut() {
            _ if rows.is_empty() => {}
            Some(last) if rows.start < last.end => last.end = rows.end,
            _ => reaching.push(rows),
        }
    }
    reaching
}

fn is_fast(filter: &Filter) -> bool {
    filter.up == filter.down && filter.half_len > 0
}

fn prepared_bytes(filter: &Filter) -> u64 {
    match is_fast(filter) {
        true => FastConvolution::bytes(filter.len()),
        false => 8 * filter.len() + 64 * filter.up,
    }
}

/// Once a kernel is designed, only its taps are left.
fn preparing_bytes(filter: &Filter) -> u64 {
    let taps_and_prepared = 8 * filter.len() + prepared_bytes(filter);
    filter.design_bytes.max(taps_and_prepared)
}

fn block_shape(filter: &Filter, input: &Series, output: &SampledTime, row_bytes: u64) -> BlockPlan {
    let rows_per_block = if filter.up == filter.down {
        let hop = FastConvolution::hop(filter.len());
        let most = filter.epoch_seconds.map_or(u64::MAX, |seconds| {
            (seconds as f64 * output.interval.rate()) as u64 / BLOCKS_PER_EPOCH
        });
        let wanted = filter.len().clamp(BLOCK_SAMPLES, MOST_HOPS * BLOCK_SAMPLES);
        wanted.next_multiple_of(hop).min(most)
    } else {
        let input_rows = BLOCK_SAMPLES.max(filter.len() / filter.up);
        (input_rows * filter.up / filter.down).clamp(1, BLOCK_SAMPLES)
    };
    let total_rows = output.len();
    let rows = rows_per_block.min(total_rows);
    let input_rows = (rows * filter.down + filter.len()) / filter.up;
    let transforms = match is_fast(filter) {
        true => FastConvolution::working_bytes(filter.len(), rows),
        false => 0,
    };
    // The input as float64 lies beside its bytes at first, and then beside the work on it.
    let beside_input = (input_rows * row_bytes).max(transforms + rows * row_bytes);
    let filtering = prepared_bytes(filter) + input_rows * row_bytes + beside_input;
    BlockPlan {
        total_rows,
        row_bytes,
        rows_per_block,
        input_rows: (rows_per_block * filter.down + filter.len()) / filter.up,
        read_bytes: input_rows * input.point_bytes(),
        held_bytes: prepared_bytes(filter),
        peak_bytes: filtering.max(preparing_bytes(filter)),
    }
}

impl Filtered {
    fn taps_at(&self, time: GpsTime) -> Result<Arc<[f64]>> {
        let filter = &self.filter;
        let epoch = filter.epoch_of(time);
        let what = ("taps", filter.identity, epoch.start);
        let need = MemoryNeed::Computing(filter.design_bytes);
        let kernels: Arc<[Kernel]> = self.runtime.memory.costly(what, need, || {
            let kernels = (filter.kernels)(&epoch)?;
            Ok(Weighed {
                bytes: 8 * filter.len() * kernels.len() as u64,
                value: kernels.into(),
            })
        })?;
        let begun = kernels.partition_point(|kernel| kernel.from <= time);
        Ok(kernels[begun - 1].taps.clone())
    }

    /// The kernels of an epoch, in order of time.
    fn prepared(&self, epoch: &Span) -> Result<Arc<[Prepared]>> {
        let (filter, memory) = (&self.filter, &self.runtime.memory);
        let what = ("prepared taps", filter.identity, epoch.start);
        memory.costly(what, MemoryNeed::Computing(preparing_bytes(filter)), || {
            let mut prepared = Vec::new();
            let mut bytes = 0;
            for Kernel {
                from,
                taps,
                gain_at_0_hz,
                levels,
            } in (filter.kernels)(epoch)?
            {
                let method = match is_fast(filter) {
                    true => Method::Fast(FastConvolution::new(memory, &taps, gain_at_0_hz)?),
                    false => Method::Polyphase(Polyphase::new(&taps, filter.up, filter.down)),
                };
                bytes += prepared_bytes(filter) + size_of_val(&levels[..]) as u64;
                prepared.push(Prepared {
                    from,
                    method,
                    gain_at_0_hz,
                    levels,
                });
            }
            Ok(Weighed {
                bytes,
                value: prepared.into(),
            })
        })
    }

    /// Computes some rows of one run with one kernel.
    fn compute_stretch(
        &self,
        run: &OutputRun,
        kernel: &Prepared,
        rows: Range<u64>,
        out: &mut [u8],
    ) -> Result<()> {
        let Filter {
            up, down, half_len, ..
        } = self.filter;

        let count = rows.end - rows.start;
        let first_tap = u128::from(run.first_position - half_len)
            + u128::from(rows.start - run.rows.start) * u128::from(down);
        let first_row = first_tap.div_ceil(up.into());
        let lead = (first_row * u128::from(up) - first_tap) as u64;
        let first_row = run.input.first_row + first_row as u64;
        let input_rows = ((count - 1) * down + 2 * half_len - lead) / up + 1;
        let mut values = read_input(
            &self.runtime,
            &self.input,
            first_row..first_row + input_rows,
        )?;
        if kernel.gain_at_0_hz == 0.0 {
            self.require_exact(&values)?;
        }
        let parts = self.input.dtype().parts();
        for part in 0..parts {
            let own_values = match parts {
                1 => std::mem::take(&mut values),
                _ => values.iter().skip(part).step_by(parts).copied().collect(),
            };
            let mut filtered = match &kernel.method {
                Method::Fast(convolution) => {
                    convolution.apply(&self.runtime.memory, &own_values)?
                }
                Method::Polyphase(polyphase) => polyphase.apply(&own_values, lead, count),
            };
            self.keep_constants(kernel, &own_values, lead, &mut filtered);
            subtract_levels(kernel, first_row + half_len, &mut filtered);
            let words = out.as_chunks_mut().0.iter_mut();
            for (out, value) in words.skip(part).step_by(parts).zip(filtered) {
                *out = value.to_le_bytes();
            }
        }
        Ok(())
    }

    /// Fails for integers that a float64 would round. With the offset taken away, their rounding could be all that is
    /// left.
    fn require_exact(&self, values: &[f64]) -> Result<()> {
        let is_wide = matches!(self.input.dtype(), Dtype::I64 | Dtype::U64);
        if is_wide && values.iter().any(|value| value.abs() >= EXACT_INTEGERS) {
            return Err(Error::no_data(format_args!(
                "{}: integers from 2^53 on cannot be filtered, as float64 lacks their last digits",
                self.input.name()
            )));
        }
        Ok(())
    }

    /// Where the input stands still, so does the output. A later step would take its rounding error for noise.
    fn keep_constants(&self, kernel: &Prepared, input: &[f64], lead: u64, output: &mut [f64]) {
        let Filter {
            up, down, half_len, ..
        } = self.filter;
        let least_len = (2 * half_len / up).max(2);
        for run in constant_runs(input, least_len as usize) {
            // In fine steps, the first tap must lie after the sample before the run, and the last before the one after.
            let first_tap = (run.start as u64 * up + lead + 1).saturating_sub(up);
            let first_tap_end = (run.end as u64 * up + lead).saturating_sub(2 * half_len);
            let end = output.len().min(first_tap_end.div_ceil(down) as usize);
            let start = end.min(first_tap.div_ceil(down) as usize);
            // Adding 0 turns -0 into 0.
            output[start..end].fill(input[run.start] * kernel.gain_at_0_hz + 0.0);
        }
    }
}

/// The first output lies at the input's `first_row`.
fn subtract_levels(kernel: &Prepared, first_row: u64, output: &mut [f64]) {
    let mut end = output.len();
    for level in kernel.levels.iter().rev() {
        let start = end.min(level.from_row.saturating_sub(first_row) as usize);
        for value in &mut output[start..end] {
            *value -= level.value * kernel.gain_at_0_hz;
        }
        end = start;
    }
}

impl Recipe for Arc<Filtered> {
    fn compute(&self, mut rows: Range<u64>, mut out: &mut [u8]) -> Result<()> {
        let row_bytes = out.len() / (rows.end - rows.start) as usize;
        let time = &self.output_time;
        while !rows.is_empty() {
            job::check()?;
            let run = &self.runs[self.runs.partition_point(|run| run.rows.end <= rows.start)];
            let start = time.interval.time(time.instant_of(rows.start));
            let epoch = self.filter.epoch_of(start);
            let kernels = self.prepared(&epoch)?;
            let begun = kernels.partition_point(|kernel| kernel.from <= start);
            let kernel_end = kernels.get(begun).map_or(epoch.end, |next| next.from);
            let kernel_end = time.rows_before(kernel_end).max(rows.start + 1);
            let end = rows.end.min(run.rows.end).min(kernel_end);
            let (share, rest) = out.split_at_mut((end - rows.start) as usize * row_bytes);
            self.compute_stretch(run, &kernels[begun - 1], rows.start..end, share)?;
            rows.start = end;
            out = rest;
        }
        Ok(())
    }
}
