//! What all parts of one tree share: settings, memory, counters, the log, and threads for read-ahead.
//!
//! Nearly every object holds the [`Runtime`]. The runtime holds only bytes and numbers, and never such an
//! object for longer than a background job lasts. So it is freed with the last thing that uses it.
//!
//! This crate is internal to gwfs: any release may change it.

mod background;
mod counters;
mod io_depth;
mod log;
mod settings;

use std::sync::Arc;

use parking_lot::Mutex;

pub use background::{Background, Threads};
pub use counters::Counters;
pub use log::{Log, Sink, Visibility};
pub use settings::{Identity, IndexFolder, Refresh, Settings, Survey, Verify};

use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_base::job::{self, Level};
use gwfs_base::{descriptor_limit, parallel};
use gwfs_memory::{Memory, MemoryNeed};
use gwfs_model::Json;
use gwfs_saved::SavedIndex;
use io_depth::{ExtraThreads, Latency};

/// A thread may hold a descriptor, so loops and read-ahead each get no more than this fraction of the limit.
const DESCRIPTORS_PER_THREAD: usize = 8;
/// The number of parts below which fast storage is read sooner than a thread is started.
const FEW_PARTS: usize = 32;

pub struct Runtime {
    pub settings: Settings,
    pub memory: Memory,
    pub counters: Counters,
    pub log: Arc<Log>,
    index: Option<SavedIndex>,
    /// The requests that have been running for a while, as status.json lists them.
    pub long_jobs: Mutex<Vec<Json>>,
    pub background: Background,
    pub latency: Arc<Latency>,
    /// The setting, as far as the limit on descriptors allows it.
    pub io_depth: usize,
    loop_threads: ExtraThreads,
}

impl Runtime {
    pub fn new(settings: Settings) -> Arc<Self> {
        let latency = Arc::default();
        let depth = settings
            .io_depth
            .min(descriptor_limit::get() / DESCRIPTORS_PER_THREAD);
        let extra = depth.saturating_sub(parallel::cores());
        let log = Arc::default();
        Arc::new(Self {
            memory: Memory::new(settings.cache_size),
            index: saved_index(&settings, &log),
            settings,
            counters: Counters::default(),
            log,
            long_jobs: Mutex::default(),
            background: Background::new(&latency, depth),
            loop_threads: ExtraThreads::new(&latency, extra),
            latency,
            io_depth: depth,
        })
    }

    pub fn index(&self) -> Option<&SavedIndex> {
        self.index.as_ref().filter(|index| !index.is_set_aside())
    }

    /// Call it before the process ends or forks.
    pub fn close_index(&self) {
        if let Some(index) = &self.index {
            index.close();
        }
    }

    /// Logs what the user should know, though nothing has failed.
    pub fn warn(&self, message: &str) {
        self.log.warn(message, self.default_visibility());
    }

    /// The visibility of an error whose file is not known.
    pub fn default_visibility(&self) -> Visibility {
        default_visibility(&self.settings)
    }

    /// A parallel loop for work that uses the storage. While that is slow, it takes more threads than cores.
    pub fn map_io<I, T>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        parallel::map_on(|threads| self.permit_after(threads), items, work)
    }

    /// The permit for one more thread of a loop that has so many. Up to one thread for each core, there is nothing to
    /// hold.
    fn permit_after(&self, threads: usize) -> Option<Option<Charge>> {
        match threads < parallel::cores().min(self.settings.io_depth) {
            true => Some(None),
            false => self.loop_threads.permit().map(Some),
        }
    }

    /// As [`Self::map_io`], where the work on one item needs so many bytes for computing.
    pub fn map_computing<I, T>(
        &self,
        bytes: u64,
        items: I,
        work: impl Fn(I::Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        self.map_blocks(bytes, items, |item| {
            let _reservation = self.memory.reserve(MemoryNeed::Computing(bytes))?;
            work(item)
        })
    }

    /// As [`Self::map_computing`], for work that reserves its memory itself, and only if its block is not cached.
    pub fn map_blocks<I, T>(
        &self,
        bytes: u64,
        items: I,
        work: impl Fn(I::Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        // Within other work, the caller has reserved memory for one item, and nobody may wait for more.
        let is_nested = job::level() >= Level::Computing;
        let permit = |threads| {
            let thread = self.permit_after(threads)?;
            match is_nested {
                true => Some((thread, Some(self.memory.try_reserve(bytes)?))),
                false => Some((thread, None)),
            }
        };
        parallel::map_on(permit, items, work)
    }

    /// As [`Self::map_io`], for work that is next to nothing unless the storage is slow.
    pub fn map_lookups<I, T>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        parallel::map_on(|_| self.loop_threads.permit(), items, work)
    }

    /// Fills the parts of one read, side by side if that is worth while.
    pub fn read_parts<P: Send>(
        &self,
        parts: Vec<P>,
        read: impl Fn(P) -> Result<()> + Sync,
    ) -> Result<()> {
        if parts.len() < FEW_PARTS && !self.latency.is_high() {
            return parts.into_iter().try_for_each(read);
        }
        self.map_io(parts, read)?;
        Ok(())
    }
}

fn default_visibility(settings: &Settings) -> Visibility {
    if settings.allow_other {
        Visibility::Private
    } else {
        Visibility::Public
    }
}

fn saved_index(settings: &Settings, log: &Arc<Log>) -> Option<SavedIndex> {
    let folder = settings.index.as_ref()?.path.clone();
    let (log, visibility) = (log.clone(), default_visibility(settings));
    let warn = Box::new(move |message: &str| log.warn(message, visibility));
    Some(SavedIndex::new(folder, settings.index_size, warn))
}
