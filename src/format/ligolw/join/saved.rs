//! What the saved index keeps of a sound document: the names of its tables, and the columns and the size of each.
//!
//! So a joined table can be listed, counted and laid out with no document opened. All of it is part of the stored format.

use serde::{Deserialize, Serialize};

use gwfs_base::error::Problems;
use gwfs_model::{Column, ColumnKind, Dtype};
use gwfs_saved::{SharedId, decode, encode};
use gwfs_storage::Source;

const HEADINGS: &str = "tables";

/// What a join needs of a table before any of its cells.
pub struct TableShape {
    pub columns: Vec<Column>,
    pub chunk_ends: Vec<u64>,
    pub problems: Problems,
}

/// It is part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct TableHeading {
    pub name: String,
    /// False if another table of this name need not mean the same by its rows.
    pub is_joinable: bool,
}

/// A column in the saved index: its name, its type as it is spelt and as it is read, and its unit.
type SavedColumn = (String, String, String, Option<String>);

#[derive(Serialize, Deserialize)]
struct SavedShape {
    columns: SharedId,
    nulls: Vec<u64>,
    chunk_ends: Vec<u64>,
}

fn topic_of_shape(number: usize) -> String {
    format!("table {number}")
}

fn shared<T: serde::de::DeserializeOwned>(source: &Source, id: SharedId) -> Option<T> {
    let bytes = source.runtime.index()?.shared(id);
    if bytes.is_none() {
        source.forget_saved();
    }
    decode(&bytes?)
}

fn share(source: &Source, value: &impl Serialize) -> Option<SharedId> {
    let index = source.runtime.index().filter(|_| source.can_save())?;
    Some(index.share_bytes(encode(value)))
}

pub fn headings(source: &Source) -> Option<Vec<TableHeading>> {
    shared(source, source.saved(HEADINGS)?)
}

pub fn save_headings(source: &Source, headings: &Vec<TableHeading>) {
    if let Some(id) = share(source, headings) {
        source.save(HEADINGS, &id);
    }
}

pub fn shape(source: &Source, number: usize) -> Option<TableShape> {
    let saved: SavedShape = source.saved(&topic_of_shape(number))?;
    let described: Vec<SavedColumn> = shared(source, saved.columns)?;
    let mut columns = Vec::new();
    for ((name, type_name, kind, unit), nulls) in described.into_iter().zip(saved.nulls) {
        let others = [ColumnKind::Text, ColumnKind::Bytes].into_iter();
        let mut kinds = others.chain(Dtype::named(&kind).map(ColumnKind::Number));
        columns.push(Column {
            name,
            type_name,
            kind: kinds.find(|own| own.type_name() == kind)?,
            unit,
            nulls,
        });
    }
    saved.chunk_ends.is_sorted().then(|| TableShape {
        columns,
        chunk_ends: saved.chunk_ends,
        problems: Problems::default(),
    })
}

pub fn save_shape(source: &Source, number: usize, shape: &TableShape) {
    if !shape.problems.is_empty() || !source.can_save() {
        return;
    }
    let describe = |column: &Column| -> SavedColumn {
        let Column {
            name,
            type_name,
            kind,
            unit,
            ..
        } = column.clone();
        (name, type_name, kind.type_name().into(), unit)
    };
    if let Some(columns) = share(source, &Vec::from_iter(shape.columns.iter().map(describe))) {
        let saved = SavedShape {
            columns,
            nulls: shape.columns.iter().map(|column| column.nulls).collect(),
            chunk_ends: shape.chunk_ends.clone(),
        };
        source.save(&topic_of_shape(number), &saved);
    }
}
