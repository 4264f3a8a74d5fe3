//! All the cells of a table, in one pass and of one version.
//!
//! The files in `columns/` would not do: their text cannot tell a null from an empty string.

use std::path::Path;
use std::sync::Arc;

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyString};

use gwfs_base::error::{Error, Result};
use gwfs_base::job;
use gwfs_model::{Cell, ColumnKind, Node, Table};
use gwfs_tree::Tree;

pub type NamedColumns<'py> = Vec<(String, Bound<'py, PyAny>)>;

/// One column of one chunk of rows.
#[derive(Clone, Default)]
struct ColumnPart {
    /// Numbers one after another, with a filler for each null; or the text or bytes of all cells.
    bytes: Vec<u8>,
    /// Where each cell ends in `bytes`, and None for a null. It is empty if a numpy array can hold the column.
    ends: Vec<Option<usize>>,
}

pub struct TableCells {
    pub table: Arc<Table>,
    by_chunk: Vec<Vec<ColumnPart>>,
}

fn scan(table: &Table, chunk: usize) -> Result<Vec<ColumnPart>> {
    let mut parts = vec![ColumnPart::default(); table.columns.len()];
    let mut first_failure = None;
    table
        .cells
        .scan(chunk, 0..parts.len(), &mut |number, cell| {
            let (column, part) = (&table.columns[number], &mut parts[number]);
            let is_null = matches!(cell, Cell::Null);
            match (cell, column.kind) {
                (Cell::Number(bytes) | Cell::Bytes(bytes), _) => {
                    part.bytes.extend_from_slice(bytes)
                }
                (Cell::Text(text), _) => part.bytes.extend_from_slice(text.as_bytes()),
                (Cell::Null, ColumnKind::Number(dtype)) => part.bytes.extend(dtype.filler()),
                (Cell::Null, _) => {}
                (Cell::Bad(_, error), _) => {
                    first_failure.get_or_insert_with(error);
                }
            }
            if column.array_dtype().is_none() {
                part.ends.push((!is_null).then_some(part.bytes.len()));
            }
        })?;
    first_failure.map_or(Ok(parts), Err)
}

impl TableCells {
    pub fn read(tree: &Tree, path: &Path) -> Result<Self> {
        let runtime = &tree.namespace.mirror.runtime;
        tree.namespace.starting_over(|| {
            let Some(Node::Table(table)) = tree.namespace.model_of(&tree.find(path)?)? else {
                return Err(Error::usage(format_args!(
                    "{}: it is not a table",
                    path.display()
                )));
            };
            let chunks = 0..table.chunk_ends.len();
            let by_chunk = job::with_recall(true, || {
                runtime.map_computing(Table::WORK_BYTES, chunks, |chunk| scan(&table, chunk))
            })?;
            Ok(Self { table, by_chunk })
        })
    }

    /// The name and the values of each column.
    pub fn into_python(mut self, python: Python<'_>) -> PyResult<NamedColumns<'_>> {
        let mut columns = Vec::new();
        for (number, column) in self.table.columns.iter().enumerate() {
            let mut parts = Vec::new();
            for chunk in &mut self.by_chunk {
                parts.push(std::mem::take(&mut chunk[number]));
            }
            let values = match column.kind {
                ColumnKind::Number(dtype) => numbers(python, &dtype.descr(), &parts)?,
                kind => texts_or_bytes(python, kind, &parts)?,
            };
            columns.push((column.name.clone(), values));
            python.check_signals()?;
        }
        Ok(columns)
    }
}

fn numbers<'py>(
    python: Python<'py>,
    dtype: &str,
    parts: &[ColumnPart],
) -> PyResult<Bound<'py, PyAny>> {
    let len = parts.iter().map(|part| part.bytes.len()).sum();
    let bytes = PyByteArray::new_with(python, len, |out| {
        let mut start = 0;
        for part in parts {
            out[start..][..part.bytes.len()].copy_from_slice(&part.bytes);
            start += part.bytes.len();
        }
        Ok(())
    })?;
    let array = python
        .import("numpy")?
        .call_method1("frombuffer", (bytes, dtype))?;
    if parts.iter().all(|part| part.ends.is_empty()) {
        return Ok(array);
    }
    // Python's own integers are exact at any size. pandas would turn a list of them with a None into floats.
    let objects = array.call_method1("astype", ("object",))?;
    for (row, end) in parts.iter().flat_map(|part| &part.ends).enumerate() {
        if end.is_none() {
            objects.set_item(row, python.None())?;
        }
    }
    Ok(objects)
}

fn texts_or_bytes<'py>(
    python: Python<'py>,
    kind: ColumnKind,
    parts: &[ColumnPart],
) -> PyResult<Bound<'py, PyAny>> {
    let mut values = Vec::new();
    for part in parts {
        let mut start = 0;
        for end in &part.ends {
            let Some(end) = *end else {
                values.push(python.None());
                continue;
            };
            let cell = &part.bytes[start..end];
            start = end;
            values.push(match kind {
                ColumnKind::Text => PyString::from_bytes(python, cell)?.into_py_any(python)?,
                _ => PyBytes::new(python, cell).into_py_any(python)?,
            });
        }
        python.check_signals()?;
    }
    python
        .import("numpy")?
        .call_method1("array", (values, "object"))
}
