//! What the joins in `@all` have in common, and the join of tables, which needs no knowledge of a format.
//!
//! A join treats a file in one of three ways. A sound file counts. A file that is damaged, missing or closed to
//! us is *unusable*: the join says so, and another copy may take its place. Any other failure may pass, so it
//! fails the request, and nothing is built on it.

mod documents;
mod flags;
mod open_members;
mod shortfalls;
mod table_cells;
mod table_columns;
mod table_files;
mod tables;
mod timeline;

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

pub use documents::join_documents;
pub use flags::{Flags, has_flags};
pub use open_members::{OpenMembers, TRIES};
pub use shortfalls::Shortfalls;
pub use tables::{TableDocument, TableHeading};
pub use timeline::{Claim, Timeline};

use crate::base::error::{Problems, Result};
use crate::base::text::path_field;
use crate::model::{Folder, GpsTime, MemberSet, Node, Segment, Span};
use crate::runtime::{Runtime, SPANS_VIEW};
use crate::storage::Source;

/// The files of one data set, numbered in path order. There is at least one.
pub trait Members: Send + Sync {
    fn runtime(&self) -> &Arc<Runtime>;

    fn len(&self) -> usize;

    /// Relative to the directory that `@all` is in.
    fn path(&self, member: usize) -> String;

    /// The file's own name. In a list, its entry may have another.
    fn file_name(&self, member: usize) -> String;

    /// The folder that it really lies in, also if a list names it.
    fn folder(&self, member: usize) -> &Path;

    /// What a list, or else the file's name, says that it covers.
    fn span(&self, member: usize) -> Option<Span>;

    /// Tells later joins that the file holds this span, whatever its name says.
    fn correct_span(&self, member: usize, span: Span);

    /// Fixes the version of the file that this join uses, and gives the time of its last change.
    fn pin(&self, member: usize) -> Result<Option<SystemTime>>;

    /// The pinned version of the file.
    fn source(&self, member: usize) -> Result<Arc<Source>>;

    /// The folders that may hold further files, and are closed to us.
    fn left_out(&self) -> &Problems;
}

/// Pins the members that an entry is made from.
pub fn pin_all(members: &dyn Members, wanted: &[usize]) -> Result<MemberSet> {
    let times = members
        .runtime()
        .map_lookups(wanted, |&member| members.pin(member))?;
    let times = times.into_iter().flatten();
    Ok(MemberSet {
        members: wanted.into(),
        modified: times.fold(SystemTime::UNIX_EPOCH, SystemTime::max),
    })
}

/// Separates the two ways to fail: why a file is unusable is in the inner result, and any other failure in the outer.
pub fn catch_unusable<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(error) if !error.is_damage() && !error.is_shut_out() => Err(error),
        lasting => Ok(lasting),
    }
}

/// The span of each member, where it is known.
pub type MemberSpans = Vec<Option<Span>>;

/// The spans that the names of the files claim.
pub fn claimed_spans(
    members: &Arc<dyn Members>,
) -> impl Fn() -> Result<MemberSpans> + Send + Sync + use<> {
    let members = members.clone();
    move || {
        Ok((0..members.len())
            .map(|member| members.span(member))
            .collect())
    }
}

/// The entries that every data set has: files.txt, segments.txt, spans.txt and perhaps errors.txt.
pub fn dataset_folder(
    members: &Arc<dyn Members>,
    spans: impl Fn() -> Result<MemberSpans> + Send + Sync + 'static,
) -> Folder {
    let mut folder = coverage_folder(members, spans);
    folder.add_problems(members.left_out());
    folder
}

/// As [`dataset_folder`], for a join that adds an errors.txt of its own.
pub fn coverage_folder(
    members: &Arc<dyn Members>,
    spans: impl Fn() -> Result<MemberSpans> + Send + Sync + 'static,
) -> Folder {
    let files = Arc::new(DatasetFiles {
        members: members.clone(),
        spans: Box::new(spans),
    });
    let mut folder = Folder::default();
    folder.add(
        "files.txt",
        Node::text_from(&files, DatasetFiles::files_txt),
    );
    folder.add(
        "segments.txt",
        Node::text_from(&files, |files| Ok(Segment::text(&files.segments()?))),
    );
    let spans = Node::text_from(&files, |files| Ok(Segment::spans_text(&files.segments()?)));
    folder.add_listed_if(
        members.runtime().settings.is_listed(SPANS_VIEW),
        "spans.txt",
        spans,
    );
    folder
}

struct DatasetFiles {
    members: Arc<dyn Members>,
    spans: Box<dyn Fn() -> Result<MemberSpans> + Send + Sync>,
}

impl DatasetFiles {
    /// Each member with its span. Those without one come last.
    fn in_time_order(&self) -> Result<Vec<(usize, Option<Span>)>> {
        let mut files: Vec<_> = (self.spans)()?.into_iter().enumerate().collect();
        files.sort_by_key(|(_, span)| span.as_ref().map_or(GpsTime::MAX, |span| span.start));
        Ok(files)
    }

    fn files_txt(&self) -> Result<Vec<u8>> {
        let mut text = String::new();
        for (member, span) in self.in_time_order()? {
            text += &path_field(&self.members.path(member));
            match span {
                Some(span) => text += &format!("\t{}\t{}\n", span.start, span.end),
                None => text += "\t-\t-\n",
            }
        }
        Ok(text.into_bytes())
    }

    fn segments(&self) -> Result<Vec<Segment>> {
        let mut segments: Vec<Segment> = Vec::new();
        for (row, (_, span)) in self.in_time_order()?.into_iter().enumerate() {
            let Some(span) = span else { break };
            match segments.last_mut() {
                Some(last) if span.start <= last.end => {
                    last.end = last.end.max(span.end);
                    last.rows += 1;
                }
                _ => segments.push(Segment {
                    start: span.start,
                    end: span.end,
                    first_row: row as u64,
                    rows: 1,
                }),
            }
        }
        Ok(segments)
    }
}
