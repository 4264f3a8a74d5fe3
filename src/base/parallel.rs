//! Parallel loops.
//!
//! These use scoped threads and not a fixed pool. Their bodies wait on caches, and a pool whose workers all
//! wait for one block deadlocks when that block's loader needs a worker too.

use std::cell::Cell;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::Mutex;

use super::error::Result;
use super::job::{self, Context, Pass};

const MOST_CORES: usize = 16;

thread_local! {
    static INSIDE_LOOP: Cell<bool> = const { Cell::new(false) };
}

/// The threads worth giving to one job that computes.
pub fn cores() -> usize {
    // If the count cannot be had, one thread is slower and no less right.
    static CORES: LazyLock<usize> = LazyLock::new(|| {
        thread::available_parallelism()
            .map_or(1, usize::from)
            .min(MOST_CORES)
    });
    *CORES
}

/// Marks this thread as inside a loop for as long as it exists, also if the loop's body panics.
struct InsideLoop;

impl InsideLoop {
    fn enter() -> Self {
        INSIDE_LOOP.set(true);
        Self
    }
}

impl Drop for InsideLoop {
    fn drop(&mut self) {
        INSIDE_LOOP.set(false);
    }
}

/// [`map_on`] with a thread for each core, for work that computes and holds next to no memory.
pub fn map<I, T>(items: I, work: impl Fn(I::Item) -> Result<T> + Sync) -> Result<Vec<T>>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
{
    map_on(|threads| (threads < cores()).then_some(()), items, work)
}

/// Runs `work` on every item, and gives the results in the items' order.
///
/// The calling thread works too. `permit` is told how many threads there are, and each time that it gives one, another
/// starts and holds it. The loop stops at a failure and returns the earliest, and it stops when its job is cancelled.
/// A loop inside another runs on the calling thread.
pub fn map_on<I, T, P: Send>(
    permit: impl Fn(usize) -> Option<P>,
    items: I,
    work: impl Fn(I::Item) -> Result<T> + Sync,
) -> Result<Vec<T>>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
{
    let items = items.into_iter();
    let count = items.size_hint().1;
    let is_single = count.is_some_and(|count| count < 2);
    let pass = count.filter(|_| !is_single);
    let pass = pass.map(|count| Pass::over(count as u64));
    let work = |item| {
        job::check()?;
        let result = work(item);
        if let Some(pass) = &pass {
            pass.advance(1);
        }
        result
    };
    if is_single || INSIDE_LOOP.get() {
        return items.map(work).collect();
    }
    let queue = Mutex::new(items.enumerate());
    let has_failed = AtomicBool::new(false);
    let work_on_next = || {
        if has_failed.load(Ordering::Relaxed) {
            return None;
        }
        let (index, item) = queue.lock().next()?;
        let result = work(item);
        if result.is_err() {
            has_failed.store(true, Ordering::Relaxed);
        }
        Some((index, result))
    };
    let context = Context::current();
    let help = |_permit: P| {
        let _inside = InsideLoop::enter();
        let work_off = || Vec::from_iter(std::iter::from_fn(work_on_next));
        context.clone().run(work_off)
    };
    // The calling thread takes the next item itself.
    let has_items_to_spare = || queue.lock().size_hint().1.is_none_or(|count| count > 1);

    let _inside = InsideLoop::enter();
    let mut done = Vec::new();
    thread::scope(|scope| {
        let mut helpers = Vec::new();
        loop {
            while has_items_to_spare() && !has_failed.load(Ordering::Relaxed) {
                let Some(permit) = permit(helpers.len() + 1) else {
                    break;
                };
                // If no more threads can be had, those that there are do all the work.
                match thread::Builder::new().spawn_scoped(scope, move || help(permit)) {
                    Ok(helper) => helpers.push(helper),
                    Err(_) => break,
                }
            }
            match work_on_next() {
                Some(result) => done.push(result),
                None => break,
            }
        }
        for helper in helpers {
            match helper.join() {
                Ok(results) => done.extend(results),
                Err(panic) => std::panic::resume_unwind(panic),
            }
        }
    });
    done.sort_unstable_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

/// Cuts `range` into ranges of at most `step`.
pub fn chunks(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> + Send {
    let count = range.end.saturating_sub(range.start).div_ceil(step);
    (0..count).map(move |index| {
        let start = range.start + index * step;
        start..range.end.min(start + step)
    })
}
