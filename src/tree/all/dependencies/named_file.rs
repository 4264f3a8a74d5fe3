//! A file that a path names, as `during=@PATH` does: what was found there, and whether that is still so.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::freshness::FreshnessCutoff;
use crate::mirror::{Mirror, SourceEntry};
use crate::reserved::source_name;
use crate::root_list::RootList;
use gwfs_base::error::Result;
use gwfs_storage::FileVersion;

/// A path from the root of the source, and what it takes to follow it.
pub struct NamedPath {
    pub mirror: Arc<Mirror>,
    pub root_list: Arc<RootList>,
    pub root: Arc<SourceEntry>,
    pub names: Vec<OsString>,
}

impl NamedPath {
    /// The file that is there now. With allow_other, a file counts only if everyone may reach and read it.
    fn follow(&self, cutoff: FreshnessCutoff) -> Result<Option<Arc<SourceEntry>>> {
        let mut entry = self.root_list.refreshed(&self.root, cutoff)?;
        for (depth, name) in self.names.iter().enumerate() {
            if !entry.is_directory {
                return Ok(None);
            }
            entry = match self.mirror.child(&entry, source_name(depth, name)) {
                Ok(child) if self.mirror.is_public(&child) => Arc::new(child),
                Err(error) if !error.is_absence() && !error.is_withheld() => return Err(error),
                _ => return Ok(None),
            };
        }
        Ok((!entry.is_directory).then_some(entry))
    }
}

pub struct NamedFile {
    path: NamedPath,
    /// The version that the result has read. None if there was no such file.
    pub version: Option<FileVersion>,
    /// When the path was last found to lead to that version.
    as_of: Mutex<Instant>,
}

impl NamedFile {
    /// Follows the path. Gives the record of that, and the file.
    pub fn look_up(
        path: NamedPath,
        cutoff: FreshnessCutoff,
    ) -> Result<(Self, Option<Arc<SourceEntry>>)> {
        let as_of = Mutex::new(Instant::now());
        let file = path.follow(cutoff)?;
        let version = file.as_ref().map(|file| file.version);
        Ok((
            Self {
                path,
                version,
                as_of,
            },
            file,
        ))
    }

    pub fn names(&self) -> &[OsString] {
        &self.path.names
    }

    pub fn is_unchanged(&self, cutoff: FreshnessCutoff) -> Result<bool> {
        if cutoff.trusts(*self.as_of.lock()) {
            return Ok(true);
        }
        let asked = Instant::now();
        let is_unchanged = self.path.follow(cutoff)?.map(|file| file.version) == self.version;
        if is_unchanged {
            *self.as_of.lock() = asked;
        }
        Ok(is_unchanged)
    }
}
