//! What is known of one data set. It lasts while files come and go.
//!
//! Three things change it: a scan that finds files added or removed, a request that finds a file gone, and a survey that
//! finds a file to belie its name. Each makes a new snapshot. A join takes one snapshot and keeps to it, so it sees one
//! moment however long it runs.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::member::{DatasetKey, Member};
use super::timeline::{Changes, Timeline};
use crate::freshness::Observed;
use crate::mirror::Mirror;
use gwfs_base::error::{Problems, Result};
use gwfs_base::ids::unique_id;
use gwfs_format::{FORMATS, Format};
use gwfs_model::Span;
use gwfs_runtime::Runtime;
use gwfs_storage::FileVersion;

/// A data set at one moment.
#[derive(Clone)]
pub struct Snapshot {
    /// No other snapshot of any data set has it.
    pub id: u64,
    pub timeline: Arc<Timeline>,
    /// The folders and files that are missing because we are permanently denied them.
    pub left_out: Arc<Problems>,
    /// When a file last came or went.
    pub modified: SystemTime,
    /// When a file was last found gone. It may have left just before, and after its folder's time was taken.
    pub last_departure: Option<SystemTime>,
}

/// A file that has been found to belie its name.
#[derive(Clone)]
struct Correction {
    as_named: Arc<Member>,
    /// The member that stands in the timeline, with the same id and the true span.
    corrected: Arc<Member>,
    version: FileVersion,
}

struct State {
    snapshot: Snapshot,
    /// The corrected spans, by the member's id.
    corrections: HashMap<u64, Correction>,
    /// When a file on a server was last found missing. Only a new listing tells if that is a deleted file.
    invalidated: Option<Instant>,
}

/// What [`count_kinds`](gwfs_dataset::Dataset::count_kinds) has seen so far.
#[derive(Default)]
pub struct Census {
    pub kinds: HashSet<u64>,
    /// The id below which all members have been seen.
    pub next_id: u64,
    /// The [`Snapshot::last_departure`] when the count began.
    pub last_departure: Option<SystemTime>,
}

pub struct DatasetRecord {
    runtime: Arc<Runtime>,
    pub key: DatasetKey,
    state: Mutex<State>,
    pub census: Mutex<Census>,
}

impl DatasetRecord {
    /// A data set that has no files yet.
    pub fn new(runtime: &Arc<Runtime>, key: DatasetKey) -> Arc<Self> {
        let snapshot = Snapshot {
            id: unique_id(),
            timeline: Arc::default(),
            left_out: Arc::default(),
            modified: SystemTime::UNIX_EPOCH,
            last_departure: None,
        };
        Arc::new(Self {
            runtime: runtime.clone(),
            key,
            state: Mutex::new(State {
                snapshot,
                corrections: HashMap::new(),
                invalidated: None,
            }),
            census: Mutex::default(),
        })
    }

    pub fn format(&self) -> &'static dyn Format {
        FORMATS[self.key.format]
    }

    pub fn snapshot(&self) -> Snapshot {
        self.state.lock().snapshot.clone()
    }

    pub fn invalidated(&self) -> Option<Instant> {
        self.state.lock().invalidated
    }

    /// Whether its files are named `<data set>-<gps>-<seconds>`.
    pub fn is_named_by_convention(&self) -> bool {
        let timeline = self.snapshot().timeline;
        timeline
            .members()
            .next()
            .is_some_and(|first| first.span().is_some())
    }

    /// Takes in what a scan has found. `modified` is the time of the folders that it was found in.
    pub fn apply(&self, mut changes: Changes, modified: SystemTime) {
        let mut state = self.state.lock();
        for member in &mut changes.removed {
            if let Some(correction) = state.corrections.remove(&member.id) {
                *member = correction.corrected;
            }
        }
        state.snapshot.modified = later_than(state.snapshot.modified, modified);
        self.change(&mut state, changes);
    }

    pub fn set_left_out(&self, left_out: &Arc<Problems>) {
        let snapshot = &mut self.state.lock().snapshot;
        if !Arc::ptr_eq(&snapshot.left_out, left_out) {
            snapshot.left_out = left_out.clone();
            snapshot.id = unique_id();
        }
    }

    /// Takes out a file that a request has found gone or closed, without waiting for a scan.
    pub fn withdraw(&self, member: &Arc<Member>) {
        member.home.withdrawn.lock().insert(member.id);
        let changes = Changes {
            removed: vec![member.clone()],
            ..Changes::default()
        };
        let mut state = self.state.lock();
        state.snapshot.modified = later_than(state.snapshot.modified, SystemTime::now());
        if member.is_remote() {
            state.invalidated = Some(Instant::now());
        }
        self.change(&mut state, changes);
    }

    /// This version of the file holds `span`, whatever its name says.
    pub fn correct(&self, member: &Arc<Member>, span: Span, version: FileVersion) {
        let mut state = self.state.lock();
        if !state.snapshot.timeline.has(member) {
            return;
        }
        let corrected = Arc::new(Member {
            nominal_times: Some(span).into(),
            ..Member::clone(member)
        });
        let earlier = state.corrections.get(&member.id);
        let correction = Correction {
            as_named: earlier.map_or(member, |earlier| &earlier.as_named).clone(),
            corrected: corrected.clone(),
            version,
        };
        state.corrections.insert(member.id, correction);
        self.replace(&mut state, member, corrected);
    }

    /// Takes a corrected file at its name again if it has changed. Gives the number of files that it has looked at.
    pub fn check_corrections(&self, mirror: &Mirror) -> Result<usize> {
        let corrections: Vec<Correction> =
            self.state.lock().corrections.values().cloned().collect();
        let observed = self.runtime.map_io(&corrections, |correction| {
            mirror.observe(&correction.as_named.look_up(mirror))
        })?;
        let mut state = self.state.lock();
        for (correction, now) in corrections.iter().zip(observed) {
            let Correction {
                as_named,
                corrected,
                version,
            } = correction;
            if now != Observed::Present(*version) && state.snapshot.timeline.has(corrected) {
                state.corrections.remove(&corrected.id);
                self.replace(&mut state, corrected, as_named.clone());
            }
        }
        Ok(corrections.len())
    }

    fn replace(&self, state: &mut State, old: &Arc<Member>, new: Arc<Member>) {
        let changes = Changes {
            added: vec![new],
            removed: vec![old.clone()],
        };
        self.change(state, changes);
    }

    fn change(&self, state: &mut State, changes: Changes) {
        if !changes.removed.is_empty() {
            state.snapshot.last_departure = Some(SystemTime::now());
        }
        let timeline = state.snapshot.timeline.with(&self.runtime.memory, changes);
        state.snapshot.timeline = Arc::new(timeline);
        state.snapshot.id = unique_id();
    }
}

/// The new time of an entry that has changed, and whose time was `earlier`. It is `found`, unless that would hide the
/// change. It never goes back, even from a time in the future.
pub fn later_than(earlier: SystemTime, found: SystemTime) -> SystemTime {
    if found > earlier {
        found
    } else {
        SystemTime::now().max(earlier + Duration::from_millis(1))
    }
}
