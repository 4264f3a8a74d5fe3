//! The cells of a joined table, read from its files and put in the joined columns' order and types.
//!
//! It holds no file open: there may be thousands, each with a temporary file.

use std::ops::Range;
use std::sync::Arc;

use super::TablePlace;
use super::columns::JoinedColumns;
use super::files::TablePart;
use crate::ligolw::join::document::JoinedDocument;
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::digest;
use gwfs_dataset::OpenMembers;
use gwfs_model::{Cell, CellReader, ColumnKind, Dtype, push_hex};

/// A chunk of the joined table is a chunk of one of its parts.
struct ChunkPlace {
    table: TablePlace,
    chunk: usize,
    rows: u64,
    /// The row of that table at which it ends.
    end: u64,
    /// See [`CellReader::chunk_key`].
    key: u64,
    /// The number of each joined column in the chunk's own table. Neighbouring chunks share the list.
    column_places: Arc<[Option<usize>]>,
}

pub struct JoinedCells {
    files: Arc<OpenMembers<JoinedDocument>>,
    kinds: Vec<ColumnKind>,
    /// The first table that has each joined column, and the column's number there.
    first_places: Vec<Option<(TablePlace, usize)>>,
    chunks: Vec<ChunkPlace>,
    footprint: usize,
}

impl JoinedCells {
    pub fn new(
        files: &Arc<OpenMembers<JoinedDocument>>,
        parts: &[TablePart],
        columns: &JoinedColumns,
    ) -> Self {
        let mut chunks = Vec::new();
        let mut footprint = 0;
        let mut first_places = vec![None; columns.columns.len()];
        let described = columns.columns.iter();
        let layout: Vec<_> = described
            .map(|column| (&column.name, &column.unit, column.kind))
            .collect();
        let layout = digest(layout);
        for alike in parts.chunk_by(|a, b| Arc::ptr_eq(&a.columns, &b.columns)) {
            let column_places: Arc<[Option<usize>]> = columns.places_in(&alike[0].columns).into();
            footprint += size_of_val(&column_places[..]);
            for (first, own_number) in first_places.iter_mut().zip(&*column_places) {
                *first = first.or(own_number.map(|number| (alike[0].place, number)));
            }
            for part in alike {
                let mut start = 0;
                for (chunk, &end) in part.chunk_ends.iter().enumerate() {
                    chunks.push(ChunkPlace {
                        table: part.place,
                        chunk,
                        rows: end - start,
                        end,
                        key: digest((part.file_id, part.place.number, chunk, layout)),
                        column_places: column_places.clone(),
                    });
                    start = end;
                }
            }
        }
        chunks.shrink_to_fit();
        let kinds = columns.columns.iter().map(|column| column.kind).collect();
        Self {
            files: files.clone(),
            kinds,
            footprint: footprint + size_of_val(&chunks[..]) + size_of_val(&first_places[..]),
            first_places,
            chunks,
        }
    }
}

impl CellReader for JoinedCells {
    fn scan(
        &self,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()> {
        let place = &self.chunks[chunk];
        let own_numbers = &place.column_places[columns.clone()];
        let (Some(&first), Some(&last)) = (
            own_numbers.iter().flatten().min(),
            own_numbers.iter().flatten().max(),
        ) else {
            for _ in 0..place.rows {
                for column in columns.clone() {
                    visit(column, Cell::Null);
                }
            }
            return Ok(());
        };
        let table = self
            .files
            .get(place.table.member)?
            .table(place.table.number)?;
        // The layout may have come from the saved index.
        if table.chunk_ends.get(place.chunk) != Some(&place.end) || last >= table.columns.len() {
            let source = self.files.members.source(place.table.member)?;
            return Err(source.unlike_index(&table.name));
        }
        let own_columns = first..last + 1;
        let is_as_joined = own_numbers
            .iter()
            .copied()
            .eq(own_columns.clone().map(Some))
            && table.columns[own_columns.clone()]
                .iter()
                .map(|column| &column.kind)
                .eq(&self.kinds[columns.clone()]);
        if is_as_joined {
            return table
                .cells
                .scan(place.chunk, own_columns, &mut |own, cell| {
                    visit(own - first + columns.start, cell)
                });
        }

        // The cells come in the part's order, so each row is held until its last has come.
        let mut joined_numbers = vec![None; own_columns.len()];
        for (column, own) in columns.clone().zip(own_numbers) {
            if let Some(own) = own {
                joined_numbers[own - first] = Some(column);
            }
        }
        let mut row: Vec<HeldCell> = columns.clone().map(|_| HeldCell::Null).collect();
        table
            .cells
            .scan(place.chunk, own_columns, &mut |own, cell| {
                if let Some(column) = joined_numbers[own - first] {
                    row[column - columns.start] =
                        HeldCell::convert(cell, table.columns[own].kind, self.kinds[column]);
                }
                if own == last {
                    for (column, held) in columns.clone().zip(&row) {
                        held.show(|cell| visit(column, cell));
                    }
                }
            })
    }

    fn has_column(&self, chunk: usize, column: usize) -> bool {
        self.chunks[chunk].column_places[column].is_some()
    }

    fn declared_name(&self, column: usize) -> Result<Option<String>> {
        let Some((place, own_number)) = self.first_places[column] else {
            return Ok(None);
        };
        let table = self.files.get(place.member)?.table(place.number)?;
        table.cells.declared_name(own_number)
    }

    fn chunk_key(&self, chunk: usize) -> Option<u64> {
        Some(self.chunks[chunk].key)
    }

    fn footprint(&self) -> usize {
        self.footprint
    }
}

/// A [`Cell`] that owns its contents.
enum HeldCell {
    Null,
    Number(Vec<u8>),
    Text(String),
    Bytes(Vec<u8>),
    Bad(String, Error),
}

impl HeldCell {
    /// `to` holds every value of `from`.
    fn convert(cell: Cell, from: ColumnKind, to: ColumnKind) -> Self {
        let mut text = Vec::new();
        match (cell, from, to) {
            (Cell::Number(bytes), ColumnKind::Number(from), ColumnKind::Number(to)) => {
                return Self::Number(widened(bytes, from, to));
            }
            (Cell::Number(bytes), ColumnKind::Number(from), _) => {
                from.write_as_token(bytes, &mut text)
            }
            (Cell::Bytes(bytes), _, ColumnKind::Bytes) => return Self::Bytes(bytes.into()),
            (Cell::Bytes(bytes), ..) => push_hex(bytes, &mut text),
            (Cell::Text(text), ..) | (Cell::Bad(text, _), _, ColumnKind::Text) => {
                return Self::Text(text.into());
            }
            (Cell::Bad(text, error), ..) => return Self::Bad(text.into(), error()),
            (Cell::Null | Cell::Number(_), ..) => return Self::Null,
        }
        Self::Text(String::from_utf8(text).expect("digits are ASCII"))
    }

    fn show(&self, visit: impl FnOnce(Cell)) {
        match self {
            Self::Null => visit(Cell::Null),
            Self::Number(bytes) => visit(Cell::Number(bytes)),
            Self::Text(text) => visit(Cell::Text(text)),
            Self::Bytes(bytes) => visit(Cell::Bytes(bytes)),
            Self::Bad(text, error) => visit(Cell::Bad(text, &|| error.clone())),
        }
    }
}

fn widened(bytes: &[u8], from: Dtype, to: Dtype) -> Vec<u8> {
    if to.is_integer() {
        let is_negative = !from.is_unsigned() && bytes[bytes.len() - 1] >= 0x80;
        let mut wide = bytes.to_vec();
        wide.resize(to.word(), if is_negative { 0xff } else { 0 });
        return wide;
    }
    let mut parts = from.to_f64s(bytes);
    parts.resize(to.parts(), 0.0);
    let mut wide = Vec::new();
    for part in parts {
        if to.word() == size_of::<f32>() {
            wide.extend((part as f32).to_le_bytes());
        } else {
            wide.extend(part.to_le_bytes());
        }
    }
    wide
}
