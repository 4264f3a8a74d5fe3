//! `flags/`: the segment tables of some documents, as the times at which each flag is known and active.
//!
//! A row names its flag by an id that means something only in its own document. So each document is resolved by
//! itself, and only times are joined.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::document::JoinedDocument;
use gwfs_base::error::{Error, Problems, Result};
use gwfs_model::{EntryNames, FixedDirectory, Flag, FlagName, Table};
use gwfs_rows::{TimeColumns, read_texts};

const DEFINER: &str = "segment_definer";
const ACTIVE: &str = "segment";
const KNOWN: &str = "segment_summary";
const ID: &str = "segment_def_id";

#[derive(Default)]
pub struct Flags {
    by_name: BTreeMap<String, Flag>,
    pub problems: Problems,
}

pub fn has_flags(document: &JoinedDocument) -> bool {
    document
        .headings()
        .iter()
        .any(|heading| heading.name.eq_ignore_ascii_case(DEFINER))
}

impl Flags {
    /// `label` names the document in messages.
    pub fn read(document: &JoinedDocument, label: &str) -> Result<Self> {
        let mut flags = Self::default();
        if document.is_damaged() {
            flags.problems.push(Error::damaged(format_args!(
                "{label}: it is damaged, so segments may be missing"
            )));
        }
        let mut names_by_id = NamesById::new();
        for table in flags.tables_named(document, DEFINER)? {
            let defined = define(&table, label, &mut names_by_id);
            flags.problems.absorb(defined)?;
        }
        for name in names_by_id.values().flatten() {
            flags.by_name.entry(name.joined()).or_default().name = name.clone();
        }
        for kind in [ACTIVE, KNOWN] {
            for table in flags.tables_named(document, kind)? {
                let added = flags.add_segments(&table, label, &names_by_id, kind);
                flags.problems.absorb(added)?;
            }
        }
        Ok(flags)
    }

    fn tables_named(&mut self, document: &JoinedDocument, name: &str) -> Result<Vec<Arc<Table>>> {
        let mut tables = Vec::new();
        for (number, heading) in document.headings().iter().enumerate() {
            if heading.name.eq_ignore_ascii_case(name)
                && let Some(table) = self.problems.absorb(document.table(number))?
            {
                self.problems.extend(&table.problems);
                tables.push(table);
            }
        }
        Ok(tables)
    }

    fn add_segments(
        &mut self,
        table: &Table,
        label: &str,
        names_by_id: &NamesById,
        kind: &str,
    ) -> Result<()> {
        let times = |name| {
            TimeColumns::named(&table.columns, name).ok_or_else(|| lacks(table, label, name))
        };
        let (starts, ends, ids) = (
            times("start_time")?,
            times("end_time")?,
            column(table, label, ID)?,
        );
        let mut row = 0;
        for chunk in 0..table.chunk_ends.len() {
            let spans = starts
                .read(table, chunk)?
                .into_iter()
                .zip(ends.read(table, chunk)?);
            for (id, times) in read_texts(table, chunk, ids)?.iter().zip(spans) {
                let left_out = |cause| {
                    Error::damaged(format_args!(
                        "{label}: {}: row {row} is left out: {cause}",
                        table.name
                    ))
                };
                match (names_by_id.get(id), times) {
                    (Some(Some(name)), (Some(start), Some(end))) if start <= end => {
                        let flag = self
                            .by_name
                            .get_mut(&name.joined())
                            .expect("every defined flag has been added");
                        let spans = if kind == ACTIVE {
                            &mut flag.active
                        } else {
                            &mut flag.known
                        };
                        spans.insert(start..end);
                    }
                    (Some(Some(_)), _) => self
                        .problems
                        .push_with(|| left_out("its times are missing or backwards")),
                    (Some(None), _) => self
                        .problems
                        .push_with(|| left_out("several flags have its id")),
                    (None, _) => self.problems.push_with(|| left_out("no flag has its id")),
                }
                row += 1;
            }
        }
        Ok(())
    }

    pub fn merge(&mut self, other: Self) {
        self.problems.extend(&other.problems);
        for (name, flag) in other.by_name {
            let own = self.by_name.entry(name).or_default();
            own.name = flag.name;
            own.active.extend(flag.active.spans());
            own.known.extend(flag.known.spans());
        }
    }

    pub fn names(&self) -> EntryNames {
        let mut names = EntryNames::default();
        for name in self.by_name.keys() {
            names.push(name);
        }
        names
    }

    /// The flag with this entry name. If no document has defined it, it is never known.
    pub fn into_flag(self, entry: &str) -> Flag {
        let number = self.names().position(entry);
        let flag = number.and_then(|number| self.by_name.into_values().nth(number));
        Flag {
            problems: self.problems,
            ..flag.unwrap_or_default()
        }
    }

    pub fn into_directory(self) -> FixedDirectory {
        let mut entries = FixedDirectory::default();
        for (name, flag) in self.by_name {
            let problems = self.problems.clone();
            entries.add(&name, Flag { problems, ..flag });
        }
        entries.add_problems(&self.problems);
        entries
    }
}

/// The flag of each id. None for an id that several flags have.
type NamesById = BTreeMap<String, Option<FlagName>>;

fn define(table: &Table, label: &str, names_by_id: &mut NamesById) -> Result<()> {
    let ids = column(table, label, ID)?;
    column(table, label, "name")?;
    for chunk in 0..table.chunk_ends.len() {
        // A flag need not have an instrument or a version.
        let texts_of = |name| match table.find_column(name) {
            Some(number) => read_texts(table, chunk, number),
            None => Ok(vec![String::new(); table.rows_in_chunk(chunk) as usize]),
        };
        let (ifos, names, versions) = (texts_of("ifos")?, texts_of("name")?, texts_of("version")?);
        for (row, id) in read_texts(table, chunk, ids)?.into_iter().enumerate() {
            let name = FlagName {
                ifos: ifos[row].trim().into(),
                name: names[row].trim().into(),
                version: versions[row].trim().into(),
            };
            let known = names_by_id.entry(id).or_insert_with(|| Some(name.clone()));
            if known.as_ref().map(FlagName::joined) != Some(name.joined()) {
                *known = None;
            }
        }
    }
    Ok(())
}

fn column(table: &Table, label: &str, name: &str) -> Result<usize> {
    table
        .find_column(name)
        .ok_or_else(|| lacks(table, label, name))
}

fn lacks(table: &Table, label: &str, column: &str) -> Error {
    Error::damaged(format_args!(
        "{label}: {}: it has no column {column}",
        table.name
    ))
}
