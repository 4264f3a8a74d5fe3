//! Who runs each request, so that requests that are stuck never hold up the others.
//!
//! As a rule a request runs on the thread that took it from the kernel, which costs nothing. One of those
//! threads is always kept listening. When all the others are busy, it queues what it takes, and they work the
//! queue off when they are done. If the queue stops moving, a watchdog starts helpers for it. It also starts one
//! for each thread that waits for memory. Or a reader whose block has just been made would queue behind all those, and
//! find it evicted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::waiting::{Condvar, Mutex, MutexGuard, sleep, spawn};

/// How long the queue may stand still while the process is idle, and so waits for storage.
const PATIENCE_WHILE_IDLE: Duration = Duration::from_millis(10);
/// The same while the process computes. More threads would then only take more memory.
const PATIENCE_WHILE_BUSY: Duration = Duration::from_millis(500);
const MOST_HELPERS: usize = 1024;
/// A helper ends when it has had no work for this long.
const HELPER_LIFETIME: Duration = Duration::from_secs(2);

type QueuedRequest = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Pool {
    queue: VecDeque<QueuedRequest>,
    busy_listeners: usize,
    helpers: usize,
    has_watchdog: bool,
    /// Requests that have been finished. The watchdog tells progress by it.
    finished: u64,
}

pub struct Workers {
    /// The listeners that may run requests themselves.
    threads: usize,
    /// Tells how many threads wait for memory.
    waiting_for_memory: Box<dyn Fn() -> usize + Send + Sync>,
    pool: Mutex<Pool>,
    has_work: Condvar,
}

impl Workers {
    pub fn new(
        threads: usize,
        waiting_for_memory: impl Fn() -> usize + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            threads,
            waiting_for_memory: Box::new(waiting_for_memory),
            pool: Mutex::default(),
            has_work: Condvar::new(),
        })
    }

    /// The threads that must take requests from the kernel.
    pub fn listener_count(&self) -> usize {
        self.threads + 1
    }

    /// Runs the request now or later. It must not panic.
    pub fn run(self: &Arc<Self>, request: impl FnOnce() + Send + 'static) {
        let mut pool = self.pool.lock();
        if pool.busy_listeners < self.threads {
            pool.busy_listeners += 1;
            MutexGuard::unlocked(&mut pool, request);
            pool.finished += 1;
            work_off_queue(&mut pool);
            pool.busy_listeners -= 1;
            return;
        }
        pool.queue.push_back(Box::new(request));
        self.has_work.notify_one();
        if !pool.has_watchdog {
            // Without a thread the queue waits for a listener, and the next request tries again.
            pool.has_watchdog = self.spawn("watchdog", Self::watch);
        }
    }

    /// Says whether the thread could be started.
    fn spawn(self: &Arc<Self>, name: &str, work: fn(&Arc<Self>)) -> bool {
        let workers = self.clone();
        spawn(name, move || work(&workers)).is_ok()
    }

    /// Lives for as long as requests are queued.
    fn watch(self: &Arc<Self>) {
        let mut pool = self.pool.lock();
        let mut last_progress = Instant::now();
        // Each stall in a row starts twice as many helpers, so that even hundreds of stuck requests are soon passed.
        let mut batch = 1;
        while !pool.queue.is_empty() {
            let finished_before = pool.finished;
            let was_idle = MutexGuard::unlocked(&mut pool, sleep_and_see_if_idle);
            let mut wanted = (self.waiting_for_memory)().saturating_sub(pool.helpers);
            if pool.finished != finished_before {
                last_progress = Instant::now();
                batch = 1;
            } else if was_idle || last_progress.elapsed() > PATIENCE_WHILE_BUSY {
                wanted = wanted.max(batch);
                last_progress = Instant::now();
                batch = (2 * batch).min(MOST_HELPERS);
            }
            for _ in 0..wanted
                .min(pool.queue.len())
                .min(MOST_HELPERS - pool.helpers)
            {
                if self.spawn("helper", Self::help) {
                    pool.helpers += 1;
                }
            }
        }
        pool.has_watchdog = false;
    }

    fn help(self: &Arc<Self>) {
        let mut pool = self.pool.lock();
        loop {
            work_off_queue(&mut pool);
            if self
                .has_work
                .wait_for(&mut pool, HELPER_LIFETIME)
                .timed_out()
                && pool.queue.is_empty()
            {
                pool.helpers -= 1;
                return;
            }
        }
    }
}

fn work_off_queue(pool: &mut MutexGuard<Pool>) {
    while let Some(request) = pool.queue.pop_front() {
        MutexGuard::unlocked(pool, request);
        pool.finished += 1;
    }
}

/// Sleeps a little, and says whether the process used less than a quarter of one core meanwhile.
fn sleep_and_see_if_idle() -> bool {
    let cpu_time = || {
        let time = clock_gettime(ClockId::ProcessCPUTime);
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    };
    let before = cpu_time();
    sleep(PATIENCE_WHILE_IDLE);
    cpu_time().saturating_sub(before) < PATIENCE_WHILE_IDLE / 4
}
