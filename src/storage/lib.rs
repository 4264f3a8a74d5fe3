//! Where source files are kept, and reading their bytes.
//!
//! [`Storage`] is the only way to the source: no other crate makes a system call on a source file. So the
//! tests can make any call slow, fail or hang, and another kind of storage is one more implementation.
//!
//! Parsers see only a [`Source`], which is one version of one file. It reads that version or fails.
//!
//! This crate is internal to gwfs: any release may change it.

mod access;
mod cursor;
mod decompress;
mod excerpts;
mod facts;
mod local;
mod source;
pub mod url;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use access::{Access, Route, UnseenFolders, Waypoint};
pub use cursor::{ByteOrder, Cursor};
pub use decompress::{Compression, gunzip_at_once};
pub use facts::COARSE_TICK;
pub use local::{LONGEST_UNUSED, LocalStorage, real_path_so_far};
pub use source::{ReadAt, Source};

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::StableHash;
use gwfs_saved::IndexKey;
use url::{SourceUrl, is_url};

/// Paths are absolute, or are [URLs](url). No method follows a symbolic link at the end of a path.
///
/// `NotFound` and `NotADirectory` are answers. Every other error is a failure that may pass. A file or folder
/// that is no longer the version asked for gives [`changed`].
pub trait Storage: Send + Sync {
    fn stat(&self, path: &Path) -> io::Result<Stat>;

    /// As `stat`, with who may pass each folder on the way, access control lists included. No rename can make
    /// the answer a mixture of two paths. `known` is a folder whose route has been found before.
    fn stat_with_route(
        &self,
        path: &Path,
        known: Option<(&Path, &Route)>,
    ) -> io::Result<(Stat, Route)>;

    fn read_link(&self, path: &Path) -> io::Result<PathBuf>;

    /// The entries of the folder that `version` is of, in any order, without `.` and `..`.
    fn list(&self, path: &Path, version: &FileVersion) -> io::Result<Vec<ListedName>>;

    fn open(&self, path: &Path, version: &FileVersion) -> io::Result<Box<dyn OpenFile>>;

    /// Opens the version that is there now, which spares a `stat`. None if `path` is no regular file, or if this
    /// storage gains nothing by that.
    fn open_latest(&self, _path: &Path) -> io::Result<Option<OpenedVersion>> {
        Ok(None)
    }

    /// Whether this process could open the file or list the folder, which it does not do. False if that cannot be told.
    fn may_read(&self, path: &Path) -> bool;

    /// What the saved index knows this version as. None if nothing of it may be saved.
    fn index_key(&self, path: &Path, version: &FileVersion) -> Option<IndexKey>;

    /// The size and use of the filesystem that `path` is on.
    fn space(&self, path: &Path) -> io::Result<Space>;

    /// The descriptors that are kept for open files.
    fn descriptor_count(&self) -> usize;

    /// Closes those that have not been used for so long. An [`OpenFile`] gets a new one when it needs it.
    fn close_descriptors(&self, unused_for: Duration);

    /// Tells of a URL before its path is used, so that its secret and the user's token can go with the requests.
    fn introduce(&self, _url: &SourceUrl, _named_by: NamedBy) {}

    /// Ends any thread of its own, so that the process can fork. They start again when they are needed.
    fn stop_threads(&self) {}
}

/// Where a URL comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum NamedBy {
    Argument,
    LocalList,
    RemoteList,
}

/// The path for a SOURCE or PATH as the user gave it. That of a URL has no secrets.
pub fn path_of_argument(storage: &dyn Storage, argument: &Path) -> Result<PathBuf> {
    if !is_url(argument) {
        refuse_other_scheme(argument)?;
        return Ok(argument.into());
    }
    let url = SourceUrl::parse(argument.as_os_str().as_bytes()).map_err(Error::usage)?;
    storage.introduce(&url, NamedBy::Argument);
    Ok(url.path)
}

/// `root://HOST/x` is also a valid relative path, so it is refused only if there is no such folder as `root:`.
fn refuse_other_scheme(argument: &Path) -> Result<()> {
    let text = argument.to_string_lossy();
    let has_scheme = text
        .split_once("://")
        .is_some_and(|(scheme, _)| !scheme.contains('/'));
    let cause = if has_scheme {
        "gwfs takes a local path, or an http, https, pelican or osdf URL"
    } else if url::is_mistyped_url(&text) {
        url::MISTYPED
    } else {
        return Ok(());
    };
    if argument
        .iter()
        .next()
        .is_some_and(|first| Path::new(first).exists())
    {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::NotFound,
        format_args!("{}: {cause}", url::without_secrets(&text)),
    ))
}

/// Marks `error` as lasting if it is a denial, and the permissions of `path` can account for it.
///
/// A file server also denies access while a ticket has expired, say. That is a failure like any other.
pub fn explain_denial(storage: &dyn Storage, path: &Path, error: Error) -> Error {
    // A server shows no permissions, and its storage has judged the denial already.
    if error.kind() != ErrorKind::Denied || is_url(path) {
        return error;
    }
    // If the permissions cannot be read either, nothing says that the denial will last.
    let Ok((stat, route)) = storage.stat_with_route(path, None) else {
        return error;
    };
    let has_acl = route.last().is_some_and(|own| own.access != stat.access);
    if has_acl || stat.access.could_deny_us(stat.kind == EntryKind::Directory) {
        error.into_permanent_denial()
    } else {
        error
    }
}

/// One version of a file, open for reading.
pub trait OpenFile: Send + Sync {
    /// The start of the file, as far as opening it has fetched that. These bytes need no confirming.
    fn first_bytes(&self) -> &[u8];

    /// Fills `out` from `offset`, or fails. The bytes count only once [`Self::confirm`] has passed after it.
    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;

    /// Fails unless all that has been read so far was of the version that was opened.
    fn confirm(&self) -> io::Result<()>;

    /// Whether the file had changed by the time it was opened. The change was then taken for an append or a `chmod`.
    fn had_changed(&self) -> bool {
        false
    }

    /// A hint that all of `range` is about to be read in order, and perhaps twice.
    fn expect_stream(&self, _range: Range<u64>) {}
}

pub struct OpenedVersion {
    pub version: FileVersion,
    pub file: Box<dyn OpenFile>,
}

pub fn changed() -> io::Error {
    io::Error::new(
        io::ErrorKind::StaleNetworkFileHandle,
        "it changed while it was open",
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    File,
    Directory,
    Link,
    /// A FIFO, socket or device.
    Special,
}

pub struct ListedName {
    pub name: OsString,
    /// The kind of the entry. None where the filesystem's listings do not tell.
    pub kind: Option<EntryKind>,
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub kind: EntryKind,
    pub identity: FileIdentity,
    pub version: FileVersion,
    pub access: Access,
    /// When it was created, on filesystems that keep that. None with `identity=times`.
    pub born: Option<SystemTime>,
}

/// What tells one version of the file or folder at some path from another.
///
/// The device's number is no part of it, since that changes when an automounter mounts the same filesystem again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileVersion {
    /// The inode number, or a hash of a server's entity tag. None with `identity=times`, and if the server has no tag.
    pub serial: Option<u64>,
    pub len: u64,
    pub modified: SystemTime,
    /// The time of the last change of any kind. Unlike `modified`, no program can set it back. With
    /// `identity=times` it is the same as `modified`.
    pub changed: SystemTime,
    /// Whether `stat` has shown a size and no blocks, as of a file on tape. It is set only with `offline=avoid`.
    pub is_offline: bool,
}

/// What tells that two paths lead to the same file or folder at this moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileIdentity {
    pub device: u64,
    pub inode: u64,
}

impl FileVersion {
    /// The same in every process that sees this version of the file.
    pub fn key(&self) -> u64 {
        let mut hash = StableHash::default();
        // Zero stands for no serial number, and no file has it.
        hash.add_number(self.serial.unwrap_or(0));
        hash.add_number(self.len);
        for time in [self.modified, self.changed] {
            let nanos = match time.duration_since(UNIX_EPOCH) {
                Ok(after) => after.as_nanos() as i128,
                Err(before) => -(before.duration().as_nanos() as i128),
            };
            hash.add_bytes(&nanos.to_le_bytes());
        }
        hash.finish()
    }

    /// Whether both are known to be of one file. Without a serial number, another file may have taken its place.
    pub fn is_of_same_file_as(&self, earlier: &Self) -> bool {
        self.serial.is_some() && self.serial == earlier.serial
    }

    pub fn grew_from(&self, earlier: &Self) -> bool {
        self.is_of_same_file_as(earlier) && self.len > earlier.len
    }

    /// Whether nothing was written in between, though `chmod`, `ln` or a rename may have happened.
    pub fn has_contents_of(&self, earlier: &Self) -> bool {
        self.serial == earlier.serial
            && self.len == earlier.len
            && self.modified == earlier.modified
    }
}

/// What `df` shows.
pub struct Space {
    pub block_size: u64,
    pub blocks: u64,
    pub free_blocks: u64,
    pub available_blocks: u64,
    pub files: u64,
    pub free_files: u64,
}
