//! The paths that help.txt offers, with the times, frequencies and values of its own data.

use std::sync::Arc;

use super::{catch_refusal, leads_to_file};
use gwfs_base::error::Result;
use gwfs_model::{Axis, Column, Node, Series, Span, Table};
use gwfs_rows::{has_times, read_reals, read_times};
use gwfs_runtime::Runtime;
use gwfs_slice::Slice;

/// The seconds of an example slice, unless those would hold too few samples or too many.
const USUAL_SECONDS: f64 = 4.0;
const FEWEST_SAMPLES: f64 = 16.0;
const MOST_SAMPLES: f64 = 1e6;
const FEW_ROWS: u64 = 4;

pub struct Example {
    pub path: String,
    pub meaning: &'static str,
}

fn example(path: String, meaning: &'static str) -> Example {
    Example { path, meaning }
}

/// With `needs_slice`, each example of a series in time begins with a short slice.
pub fn examples_for(
    runtime: &Arc<Runtime>,
    subject: &Node,
    needs_slice: bool,
) -> Result<Vec<Example>> {
    let channel_count = match subject {
        Node::Table(table) => return cuts(table),
        Node::Group(group) => group.channels.len(),
        _ => 1,
    };
    let Some(series) = first_series(subject) else {
        return Ok(Vec::new());
    };
    let mut working = Vec::new();
    for candidate in candidates(series, channel_count, needs_slice) {
        let is_new = working
            .iter()
            .all(|earlier: &Example| earlier.meaning != candidate.meaning);
        if is_new && leads_to_file(runtime, subject, &candidate.path)? {
            working.push(candidate);
        }
    }
    Ok(working)
}

pub fn first_series(subject: &Node) -> Option<&Series> {
    match subject {
        Node::Series(series) => Some(series),
        Node::Piecewise(whole) => whole.parts.first(),
        Node::Group(group) => group.channels.first(),
        _ => None,
    }
}

/// Paths that may suit a series. Among paths with one meaning, the first that works is taken.
fn candidates(series: &Series, channel_count: usize, needs_slice: bool) -> Vec<Example> {
    let mut all = Vec::new();
    let span = short_span(series);
    let slice = match &span {
        Some(span) if needs_slice => format!("{}/", Slice::name_for(span, false)),
        _ => String::new(),
    };
    if span.is_some() {
        for file in ["data.txt", "data.h5", "info.json"] {
            all.push(example(
                format!("{slice}{file}"),
                "the samples of these GPS times",
            ));
        }
    }
    if let Some(band) = narrow_band(series) {
        all.push(example(
            format!("{slice}{band}/data.txt"),
            "these frequencies alone",
        ));
    }
    if let (Some(time), Some(span)) = (series.sampled(), span) {
        let (rate, seconds) = (time.interval.rate(), span.end.since(span.start));
        let quarter = round_below(seconds / 4.0);
        all.push(example(
            format!("{slice}trend={quarter}/rms/data.txt"),
            "the rms in bins of so many seconds",
        ));
        let corner = round_below(rate / 4.0);
        all.push(example(
            format!("{slice}lowpass={corner}/plot.png"),
            "what lies below this frequency",
        ));
        all.push(example(
            format!("{slice}asd={quarter}/plot.png"),
            "the median spectrum of segments that long",
        ));
        if channel_count == 2 {
            all.push(example(
                format!("{slice}transfer={quarter}/data.txt"),
                "the second channel over the first",
            ));
        }
    }
    all
}

/// The greatest of 1, 2 or 5 times a power of ten that is no more than a positive value.
fn round_below(value: f64) -> f32 {
    let power = 10f64.powf(value.log10().floor());
    let digit = [5.0, 2.0].into_iter().find(|digit| digit * power <= value);
    // A value is never below its own power of ten.
    (digit.unwrap_or(1.0) * power) as f32
}

/// A short stretch at the start of the first run.
fn short_span(series: &Series) -> Option<Span> {
    let run = series.segments().into_iter().next()?;
    let whole_seconds = run.end.since(run.start);
    let seconds = match series.sampled() {
        Some(time) => {
            let step = time.interval.seconds();
            USUAL_SECONDS
                .min(round_below(MOST_SAMPLES * step).into())
                .max(FEWEST_SAMPLES * step)
        }
        None => whole_seconds * FEW_ROWS as f64 / run.rows as f64,
    };
    let end = run.start.plus(seconds).min(run.end);
    (run.start < end).then_some(run.start..end)
}

/// The name of a band of some bins, a quarter of the way up.
fn narrow_band(series: &Series) -> Option<String> {
    // Listed frequencies would have to be decoded, which the `stat` of a long listing must not do.
    let grid = series.axes().iter().find_map(|axis| match axis {
        Axis::Grid(grid) if axis.is_frequency() => Some(grid),
        _ => None,
    })?;
    let first = grid.len / 4;
    let ends = [grid.value(first), grid.value(first + grid.len.div_ceil(8))];
    let decimals = (-(ends[1] - ends[0]).abs().log10().floor() + 1.0).clamp(0.0, 12.0) as usize;
    let (low, high) = (ends[0].min(ends[1]), ends[0].max(ends[1]));
    Some(format!("{low:.decimals$}..{high:.decimals$}Hz"))
}

/// Cuts that keep the first row. Trying a cut would convert the whole table, so each is made from the first chunk.
fn cuts(table: &Table) -> Result<Vec<Example>> {
    let mut all = Vec::new();
    let Some(chunk) = (0..table.chunk_ends.len()).find(|chunk| table.rows_in_chunk(*chunk) > 0)
    else {
        return Ok(all);
    };
    // A cell that cannot be read costs an example, and is told by whoever reads its column.
    if has_times(table)
        && let Ok(times) = catch_refusal(read_times(table, chunk))?
        && let Some(time) = times.into_iter().flatten().next()
    {
        all.push(example(
            format!("{}..+10/data.tsv", time.seconds()),
            "the rows of these GPS times",
        ));
    }
    let is_plain = |column: &Column| {
        let is_word = column
            .name
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        is_word && column.is_real_named(&column.name) && !column.name.is_empty()
    };
    let snr = Column::find_real(&table.columns, "snr");
    if let Some(column) = snr.or_else(|| table.columns.iter().position(is_plain))
        && let Ok(values) = catch_refusal(read_reals(table, chunk, column))?
        && let Some(value) = values.into_iter().find(|value| value.abs() < 1e15)
    {
        let name = &table.columns[column].name;
        all.push(example(
            format!("{name}={}../spreadsheet.csv", value.floor()),
            "the rows with that value or more",
        ));
    }
    Ok(all)
}
