//! Slices and joins: model in, model out.

mod coverage;
mod spectra;
mod tables;

use std::ops::Range;
use std::sync::Arc;

pub use coverage::join_by_coverage;
pub use spectra::join_spectra;
pub use tables::join_tables;

use crate::base::error::Result;
use crate::model::{Folder, GpsTime, Node, Segment};
use crate::runtime::Runtime;
use crate::storage::Source;

pub type Span = Range<GpsTime>;

/// The files of one data set, in path order. There is at least one.
pub trait Members: Send + Sync {
    fn runtime(&self) -> &Arc<Runtime>;

    fn len(&self) -> usize;

    /// Relative to the directory that `@all` is in.
    fn path(&self, member: usize) -> String;

    /// What the file's name, or the list that gave it, says that it covers.
    fn span(&self, member: usize) -> Option<Span>;

    fn source(&self, member: usize) -> Result<Arc<Source>>;

    /// The file's own directory.
    fn open(&self, member: usize) -> Result<Node>;
}

/// The start of a data set's directory: files.txt and segments.txt, from the span of each member.
pub fn dataset(
    members: &Arc<dyn Members>,
    span: impl Fn(usize) -> Result<Option<Span>> + Send + Sync + 'static,
) -> Folder {
    let count = members.len();
    let in_time_order = Arc::new(move || -> Result<Vec<(Option<Span>, usize)>> {
        let mut files = (0..count).map(|member| Ok((span(member)?, member))).collect::<Result<Vec<_>>>()?;
        files.sort_by_key(|(span, _)| span.as_ref().map_or(GpsTime(i64::MAX), |span| span.start));
        Ok(files)
    });
    let (members, files) = (members.clone(), in_time_order.clone());
    let files_txt = move || {
        let mut text = Vec::new();
        for (span, member) in files()? {
            text.extend(crate::base::text::printable(&members.path(member).replace('\\', "\\\\")).bytes());
            text.extend(
                span.map_or("\t-\t-\n".into(), |span| format!("\t{}\t{}\n", span.start, span.end)).bytes(),
            );
        }
        Ok(text)
    };
    let segments_txt = move || {
        let mut segments: Vec<Segment> = Vec::new();
        for (span, row) in in_time_order()?.into_iter().filter_map(|(span, _)| span).zip(0..) {
            match segments.last_mut() {
                Some(last) if span.start <= last.end => {
                    (last.end, last.rows) = (last.end.max(span.end), last.rows + 1)
                }
                _ => segments.push(Segment { start: span.start, end: span.end, first_row: row, rows: 1 }),
            }
        }
        Ok(Segment::text(&segments))
    };
    [("files.txt", Node::text(files_txt)), ("segments.txt", Node::text(segments_txt))].into_iter().collect()
}
