//! What one result of a join rests on: the questions that the join asked of its data set, and the versions of the files
//! that it used.
//!
//! A basis is *open* while the join runs, and then answers from one snapshot of the data set. Once it is *sealed* it
//! takes no new questions. It then tells the result's version and time, and whether it still holds: whether each
//! question has the same answer now, and each pinned file is the same version.

mod answer;
mod checks;
mod summary;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

pub use answer::Answer;
pub use summary::Summary;

use super::dataset::{DatasetRecord, Snapshot};
use super::files::{LOOK_BYTES, Look, MemberFiles};
use super::located::Located;
use super::member::Member;
use super::partly_read::PartlyReadDataset;
use super::timeline::Timeline;
use crate::freshness::{Horizon, Observed};
use answer::is_open_ended;
use gwfs_base::error::{Error, ErrorKind, Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_dataset::Which;
use gwfs_model::Span;
use gwfs_storage::Source;

pub struct Basis {
    pub files: Arc<MemberFiles>,
    /// Of the folder that `@all` is in. The folder itself could keep an old list in memory.
    pub top_label: PathBuf,
    top_modified: SystemTime,
    pub record: Arc<DatasetRecord>,
    /// Set if there is no catalog yet. The timeline then grows with the questions.
    pub partly_read: Option<Arc<PartlyReadDataset>>,
    pub left_out: Arc<Problems>,
    horizon: Horizon,
    current_as_of: Option<Instant>,
    last_departure: Option<SystemTime>,
    began: SystemTime,
    state: Mutex<Notes>,
}

struct Notes {
    /// None once it is sealed.
    timeline: Option<Arc<Timeline>>,
    /// The latest snapshot that is known to give the same answers.
    snapshot_id: u64,
    answers: Vec<Arc<Answer>>,
    /// By the member's id.
    pins: HashMap<u64, (Arc<Member>, Look)>,
    pins_charge: Charge,
    /// Whether it rests on there being no other file.
    needs_current: bool,
    /// Whether it uses files that are pinned only when they are first read.
    is_loose: bool,
    /// For a loose one, those whose samples it uses. They have the pins of what is read.
    lenders: Vec<Arc<Basis>>,
    has_lost_files: bool,
    has_corrected_files: bool,
    /// All that it rests on was so at this time or later.
    held_as_of: Instant,
    intact_as_of: Option<Instant>,
}

impl Basis {
    pub fn new(files: &Arc<MemberFiles>, located: Located, horizon: Horizon) -> Arc<Self> {
        let state = Notes {
            timeline: Some(located.snapshot.timeline),
            snapshot_id: located.snapshot.id,
            answers: Vec::new(),
            pins: HashMap::new(),
            pins_charge: files.mirror.runtime.memory.charge(0),
            needs_current: false,
            is_loose: false,
            lenders: Vec::new(),
            has_lost_files: false,
            has_corrected_files: false,
            held_as_of: Instant::now(),
            intact_as_of: None,
        };
        Arc::new(Self {
            files: files.clone(),
            top_label: located.top.label.clone(),
            top_modified: located.top.modified,
            record: located.record,
            partly_read: located.partly_read,
            left_out: located.snapshot.left_out,
            horizon,
            current_as_of: located.current_as_of,
            last_departure: located.snapshot.last_departure,
            began: SystemTime::now(),
            state: Mutex::new(state),
        })
    }

    pub fn is_shared(&self) -> bool {
        self.files.mirror.runtime.settings.allow_other
    }

    /// An empty one once it is sealed.
    pub fn timeline(&self) -> Arc<Timeline> {
        self.state.lock().timeline.clone().unwrap_or_default()
    }

    /// Forgets what was asked on the way to a part, which is made from its own files alone.
    pub fn start_afresh(&self) {
        let mut state = self.state.lock();
        state.answers.clear();
        state.pins.clear();
        state.needs_current = false;
    }

    pub fn prefer_current(&self) -> Result<()> {
        let is_sealed = self.state.lock().timeline.is_none();
        match is_sealed || self.current_as_of.is_some() {
            true => Ok(()),
            false => Err(overdue()),
        }
    }

    pub fn require_current(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.timeline.is_none() {
            return Ok(());
        }
        state.held_as_of = state
            .held_as_of
            .min(self.current_as_of.ok_or_else(overdue)?);
        state.needs_current = true;
        Ok(())
    }

    pub fn ask(&self, which: Which) -> Result<Arc<Answer>> {
        let state = self.state.lock();
        let Some(mut timeline) = state.timeline.clone() else {
            let asked_before = state.answers.iter().rfind(|answer| answer.which == which);
            let too_late = || Error::no_data("those files were no part of the look-up");
            return asked_before.cloned().ok_or_else(too_late);
        };
        drop(state);
        if is_open_ended(&which) {
            self.require_current()?;
        }
        if let Some(dataset) = &self.partly_read {
            timeline = dataset.timeline_for(&which)?.ok_or_else(overdue)?;
        }
        let (answer, as_of) = self.answer_from(&timeline, which, self.horizon)?;
        let answer = Arc::new(answer);
        let mut state = self.state.lock();
        state.held_as_of = state.held_as_of.min(as_of);
        state.answers.push(answer.clone());
        Ok(answer)
    }

    /// Pins them, unless they are too many.
    pub fn pin_all(&self, members: Vec<&Arc<Member>>, most: usize) -> Result<()> {
        let mut state = self.state.lock();
        let is_new = |member: &&Arc<Member>| !state.pins.contains_key(&member.id);
        let members: Vec<_> = members.into_iter().filter(is_new).collect();
        if members.len() > most {
            state.is_loose = true;
            return Ok(());
        }
        drop(state);
        let runtime = &self.files.mirror.runtime;
        runtime.map_lookups(members, |member| {
            self.keep_pin(
                member,
                self.files.look(member, self.horizon_of_pins(), None)?,
            )
        })?;
        Ok(())
    }

    /// The pinned version of a file that is about to be read. If pinning has opened it, it stays open while the source
    /// that comes with it is held.
    pub fn pin(&self, member: &Arc<Member>) -> Result<(Look, Option<Arc<Source>>)> {
        if let Some((_, look)) = self.state.lock().pins.get(&member.id) {
            return Ok((look.clone(), None));
        }
        let (look, opened) = self.files.look_by_opening(member, self.horizon_of_pins())?;
        Ok((self.keep_pin(member, look)?, opened))
    }

    fn horizon_of_pins(&self) -> Horizon {
        match self.state.lock().timeline {
            Some(_) => self.horizon,
            None => Horizon::now(),
        }
    }

    /// Gives the look that counts: another thread may have pinned the file meanwhile.
    fn keep_pin(&self, member: &Arc<Member>, look: Look) -> Result<Look> {
        let is_lost = self.is_lost(member, &look);
        if is_lost {
            self.record.withdraw(member);
        }
        let mut state = self.state.lock();
        let is_sealed = state.timeline.is_none();
        // A file that is pinned late must still be the one that was there at the look-up.
        let is_later = look
            .version()
            .is_some_and(|version| version.changed > self.began);
        state.has_lost_files |= is_lost || (is_sealed && is_later);
        if is_sealed && (is_lost || is_later) {
            return Err(Error::changed(member.label().display()));
        }
        state.held_as_of = state.held_as_of.min(look.asked);
        state.pins_charge.grow(LOOK_BYTES);
        Ok(state
            .pins
            .entry(member.id)
            .or_insert((member.clone(), look))
            .1
            .clone())
    }

    /// Whether the file is simply no part of the data set any more. One that a list names is missed, and so is told of.
    fn is_lost(&self, member: &Member, look: &Look) -> bool {
        match look.observed {
            Observed::Present(_) => false,
            _ if self.is_shared() => true,
            Observed::Closed => false,
            Observed::Absent => member.listed_path.is_none() && !member.was_missing,
        }
    }

    pub fn correct_span(&self, member: &Arc<Member>, span: Span) {
        let mut state = self.state.lock();
        let Some(version) = state
            .pins
            .get(&member.id)
            .and_then(|(_, look)| look.version())
        else {
            return;
        };
        state.has_corrected_files = true;
        drop(state);
        self.record.correct(member, span, version);
    }

    /// Tells whether it may use what `lender`, which has the same version, reads of the files.
    pub fn borrow_from(self: &Arc<Self>, lender: &Arc<Self>) -> Result<bool> {
        if !self.state.lock().is_loose || Arc::ptr_eq(self, lender) {
            return Ok(!lender.has_lost_files());
        }
        // Two that are open at once could each borrow from the other, and would then never be freed.
        let is_sealed = lender.state.lock().timeline.is_none();
        if !is_sealed || !lender.is_intact(self.horizon)? {
            return Ok(false);
        }
        self.state.lock().lenders.push(lender.clone());
        Ok(true)
    }

    /// If so, the data set has taken note, and a new join would give another result.
    pub fn has_lost_files(&self) -> bool {
        self.state.lock().has_lost_files
    }

    /// Likewise, though this result is not wrong.
    pub fn has_corrected_files(&self) -> bool {
        self.state.lock().has_corrected_files
    }

    pub fn is_of(&self, snapshot: &Snapshot) -> bool {
        self.state.lock().snapshot_id == snapshot.id
    }

    pub fn seal(&self) {
        let mut state = self.state.lock();
        state.timeline = None;
        // A file that gave nothing matters only to a result that rests on what is not there.
        if !state.needs_current && !self.is_shared() {
            state.keep_only_used_pins();
        }
    }

    /// For a result that is no more than a name. It stands for as long as the files do that have told of it.
    pub fn seal_as_name(&self) {
        let mut state = self.state.lock();
        state.keep_only_used_pins();
        state.timeline = None;
        state.answers.clear();
        state.needs_current = false;
    }
}

fn overdue() -> Error {
    Error::routine(ErrorKind::Changed, "the catalog is overdue")
}

impl Notes {
    fn keep_only_used_pins(&mut self) {
        let used = self.answers.iter().flat_map(|answer| answer.used_members());
        let used: HashSet<u64> = used
            .map(|member| member.id)
            .filter(|id| self.pins.contains_key(id))
            .collect();
        self.pins.retain(|id, _| used.contains(id));
    }
}
