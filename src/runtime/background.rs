//! Read-ahead: work that nobody waits for.
//!
//! A job may be dropped or fail without harm, because the reader who needs its block loads it in any case,
//! and then meets the same failure.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::io_depth::ExtraThreads;
use crate::base::error::Result;
use crate::base::parallel;
use crate::memory::BlockKey;

/// When more jobs wait than this, the oldest are for readers who have moved on.
const MOST_WAITING: usize = 512;
/// A job that has waited this long is dropped, so that a reader who stops leaves no long tail of fetches.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

struct Job {
    key: BlockKey,
    /// The memory that it holds while it runs.
    bytes: u64,
    queued: Instant,
    work: Box<dyn FnOnce() -> Result<()> + Send>,
}

impl Job {
    fn run_unless_outdated(self) {
        if self.queued.elapsed() < LONGEST_WAIT {
            // The reader who needs this block will meet the same error or panic, and report it.
            catch_unwind(AssertUnwindSafe(self.work)).ok();
        }
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Job>,
    /// The pool's threads that are taking jobs from the queue.
    workers: usize,
}

pub struct Background {
    /// Started on first use, so that the daemon can fork before any thread exists.
    pool: OnceLock<Option<ThreadPool>>,
    extra_threads: ExtraThreads,
    queue: Arc<Mutex<Queue>>,
}

impl Background {
    pub fn new(extra_threads: ExtraThreads) -> Self {
        Self {
            pool: OnceLock::new(),
            extra_threads,
            queue: Arc::default(),
        }
    }

    /// Queues the work that prepares one block, unless it is queued already. It holds `bytes` while it runs.
    pub fn prepare(
        &self,
        key: BlockKey,
        bytes: u64,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) {
        let Some(pool) = self.pool.get_or_init(start_pool) else {
            return;
        };
        let mut queue = self.queue.lock();
        if queue.waiting.iter().any(|job| job.key == key) {
            return;
        }
        queue.waiting.push_back(Job {
            key,
            bytes,
            queued: Instant::now(),
            work: Box::new(work),
        });
        let mut outdated = None;
        if queue.waiting.len() > MOST_WAITING {
            outdated = queue.waiting.pop_front();
        }
        let pool_has_room = queue.workers < pool.current_num_threads();
        if pool_has_room {
            queue.workers += 1;
        }
        drop(queue);
        drop(outdated);
        if pool_has_room {
            let queue = self.queue.clone();
            pool.spawn(move || work_off(&queue));
        } else {
            self.add_thread_if_storage_is_slow(bytes);
        }
    }

    fn add_thread_if_storage_is_slow(&self, bytes: u64) {
        let Some(permit) = self.extra_threads.permit(bytes) else {
            return;
        };
        let queue = self.queue.clone();
        let help = move || {
            let next = || {
                queue
                    .lock()
                    .waiting
                    .pop_front_if(|job| job.bytes <= permit.amount())
            };
            while let Some(job) = next() {
                job.run_unless_outdated();
            }
        };
        // Without this thread, the pool does the job a little later.
        std::thread::Builder::new()
            .name("fetch".into())
            .spawn(help)
            .ok();
    }
}

/// Without threads there is no read-ahead, and reading is only slower.
fn start_pool() -> Option<ThreadPool> {
    let builder = ThreadPoolBuilder::new().num_threads(parallel::cores());
    builder
        .thread_name(|index| format!("ahead-{index}"))
        .build()
        .ok()
}

fn work_off(queue: &Mutex<Queue>) {
    loop {
        let mut locked = queue.lock();
        let Some(job) = locked.waiting.pop_front() else {
            locked.workers -= 1;
            return;
        };
        drop(locked);
        job.run_unless_outdated();
    }
}
