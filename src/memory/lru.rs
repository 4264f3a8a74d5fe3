//! Maps that evict the least recently used entry, and weigh their entries in bytes.
//!
//! No lock is held while a value is loaded or dropped, so one slow file never holds up another.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use gwfs_base::error::Result;
use gwfs_base::gauge::Counter;
use gwfs_base::job;
use gwfs_base::single_flight::SingleFlight;
use gwfs_base::weak_map::WeakMap;

pub struct Weighed<V> {
    pub value: V,
    pub bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Usage {
    pub entries: usize,
    pub bytes: u64,
}

struct LruState<K, V> {
    kept: LruCache<K, Weighed<V>>,
    bytes: u64,
    loading: WeakMap<K, Loading<V>>,
}

/// The place where threads meet that want the same missing value. The first to get the lock loads it for all.
struct Loading<V> {
    single_flight: SingleFlight,
    outcome: OnceLock<Result<V>>,
}

/// Each value is loaded once, however many threads ask at the same time. Its owner decides when to evict.
pub struct LoadingLru<K, V> {
    entries: Mutex<LruState<K, V>>,
    /// Copies of what `entries` has. Owners trim after each use, and mostly find nothing to do, so that takes no lock.
    count: AtomicUsize,
    bytes: AtomicU64,
    pub hits: Counter,
    pub misses: Counter,
    pub evictions: Counter,
}

impl<K: Hash + Eq + Clone, V: Clone> LoadingLru<K, V> {
    pub fn new() -> Self {
        Self {
            entries: Mutex::new(LruState {
                kept: LruCache::unbounded(),
                bytes: 0,
                loading: WeakMap::default(),
            }),
            count: AtomicUsize::new(0),
            bytes: AtomicU64::new(0),
            hits: Counter::default(),
            misses: Counter::default(),
            evictions: Counter::default(),
        }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let value = self.entries.lock().kept.get(key)?.value.clone();
        self.hits.add(1);
        Some(value)
    }

    pub fn has_or_loads(&self, key: &K) -> bool {
        let entries = self.entries.lock();
        entries.kept.contains(key) || entries.loading.get(key).is_some()
    }

    /// A failure reaches all who waited for it, and is not kept. If the loader was cancelled, or may not recall a
    /// file from tape, the next takes over.
    pub fn get_or_load(&self, key: &K, load: impl FnOnce() -> Result<Weighed<V>>) -> Result<V> {
        let mut entries = self.entries.lock();
        if let Some(entry) = entries.kept.get(key) {
            self.hits.add(1);
            return Ok(entry.value.clone());
        }
        let own = Arc::new(Loading {
            single_flight: SingleFlight::default(),
            outcome: OnceLock::new(),
        });
        let loading = entries.loading.share(key.clone(), &own);
        drop(entries);
        let _guard = loading.single_flight.lock()?;
        if let Some(outcome) = loading.outcome.get() {
            return outcome.clone();
        }
        self.misses.add(1);
        let outcome = match load() {
            Ok(loaded) => {
                let value = loaded.value.clone();
                self.put(key.clone(), loaded);
                Ok(value)
            }
            Err(error) if job::is_cancelled() || error.is_offline() => return Err(error),
            Err(error) => Err(error),
        };
        self.entries.lock().loading.remove(key);
        loading.outcome.get_or_init(|| outcome).clone()
    }

    /// Makes this the most recently used entry.
    pub fn put(&self, key: K, entry: Weighed<V>) {
        let mut entries = self.entries.lock();
        entries.bytes += entry.bytes;
        let replaced = entries.kept.put(key, entry);
        if let Some(replaced) = &replaced {
            entries.bytes -= replaced.bytes;
        }
        self.publish_usage(&entries);
        // The replaced value may be large, or own other cached things, so it is dropped after the lock.
        drop(entries);
    }

    pub fn remove(&self, key: &K) {
        let mut entries = self.entries.lock();
        let removed = entries.kept.pop(key);
        if let Some(removed) = &removed {
            entries.bytes -= removed.bytes;
        }
        self.publish_usage(&entries);
        drop(entries);
    }

    pub fn remove_if(&self, is_unwanted: impl Fn(&V) -> bool) {
        let mut unwanted = Vec::new();
        for (key, entry) in &self.entries.lock().kept {
            if is_unwanted(&entry.value) {
                unwanted.push(key.clone());
            }
        }
        for key in &unwanted {
            self.remove(key);
        }
    }

    /// Evicts the least recently used entry for as long as `is_too_full`.
    pub fn trim(&self, is_too_full: impl Fn(Usage) -> bool) {
        while is_too_full(self.usage()) {
            let mut entries = self.entries.lock();
            // Another thread may have made room meanwhile.
            if !is_too_full(self.usage()) {
                return;
            }
            let Some((_, evicted)) = entries.kept.pop_lru() else {
                return;
            };
            entries.bytes -= evicted.bytes;
            self.publish_usage(&entries);
            drop(entries);
            self.evictions.add(1);
        }
    }

    fn publish_usage(&self, entries: &LruState<K, V>) {
        self.count.store(entries.kept.len(), Relaxed);
        self.bytes.store(entries.bytes, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        Usage {
            entries: self.count.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
        }
    }
}

/// A [`LoadingLru`] with a fixed limit of its own.
pub struct BoundedCache<K, V> {
    lru: LoadingLru<K, V>,
    most_bytes: u64,
}

impl<K: Hash + Eq + Clone, V: Clone> BoundedCache<K, V> {
    /// This many entries are kept whatever they weigh, so that a reader who crosses from one to the next has both.
    const MIN_ENTRIES: usize = 2;

    pub fn new(most_bytes: u64) -> Self {
        Self {
            lru: LoadingLru::new(),
            most_bytes,
        }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.lru.get(key)
    }

    pub fn has_or_loads(&self, key: &K) -> bool {
        self.lru.has_or_loads(key)
    }

    pub fn put(&self, key: K, entry: Weighed<V>) {
        self.lru.put(key, entry);
        self.trim();
    }

    pub fn get_or_load(&self, key: &K, load: impl FnOnce() -> Result<Weighed<V>>) -> Result<V> {
        let value = self.lru.get_or_load(key, load)?;
        self.trim();
        Ok(value)
    }

    pub fn remove(&self, key: &K) {
        self.lru.remove(key);
    }

    fn trim(&self) {
        self.lru
            .trim(|usage| usage.entries > Self::MIN_ENTRIES && usage.bytes > self.most_bytes);
    }
}
