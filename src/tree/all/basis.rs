//! What one result of a join rests on: the questions that the join asked of its data set, and the versions of the files
//! that it used.
//!
//! A basis is *open* while the join runs, and then answers from one snapshot of the data set. Once it is *sealed* it
//! takes no new questions. It then tells the result's version and time, and whether it still holds: whether each
//! question has the same answer now, and each pinned file is the same version.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::dataset::{DatasetRecord, Snapshot};
use super::files::{LOOK_BYTES, Look, MemberFiles};
use super::member::Member;
use super::timeline::{Changes, Timeline};
use crate::base::error::{Error, ErrorKind, Problems, Result};
use crate::base::gauge::Charge;
use crate::base::ids::StableHash;
use crate::join::Which;
use crate::memory::Memory;
use crate::model::{GpsTime, Span};
use crate::storage::Source;
use crate::tree::freshness::{Horizon, Observed, STEADY};
use crate::tree::mirror::SourceEntry;

/// A data set as one request has found it.
pub struct Located {
    /// The folder that `@all` is in.
    pub top: Arc<SourceEntry>,
    pub record: Arc<DatasetRecord>,
    pub snapshot: Snapshot,
    /// When the catalog was checked. None if that is too long ago to say that no other file is there.
    pub current_as_of: Option<Instant>,
}

impl Located {
    pub fn known(top: &Arc<SourceEntry>, record: &Arc<DatasetRecord>) -> Self {
        Self {
            top: top.clone(),
            record: record.clone(),
            snapshot: record.snapshot(),
            current_as_of: None,
        }
    }
}

/// How recent a catalog has to be.
#[derive(Clone, Copy)]
pub enum Need {
    Known,
    Current,
    /// Checked since then, whatever has been found missing later.
    Since(Horizon),
}

pub struct Answer {
    which: Which,
    /// In path order.
    pub members: Vec<Arc<Member>>,
    /// The numbers of those that the result is made from. None for all.
    used: Mutex<Option<Vec<usize>>>,
    /// Whether it could change with a newest file, while the timeline does not.
    touches_newest: bool,
    _charge: Charge,
}

impl Answer {
    fn new(memory: &Memory, which: Which, members: Vec<Arc<Member>>, touches_newest: bool) -> Self {
        Self {
            which,
            _charge: memory.charge(size_of_val(&members[..])),
            members,
            used: Mutex::default(),
            touches_newest,
        }
    }

    pub fn use_only(&self, members: &[usize]) {
        let mut used = self.used.lock();
        let used = used.get_or_insert_default();
        used.extend(members);
        used.sort_unstable();
        used.dedup();
    }

    fn used_members(&self) -> Vec<&Arc<Member>> {
        match &*self.used.lock() {
            Some(used) => used.iter().map(|number| &self.members[*number]).collect(),
            None => self.members.iter().collect(),
        }
    }
}

/// What follows from the files that a result is made from.
#[derive(Clone, Copy)]
pub struct Summary {
    /// The same in every process. None if there are too many files to know their versions.
    pub fingerprint: Option<u64>,
    /// It also covers their paths, and what is left out.
    pub version: u64,
    pub modified: SystemTime,
}

pub struct Basis {
    pub files: Arc<MemberFiles>,
    /// Of the folder that `@all` is in. The folder itself could keep an old list in memory.
    pub top_label: PathBuf,
    top_modified: SystemTime,
    pub record: Arc<DatasetRecord>,
    pub left_out: Arc<Problems>,
    horizon: Horizon,
    current_as_of: Option<Instant>,
    has_quick_catalog: bool,
    dataset_modified: SystemTime,
    began: SystemTime,
    state: Mutex<State>,
}

struct State {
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
        let state = State {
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
            left_out: located.snapshot.left_out,
            horizon,
            current_as_of: located.current_as_of,
            has_quick_catalog: located
                .current_as_of
                .is_some_and(|as_of| as_of.elapsed() <= STEADY),
            dataset_modified: located.snapshot.modified,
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

    pub fn require_current(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.timeline.is_none() {
            return Ok(());
        }
        let overdue = || Error::routine(ErrorKind::Changed, "the catalog is overdue");
        state.held_as_of = state
            .held_as_of
            .min(self.current_as_of.ok_or_else(overdue)?);
        state.needs_current = true;
        Ok(())
    }

    pub fn ask(&self, which: Which) -> Result<Arc<Answer>> {
        let state = self.state.lock();
        let Some(timeline) = state.timeline.clone() else {
            let asked_before = state.answers.iter().rfind(|answer| answer.which == which);
            let too_late = || Error::no_data("those files were no part of the look-up");
            return asked_before.cloned().ok_or_else(too_late);
        };
        drop(state);
        if is_open_ended(&which) {
            self.require_current()?;
        }
        let (answer, as_of) = self.answer_from(&timeline, which, self.horizon)?;
        let answer = Arc::new(answer);
        let mut state = self.state.lock();
        state.held_as_of = state.held_as_of.min(as_of);
        state.answers.push(answer.clone());
        Ok(answer)
    }

    /// The files that have arrived with an id of at least `from`, and the id to go on from. Nothing rests on them.
    pub fn newcomers(&self, from: u64) -> Result<(Answer, u64)> {
        let timeline = self.timeline();
        let memory = &self.files.mirror.runtime.memory;
        let mut members = timeline.with_ids_from(from);
        let mut next_id = members
            .iter()
            .map(|member| member.id + 1)
            .fold(from, u64::max);
        for newest in timeline
            .newest()
            .into_iter()
            .filter(|newest| newest.id >= from)
        {
            if self.files.is_unfinished(newest, self.horizon)?.0 {
                members.retain(|member| member.id != newest.id);
                next_id = next_id.min(newest.id);
            }
        }
        Ok((Answer::new(memory, Which::All, members, false), next_id))
    }

    /// A newest file that is unfinished has not arrived yet. Also gives the time of the oldest look that it took.
    fn answer_from(
        &self,
        timeline: &Timeline,
        which: Which,
        horizon: Horizon,
    ) -> Result<(Answer, Instant)> {
        let runtime = &self.files.mirror.runtime;
        let mut as_of = Instant::now();
        let mut members = timeline.select(&which);
        let latest_start = timeline.members().next_back().map(|last| last.start());
        let touches_newest = members
            .iter()
            .any(|member| Some(member.start()) == latest_start);
        let newest = if touches_newest {
            timeline.newest()
        } else {
            Vec::new()
        };
        let verdicts =
            runtime.map_lookups(&newest, |member| self.files.is_unfinished(member, horizon))?;
        let mut unfinished = Changes::default();
        for (member, (is_unfinished, asked)) in newest.into_iter().zip(verdicts) {
            as_of = as_of.min(asked);
            unfinished
                .removed
                .extend(is_unfinished.then(|| member.clone()));
        }
        if !unfinished.removed.is_empty() {
            members = timeline.with(&runtime.memory, unfinished).select(&which);
        }
        let answer = Answer::new(&runtime.memory, which, members, touches_newest);
        Ok((answer, as_of))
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

    pub fn summary(&self) -> Summary {
        let state = self.state.lock();
        let mut contents = StableHash::default();
        let mut places = DefaultHasher::new();
        let mut modified = None;
        for answer in &state.answers {
            // Files that leave change such a result too, and only their folders show when.
            let is_of_folders = answer.which == Which::All && answer.used.lock().is_none()
                || is_open_ended(&answer.which);
            let used = answer.used_members();
            for alike in used.chunk_by(|a, b| Arc::ptr_eq(&a.home, &b.home)) {
                let folder = alike[0].home.folder();
                (&folder.label, alike.len()).hash(&mut places);
                if is_of_folders || state.is_loose {
                    modified = modified.max(Some(folder.modified));
                }
            }
            for member in used {
                let version = state
                    .pins
                    .get(&member.id)
                    .and_then(|(_, look)| look.version());
                member.name.hash(&mut places);
                contents.add_bytes(member.file_name().as_bytes());
                contents.add_number(member.start().0 as u64);
                contents.add_number(member.end().0 as u64);
                contents.add_number(version.map_or(0, |version| version.key()));
                // The time of the last change also moves when a file is overwritten by an older one.
                modified =
                    modified.max(version.map(|version| version.changed.max(version.modified)));
            }
        }
        let fingerprint = contents.finish();
        (fingerprint, self.left_out.lines()).hash(&mut places);
        Summary {
            fingerprint: (!state.is_loose).then_some(fingerprint),
            version: places.finish(),
            modified: modified.unwrap_or(self.top_modified),
        }
    }

    /// Whether a new join would give the same. `locate` finds the data set as it is now.
    pub fn holds(
        &self,
        horizon: Horizon,
        locate: impl Fn(Need) -> Result<Located>,
    ) -> Result<bool> {
        let state = self.state.lock();
        if state.has_lost_files || horizon.trusts(state.held_as_of) {
            return Ok(!state.has_lost_files);
        }
        let (answers, snapshot_id) = (state.answers.clone(), state.snapshot_id);
        let need = if state.needs_current {
            Need::Current
        } else {
            Need::Known
        };
        drop(state);

        let mut as_of = Instant::now();
        let now = locate(need)?;
        if let (Need::Current, Some(checked)) = (need, now.current_as_of) {
            as_of = as_of.min(checked);
        }
        if now.snapshot.left_out.lines() != self.left_out.lines() {
            return Ok(false);
        }
        for then in answers
            .iter()
            .filter(|then| then.touches_newest || now.snapshot.id != snapshot_id)
        {
            let (answer, asked) =
                self.answer_from(&now.snapshot.timeline, then.which.clone(), horizon)?;
            as_of = as_of.min(asked);
            if !answer
                .members
                .iter()
                .map(Arc::as_ptr)
                .eq(then.members.iter().map(Arc::as_ptr))
            {
                return Ok(false);
            }
        }
        let Some(asked) = self.check_pins(horizon, |then, now| then == now)? else {
            return Ok(false);
        };
        let mut state = self.state.lock();
        state.held_as_of = as_of.min(asked);
        state.snapshot_id = now.snapshot.id;
        Ok(true)
    }

    /// Whether its files were all there at one moment. The answers that it rests on are of different ages, and one from
    /// before its latest file was `modified` is checked again. That is left out if it would take a slow catalog.
    pub fn is_of_one_moment(
        &self,
        modified: SystemTime,
        locate: impl Fn(Need, Horizon) -> Result<Located>,
    ) -> Result<bool> {
        let needs_current = self.state.lock().needs_current;
        let modified = if needs_current {
            modified.max(self.dataset_modified)
        } else {
            modified
        };
        match Horizon::after(modified) {
            Some(horizon) if self.has_quick_catalog || !needs_current => {
                self.holds(horizon, |need| locate(need, horizon))
            }
            _ => Ok(true),
        }
    }

    /// Whether the files that it has pinned can still be read as they were, whatever has arrived since.
    pub fn is_intact(&self, horizon: Horizon) -> Result<bool> {
        let state = self.state.lock();
        let as_of = state
            .intact_as_of
            .map_or(state.held_as_of, |intact| intact.max(state.held_as_of));
        if state.has_lost_files || horizon.trusts(as_of) {
            return Ok(!state.has_lost_files);
        }
        drop(state);
        let as_of = self.check_pins(horizon, |then, now| match (then, now) {
            (Observed::Present(then), Observed::Present(now)) => now.has_contents_of(&then),
            _ => then == now,
        })?;
        self.state.lock().intact_as_of = as_of;
        Ok(as_of.is_some())
    }

    /// The time of the oldest look that it took. None unless `agree` holds of each file, then and now.
    fn check_pins(
        &self,
        horizon: Horizon,
        agree: fn(Observed, Observed) -> bool,
    ) -> Result<Option<Instant>> {
        let state = self.state.lock();
        let pins: Vec<(Arc<Member>, Look)> = state.pins.values().cloned().collect();
        let lenders = state.lenders.clone();
        drop(state);
        for lender in lenders {
            if !lender.is_intact(horizon)? {
                return Ok(None);
            }
        }
        let started = Instant::now();
        let runtime = &self.files.mirror.runtime;
        let verdicts = runtime.map_lookups(pins, |(member, then)| {
            let now = self.files.look(&member, horizon, Some(&then))?;
            Ok(agree(then.observed, now.observed).then_some(now.asked))
        })?;
        Ok(verdicts
            .into_iter()
            .try_fold(started, |oldest, asked| Some(oldest.min(asked?))))
    }
}

impl State {
    fn keep_only_used_pins(&mut self) {
        let used = self.answers.iter().flat_map(|answer| answer.used_members());
        let used: HashSet<u64> = used
            .map(|member| member.id)
            .filter(|id| self.pins.contains_key(id))
            .collect();
        self.pins.retain(|id, _| used.contains(id));
    }
}

/// Whether any new file could change the answer.
fn is_open_ended(which: &Which) -> bool {
    match which {
        Which::All | Which::First(_) => false,
        Which::Last(_) => true,
        Which::Overlapping(span) | Which::Around(span) => {
            span.start == GpsTime::MIN || span.end == GpsTime::MAX
        }
    }
}
