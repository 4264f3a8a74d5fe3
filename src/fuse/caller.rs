//! Who has made a request.

use super::process::{ThreadStatus, proc_is_of_our_namespace};
use gwfs_storage::Access;

/// What the pids in requests mean. The kernel numbers a caller as the process that has mounted would.
#[derive(Clone, Copy, PartialEq)]
pub enum Pids {
    AsInProc,
    /// The pids may be of another namespace, so /proc could tell of the wrong process.
    Unknown,
}

impl Pids {
    /// For a mount that this process has made. Even then, /proc may have been mounted for another namespace.
    pub fn of_own_mount() -> Self {
        // If /proc cannot be read, it can tell nothing of callers either.
        match proc_is_of_our_namespace() {
            Ok(true) => Self::AsInProc,
            Ok(false) | Err(_) => Self::Unknown,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Caller {
    /// The kernel withholds both in a mount whose ids are mapped.
    uid: Option<u32>,
    gid: Option<u32>,
    /// The thread's number, in the namespace of whoever mounted. It is 0 for a thread outside that.
    pub pid: u32,
    /// The thread's number in /proc, if that is known.
    pub thread: Option<u32>,
}

impl Caller {
    pub fn of(request: &fuser::Request, pids: Pids) -> Self {
        let is_visible = pids == Pids::AsInProc && request.pid() != 0;
        Self {
            uid: request.uid(),
            gid: request.gid(),
            pid: request.pid(),
            thread: is_visible.then_some(request.pid()),
        }
    }

    /// Root may pass anything, and whoever mounted gains nothing, as the daemon reads as them.
    pub fn may_pass(self, lookup_access: Access) -> bool {
        self.uid.is_some_and(|uid| {
            uid == 0
                || uid == rustix::process::geteuid().as_raw()
                || lookup_access.lets_pass(uid, self.is_in_group(lookup_access.gid))
        })
    }

    /// A request names only the primary group. None if /proc does not tell the others.
    fn is_in_group(self, gid: u32) -> Option<bool> {
        if self.gid == Some(gid) {
            return Some(true);
        }
        // Without an answer, the caller gets only what both members and others may have.
        let status = ThreadStatus::read(self.thread?).ok()?;
        let groups = status.field("Groups").ok()?;
        Some(
            groups
                .split_whitespace()
                .any(|word| word.parse() == Ok(gid)),
        )
    }
}
