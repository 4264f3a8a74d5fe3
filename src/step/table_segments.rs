//! `during=X` and `outside=X` on a table: its rows by their times.

use std::sync::Arc;

use crate::segments::{Segments, Verdicts};
use crate::{Lookup, Reference, Stage};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_model::{GpsTime, SpanSet, Table};
use gwfs_rows::kept_rows::{self, once_for_chunk};
use gwfs_rows::{has_times, read_times, with_record_of};
use gwfs_runtime::Runtime;

/// The cut of a table by a channel or a flag. The stage must be `during=` or `outside=`.
pub fn rows_in_segments(
    runtime: &Arc<Runtime>,
    lookup: &dyn Lookup,
    table: &Arc<Table>,
    stage: &Stage,
) -> Result<Table> {
    let Some(Reference::Segments(segments)) = stage.step.reference() else {
        return Err(Error::not_found(&stage.name));
    };
    let outcome = in_segments(runtime, lookup, table, segments);
    with_record_of(&stage.name, table, outcome)
}

fn in_segments(
    runtime: &Arc<Runtime>,
    lookup: &dyn Lookup,
    table: &Arc<Table>,
    segments: &Segments,
) -> Result<Table> {
    if !has_times(table) {
        return Err(Error::new(
            ErrorKind::NotFound,
            "the table has no peak, end or geocent time",
        ));
    }
    let times = times_in_question(runtime, table)?;
    let Verdicts { kept, known } = segments.judge(runtime, lookup, &times)?;
    let mut cut = kept_rows::table(runtime, table, key_of(&kept), |chunk| {
        are_in(&kept, table, chunk)
    })?;

    let purpose = ("unknown rows", key_of(&known));
    let counts = runtime.map_computing(Table::WORK_BYTES, 0..table.chunk_ends.len(), |chunk| {
        once_for_chunk(runtime, table, chunk, purpose, || {
            let are_known = are_in(&known, table, chunk)?;
            Ok(vec![
                are_known.iter().filter(|is_known| !**is_known).count() as u64,
            ])
        })
    })?;
    let unknown_rows: u64 = counts.into_iter().flatten().sum();
    let unknown_times = times.without(&known);
    // An empty table would pass for an answer, though the segments say nothing of any row.
    if unknown_rows == table.rows() && unknown_times.extent().is_some() {
        let advice = segments.advice_on_unknown_times();
        return Err(Error::no_samples(format_args!(
            "the cut keeps no row; at the time of every row it is unknown whether the segments hold{advice}"
        )));
    }
    *cut.omissions.unknown_rows.get_or_insert(0) += unknown_rows;
    cut.omissions.add_unknown_times(&unknown_times);

    Ok(cut)
}

/// The times of a table: for each chunk, from its earliest row to its latest.
fn times_in_question(runtime: &Runtime, table: &Table) -> Result<SpanSet> {
    let ends = runtime.map_computing(Table::WORK_BYTES, 0..table.chunk_ends.len(), |chunk| {
        once_for_chunk(runtime, table, chunk, "first and last time", || {
            let times = read_times(table, chunk)?;
            let ends = [times.iter().flatten().min(), times.iter().flatten().max()];
            Ok(ends
                .into_iter()
                .flatten()
                .map(|time| time.0.cast_unsigned())
                .collect())
        })
    })?;
    let time = |nanos: &u64| GpsTime(nanos.cast_signed());
    let span = |ends: &Vec<u64>| Some(time(ends.first()?)..time(ends.last()?).plus_nanos(1));
    Ok(ends.iter().filter_map(span).collect())
}

fn are_in(times: &SpanSet, table: &Table, chunk: usize) -> Result<Vec<bool>> {
    let is_in = |time: Option<GpsTime>| {
        time.is_some_and(|time| times.overlaps(&(time..time.plus_nanos(1))))
    };
    Ok(read_times(table, chunk)?.into_iter().map(is_in).collect())
}

fn key_of(times: &SpanSet) -> u64 {
    digest(("segments", Vec::from_iter(times.spans())))
}
