//! One budget of bytes, shared by decoded blocks and by indexes.
//!
//! *Blocks* are plain bytes. They are kept here, and the least recently used is evicted first.
//!
//! *Indexes* are everything else that is worth keeping: parsed files, directories, surveys. Each has a typed
//! owner in a higher module and carries a [`Charge`], which counts for as long as anything holds it. Blocks give
//! way to indexes. Owners evict their own indexes when [`Memory::indexes_are_too_heavy`].
//!
//! Nothing here holds an object of a higher module, so no reference cycle can pass through it.

mod buffer;
mod lru;
mod partial_copy;
mod spill;

use std::sync::Arc;

use serde_json::{Value, json};

pub use self::buffer::{Buffer, BufferPool};
pub use self::lru::{BoundedCache, LoadingLru, Weighed};
pub use self::partial_copy::PartialCopy;
pub use self::spill::{Spill, SpillWriter};
use crate::base::error::Result;
use crate::base::gauge::{Charge, Gauge};
use crate::base::limits;

/// What the requests in progress need. It is kept whatever the budget says, or reading would turn quadratic.
const MIN_BYTES: u64 = 16 << 20;
const MIN_BLOCKS: usize = 2;
/// What the LRU itself needs for each block.
const BLOCK_OVERHEAD: u64 = 160;
/// What the length of a block takes, with its key, and what all may take together.
const LENGTH_BYTES: u64 = 96;
const ALL_LENGTHS_BYTES: u64 = 8 << 20;
/// Each temporary file takes a descriptor.
const MOST_IDLE_SPILL_FILES: u64 = 64;

pub type CachedBlock = Arc<Buffer>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockKey {
    /// The unique id of whatever the block is part of.
    pub owner: u64,
    /// Tells the owner's runs of blocks apart, if it has several.
    pub part: u64,
    pub number: u64,
}

impl BlockKey {
    pub fn new(owner: u64, number: u64) -> Self {
        Self {
            owner,
            part: 0,
            number,
        }
    }
}

pub struct Memory {
    /// For the stored bytes of a block that is being decoded.
    pub input_buffers: BufferPool,
    budget: u64,
    blocks: LoadingLru<BlockKey, CachedBlock>,
    block_lengths: BoundedCache<BlockKey, u64>,
    index_bytes: Gauge,
    working_bytes: Gauge,
    spill_files: Gauge,
    spill_bytes: Gauge,
    copied_bytes: Gauge,
}

impl Memory {
    pub fn new(budget: u64) -> Self {
        Self {
            input_buffers: BufferPool::new(4, 6 << 20),
            budget,
            blocks: LoadingLru::new(),
            block_lengths: BoundedCache::new(ALL_LENGTHS_BYTES),
            index_bytes: Gauge::default(),
            working_bytes: Gauge::default(),
            spill_files: Gauge::default(),
            spill_bytes: Gauge::default(),
            copied_bytes: Gauge::default(),
        }
    }

    /// The most that is worth decoding in one piece, or ahead of one reader.
    pub fn max_block_bytes(&self) -> u64 {
        (self.budget / 16).clamp(1 << 20, 32 << 20)
    }

    /// The block from the cache, or else from `load`, which runs once however many threads ask.
    pub fn block(
        &self,
        key: BlockKey,
        load: impl FnOnce() -> Result<Buffer>,
    ) -> Result<CachedBlock> {
        if let Some(block) = self.blocks.get(&key) {
            return Ok(block);
        }
        let block = self.blocks.get_or_load(&key, || load().map(weigh_block))?;
        self.trim_blocks();
        Ok(block)
    }

    /// The length of a block, which is remembered long after the block has been evicted.
    pub fn block_length(
        &self,
        key: BlockKey,
        measure: impl FnOnce() -> Result<u64>,
    ) -> Result<u64> {
        self.block_lengths.get_or_load(&key, || {
            Ok(Weighed {
                value: measure()?,
                bytes: LENGTH_BYTES,
            })
        })
    }

    pub fn cached_block(&self, key: BlockKey) -> Option<CachedBlock> {
        self.blocks.get(&key)
    }

    /// Whether the block is in the cache or is being loaded.
    pub fn expects_block(&self, key: BlockKey) -> bool {
        self.blocks.has_or_loads(&key)
    }

    pub fn put_block(&self, key: BlockKey, buffer: Buffer) -> CachedBlock {
        let weighed = weigh_block(buffer);
        let block = weighed.value.clone();
        self.blocks.put(key, weighed);
        self.trim_blocks();
        block
    }

    /// Counts an index against the budget.
    pub fn charge(&self, bytes: usize) -> Charge {
        let charge = self.index_bytes.charge(bytes as u64);
        self.trim_blocks();
        charge
    }

    /// Makes room for memory that is needed only while a block is made.
    pub fn reserve(&self, bytes: u64) -> Charge {
        let charge = self.working_bytes.charge(bytes);
        self.trim_blocks();
        charge
    }

    /// The share of the budget that idle indexes may take.
    pub fn index_budget(&self) -> u64 {
        (self.budget / 2).max(MIN_BYTES)
    }

    /// Whether the owners of indexes should evict some. Temporary files belong to indexes, so they count too.
    pub fn indexes_are_too_heavy(&self) -> bool {
        self.index_bytes.get() > self.index_budget()
            || self.spill_files.get() > MOST_IDLE_SPILL_FILES
            || self.spill_bytes.get() > limits::SPILL_BYTES / 2
    }

    /// What every [`PartialCopy`] together takes of the disk.
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.get()
    }

    fn trim_blocks(&self) {
        self.blocks.trim(|usage| {
            let total = usage.bytes + self.index_bytes.get() + self.working_bytes.get();
            usage.entries > MIN_BLOCKS && usage.bytes > MIN_BYTES && total > self.budget
        });
    }

    pub fn to_json(&self) -> Value {
        let blocks = self.blocks.usage();
        json!({
            "budget": self.budget,
            "bytes": blocks.bytes + self.index_bytes.get(),
            "block_bytes": blocks.bytes,
            "index_bytes": self.index_bytes.get(),
            "temporary_file_bytes": self.spill_bytes.get() + self.copied_bytes.get(),
            "blocks": blocks.entries,
            "hits": self.blocks.hits.get(),
            "misses": self.blocks.misses.get(),
            "evictions": self.blocks.evictions.get(),
        })
    }
}

fn weigh_block(buffer: Buffer) -> Weighed<CachedBlock> {
    let bytes = buffer.footprint() as u64 + BLOCK_OVERHEAD;
    Weighed {
        value: Arc::new(buffer),
        bytes,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::error::{Error, ErrorKind};
    use crate::base::gauge::Counter;

    const MIB: usize = 1 << 20;
    const KEY: BlockKey = BlockKey {
        owner: 1,
        part: 0,
        number: 0,
    };

    fn fill(memory: &Memory, blocks: std::ops::Range<u64>) {
        for number in blocks {
            memory
                .block(BlockKey::new(1, number), || Ok(vec![0; MIB].into()))
                .unwrap();
        }
    }

    #[test]
    fn racing_readers_load_a_block_once() {
        let memory = Memory::new(1 << 30);
        let loads = Counter::default();
        let start = std::sync::Barrier::new(8);
        let load = || {
            loads.add(1);
            std::thread::sleep(std::time::Duration::from_millis(30));
            Ok(vec![7; 10].into())
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    start.wait();
                    assert_eq!(memory.block(KEY, load).unwrap()[..], [7; 10]);
                });
            }
        });
        assert_eq!(loads.get(), 1);
    }

    #[test]
    fn the_least_recently_used_block_goes_first() {
        let memory = Memory::new(16 << 20);
        fill(&memory, 0..15);
        fill(&memory, 0..1);
        fill(&memory, 15..17);
        assert!(memory.cached_block(BlockKey::new(1, 0)).is_some());
        assert!(memory.cached_block(BlockKey::new(1, 1)).is_none());
        assert!(memory.blocks.usage().bytes <= 16 << 20);
    }

    #[test]
    fn indexes_take_room_from_blocks_while_they_live() {
        let memory = Memory::new(32 << 20);
        fill(&memory, 0..40);
        let index = memory.charge(12 * MIB);
        assert_eq!(memory.blocks.usage().entries, 19);
        drop(index);
        fill(&memory, 40..80);
        assert_eq!(memory.blocks.usage().entries, 31);
    }

    #[test]
    fn a_failure_or_panic_is_not_kept() {
        let memory = Memory::new(1 << 20);
        assert!(memory.block(KEY, || Err(Error::damaged("no"))).is_err());
        let panics = std::panic::AssertUnwindSafe(|| memory.block(KEY, || panic!("on purpose")));
        assert!(std::panic::catch_unwind(panics).is_err());
        assert_eq!(memory.block(KEY, || Ok(vec![1].into())).unwrap()[..], [1]);
    }

    #[test]
    fn a_full_quota_of_temporary_files_is_no_damage_and_passes() {
        let memory = Memory::new(1 << 20);
        let other_documents = memory.spill_bytes.charge(limits::SPILL_BYTES);
        let refusal = SpillWriter::new(&memory)
            .write(&vec![0; 2 * MIB])
            .unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Io);
        drop(other_documents);
        SpillWriter::new(&memory).write(&vec![0; 2 * MIB]).unwrap();
    }
}
