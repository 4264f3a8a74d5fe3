//! Who has made a request.

use super::process::ThreadStatus;
use gwfs_storage::Access;

#[derive(Clone, Copy)]
pub struct Caller {
    /// The kernel withholds both in a mount whose ids are mapped.
    uid: Option<u32>,
    gid: Option<u32>,
    /// The thread's number.
    pub pid: u32,
}

impl Caller {
    pub fn of(request: &fuser::Request) -> Self {
        Self {
            uid: request.uid(),
            gid: request.gid(),
            pid: request.pid(),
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
        let status = ThreadStatus::read(self.pid).ok()?;
        let groups = status.field("Groups").ok()?;
        Some(
            groups
                .split_whitespace()
                .any(|word| word.parse() == Ok(gid)),
        )
    }
}
