//! What one result uses of one data set: the questions that it asked, and the versions of the files that it read.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::answer::Answer;
use crate::all::dataset::{DatasetRecord, Snapshot};
use crate::all::files::{MemberFiles, MemberStat, STAT_BYTES};
use crate::all::located::Located;
use crate::all::member::Member;
use crate::all::timeline::Timeline;
use crate::freshness::{FreshnessCutoff, Observed};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_model::Span;
use gwfs_storage::Source;

/// What a result uses a data set for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// The result is made from these files, so they count for its fingerprint, its version and its time.
    Data,
    /// The files only tell where a name is to be found. They count only for whether the result is current.
    Names,
}

/// What a name in a joined directory has turned out to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Another directory with no version of its own, whose entries follow the archive. Its node is empty.
    Name,
    /// An entry that is to be looked for in the full view of its directory. Its node is empty.
    InFullView,
    /// One version of a file, or of a directory with all that is in it.
    Fixed,
}

/// Finds the data set in a current catalog.
pub type LocateCurrent = Arc<dyn Fn() -> Result<Located> + Send + Sync>;

pub struct DatasetUse {
    pub files: Arc<MemberFiles>,
    pub purpose: Purpose,
    /// The label of the folder that `@all` is in. The folder itself could keep an old list in memory.
    pub top_label: PathBuf,
    pub(super) top_modified: SystemTime,
    /// The folders that may hold further files, and that gwfs may not enter.
    pub left_out: Arc<Problems>,
    /// Whether the catalog was current at the first question.
    pub(super) began_current: bool,
    pub(super) cutoff: FreshnessCutoff,
    began: SystemTime,
    pub(super) state: Mutex<State>,
}

/// The data set as the questions are answered from it, until the use is sealed.
#[derive(Clone)]
pub(super) struct Open {
    pub located: Located,
    pub locate_current: LocateCurrent,
}

pub(super) struct State {
    pub open: Option<Open>,
    pub record: Arc<DatasetRecord>,
    pub answers: Vec<Arc<Answer>>,
    /// The latest snapshot that is known to give all the same answers.
    pub snapshot_id: u64,
    /// Whether the result has counted the files or their kinds, and so depends on all of that snapshot.
    pub uses_whole_snapshot: bool,
    /// The version of each file that has been looked at, by the member's id.
    pub pins: HashMap<u64, (Arc<Member>, MemberStat)>,
    pins_charge: Charge,
    /// Whether the result rests on there being no further file. This is settled when the use is sealed.
    pub needs_current: bool,
    /// Whether the result has too many files to pin at once. Those are pinned when they are first read.
    pub has_unpinned_files: bool,
    pub has_lost_files: bool,
    has_corrected_files: bool,
    last_departure: Option<SystemTime>,
    /// The time at or after which all answers and pins were true. None if the answers have yet to meet a current
    /// catalog.
    pub current_as_of: Option<Instant>,
    /// The pinned files could still be read as they were at this time.
    pub intact_as_of: Option<Instant>,
}

impl State {
    /// Notes that something was last known to be true at `time`.
    pub fn rests_on_answer_of(&mut self, time: Option<Instant>) {
        self.current_as_of = self.current_as_of.min(time);
    }

    fn keep_only_used_pins(&mut self) {
        let used = self.answers.iter().flat_map(|answer| answer.used_members());
        let used: HashSet<u64> = used
            .map(|member| member.id)
            .filter(|id| self.pins.contains_key(id))
            .collect();
        self.pins.retain(|id, _| used.contains(id));
    }
}

impl DatasetUse {
    pub fn new(
        files: &Arc<MemberFiles>,
        purpose: Purpose,
        located: Located,
        locate_current: LocateCurrent,
        cutoff: FreshnessCutoff,
    ) -> Arc<Self> {
        Arc::new(Self {
            files: files.clone(),
            purpose,
            top_label: located.top.label.clone(),
            top_modified: located.top.modified,
            left_out: located.snapshot.left_out.clone(),
            began_current: located.current_as_of.is_some(),
            cutoff,
            began: SystemTime::now(),
            state: Mutex::new(State {
                record: located.record.clone(),
                answers: Vec::new(),
                snapshot_id: located.snapshot.id,
                uses_whole_snapshot: false,
                pins: HashMap::new(),
                pins_charge: files.mirror.runtime.memory.charge(0),
                needs_current: false,
                has_unpinned_files: false,
                has_lost_files: false,
                has_corrected_files: false,
                last_departure: located.snapshot.last_departure,
                current_as_of: Some(Instant::now()),
                intact_as_of: None,
                open: Some(Open {
                    located,
                    locate_current,
                }),
            }),
        })
    }

    pub fn record(&self) -> Arc<DatasetRecord> {
        self.state.lock().record.clone()
    }

    /// Whether the mount serves other users too.
    pub fn is_shared(&self) -> bool {
        self.files.mirror.runtime.settings.allow_other
    }

    /// The files that questions are answered from. There are none once the use is sealed.
    pub fn timeline(&self) -> Arc<Timeline> {
        let state = self.state.lock();
        let open = state.open.as_ref();
        open.map_or_else(Arc::default, |open| open.located.snapshot.timeline.clone())
    }

    /// Goes on with a current catalog, and waits for one if need be. Earlier answers are checked against it at the end.
    pub(super) fn switch_to_current(&self, open: &Open) -> Result<Located> {
        if open.located.current_as_of.is_some() {
            return Ok(open.located.clone());
        }
        let located = (open.locate_current)()?;
        let mut state = self.state.lock();
        let is_untouched = state.answers.is_empty()
            && !state.uses_whole_snapshot
            && located.record.key == state.record.key
            && located.snapshot.left_out.lines() == self.left_out.lines();
        match is_untouched {
            true => state.snapshot_id = located.snapshot.id,
            false => state.current_as_of = None,
        }
        state.record = located.record.clone();
        state.last_departure = located.snapshot.last_departure;
        if let Some(open) = &mut state.open {
            open.located = located.clone();
        }
        Ok(located)
    }

    /// Pins these files, unless more than `most` of them are new.
    pub fn pin_all(&self, members: Vec<&Arc<Member>>, most: usize) -> Result<()> {
        let mut state = self.state.lock();
        let is_new = |member: &&Arc<Member>| !state.pins.contains_key(&member.id);
        let members: Vec<_> = members.into_iter().filter(is_new).collect();
        if members.len() > most {
            state.has_unpinned_files = true;
            return Ok(());
        }
        drop(state);
        let runtime = &self.files.mirror.runtime;
        runtime.map_lookups(members, |member| {
            let stat = self.files.stat(member, self.cutoff_of_pins(), None)?;
            self.keep_pin(member, stat)
        })?;
        Ok(())
    }

    /// The pinned version of a file that is about to be read. If pinning has opened the file, it stays open while the
    /// source that comes with it is held.
    pub fn pin(&self, member: &Arc<Member>) -> Result<(MemberStat, Option<Arc<Source>>)> {
        if let Some((_, stat)) = self.state.lock().pins.get(&member.id) {
            return Ok((stat.clone(), None));
        }
        let (stat, opened) = self.files.stat_by_opening(member, self.cutoff_of_pins())?;
        Ok((self.keep_pin(member, stat)?, opened))
    }

    fn cutoff_of_pins(&self) -> FreshnessCutoff {
        match self.state.lock().open {
            Some(_) => self.cutoff,
            None => FreshnessCutoff::now(),
        }
    }

    /// Pins the file to this version, and gives the version that counts: another thread may have pinned it meanwhile.
    fn keep_pin(&self, member: &Arc<Member>, stat: MemberStat) -> Result<MemberStat> {
        let is_lost = self.is_lost(member, &stat);
        if is_lost {
            self.record().withdraw(member);
        }
        let mut state = self.state.lock();
        let is_sealed = state.open.is_none();
        // A file that is pinned late must still be the one that was there at the look-up.
        let is_later = stat
            .version()
            .is_some_and(|version| version.changed > self.began);
        state.has_lost_files |= is_lost || (is_sealed && is_later);
        if is_sealed && (is_lost || is_later) {
            return Err(Error::changed(member.label().display()));
        }
        state.rests_on_answer_of(Some(stat.asked));
        state.pins_charge.grow(STAT_BYTES);
        let (_, pinned) = state
            .pins
            .entry(member.id)
            .or_insert((member.clone(), stat));
        Ok(pinned.clone())
    }

    /// Whether the file is simply no part of the data set any more. One that a list names is missed, and so is told of.
    fn is_lost(&self, member: &Member, stat: &MemberStat) -> bool {
        match stat.observed {
            Observed::Present(_) => false,
            _ if self.is_shared() => true,
            Observed::Closed => false,
            Observed::Absent => member.listed_path.is_none() && !member.was_missing,
        }
    }

    /// Tells the data set that the pinned version of the file holds `span`, whatever its name says.
    pub fn correct_span(&self, member: &Arc<Member>, span: Span) {
        let mut state = self.state.lock();
        let pinned = state.pins.get(&member.id);
        let Some(version) = pinned.and_then(|(_, stat)| stat.version()) else {
            return;
        };
        state.has_corrected_files = true;
        drop(state);
        self.record().correct(member, span, version);
    }

    pub fn has_lost_files(&self) -> bool {
        self.state.lock().has_lost_files
    }

    pub(super) fn has_corrected_files(&self) -> bool {
        self.state.lock().has_corrected_files
    }

    pub(super) fn has_unpinned_files(&self) -> bool {
        self.state.lock().has_unpinned_files
    }

    /// When a file was last found gone, if files that leave could change the result.
    pub(super) fn last_departure(&self) -> Option<SystemTime> {
        let state = self.state.lock();
        state.last_departure.filter(|_| state.needs_current)
    }

    pub fn is_of(&self, snapshot: &Snapshot) -> bool {
        self.state.lock().snapshot_id == snapshot.id
    }

    /// Ends the questions, and settles whether the result needs a current catalog. It does unless every answer has been
    /// marked complete. So a join that forgets to mark one is only slower.
    pub fn seal(&self, role: Role) {
        let mut state = self.state.lock();
        let Some(open) = state.open.take() else {
            return;
        };
        if role == Role::Name {
            state.keep_only_used_pins();
            state.answers.clear();
            state.uses_whole_snapshot = false;
            return;
        }
        let is_complete = state.answers.iter().all(|answer| answer.is_complete());
        state.needs_current = state.answers.is_empty() || !is_complete;
        if state.needs_current {
            state.rests_on_answer_of(open.located.current_as_of);
        } else if !self.is_shared() {
            // A file that gave nothing matters only to a result that rests on what is not there.
            state.keep_only_used_pins();
        }
    }
}
