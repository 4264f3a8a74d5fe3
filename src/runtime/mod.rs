//! What all parts of one tree share: settings, memory, counters, the log, and threads for read-ahead.
//!
//! Nearly every object holds the [`Runtime`]. The runtime holds only bytes and numbers, and never such an
//! object for longer than a background job lasts. So it is freed with the last thing that uses it.

mod background;
mod counters;
mod log;
mod settings;

use std::sync::Arc;

pub use background::Background;
pub use counters::Counters;
pub use log::{Log, Sink, Visibility};
pub use settings::{FILTERBANK_VIEW, Refresh, Settings, Survey, Verify};

use crate::base::error::Result;
use crate::base::parallel;
use crate::memory::Memory;

pub struct Runtime {
    pub settings: Settings,
    pub memory: Memory,
    pub counters: Counters,
    pub log: Log,
    pub background: Background,
}

impl Runtime {
    pub fn new(settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            memory: Memory::new(settings.cache_size),
            settings,
            counters: Counters::default(),
            log: Log::default(),
            background: Background::default(),
        })
    }

    /// A parallel loop for work that mostly waits for storage, and so gains from more threads than cores.
    pub fn map_io<I, T>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        parallel::map_on(self.settings.io_depth, items, work)
    }
}
