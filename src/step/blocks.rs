//! Samples that are computed a block at a time, through the cache and on all cores.
//!
//! A block of a step needs a little more than one block of the step below, that a little more again, and so on. If the
//! cache dropped those in between, the work would double with each level. So while a nest of steps computes, each level
//! holds on to the blocks that it gave last. The working bytes that a series states include them.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;

use gwfs_base::error::Result;
use gwfs_base::ids::unique_id;
use gwfs_memory::{BlockKey, Buffer, CachedBlock, MemoryNeed, Weighed};
use gwfs_model::{ReadKind, Samples, Series, Supply, for_strides};
use gwfs_runtime::{Runtime, Threads};

/// Input samples that reading ahead may have worked on. A few bytes of a trend can stand for a day of input.
const INPUT_AHEAD: u64 = 1 << 23;
/// A result is a summary if each of its rows stands for at least this many input samples.
const SUMMARY_RATIO: u64 = 64;

/// Blocks with their numbers.
type Numbered = Vec<(u64, CachedBlock)>;

thread_local! {
    /// What each step gave last, by its id. It is set while this thread computes a block.
    static GIVEN_LAST: RefCell<Option<HashMap<u64, Numbered>>> = const { RefCell::new(None) };
}

pub trait Recipe: Send + Sync + 'static {
    /// Fills `out` with these rows of the result.
    fn compute(&self, rows: Range<u64>, out: &mut [u8]) -> Result<()>;
}

pub struct BlockPlan {
    pub total_rows: u64,
    pub row_bytes: u64,
    pub rows_per_block: u64,
    /// The input samples behind a block.
    pub input_rows: u64,
    /// The bytes of its input that it reads at a time.
    pub read_bytes: u64,
    /// The memory that it holds meanwhile, besides those.
    pub held_bytes: u64,
    /// The most that it takes at any other time.
    pub peak_bytes: u64,
}

struct Blocks {
    runtime: Arc<Runtime>,
    input: Arc<dyn Samples>,
    recipe: Box<dyn Recipe>,
    shape: BlockPlan,
    need: u64,
    id: u64,
}

/// Read-ahead needs a share in the blocks, and [`Samples`] gives only a reference.
struct SharedBlocks(Arc<Blocks>);

pub fn in_blocks(
    runtime: &Arc<Runtime>,
    input: &Series,
    shape: BlockPlan,
    recipe: impl Recipe,
) -> Supply {
    let block_bytes = shape.rows_per_block.min(shape.total_rows) * shape.row_bytes;
    // What is read from a step is there twice, as that holds on to its blocks.
    let copies = if input.working_bytes() > 0 { 2 } else { 1 };
    let while_reading = shape.held_bytes + copies * shape.read_bytes + input.working_bytes();
    let need = block_bytes + shape.peak_bytes.max(while_reading);
    let blocks = Blocks {
        runtime: runtime.clone(),
        input: input.samples().clone(),
        recipe: Box::new(recipe),
        shape,
        need,
        id: unique_id(),
    };
    Supply {
        samples: Arc::new(SharedBlocks(Arc::new(blocks))),
        footprint: 0,
        working_bytes: need + block_bytes,
    }
}

/// The outermost block that a thread computes. When it is done, all that the levels have held is let go.
struct Nest;

impl Nest {
    fn begin() -> Option<Self> {
        let is_outermost = GIVEN_LAST.with_borrow(Option::is_none);
        is_outermost.then(|| {
            GIVEN_LAST.set(Some(HashMap::new()));
            Self
        })
    }
}

impl Drop for Nest {
    fn drop(&mut self) {
        GIVEN_LAST.take();
    }
}

impl Blocks {
    fn block_bytes(&self) -> u64 {
        self.shape.rows_per_block * self.shape.row_bytes
    }

    /// Among the blocks, a summary's own input would push it out, and each further view would read all that again.
    fn is_summary(&self) -> bool {
        self.shape.input_rows / self.shape.rows_per_block >= SUMMARY_RATIO
    }

    fn block(&self, number: u64) -> Result<CachedBlock> {
        let memory = &self.runtime.memory;
        let (key, need) = (
            BlockKey::new(self.id, number),
            MemoryNeed::Computing(self.need),
        );
        if !self.is_summary() {
            return memory.block(key, need, || self.compute(number));
        }
        memory.costly(key, need, || {
            let block = self.compute(number)?;
            Ok(Weighed {
                bytes: block.footprint() as u64,
                value: Arc::new(block),
            })
        })
    }

    /// Whether the block has been computed, or is being computed.
    fn expects(&self, key: BlockKey) -> bool {
        match self.is_summary() {
            true => self.runtime.memory.expects_costly(key),
            false => self.runtime.memory.expects_block(key),
        }
    }

    fn compute(&self, number: u64) -> Result<Buffer> {
        let _nest = Nest::begin();
        let first = number * self.shape.rows_per_block;
        let rows = first..self.shape.total_rows.min(first + self.shape.rows_per_block);
        let mut buffer = Buffer::zeroed(((rows.end - rows.start) * self.shape.row_bytes) as usize)?;
        self.recipe.compute(rows, &mut buffer)?;
        Ok(buffer)
    }
}

impl Samples for SharedBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let blocks = &*self.0;
        // It is None outside a nest.
        let held = GIVEN_LAST.with_borrow_mut(|nest| {
            let nest = nest.as_mut()?;
            Some(nest.remove(&blocks.id).unwrap_or_default())
        });
        let mut shares = Vec::new();
        for_strides(blocks.block_bytes(), offset, out, |number, offset, out| {
            let known = held.iter().flatten().find(|(own, _)| *own == number);
            let known = known.map(|(_, block)| block.clone());
            shares.push((number, known, offset as usize, out));
            Ok(())
        })?;
        let is_nested = held.is_some();
        drop(held);
        let copy = |(number, known, offset, out): (_, Option<_>, usize, &mut [u8])| {
            let block = known.map_or_else(|| blocks.block(number), Ok)?;
            out.copy_from_slice(&block[offset..][..out.len()]);
            Ok(is_nested.then_some((number, block)))
        };
        let given = blocks.runtime.map_blocks(blocks.need, shares, copy)?;
        GIVEN_LAST.with_borrow_mut(|nest| {
            if let Some(nest) = nest {
                nest.insert(blocks.id, given.into_iter().flatten().collect());
            }
        });
        Ok(())
    }

    fn prefetch(&self, range: Range<u64>) {
        let blocks = &self.0;
        let numbers = range.start / blocks.block_bytes()..range.end.div_ceil(blocks.block_bytes());
        for number in numbers.take((INPUT_AHEAD / blocks.shape.input_rows.max(1)) as usize) {
            let key = BlockKey::new(blocks.id, number);
            if !blocks.expects(key) {
                let shared = blocks.clone();
                let compute = move || shared.block(number).map(drop);
                let background = &blocks.runtime.background;
                background.prepare(key, Threads::AsLatencyNeeds, compute);
            }
        }
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.0.input.verified(ReadKind::WholeRows)
    }
}
