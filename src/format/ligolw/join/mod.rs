//! The directory of a data set of documents: `tables/`, and `flags/` if it has segment tables.
//!
//! Listing the tables opens every file. A table that the first file has is reached without that, and a cut in time
//! then opens only the files of that time.

pub mod document;
pub mod flags;
mod named_flags;
pub mod saved;
mod tables;

use std::ops::Range;
use std::sync::Arc;

pub use named_flags::named_flags;

use super::join::document::JoinedDocument;
use super::join::flags::has_flags;
use super::join::named_flags::flags_in;
use super::join::saved::TableHeading;
use super::join::tables::{JoinedTables, TablePlace, tables_of};
use gwfs_base::error::{Error, Result};
use gwfs_dataset::{
    Dataset, End, NominalSpans, OpenMembers, Which, add_coverage, catch_unusable,
    dataset_directory, spans_by_names,
};
use gwfs_model::{
    ATTOS_PER_NANO, Directory, EntryNames, FixedDirectory, GpsTime, Joined, Json, Node, Span,
    SpanSet, object, put_span,
};
use gwfs_slice::{Name, Pair, Slice};

const FLAGS: &str = "flags";

struct Documents {
    dataset: Arc<dyn Dataset>,
}

pub fn join_documents(dataset: &Arc<dyn Dataset>) -> Joined {
    let documents = Arc::new(Documents {
        dataset: dataset.clone(),
    });
    let listing = Node::lazy_from(&documents, |documents| {
        let oldest = documents.usable_at(End::Oldest)?;
        Ok(documents
            .entries(oldest.is_some_and(|file| has_flags(&file)))
            .into())
    });
    Joined {
        full_view: listing,
        ..dataset_directory(documents.entries(false))
    }
}

impl Documents {
    /// Later files may have segment tables though the first has none, so `flags` always resolves.
    fn entries(self: &Arc<Self>, lists_flags: bool) -> FixedDirectory {
        let mut entries = FixedDirectory::default();
        let flags = Node::lazy_from(self, |documents| {
            let mut flags = flags_in(&*documents.select(Which::All)?)?;
            flags.problems.extend(documents.dataset.left_out());
            Ok(flags.into_directory().into())
        });
        entries.add_listed_if(lists_flags, FLAGS, flags);
        add_coverage(&mut entries, &self.dataset, spans_by_names);
        entries.add_problems(self.dataset.left_out());
        let all_tables = Node::lazy_from(self, |documents| Ok(documents.all_tables()?.into()));
        let documents = self.clone();
        let table = move |entry: &str| Ok(Some(JoinedTable::directory(&documents, entry)));
        entries.add("tables", Joined::new(all_tables, table));
        entries
    }

    fn select(&self, which: Which) -> Result<Arc<OpenMembers<JoinedDocument>>> {
        let members = self.dataset.select(which)?;
        Ok(Arc::new(OpenMembers::new(&members, JoinedDocument::open)))
    }

    fn usable_at(&self, end: End) -> Result<Option<Arc<JoinedDocument>>> {
        let files = self.select(end.files())?;
        let nominal_spans = NominalSpans::new(&*files.members);
        let Some((nominal, file)) = files.first_usable(end.inward(&nominal_spans.all))? else {
            return Ok(None);
        };
        files.members.use_only(&[nominal.member])?;
        Ok(Some(file))
    }

    fn all_tables(&self) -> Result<FixedDirectory> {
        Ok(tables_of(&self.select(Which::All)?)?.into_directory())
    }
}

/// One entry of `tables/`.
struct JoinedTable {
    documents: Arc<Documents>,
    entry: String,
}

impl JoinedTable {
    fn directory(documents: &Arc<Documents>, entry: &str) -> Node {
        let table = Arc::new(Self {
            documents: documents.clone(),
            entry: entry.into(),
        });
        let whole = Node::lazy_from(&table, |table| table.whole());
        let shared = table.clone();
        let joined = Joined {
            is_part: Box::new(move || shared.is_joinable()),
            ..Joined::new(whole, move |name| table.part(name))
        };
        joined.into()
    }

    fn whole(&self) -> Result<Node> {
        self.documents.all_tables()?.child(&self.entry)
    }

    fn is_named_by(&self, heading: &TableHeading) -> bool {
        heading.is_joinable && EntryNames::default().push(&heading.name) == self.entry
    }

    /// Fails if `tables/` has no such entry at all.
    fn is_joinable(&self) -> Result<bool> {
        Ok(self.example()?.is_some() || self.whole().map(|_| false)?)
    }

    /// A file that has the table, and its number there. It is one at an end of the data set, if that will do.
    fn example(&self) -> Result<Option<(Arc<JoinedDocument>, usize)>> {
        for end in [End::Oldest, End::Newest] {
            if let Some(example) = self.example_at(end)? {
                return Ok(Some(example));
            }
        }
        let files = self.documents.select(Which::All)?;
        let Some((_, place)) = self.first_among(&tables_of(&files)?) else {
            return Ok(None);
        };
        files.members.use_only(&[place.member])?;
        Ok(Some((files.get(place.member)?, place.number)))
    }

    fn example_at(&self, end: End) -> Result<Option<(Arc<JoinedDocument>, usize)>> {
        let Some(file) = self.documents.usable_at(end)? else {
            return Ok(None);
        };
        let headings = file.headings();
        let number = headings.iter().position(|own| self.is_named_by(own));
        Ok(number.map(|number| (file, number)))
    }

    fn first_among(&self, tables: &JoinedTables) -> Option<(String, TablePlace)> {
        tables.first_where(|heading| self.is_named_by(heading))
    }

    fn part(&self, name: &str) -> Result<Option<Node>> {
        match Name::parse(name)? {
            Name::Last(last) => self.link_to_last(last),
            Name::Slice(slice) if !slice.counts_from_start() => self.cut_in_time(&slice).map(Some),
            _ => Ok(None),
        }
    }

    /// The link that `last=` is. None if the name is a cut on a column.
    fn link_to_last(&self, last: Pair) -> Result<Option<Node>> {
        for (file, number) in self
            .example()?
            .into_iter()
            .chain(self.example_at(End::Newest)?)
        {
            let table = catch_unusable(file.table(number))?;
            if table.is_ok_and(|table| table.find_column(last.key.trim()).is_some()) {
                return Ok(None);
            }
        }
        let newest = self.documents.dataset.select(End::Newest.files())?;
        let end = NominalSpans::new(&*newest).end();
        last.link_to_last(|| end.ok_or_else(|| Error::not_found(last.key)))
            .map(Some)
    }

    fn cut_in_time(&self, slice: &Slice) -> Result<Node> {
        let dataset = &self.documents.dataset;
        let times = slice.times(|| Ok(GpsTime::MIN));
        let span = outward(times.map_err(|error| error.of_entry(&self.entry, slice.name()))?);
        let files = Arc::new(OpenMembers::new(
            &dataset.covering(&span)?,
            JoinedDocument::open,
        ));
        let mut covered = SpanSet::default();
        covered.extend(
            NominalSpans::new(&*files.members)
                .all
                .into_iter()
                .map(|nominal| nominal.span),
        );

        let tables = tables_of(&files)?;
        let mut table = match self.first_among(&tables) {
            Some((name, _)) => tables.joined(&name)?,
            None => {
                let example = self.example()?;
                let (file, number) = example.ok_or_else(|| Error::not_found(&self.entry))?;
                tables.without_rows(&file.headings()[number].name, &file.shape(number)?)?
            }
        };
        table
            .info
            .insert("no_files".into(), gaps_as_json(&covered, &span).into());
        gwfs_rows::apply(dataset.runtime(), &Arc::new(table), slice.name()).map(Node::from)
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
