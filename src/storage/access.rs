//! Owners and permissions.
//!
//! The kernel enforces what the mount shows. So with `allow_other`, what is shown must never grant more than
//! the source does. Where mode bits cannot say exactly who may read, they grant less.

use super::FileIdentity;

const READ: u16 = 0o444;
const SEARCH: u16 = 0o111;
const OWNER: u16 = 0o700;
const GROUP: u16 = 0o070;
const OTHERS: u16 = 0o007;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub uid: u32,
    pub gid: u32,
    /// Read bits and, for a directory, search bits. No others.
    pub mode: u16,
}

/// A file or folder on a [`Route`]: which one it is, and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Waypoint {
    pub identity: FileIdentity,
    pub access: Access,
}

/// Every step from `/` to an entry, the entry itself last.
pub type Route = Vec<Waypoint>;

/// The folders on the way to an entry that the mount does not show, and that the kernel therefore cannot check.
#[derive(Default)]
pub struct UnseenFolders(Vec<Waypoint>);

impl UnseenFolders {
    /// Adds the `folders` of one route, except those at its start that the user has `passed` in the mount.
    pub fn add(&mut self, folders: &[Waypoint], passed: &[Waypoint]) {
        let pairs = folders.iter().zip(passed);
        let shared = pairs.take_while(|(own, other)| own == other).count();
        for folder in folders[shared..].iter().rev() {
            if !self.0.contains(folder) {
                self.0.push(*folder);
            }
        }
    }

    /// What is left of an entry's own access behind them.
    pub fn restrict(&self, mut access: Access, is_directory: bool) -> Access {
        for folder in &self.0 {
            access = access.restricted_by(folder.access, is_directory);
        }
        access
    }

    /// Who may pass them all, as the search bits of one folder. None if everyone may.
    pub fn lookup_access(&self) -> Option<Access> {
        let lookup_access = self.restrict(Access::new(0, 0, 0o555, true), true);
        (lookup_access.mode & SEARCH != SEARCH).then_some(lookup_access)
    }
}

impl Access {
    /// Whether a user may search a folder of this access. `is_in_group` is None if that cannot be told.
    pub fn lets_pass(self, uid: u32, is_in_group: Option<bool>) -> bool {
        let classes = match is_in_group {
            _ if uid == self.uid => OWNER,
            Some(true) => GROUP,
            Some(false) => OTHERS,
            None => GROUP | OTHERS,
        };
        self.mode & classes & SEARCH == classes & SEARCH
    }

    /// Whether these bits could be the reason why this process was denied.
    ///
    /// Groups and root's powers are not considered, since a file server may see them otherwise than we do.
    pub fn could_deny_us(self, is_directory: bool) -> bool {
        let needed = if is_directory { READ | SEARCH } else { READ };
        let user = rustix::process::geteuid();
        let is_ours = self.uid == user.as_raw() && !user.is_root();
        let deciding = if is_ours { needed & OWNER } else { needed };
        self.mode & deciding != deciding
    }

    pub fn new(uid: u32, gid: u32, mode: u32, is_directory: bool) -> Self {
        let kept = if is_directory { READ | SEARCH } else { READ };
        Self {
            uid,
            gid,
            mode: mode as u16 & kept,
        }
    }

    /// The same access for a directory, which anyone who may read it may also enter.
    pub fn directory(self) -> Self {
        let readers = self.mode & READ;
        Self {
            mode: readers | readers >> 2,
            ..self
        }
    }

    pub fn file(self) -> Self {
        Self {
            mode: self.mode & READ,
            ..self
        }
    }

    pub fn owner_only(self) -> Self {
        Self {
            mode: self.mode & OWNER,
            ..self
        }
    }

    /// Open to the user who mounted, and to nobody else. That user gains nothing, as the daemon reads as them.
    pub fn mounting_user_only(self) -> Self {
        Self {
            uid: rustix::process::geteuid().as_raw(),
            ..self.owner_only()
        }
    }

    pub fn is_open_to_all(self, is_directory: bool) -> bool {
        let needed = if is_directory { READ | SEARCH } else { READ };
        self.mode & needed == needed
    }

    /// What is left for an entry that lies below `folder` in the source, and not in the mount.
    ///
    /// The kernel never sees that folder, so the entry's own bits have to keep out whoever the folder would.
    pub fn restricted_by(self, folder: Self, is_directory: bool) -> Self {
        let may_enter = folder.mode & SEARCH;
        if may_enter == SEARCH {
            return self;
        }
        let admitted = may_enter | may_enter << 2;
        if self.is_open_to_all(is_directory) {
            return Self {
                mode: self.mode & admitted,
                ..folder
            };
        }
        // Both restrict access. One set of bits can name only one owner and one group.
        let both = self.mode & admitted;
        let group = if self.gid == folder.gid {
            both & GROUP
        } else {
            0
        };
        if self.uid == folder.uid {
            return Self {
                mode: both & OWNER | group,
                ..self
            };
        }
        // The two owners now count as members of the group, so it must not have more than they do.
        let narrowed = self.mounting_user_only();
        Self {
            mode: narrowed.mode | group & both >> 3,
            ..narrowed
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The POSIX rule: the first class that a user belongs to decides.
    fn grants(access: Access, (uid, gid): (u32, u32), bit: u16) -> bool {
        let shift = if uid == access.uid {
            6
        } else {
            3 * u16::from(gid == access.gid)
        };
        access.mode >> shift & bit != 0
    }

    #[test]
    fn nobody_gains_by_a_folder_being_left_out() {
        let people = [
            (11, 21),
            (11, 22),
            (12, 21),
            (12, 22),
            (13, 21),
            (13, 22),
            (13, 23),
        ];
        let every_access = |bits: u16| {
            let modes = (0..0o1000).filter(move |mode| mode & !bits == 0);
            modes.flat_map(move |mode| {
                people
                    .into_iter()
                    .take(4)
                    .map(move |(uid, gid)| Access { uid, gid, mode })
            })
        };
        for file in every_access(READ) {
            for folder in every_access(READ | SEARCH) {
                let shown = file.restricted_by(folder, false);
                for person in people
                    .into_iter()
                    .filter(|person| grants(shown, *person, 4))
                {
                    assert!(
                        grants(folder, person, 1) && grants(file, person, 4),
                        "{person:?} {file:?} {folder:?}"
                    );
                }
            }
        }
    }
}
