//! What all parts of one tree share.

pub mod log;
pub mod options;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

use crate::memory::Cache;
use crate::runtime::log::Log;
use crate::runtime::options::Options;
use crate::storage::OpenFiles;

pub struct Runtime {
    pub options: Options,
    pub cache: Cache,
    pub files: OpenFiles,
    pub counters: Counters,
    pub log: Log,
    /// Started on first use, so that the daemon can fork before any thread exists.
    background: OnceLock<Option<rayon::ThreadPool>>,
}

impl Runtime {
    pub fn new(options: Options) -> Arc<Self> {
        Arc::new(Self {
            cache: Cache::new(options.cache_size),
            options,
            files: OpenFiles::default(),
            counters: Counters::default(),
            log: Log::default(),
            background: OnceLock::new(),
        })
    }

    /// Runs work that nobody waits for. If it fails, the reader who needs it meets the same failure.
    pub fn in_background(&self, work: impl FnOnce() + Send + 'static) {
        let start = || {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(crate::base::parallel::cores());
            pool.thread_name(|index| format!("ahead-{index}")).panic_handler(drop).build().ok()
        };
        if let Some(pool) = self.background.get_or_init(start) {
            pool.spawn_fifo(work);
        }
    }
}

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Work done since the start. They show, in status.json, how lazy gwfs has been.
#[derive(Default)]
pub struct Counters {
    pub directories_read: Counter,
    pub files_opened: Counter,
    pub reads: Counter,
    pub bytes_read: Counter,
    pub blocks_decoded: Counter,
    pub bytes_decoded: Counter,
    pub cells_converted: Counter,
}

impl Counters {
    pub fn decoded(&self, bytes: usize) {
        self.blocks_decoded.add(1);
        self.bytes_decoded.add(bytes as u64);
    }

    pub fn to_json(&self) -> Value {
        json!({
            "directories_read": self.directories_read.get(),
            "files_opened": self.files_opened.get(),
            "reads": self.reads.get(),
            "bytes_read": self.bytes_read.get(),
            "blocks_decoded": self.blocks_decoded.get(),
            "bytes_decoded": self.bytes_decoded.get(),
            "cells_converted": self.cells_converted.get(),
        })
    }
}

/// A number that nothing else in this process has: the owner's part of a cache key.
pub fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
