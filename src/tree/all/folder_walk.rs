//! The scans of all the folders below one. Only those that have changed are read again.
//!
//! A walk is complete, or it fails. The one exception is a folder that we are permanently denied: that is left out, and
//! the walk says so.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::scan::FolderContents;
use crate::mirror::{Mirror, SourceEntry};
use crate::root_list::ENTRIES_PER_CALL;
use gwfs_base::error::{Error, ErrorKind, Problems, Result};
use gwfs_base::limits;
use gwfs_storage::url::shown;

/// A filesystem's own folder for what fsck finds. It is always closed, and never part of an archive.
const LOST_AND_FOUND: &str = "lost+found";

#[derive(Default)]
pub struct Folders {
    /// The scan of each folder, by the folder's label.
    pub scans: HashMap<PathBuf, Arc<FolderContents>>,
    /// The folders and files that are missing because we are permanently denied them, as the log has it.
    pub denials: Problems,
    /// The calls to the storage that the walk took, roughly.
    pub calls: usize,
}

impl Folders {
    pub fn walk(mirror: &Mirror, top: &Arc<SourceEntry>, last: &Self) -> Result<Self> {
        let mut walk = FolderWalk {
            mirror,
            last,
            found: Self::default(),
        };
        walk.run(top)?;
        Ok(walk.found)
    }

    /// The scans that `other` lacks. They are in the order of their labels, in which their files are mostly in time
    /// order already.
    pub fn scans_not_in(&self, other: &Self) -> Vec<&Arc<FolderContents>> {
        let mut scans: Vec<_> = self
            .scans
            .values()
            .filter(|scan| !other.has(scan))
            .collect();
        scans.sort_by_key(|scan| &scan.folder.label);
        scans
    }

    /// Whether it has this very scan.
    fn has(&self, scan: &Arc<FolderContents>) -> bool {
        let own = self.scans.get(&scan.folder.label);
        own.is_some_and(|own| Arc::ptr_eq(own, scan))
    }
}

/// Visits the folders level by level, those of one level concurrently.
struct FolderWalk<'a> {
    mirror: &'a Mirror,
    last: &'a Folders,
    found: Folders,
}

impl FolderWalk<'_> {
    fn run(&mut self, top: &Arc<SourceEntry>) -> Result<()> {
        let runtime = &self.mirror.runtime;
        // A folder that links reach twice is taken once.
        let mut seen = HashSet::new();
        let mut level = vec![self.scan(top)?];
        for _ in 0..limits::PATH_DEPTH {
            let mut subfolders: Vec<(&Arc<SourceEntry>, &OsString)> = Vec::new();
            for scan in &level {
                self.keep(scan);
                let names = scan.found.subfolders.iter();
                subfolders.extend(
                    names
                        .filter(|name| *name != LOST_AND_FOUND)
                        .map(|name| (&scan.folder, name)),
                );
            }
            let mut folders = Vec::new();
            for lookup in runtime.map_io(subfolders, |(parent, name)| {
                Ok(self.mirror.child(parent, name))
            })? {
                if let Some(folder) = self.unless_gone_or_closed(lookup)?
                    && folder.is_directory
                    && self.mirror.is_public(&folder)
                    && seen.insert(folder.file_identity)
                {
                    folders.push(Arc::new(folder));
                }
            }
            require_few_remote_folders(top, seen.len())?;
            let mut next_level = Vec::new();
            for scan in runtime.map_io(&folders, |folder| Ok(self.scan(folder)))? {
                if let Some(scan) = self.unless_gone_or_closed(scan)? {
                    next_level.push(scan);
                }
            }
            if next_level.is_empty() {
                return Ok(());
            }
            level = next_level;
        }
        let cause = format!(
            "its folders pass the limit of {} levels",
            limits::PATH_DEPTH
        );
        self.found.denials.push(Error::new(
            ErrorKind::Damaged,
            format_args!("{}: {cause}", top.name()),
        ));
        Ok(())
    }

    fn scan(&self, folder: &Arc<SourceEntry>) -> Result<Arc<FolderContents>> {
        FolderContents::update(self.mirror, folder, self.last.scans.get(&folder.label))
    }

    fn keep(&mut self, scan: &Arc<FolderContents>) {
        for denial in &scan.found.permanent_denials {
            self.leave_out(denial);
        }
        self.found.calls += 1 + scan.found.watched.len();
        if !self.last.has(scan) {
            self.found.calls += 1 + scan.entries_read / ENTRIES_PER_CALL;
        }
        self.found
            .scans
            .insert(scan.folder.label.clone(), scan.clone());
    }

    fn unless_gone_or_closed<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.is_absence() || error.is_withheld() => Ok(None),
            Err(error) if error.is_permanently_denied() => {
                self.leave_out(&error);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn leave_out(&mut self, denial: &Error) {
        let note = Error::new(
            ErrorKind::Denied,
            format_args!("{denial}; it is left out of @all"),
        );
        let is_news = !self.last.denials.lines().contains(&note.to_string());
        if is_news {
            self.mirror
                .runtime
                .log
                .error(&note, self.mirror.runtime.default_visibility());
        }
        self.found.denials.push(note);
    }
}

/// A server does not show which folders are links, so those that form a loop can be told only by their number.
pub fn require_few_remote_folders(top: &SourceEntry, count: usize) -> Result<()> {
    if top.is_remote() && count > limits::REMOTE_FOLDERS {
        let cause = format!(
            "the walk passes the limit of {} folders on a server",
            limits::REMOTE_FOLDERS
        );
        return Err(Error::new(
            ErrorKind::Io,
            format_args!("{}: {cause}", shown(&top.real).display()),
        ));
    }
    Ok(())
}
