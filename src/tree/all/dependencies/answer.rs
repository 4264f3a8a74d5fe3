//! The files that answer one question to a data set, and which of them the result has used.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::all::member::Member;
use gwfs_base::gauge::Charge;
use gwfs_dataset::Which;
use gwfs_memory::Memory;
use gwfs_model::GpsTime;

/// What an answer takes besides its lists of files.
const ANSWER_BYTES: usize = 160;

/// The files that answer one question.
pub struct Answer {
    pub which: Which,
    /// The files, in path order.
    pub members: Vec<Arc<Member>>,
    /// The numbers of the files that the result is made from. None stands for all of them.
    used: Mutex<Option<Vec<usize>>>,
    /// See [`Members::mark_complete`](gwfs_dataset::Members::mark_complete).
    is_complete: AtomicBool,
    /// Whether the answer could change when a newest file is finished, while the timeline stays the same.
    pub touches_newest: bool,
    _charge: Charge,
}

impl Answer {
    pub(super) fn new(
        memory: &Memory,
        which: Which,
        members: Vec<Arc<Member>>,
        touches_newest: bool,
    ) -> Self {
        Self {
            which,
            _charge: memory.charge(ANSWER_BYTES + 2 * size_of_val(&members[..])),
            is_complete: AtomicBool::new(false),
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

    pub fn mark_complete(&self) {
        self.is_complete.store(true, Ordering::Relaxed);
    }

    /// Whether no further file could add to the answer. That is never so at an open end.
    pub fn is_complete(&self) -> bool {
        self.is_complete.load(Ordering::Relaxed) && !is_open_ended(&self.which)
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

/// Whether any new file could change the answer.
pub(super) fn is_open_ended(which: &Which) -> bool {
    match which {
        Which::All | Which::First(_) => false,
        Which::Last(_) | Which::Spread(_) => true,
        Which::Overlapping(span) | Which::Around(span) => {
            span.start == GpsTime::MIN || span.end == GpsTime::MAX
        }
    }
}
