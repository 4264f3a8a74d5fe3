//! The directory of a data set of documents: `tables/`, and `flags/` if it has segment tables.
//!
//! Listing the tables opens every file. A table that the first file has is reached without that, and a cut in time
//! then opens only the files of that time.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::flags::{Flags, has_flags};
use super::tables::{TableDocument, tables_of};
use super::{
    Claim, Members, OpenMembers, Shortfalls, Timeline, catch_unusable, claimed_spans,
    dataset_folder, pin_all,
};
use crate::base::error::Result;
use crate::base::once::OnceResult;
use crate::cut;
use crate::model::{
    ATTOS_PER_NANO, EntryNames, Folder, GpsTime, Group, Joined, Json, Kind, MemberSet, Node, Span,
    SpanSet, Table, Visitor, object, put_span,
};
use crate::slice::Slice;
use crate::storage::Source;

const FLAGS: &str = "flags";

struct Documents<D> {
    files: Arc<OpenMembers<D>>,
    timeline: OnceLock<Timeline>,
}

pub fn join_documents<D: TableDocument>(
    members: &Arc<dyn Members>,
    open: fn(&Arc<Source>) -> Result<Arc<D>>,
) -> Node {
    let documents = Arc::new(Documents {
        files: Arc::new(OpenMembers::new(members, open)),
        timeline: OnceLock::new(),
    });
    let mut folder = dataset_folder(members, claimed_spans(members));
    folder.add(
        "tables",
        Node::group(Tables {
            documents: documents.clone(),
            all: Arc::default(),
        }),
    );
    Node::group(DatasetDirectory { folder, documents })
}

impl<D: TableDocument> Documents<D> {
    fn members(&self) -> &dyn Members {
        &*self.files.members
    }

    fn timeline(&self) -> &Timeline {
        self.timeline.get_or_init(|| Timeline::new(self.members()))
    }

    fn first_usable(&self) -> Result<Option<(&Claim, Arc<D>)>> {
        self.files.first_usable(&self.timeline().claims)
    }

    fn flags(&self) -> Result<Node> {
        let members = self.members();
        let all: Vec<usize> = (0..members.len()).collect();
        let flags = Mutex::new(Flags::default());
        let outcomes = members
            .runtime()
            .map_io_holding(Table::WORK_BYTES, &all, |&member| {
                let own = self
                    .files
                    .get(member)
                    .and_then(|file| Flags::read(&*file, &members.path(member)));
                Ok(catch_unusable(own)?.map(|own| flags.lock().merge(own)))
            })?;
        let mut shortfalls = Shortfalls::new(members);
        for (member, outcome) in outcomes.into_iter().enumerate() {
            shortfalls.note_if_unusable(member, outcome);
        }
        let mut flags = flags.into_inner();
        flags.problems.extend(&shortfalls.problems);
        Ok(Node::from(flags.into_folder()).made_from(pin_all(members, &all)?))
    }

    /// A cut of the table `name`, which the file numbered `example` has. None if it takes the whole table.
    fn cut_in_time(&self, name: &str, example: usize, cut_name: &str) -> Result<Option<Node>> {
        let slice = Slice::parse(cut_name)?;
        if slice.counts_from_start() {
            return Ok(None);
        }
        let times = slice.times(|| Ok(GpsTime::MIN));
        let span = outward(times.map_err(|error| error.of_entry(name, cut_name))?);
        let claims = self.timeline().overlapping(&span);
        let mut wanted: Vec<usize> = claims.iter().map(|claim| claim.member).collect();
        wanted.sort_unstable();
        let tables = tables_of(&self.files, &wanted)?;
        let mut table = tables.joined(name, || {
            wanted.push(example);
            self.columns_in(example, name)
        })?;
        let mut covered = SpanSet::default();
        covered.extend(claims.iter().map(|claim| claim.span.clone()));
        table
            .info
            .insert("no_files".into(), gaps_as_json(&covered, &span).into());
        let cut = cut::apply(self.members().runtime(), &Arc::new(table), cut_name)?;
        Ok(Some(
            Node::from(cut).made_from(pin_all(self.members(), &wanted)?),
        ))
    }

    fn columns_in(&self, member: usize, name: &str) -> Result<Vec<crate::model::Column>> {
        let file = self.files.get(member)?;
        let number = file
            .headings()
            .iter()
            .position(|heading| heading.name == name);
        Ok(file
            .table(number.expect("the example has the table"))?
            .columns
            .clone())
    }
}

fn outward(attos: Range<i128>) -> Span {
    GpsTime::from_nanos(attos.start.div_euclid(ATTOS_PER_NANO))
        ..GpsTime::from_nanos(-(-attos.end).div_euclid(ATTOS_PER_NANO))
}

/// A time with no rows may be one with no files, and that must be told. An open end of the cut is no gap.
fn gaps_as_json(covered: &SpanSet, span: &Span) -> Vec<Json> {
    let mut gaps = Vec::new();
    for gap in covered
        .gaps_in(span)
        .iter()
        .filter(|gap| gap.start != GpsTime::MIN && gap.end != GpsTime::MAX)
    {
        let mut json = object!();
        put_span(&mut json, gap);
        gaps.push(json);
    }
    gaps
}

struct DatasetDirectory<D> {
    folder: Folder,
    documents: Arc<Documents<D>>,
}

impl<D: TableDocument> Group for DatasetDirectory<D> {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let lists_flags = self
            .documents
            .first_usable()?
            .is_some_and(|(_, file)| has_flags(&*file));
        if lists_flags && from == 0 && visit(FLAGS, Kind::Directory).is_break() {
            return Ok(());
        }
        self.folder
            .list(from.saturating_sub(lists_flags.into()), visit)
    }

    /// Later files may have segment tables though the first has none, so `flags` always resolves.
    fn child(&self, name: &str) -> Result<Node> {
        match name {
            FLAGS => Ok(Node::lazy_from(&self.documents, |documents| {
                documents.flags()
            })),
            _ => self.folder.child(name),
        }
    }
}

struct Tables<D> {
    documents: Arc<Documents<D>>,
    all: Arc<OnceResult<Folder>>,
}

fn all_tables<'a, D: TableDocument>(
    documents: &Documents<D>,
    all: &'a OnceResult<Folder>,
) -> Result<&'a Folder> {
    all.get_or_make(|| {
        let members: Vec<usize> = (0..documents.members().len()).collect();
        Ok(tables_of(&documents.files, &members)?
            .into_folder(&pin_all(documents.members(), &members)?))
    })
}

impl<D: TableDocument> Group for Tables<D> {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        all_tables(&self.documents, &self.all)?.list(from, visit)
    }

    fn child(&self, entry: &str) -> Result<Node> {
        let known = self.documents.first_usable()?.and_then(|(claim, file)| {
            let is_named = |name: &str| EntryNames::default().push(name) == entry;
            let heading = file
                .headings()
                .into_iter()
                .find(|heading| is_named(&heading.name))?;
            heading.is_joinable.then_some((claim.member, heading.name))
        });
        let Some((example, name)) = known else {
            return all_tables(&self.documents, &self.all)?.child(entry);
        };
        let (documents, all, entry) = (self.documents.clone(), self.all.clone(), entry.to_owned());
        let whole = Node::lazy(move || all_tables(&documents, &all)?.child(&entry));
        let documents = self.documents.clone();
        let table = Joined::new(whole, move |cut_name| {
            documents.cut_in_time(&name, example, cut_name)
        });
        Ok(Node::from(table).made_from(MemberSet::naming([example])))
    }
}
