//! An LRU map whose values are loaded once, however many threads ask at the same time.

use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use lru::LruCache;
use parking_lot::Mutex;

use crate::base::error::Result;
use crate::runtime::Counter;

struct State<K, V> {
    kept: LruCache<K, (V, u64)>,
    weight: u64,
    loading: HashMap<K, Arc<OnceLock<Result<V>>>>,
}

pub struct LoadingLru<K, V> {
    state: Mutex<State<K, V>>,
    pub hits: Counter,
    pub misses: Counter,
    pub evictions: Counter,
}

impl<K: Hash + Eq + Clone, V: Clone> LoadingLru<K, V> {
    pub fn new() -> Self {
        let state = Mutex::new(State { kept: LruCache::unbounded(), weight: 0, loading: HashMap::new() });
        Self { state, hits: Counter::default(), misses: Counter::default(), evictions: Counter::default() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let value = self.state.lock().kept.get(key).map(|(value, _)| value.clone());
        self.hits.add(u64::from(value.is_some()));
        value
    }

    pub fn has_or_loads(&self, key: &K) -> bool {
        let state = self.state.lock();
        state.kept.contains(key) || state.loading.contains_key(key)
    }

    /// `load` gives the value and its weight. A failure reaches all who waited, and is not kept.
    pub fn get_or_load(&self, key: &K, load: impl FnOnce() -> Result<(V, u64)>) -> Result<V> {
        let slot = {
            let mut state = self.state.lock();
            if let Some((value, _)) = state.kept.get(key) {
                self.hits.add(1);
                return Ok(value.clone());
            }
            state.loading.entry(key.clone()).or_default().clone()
        };
        let load_and_keep = || {
            self.misses.add(1);
            let loaded = load();
            if let Ok((value, weight)) = &loaded {
                self.put(key.clone(), value.clone(), *weight);
            }
            self.state.lock().loading.remove(key);
            loaded.map(|(value, _)| value)
        };
        slot.get_or_init(load_and_keep).clone()
    }

    pub fn put(&self, key: K, value: V, weight: u64) {
        let mut state = self.state.lock();
        let replaced = state.kept.put(key, (value, weight));
        state.weight = state.weight + weight - replaced.as_ref().map_or(0, |(_, weight)| *weight);
        // Values are dropped outside the lock: they may be large, or own other cached things.
        drop(state);
    }

    /// Evicts the least recently used while `full(entries, weight)`.
    pub fn trim(&self, full: impl Fn(usize, u64) -> bool) {
        loop {
            let mut state = self.state.lock();
            if !full(state.kept.len(), state.weight) {
                return;
            }
            let Some((_, (_value, weight))) = state.kept.pop_lru() else { return };
            state.weight -= weight;
            drop(state);
            self.evictions.add(1);
        }
    }

    /// Entries and their weight.
    pub fn size(&self) -> (usize, u64) {
        let state = self.state.lock();
        (state.kept.len(), state.weight)
    }
}
