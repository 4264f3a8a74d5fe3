//! Read-ahead: work that nobody waits for yet.
//!
//! Tasks are queued, and threads are started as they are needed. A task may be dropped or fail without harm, because
//! the reader who needs its block loads it in any case, and then meets the same failure.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::io_depth::Latency;
use gwfs_base::error::Result;
use gwfs_base::job::Job;
use gwfs_base::{parallel, waiting};
use gwfs_memory::BlockKey;

/// When more tasks wait than this, the oldest are for readers who have moved on.
const MOST_WAITING: usize = 512;
/// A task that has waited this long is dropped, so that a reader who stops leaves no long tail of fetches.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// The time after it was queued at which a task stops, unless a reader has begun to wait for it.
const LIFETIME: Duration = Duration::from_millis(900);
/// A thread ends when it has had no task for this long.
const IDLE_THREAD: Duration = Duration::from_millis(200);

/// Whether more threads than cores would help a task on slow storage.
#[derive(Clone, Copy, PartialEq)]
pub enum Threads {
    AsLatencyNeeds,
    OnePerCore,
}

struct Task {
    key: BlockKey,
    queued: Instant,
    work: Box<dyn FnOnce() -> Result<()> + Send>,
}

impl Task {
    fn run_unless_outdated(self) {
        if self.queued.elapsed() < LONGEST_WAIT {
            let job = Arc::new(Job::reading_ahead_until(self.queued + LIFETIME));
            // The reader who needs this block will meet the same error or panic, and report it.
            catch_unwind(AssertUnwindSafe(|| job.run(self.work))).ok();
        }
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Task>,
    threads: usize,
    idle_threads: usize,
}

pub struct Background {
    latency: Arc<Latency>,
    io_depth: usize,
    shared: Arc<(Mutex<Queue>, Condvar)>,
}

impl Background {
    pub fn new(latency: &Arc<Latency>, io_depth: usize) -> Self {
        Self {
            latency: latency.clone(),
            io_depth,
            shared: Arc::default(),
        }
    }

    /// Queues the work that prepares one block, unless it is queued already.
    pub fn prepare(
        &self,
        key: BlockKey,
        threads: Threads,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) {
        let (queue, has_work) = &*self.shared;
        let mut queue = queue.lock();
        if queue.waiting.iter().any(|task| task.key == key) {
            return;
        }
        queue.waiting.push_back(Task {
            key,
            queued: Instant::now(),
            work: Box::new(work),
        });
        let mut outdated = None;
        if queue.waiting.len() > MOST_WAITING {
            outdated = queue.waiting.pop_front();
        }
        let most_threads = match threads == Threads::AsLatencyNeeds && self.latency.is_high() {
            true => self.io_depth.max(parallel::cores()),
            false => parallel::cores(),
        };
        let needs_thread = queue.waiting.len() > queue.idle_threads && queue.threads < most_threads;
        queue.threads += usize::from(needs_thread);
        // A task may hold much, so it is dropped after the lock.
        drop(queue);
        drop(outdated);
        has_work.notify_one();
        if needs_thread {
            self.start_thread();
        }
    }

    fn start_thread(&self) {
        let shared = self.shared.clone();
        if waiting::spawn("ahead", move || work_off(&shared.0, &shared.1)).is_err() {
            // Without threads there is no read-ahead, and reading is only slower.
            let mut queue = self.shared.0.lock();
            queue.threads -= 1;
            let _dropped_after_the_lock = std::mem::take(&mut queue.waiting);
            drop(queue);
        }
    }
}

fn work_off(queue: &Mutex<Queue>, has_work: &Condvar) {
    let mut queue = queue.lock();
    loop {
        while let Some(task) = queue.waiting.pop_front() {
            MutexGuard::unlocked(&mut queue, || task.run_unless_outdated());
        }
        queue.idle_threads += 1;
        let is_over = has_work.wait_for(&mut queue, IDLE_THREAD).timed_out();
        queue.idle_threads -= 1;
        if is_over && queue.waiting.is_empty() {
            queue.threads -= 1;
            return;
        }
    }
}
