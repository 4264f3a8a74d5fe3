//! Whom a thread works for, so that work stops when nobody waits for it.
//!
//! A *job* is one request, or one piece of reading ahead. Nothing is passed down for it. [`Job::run`] notes it in the
//! thread's [`Context`], a parallel loop hands that on to its helpers, and whatever takes long calls [`check`]
//! now and then. Every read of a source, every block and every item of a loop does so already.
//!
//! A job that is cancelled goes on for as long as it makes something that another job waits for. Say `cat` and `cp`
//! want the same block, and `cat` was first. If `cat` is killed, its thread finishes that block for `cp`, and then stops.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::error::{Error, Result};
use super::waiting::thread_local;

/// A thread that waits looks this often whether it still should.
pub const POLL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Job {
    is_cancelled: AtomicBool,
    /// The time at which reading ahead stops, since it has no caller to cancel it. None for any other job.
    deadline: Option<Instant>,
    /// How far the job's outermost pass over some data has come, out of `total`. The total is 0 between passes.
    done: AtomicU64,
    total: AtomicU64,
}

impl Job {
    pub fn reading_ahead_until(deadline: Instant) -> Self {
        Self {
            deadline: Some(deadline),
            ..Self::default()
        }
    }

    pub fn run<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        let context = Context {
            job: Some(self.clone()),
            ..Context::default()
        };
        context.run(work)
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed) || self.deadline.is_some_and(|end| Instant::now() > end)
    }

    /// The fraction that is done of the job's pass over some data. None unless it is in a pass of known length.
    pub fn progress(&self) -> Option<f64> {
        let total = self.total.load(Relaxed);
        (total > 0).then(|| (self.done.load(Relaxed) as f64 / total as f64).min(1.0))
    }
}

/// The kinds of memory reservation, in the order in which a thread may wait for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    #[default]
    Outside,
    Computing,
    Reading,
}

/// How many threads wait for a single-flight lock, by the [`Level`] that they are at.
#[derive(Default)]
pub struct Waiters(pub [AtomicUsize; 3]);

impl Waiters {
    /// The highest level of any waiting thread. None if nobody waits.
    fn highest_level(&self) -> Option<Level> {
        let levels = [Level::Reading, Level::Computing, Level::Outside];
        let has_waiters = |level: &Level| self.0[*level as usize].load(Relaxed) > 0;
        levels.into_iter().find(has_waiters)
    }
}

/// What a thread works for and what it holds.
#[derive(Clone, Default)]
pub struct Context {
    job: Option<Arc<Job>>,
    /// The waiters of each single-flight lock that the thread holds.
    pub locks: Vec<Arc<Waiters>>,
    /// The level of the thread's innermost memory reservation.
    pub level: Level,
    /// Whether the thread may recall a file from tape. A `read` may; a look-up, a listing or reading ahead may not.
    may_recall: bool,
}

thread_local! {
    static CONTEXT: RefCell<Context> = RefCell::default();
}

/// Puts the earlier context back, also after a panic.
struct Restore(Context);

impl Drop for Restore {
    fn drop(&mut self) {
        Context::change(|context| std::mem::swap(context, &mut self.0));
    }
}

impl Context {
    pub fn current() -> Self {
        Self::change(|context| context.clone())
    }

    pub fn change<T>(change: impl FnOnce(&mut Self) -> T) -> T {
        CONTEXT.with(|context| change(&mut context.borrow_mut()))
    }

    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let _earlier = Restore(Self::change(|context| std::mem::replace(context, self)));
        work()
    }

    /// The highest level among those who wait for this thread.
    fn awaited_at(&self) -> Option<Level> {
        let levels = self.locks.iter().map(|waiters| waiters.highest_level());
        levels.max().flatten()
    }
}

fn current_job() -> Option<Arc<Job>> {
    Context::change(|context| context.job.clone())
}

/// Fails if nobody waits for this thread's work any more.
pub fn check() -> Result<()> {
    let is_awaited = || Context::change(|context| context.awaited_at().is_some());
    match is_cancelled() && !is_awaited() {
        true => Err(Error::interrupted()),
        false => Ok(()),
    }
}

/// Whether this thread's job is cancelled. If so, a failure may be only that of [`check`] in other words, and must not
/// be handed to another job.
pub fn is_cancelled() -> bool {
    Context::change(|context| context.job.as_ref().is_some_and(|job| job.is_cancelled()))
}

/// Cancels this thread's own job.
pub fn give_up() -> Error {
    if let Some(job) = current_job() {
        job.cancel();
    }
    Error::interrupted()
}

pub fn is_reading_ahead() -> bool {
    Context::change(|context| {
        context
            .job
            .as_ref()
            .is_some_and(|job| job.deadline.is_some())
    })
}

/// Runs `work`, and says whether it may recall files from tape.
pub fn with_recall<T>(may_recall: bool, work: impl FnOnce() -> T) -> T {
    let context = Context {
        may_recall,
        ..Context::current()
    };
    context.run(work)
}

pub fn may_recall() -> bool {
    Context::change(|context| context.may_recall)
}

/// The level of this thread's innermost memory reservation, or that of any thread that waits for it, if that is higher.
pub fn level() -> Level {
    Context::change(|context| context.level.max(context.awaited_at().unwrap_or_default()))
}

/// A pass over some data. It is the job's progress, unless it lies within another.
pub struct Pass(Option<Arc<Job>>);

impl Pass {
    pub fn over(total: u64) -> Self {
        let Some(job) = current_job() else {
            return Self(None);
        };
        let claim = job.total.compare_exchange(0, total, Relaxed, Relaxed);
        let is_outermost = claim.is_ok();
        Self(is_outermost.then_some(job))
    }

    pub fn advance(&self, amount: u64) {
        if let Some(job) = &self.0 {
            job.done.fetch_add(amount, Relaxed);
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        if let Some(job) = &self.0 {
            job.done.store(0, Relaxed);
            job.total.store(0, Relaxed);
        }
    }
}
