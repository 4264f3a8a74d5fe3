//! Names and paths: the mirror of SOURCE, `@all`, `@channels`, `@files` and `.gwfs`. It works without a mount.
//!
//! Every request walks its path from the root. Names in the source are looked up in the storage, and names
//! inside a data file in a cache. `freshness` decides when something that is cached must be looked at again.
//!
//! This crate is internal to gwfs: any release may change it.

mod all;

#[cfg(test)]
mod failure_tests;
mod file_list;
mod fingerprint;
mod freshness;
#[cfg(test)]
mod growth_tests;
mod index_place;
#[cfg(test)]
mod index_tests;
mod item;
#[cfg(test)]
mod latency_tests;
mod list_reader;
mod listing;
mod mirror;
mod namespace;
mod nodes;
mod options;
mod rechecked;
mod reserved;
mod resolve;
mod root_list;
mod segment_file;
mod status;
mod text_file;

use std::ffi::OsString;
use std::path::{Component, Path};
use std::time::SystemTime;

pub use all::{Indexed, IndexingWatcher, require_few_remote_folders};
pub use freshness::{FreshnessCutoff, STEADY};
pub use item::File;
pub use item::{HeldVersion, TreeItem};
pub use list_reader::{RemoteEntries, list_problems, read_list};
pub use listing::{ListedEntry, Listing};
pub use mirror::{Mirror, SourceEntry};
pub use namespace::{Finality, Namespace};
pub use options::Options;
pub use options::Setting;
pub use reserved::{ALL, FILES, HELP, STATUS_DIR, STATUS_FILE, is_in_every_folder};
pub use resolve::resolve;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::{job, waiting};
use gwfs_http::Router;
use gwfs_model::Kind;
use gwfs_runtime::Runtime;
use gwfs_storage::path_of_argument;

/// What a mount would show. Paths are relative to its root. It can be shared between threads.
pub struct Tree {
    pub namespace: Namespace,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The name alone.
    pub name: OsString,
    /// File or directory.
    pub kind: Kind,
    pub is_link: bool,
}

/// What `stat` tells.
#[derive(Clone, Debug, PartialEq, Eq)]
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

impl Tree {
    /// `source` is a directory, one data file, or a LAL cache or .ffl list. It may be a URL.
    pub fn open(source: impl AsRef<Path>, options: Options) -> Result<Self> {
        let runtime = Runtime::new(options.settings.clone());
        let storage = Router::shared(&runtime);
        let source = path_of_argument(&*storage, source.as_ref())?;
        let mirror = Mirror::new(&runtime, storage, &source)?;
        mirror.keep_index_outside()?;
        Self::with_mirror(mirror, options)
    }

    pub fn with_mirror(mirror: Mirror, options: Options) -> Result<Self> {
        Ok(Self {
            namespace: Namespace::new(mirror, options)?,
        })
    }

    /// The entries of a directory. Slices are reached by name and are not listed.
    pub fn list(&self, path: impl AsRef<Path>) -> Result<Vec<Entry>> {
        let path = path.as_ref();
        let listing = self.namespace.starting_over(|| {
            let directory = self.find(path)?;
            if directory.kind() == Kind::File {
                return Err(Error::not_a_directory(path.display()));
            }
            Listing::open(&self.namespace, directory)
        })?;
        let mut entries = Vec::new();
        listing.visit(&self.namespace, 0, |entry| {
            entries.push(Entry {
                name: entry.name.into(),
                kind: entry.kind,
                is_link: entry.is_link,
            });
            std::ops::ControlFlow::Continue(())
        })?;
        Ok(entries)
    }

    /// Kind, size, time and permissions. Like all methods, it follows links, such as `last=DURATION`.
    pub fn stat(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        let (len, item) = self.namespace.starting_over(|| {
            let item = self.find(path.as_ref())?;
            Ok((self.namespace.size(&item)?, item))
        })?;
        Ok(Metadata {
            kind: item.kind(),
            len,
            modified: item.modified,
            mode: item.access.mode.into(),
        })
    }

    /// Opens a file for reads at any offset.
    pub fn file(&self, path: impl AsRef<Path>) -> Result<File> {
        let path = path.as_ref();
        let open = || self.namespace.open_file(&self.find(path)?);
        match self.namespace.starting_over(open)? {
            Some(file) => Ok(file),
            None => Err(Error::new(
                ErrorKind::IsADirectory,
                format_args!("{}: it is a directory", path.display()),
            )),
        }
    }

    /// A whole file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let path = path.as_ref();
        let file = self.file(path)?;
        let mut bytes = Vec::new();
        bytes
            .try_reserve_exact(file.len() as usize)
            .map_err(|error| Error::io(path.display(), error))?;
        bytes.resize(file.len() as usize, 0);
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    pub fn find(&self, path: &Path) -> Result<TreeItem> {
        let mut names = Vec::new();
        for component in path.components() {
            match component {
                Component::Normal(name) => names.push(name),
                Component::ParentDir => names.truncate(names.len().saturating_sub(1)),
                Component::RootDir | Component::CurDir | Component::Prefix(_) => {}
            }
        }
        self.namespace.walk(&names)
    }
}

/// A tree whose storage shows every call to the hook that the test sets.
#[cfg(test)]
fn faulty_tree(source: &Path, options: &str) -> (Tree, gwfs_testing::Faults) {
    let options: Options = options.parse().unwrap();
    let runtime = Runtime::new(options.settings.clone());
    let faults = gwfs_testing::Faults::default();
    let mirror = Mirror::new(&runtime, faults.around(Router::shared(&runtime)), source).unwrap();
    (Tree::with_mirror(mirror, options).unwrap(), faults)
}
