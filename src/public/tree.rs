//! The library's tree, its files and its options.

use std::ffi::OsString;
use std::path::Path;
use std::str::FromStr;
use std::time::SystemTime;

use super::error::{Error, Result};

/// What a mount would show. Paths are relative to its root. It can be shared between threads.
pub struct Tree(gwfs_tree::Tree);

/// An open file. It stays with the version of the source that it was opened on.
#[derive(Clone)]
pub struct File(gwfs_tree::File);

/// Settings of a [`Tree`], parsed from the words of `gwfs mount -o`. Without the word `index`, the saved index is the
/// one in `$GWFS_INDEX`, if that is set.
///
/// ```
/// let options: gwfs::Options = "cache-size=64M,verify=always".parse()?;
/// # Ok::<(), gwfs::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Options(gwfs_tree::Options);

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A directory, whose entries can be listed.
    Directory,
    /// A file, whose bytes can be read.
    File,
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

impl FromStr for Options {
    type Err = Error;

    fn from_str(words: &str) -> Result<Self> {
        words.parse().map(Self).map_err(Error)
    }
}

fn public_kind(kind: gwfs_model::Kind) -> Kind {
    match kind {
        gwfs_model::Kind::Directory => Kind::Directory,
        gwfs_model::Kind::File => Kind::File,
    }
}

impl Tree {
    /// `source` is a directory, one data file, or a LAL cache or .ffl list. It may be a URL.
    pub fn open(source: impl AsRef<Path>, options: Options) -> Result<Self> {
        gwfs_tree::Tree::open(source.as_ref(), options.0)
            .map(Self)
            .map_err(Error)
    }

    /// The entries of a directory. Slices are reached by name and are not listed.
    pub fn list(&self, path: impl AsRef<Path>) -> Result<Vec<Entry>> {
        let entries = self.0.list(path.as_ref()).map_err(Error)?;
        let public = |entry: gwfs_tree::Entry| Entry {
            name: entry.name,
            kind: public_kind(entry.kind),
        };
        Ok(entries.into_iter().map(public).collect())
    }

    /// Kind, size, time and permissions. Like all methods, it follows links, such as `last=DURATION`.
    pub fn stat(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        let metadata = self.0.stat(path.as_ref()).map_err(Error)?;
        Ok(Metadata {
            kind: public_kind(metadata.kind),
            len: metadata.len,
            modified: metadata.modified,
            mode: metadata.mode,
        })
    }

    /// Opens a file for reads at any offset.
    pub fn file(&self, path: impl AsRef<Path>) -> Result<File> {
        self.0.file(path.as_ref()).map(File).map_err(Error)
    }

    /// A whole file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        self.0.read(path.as_ref()).map_err(Error)
    }
}

impl File {
    /// The exact size in bytes.
    pub fn len(&self) -> u64 {
        self.0.len()
    }

    /// Whether the size is 0.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Reads from `offset`, and returns how much. That is all of `out`, unless the file ends first.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.0.read_at(offset, out).map_err(Error)
    }
}
