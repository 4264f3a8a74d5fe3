//! The one place that decides whether something that is cached is still current.
//!
//! Below the tree nothing ever changes: a `Source` is one version of a file, and reads it or fails. So only
//! a few things can go out of date, and each has its rule here.
//!
//! | What | Trusted for |
//! |---|---|
//! | a name and its attributes, in the kernel | the refresh time |
//! | a name in the source | no time at the default refresh time; half of a longer one |
//! | a list, a catalog of `@all`, the files of a data set | half the refresh time; see [`Rechecked`] |
//! | the length of a growing file | half a second |
//! | with allow_other, that a joined file or an inner list is open to all | half the refresh time, and never longer |
//!
//! So a change shows within twice the refresh time. Only an answer of the storage replaces what is known. A
//! failure never does, and is never remembered.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::base::error::{Error, ErrorKind, Result};
use crate::runtime::Refresh;
use crate::storage::{FileVersion, Source};

/// What `refresh=never` amounts to. The kernel needs a number.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);
/// Up to this refresh time, every walk asks the storage for every name.
const SHORT_REFRESH: Duration = Duration::from_secs(1);
/// A file that is being written keeps its length this long, so that what `stat` saw can still be opened.
const STEADY_LENGTH: Duration = Duration::from_millis(500);
/// The coarsest clock of any filesystem. Two changes within one tick can leave a folder with the same times.
const CLOCK_TICK: Duration = Duration::from_secs(2);
/// The most by which a file server's clock is taken to be behind ours.
const CLOCK_SKEW: Duration = Duration::from_secs(3600);
/// How long requests wait for a check, before they go by the last answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// After a check, this many times its duration passes before the next, so that checking never crowds out reading.
const REST_AFTER_CHECK: u32 = 4;

#[derive(Clone, Copy)]
pub struct Freshness {
    refresh: Duration,
}

impl Freshness {
    pub fn new(refresh: Refresh) -> Self {
        match refresh {
            Refresh::Every(refresh) => Self { refresh },
            Refresh::Never => Self { refresh: FOREVER },
        }
    }

    /// How long the kernel may trust a name and its attributes.
    pub fn kernel_lifetime(self) -> Duration {
        self.refresh
    }

    /// How long it is trusted that a file is open to everyone.
    pub fn permission_lifetime(self) -> Duration {
        self.refresh / 2
    }

    /// How long a look-up in the source is trusted. None if each walk makes its own.
    pub fn entry_lifetime(self) -> Option<Duration> {
        (self.refresh > SHORT_REFRESH).then_some(self.refresh / 2)
    }
}

/// Whether a source that was made at `since` still stands for a file whose version is now `current`.
pub fn source_is_current(source: &Source, since: Instant, current: &FileVersion) -> bool {
    if source.version == *current {
        return true;
    }
    since.elapsed() < STEADY_LENGTH && source.has_only_grown_to(current)
}

/// When a folder was read, and so whether its version alone shows every later change.
#[derive(Clone, Copy)]
pub struct ListingAge {
    version: FileVersion,
    /// When this version of the folder was first seen.
    first_seen: Instant,
    read_at: Instant,
}

impl ListingAge {
    /// For a listing that was begun at `read_at` and is done now. `earlier` is the listing that it replaces.
    pub fn new(version: FileVersion, read_at: Instant, earlier: Option<&Self>) -> Self {
        let first_seen = match earlier {
            Some(earlier) if earlier.version == version => earlier.first_seen,
            _ => read_at,
        };
        Self {
            version,
            first_seen,
            read_at,
        }
    }

    pub fn is_current(&self, version: &FileVersion) -> bool {
        self.version == *version && self.was_settled()
    }

    /// Whether the folder's clock had surely moved on from its last change when it was read.
    fn was_settled(&self) -> bool {
        let age = SystemTime::now().duration_since(self.version.modified);
        let is_old = age.is_ok_and(|age| age > CLOCK_SKEW + self.read_at.elapsed());
        is_old || self.read_at - self.first_seen >= CLOCK_TICK
    }
}

/// What a look-up in the source found. Something that rests on it is current while a new look-up finds the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observed {
    Absent,
    /// To gwfs or, with allow_other, to anyone.
    Closed,
    Present(FileVersion),
}

/// A value that is checked against the storage now and then, when it is asked for.
///
/// One check runs at a time, with no lock held. Whoever asks meanwhile waits for its answer, but only for two
/// seconds if there is an earlier one. So a file that hangs holds up nobody who does not read it.
pub struct Rechecked<T> {
    shared: Arc<Shared<T>>,
}

struct Shared<T> {
    state: Mutex<CheckState<T>>,
    check_ended: Condvar,
}

struct CheckState<T> {
    value: Option<T>,
    /// None if the value has to be checked before it is used again.
    trusted_until: Option<Instant>,
    running_since: Option<Instant>,
    checks_ended: u64,
    /// Why the last check failed. It is only for those who were waiting for that check.
    failure: Option<Error>,
}

impl<T> Default for Rechecked<T> {
    fn default() -> Self {
        let state = CheckState {
            value: None,
            trusted_until: None,
            running_since: None,
            checks_ended: 0,
            failure: None,
        };
        Self {
            shared: Arc::new(Shared {
                state: Mutex::new(state),
                check_ended: Condvar::new(),
            }),
        }
    }
}

impl<T: Clone + Send + 'static> Rechecked<T> {
    /// `check` gets the last value, if there is one, and gives the current one.
    ///
    /// A value that `is_withdrawn` is never fallen back on: the caller waits for a new check, however long that takes.
    pub fn get(
        &self,
        freshness: Freshness,
        is_withdrawn: impl Fn(&T) -> bool,
        check: impl FnOnce(Option<T>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let usable =
            |state: &CheckState<T>| state.value.clone().filter(|value| !is_withdrawn(value));
        let mut state = self.shared.state.lock();
        // A check that is under way may have begun too early to see why the value was withdrawn.
        while state.running_since.is_some() && state.value.as_ref().is_some_and(&is_withdrawn) {
            self.shared.check_ended.wait(&mut state);
        }
        let is_trusted = state
            .trusted_until
            .is_some_and(|until| Instant::now() < until);
        if is_trusted && let Some(value) = usable(&state) {
            return Ok(value);
        }
        let ended_before = state.checks_ended;
        let started = match state.running_since {
            Some(started) => started,
            None => self.start(&mut state, freshness, check),
        };
        while state.checks_ended == ended_before {
            match usable(&state) {
                Some(last) if started.elapsed() >= PATIENCE => return Ok(last),
                Some(_) => {
                    self.shared
                        .check_ended
                        .wait_until(&mut state, started + PATIENCE);
                }
                None => self.shared.check_ended.wait(&mut state),
            }
        }
        match (&state.failure, &state.value) {
            (Some(failure), _) => Err(failure.clone()),
            (None, value) => Ok(value
                .clone()
                .expect("a check that did not fail left a value")),
        }
    }

    fn start(
        &self,
        state: &mut MutexGuard<CheckState<T>>,
        freshness: Freshness,
        check: impl FnOnce(Option<T>) -> Result<T> + Send + 'static,
    ) -> Instant {
        let started = Instant::now();
        state.running_since = Some(started);
        let last = state.value.clone();
        let is_first = last.is_none();
        let shared = self.shared.clone();
        let run = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| check(last)));
            let outcome = outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)));
            // The first check does much more than later ones will, so its duration says nothing of them.
            let rest = if is_first {
                Duration::ZERO
            } else {
                REST_AFTER_CHECK * started.elapsed()
            };
            shared.finish(outcome, rest.max(freshness.refresh / 2));
        };
        MutexGuard::unlocked(state, || {
            if is_first {
                // There is nothing to fall back on, so the caller has to wait in any case.
                run();
            } else if let Err(error) = std::thread::Builder::new()
                .name("recheck".into())
                .spawn(run)
            {
                let failure = Error::new(
                    ErrorKind::Io,
                    format_args!("cannot start a thread: {error}"),
                );
                self.shared.finish(Err(failure), Duration::ZERO);
            }
        });
        started
    }
}

impl<T> Shared<T> {
    fn finish(&self, outcome: Result<T>, trusted_for: Duration) {
        let mut state = self.state.lock();
        let mut replaced = None;
        match outcome {
            Ok(value) => {
                replaced = state.value.replace(value);
                state.trusted_until = Some(Instant::now() + trusted_for);
                state.failure = None;
            }
            Err(failure) => {
                state.trusted_until = None;
                state.failure = Some(failure);
            }
        }
        state.running_since = None;
        state.checks_ended += 1;
        self.check_ended.notify_all();
        // The old value may close files when it is dropped, so the lock goes first.
        drop(state);
        drop(replaced);
    }
}
