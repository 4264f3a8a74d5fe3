//! A map that finds a value again for as long as anything else holds it.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;

pub struct WeakMap<K, V> {
    by_key: HashMap<K, Weak<V>>,
    /// The keys of dead values are swept out when there are this many keys.
    sweep_at: usize,
}

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self {
            by_key: HashMap::new(),
            sweep_at: 0,
        }
    }
}

impl<K: Hash + Eq, V> WeakMap<K, V> {
    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.by_key.get(key)?.upgrade()
    }

    pub fn insert(&mut self, key: K, value: &Arc<V>) {
        if self.by_key.len() >= self.sweep_at {
            self.by_key.retain(|_, value| value.strong_count() > 0);
            self.sweep_at = 2 * self.by_key.len() + 1024;
        }
        self.by_key.insert(key, Arc::downgrade(value));
    }

    pub fn remove(&mut self, key: &K) {
        self.by_key.remove(key);
    }

    /// The value of this key. If it has none, that is `new` from now on.
    pub fn share(&mut self, key: K, new: &Arc<V>) -> Arc<V> {
        self.get(&key).unwrap_or_else(|| {
            self.insert(key, new);
            new.clone()
        })
    }
}
