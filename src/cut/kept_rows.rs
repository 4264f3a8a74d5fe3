//! A table of some of another's rows. It has the same chunks, of which some may be empty.

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::Result;
use crate::model::{Cell, CellReader, Table};
use crate::runtime::Runtime;

/// A bit for each row of a chunk. It has no words if no row is kept.
struct Mask(Vec<u64>);

impl Mask {
    fn new(is_kept: &[bool]) -> Self {
        if !is_kept.contains(&true) {
            return Self(Vec::new());
        }
        let word = |flags: &[bool]| {
            flags
                .iter()
                .rev()
                .fold(0, |word, flag| word << 1 | u64::from(*flag))
        };
        Self(is_kept.chunks(64).map(word).collect())
    }

    fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    fn scan(
        &self,
        whole: &Table,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let mut row = 0;
        whole
            .cells
            .scan(chunk, columns.clone(), &mut |column, cell| {
                if self.0[row / 64] >> (row % 64) & 1 == 1 {
                    visit(column, cell);
                }
                if column + 1 == columns.end {
                    row += 1;
                }
            })
    }
}

struct KeptRows {
    whole: Arc<Table>,
    masks: Vec<Mask>,
}

impl CellReader for KeptRows {
    fn scan(
        &self,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()> {
        self.masks[chunk].scan(&self.whole, chunk, columns, visit)
    }

    fn has_column(&self, chunk: usize, column: usize) -> bool {
        self.whole.cells.has_column(chunk, column)
    }

    fn footprint(&self) -> usize {
        self.masks
            .iter()
            .map(|mask| size_of::<Mask>() + size_of_val(&mask.0[..]))
            .sum()
    }
}

/// `test` tells for each row of a chunk whether it is kept.
pub fn table(
    runtime: &Runtime,
    whole: &Arc<Table>,
    test: impl Fn(usize) -> Result<Vec<bool>> + Sync,
) -> Result<Table> {
    let has_nulls = |number: &usize| whole.columns[*number].nulls > 0;
    let numbers = 0..whole.columns.len();
    let with_nulls = numbers
        .clone()
        .find(has_nulls)
        .zip(numbers.clone().rfind(has_nulls))
        .map(|(first, last)| first..last + 1);
    let chunks = runtime.map_io_holding(Table::WORK_BYTES, 0..whole.chunk_ends.len(), |chunk| {
        let mask = Mask::new(&test(chunk)?);
        let mut nulls = Vec::new();
        if let Some(columns) = &with_nulls {
            nulls.resize(columns.end, 0u64);
            mask.scan(whole, chunk, columns.clone(), &mut |column, cell| {
                nulls[column] += u64::from(matches!(cell, Cell::Null))
            })?;
        }
        Ok((mask, nulls))
    })?;
    let mut columns = whole.columns.clone();
    for (number, column) in columns.iter_mut().enumerate() {
        column.nulls = chunks
            .iter()
            .filter_map(|(_, nulls)| nulls.get(number))
            .sum();
    }
    let masks: Vec<Mask> = chunks.into_iter().map(|(mask, _)| mask).collect();
    let mut chunk_ends = Vec::new();
    let mut rows = 0;
    for mask in &masks {
        rows += mask.count();
        chunk_ends.push(rows);
    }
    let cells = Arc::new(KeptRows {
        whole: whole.clone(),
        masks,
    });
    Ok(Table {
        info: whole.info.clone(),
        problems: whole.problems.clone(),
        sources: whole.sources.clone(),
        ..Table::new(&whole.name, columns, chunk_ends, cells)
    })
}
