//! Read-ahead: work that nobody waits for.
//!
//! A job may be dropped or fail without harm, because the reader who needs its block loads it in any case,
//! and then meets the same failure.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::base::error::Result;
use crate::base::parallel;
use crate::memory::BlockKey;

/// When more jobs wait than this, the oldest are for readers who have moved on.
const MOST_WAITING: usize = 256;

struct Job {
    key: BlockKey,
    work: Box<dyn FnOnce() -> Result<()> + Send>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Job>,
    /// The pool's threads that are taking jobs from the queue.
    workers: usize,
}

#[derive(Default)]
pub struct Background {
    /// Started on first use, so that the daemon can fork before any thread exists.
    pool: OnceLock<Option<ThreadPool>>,
    queue: Arc<Mutex<Queue>>,
}

impl Background {
    /// Queues the work that prepares one block, unless it is queued already.
    pub fn prepare(&self, key: BlockKey, work: impl FnOnce() -> Result<()> + Send + 'static) {
        let Some(pool) = self.pool.get_or_init(start_pool) else {
            return;
        };
        let mut queue = self.queue.lock();
        if queue.waiting.iter().any(|job| job.key == key) {
            return;
        }
        queue.waiting.push_back(Job {
            key,
            work: Box::new(work),
        });
        let outdated = if queue.waiting.len() > MOST_WAITING {
            queue.waiting.pop_front()
        } else {
            None
        };
        if queue.workers < pool.current_num_threads() {
            queue.workers += 1;
            let shared = self.queue.clone();
            pool.spawn(move || work_off(&shared));
        }
        drop(queue);
        drop(outdated);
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
        // The reader who needs this block will meet the same error or panic, and report it.
        catch_unwind(AssertUnwindSafe(job.work)).ok();
    }
}
