//! Numbers that stand for things, in cache keys and inode numbers.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use sha2::{Digest, Sha256};

/// A number that nothing else in this process has.
pub fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A hash that is the same throughout this process. Its key is random, so no input can aim at a collision.
pub fn digest(value: impl Hash) -> u64 {
    static STATE: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    STATE.hash_one(value)
}

/// A hash that is the same in every process and on every machine.
#[derive(Default)]
pub struct StableHash(Sha256);

impl StableHash {
    pub fn of(bytes: impl AsRef<[u8]>) -> u64 {
        let mut hash = Self::default();
        hash.add_bytes(bytes.as_ref());
        hash.finish()
    }

    pub fn add_number(&mut self, number: u64) {
        self.0.update(number.to_le_bytes());
    }

    /// The length goes first, so that two fields cannot run into each other.
    pub fn add_bytes(&mut self, bytes: &[u8]) {
        self.add_number(bytes.len() as u64);
        self.0.update(bytes);
    }

    pub fn finish(self) -> u64 {
        let bytes = self.0.finalize();
        u64::from_le_bytes(*bytes.first_chunk().expect("SHA-256 has 32 bytes"))
    }
}
