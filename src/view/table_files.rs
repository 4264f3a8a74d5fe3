//! The files of a table, which are made and cached a chunk of rows at a time.
//!
//! Text has no fixed width, so a text file is made once to be measured, and only the size of each chunk is kept for good.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::npy;
use super::table_text::Style;
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_base::ids::{digest, unique_id};
use gwfs_base::once::OnceResult;
use gwfs_memory::{BlockKey, CachedBlock, MemoryNeed};
use gwfs_model::{Cell, Dtype, Node, Samples, SizedBytes, Table, for_spans};
use gwfs_runtime::Runtime;

/// The number of columns that are measured singly. After those, someone is listing them all, and one pass is quicker.
const MEASURED_SINGLY: usize = 2;

/// All the columns, under a line with their names.
pub fn whole(runtime: &Arc<Runtime>, table: &Arc<Table>, style: Style) -> Node {
    let (runtime, table) = (runtime.clone(), table.clone());
    Node::measured(move || {
        let rows = rows_as_text(&runtime, &table, style)?;
        Ok(rows.after_header(style.header(&table.columns)))
    })
}

/// All the rows, with no header. This converts every cell, to measure the text.
pub fn rows_as_text(
    runtime: &Arc<Runtime>,
    table: &Arc<Table>,
    style: Style,
) -> Result<SizedBytes> {
    let rendering = Rendering::new(runtime, table, 0..table.columns.len(), Form::Text(style));
    Ok(rendering.with_sizes(rendering.measure()?))
}

/// What the files in `columns/` share.
pub struct ColumnViews {
    pub runtime: Arc<Runtime>,
    pub table: Arc<Table>,
    measured: AtomicUsize,
    all_sizes: OnceResult<ColumnSizes>,
}

struct ColumnSizes {
    /// The bytes of each column's text in each chunk.
    by_chunk: Vec<Vec<u64>>,
    _charge: Charge,
}

impl ColumnViews {
    pub fn new(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Arc<Self> {
        Arc::new(Self {
            runtime: runtime.clone(),
            table: table.clone(),
            measured: AtomicUsize::new(0),
            all_sizes: OnceResult::default(),
        })
    }

    pub fn text(self: &Arc<Self>, number: usize) -> Node {
        let rendering = Rendering::new(
            &self.runtime,
            &self.table,
            number..number + 1,
            Form::Text(Style::Tsv),
        );
        let columns = self.clone();
        Node::measured(move || {
            if columns.measured.fetch_add(1, Ordering::Relaxed) < MEASURED_SINGLY {
                return Ok(rendering.with_sizes(rendering.measure()?));
            }
            let all = columns.all_sizes.get_or_make(|| columns.measure_all())?;
            Ok(rendering.with_sizes(all.by_chunk.iter().map(|sizes| sizes[number]).collect()))
        })
    }

    /// The .npy file of a column. None for text, and for integers with nulls, which no number can stand for.
    pub fn npy(&self, number: usize) -> Option<Node> {
        let dtype = self.table.columns[number].array_dtype()?;
        let rendering = Rendering::new(
            &self.runtime,
            &self.table,
            number..number + 1,
            Form::Binary(dtype),
        );
        Some(npy::file(
            dtype,
            &[self.table.rows()],
            Arc::new(BinaryColumn { rendering, dtype }),
        ))
    }

    fn measure_all(&self) -> Result<ColumnSizes> {
        let table = &self.table;
        let by_chunk =
            self.runtime
                .map_computing(Table::WORK_BYTES, 0..table.chunk_ends.len(), |chunk| {
                    let mut sizes = vec![0; table.columns.len()];
                    let mut text = Vec::new();
                    table
                        .cells
                        .scan(chunk, 0..table.columns.len(), &mut |number, cell| {
                            text.clear();
                            Style::Tsv.put_cell(&table.columns[number], cell, &mut text);
                            sizes[number] += text.len() as u64 + 1;
                        })?;
                    Ok(sizes)
                })?;
        let _charge = self
            .runtime
            .memory
            .charge(by_chunk.len() * table.columns.len() * size_of::<u64>());
        Ok(ColumnSizes { by_chunk, _charge })
    }
}

#[derive(Clone, Copy, Hash)]
enum Form {
    Text(Style),
    Binary(Dtype),
}

/// Some columns in one form.
#[derive(Clone)]
struct Rendering {
    runtime: Arc<Runtime>,
    table: Arc<Table>,
    columns: Range<usize>,
    form: Form,
    id: u64,
}

impl Rendering {
    fn new(runtime: &Arc<Runtime>, table: &Arc<Table>, columns: Range<usize>, form: Form) -> Self {
        Self {
            runtime: runtime.clone(),
            table: table.clone(),
            columns,
            form,
            id: unique_id(),
        }
    }

    fn key(&self, chunk: usize) -> BlockKey {
        match self.table.cells.chunk_key(chunk) {
            Some(cells) => BlockKey::new(digest((cells, &self.columns, self.form)), 0),
            None => BlockKey::new(self.id, chunk as u64),
        }
    }

    fn chunk(&self, chunk: usize) -> Result<CachedBlock> {
        let need = MemoryNeed::Computing(Table::WORK_BYTES);
        self.runtime.memory.block(self.key(chunk), need, || {
            let bytes = match self.form {
                Form::Text(style) => self.text_chunk(chunk, style)?,
                Form::Binary(dtype) => self.binary_chunk(chunk, dtype)?,
            };
            Ok(bytes.into())
        })
    }

    fn text_chunk(&self, chunk: usize, style: Style) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        let mut row_start = 0;
        self.table
            .cells
            .scan(chunk, self.columns.clone(), &mut |number, cell| {
                style.put_cell(&self.table.columns[number], cell, &mut out);
                if number + 1 < self.columns.end {
                    out.push(style.separator());
                } else {
                    style.end_row(row_start, &mut out);
                    row_start = out.len();
                }
            })?;
        Ok(out)
    }

    fn binary_chunk(&self, chunk: usize, dtype: Dtype) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        let mut first_failure = None;
        self.table
            .cells
            .scan(chunk, self.columns.clone(), &mut |_, cell| match cell {
                Cell::Number(bytes) => out.extend_from_slice(bytes),
                Cell::Bad(_, error) => {
                    first_failure.get_or_insert_with(error);
                }
                _ => out.extend(dtype.filler()),
            })?;
        match first_failure {
            Some(error) => Err(error),
            None => Ok(out),
        }
    }

    /// The size of each chunk.
    fn measure(&self) -> Result<Vec<u64>> {
        self.runtime
            .map_blocks(Table::WORK_BYTES, 0..self.table.chunk_ends.len(), |chunk| {
                let measure = || Ok(self.chunk(chunk)?.len() as u64);
                self.runtime.memory.block_length(self.key(chunk), measure)
            })
    }

    fn with_sizes(&self, sizes: Vec<u64>) -> SizedBytes {
        let mut ends = sizes;
        let mut len = 0;
        for end in &mut ends {
            len += *end;
            *end = len;
        }
        let _charge = self.runtime.memory.charge(size_of_val(&ends[..]));
        SizedBytes::new(
            len,
            Arc::new(MeasuredText {
                rendering: self.clone(),
                ends,
                _charge,
            }),
        )
    }

    /// `ends` has the byte at which each chunk ends, from the chunk numbered `first` on. `offset` counts from its start.
    fn read_chunks(&self, first: usize, ends: &[u64], offset: u64, out: &mut [u8]) -> Result<()> {
        if out.is_empty() {
            return Ok(());
        }
        let index_at = |offset: u64| ends.partition_point(|&end| end <= offset);
        let indices = index_at(offset)..index_at(offset + out.len() as u64 - 1) + 1;
        // A little of one column takes many chunks of the source, so they are made side by side.
        let blocks = self
            .runtime
            .map_blocks(Table::WORK_BYTES, indices.clone(), |index| {
                self.chunk(first + index)
            })?;
        for_spans(ends, offset, out, |index, offset, out| {
            out.copy_from_slice(&blocks[index - indices.start][offset as usize..][..out.len()]);
            Ok(())
        })
    }
}

struct MeasuredText {
    rendering: Rendering,
    /// The byte at which each chunk ends.
    ends: Vec<u64>,
    _charge: Charge,
}

impl Samples for MeasuredText {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.rendering.read_chunks(0, &self.ends, offset, out)
    }
}

/// The bytes of one column. It keeps no sizes of its own, as a table may have thousands of columns and of chunks.
struct BinaryColumn {
    rendering: Rendering,
    dtype: Dtype,
}

impl Samples for BinaryColumn {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let size = self.dtype.size();
        let row_ends = &self.rendering.table.chunk_ends;
        let first = row_ends.partition_point(|rows| rows * size <= offset);
        let last = row_ends.partition_point(|rows| rows * size < offset + out.len() as u64);
        let start = if first == 0 {
            0
        } else {
            row_ends[first - 1] * size
        };
        let ends: Vec<u64> = row_ends
            .iter()
            .take(last + 1)
            .skip(first)
            .map(|rows| rows * size - start)
            .collect();
        self.rendering
            .read_chunks(first, &ends, offset - start, out)
    }
}
