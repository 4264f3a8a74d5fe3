//! A lock that is held during long work, such as the making of one block, so that the work is done only once.
//!
//! Unlike a mutex, it releases a waiter whose job is cancelled. And its holder knows of the waiters, which decides two
//! things: whether its work is still [wanted](super::job::check), and whether it may wait for
//! [memory](super::semaphore).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::error::Result;
use super::job::{self, Context, Level, Waiters};
use super::waiting::{Condvar, Mutex};

#[derive(Default)]
pub struct SingleFlight {
    /// The threads that wait for the lock. None while nobody holds it.
    waiters: Mutex<Option<Arc<Waiters>>>,
    ended: Condvar,
}

/// Holds a [`SingleFlight`] lock. It must be dropped on the thread that took the lock.
pub struct SingleFlightGuard<'a> {
    single_flight: &'a SingleFlight,
    waiters: Arc<Waiters>,
}

/// One thread among the [`Waiters`].
struct Waiting(Arc<Waiters>, Level);

impl Waiting {
    fn join(waiters: &Arc<Waiters>) -> Self {
        let level = job::level();
        waiters.0[level as usize].fetch_add(1, Relaxed);
        Self(waiters.clone(), level)
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.0[self.1 as usize].fetch_sub(1, Relaxed);
    }
}

impl SingleFlight {
    pub fn lock(&self) -> Result<SingleFlightGuard<'_>> {
        let mut current = self.waiters.lock();
        let mut _waiting = None;
        while let Some(waiters) = &*current {
            job::check()?;
            // This thread's level rises when a thread with a reservation begins to wait for it, so the holder is told
            // anew.
            _waiting = Some(Waiting::join(waiters));
            self.ended.wait_for(&mut current, job::POLL);
        }
        let waiters = current.insert(Arc::default()).clone();
        Context::change(|context| context.locks.push(waiters.clone()));
        Ok(SingleFlightGuard {
            single_flight: self,
            waiters,
        })
    }

    pub fn is_locked(&self) -> bool {
        self.waiters.lock().is_some()
    }
}

impl Drop for SingleFlightGuard<'_> {
    fn drop(&mut self) {
        let is_other = |waiters: &Arc<Waiters>| !Arc::ptr_eq(waiters, &self.waiters);
        Context::change(|context| context.locks.retain(is_other));
        *self.single_flight.waiters.lock() = None;
        self.single_flight.ended.notify_all();
    }
}
