//! Joining the tables of many files: the rows of each, file after file in time order.
//!
//! Rows cannot be told apart by time, so a file counts whole or not at all. Whatever is left out, and whatever
//! overlaps, is told in info.json.

mod cells;
mod columns;
mod files;

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::tables::cells::JoinedCells;
use super::tables::columns::JoinedColumns;
use super::tables::files::{CountedFiles, TablePart, find_copies};
use crate::ligolw::join::document::JoinedDocument;
use crate::ligolw::join::saved::{TableHeading, TableShape};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_dataset::{Members, OpenMembers, Shortfalls, catch_unusable};
use gwfs_model::{Column, FixedDirectory, Node, Table, TableSource, object};

/// What is kept of each table of each file until that table is entered.
const PLACE_BYTES: usize = 64;

/// A table of one file.
#[derive(Clone, Copy)]
pub struct TablePlace {
    pub member: usize,
    pub number: usize,
}

/// The tables of some of the files of a data set.
pub struct JoinedTables {
    files: Arc<OpenMembers<JoinedDocument>>,
    /// The groups of tables, in the order of their first tables' times. The places of each group are in time order.
    groups: Vec<TableGroup>,
    problems: Problems,
    /// The files that cannot be opened, and why.
    unusable: Vec<(usize, Error)>,
    /// The original of each file that is a copy.
    originals: HashMap<usize, usize>,
    _charge: Charge,
}

struct TableGroup {
    heading: TableHeading,
    places: Vec<TablePlace>,
}

/// Opens the files, and reads none of their tables.
pub fn tables_of(files: &Arc<OpenMembers<JoinedDocument>>) -> Result<JoinedTables> {
    let members = files.members.clone();
    let read_headings = |member| {
        catch_unusable(
            files
                .get(member)
                .map(|file| (file.headings(), file.is_damaged())),
        )
    };
    let mut shortfalls = Shortfalls::new(&*members);
    let mut unusable = Vec::new();
    let mut usable = Vec::new();
    let mut groups = TableGroups::default();
    let all_headings =
        members
            .runtime()
            .map_computing(Table::WORK_BYTES, 0..members.len(), read_headings)?;
    for (member, found) in all_headings.into_iter().enumerate() {
        if let Err(error) = &found {
            unusable.push((member, error.clone()));
        }
        let Some((headings, is_damaged)) = shortfalls.note_if_unusable(member, found) else {
            continue;
        };
        if is_damaged {
            shortfalls.note_damaged(member);
        }
        usable.push(member);
        for (number, heading) in headings.into_iter().enumerate() {
            groups.add(heading, TablePlace { member, number });
        }
    }
    let place_count: usize = groups.groups.iter().map(|group| group.places.len()).sum();
    Ok(JoinedTables {
        originals: find_copies(files, &usable)?,
        files: files.clone(),
        groups: groups.in_time_order(&*members),
        problems: shortfalls.problems,
        unusable,
        _charge: members.runtime().memory.charge(place_count * PLACE_BYTES),
    })
}

/// The tables of all files, by name.
#[derive(Default)]
struct TableGroups {
    groups: Vec<TableGroup>,
    joinable: HashMap<String, usize>,
}

impl TableGroups {
    fn add(&mut self, heading: TableHeading, place: TablePlace) {
        let mut number = self.groups.len();
        if heading.is_joinable {
            number = *self.joinable.entry(heading.name.clone()).or_insert(number);
        }
        if number == self.groups.len() {
            self.groups.push(TableGroup {
                heading,
                places: Vec::new(),
            });
        }
        self.groups[number].places.push(place);
    }

    fn in_time_order(mut self, members: &dyn Members) -> Vec<TableGroup> {
        let order = |place: &TablePlace| {
            (
                members.span(place.member).map(|span| span.start),
                place.member,
                place.number,
            )
        };
        for group in &mut self.groups {
            group.places.sort_by_cached_key(order);
        }
        self.groups
            .sort_by_cached_key(|group| order(&group.places[0]));
        self.groups
    }
}

impl JoinedTables {
    pub fn into_directory(self) -> FixedDirectory {
        let tables = Arc::new(self);
        let mut entries = FixedDirectory::default();
        for (number, group) in tables.groups.iter().enumerate() {
            let tables = tables.clone();
            let join = move || {
                let group = &tables.groups[number];
                tables
                    .join(&group.heading.name, &group.places)
                    .map(Node::from)
            };
            entries.add(&group.heading.name, Node::lazy(join));
        }
        if entries.is_empty() {
            entries.add_problems(&tables.problems);
        }
        entries
    }

    /// The name of the first table whose heading is wanted, and its earliest part.
    pub fn first_where(
        &self,
        is_wanted: impl Fn(&TableHeading) -> bool,
    ) -> Option<(String, TablePlace)> {
        let group = self.groups.iter().find(|group| is_wanted(&group.heading))?;
        Some((group.heading.name.clone(), group.places[0]))
    }

    /// The joinable table of this name, which one of the files has.
    pub fn joined(&self, name: &str) -> Result<Table> {
        let is_it = |group: &&TableGroup| group.heading.is_joinable && group.heading.name == name;
        let group = self.groups.iter().find(is_it);
        self.join(name, &group.expect("a file has the table").places)
    }

    /// An empty table with the columns of `example`, for a name that none of the files has.
    pub fn without_rows(&self, name: &str, example: &TableShape) -> Result<Table> {
        Ok(Table {
            columns: without_nulls(&example.columns),
            ..self.join(name, &[])?
        })
    }

    /// `places` are in time order.
    fn join(&self, name: &str, places: &[TablePlace]) -> Result<Table> {
        let members = &*self.files.members;
        let mut problems = self.problems.clone();
        let mut selection = CountedFiles::new(members);
        for (member, error) in &self.unusable {
            selection.leave_out(*member, error);
        }
        let mut wanted = Vec::new();
        for place in places {
            match self.originals.get(&place.member) {
                Some(original) => selection.leave_out(
                    place.member,
                    format_args!("it is a copy of {}", members.path(*original)),
                ),
                None => wanted.push(*place),
            }
        }
        // Thousands of files mostly have the same columns, which are then kept once.
        let distinct_columns = Mutex::new(HashSet::new());
        let read = members
            .runtime()
            .map_computing(Table::WORK_BYTES, &wanted, |place| {
                catch_unusable(self.read_part(*place, &distinct_columns))
            })?;
        let mut parts = Vec::new();
        for (place, part) in wanted.iter().zip(read) {
            match part {
                Ok(part) => parts.push(part),
                Err(error) => {
                    selection.leave_out(place.member, &error);
                    problems.push(error);
                }
            }
        }
        let parts = selection.without_merged_parts(parts);
        if parts.is_empty() {
            problems.require_none()?;
        }
        for part in &parts {
            problems.extend(&part.problems);
        }

        let columns = JoinedColumns::new(name, &parts)?;
        let cells = JoinedCells::new(&self.files, &parts, &columns);
        let mut table = Table::new(name, columns.columns, chunk_ends(&parts), Arc::new(cells));
        table.info = object!("files": parts.len(), "left_out": selection.left_out(), "overlaps": selection.overlaps(&parts));
        let source = |part: &TablePart| TableSource {
            path: members.path(part.place.member),
            chunks: part.chunk_ends.len(),
        };
        table.sources = Some(parts.iter().map(source).collect());
        table.problems = problems;
        Ok(table)
    }

    fn read_part(
        &self,
        place: TablePlace,
        distinct_columns: &Mutex<HashSet<Arc<[Column]>>>,
    ) -> Result<TablePart> {
        let file = self.files.get(place.member)?;
        let table = file.shape(place.number)?;
        let columns = without_nulls(&table.columns).into();
        Ok(TablePart {
            place,
            file_id: file.id(),
            span: self
                .files
                .members
                .span(place.member)
                .expect("only files with a span are joined"),
            columns: distinct_columns.lock().get_or_insert(columns).clone(),
            nulls: table.columns.iter().map(|column| column.nulls).collect(),
            chunk_ends: table.chunk_ends,
            is_sound: !file.is_damaged() && table.problems.is_empty(),
            problems: table.problems,
        })
    }
}

fn without_nulls(columns: &[Column]) -> Vec<Column> {
    let uncounted = |column: &Column| Column {
        nulls: 0,
        ..column.clone()
    };
    columns.iter().map(uncounted).collect()
}

fn chunk_ends(parts: &[TablePart]) -> Vec<u64> {
    let mut ends = Vec::new();
    let mut rows_before = 0;
    for part in parts {
        ends.extend(part.chunk_ends.iter().map(|end| rows_before + end));
        rows_before += part.rows();
    }
    ends
}
