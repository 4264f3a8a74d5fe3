//! The bytes that are being fetched, so that readers who want the same ones wait and do not fetch them again.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use gwfs_base::error::Result;
use gwfs_base::single_flight::SingleFlight;

struct Fetch {
    /// The key of the file.
    file: u64,
    range: Range<u64>,
    single_flight: Arc<SingleFlight>,
}

/// The fetches that are under way. There are no more than there are threads.
#[derive(Default)]
pub struct Fetches(Mutex<Vec<Fetch>>);

impl Fetches {
    /// Gives `fetch` the start of `range`, as far as nobody else is fetching it. If somebody has its first byte, this
    /// waits for them and gives None.
    pub fn alone<T>(
        &self,
        file: u64,
        mut range: Range<u64>,
        fetch: impl FnOnce(Range<u64>) -> T,
    ) -> Result<Option<T>> {
        let single_flight = Arc::new(SingleFlight::default());
        let _guard = single_flight.lock()?;
        let mut running = self.0.lock();
        running.retain(|other| other.single_flight.is_locked());
        let others = || running.iter().filter(|other| other.file == file);
        if let Some(first) = others().find(|other| other.range.contains(&range.start)) {
            let other_fetch = first.single_flight.clone();
            drop(running);
            other_fetch.lock()?;
            return Ok(None);
        }
        for other in others() {
            if range.contains(&other.range.start) {
                range.end = other.range.start;
            }
        }
        running.push(Fetch {
            file,
            range: range.clone(),
            single_flight: single_flight.clone(),
        });
        drop(running);
        Ok(Some(fetch(range)))
    }
}
