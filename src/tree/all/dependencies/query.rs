//! The questions that a join asks of a data set, and the files that answer them.

use std::sync::Arc;

use std::time::Instant;

use super::DatasetUse;
use super::answer::{Answer, is_open_ended};
use crate::all::dataset::Snapshot;
use crate::all::timeline::{Changes, Timeline};
use crate::freshness::FreshnessCutoff;
use gwfs_base::error::{Error, Result};
use gwfs_dataset::Which;

impl DatasetUse {
    /// Answers a question, and records it. Once the use is sealed, only questions that were asked before are answered.
    pub fn ask(&self, which: Which) -> Result<Arc<Answer>> {
        let state = self.state.lock();
        let Some(open) = state.open.clone() else {
            let asked_before = state.answers.iter().rfind(|answer| answer.which == which);
            let too_late = || Error::no_data("those files were no part of the look-up");
            return asked_before.cloned().ok_or_else(too_late);
        };
        drop(state);
        // An open end needs a current catalog in any case. Waiting for it now spares doing the work twice.
        let known = match &open.located.partly_read {
            _ if is_open_ended(&which) => None,
            Some(by_map) => by_map.timeline_for(&which)?,
            None => Some(open.located.snapshot.timeline.clone()),
        };
        let timeline = match known {
            Some(timeline) => timeline,
            None => self.switch_to_current(&open)?.snapshot.timeline,
        };
        let (answer, as_of) = self.answer_from(&timeline, which, self.cutoff)?;
        let answer = Arc::new(answer);
        let mut state = self.state.lock();
        state.rests_on_answer_of(Some(as_of));
        state.answers.push(answer.clone());
        Ok(answer)
    }

    /// The snapshot of all the files. The result is then out of date as soon as any file comes or goes.
    pub fn whole_snapshot(&self) -> Result<Snapshot> {
        let open = self.state.lock().open.clone();
        let open = open.ok_or_else(|| Error::no_data("those files were no part of the look-up"))?;
        let located = match open.located.partly_read {
            Some(_) => self.switch_to_current(&open)?,
            None => open.located,
        };
        self.state.lock().uses_whole_snapshot = true;
        Ok(located.snapshot)
    }

    /// The files of a [whole snapshot](Self::whole_snapshot) that have arrived with an id of at least `from`, and the
    /// id to go on from.
    pub fn newcomers(&self, timeline: &Timeline, from: u64) -> Result<(Answer, u64)> {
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
            if self.files.is_unfinished(newest, self.cutoff)?.0 {
                members.retain(|member| member.id != newest.id);
                next_id = next_id.min(newest.id);
            }
        }
        Ok((Answer::new(memory, Which::All, members, false), next_id))
    }

    /// Answers a question from a timeline, in which a newest file that is unfinished counts as not there yet. Also gives
    /// the time of the oldest stat that this took.
    pub(super) fn answer_from(
        &self,
        timeline: &Timeline,
        which: Which,
        cutoff: FreshnessCutoff,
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
            runtime.map_lookups(&newest, |member| self.files.is_unfinished(member, cutoff))?;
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
}
