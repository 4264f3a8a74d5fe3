//! Whether the answers and the pins of one data set still agree with the storage.

use std::sync::Arc;
use std::time::Instant;

use super::DatasetUse;
use crate::all::files::MemberStat;
use crate::all::located::{CatalogAge, Located};
use crate::all::member::Member;
use crate::freshness::{FreshnessCutoff, Observed};
use gwfs_base::error::Result;

impl DatasetUse {
    /// Whether each question has the same answer now, and each pinned file the same version. `locate` finds the data set.
    pub fn is_current(
        &self,
        cutoff: FreshnessCutoff,
        locate: impl Fn(CatalogAge) -> Result<Located>,
    ) -> Result<bool> {
        let state = self.state.lock();
        if state.has_lost_files
            || state
                .current_as_of
                .is_some_and(|as_of| cutoff.trusts(as_of))
        {
            return Ok(!state.has_lost_files);
        }
        let age = match state.needs_current {
            true => CatalogAge::Current,
            false => CatalogAge::Known,
        };
        drop(state);

        let mut as_of = Instant::now();
        let now = locate(age)?;
        if let (CatalogAge::Current, Some(checked)) = (age, now.current_as_of) {
            as_of = as_of.min(checked);
        }
        let Some(answered) = self.check_answers(&now, cutoff)? else {
            return Ok(false);
        };
        let Some(pinned) = self.check_pins(cutoff, |then, now| then == now)? else {
            return Ok(false);
        };
        let mut state = self.state.lock();
        state.current_as_of = Some(as_of.min(answered).min(pinned));
        state.snapshot_id = now.snapshot.id;
        Ok(true)
    }

    /// Asks each question again. Gives the time of the oldest stat that this took, or None if an answer differs.
    fn check_answers(&self, now: &Located, cutoff: FreshnessCutoff) -> Result<Option<Instant>> {
        let state = self.state.lock();
        let has_changed = now.snapshot.id != state.snapshot_id;
        if (has_changed && state.uses_whole_snapshot)
            || now.record.key != state.record.key
            || now.snapshot.left_out.lines() != self.left_out.lines()
        {
            return Ok(None);
        }
        let answers = state.answers.clone();
        drop(state);
        let mut as_of = Instant::now();
        for then in answers
            .iter()
            .filter(|then| then.touches_newest || has_changed)
        {
            let (answer, asked) =
                self.answer_from(&now.snapshot.timeline, then.which.clone(), cutoff)?;
            as_of = as_of.min(asked);
            let members_now = answer.members.iter().map(Arc::as_ptr);
            if !members_now.eq(then.members.iter().map(Arc::as_ptr)) {
                return Ok(None);
            }
        }
        Ok(Some(as_of))
    }

    /// Whether the pinned files can still be read as they were, whatever has arrived since.
    pub(super) fn is_intact(&self, cutoff: FreshnessCutoff) -> Result<bool> {
        let state = self.state.lock();
        let as_of = state.intact_as_of.max(state.current_as_of);
        if state.has_lost_files || as_of.is_some_and(|as_of| cutoff.trusts(as_of)) {
            return Ok(!state.has_lost_files);
        }
        drop(state);
        let as_of = self.check_pins(cutoff, |then, now| match (then, now) {
            (Observed::Present(then), Observed::Present(now)) => now.has_contents_of(&then),
            _ => then == now,
        })?;
        self.state.lock().intact_as_of = as_of;
        Ok(as_of.is_some())
    }

    /// Whether each file that both uses have pinned has the same version in both.
    pub(super) fn has_same_pins_as(&self, other: &Self) -> bool {
        let pins = self.pins();
        let other = other.state.lock();
        pins.iter().all(|(member, stat)| {
            let pinned = other.pins.get(&member.id);
            pinned.is_none_or(|(_, then)| then.observed == stat.observed)
        })
    }

    fn pins(&self) -> Vec<(Arc<Member>, MemberStat)> {
        self.state.lock().pins.values().cloned().collect()
    }

    /// Compares each pinned file, then and now, by `agree`. Gives the time of the oldest stat that this took, or None
    /// if a file differs.
    fn check_pins(
        &self,
        cutoff: FreshnessCutoff,
        agree: fn(Observed, Observed) -> bool,
    ) -> Result<Option<Instant>> {
        let started = Instant::now();
        let runtime = &self.files.mirror.runtime;
        let verdicts = runtime.map_lookups(self.pins(), |(member, then)| {
            let now = self.files.stat(&member, cutoff, Some(&then))?;
            Ok(agree(then.observed, now.observed).then_some(now.asked))
        })?;
        Ok(verdicts
            .into_iter()
            .try_fold(started, |oldest, asked| Some(oldest.min(asked?))))
    }
}
