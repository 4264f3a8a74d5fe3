//! Names and paths: the mirror of SOURCE, `@all` and `.gwfs`. It works without a mount.
//!
//! Every request walks its path from the root, so what it sees is what is on the disk now.

mod access;
mod acl;
mod catalog;
mod dataset;
mod files;
mod item;
mod list;
mod listing;
mod mirror;
mod route;
mod status;

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use item::{OWN, TreeItem};
pub(crate) use listing::Listing;
pub(crate) use mirror::{Mirror, SourceEntry};

use crate::base::error::{Error, ErrorKind, Result};
use crate::memory::Object;
use crate::model::{Content, Kind};
use crate::runtime::Runtime;
use crate::runtime::options::Options;

/// What a mount would show. Paths are relative to its root. It can be shared between threads.
pub struct Tree {
    pub(crate) mirror: Arc<Mirror>,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The name alone.
    pub name: OsString,
    /// File or directory.
    pub kind: Kind,
}

/// What `stat` tells.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// File or directory.
    pub kind: Kind,
    /// A file's exact size in bytes; 0 for a directory.
    pub len: u64,
    /// When the source was last written.
    pub modified: SystemTime,
    /// Permission bits. None of them is for writing.
    pub mode: u32,
}

/// An open file. It stays with the version of the source that it was opened on.
#[derive(Clone)]
pub struct File {
    content: Arc<dyn Content>,
    len: u64,
    _held: Option<Object>,
}

impl Tree {
    /// `source` is a directory, one data file, or a LAL cache or .ffl list.
    pub fn open(source: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::new(source.as_ref(), Path::new(""), None, options)
    }

    pub(crate) fn new(
        source: &Path,
        label: &Path,
        mount_point: Option<&Path>,
        options: Options,
    ) -> Result<Self> {
        let tree =
            Self { mirror: Arc::new(Mirror::new(&Runtime::new(options), source, label, mount_point)?) };
        TreeItem::root(&tree.mirror).map(|_| tree)
    }

    /// The entries of a directory. Slices are reached by name and are not listed.
    pub fn list(&self, path: impl AsRef<Path>) -> Result<Vec<Entry>> {
        let (path, mut entries) = (path.as_ref(), Vec::new());
        let directory = self.find(path)?;
        if directory.kind() == Kind::File {
            return Err(Error::new(
                ErrorKind::NotADirectory,
                format_args!("{}: not a directory", path.display()),
            ));
        }
        Listing::of(&self.mirror, directory)?.visit(&self.mirror, 0, |_, name, kind| {
            entries.push(Entry { name: name.into(), kind });
            true
        })?;
        Ok(entries)
    }

    /// Kind, size, time and permissions.
    pub fn stat(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        let item = self.find(path.as_ref())?;
        let len = item.size(self.runtime())?;
        Ok(Metadata { kind: item.kind(), len, modified: item.modified, mode: item.access.mode.into() })
    }

    /// Opens a file for reads at any offset.
    pub fn file(&self, path: impl AsRef<Path>) -> Result<File> {
        let path = path.as_ref();
        let is_directory =
            || Error::new(ErrorKind::IsADirectory, format_args!("{}: it is a directory", path.display()));
        self.open_file(self.find(path)?)?.ok_or_else(is_directory)
    }

    /// A whole file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let (file, mut bytes) = (self.file(&path)?, Vec::new());
        bytes
            .try_reserve_exact(file.len as usize)
            .map_err(|error| Error::io(path.as_ref().display(), error))?;
        bytes.resize(file.len as usize, 0);
        file.read_at(0, &mut bytes).map(|_| bytes)
    }

    fn find(&self, path: &Path) -> Result<TreeItem> {
        let mut names = Vec::new();
        for component in path.components() {
            match component {
                Component::Normal(name) => names.push(name),
                Component::ParentDir => drop(names.pop()),
                _ => {}
            }
        }
        self.walk(names)
    }

    pub(crate) fn walk<'a>(&self, names: impl IntoIterator<Item = &'a OsStr>) -> Result<TreeItem> {
        names.into_iter().try_fold(TreeItem::root(&self.mirror)?, |item, name| item.child(&self.mirror, name))
    }

    /// None for a directory.
    pub(crate) fn open_file(&self, item: TreeItem) -> Result<Option<File>> {
        let len = item.size(self.runtime())?;
        Ok(item.content().cloned().map(|content| File { content, len, _held: item.held }))
    }

    pub(crate) fn runtime(&self) -> &Arc<Runtime> {
        &self.mirror.runtime
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.runtime().cache.clear();
    }
}

impl File {
    /// Views work on this much at a time, so that what they need on the side stays small.
    const PIECE: usize = 4 << 20;

    /// The exact size in bytes.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the size is 0.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Reads from `offset`, and returns how much. That is all of `out`, unless the file ends first.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        let len = self.len.saturating_sub(offset).min(out.len() as u64) as usize;
        let mut pieces = out[..len].chunks_mut(Self::PIECE).enumerate();
        pieces
            .try_for_each(|(number, out)| self.content.read(offset + (number * Self::PIECE) as u64, out))
            .map(|()| len)
    }
}
