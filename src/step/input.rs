//! The samples that go into a step, as float64.

use std::ops::Range;

use crate::base::error::Result;
use crate::model::{SampledTime, Series, read_f64s};
use crate::runtime::Runtime;

pub fn time_of(input: &Series) -> &SampledTime {
    input.sampled().expect("a step has an evenly sampled input")
}

/// Every part of some rows. Padding comes as NaN, also in integers, so that it is never taken for a sample.
pub fn read_input(runtime: &Runtime, series: &Series, rows: Range<u64>) -> Result<Vec<f64>> {
    // A step runs inside a parallel loop, where the files that it reads would be waited for one by one.
    if runtime.latency.is_high() {
        series
            .samples()
            .prefetch(rows.start * series.point_bytes()..rows.end * series.point_bytes());
    }
    let mut values = read_f64s(&**series.samples(), series.dtype(), rows.clone())?;
    let index_of =
        |row: u64| (row.clamp(rows.start, rows.end) - rows.start) as usize * series.dtype().parts();
    for filled in series.padding_in(&rows) {
        values[index_of(filled.start)..index_of(filled.end)].fill(f64::NAN);
    }
    Ok(values)
}

/// The parts of `rows` that are no padding. A name can ask for a vast gap, and that must cost no time.
pub fn without_padding(series: &Series, rows: Range<u64>) -> Vec<Range<u64>> {
    let mut parts = Vec::new();
    let mut next = rows.start;
    for filled in series.padding_in(&rows) {
        parts.push(next..filled.start);
        next = filled.end;
    }
    parts.push(next..rows.end);
    parts.retain(|part| !part.is_empty());
    parts
}
