//! Owners and permissions. The kernel enforces what is shown, so with `allow_other` what is shown must
//! never grant more than the source does.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub uid: u32,
    pub gid: u32,
    /// Read and search bits only.
    pub mode: u16,
}

const READ: u16 = 0o444;
const SEARCH: u16 = 0o111;

impl Access {
    pub fn of(metadata: &Metadata) -> Self {
        let kept = if metadata.is_dir() { READ | SEARCH } else { READ };
        Self { uid: metadata.uid(), gid: metadata.gid(), mode: metadata.mode() as u16 & kept }
    }

    /// An access control list can deny what the mode bits grant, and the mount cannot show one.
    pub fn with_acl(path: &Path, metadata: &Metadata) -> Self {
        let has = |name| rustix::fs::lgetxattr(path, name, &mut [0u8; 0][..]).is_ok_and(|len| len > 0);
        let access = Self::of(metadata);
        if has("system.posix_acl_access") { Self { mode: access.mode & 0o700, ..access } } else { access }
    }

    /// As a directory that those may enter who may read it.
    pub fn directory(self) -> Self {
        Self { mode: (self.mode & READ) | (self.mode & READ) >> 2, ..self }
    }

    pub fn file(self) -> Self {
        Self { mode: self.mode & READ, ..self }
    }

    pub fn is_open_to_all(self, is_directory: bool) -> bool {
        let needed = if is_directory { 0o055 } else { 0o044 };
        self.mode & needed == needed
    }

    /// What is left for something that in the source lies behind a directory, and in the mount does not.
    pub fn behind(self, gate: Self, is_directory: bool) -> Self {
        if gate.mode & 0o011 == 0o011 {
            return self;
        }
        let admitted = (gate.mode & SEARCH) * 0o5;
        if self.is_open_to_all(is_directory) {
            return Self { mode: self.mode & admitted, ..gate };
        }
        // Two sets of people meet in what the bits cannot always say; then only the mount's owner is left.
        let uid = if self.uid == gate.uid { self.uid } else { rustix::process::geteuid().as_raw() };
        let group = if self.gid == gate.gid { admitted & 0o070 } else { 0 };
        Self { uid, gid: self.gid, mode: self.mode & (0o700 | group) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The POSIX rule: the first class that a user belongs to decides.
    fn grants(access: Access, (uid, gid): (u32, u32), bit: u16) -> bool {
        let shift = if uid == access.uid { 6 } else { 3 * u16::from(gid == access.gid) };
        access.mode >> shift & bit != 0
    }

    #[test]
    fn nobody_gains_by_a_gate_being_left_out() {
        let people = [(11, 21), (11, 22), (12, 21), (12, 22), (13, 21), (13, 22), (13, 23)];
        let owned = |modes: [u16; 4]| {
            modes.into_iter().flat_map(move |mode| {
                people.into_iter().take(4).map(move |(uid, gid)| Access { uid, gid, mode })
            })
        };
        for file in owned([0o400, 0o440, 0o404, 0o444]) {
            for gate in owned([0o500, 0o550, 0o505, 0o511]) {
                let shown = file.behind(gate, false);
                for person in people.into_iter().filter(|person| grants(shown, *person, 4)) {
                    assert!(
                        grants(gate, person, 1) && grants(file, person, 4),
                        "{person:?} {file:?} {gate:?}"
                    );
                }
            }
        }
    }
}
