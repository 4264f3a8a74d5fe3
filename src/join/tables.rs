//! Joining the tables of many files: the rows of each, file after file in time order.
//!
//! Rows cannot be told apart by time, so a file counts whole or not at all. Whatever is left out, and whatever
//! overlaps, is told in info.json.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::table_cells::JoinedCells;
use super::table_columns::JoinedColumns;
use super::table_files::{Selection, TablePart, find_copies};
use super::{
    Members, OpenMembers, Shortfalls, catch_unusable, claimed_spans, dataset_folder, pin_all,
};
use crate::base::error::{Error, Problems, Result};
use crate::base::gauge::Charge;
use crate::base::text::path_field;
use crate::model::{Column, Folder, Node, SizedBytes, Table, object};
use crate::storage::Source;

/// What is kept of each table of each file until that table is entered.
const PLACE_BYTES: usize = 64;

/// A file of tables, as a join needs it. It carries its own charge.
pub trait TableDocument: Send + Sync + 'static {
    /// Each of its tables, none of which has to be read for this.
    fn headings(&self) -> Vec<TableHeading>;

    fn table(&self, number: usize) -> Result<Arc<Table>>;

    fn is_damaged(&self) -> bool;

    /// The length of its text, after any decompression.
    fn text_len(&self) -> u64;

    /// A hash of the first `len` bytes of that text.
    fn text_digest(&self, len: u64) -> Result<u64>;
}

pub struct TableHeading {
    pub name: String,
    /// False if another table of this name need not mean the same by its rows.
    pub is_joinable: bool,
}

/// A table of one file.
#[derive(Clone, Copy)]
pub struct TablePlace {
    pub member: usize,
    pub number: usize,
}

pub fn join_tables<D: TableDocument>(
    members: &Arc<dyn Members>,
    open: fn(&Arc<Source>) -> Result<Arc<D>>,
) -> Node {
    let mut folder = dataset_folder(members, claimed_spans(members));
    let members = members.clone();
    folder.add(
        "tables",
        Node::lazy(move || tables_directory(Arc::new(OpenMembers::new(&members, open)))),
    );
    folder.into()
}

/// What all the tables of a data set share.
struct Documents<D> {
    files: Arc<OpenMembers<D>>,
    problems: Problems,
    /// The files that cannot be opened, and why.
    unusable: Vec<(usize, Error)>,
    /// For each file that is a copy, the file that it is a copy of.
    originals: HashMap<usize, usize>,
    _charge: Charge,
}

fn tables_directory<D: TableDocument>(files: Arc<OpenMembers<D>>) -> Result<Node> {
    let members = files.members.clone();
    let all: Vec<usize> = (0..members.len()).collect();
    let read_headings = |&member: &usize| {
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
    for (member, found) in members
        .runtime()
        .map_io_holding(Table::WORK_BYTES, &all, read_headings)?
        .into_iter()
        .enumerate()
    {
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
    let place_count: usize = groups.groups.iter().map(|(_, places)| places.len()).sum();
    let documents = Arc::new(Documents {
        originals: find_copies(&files, &usable)?,
        files,
        problems: shortfalls.problems,
        unusable,
        _charge: members.runtime().memory.charge(place_count * PLACE_BYTES),
    });
    let mut folder = Folder::default();
    for (name, places) in groups.in_time_order(&*members) {
        let documents = documents.clone();
        let table_name = name.clone();
        folder.add(
            &name,
            Node::lazy(move || documents.join(&table_name, &places).map(Node::from)),
        );
    }
    if folder.is_empty() {
        folder.add_problems(&documents.problems);
    }
    Ok(Node::from(folder).dated(pin_all(&*members, &all)?))
}

/// The tables of all files, by name.
#[derive(Default)]
struct TableGroups {
    groups: Vec<(String, Vec<TablePlace>)>,
    joinable: HashMap<String, usize>,
}

impl TableGroups {
    fn add(&mut self, heading: TableHeading, place: TablePlace) {
        let mut number = self.groups.len();
        if heading.is_joinable {
            number = *self.joinable.entry(heading.name.clone()).or_insert(number);
        }
        if number == self.groups.len() {
            self.groups.push((heading.name, Vec::new()));
        }
        self.groups[number].1.push(place);
    }

    fn in_time_order(mut self, members: &dyn Members) -> Vec<(String, Vec<TablePlace>)> {
        let order = |place: &TablePlace| {
            (
                members.span(place.member).map(|span| span.start),
                place.member,
                place.number,
            )
        };
        for (_, places) in &mut self.groups {
            places.sort_by_cached_key(order);
        }
        self.groups
            .sort_by_cached_key(|(_, places)| order(&places[0]));
        self.groups
    }
}

impl<D: TableDocument> Documents<D> {
    /// `places` are in time order.
    fn join(&self, name: &str, places: &[TablePlace]) -> Result<Table> {
        let members = &*self.files.members;
        let mut problems = self.problems.clone();
        let mut selection = Selection::new(members);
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
            .map_io_holding(Table::WORK_BYTES, &wanted, |place| {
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
        table.extras.push((
            "sources.txt",
            Node::file(SizedBytes::in_memory(sources_txt(members, &parts))),
        ));
        table.problems = problems;
        Ok(table)
    }

    fn read_part(
        &self,
        place: TablePlace,
        distinct_columns: &Mutex<HashSet<Arc<[Column]>>>,
    ) -> Result<TablePart> {
        let file = self.files.get(place.member)?;
        let table = file.table(place.number)?;
        let columns = table
            .columns
            .iter()
            .map(|column| Column {
                nulls: 0,
                ..column.clone()
            })
            .collect();
        Ok(TablePart {
            place,
            span: self
                .files
                .members
                .span(place.member)
                .expect("only files with a span are joined"),
            columns: distinct_columns.lock().get_or_insert(columns).clone(),
            nulls: table.columns.iter().map(|column| column.nulls).collect(),
            chunk_ends: table.chunk_ends.clone(),
            is_sound: !file.is_damaged() && table.problems.is_empty(),
            problems: table.problems.clone(),
        })
    }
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

/// A line for each file: its path, its first row counted from 0, and its number of rows.
fn sources_txt(members: &dyn Members, parts: &[TablePart]) -> Vec<u8> {
    let mut text = String::new();
    let mut first_row = 0;
    for part in parts {
        text += &format!(
            "{}\t{first_row}\t{}\n",
            path_field(&members.path(part.place.member)),
            part.rows()
        );
        first_row += part.rows();
    }
    text.into_bytes()
}
