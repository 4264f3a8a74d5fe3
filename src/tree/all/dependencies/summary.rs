//! The fingerprint, the version and the time of a result.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::SystemTime;

use super::{DatasetUse, Dependencies, NamedFile};
use gwfs_base::ids::StableHash;

/// What follows from the files that a result is made from.
#[derive(Clone, Copy)]
pub struct Summary {
    /// A hash of the files' names and versions, which is the same in every process. None if some are not pinned yet.
    pub fingerprint: Option<u64>,
    /// A hash of the same, and also of the files' paths and of what is left out.
    pub version: u64,
    /// The time that `stat` shows.
    pub modified: SystemTime,
    /// The latest change to any pinned file.
    pub files_modified: Option<SystemTime>,
    /// Whether reading all of the result could recall a file from tape.
    pub may_recall: bool,
}

/// A [`Summary`] while the files are added to it.
#[derive(Default)]
struct Totals {
    contents: StableHash,
    places: DefaultHasher,
    files_modified: Option<SystemTime>,
    folders_modified: Option<SystemTime>,
    has_unpinned_files: bool,
    may_recall: bool,
}

impl Dependencies {
    pub fn summary(&self) -> Summary {
        let record = self.record();
        let uses = record.uses_for_data();
        let mut totals = Totals::default();
        for used in &uses {
            totals.add(used);
        }
        for file in record.named_files_for_data() {
            totals.add_named_file(&file);
        }
        let fingerprint = totals.contents.finish();
        fingerprint.hash(&mut totals.places);
        let latest_change = totals.files_modified.max(totals.folders_modified);
        let top_modified = uses
            .first()
            .map_or(SystemTime::UNIX_EPOCH, |used| used.top_modified);
        Summary {
            fingerprint: (!totals.has_unpinned_files).then_some(fingerprint),
            version: totals.places.finish(),
            modified: latest_change.unwrap_or(top_modified),
            files_modified: totals.files_modified,
            may_recall: totals.may_recall,
        }
    }
}

impl Totals {
    fn add_named_file(&mut self, file: &NamedFile) {
        let (Some(name), Some(version)) = (file.names().last(), file.version) else {
            return;
        };
        self.contents.add_bytes(name.as_bytes());
        self.contents.add_number(version.key());
        let modified = version.changed.max(version.modified);
        self.files_modified = self.files_modified.max(Some(modified));
    }

    fn add(&mut self, used: &DatasetUse) {
        let state = used.state.lock();
        let avoids_offline = used.files.mirror.runtime.settings.avoids_offline;
        self.has_unpinned_files |= state.has_unpinned_files;
        self.may_recall |= state.has_unpinned_files && avoids_offline;
        used.left_out.lines().hash(&mut self.places);
        for answer in &state.answers {
            let members = answer.used_members();
            for alike in members.chunk_by(|a, b| Arc::ptr_eq(&a.home, &b.home)) {
                let folder = alike[0].home.folder();
                (&folder.label, alike.len()).hash(&mut self.places);
                if answer.is_of_folders() || state.has_unpinned_files {
                    self.folders_modified = self.folders_modified.max(Some(folder.modified));
                }
            }
            for member in members {
                let pinned = state.pins.get(&member.id);
                let version = pinned.and_then(|(_, stat)| stat.version());
                let is_offline = version.is_some_and(|version| version.is_offline);
                self.may_recall |= is_offline;
                (&member.name, is_offline).hash(&mut self.places);
                self.contents.add_bytes(member.file_name().as_bytes());
                self.contents.add_number(member.start().0 as u64);
                self.contents.add_number(member.end().0 as u64);
                self.contents
                    .add_number(version.map_or(0, |version| version.key()));
                // The time of the last change also moves when a file is overwritten by an older one.
                let modified = version.map(|version| version.changed.max(version.modified));
                self.files_modified = self.files_modified.max(modified);
            }
        }
    }
}
