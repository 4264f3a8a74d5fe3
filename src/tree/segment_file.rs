//! A text file of segments, for `during=@PATH`.
//!
//! Each line has a start and an end. A third column is the duration, and segwizard's four have a row number first. A
//! line that cannot be read fails the whole file, since a lost segment would pass for a time outside the segments.

use std::sync::Arc;

use super::text_file::Text;
use gwfs_base::error::{Error, Result};
use gwfs_base::text::decode_text;
use gwfs_base::{job, limits};
use gwfs_memory::{MemoryNeed, Weighed};
use gwfs_model::{ALL_TIME, Flag, GpsTime, Span, SpanSet};
use gwfs_slice::parse_duration;
use gwfs_storage::Source;

/// A duration may differ by this many seconds from the end less the start, as each is rounded by itself.
const DURATION_TOLERANCE: f64 = 0.002;
/// The memory that reading takes for each byte of the file, and at most.
const BYTES_PER_BYTE: u64 = 8;
const MOST_WORKING_BYTES: u64 = 48 << 20;

/// A value, or what is wrong with its line.
type Parsed<T> = std::result::Result<T, String>;

/// The segments as a flag that is known at all times.
pub fn read(source: &Arc<Source>) -> Result<Arc<Flag>> {
    let need = MemoryNeed::Computing(
        source
            .len()
            .saturating_mul(BYTES_PER_BYTE)
            .min(MOST_WORKING_BYTES),
    );
    source
        .runtime
        .memory
        .costly(("segments", source.id), need, || {
            let flag = Flag {
                active: segments_of(source)?,
                known: SpanSet::from_iter([ALL_TIME]),
                ..Flag::default()
            };
            Ok(Weighed {
                bytes: flag.active.footprint() as u64,
                value: Arc::new(flag),
            })
        })
}

fn segments_of(source: &Source) -> Result<SpanSet> {
    let too_large = || {
        let (bytes, segments) = (
            limits::in_bytes(limits::SEGMENT_FILE_BYTES),
            limits::as_power(limits::RUNS),
        );
        source.damaged(
            "segment list",
            0,
            format_args!("the file passes the limit of {bytes}, or of {segments} segments"),
        )
    };
    let text = Text::read(source, limits::SEGMENT_FILE_BYTES)?.ok_or_else(too_large)?;
    let line_end = text.line_end();
    let mut segments = SpanSet::default();
    let mut count = 0;
    let mut columns = None;
    for (index, line) in text.bytes.split(|byte| *byte == line_end).enumerate() {
        job::check()?;
        let line = decode_text(line);
        let fields = fields_of(&line);
        if fields.is_empty() || (count == 0 && is_header(&fields)) {
            continue;
        }
        let segment = segment_of(&fields, *columns.get_or_insert(fields.len()));
        let at_line = |cause| {
            Error::damaged(format_args!(
                "{}: line {}: {cause}",
                source.label,
                index + 1
            ))
        };
        segments.insert(segment.map_err(at_line)?);
        count += 1;
        if count > limits::RUNS {
            return Err(too_large());
        }
    }
    Ok(segments)
}

/// The first fields of a line, without any comment. One more than a row may have is enough to refuse the line.
fn fields_of(line: &str) -> Vec<&str> {
    if line.trim_start().starts_with([';', '%']) {
        return Vec::new();
    }
    let before_comment = line.split_once('#').map_or(line, |(before, _)| before);
    let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '"');
    let fields = before_comment
        .split(is_separator)
        .filter(|field| !field.is_empty());
    fields.take(5).collect()
}

/// Whether a line names the columns, as the first line of a spreadsheet does.
fn is_header(fields: &[&str]) -> bool {
    let names_start = |field: &&str| field.to_ascii_lowercase().contains("start");
    fields.iter().any(names_start) && fields.iter().all(|field| seconds(field).is_err())
}

/// The segment of one row. `columns` is the number of fields in the first row.
fn segment_of(fields: &[&str], columns: usize) -> Parsed<Span> {
    let (start, end, duration) = match *fields {
        [first, ..] if first.starts_with('<') => {
            return Err(
                "the file is no list of segments; for a flag in a document, write FLAG@PATH".into(),
            );
        }
        _ if fields.len() != columns => {
            return Err("the row has another number of columns than the first row".into());
        }
        [start, end] => (start, end, None),
        [start, end, duration] | [_, start, end, duration] => (start, end, Some(duration)),
        _ => {
            return Err(
                "a row is START END, or START END DURATION, or NUMBER START END DURATION".into(),
            );
        }
    };
    let (start, end) = (seconds(start)?, seconds(end)?);
    if end < start {
        return Err(format!(
            "the segment ends at {}, which is before its start; the columns must be START END",
            end.short()
        ));
    }
    if let Some(duration) = duration
        && (seconds(duration)?.as_seconds() - end.since(start)).abs() > DURATION_TOLERANCE
    {
        return Err(format!(
            "the last column, {duration:.40}, is not the duration from {} to {}",
            start.short(),
            end.short()
        ));
    }
    Ok(start..end)
}

/// A decimal number, which may have an exponent, to the nearest nanosecond.
fn seconds(field: &str) -> Parsed<GpsTime> {
    // The cause that `parse_duration` gives would speak of units, which a file of segments has none of.
    let attos = parse_duration(field)
        .ok()
        .filter(|_| !field.ends_with(char::is_alphabetic));
    attos
        .and_then(GpsTime::from_attos)
        .ok_or_else(|| format!("'{field:.40}' is not a number of GPS seconds"))
}
