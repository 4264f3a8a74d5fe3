//! Rows and typed columns, read a chunk of rows at a time.

use std::ops::Range;
use std::sync::Arc;

use super::{Dtype, Json, Samples, TryOnce};
use crate::base::error::{Error, Problems, Result};
use crate::memory::Charge;
use crate::runtime::Runtime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ColumnKind {
    Number(Dtype),
    Text,
    Bytes,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// As the source spells it.
    pub type_name: String,
    pub kind: ColumnKind,
    pub unit: Option<String>,
    pub nulls: u64,
}

pub enum Cell<'a> {
    Null,
    /// Little-endian, in the column's type.
    Number(&'a [u8]),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// A token that is not of the column's type. Text views show it as written; numeric ones fail.
    Bad(&'a str, &'a dyn Fn() -> Error),
}

pub trait CellReader: Send + Sync {
    /// Calls `visit(column, cell)` for the given columns of each row in a chunk, row by row.
    fn scan(&self, chunk: usize, columns: Range<usize>, visit: &mut dyn FnMut(usize, Cell)) -> Result<()>;
}

pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    /// The row at which each chunk ends.
    pub chunk_ends: Vec<u64>,
    pub cells: Arc<dyn CellReader>,
    pub info: Json,
    pub problems: Problems,
}

pub struct UnreadTable {
    /// The name on the first line, then the columns and their types. Tables that agree in it can be joined.
    pub heading: String,
    pub table: TryOnce<Arc<Table>>,
}

/// A column that a format has at hand, or can compute.
pub enum ColumnData {
    Numbers(Dtype, Arc<dyn Samples>),
    Optional(Vec<Option<f64>>),
    Texts(Vec<String>),
}

impl Table {
    pub fn rows(&self) -> u64 {
        self.chunk_ends.last().copied().unwrap_or(0)
    }

    /// Every column has `rows` values.
    pub fn from_columns(runtime: &Runtime, name: &str, rows: u64, data: Vec<(String, ColumnData)>) -> Self {
        let mut weight = 0;
        let mut describe = |(name, data): &(String, ColumnData)| {
            let (kind, nulls) = match data {
                ColumnData::Numbers(dtype, _) => (ColumnKind::Number(*dtype), 0),
                ColumnData::Optional(values) => {
                    weight += size_of_val(&values[..]);
                    (ColumnKind::Number(Dtype::F64), values.iter().filter(|value| value.is_none()).count())
                }
                ColumnData::Texts(texts) => {
                    weight += texts.iter().map(|text| text.len() + 40).sum::<usize>();
                    (ColumnKind::Text, 0)
                }
            };
            let type_name = if let ColumnKind::Number(dtype) = kind { dtype.name() } else { "str" };
            Column { name: name.clone(), type_name: type_name.into(), kind, unit: None, nulls: nulls as u64 }
        };
        let columns: Vec<Column> = data.iter().map(&mut describe).collect();
        let chunk_rows = ((1 << 17) / columns.len().max(1) as u64).max(1);
        let chunk_ends = crate::base::parallel::steps(0..rows, chunk_rows).map(|rows| rows.end).collect();
        let data = data.into_iter().map(|(_, data)| data).collect();
        let cells = Arc::new(Columnar { rows, chunk_rows, data, _charge: runtime.cache.charge(weight) });
        Self {
            name: name.into(),
            columns,
            chunk_ends,
            cells,
            info: Json::new(),
            problems: Problems::default(),
        }
    }
}

struct Columnar {
    rows: u64,
    chunk_rows: u64,
    data: Vec<ColumnData>,
    _charge: Charge,
}

impl CellReader for Columnar {
    fn scan(&self, chunk: usize, columns: Range<usize>, visit: &mut dyn FnMut(usize, Cell)) -> Result<()> {
        let first = chunk as u64 * self.chunk_rows;
        let count = self.chunk_rows.min(self.rows - first);
        let load = |data: &ColumnData| {
            let ColumnData::Numbers(dtype, samples) = data else { return Ok(Vec::new()) };
            let mut bytes = vec![0; (count * dtype.size()) as usize];
            samples.read(first * dtype.size(), &mut bytes).map(|()| bytes)
        };
        let numbers = self.data[columns.clone()].iter().map(load).collect::<Result<Vec<_>>>()?;
        for row in 0..count as usize {
            for (column, bytes) in columns.clone().zip(&numbers) {
                match &self.data[column] {
                    ColumnData::Numbers(dtype, _) => {
                        let size = dtype.size() as usize;
                        visit(column, Cell::Number(&bytes[row * size..][..size]));
                    }
                    ColumnData::Optional(values) => match values[first as usize + row] {
                        Some(value) => visit(column, Cell::Number(&value.to_le_bytes())),
                        None => visit(column, Cell::Null),
                    },
                    ColumnData::Texts(texts) => visit(column, Cell::Text(&texts[first as usize + row])),
                }
            }
        }
        Ok(())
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
