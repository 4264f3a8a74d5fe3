//! Parallel loops.
//!
//! These use scoped threads and not a fixed pool. Their bodies wait on caches, and a pool whose workers all
//! wait for one block deadlocks when that block's loader needs a worker too.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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
    let results = Mutex::new(Vec::new());
    let keep = |index: usize, result: T| {
        let mut results = results.lock();
        if results.len() <= index {
            results.resize_with(index + 1, || None);
        }
        results[index] = Some(result);
    };
    let work_on_next = || {
        let (index, item) = queue.lock().next()?;
        Some((index, work(item).map(|result| keep(index, result))))
    };
    // The calling thread takes the next item itself.
    let has_items_to_spare = || queue.lock().size_hint().1.is_none_or(|count| count > 1);
    let permit_helper = |threads| {
        let permit = permit(threads)?;
        has_items_to_spare().then(|| Box::new(permit) as Box<dyn Send>)
    };
    run_on_threads(&permit_helper, &work_on_next)?;
    let results = results.into_inner().into_iter();
    Ok(results
        .map(|result| result.expect("no item has failed"))
        .collect())
}

/// The number of an item, and whether the work on it succeeded.
type Outcome = (usize, Result<()>);

/// Calls `work_on_next` on this thread and on helpers, until it has no more items or one fails.
///
/// This is apart from [`map_on`] and not generic, so that the code of its threads is compiled once, and not for each loop.
fn run_on_threads<'a>(
    permit_helper: &dyn Fn(usize) -> Option<Box<dyn Send + 'a>>,
    work_on_next: &(dyn Fn() -> Option<Outcome> + Sync),
) -> Result<()> {
    let failures = Mutex::new(BTreeMap::new());
    // Every thread asks before every item, so this takes no lock.
    let any_failure = AtomicBool::new(false);
    let has_failed = || any_failure.load(Relaxed);
    let try_next = || {
        if has_failed() {
            return false;
        }
        let Some((index, outcome)) = work_on_next() else {
            return false;
        };
        if let Err(error) = outcome {
            failures.lock().insert(index, error);
            any_failure.store(true, Relaxed);
        }
        true
    };
    let context = Context::current();
    let help = |_permit| {
        let _inside = InsideLoop::enter();
        context.clone().run(|| while try_next() {});
    };

    let _inside = InsideLoop::enter();
    thread::scope(|scope| {
        let mut helpers = Vec::new();
        loop {
            while !has_failed() {
                let Some(permit) = permit_helper(helpers.len() + 1) else {
                    break;
                };
                // If no more threads can be had, those that there are do all the work.
                match thread::Builder::new().spawn_scoped(scope, move || help(permit)) {
                    Ok(helper) => helpers.push(helper),
                    Err(_) => break,
                }
            }
            if !try_next() {
                break;
            }
        }
        for helper in helpers {
            if let Err(panic) = helper.join() {
                std::panic::resume_unwind(panic);
            }
        }
    });
    match failures.into_inner().pop_first() {
        Some((_, earliest)) => Err(earliest),
        None => Ok(()),
    }
}

/// Cuts `range` into ranges of at most `step`.
pub fn chunks(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> + Send {
    let count = range.end.saturating_sub(range.start).div_ceil(step);
    (0..count).map(move |index| {
        let start = range.start + index * step;
        start..range.end.min(start + step)
    })
}
