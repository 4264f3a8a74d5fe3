//! A lock that is held during long work, such as the making of one block.
//!
//! Unlike a mutex, it lets a waiter go whose job is cancelled. And its holder knows of those who wait, which decides
//! two things: whether its work is still [wanted](super::job::check), and whether it may wait for
//! [room](super::room).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::error::Result;
use super::job::{self, Context, Level, Waiters};
use super::waiting::{Condvar, Mutex};

#[derive(Default)]
pub struct Turn {
    /// Set while somebody has the turn.
    waiters: Mutex<Option<Arc<Waiters>>>,
    ended: Condvar,
}

/// It must be dropped on the thread that took it.
pub struct OwnTurn<'a> {
    turn: &'a Turn,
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

impl Turn {
    pub fn take(&self) -> Result<OwnTurn<'_>> {
        let mut current = self.waiters.lock();
        let mut _waiting = None;
        while let Some(waiters) = &*current {
            job::check()?;
            // The level rises when somebody in a room begins to wait for this thread, so it is told anew.
            _waiting = Some(Waiting::join(waiters));
            self.ended.wait_for(&mut current, job::POLL);
        }
        let waiters = current.insert(Arc::default()).clone();
        Context::change(|context| context.turns.push(waiters.clone()));
        Ok(OwnTurn {
            turn: self,
            waiters,
        })
    }

    pub fn is_taken(&self) -> bool {
        self.waiters.lock().is_some()
    }
}

impl Drop for OwnTurn<'_> {
    fn drop(&mut self) {
        let is_other = |waiters: &Arc<Waiters>| !Arc::ptr_eq(waiters, &self.waiters);
        Context::change(|context| context.turns.retain(is_other));
        *self.turn.waiters.lock() = None;
        self.turn.ended.notify_all();
    }
}
