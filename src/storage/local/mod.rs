//! Storage on any filesystem that is mounted on this machine.
//!
//! Files are read with `pread` and never mapped, since a mapped file that is cut short would kill the daemon.

mod acl;
mod descriptors;
mod file;
mod route;
mod stat;

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{Access, AtFlags, CWD, FileType, RawDir, accessat};

use super::{
    EntryKind, FileVersion, ListedName, OpenFile, OpenedVersion, Route, Space, Stat, Storage,
    changed,
};
use descriptors::Descriptors;
pub use descriptors::LONGEST_UNUSED;
use file::LocalFile;
use gwfs_runtime::Runtime;
use gwfs_saved::IndexKey;
use stat::{StatRules, version_like};

const LISTING_BUFFER: usize = 64 << 10;

pub struct LocalStorage {
    descriptors: Arc<Descriptors>,
    rules: StatRules,
}

impl LocalStorage {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            descriptors: Arc::new(Descriptors::new(runtime)),
            rules: StatRules::new(&runtime.settings),
        }
    }
}

impl Storage for LocalStorage {
    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.rules.stat(path, &fs::symlink_metadata(path)?)
    }

    fn stat_with_route(
        &self,
        path: &Path,
        known: Option<(&Path, &Route)>,
    ) -> io::Result<(Stat, Route)> {
        route::examine(path, known, &self.rules)
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        fs::read_link(path)
    }

    fn list(&self, path: &Path, version: &FileVersion) -> io::Result<Vec<ListedName>> {
        let folder = self.descriptors.open_uncached(path)?;
        if version_like(version, &folder.metadata()?)?.serial != version.serial {
            return Err(changed());
        }
        let mut buffer = vec![MaybeUninit::uninit(); LISTING_BUFFER];
        let mut reader = RawDir::new(&folder, &mut buffer);
        let mut names = Vec::new();
        while let Some(entry) = reader.next().transpose()? {
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let kind = match entry.file_type() {
                FileType::RegularFile => Some(EntryKind::File),
                FileType::Directory => Some(EntryKind::Directory),
                FileType::Symlink => Some(EntryKind::Link),
                FileType::Unknown => None,
                _ => Some(EntryKind::Special),
            };
            if name != "." && name != ".." {
                names.push(ListedName {
                    name: name.to_owned(),
                    kind,
                });
            }
        }
        Ok(names)
    }

    fn open(&self, path: &Path, version: &FileVersion) -> io::Result<Box<dyn OpenFile>> {
        let file = self.descriptors.open_file(path)?;
        Ok(Box::new(LocalFile::new(
            &self.descriptors,
            path,
            file,
            version,
        )?))
    }

    fn open_latest(&self, path: &Path) -> io::Result<Option<OpenedVersion>> {
        let file = self.descriptors.open_file(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Ok(None);
        }
        let version = self.rules.version(path, &metadata)?;
        let file = Box::new(LocalFile::new(&self.descriptors, path, file, &version)?);
        Ok(Some(OpenedVersion { version, file }))
    }

    fn may_read(&self, path: &Path) -> bool {
        accessat(CWD, path, Access::READ_OK, AtFlags::EACCESS).is_ok()
    }

    /// A filesystem that keeps no times gives 0, and its versions show no change.
    fn index_key(&self, path: &Path, version: &FileVersion) -> Option<IndexKey> {
        (version.changed > UNIX_EPOCH).then(|| IndexKey::new(path, None, version.key()))
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        let filesystem = rustix::fs::statvfs(path)?;
        Ok(Space {
            block_size: filesystem.f_frsize,
            blocks: filesystem.f_blocks,
            free_blocks: filesystem.f_bfree,
            available_blocks: filesystem.f_bavail,
            files: filesystem.f_files,
            free_files: filesystem.f_ffree,
        })
    }

    fn descriptor_count(&self) -> usize {
        self.descriptors.len()
    }

    fn close_descriptors(&self, unused_for: Duration) {
        self.descriptors.close_unused(unused_for);
    }
}

/// Free of symbolic links, as far as it exists yet.
pub fn real_path_so_far(absolute: &Path) -> PathBuf {
    let mut real = PathBuf::new();
    for component in absolute.components() {
        match component {
            Component::ParentDir => drop(real.pop()),
            name => real.push(name),
        }
        if let Ok(resolved) = real.canonicalize() {
            real = resolved;
        }
    }
    real
}
