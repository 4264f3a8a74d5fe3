//! How long an answer of the storage is trusted. The catalogs, the joins and the FUSE layer all go by these times.
//!
//! Below the tree nothing ever changes: a `Source` is one version of a file, and reads it or fails. So only
//! a few things can go out of date, and each has its rule here.
//!
//! | What | Trusted for |
//! |---|---|
//! | a name and its attributes, in the kernel | the refresh time |
//! | a name in the source | no time, unless the path leads on to `@all` or the refresh time is a long one |
//! | those names then, a list, a catalog, a joined file | half the refresh time; see [`FreshnessCutoff`] |
//! | the length of a growing file, and a version of a join that has just been looked up | half a second |
//!
//! So a change shows within twice the refresh time. Only an answer of the storage replaces what is known. A
//! failure never does, and is never remembered.

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use gwfs_runtime::Refresh;
use gwfs_storage::{COARSE_TICK, FileVersion, Source};

/// What `refresh=never` amounts to. The kernel needs a number.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);
/// Up to this refresh time, a walk through the mirror asks the storage for every name.
const SHORT_REFRESH: Duration = Duration::from_secs(1);
/// What `stat` has seen stays as it is for this long, so that it can still be opened.
pub const STEADY: Duration = Duration::from_millis(500);
/// A change may show this long after the file's time: that clock is coarse, and a writer can be held up in between.
const FILE_TIME_LAG: Duration = Duration::from_millis(50);
/// The most by which a file server's clock is taken to be behind ours.
const CLOCK_SKEW: Duration = Duration::from_secs(3600);

pub struct Freshness {
    refresh: Duration,
    /// When something was last found to have changed while it was still trusted.
    invalidated: Mutex<Option<Instant>>,
}

impl Freshness {
    pub fn new(refresh: Refresh) -> Self {
        Self {
            refresh: match refresh {
                Refresh::Every(refresh) => refresh,
                Refresh::Never => FOREVER,
            },
            invalidated: Mutex::default(),
        }
    }

    /// How long the kernel may trust a name and its attributes.
    pub fn kernel_lifetime(&self) -> Duration {
        self.refresh
    }

    /// Whether names in the source are trusted for a while in the mirror too.
    pub fn is_relaxed(&self) -> bool {
        self.refresh > SHORT_REFRESH
    }

    /// The longest that a change may take to show in a request, if the storage answers at once.
    pub fn longest_delay(&self) -> Duration {
        self.refresh / 2
    }

    /// The cutoff for a request that begins now.
    pub fn cutoff(&self) -> FreshnessCutoff {
        // If the clock does not reach back so far, no answer is too old.
        FreshnessCutoff(Instant::now().checked_sub(self.longest_delay()))
            .not_before(*self.invalidated.lock())
    }

    /// Has later requests ask the storage anew, so that one that starts over does not meet the same old answer.
    pub fn invalidate(&self) {
        *self.invalidated.lock() = Some(Instant::now());
    }
}

/// The oldest answer of the storage that one request may go by.
///
/// An answer is dated by when it was asked for, and the cutoff is fixed when the request begins. So however slow the
/// storage or the request is, it sees all that was there half the refresh time before it began, and never asks twice.
#[derive(Clone, Copy)]
pub struct FreshnessCutoff(Option<Instant>);

impl FreshnessCutoff {
    pub fn now() -> Self {
        Self(Some(Instant::now()))
    }

    /// Just after a file's time. None if that is in the future, and so says nothing of when the file was written.
    pub fn after(file_time: SystemTime) -> Option<Self> {
        let Ok(age) = file_time.elapsed() else {
            return None;
        };
        Some(Self(
            Instant::now().checked_sub(age.saturating_sub(FILE_TIME_LAG)),
        ))
    }

    pub fn not_before(self, time: Option<Instant>) -> Self {
        Self(self.0.max(time))
    }

    pub fn trusts(self, asked: Instant) -> bool {
        self.0 <= Some(asked)
    }
}

/// Whether a source that was made at `since` still stands for a file whose version is now `current`.
pub fn source_is_current(source: &Source, since: Instant, current: &FileVersion) -> bool {
    if source.version == *current {
        return true;
    }
    since.elapsed() < STEADY && source.has_only_grown_to(current)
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
    /// The age of a listing that was begun at `read_at` and is done now. `earlier` is the listing that it replaces.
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
        is_long_unchanged(&self.version, self.read_at.elapsed())
            || self.read_at - self.first_seen >= COARSE_TICK
    }
}

/// Whether a folder's last change was surely long past so long `ago`, even by a clock that is behind ours.
pub fn is_long_unchanged(version: &FileVersion, ago: Duration) -> bool {
    let age = version.modified.elapsed();
    age.is_ok_and(|age| age > CLOCK_SKEW + ago)
}

/// What a look-up in the source found. Something that rests on it is current while a new look-up finds the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observed {
    Absent,
    /// The entry is closed to gwfs or, with allow_other, to anyone.
    Closed,
    Present(FileVersion),
}
