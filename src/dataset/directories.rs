//! The directories that all joins have: that of a data set, and the listing of its channels.

use std::sync::Arc;

use super::{Dataset, Members, Which};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::text::path_field;
use gwfs_model::{
    Directory, EntryNames, FixedDirectory, GpsTime, Joined, Kind, Node, Offered, Segment, Span,
    Visitor,
};

pub const ERRORS: &str = "errors.txt";
pub const OFFLINE: &str = "offline.txt";

/// The span of each member, where it is known.
pub type MemberSpans = Vec<Option<Span>>;

type SpanReader = dyn Fn(&Arc<dyn Members>) -> Result<MemberSpans> + Send + Sync;

/// The nominal span of each file.
pub fn spans_by_names(members: &Arc<dyn Members>) -> Result<MemberSpans> {
    Ok((0..members.len())
        .map(|member| members.span(member))
        .collect())
}

/// Adds the entries that every data set has: files.txt, segments.txt, spans.txt, and offline.txt if files may be on tape.
pub fn add_coverage(
    entries: &mut FixedDirectory,
    dataset: &Arc<dyn Dataset>,
    spans: impl Fn(&Arc<dyn Members>) -> Result<MemberSpans> + Send + Sync + 'static,
) {
    let files = Arc::new(Coverage {
        dataset: dataset.clone(),
        spans: Box::new(spans),
    });
    entries.add("files.txt", Node::text_from(&files, Coverage::files_txt));
    entries.add(
        "segments.txt",
        Node::text_from(&files, |files| Ok(Segment::text(&files.segments()?))),
    );
    let spans = Node::text_from(&files, |files| Ok(Segment::spans_text(&files.segments()?)));
    entries.offer(Offered::Spans, "spans.txt", spans);
    if dataset.runtime().settings.avoids_offline {
        entries.add(OFFLINE, Node::text_from(&files, Coverage::offline_txt));
    }
}

/// A data set's own directory. Each entry is a part, so that it follows the archive even while it is held.
pub fn dataset_directory(entries: FixedDirectory) -> Joined {
    let entries = Arc::new(entries);
    Joined::new(Node::Directory(entries.clone()), move |name| {
        entries.child(name).map(Some)
    })
}

struct Coverage {
    dataset: Arc<dyn Dataset>,
    spans: Box<SpanReader>,
}

impl Coverage {
    /// Each member with its span. Those without one come last.
    fn in_time_order(
        &self,
        members: &Arc<dyn Members>,
    ) -> Result<impl Iterator<Item = (usize, Option<Span>)>> {
        let mut spans = (self.spans)(members)?;
        for (member, span) in spans.iter_mut().enumerate() {
            if span.is_none() && members.is_offline(member)? {
                *span = members.span(member);
            }
        }
        let start = |member: usize| {
            spans[member]
                .as_ref()
                .map_or(GpsTime::MAX, |span| span.start)
        };
        let mut order = Vec::from_iter(0..spans.len());
        order.sort_unstable_by_key(|member| (start(*member), *member));
        Ok(order
            .into_iter()
            .map(move |member| (member, spans[member].clone())))
    }

    fn files_txt(&self) -> Result<Vec<u8>> {
        self.rows_where(&self.dataset.select(Which::All)?, |_| true)
    }

    fn offline_txt(&self) -> Result<Vec<u8>> {
        let members = self.dataset.select(Which::All)?;
        let runtime = members.runtime();
        let are_offline =
            runtime.map_lookups(0..members.len(), |member| members.is_offline(member))?;
        self.rows_where(&members, |member| are_offline[member])
    }

    fn rows_where(
        &self,
        members: &Arc<dyn Members>,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Vec<u8>> {
        let mut text = String::new();
        for (member, span) in self
            .in_time_order(members)?
            .filter(|(member, _)| is_wanted(*member))
        {
            text += &path_field(&members.path(member));
            match span {
                Some(span) => text += &format!("\t{}\t{}\n", span.start, span.end),
                None => text += "\t-\t-\n",
            }
        }
        Ok(text.into_bytes())
    }

    fn segments(&self) -> Result<Vec<Segment>> {
        let members = self.dataset.select(Which::All)?;
        let mut segments: Vec<Segment> = Vec::new();
        for (row, (_, span)) in self.in_time_order(&members)?.enumerate() {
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

/// The whole of `channels/`, which has only names: each channel is a part. With no names it has errors.txt, if
/// `problems` tell why.
pub fn listing_of_joins(names: EntryNames, problems: &Problems) -> Node {
    if names.len() > 0 {
        return Node::directory(JoinNames(names));
    }
    let mut entries = FixedDirectory::default();
    entries.add_problems(problems);
    entries.into()
}

struct JoinNames(EntryNames);

impl Directory for JoinNames {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        for index in from..self.0.len() {
            if visit(self.0.get(index), Kind::Directory).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        Err(Error::not_found(name))
    }

    fn lists_only_joins(&self) -> bool {
        true
    }

    fn footprint(&self) -> usize {
        self.0.footprint()
    }
}
