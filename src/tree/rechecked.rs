//! A value that is costly to check against the storage, such as a catalog.
//!
//! One check runs at a time, with no lock held. Whoever needs the value to be [current](Rechecked::current) waits for
//! a check that began late enough, however long that takes, and gets its failure. Whoever can do with what is
//! [known](Rechecked::known) gets the last value, and starts a check in the background when one is due.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::FreshnessCutoff;
use super::job;
use super::waiting::{Condvar, Mutex, MutexGuard, spawn};
use gwfs_base::error::{Error, Result};

/// How long a request waits for a check that it can do without. That of a small archive is done by then.
const PATIENCE: Duration = Duration::from_millis(250);
/// Checks that nobody needs make no more calls to the storage than one in this time, on average...
const REST_FOR_EACH_CALL: Duration = Duration::from_millis(250);
/// ...and rest this many times as long as they run.
const REST_AFTER_CHECK: u32 = 4;

/// What a check gives.
pub struct Checked<T> {
    pub value: T,
    /// The calls to the storage that it took, roughly.
    pub calls: usize,
}

#[derive(Clone)]
pub struct Dated<T> {
    pub value: T,
    /// When the check began that gave it.
    pub as_of: Instant,
}

pub struct Rechecked<T> {
    state: Mutex<CheckState<T>>,
    check_ended: Condvar,
}

struct CheckState<T> {
    last: Option<Dated<T>>,
    running_since: Option<Instant>,
    checks_ended: u64,
    /// Why the last check failed. It is only for those who were waiting for that check.
    failure: Option<Error>,
    rests_until: Instant,
}

impl<T> Default for Rechecked<T> {
    fn default() -> Self {
        Self {
            state: Mutex::new(CheckState {
                last: None,
                running_since: None,
                checks_ended: 0,
                failure: None,
                rests_until: Instant::now(),
            }),
            check_ended: Condvar::new(),
        }
    }
}

impl<T: Clone + Send + 'static> Rechecked<T> {
    /// A value no older than the cutoff that `is_usable`, or else what `check` makes of the last one.
    pub fn current(
        &self,
        cutoff: FreshnessCutoff,
        is_usable: impl Fn(&T) -> bool,
        check: impl FnOnce(Option<T>) -> Result<Checked<T>>,
    ) -> Result<Dated<T>> {
        let mut state = self.state.lock();
        loop {
            if let Some(last) = &state.last
                && cutoff.trusts(last.as_of)
                && is_usable(&last.value)
            {
                return Ok(last.clone());
            }
            let Some(started) = state.running_since else {
                let (started, last) = Self::begin(&mut state);
                drop(state);
                return self.finish(started, caught(|| check(last)));
            };
            let ended_before = state.checks_ended;
            while state.checks_ended == ended_before {
                job::check()?;
                self.check_ended.wait_for(&mut state, job::POLL);
            }
            if let Some(failure) = &state.failure
                && cutoff.trusts(started)
            {
                return Err(failure.clone());
            }
        }
    }

    /// The last value, however old, if it `is_usable`. `log` gets the failure of a check in the background.
    pub fn known(
        self: &Arc<Self>,
        cutoff: FreshnessCutoff,
        is_usable: impl Fn(&T) -> bool,
        check: impl FnOnce(Option<T>) -> Result<Checked<T>> + Send + 'static,
        log: impl FnOnce(&Error) + Send + 'static,
    ) -> Result<Dated<T>> {
        let usable =
            |state: &CheckState<T>| state.last.clone().filter(|last| is_usable(&last.value));
        let state = self.state.lock();
        let Some(known) = usable(&state) else {
            drop(state);
            return self.current(cutoff, is_usable, check);
        };
        let is_due = !cutoff.trusts(known.as_of) && Instant::now() >= state.rests_until;
        if !is_due || state.running_since.is_some() {
            return Ok(known);
        }
        let ended_before = state.checks_ended;
        self.begin_in_background(state, check, log)?;
        let mut state = self.state.lock();
        if state.checks_ended == ended_before {
            self.check_ended.wait_for(&mut state, PATIENCE);
        }
        Ok(usable(&state).unwrap_or(known))
    }

    pub fn has_value(&self) -> bool {
        self.state.lock().last.is_some()
    }

    /// Starts a check, unless one is running or has just failed.
    pub fn check_in_background(
        self: &Arc<Self>,
        check: impl FnOnce(Option<T>) -> Result<Checked<T>> + Send + 'static,
        log: impl FnOnce(&Error) + Send + 'static,
    ) -> Result<()> {
        let state = self.state.lock();
        if state.running_since.is_some() || Instant::now() < state.rests_until {
            return Ok(());
        }
        self.begin_in_background(state, check, log)
    }

    fn begin_in_background(
        self: &Arc<Self>,
        mut state: MutexGuard<CheckState<T>>,
        check: impl FnOnce(Option<T>) -> Result<Checked<T>> + Send + 'static,
        log: impl FnOnce(&Error) + Send + 'static,
    ) -> Result<()> {
        let (started, last) = Self::begin(&mut state);
        drop(state);
        let shared = self.clone();
        let check_and_log = move || {
            let outcome = caught(|| check(last)).inspect_err(log);
            // Nobody is left to tell. Those who wait get the outcome from the state.
            drop(shared.finish(started, outcome));
        };
        if let Err(error) = spawn("recheck", check_and_log) {
            self.finish(started, Err(Error::io("cannot start a thread", error)))?;
        }
        Ok(())
    }

    fn begin(state: &mut MutexGuard<CheckState<T>>) -> (Instant, Option<T>) {
        let started = Instant::now();
        state.running_since = Some(started);
        (started, state.last.clone().map(|last| last.value))
    }

    fn finish(&self, started: Instant, outcome: Result<Checked<T>>) -> Result<Dated<T>> {
        let mut state = self.state.lock();
        // The first check does much more than later ones will, so its duration says nothing of them.
        let mut rest = match state.last.is_none() && outcome.is_ok() {
            true => Duration::ZERO,
            false => REST_AFTER_CHECK * started.elapsed(),
        };
        if let Ok(checked) = &outcome {
            rest = rest.max(REST_FOR_EACH_CALL.mul_f64(checked.calls as f64));
        }
        let outcome = outcome.map(|Checked { value, .. }| Dated {
            value,
            as_of: started,
        });
        let replaced = match &outcome {
            Ok(dated) => state.last.replace(dated.clone()),
            Err(_) => None,
        };
        // If the request that made the check was cancelled, the next in line makes its own.
        state.failure = outcome
            .as_ref()
            .err()
            .filter(|_| !job::is_cancelled())
            .cloned();
        state.rests_until = Instant::now() + rest;
        state.running_since = None;
        state.checks_ended += 1;
        self.check_ended.notify_all();
        // The old value may be large, so the lock goes first.
        drop(state);
        drop(replaced);
        outcome
    }
}

/// A check that ended in a panic would leave all who wait for it waiting for ever.
fn caught<T>(check: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(check));
    outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
}
