//! Rows and typed columns.
//!
//! A table is read a chunk of rows at a time, so that none has to fit in memory. Its rows and its nulls are
//! counted beforehand, and its cells are converted only when they are read.

use std::ops::Range;
use std::sync::Arc;

use super::{Dtype, Json, Omissions, Samples};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::parallel::chunks;

/// Cells in one chunk of a table that is made from columns.
const CELLS_PER_CHUNK: u64 = 1 << 17;
/// What a string takes besides its text.
const STRING_BYTES: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ColumnKind {
    Number(Dtype),
    Text,
    Bytes,
}

impl ColumnKind {
    /// The name of the type, for a column whose source has none for it.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Number(dtype) => dtype.name(),
            Self::Text => "str",
            Self::Bytes => "bytes",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub name: String,
    /// The column's type, as the source spells it.
    pub type_name: String,
    pub kind: ColumnKind,
    pub unit: Option<String>,
    pub nulls: u64,
}

impl Column {
    /// The number of the first column of real numbers that has this name, in any letter case.
    pub fn find_real(columns: &[Self], name: &str) -> Option<usize> {
        columns.iter().position(|column| column.is_real_named(name))
    }

    /// The type of an array that can hold it. NaN can stand for a null, but no integer can.
    pub fn array_dtype(&self) -> Option<Dtype> {
        match self.kind {
            ColumnKind::Number(dtype) if self.nulls == 0 || !dtype.is_integer() => Some(dtype),
            _ => None,
        }
    }

    pub fn is_real_named(&self, name: &str) -> bool {
        let is_real = matches!(self.kind, ColumnKind::Number(dtype) if !dtype.is_complex());
        is_real && self.name.eq_ignore_ascii_case(name)
    }
}

pub enum Cell<'a> {
    Null,
    /// Little-endian, in the column's type.
    Number(&'a [u8]),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// A token that is not of the column's type. Text views show it as written, and numeric ones fail.
    Bad(&'a str, &'a dyn Fn() -> Error),
}

pub trait CellReader: Send + Sync {
    /// Calls `visit` with the column's number and the cell, for the given columns of each row in a chunk.
    fn scan(
        &self,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()>;

    /// Whether a chunk has a column. False for a column of a join that the file of this chunk lacks.
    fn has_column(&self, _chunk: usize, _column: usize) -> bool {
        true
    }

    /// The cache key of a chunk in a join. Any other table has the same key for a chunk with the same columns and
    /// cells. So what is made of the chunk is not made again when another file arrives.
    fn chunk_key(&self, _chunk: usize) -> Option<u64> {
        None
    }

    /// A column's name as its LIGO_LW document declares it, with any prefix, as in `process:process_id`. None for a
    /// column from any other source.
    fn declared_name(&self, _column: usize) -> Result<Option<String>> {
        Ok(None)
    }

    /// The bytes of memory that it holds and that nothing else has counted.
    fn footprint(&self) -> usize;
}

pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    /// The row at which each chunk ends.
    pub chunk_ends: Vec<u64>,
    pub cells: Arc<dyn CellReader>,
    pub info: Json,
    pub omissions: Omissions,
    pub problems: Problems,
    /// The files that the rows of a join are from, in order.
    pub sources: Option<Arc<[TableSource]>>,
}

pub struct TableSource {
    pub path: String,
    /// The number of its chunks, which follow those of the source before.
    pub chunks: usize,
}

/// A column that a format has at hand, or can compute.
pub struct NamedColumn {
    pub name: String,
    pub data: ColumnData,
}

pub enum ColumnData {
    Numbers(Dtype, Arc<dyn Samples>),
    Optional(Vec<Option<f64>>),
    Texts(Vec<String>),
    /// A column of nothing but nulls.
    Null(Dtype),
}

impl ColumnData {
    pub fn named(self, name: impl Into<String>) -> NamedColumn {
        NamedColumn {
            name: name.into(),
            data: self,
        }
    }
}

impl NamedColumn {
    fn describe(&self, rows: u64) -> Column {
        let (kind, nulls) = match &self.data {
            ColumnData::Numbers(dtype, _) => (ColumnKind::Number(*dtype), 0),
            ColumnData::Optional(values) => (
                ColumnKind::Number(Dtype::F64),
                values.iter().filter(|value| value.is_none()).count(),
            ),
            ColumnData::Texts(_) => (ColumnKind::Text, 0),
            ColumnData::Null(dtype) => (ColumnKind::Number(*dtype), rows as usize),
        };
        Column {
            name: self.name.clone(),
            type_name: kind.type_name().into(),
            kind,
            unit: None,
            nulls: nulls as u64,
        }
    }
}

impl Table {
    /// The memory that a thread holds, roughly, while it opens a document or reads a chunk of rows.
    pub const WORK_BYTES: u64 = 2 << 20;

    pub fn new(
        name: &str,
        columns: Vec<Column>,
        chunk_ends: Vec<u64>,
        cells: Arc<dyn CellReader>,
    ) -> Self {
        Self {
            name: name.into(),
            columns,
            chunk_ends,
            cells,
            info: Json::new(),
            omissions: Omissions::default(),
            problems: Problems::default(),
            sources: None,
        }
    }

    /// Every column has `rows` values.
    pub fn from_columns(name: &str, rows: u64, columns: Vec<NamedColumn>) -> Self {
        let descriptions = columns.iter().map(|column| column.describe(rows)).collect();
        let chunk_rows = (CELLS_PER_CHUNK / columns.len().max(1) as u64).max(1);
        let chunk_ends = chunks(0..rows, chunk_rows).map(|rows| rows.end).collect();
        let data = columns.into_iter().map(|column| column.data).collect();
        Self::new(
            name,
            descriptions,
            chunk_ends,
            Arc::new(ColumnarCells {
                rows,
                chunk_rows,
                data,
            }),
        )
    }

    pub fn rows(&self) -> u64 {
        self.chunk_ends.last().copied().unwrap_or(0)
    }

    pub fn rows_in_chunk(&self, chunk: usize) -> u64 {
        let before = self.chunk_ends[..chunk].last().unwrap_or(&0);
        self.chunk_ends[chunk] - before
    }

    /// The number of the first column that has this name, in any letter case.
    pub fn find_column(&self, name: &str) -> Option<usize> {
        self.columns
            .iter()
            .position(|column| column.name.eq_ignore_ascii_case(name))
    }

    /// The name, and the cuts that have been made.
    pub fn title(&self) -> String {
        let cuts = self
            .info
            .get("cuts")
            .and_then(|cuts| cuts.as_array())
            .into_iter()
            .flatten();
        let words: Vec<&str> = [self.name.as_str()]
            .into_iter()
            .chain(cuts.filter_map(|cut| cut.as_str()))
            .collect();
        words.join(" / ")
    }

    pub fn footprint(&self) -> usize {
        let columns = self.columns.len() * (size_of::<Column>() + 2 * STRING_BYTES);
        let sources = self.sources.iter().flat_map(|sources| sources.iter());
        let paths: usize = sources.map(|source| source.path.len() + STRING_BYTES).sum();
        columns
            + paths
            + size_of_val(&self.chunk_ends[..])
            + self.cells.footprint()
            + self.omissions.footprint()
    }
}

struct ColumnarCells {
    rows: u64,
    chunk_rows: u64,
    data: Vec<ColumnData>,
}

impl CellReader for ColumnarCells {
    fn scan(
        &self,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()> {
        let first = chunk as u64 * self.chunk_rows;
        let count = self.chunk_rows.min(self.rows - first);
        let mut numbers_by_column = Vec::new();
        for data in &self.data[columns.clone()] {
            let mut bytes = Vec::new();
            if let ColumnData::Numbers(dtype, samples) = data {
                bytes.resize((count * dtype.size()) as usize, 0);
                samples.read(first * dtype.size(), &mut bytes)?;
            }
            numbers_by_column.push(bytes);
        }
        for row in 0..count as usize {
            for (column, numbers) in columns.clone().zip(&numbers_by_column) {
                match &self.data[column] {
                    ColumnData::Numbers(dtype, _) => {
                        let size = dtype.size() as usize;
                        visit(column, Cell::Number(&numbers[row * size..][..size]));
                    }
                    ColumnData::Optional(values) => match values[first as usize + row] {
                        Some(value) => visit(column, Cell::Number(&value.to_le_bytes())),
                        None => visit(column, Cell::Null),
                    },
                    ColumnData::Null(_) => visit(column, Cell::Null),
                    ColumnData::Texts(texts) => {
                        visit(column, Cell::Text(&texts[first as usize + row]))
                    }
                }
            }
        }
        Ok(())
    }

    fn footprint(&self) -> usize {
        let column_bytes = |data: &ColumnData| match data {
            // Some are computed and take nothing, but a format's own small ones are in memory.
            ColumnData::Numbers(dtype, _) => {
                (dtype.size() * self.rows.min(CELLS_PER_CHUNK)) as usize
            }
            ColumnData::Null(_) => 0,
            ColumnData::Optional(values) => size_of_val(&values[..]),
            ColumnData::Texts(texts) => texts.iter().map(|text| text.len() + STRING_BYTES).sum(),
        };
        self.data.iter().map(column_bytes).sum()
    }
}

/// Appends text so that it stays one field of one line.
pub fn escape_text(text: &str, out: &mut Vec<u8>) {
    for byte in text.bytes() {
        match byte {
            b'\t' => out.extend(b"\\t"),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\\' => out.extend(b"\\\\"),
            _ => out.push(byte),
        }
    }
}

/// Appends two lower-case hex digits for each byte.
pub fn push_hex(bytes: &[u8], out: &mut Vec<u8>) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    for byte in bytes {
        out.push(DIGITS[usize::from(byte >> 4)]);
        out.push(DIGITS[usize::from(byte & 15)]);
    }
}
