//! One budget of bytes, shared by all that is cached and all work in progress.
//!
//! *Blocks* are plain bytes, which [`Memory::block`] makes and caches. *Costly values*, such as FFT plans, taps and
//! trends, are small beside the input that they take, and would be pushed out by it. So they have a share of their own.
//! Of both, the least recently used goes first.
//!
//! *Indexes* are everything else that is worth keeping: parsed files, directories, surveys. Each has a typed owner in a
//! higher crate and carries a [`Charge`], which counts for as long as anything holds it. Blocks give way to indexes.
//! Owners evict their own indexes when [`Memory::indexes_are_too_heavy`].
//!
//! *Work* states its [`MemoryNeed`], and waits until it can [reserve](Memory::reserve) that much. The first 48 MiB of
//! all work lie on top of the budget, and the rest displaces what is cached. With a budget of 64 MiB, a transform that
//! needs 80 MiB leaves the cache 32 MiB, and one that needs over 112 MiB is refused.
//!
//! This crate is internal to gwfs: any release may change it.

mod buffer;
mod lru;
mod partial_copy;
mod spill;

use std::any::Any;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

pub use self::buffer::{Buffer, BufferPool};
pub use self::lru::{BoundedCache, LoadingLru, Weighed};
pub use self::partial_copy::PartialCopy;
pub use self::spill::{ScratchSpace, Spill, SpillWriter};
use gwfs_base::error::{Error, Result};
use gwfs_base::gauge::{Charge, Gauge};
use gwfs_base::ids::digest;
use gwfs_base::job::{self, Level};
use gwfs_base::limits;
use gwfs_base::semaphore::{ActiveReservation, MemorySemaphore, Reservation};

/// What the requests in progress need. It is kept whatever the budget says, or reading would turn quadratic.
const MIN_BYTES: u64 = 16 << 20;
const MIN_BLOCKS: usize = 2;
/// Work may take this much on top of the budget.
const FREE_WORK_BYTES: u64 = 48 << 20;
/// Costly values may take a quarter of the budget, and at least what the longest filter does.
const MIN_COSTLY_BYTES: u64 = 48 << 20;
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

/// The bytes of memory that a piece of work takes while it runs.
#[derive(Clone, Copy)]
pub enum MemoryNeed {
    /// Bytes for computing. They include the bytes of all that is computed on the way, such as the steps below a
    /// picture.
    Computing(u64),
    /// Bytes for fetching or decoding one piece of a source file. Work that computes does not have to foresee them.
    Reading(u64),
}

pub struct Memory {
    /// Buffers for the stored bytes of a block that is being decoded.
    pub input_buffers: BufferPool,
    budget: u64,
    blocks: LoadingLru<BlockKey, CachedBlock>,
    costly_values: LoadingLru<u64, Arc<dyn Any + Send + Sync>>,
    block_lengths: BoundedCache<BlockKey, u64>,
    index_bytes: Gauge,
    /// Makes the owners of indexes evict some. It holds them weakly, so that there is no cycle.
    trim_indexes: OnceLock<Box<dyn Fn() + Send + Sync>>,
    computing: MemorySemaphore,
    reading: MemorySemaphore,
    spill_files: Gauge,
    spill_bytes: Gauge,
    copied_bytes: Gauge,
}

impl Memory {
    pub fn new(budget: u64) -> Self {
        Self {
            input_buffers: BufferPool::new(4, 6 << 20),
            budget: budget.max(MIN_BYTES),
            blocks: LoadingLru::new(),
            block_lengths: BoundedCache::new(ALL_LENGTHS_BYTES),
            index_bytes: Gauge::default(),
            costly_values: LoadingLru::new(),
            trim_indexes: OnceLock::new(),
            computing: MemorySemaphore::new(Level::Computing),
            reading: MemorySemaphore::new(Level::Reading),
            spill_files: Gauge::default(),
            spill_bytes: Gauge::default(),
            copied_bytes: Gauge::default(),
        }
    }

    /// The most that is worth decoding in one piece, or ahead of one reader.
    pub fn max_block_bytes(&self) -> u64 {
        (self.budget / 16).clamp(1 << 20, 32 << 20)
    }

    /// The block from the cache, or else from `make`, which waits for its memory and runs once however many threads
    /// ask.
    pub fn block(
        &self,
        key: BlockKey,
        need: MemoryNeed,
        make: impl FnOnce() -> Result<Buffer>,
    ) -> Result<CachedBlock> {
        if let Some(block) = self.blocks.get(&key) {
            return Ok(block);
        }
        let block = self.blocks.get_or_load(&key, || {
            let _reservation = self.reserve(need)?;
            make().map(weigh_block)
        })?;
        self.trim();
        Ok(block)
    }

    /// As [`Self::block`], for a costly value. `what` tells it from every other.
    pub fn costly<T: Clone + Send + Sync + 'static>(
        &self,
        what: impl Hash,
        need: MemoryNeed,
        make: impl FnOnce() -> Result<Weighed<T>>,
    ) -> Result<T> {
        let key = digest(what);
        let mut is_too_large = false;
        let value = self.costly_values.get_or_load(&key, || {
            let _reservation = self.reserve(need)?;
            let Weighed { value, bytes } = make()?;
            is_too_large = bytes > self.costly_budget();
            Ok(Weighed {
                value: Arc::new(value),
                bytes: bytes + BLOCK_OVERHEAD,
            })
        })?;
        // It would push out all the others, and then go itself.
        if is_too_large {
            self.costly_values.remove(&key);
        }
        self.trim();
        let value: &T = value.downcast_ref().expect("a key is of one type of value");
        Ok(value.clone())
    }

    /// Whether the costly value is in the cache or is being made.
    pub fn expects_costly(&self, what: impl Hash) -> bool {
        self.costly_values.has_or_loads(&digest(what))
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

    /// Caches bytes that were decoded on the way to others.
    pub fn put_block(&self, key: BlockKey, buffer: Buffer) {
        self.blocks.put(key, weigh_block(buffer));
        self.trim();
    }

    /// Drops a block that a reader has left behind on its way through `len` bytes. If those cannot all stay, the
    /// block's memory is better used again than that of another block, or than fresh pages.
    pub fn drop_passed_block(&self, key: BlockKey, len: u64) {
        if len >= self.budget {
            self.blocks.remove(&key);
        }
    }

    /// Counts an index against the budget.
    pub fn charge(&self, bytes: usize) -> Charge {
        let charge = self.index_bytes.charge(bytes as u64);
        self.trim();
        charge
    }

    /// Fails unless computing that needs so many bytes could run, if need be alone.
    pub fn require_memory_for(&self, bytes: u64) -> Result<()> {
        if bytes <= self.budget.saturating_add(FREE_WORK_BYTES) {
            return Ok(());
        }
        Err(Error::no_data(format_args!(
            "the work passes the limit on memory, and needs cache-size={}M or more",
            (bytes - FREE_WORK_BYTES).div_ceil(1 << 20)
        )))
    }

    /// Waits until the work may begin. It may go on for as long as the result is held.
    pub fn reserve(&self, need: MemoryNeed) -> Result<Option<ActiveReservation<'_>>> {
        job::check()?;
        let (semaphore, bytes, capacity) = self.semaphore_for(need);
        let reservation = match need {
            MemoryNeed::Computing(_) if job::level() >= Level::Computing => return Ok(None),
            // With no memory free the cores are busy, and a reader would soon wait behind this.
            MemoryNeed::Computing(_) if job::is_reading_ahead() => {
                let reservation = semaphore.try_take(bytes, capacity);
                reservation.ok_or_else(job::give_up)?
            }
            MemoryNeed::Computing(_) => {
                self.require_memory_for(bytes)?;
                semaphore.take(bytes, capacity)?
            }
            MemoryNeed::Reading(_) => semaphore.take(bytes, capacity)?,
        };
        self.clear_away_for_work();
        Ok(Some(reservation.enter()))
    }

    /// Reserves memory for one more thread of a loop that computes, if that can be had at once.
    pub fn try_reserve(&self, bytes: u64) -> Option<Reservation<'_>> {
        let (semaphore, bytes, capacity) = self.semaphore_for(MemoryNeed::Computing(bytes));
        let reservation = semaphore.try_take(bytes, capacity)?;
        self.clear_away_for_work();
        Some(reservation)
    }

    /// The semaphore for a need, the bytes that are needed, and the bytes that several threads may take together.
    fn semaphore_for(&self, need: MemoryNeed) -> (&MemorySemaphore, u64, u64) {
        match need {
            MemoryNeed::Computing(bytes) => {
                (&self.computing, bytes, FREE_WORK_BYTES + self.budget / 2)
            }
            MemoryNeed::Reading(bytes) => {
                let all = self.budget.saturating_add(FREE_WORK_BYTES);
                let left = all.saturating_sub(self.computing.bytes_taken());
                (&self.reading, bytes, left.min(MIN_BYTES + self.budget / 8))
            }
        }
    }

    fn clear_away_for_work(&self) {
        if self.cache_budget() == self.budget {
            return;
        }
        if let Some(trim_indexes) = self.trim_indexes.get()
            && self.indexes_are_too_heavy()
        {
            trim_indexes();
        }
        self.trim();
    }

    pub fn trim_indexes_with(&self, trim: impl Fn() + Send + Sync + 'static) {
        self.trim_indexes.get_or_init(|| Box::new(trim));
    }

    pub fn waiting_threads(&self) -> usize {
        self.computing.waiting_threads() + self.reading.waiting_threads()
    }

    fn working_bytes(&self) -> u64 {
        self.computing.bytes_taken() + self.reading.bytes_taken()
    }

    /// What the work in progress leaves of the budget.
    fn cache_budget(&self) -> u64 {
        let displaced = self.working_bytes().saturating_sub(FREE_WORK_BYTES);
        self.budget.saturating_sub(displaced)
    }

    fn costly_budget(&self) -> u64 {
        (self.budget / 4).max(MIN_COSTLY_BYTES)
    }

    /// The share of the budget that idle indexes may take.
    pub fn index_budget(&self) -> u64 {
        (self.budget / 2).max(MIN_BYTES)
    }

    /// Whether the owners of indexes should evict some. Temporary files belong to indexes, so they count too.
    pub fn indexes_are_too_heavy(&self) -> bool {
        self.index_bytes.get() > self.index_budget().min(self.cache_budget().max(MIN_BYTES))
            || self.spill_files.get() > MOST_IDLE_SPILL_FILES
            || self.spill_bytes.get() > limits::SPILL_BYTES / 2
    }

    /// What every [`PartialCopy`] together takes of the disk.
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.get()
    }

    /// Blocks give way first, and costly values once only the fewest blocks are left.
    fn trim(&self) {
        let allowed = self.cache_budget().saturating_sub(self.index_bytes.get());
        let for_costly = allowed.saturating_sub(MIN_BYTES).max(MIN_BYTES / 2);
        let for_costly = for_costly.min(self.costly_budget());
        self.costly_values.trim(|usage| usage.bytes > for_costly);
        let for_blocks = allowed.saturating_sub(self.costly_values.usage().bytes);
        self.blocks
            .trim(|usage| usage.entries > MIN_BLOCKS && usage.bytes > for_blocks.max(MIN_BYTES));
    }

    pub fn to_json(&self) -> Value {
        let blocks = self.blocks.usage();
        let block_bytes = blocks.bytes + self.costly_values.usage().bytes;
        json!({
            "budget": self.budget,
            "bytes": block_bytes + self.index_bytes.get(),
            "block_bytes": block_bytes,
            "working_bytes": self.working_bytes(),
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
    use gwfs_base::error::ErrorKind;
    use gwfs_base::gauge::Counter;

    const MIB: usize = 1 << 20;
    const NEED: MemoryNeed = MemoryNeed::Reading(0);
    const KEY: BlockKey = BlockKey {
        owner: 1,
        part: 0,
        number: 0,
    };

    fn fill(memory: &Memory, blocks: std::ops::Range<u64>) {
        for number in blocks {
            memory
                .block(BlockKey::new(1, number), NEED, || Ok(vec![0; MIB].into()))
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
                    assert_eq!(memory.block(KEY, NEED, load).unwrap()[..], [7; 10]);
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
    fn indexes_take_memory_from_blocks_while_they_live() {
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
        assert!(
            memory
                .block(KEY, NEED, || Err(Error::damaged("no")))
                .is_err()
        );
        let panics =
            std::panic::AssertUnwindSafe(|| memory.block(KEY, NEED, || panic!("on purpose")));
        assert!(std::panic::catch_unwind(panics).is_err());
        assert_eq!(
            memory.block(KEY, NEED, || Ok(vec![1].into())).unwrap()[..],
            [1]
        );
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
