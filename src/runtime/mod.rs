//! What all parts of one tree share: settings, memory, counters, the log, and threads for read-ahead.
//!
//! Nearly every object holds the [`Runtime`]. The runtime holds only bytes and numbers, and never such an
//! object for longer than a background job lasts. So it is freed with the last thing that uses it.

mod background;
mod counters;
mod io_depth;
mod log;
mod settings;

use std::sync::Arc;

pub use background::Background;
pub use counters::Counters;
pub use log::{Log, Sink, Visibility};
pub use settings::{
    FILTERBANK_VIEW, NATIVE_VIEW, Refresh, SPANS_VIEW, Settings, Survey, TIMESTAMPS_VIEW, TSV_VIEW,
    Verify,
};

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::{descriptor_limit, parallel};
use crate::memory::Memory;
use io_depth::{ExtraThreads, Latency};

/// The memory that extra threads may hold together: those of all loops, and those that read ahead.
const LOOP_BYTES_IN_FLIGHT: u64 = 64 << 20;
const READ_AHEAD_BYTES_IN_FLIGHT: u64 = 32 << 20;
/// A thread may hold a descriptor, so loops and read-ahead each get no more than this fraction of the limit.
const DESCRIPTORS_PER_THREAD: usize = 8;
/// On fast storage, fewer parts than this are read sooner than a thread is started.
const FEW_PARTS: usize = 32;

pub struct Runtime {
    pub settings: Settings,
    pub memory: Memory,
    pub counters: Counters,
    pub log: Log,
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
        Arc::new(Self {
            memory: Memory::new(settings.cache_size),
            settings,
            counters: Counters::default(),
            log: Log::default(),
            background: Background::new(ExtraThreads::new(
                &latency,
                extra,
                READ_AHEAD_BYTES_IN_FLIGHT,
            )),
            loop_threads: ExtraThreads::new(&latency, extra, LOOP_BYTES_IN_FLIGHT),
            latency,
            io_depth: depth,
        })
    }

    /// For what the user should know, though nothing has failed.
    pub fn warn(&self, message: &str) {
        self.log.error(
            &Error::new(ErrorKind::Io, message),
            self.default_visibility(),
        );
    }

    /// The visibility of an error whose file is not known.
    pub fn default_visibility(&self) -> Visibility {
        if self.settings.allow_other {
            Visibility::Private
        } else {
            Visibility::Public
        }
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
        self.map_io_holding(0, items, work)
    }

    /// As [`Self::map_io`], where the work on one item may hold as much memory as `bytes`.
    pub fn map_io_holding<I, T>(
        &self,
        bytes: u64,
        items: I,
        work: impl Fn(I::Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        let threads = parallel::cores().min(self.settings.io_depth);
        parallel::map_on(threads, || self.loop_threads.permit(bytes), items, work)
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
        parallel::map_on(1, || self.loop_threads.permit(0), items, work)
    }

    /// Fills the parts of one read, side by side if that is worth while. One part may hold `bytes` of memory.
    pub fn read_parts<P: Send>(
        &self,
        bytes: u64,
        parts: Vec<P>,
        read: impl Fn(P) -> Result<()> + Sync,
    ) -> Result<()> {
        if parts.len() < FEW_PARTS && !self.latency.is_high() {
            return parts.into_iter().try_for_each(read);
        }
        self.map_io_holding(bytes, parts, read)?;
        Ok(())
    }
}
