//! The directory of a table. Its files are made, and cached, a chunk of rows at a time.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::Value;

use super::npy;
use crate::base::error::{Error, Result};
use crate::base::parallel;
use crate::memory::Block;
use crate::model::{
    Cell, Column, ColumnKind, Dtype, EntryNames, Folder, Json, Node, Samples, Table, TryOnce, escape_text,
    for_spans, object,
};
use crate::runtime::{Runtime, unique_id};

/// After this many columns have been measured singly, someone is listing them all, and one pass is quicker.
const MEASURED_SINGLY: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Tsv,
    Csv,
    Binary(Dtype),
}

pub fn directory(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Folder {
    let (mut folder, described) = (Folder::default(), table.clone());
    folder.add("info.json", Node::json(move || Ok(info(&described))));
    for (view, name, style) in [("tsv", "data.tsv", Style::Tsv), ("csv", "spreadsheet.csv", Style::Csv)] {
        let rendering = Rendering::new(runtime, table, 0..table.columns.len(), style);
        let measure = move || {
            let (header, rows) =
                (header(&rendering.table.columns, style), rendering.sized(rendering.measure()?));
            Ok(crate::model::after_header(header, rows.len(), Arc::new(rows)))
        };
        folder.add_view(runtime.options.lists(view), name, Node::measured(measure));
    }
    let (shared, whole) = (runtime.clone(), table.clone());
    folder.add("columns", Node::lazy(move || Ok(columns(&shared, &whole).into())));
    folder.add_problems(&table.problems);
    folder
}

fn info(table: &Table) -> Json {
    let column = |column: &Column| {
        let mut json = object!("name": column.name, "type": column.type_name, "nulls": column.nulls);
        json.extend(column.unit.iter().map(|unit| ("unit".into(), unit.as_str().into())));
        Value::Object(json)
    };
    let mut json = object!("name": table.name, "rows": table.rows(), "columns": table.columns.iter().map(column).collect::<Value>());
    json.extend(table.info.clone());
    json
}

fn columns(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Folder {
    let (whole, asked) = (table.clone(), Arc::new(AtomicUsize::new(0)));
    let all_sizes = Arc::new(TryOnce::new(move || column_sizes(&whole)));
    let (mut folder, mut stems) = (Folder::default(), EntryNames::leaving_room(".txt".len()));
    for (index, column) in table.columns.iter().enumerate() {
        let stem = stems.push(&column.name);
        let (text, asked, all_sizes) =
            (Rendering::new(runtime, table, index..index + 1, Style::Tsv), asked.clone(), all_sizes.clone());
        let measure = move || {
            let singly = asked.fetch_add(1, Ordering::Relaxed) < MEASURED_SINGLY;
            let rows = text.sized(if singly {
                text.measure()?
            } else {
                all_sizes.get()?.iter().map(|chunk| chunk[index]).collect()
            });
            Ok((rows.len(), Arc::new(rows) as _))
        };
        folder.add_view(runtime.options.lists("txt"), &format!("{stem}.txt"), Node::measured(measure));
        if let ColumnKind::Number(dtype) = column.kind
            && (column.nulls == 0 || !dtype.is_integer())
        {
            let rendering = Rendering::new(runtime, table, index..index + 1, Style::Binary(dtype));
            let values = Chunked {
                rendering,
                ends: table.chunk_ends.iter().map(|rows| rows * dtype.size()).collect(),
            };
            folder.add_view(
                runtime.options.lists("npy"),
                &format!("{stem}.npy"),
                npy::file(dtype, &[table.rows()], Arc::new(values)),
            );
        }
    }
    folder
}

/// For each chunk, the bytes of each column's text.
fn column_sizes(table: &Table) -> Result<Vec<Vec<u64>>> {
    parallel::map(0..table.chunk_ends.len(), |chunk| {
        let (mut sizes, mut text) = (vec![0; table.columns.len()], Vec::new());
        table.cells.scan(chunk, 0..table.columns.len(), &mut |index, cell| {
            text.clear();
            put_cell(&table.columns[index], cell, Style::Tsv, &mut text);
            sizes[index] += text.len() as u64 + 1;
        })?;
        Ok(sizes)
    })
}

fn is_complex(column: &Column) -> bool {
    matches!(column.kind, ColumnKind::Number(dtype) if dtype.is_complex())
}

fn separator(style: Style) -> u8 {
    if style == Style::Csv { b',' } else { b'\t' }
}

fn end_row(style: Style, row_start: usize, out: &mut Vec<u8>) {
    match style {
        // An empty line would be no row at all.
        Style::Csv if out.len() == row_start => out.extend(b"\"\"\r\n"),
        Style::Csv => out.extend(b"\r\n"),
        _ => out.push(b'\n'),
    }
}

fn header(columns: &[Column], style: Style) -> Vec<u8> {
    let mut out = if style == Style::Csv { "\u{feff}".as_bytes().to_vec() } else { Vec::new() };
    let suffixes = |column| if is_complex(column) { &["_re", "_im"][..] } else { &[""] };
    let names =
        columns.iter().flat_map(|column| suffixes(column).iter().map(|suffix| column.name.clone() + suffix));
    let start = out.len();
    for (index, name) in names.enumerate() {
        out.extend((index > 0).then_some(separator(style)));
        put_text(&name, style, &mut out);
    }
    end_row(style, start, &mut out);
    out
}

fn put_text(text: &str, style: Style, out: &mut Vec<u8>) {
    if style != Style::Csv {
        return escape_text(text, out);
    }
    let is_formula = text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    // Where the list separator is a semicolon, an unquoted one would start a new cell.
    let quote = if text.contains([',', ';', '"', '\t', '\r', '\n']) { "\"" } else { "" };
    out.extend(
        [quote, if is_formula { "'" } else { "" }, &text.replace('"', "\"\""), quote]
            .iter()
            .flat_map(|part| part.bytes()),
    );
}

#[inline]
fn put_cell(column: &Column, cell: Cell, style: Style, out: &mut Vec<u8>) {
    match (cell, column.kind) {
        (Cell::Number(bytes), ColumnKind::Number(dtype)) => {
            return dtype.write_text(bytes, separator(style), out);
        }
        (Cell::Text(text) | Cell::Bad(text, _), _) => put_text(text, style, out),
        (Cell::Bytes(bytes), _) => out.extend(
            bytes
                .iter()
                .flat_map(|byte| [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)])),
        ),
        _ => {}
    }
    out.extend(is_complex(column).then_some(separator(style)));
}

/// Some columns in one style.
#[derive(Clone)]
struct Rendering {
    runtime: Arc<Runtime>,
    table: Arc<Table>,
    columns: Range<usize>,
    style: Style,
    id: u64,
}

impl Rendering {
    fn new(runtime: &Arc<Runtime>, table: &Arc<Table>, columns: Range<usize>, style: Style) -> Self {
        Self { runtime: runtime.clone(), table: table.clone(), columns, style, id: unique_id() }
    }

    fn chunk(&self, chunk: usize) -> Result<Block> {
        self.runtime.cache.block((self.id, 0, chunk as u64), || {
            let (mut out, mut row_start, mut failure) = (Vec::new(), 0, None::<Error>);
            self.table.cells.scan(
                chunk,
                self.columns.clone(),
                &mut |index, cell| match (self.style, cell) {
                    (Style::Binary(_), Cell::Number(bytes)) => out.extend_from_slice(bytes),
                    (Style::Binary(_), Cell::Bad(_, error)) => drop(failure.get_or_insert_with(error)),
                    (Style::Binary(dtype), _) => out.extend(dtype.filler()),
                    (style, cell) => {
                        put_cell(&self.table.columns[index], cell, style, &mut out);
                        if index + 1 < self.columns.end {
                            return out.push(separator(style));
                        }
                        end_row(style, row_start, &mut out);
                        row_start = out.len();
                    }
                },
            )?;
            failure.map_or(Ok(out.into()), Err)
        })
    }

    fn measure(&self) -> Result<Vec<u64>> {
        parallel::map(0..self.table.chunk_ends.len(), |chunk| Ok(self.chunk(chunk)?.len() as u64))
    }

    fn sized(&self, mut sizes: Vec<u64>) -> Chunked {
        (1..sizes.len()).for_each(|chunk| sizes[chunk] += sizes[chunk - 1]);
        Chunked { rendering: self.clone(), ends: sizes }
    }
}

struct Chunked {
    rendering: Rendering,
    ends: Vec<u64>,
}

impl Chunked {
    fn len(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }
}

impl Samples for Chunked {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        // A little of one column takes many chunks of the source, so they are made side by side.
        let chunk_at = |offset: u64| self.ends.partition_point(|&end| end <= offset);
        let Some(last) = (out.len() as u64).checked_sub(1).map(|len| chunk_at(offset + len)) else {
            return Ok(());
        };
        let first = chunk_at(offset);
        let blocks = parallel::map(first..last + 1, |chunk| self.rendering.chunk(chunk))?;
        for_spans(&self.ends, offset, out, |chunk, offset, out| {
            out.copy_from_slice(&blocks[chunk - first][offset as usize..][..out.len()]);
            Ok(())
        })
    }
}
