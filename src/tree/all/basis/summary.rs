//! The fingerprint, the version and the time of a result.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::SystemTime;

use super::Basis;
use gwfs_base::ids::StableHash;

/// What follows from the files that a result is made from.
#[derive(Clone, Copy)]
pub struct Summary {
    /// The same in every process. None if there are too many files to know their versions.
    pub fingerprint: Option<u64>,
    /// It also covers their paths, and what is left out.
    pub version: u64,
    pub modified: SystemTime,
    /// The latest change to a file that it has pinned.
    pub files_modified: Option<SystemTime>,
    /// Whether reading all of it could recall a file from tape.
    pub may_recall: bool,
}

impl Basis {
    pub fn summary(&self) -> Summary {
        let state = self.state.lock();
        let mut contents = StableHash::default();
        let mut places = DefaultHasher::new();
        let (mut files_modified, mut folders_modified) = (None, None);
        let mut may_recall = state.is_loose && self.files.mirror.runtime.settings.avoids_offline;
        for answer in &state.answers {
            let used = answer.used_members();
            for alike in used.chunk_by(|a, b| Arc::ptr_eq(&a.home, &b.home)) {
                let folder = alike[0].home.folder();
                (&folder.label, alike.len()).hash(&mut places);
                if answer.is_of_folders() || state.is_loose {
                    folders_modified = folders_modified.max(Some(folder.modified));
                }
            }
            for member in used {
                let version = state
                    .pins
                    .get(&member.id)
                    .and_then(|(_, look)| look.version());
                let is_offline = version.is_some_and(|version| version.is_offline);
                may_recall |= is_offline;
                (&member.name, is_offline).hash(&mut places);
                contents.add_bytes(member.file_name().as_bytes());
                contents.add_number(member.start().0 as u64);
                contents.add_number(member.end().0 as u64);
                contents.add_number(version.map_or(0, |version| version.key()));
                // The time of the last change also moves when a file is overwritten by an older one.
                files_modified = files_modified
                    .max(version.map(|version| version.changed.max(version.modified)));
            }
        }
        let fingerprint = contents.finish();
        (fingerprint, self.left_out.lines()).hash(&mut places);
        Summary {
            fingerprint: (!state.is_loose).then_some(fingerprint),
            version: places.finish(),
            modified: files_modified
                .max(folders_modified)
                .unwrap_or(self.top_modified),
            files_modified,
            may_recall,
        }
    }
}
