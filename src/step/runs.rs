//! Finding the runs of samples for which something holds. That takes every sample.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::input::read_input;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_base::parallel::chunks;
use gwfs_model::Series;
use gwfs_runtime::Runtime;

const TASK_SAMPLES: u64 = 1 << 18;
const TASK_BYTES: u64 = 32 * TASK_SAMPLES;

/// The rows whose parts pass `holds`, in order. No run crosses a gap or has padding in it.
pub fn runs_where(
    runtime: &Runtime,
    series: &Series,
    holds: impl Fn(&[f64]) -> bool + Sync,
) -> Result<Vec<Range<u64>>> {
    let stretches = series.stretches();
    if stretches
        .iter()
        .map(|rows| rows.end - rows.start)
        .sum::<u64>()
        > limits::SCANNED_SAMPLES
    {
        let limit = limits::as_power(limits::SCANNED_SAMPLES);
        return Err(Error::no_data(format_args!(
            "the series passes the limit of {limit} samples to look through; slice it first"
        )));
    }
    let run_count = AtomicU64::new(0);
    let bytes = TASK_BYTES + series.working_bytes();
    let tasks: Vec<_> = stretches
        .iter()
        .flat_map(|rows| chunks(rows.clone(), TASK_SAMPLES))
        .collect();
    let found = runtime.map_computing(bytes, tasks, |rows| {
        let values = read_input(runtime, series, rows.clone())?;
        let mut runs: Vec<Range<u64>> = Vec::new();
        for (row, _) in rows
            .zip(values.chunks_exact(series.dtype().parts()))
            .filter(|(_, parts)| holds(parts))
        {
            match runs.last_mut() {
                Some(last) if last.end == row => last.end += 1,
                _ => runs.push(row..row + 1),
            }
        }
        // The first may only go on with the last of the task before.
        let new_runs = runs.len().saturating_sub(1) as u64;
        if run_count.fetch_add(new_runs, Ordering::Relaxed) + new_runs > limits::RUNS {
            let limit = limits::as_power(limits::RUNS);
            return Err(Error::no_data(format_args!(
                "the result passes the limit of {limit} runs; slice it first"
            )));
        }
        Ok(runs)
    })?;
    let starts_stretch = |row: u64| {
        stretches
            .binary_search_by_key(&row, |rows| rows.start)
            .is_ok()
    };
    let mut runs: Vec<Range<u64>> = Vec::new();
    for run in found.into_iter().flatten() {
        match runs.last_mut() {
            Some(last) if last.end == run.start && !starts_stretch(run.start) => last.end = run.end,
            _ => runs.push(run),
        }
    }
    Ok(runs)
}
