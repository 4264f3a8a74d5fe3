//! Whether a basis still agrees with the storage.

use std::sync::Arc;
use std::time::Instant;

use super::{Basis, Summary};
use crate::all::files::Look;
use crate::all::located::{CatalogAge, Located};
use crate::all::member::Member;
use crate::freshness::{Horizon, Observed};
use gwfs_base::error::Result;

impl Basis {
    /// Whether a new join would give the same. `locate` finds the data set as it is now.
    pub fn holds(
        &self,
        horizon: Horizon,
        locate: impl Fn(CatalogAge) -> Result<Located>,
    ) -> Result<bool> {
        let state = self.state.lock();
        if state.has_lost_files || horizon.trusts(state.held_as_of) {
            return Ok(!state.has_lost_files);
        }
        let (answers, snapshot_id) = (state.answers.clone(), state.snapshot_id);
        let need = if state.needs_current {
            CatalogAge::Current
        } else {
            CatalogAge::Known
        };
        drop(state);

        let mut as_of = Instant::now();
        let now = locate(need)?;
        if let (CatalogAge::Current, Some(checked)) = (need, now.current_as_of) {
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
    /// before its latest change is checked again.
    pub fn is_of_one_moment(
        &self,
        summary: &Summary,
        locate: impl Fn(CatalogAge, Horizon) -> Result<Located>,
    ) -> Result<bool> {
        let needs_current = self.state.lock().needs_current;
        let latest_change = summary
            .files_modified
            .max(self.last_departure.filter(|_| needs_current));
        match latest_change.and_then(Horizon::after) {
            Some(horizon) => self.holds(horizon, |need| locate(need, horizon)),
            None => Ok(true),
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
