//! A table of some of another's rows. It has the same chunks, of which some may be empty.

use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_base::ids::digest;
use gwfs_memory::{BlockKey, MemoryNeed};
use gwfs_model::{Cell, CellReader, Table};
use gwfs_runtime::Runtime;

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

    /// Counts the nulls in the kept rows, by the column's number, up to the end of `columns`.
    fn count_nulls(&self, whole: &Table, chunk: usize, columns: &Range<usize>) -> Result<Vec<u64>> {
        let mut nulls = vec![0; columns.end];
        self.scan(whole, chunk, columns.clone(), &mut |column, cell| {
            nulls[column] += u64::from(matches!(cell, Cell::Null))
        })?;
        Ok(nulls)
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

/// What the allocator takes for a small vector, besides its contents.
const ALLOCATION_BYTES: usize = 32;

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

    fn declared_name(&self, column: usize) -> Result<Option<String>> {
        self.whole.cells.declared_name(column)
    }

    fn chunk_key(&self, chunk: usize) -> Option<u64> {
        let all_rows = self.whole.cells.chunk_key(chunk)?;
        Some(digest((all_rows, &self.masks[chunk].0)))
    }

    fn footprint(&self) -> usize {
        let mask_bytes =
            |mask: &Mask| size_of::<Mask>() + ALLOCATION_BYTES + size_of_val(&mask.0[..]);
        // The table before the slice of a join has no node, so nothing else counts it.
        let is_only_holder = Arc::strong_count(&self.whole) == 1;
        let uncut_bytes = if is_only_holder {
            self.whole.footprint()
        } else {
            0
        };
        self.masks.iter().map(mask_bytes).sum::<usize>() + uncut_bytes
    }
}

/// What `work` gives for a chunk. In a join it is cached under `purpose`, for the next version of the table.
pub fn once_for_chunk(
    runtime: &Runtime,
    whole: &Table,
    chunk: usize,
    purpose: impl Hash,
    work: impl FnOnce() -> Result<Vec<u64>>,
) -> Result<Vec<u64>> {
    let Some(cells) = whole.cells.chunk_key(chunk) else {
        return work();
    };
    let key = BlockKey::new(digest((cells, purpose)), 0);
    let block = runtime
        .memory
        .block(key, MemoryNeed::Computing(Table::WORK_BYTES), || {
            let bytes: Vec<u8> = work()?.into_iter().flat_map(u64::to_le_bytes).collect();
            Ok(bytes.into())
        })?;
    let (words, _) = block.as_chunks();
    Ok(words.iter().copied().map(u64::from_le_bytes).collect())
}

/// `test` tells for each row of a chunk whether it is kept. `condition` tells it from any other test.
pub fn table(
    runtime: &Runtime,
    whole: &Arc<Table>,
    condition: impl Hash + Sync,
    test: impl Fn(usize) -> Result<Vec<bool>> + Sync,
) -> Result<Table> {
    let has_nulls = |number: &usize| whole.columns[*number].nulls > 0;
    let numbers = 0..whole.columns.len();
    let with_nulls = numbers
        .clone()
        .find(has_nulls)
        .zip(numbers.clone().rfind(has_nulls))
        .map(|(first, last)| first..last + 1);
    let chunks = runtime.map_computing(Table::WORK_BYTES, 0..whole.chunk_ends.len(), |chunk| {
        let make_mask = || Ok(Mask::new(&test(chunk)?).0);
        let purpose = ("mask", &condition);
        let mask = Mask(once_for_chunk(runtime, whole, chunk, purpose, make_mask)?);
        let Some(columns) = &with_nulls else {
            return Ok((mask, Vec::new()));
        };
        let count_nulls = || mask.count_nulls(whole, chunk, columns);
        let purpose = ("nulls", &mask.0, columns);
        let nulls = once_for_chunk(runtime, whole, chunk, purpose, count_nulls)?;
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
        omissions: whole.omissions.clone(),
        problems: whole.problems.clone(),
        sources: whole.sources.clone(),
        ..Table::new(&whole.name, columns, chunk_ends, cells)
    })
}
