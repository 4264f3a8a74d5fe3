//! The files that answer one question of a join.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Basis;
use crate::all::member::Member;
use crate::all::timeline::{Changes, Timeline};
use crate::freshness::Horizon;
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_dataset::Which;
use gwfs_memory::Memory;
use gwfs_model::GpsTime;

pub struct Answer {
    pub which: Which,
    /// In path order.
    pub members: Vec<Arc<Member>>,
    /// The numbers of those that the result is made from. None for all.
    used: Mutex<Option<Vec<usize>>>,
    /// Whether it could change with a newest file, while the timeline does not.
    pub touches_newest: bool,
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

    /// Whether files that leave would change the result too, which only the times of their folders show.
    pub fn is_of_folders(&self) -> bool {
        let uses_all = self.which == Which::All && self.used.lock().is_none();
        uses_all || is_open_ended(&self.which)
    }

    pub fn used_members(&self) -> Vec<&Arc<Member>> {
        match &*self.used.lock() {
            Some(used) => used.iter().map(|number| &self.members[*number]).collect(),
            None => self.members.iter().collect(),
        }
    }
}

impl Basis {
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
    pub(super) fn answer_from(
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
}

/// Whether any new file could change the answer.
pub fn is_open_ended(which: &Which) -> bool {
    match which {
        Which::All | Which::First(_) => false,
        Which::Last(_) | Which::Spread(_) => true,
        Which::Overlapping(span) | Which::Around(span) => {
            span.start == GpsTime::MIN || span.end == GpsTime::MAX
        }
    }
}
