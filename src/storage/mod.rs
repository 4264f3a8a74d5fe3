//! Source files: positioned reads that fail if the file is no longer the one that was opened.
//!
//! Sources are never mapped, since a mapped file that is cut short would kill the daemon.

mod cursor;
mod decompress;
mod open_files;
mod spill;

use std::fmt::Display;
use std::fs::{File, Metadata};
use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, OnceLock};

use parking_lot::Mutex;

pub use cursor::{ByteOrder, Cursor, decode_text};
pub use decompress::Compression;
pub use open_files::{OpenFiles, open_real};
pub use spill::{Spill, SpillWriter};

use crate::base::error::{Error, ErrorKind, Result};
use crate::runtime::{Runtime, unique_id};

/// Bytes at each end of a file that must stay the same for growth to count as appending.
const FINGERPRINT: u64 = 512;
const STREAM_PIECE: u64 = 256 << 10;

/// Fills a buffer from an offset, or fails.
pub type ReadAt<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result<()>;

/// One version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileVersion {
    pub identity: (u64, u64),
    pub len: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl FileVersion {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            identity: (metadata.dev(), metadata.ino()),
            len: metadata.len(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    pub fn grew_from(&self, earlier: &Self) -> bool {
        self.identity == earlier.identity && self.len > earlier.len
    }
}

/// A hash that is the same throughout this process and that no input can aim at.
pub fn digest(value: impl Hash) -> u64 {
    static STATE: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    STATE.hash_one(value)
}

pub struct Source {
    pub runtime: Arc<Runtime>,
    pub id: u64,
    /// The path that messages give.
    pub label: String,
    /// Free of symbolic links.
    pub path: PathBuf,
    pub stamp: FileVersion,
    /// The latest version known to begin with this one.
    accepted: Mutex<FileVersion>,
    fingerprint: OnceLock<u64>,
}

impl Source {
    /// Touches nothing until the first read.
    pub fn new(runtime: &Arc<Runtime>, path: PathBuf, label: String, stamp: FileVersion) -> Arc<Self> {
        let (runtime, accepted) = (runtime.clone(), Mutex::new(stamp));
        Arc::new(Self {
            runtime,
            id: unique_id(),
            label,
            path,
            stamp,
            accepted,
            fingerprint: OnceLock::new(),
        })
    }

    pub fn len(&self) -> u64 {
        self.stamp.len
    }

    pub fn file_name(&self) -> &str {
        self.label.rsplit('/').next().unwrap_or_default()
    }

    /// Fills `out` or fails.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.read_many(|read| read(offset, out))
    }

    pub fn read_vec(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_at(range.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Passes `range` through `each`, in pieces that fit a core's cache.
    pub fn stream(&self, range: Range<u64>, mut each: impl FnMut(&mut [u8])) -> Result<()> {
        let mut buffer = vec![0; (range.end - range.start).min(STREAM_PIECE) as usize];
        self.read_many(|read| {
            crate::base::parallel::steps(range, STREAM_PIECE).try_for_each(|piece| {
                let bytes = &mut buffer[..(piece.end - piece.start) as usize];
                read(piece.start, bytes).map(|()| each(bytes))
            })
        })
    }

    /// Any number of reads for the price of one check, after the last, that the file is unchanged.
    pub fn read_many<T>(&self, work: impl FnOnce(ReadAt) -> Result<T>) -> Result<T> {
        let file = self.runtime.files.get(self.id, || self.open())?;
        let result = work(&|offset, out| {
            if offset.saturating_add(out.len() as u64) > self.len() {
                return Err(self.damaged("data", offset, "it runs past the end of the file"));
            }
            self.runtime.counters.reads.add(1);
            self.runtime.counters.bytes_read.add(out.len() as u64);
            file.read_exact_at(out, offset).map_err(|error| self.failed(offset, error))
        });
        self.confirm(&file)?;
        result
    }

    /// Whether the file was read before and has at most been appended to since.
    pub fn still_holds(&self) -> bool {
        self.fingerprint.get().is_some() && self.read_at(0, &mut []).is_ok()
    }

    fn open(&self) -> Result<File> {
        self.runtime.counters.files_opened.add(1);
        let file = open_real(&self.path).map_err(|error| match Error::io(&self.label, error) {
            error if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => self.changed(),
            error => error,
        })?;
        if self.fingerprint.get().is_none() {
            let fingerprint = self.fingerprint(&file);
            // The file may have grown since it was stamped. Its start is taken as it is now.
            let stamp = self.current(&file)?;
            if stamp != self.stamp && !stamp.grew_from(&self.stamp) {
                return Err(self.changed());
            }
            self.fingerprint.set(fingerprint?).ok();
        }
        Ok(file)
    }

    fn current(&self, file: &File) -> Result<FileVersion> {
        file.metadata()
            .map(|metadata| FileVersion::of(&metadata))
            .map_err(|error| Error::io(&self.label, error))
    }

    fn confirm(&self, file: &File) -> Result<()> {
        let accepted = *self.accepted.lock();
        let stamp = self.current(file)?;
        if stamp == accepted {
            return Ok(());
        }
        // A writer sets the times before it sets the length, so an append in progress shows no growth yet.
        let grew = stamp.grew_from(&accepted)
            || (stamp.identity == accepted.identity && self.soon_grows(file, &accepted));
        if grew && self.fingerprint(file).ok().as_ref() == self.fingerprint.get() {
            *self.accepted.lock() = self.current(file)?;
            return Ok(());
        }
        Err(self.changed())
    }

    fn soon_grows(&self, file: &File, accepted: &FileVersion) -> bool {
        std::thread::sleep(std::time::Duration::from_millis(5));
        self.current(file).is_ok_and(|stamp| stamp.grew_from(accepted))
    }

    fn fingerprint(&self, file: &File) -> Result<u64> {
        let len = self.len().min(FINGERPRINT);
        let mut ends = [[0; FINGERPRINT as usize]; 2];
        for (end, offset) in ends.iter_mut().zip([0, self.len() - len]) {
            file.read_exact_at(&mut end[..len as usize], offset)
                .map_err(|error| self.failed(offset, error))?;
        }
        Ok(digest(ends))
    }

    fn failed(&self, offset: u64, error: std::io::Error) -> Error {
        if error.kind() == std::io::ErrorKind::UnexpectedEof {
            return self.changed();
        }
        Error::io(format_args!("{}: at byte {offset}", self.label), error)
    }

    pub fn changed(&self) -> Error {
        Error::new(ErrorKind::Changed, format_args!("{}: the file changed while it was open", self.label))
    }

    pub fn damaged(&self, structure: impl Display, byte: u64, cause: impl Display) -> Error {
        Error::damaged(format_args!("{}: {structure} at byte {byte}: {cause}", self.label))
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.runtime.files.close(self.id);
    }
}
