//! Samples that are computed a block at a time, through the cache and on all cores.

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::gauge::Charge;
use crate::base::ids::unique_id;
use crate::memory::{BlockKey, BoundedCache, Buffer, CachedBlock, Weighed};
use crate::model::{ReadKind, Samples, Series, for_strides};
use crate::runtime::Runtime;

/// Input samples that reading ahead may have worked on. A few bytes of a trend can stand for a day of input.
const INPUT_AHEAD: u64 = 1 << 23;
/// A result is a summary if each of its rows stands for at least this many input samples.
const SUMMARY_RATIO: u64 = 64;
/// What a kept summary block takes besides its values.
const SUMMARY_OVERHEAD: usize = 256;

pub trait Recipe: Send + Sync + 'static {
    /// Fills `out` with these rows of the result.
    fn compute(&self, rows: Range<u64>, out: &mut [u8]) -> Result<()>;
}

pub struct BlockShape {
    pub total_rows: u64,
    pub row_bytes: u64,
    pub rows_per_block: u64,
    /// The input samples behind a block.
    pub input_rows: u64,
    /// The memory that computing a block takes.
    pub working_bytes: u64,
}

struct Blocks {
    runtime: Arc<Runtime>,
    input: Arc<dyn Samples>,
    recipe: Box<dyn Recipe>,
    shape: BlockShape,
    id: u64,
    /// In the common cache, a summary's own input would push it out, and each further view would read all that again.
    summaries: Option<BoundedCache<u64, Summary>>,
}

#[derive(Clone)]
struct Summary {
    block: CachedBlock,
    _charge: Arc<Charge>,
}

/// Read-ahead needs a share in the blocks, and [`Samples`] gives only a reference.
struct SharedBlocks(Arc<Blocks>);

pub fn in_blocks(
    runtime: &Arc<Runtime>,
    input: &Series,
    shape: BlockShape,
    recipe: impl Recipe,
) -> Arc<dyn Samples> {
    let is_summary = shape.input_rows / shape.rows_per_block >= SUMMARY_RATIO;
    Arc::new(SharedBlocks(Arc::new(Blocks {
        summaries: is_summary.then(|| BoundedCache::new(runtime.memory.max_block_bytes())),
        runtime: runtime.clone(),
        input: input.samples.clone(),
        recipe: Box::new(recipe),
        shape,
        id: unique_id(),
    })))
}

impl Blocks {
    fn block_bytes(&self) -> u64 {
        self.shape.rows_per_block * self.shape.row_bytes
    }

    fn block(&self, number: u64) -> Result<CachedBlock> {
        let memory = &self.runtime.memory;
        let Some(summaries) = &self.summaries else {
            return memory.block(BlockKey::new(self.id, number), || self.compute(number));
        };
        let summary = summaries.get_or_load(&number, || {
            let block = Arc::new(self.compute(number)?);
            let charge = memory.charge(block.footprint() + SUMMARY_OVERHEAD);
            Ok(Weighed {
                bytes: charge.amount(),
                value: Summary {
                    block,
                    _charge: Arc::new(charge),
                },
            })
        })?;
        Ok(summary.block)
    }

    /// Whether the block has been computed, or is being computed.
    fn expects_block(&self, number: u64) -> bool {
        match &self.summaries {
            Some(summaries) => summaries.has_or_loads(&number),
            None => self
                .runtime
                .memory
                .expects_block(BlockKey::new(self.id, number)),
        }
    }

    fn compute(&self, number: u64) -> Result<Buffer> {
        let first = number * self.shape.rows_per_block;
        let rows = first..self.shape.total_rows.min(first + self.shape.rows_per_block);
        let _room = self.runtime.memory.reserve(self.shape.working_bytes);
        let mut buffer = Buffer::zeroed(((rows.end - rows.start) * self.shape.row_bytes) as usize)?;
        self.recipe.compute(rows, &mut buffer)?;
        Ok(buffer)
    }
}

impl Samples for SharedBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let blocks = &*self.0;
        let mut shares = Vec::new();
        for_strides(blocks.block_bytes(), offset, out, |number, offset, out| {
            shares.push((number, offset as usize, out));
            Ok(())
        })?;
        blocks.runtime.map_io_holding(
            blocks.shape.working_bytes,
            shares,
            |(number, offset, out)| {
                out.copy_from_slice(&blocks.block(number)?[offset..][..out.len()]);
                Ok(())
            },
        )?;
        Ok(())
    }

    fn prefetch(&self, range: Range<u64>) {
        let Blocks {
            runtime, shape, id, ..
        } = &*self.0;
        let numbers = range.start / self.0.block_bytes()..range.end.div_ceil(self.0.block_bytes());
        for number in numbers.take((INPUT_AHEAD / shape.input_rows.max(1)) as usize) {
            let key = BlockKey::new(*id, number);
            if !self.0.expects_block(number) {
                let blocks = self.0.clone();
                runtime
                    .background
                    .prepare(key, shape.working_bytes, move || {
                        blocks.block(number).map(drop)
                    });
            }
        }
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.0.input.verified(ReadKind::WholeRows)
    }
}
