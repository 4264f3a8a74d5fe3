//! A series through a filter, at its own rate or another.
//!
//! Positions are counted on the *fine* grid, which has `up` steps for each input sample and `down` for each output.
//! That grid and the outputs on it are fixed in GPS time, so no output depends on where a slice begins.

use std::ops::Range;
use std::sync::Arc;

use super::blocks::{BlockShape, Recipe, in_blocks};
use super::convolution::{FastConvolution, Polyphase};
use super::design::Filter;
use super::input::read_input;
use super::{Values, successor};
use crate::base::error::{Error, Result};
use crate::base::gauge::Charge;
use crate::base::once::OnceResult;
use crate::model::{
    Axis, Dtype, Run, SampleInterval, SampledTime, Series, SeriesKind, Taps, Ticks, computed,
    object,
};
use crate::runtime::Runtime;

/// About so many samples go into a block, or come out of it, unless the filter is longer.
const BLOCK_SAMPLES: u64 = 1 << 17;
/// The copies of its samples that computing a block holds.
const COPIES: u64 = 4;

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

struct Prepared {
    taps: Vec<f64>,
    mean: f64,
    method: Method,
    _charge: Charge,
}

struct Filtered {
    runtime: Arc<Runtime>,
    input: Arc<Series>,
    filter: Filter,
    runs: Vec<OutputRun>,
    prepared: OnceResult<Prepared>,
}

pub fn apply(runtime: &Arc<Runtime>, input: &Arc<Series>, filter: Filter) -> Result<Series> {
    let time = input.sampled().expect("a step has an evenly sampled input");
    let Some(step) = time.step.scaled(filter.down, filter.up) else {
        return Err(Error::no_data("times at that rate cannot be kept exact"));
    };
    let runs = output_runs(time, &filter, step);
    if runs.is_empty() {
        let seconds = filter.len() as f64 * time.step.seconds() / filter.up as f64;
        return Err(Error::no_data(format_args!(
            "its filter lasts {seconds:.4} s, which is longer than any run of the data"
        )));
    }
    let facts =
        object!("taps": filter.len(), "taps_per_second": time.step.rate() * filter.up as f64);
    let mut series = successor(input, Values::Signal, facts);
    series.dtype = if input.dtype.is_complex() {
        Dtype::C128
    } else {
        Dtype::F64
    };
    series.axes = vec![Axis::Sampled(SampledTime::new(
        step,
        runs.iter()
            .map(|run| (run.start, run.rows.end - run.rows.start)),
    ))];
    series.filled_rows = rows_reaching_padding(input, &filter, &runs);
    series.samples_footprint = size_of_val(&runs[..]);
    if let SeriesKind::Baseband(baseband) = &mut series.kind {
        baseband.scale_rate(filter.up as f64 / filter.down as f64);
    }
    let shape = block_shape(&filter, &series);
    let len = filter.len();
    let filtered = Arc::new(Filtered {
        runtime: runtime.clone(),
        input: input.clone(),
        filter,
        runs,
        prepared: OnceResult::default(),
    });
    series.samples = in_blocks(runtime, input, shape, filtered.clone());
    let values = computed(Dtype::F64.size(), move |first, out| {
        for (out, tap) in out
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(&filtered.prepared()?.taps[first as usize..])
        {
            *out = tap.to_le_bytes();
        }
        Ok(())
    });
    series.derivation.taps = Some(Taps { len, values });
    Ok(series)
}

fn output_runs(time: &SampledTime, filter: &Filter, output_step: SampleInterval) -> Vec<OutputRun> {
    let (up, down, half_len) = (
        i128::from(filter.up),
        i128::from(filter.down),
        i128::from(filter.half_len),
    );
    let mut runs = Vec::new();
    let mut total_rows = 0u64;
    for run in time.runs.iter() {
        let (origin, lag) = fine_position(time.step, run.start, up);
        let last_sample = origin + (i128::from(run.rows) - 1) * up;
        let first = (origin + half_len + down - 1).div_euclid(down);
        let end = (last_sample - half_len).div_euclid(down) + 1;
        if first >= end {
            continue;
        }
        // A series that passes the limit on size is refused, and must not overflow before that.
        let rows = total_rows
            ..total_rows
                .saturating_add((end - first).min(1 << 60) as u64)
                .min(1 << 62);
        total_rows = rows.end;
        let first_position = first * down - origin;
        let start = match up == down {
            true => time.step.after(run.start, first_position),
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
    runs
}

/// The position of a sample on the fine grid that starts at GPS 0, and the nanoseconds by which it lies after that.
fn fine_position(step: SampleInterval, instant: Ticks, up: i128) -> (i128, f64) {
    // Files round their start times to nanoseconds, and that must not move the grid.
    let rounding = (step.nanosecond() * up).min(step.ticks() / 4);
    let within_sample = instant.rem_euclid(step.ticks()) * up;
    let steps = (within_sample + rounding) / step.ticks();
    let rest = within_sample - steps * step.ticks();
    let lag = if rest.abs() < rounding {
        0.0
    } else {
        rest as f64 / (up * step.nanosecond()) as f64
    };
    (instant.div_euclid(step.ticks()) * up + steps, lag)
}

/// These are NaN, and count as padding themselves.
fn rows_reaching_padding(input: &Series, filter: &Filter, runs: &[OutputRun]) -> Vec<Range<u64>> {
    let mut reaching: Vec<Range<u64>> = Vec::new();
    for filled in &input.filled_rows {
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

fn block_shape(filter: &Filter, output: &Series) -> BlockShape {
    let rows_per_block = if filter.up == filter.down {
        let hop = FastConvolution::fft_len(filter.len()) - filter.len() + 1;
        BLOCK_SAMPLES.next_multiple_of(hop)
    } else {
        let input_rows = BLOCK_SAMPLES.max(filter.len() / filter.up);
        (input_rows * filter.up / filter.down).clamp(1, BLOCK_SAMPLES)
    };
    let input_rows = (rows_per_block * filter.down + filter.len()) / filter.up;
    let row_bytes = output.dtype.size();
    BlockShape {
        total_rows: output.axes[0].len(),
        row_bytes,
        rows_per_block,
        input_rows,
        working_bytes: COPIES * row_bytes * input_rows.max(rows_per_block),
    }
}

impl Filtered {
    fn prepared(&self) -> Result<&Prepared> {
        self.prepared.get_or_make(|| {
            let Filter { up, down, .. } = self.filter;
            let kernel = (self.filter.kernel)()?;
            let (method, values) = if up == down && self.filter.half_len > 0 {
                // The response, and the tables of the two transforms.
                let values = 3 * FastConvolution::fft_len(self.filter.len());
                (Method::Fast(FastConvolution::new(&kernel.taps)), values)
            } else {
                (
                    Method::Polyphase(Polyphase::new(&kernel.taps, up, down)),
                    self.filter.len(),
                )
            };
            let _charge = self
                .runtime
                .memory
                .charge((values + self.filter.len()) as usize * size_of::<f64>());
            Ok(Prepared {
                taps: kernel.taps,
                mean: kernel.mean,
                method,
                _charge,
            })
        })
    }

    /// `rows` lie in `run`.
    fn compute_in_run(&self, run: &OutputRun, rows: Range<u64>, out: &mut [u8]) -> Result<()> {
        let Filter {
            up, down, half_len, ..
        } = self.filter;
        let Prepared { mean, method, .. } = self.prepared()?;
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
        if *mean != 0.0 {
            for value in &mut values {
                *value -= mean;
            }
        }
        let parts = self.input.dtype.parts();
        for part in 0..parts {
            let own_values = match parts {
                1 => std::mem::take(&mut values),
                _ => values.iter().skip(part).step_by(parts).copied().collect(),
            };
            let filtered = match method {
                Method::Fast(convolution) => convolution.apply(&own_values),
                Method::Polyphase(polyphase) => polyphase.apply(&own_values, lead, count),
            };
            for (out, value) in out
                .as_chunks_mut()
                .0
                .iter_mut()
                .skip(part)
                .step_by(parts)
                .zip(filtered)
            {
                *out = value.to_le_bytes();
            }
        }
        Ok(())
    }
}

impl Recipe for Arc<Filtered> {
    fn compute(&self, rows: Range<u64>, out: &mut [u8]) -> Result<()> {
        let row_bytes = out.len() / (rows.end - rows.start) as usize;
        let first = self.runs.partition_point(|run| run.rows.end <= rows.start);
        for run in self.runs[first..]
            .iter()
            .take_while(|run| run.rows.start < rows.end)
        {
            let own = run.rows.start.max(rows.start)..run.rows.end.min(rows.end);
            let share = &mut out[(own.start - rows.start) as usize * row_bytes
                ..(own.end - rows.start) as usize * row_bytes];
            self.compute_in_run(run, own, share)?;
        }
        Ok(())
    }
}
