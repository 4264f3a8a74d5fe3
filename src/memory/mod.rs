//! One byte budget for decoded blocks and for the indexes of open files.
//!
//! Blocks are weighed as they are put in. An index is shared by many directories and open handles, so it
//! carries a [`Charge`] instead, which counts for as long as anything holds it.

mod alive;
mod buffer;
mod lru;

use std::any::Any;
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use serde_json::{Value, json};

use self::lru::LoadingLru;
use alive::Alive;
pub use buffer::{Buffer, BufferPool};

use crate::base::error::{Error, Result};
use crate::base::limits;

/// Directories and open data files kept for the next request.
const OBJECTS: usize = 2048;
/// What the requests in progress need, kept whatever the budget says: without it reading turns quadratic.
const MIN_OBJECTS: usize = 16;
const MIN_BLOCK_BYTES: u64 = 16 << 20;
const BLOCK_OVERHEAD: u64 = 160;
const SPILL_FILES: u64 = 64;

pub type Block = Arc<Buffer>;
/// The owner's unique id, then two numbers of its choice.
pub type BlockKey = (u64, u64, u64);
pub type Object = Arc<dyn Any + Send + Sync>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum ObjectKey {
    Named(u64, OsString),
    Numbered(u64, &'static str, u64),
}

/// An amount that counts against a total until it is dropped.
pub struct Charge {
    total: Arc<AtomicU64>,
    amount: u64,
}

impl Charge {
    fn new(total: &Arc<AtomicU64>, amount: u64) -> Self {
        total.fetch_add(amount, Ordering::Relaxed);
        Self { total: total.clone(), amount }
    }

    fn grow(&mut self, amount: u64) {
        self.total.fetch_add(amount, Ordering::Relaxed);
        self.amount += amount;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.total.fetch_sub(self.amount, Ordering::Relaxed);
    }
}

/// One temporary file's share of the limits on them.
pub struct SpillCharge {
    _file: Charge,
    bytes: Charge,
}

pub struct Cache {
    /// For the stored bytes of a block that is being decoded.
    pub inputs: BufferPool,
    budget: u64,
    blocks: LoadingLru<BlockKey, Block>,
    objects: LoadingLru<ObjectKey, Object>,
    alive: Alive,
    pinned: Mutex<Option<Object>>,
    indexes: Arc<AtomicU64>,
    working: Arc<AtomicU64>,
    spill_files: Arc<AtomicU64>,
    spill_bytes: Arc<AtomicU64>,
}

fn now(total: &AtomicU64) -> u64 {
    total.load(Ordering::Relaxed)
}

impl Cache {
    pub fn new(budget: u64) -> Self {
        let [indexes, working, spill_files, spill_bytes] = Default::default();
        Self {
            inputs: BufferPool::new(4, 6 << 20),
            budget,
            blocks: LoadingLru::new(),
            objects: LoadingLru::new(),
            alive: Alive::default(),
            pinned: Mutex::default(),
            indexes,
            working,
            spill_files,
            spill_bytes,
        }
    }

    /// The most that is worth decoding in one piece, or ahead of one reader.
    pub fn max_block_bytes(&self) -> u64 {
        (self.budget / 16).clamp(1 << 20, 32 << 20)
    }

    pub fn block(&self, key: BlockKey, load: impl FnOnce() -> Result<Buffer>) -> Result<Block> {
        let mut loaded = false;
        let block = self.blocks.get_or_load(&key, || {
            loaded = true;
            load().map(weighed)
        });
        if loaded {
            self.trim_blocks();
        }
        block
    }

    pub fn cached_block(&self, key: BlockKey) -> Option<Block> {
        self.blocks.get(&key)
    }

    pub fn expects_block(&self, key: BlockKey) -> bool {
        self.blocks.has_or_loads(&key)
    }

    pub fn put_block(&self, key: BlockKey, buffer: Buffer) -> Block {
        let (block, weight) = weighed(buffer);
        self.blocks.put(key, block.clone(), weight);
        self.trim_blocks();
        block
    }

    /// An object that was evicted is still found for as long as anything holds it.
    pub fn object<T: Any + Send + Sync>(
        &self,
        key: &ObjectKey,
        load: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let object = self
            .objects
            .get_or_load(key, || Ok((self.alive.get_or_make(key, || Ok(Arc::new(load()?)))?, 0)))?;
        self.trim_objects();
        Ok(object.downcast().expect("a key is used for one type"))
    }

    /// Keeps one object whatever else is used, until another takes its place.
    pub fn pin(&self, object: Object) {
        let _replaced = self.pinned.lock().replace(object);
    }

    /// Counts an index against the budget.
    pub fn charge(&self, bytes: usize) -> Charge {
        let charge = Charge::new(&self.indexes, bytes as u64);
        self.trim_objects();
        self.trim_blocks();
        charge
    }

    /// Makes room for memory that is needed only while a block is made.
    pub fn reserve(&self, bytes: u64) -> Charge {
        let charge = Charge::new(&self.working, bytes);
        self.trim_blocks();
        charge
    }

    pub fn new_spill(&self) -> SpillCharge {
        SpillCharge { _file: Charge::new(&self.spill_files, 1), bytes: Charge::new(&self.spill_bytes, 0) }
    }

    pub fn grow_spill(&self, spill: &mut SpillCharge, bytes: u64) -> Result<()> {
        spill.bytes.grow(bytes);
        self.trim_objects();
        if now(&self.spill_bytes) > limits::SPILL_BYTES {
            let limit = limits::SPILL_BYTES >> 30;
            return Err(Error::damaged(format_args!(
                "expanded documents pass the limit of {limit} GiB in all"
            )));
        }
        Ok(())
    }

    fn trim_blocks(&self) {
        self.blocks.trim(|count, bytes| {
            count > 2
                && bytes > MIN_BLOCK_BYTES
                && bytes + now(&self.indexes) + now(&self.working) > self.budget
        });
    }

    fn trim_objects(&self) {
        self.objects.trim(|count, _| {
            let heavy = now(&self.indexes) > (self.budget / 2).max(MIN_BLOCK_BYTES)
                || now(&self.spill_files) > SPILL_FILES
                || now(&self.spill_bytes) > limits::SPILL_BYTES / 2;
            count > OBJECTS || (heavy && count > MIN_OBJECTS)
        });
    }

    pub fn forget_objects(&self) {
        self.objects.trim(|_, _| true);
    }

    /// Cached objects hold the context that holds the cache; this breaks the cycle.
    pub fn clear(&self) {
        let _pinned = self.pinned.lock().take();
        self.forget_objects();
        self.blocks.trim(|_, _| true);
    }

    pub fn to_json(&self) -> Value {
        let (blocks, block_bytes) = self.blocks.size();
        json!({
            "budget": self.budget,
            "bytes": block_bytes + now(&self.indexes),
            "block_bytes": block_bytes,
            "index_bytes": now(&self.indexes),
            "temporary_file_bytes": now(&self.spill_bytes),
            "blocks": blocks,
            "hits": self.blocks.hits.get(),
            "misses": self.blocks.misses.get(),
            "evictions": self.blocks.evictions.get(),
        })
    }
}

fn weighed(buffer: Buffer) -> (Block, u64) {
    let weight = buffer.footprint() as u64 + BLOCK_OVERHEAD;
    (Arc::new(buffer), weight)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Counter;

    const MIB: usize = 1 << 20;

    fn fill(cache: &Cache, blocks: std::ops::Range<u64>) {
        for index in blocks {
            cache.block((1, 0, index), || Ok(vec![0; MIB].into())).unwrap();
        }
    }

    #[test]
    fn racing_readers_load_a_block_once() {
        let (cache, loads, start) = (Cache::new(1 << 30), Counter::default(), std::sync::Barrier::new(8));
        let load = || {
            loads.add(1);
            std::thread::sleep(std::time::Duration::from_millis(30));
            Ok(vec![7; 10].into())
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    start.wait();
                    assert_eq!(cache.block((1, 2, 3), load).unwrap()[..], [7; 10]);
                });
            }
        });
        assert_eq!(loads.get(), 1);
    }

    #[test]
    fn the_least_recently_used_block_goes_first() {
        let cache = Cache::new(16 << 20);
        fill(&cache, 0..15);
        fill(&cache, 0..1);
        fill(&cache, 15..17);
        assert!(cache.cached_block((1, 0, 0)).is_some());
        assert!(cache.cached_block((1, 0, 1)).is_none());
        assert!(cache.blocks.size().1 <= 16 << 20);
    }

    #[test]
    fn indexes_take_room_from_blocks_while_they_live() {
        let cache = Cache::new(32 << 20);
        fill(&cache, 0..40);
        let index = cache.charge(12 * MIB);
        assert_eq!(cache.blocks.size().0, 19);
        drop(index);
        fill(&cache, 40..80);
        assert_eq!(cache.blocks.size().0, 31);
    }

    #[test]
    fn a_failure_or_panic_is_not_kept() {
        let cache = Cache::new(1 << 20);
        assert!(cache.block((1, 0, 0), || Err(Error::damaged("no"))).is_err());
        let panics = std::panic::AssertUnwindSafe(|| cache.block((1, 0, 0), || panic!("on purpose")));
        assert!(std::panic::catch_unwind(panics).is_err());
        assert_eq!(cache.block((1, 0, 0), || Ok(vec![1].into())).unwrap()[..], [1]);
    }
}
