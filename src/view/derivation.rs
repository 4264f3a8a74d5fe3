//! The files that only the result of a step has: filter.txt and on.txt.

use std::sync::Arc;

use super::text::{put_row, write_real};
use gwfs_model::{Dtype, FixedDirectory, GpsTime, Node, Series, Taps, computed, spans_text};
use gwfs_runtime::Runtime;
use gwfs_step::runs_where;

pub fn add_files(entries: &mut FixedDirectory, runtime: &Arc<Runtime>, series: &Arc<Series>) {
    if let Some(taps) = &series.derivation().taps
        && let Some(span) = series.span()
    {
        entries.add("filter.txt", filter_txt(taps.clone(), span.start));
    }
    if series.derivation().is_flag {
        entries.add("on.txt", on_txt(runtime.clone(), series.clone()));
    }
}

/// A tap a row. The rows have one width, so the size is known before the taps are.
fn filter_txt(taps: Taps, time: GpsTime) -> Node {
    let width = Dtype::F64.text_width() + 1;
    let rows = computed(width as u64, move |first, out| {
        let values = (taps.at)(time)?;
        let mut line = Vec::new();
        for (row, value) in out.chunks_exact_mut(width).zip(&values[first as usize..]) {
            line.clear();
            write_real(*value, &mut line);
            put_row(row, &line);
        }
        Ok(())
    });
    Node::sized(taps.len * width as u64, rows)
}

fn on_txt(runtime: Arc<Runtime>, series: Arc<Series>) -> Node {
    Node::text(move || {
        let time = series
            .sampled()
            .expect("a step has an evenly sampled result");
        let runs = runs_where(&runtime, &series, |parts| parts[0] != 0.0)?;
        Ok(spans_text(runs.into_iter().map(|rows| time.span_of(rows))))
    })
}
