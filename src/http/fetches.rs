//! The bytes that are being fetched, so that readers who want the same ones wait and do not fetch them again.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use gwfs_base::error::Result;
use gwfs_base::turn::Turn;

struct Fetch {
    /// The key of the file.
    file: u64,
    range: Range<u64>,
    turn: Arc<Turn>,
}

/// There are no more than there are threads.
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
        let turn = Arc::new(Turn::default());
        let _own_turn = turn.take()?;
        let mut running = self.0.lock();
        running.retain(|other| other.turn.is_taken());
        let others = || running.iter().filter(|other| other.file == file);
        if let Some(first) = others().find(|other| other.range.contains(&range.start)) {
            let their_turn = first.turn.clone();
            drop(running);
            their_turn.take()?;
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
            turn: turn.clone(),
        });
        drop(running);
        Ok(Some(fetch(range)))
    }
}
