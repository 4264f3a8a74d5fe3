//! Parallel loops.
//!
//! These use scoped threads and not rayon's pool. Their bodies wait on the cache, and a pool whose
//! workers all wait for a block deadlocks when that block's loader needs a worker too.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use parking_lot::Mutex;

use crate::base::error::Result;

thread_local! {
    static INSIDE_LOOP: Cell<bool> = const { Cell::new(false) };
}

/// The threads worth giving to one job.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from).min(16));
    *CORES
}

struct Inside;

impl Inside {
    fn enter() -> Self {
        INSIDE_LOOP.set(true);
        Self
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        INSIDE_LOOP.set(false);
    }
}

/// `work` on every item, with the results in order. It stops at a failure and returns the earliest.
/// A loop inside another runs on the calling thread.
pub fn map<I, T>(items: I, work: impl Fn(I::Item) -> Result<T> + Sync) -> Result<Vec<T>>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
{
    let items = items.into_iter();
    let threads = cores().min(items.size_hint().1.unwrap_or(usize::MAX));
    if threads < 2 || INSIDE_LOOP.get() {
        return items.map(work).collect();
    }
    let queue = Mutex::new(items.enumerate());
    let failures = AtomicUsize::new(0);
    let worker = || {
        let _inside = Inside::enter();
        let mut done = Vec::new();
        while failures.load(Ordering::Relaxed) == 0 {
            let Some((index, item)) = queue.lock().next() else { break };
            let result = work(item);
            failures.fetch_add(usize::from(result.is_err()), Ordering::Relaxed);
            done.push((index, result));
        }
        done
    };
    let mut done = thread::scope(|scope| {
        // If no thread can be had, the caller does all the work.
        let helpers: Vec<_> =
            (1..threads).flat_map(|_| thread::Builder::new().spawn_scoped(scope, worker)).collect();
        let mut done = worker();
        for helper in helpers {
            done.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        done
    });
    done.sort_unstable_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

/// `start..end` in ranges of at most `step`.
pub fn steps(range: std::ops::Range<u64>, step: u64) -> impl Iterator<Item = std::ops::Range<u64>> + Send {
    let count = range.end.saturating_sub(range.start).div_ceil(step);
    (0..count).map(move |index| range.start + index * step..range.end.min(range.start + (index + 1) * step))
}
