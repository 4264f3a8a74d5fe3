//! One version of a local file.
//!
//! A filesystem cannot pin a version, so the file's size and times are compared after reading. Two kinds of
//! change leave the version readable: an append, and a change of metadata alone, such as `chmod` or `ln`.
//! Either is believed only if the first and last bytes of the old contents are still the same.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::descriptors::Descriptors;
use super::stat::version_like;
use crate::{FileVersion, OpenFile, changed};
use gwfs_base::ids::{digest, unique_id};

/// The bytes at each end of a file that are compared.
const END_BYTES: u64 = 512;
/// A writer sets a file's times before its length, so an append in progress shows no growth for a moment.
const APPEND_DELAY: Duration = Duration::from_millis(5);

pub struct LocalFile {
    descriptors: Arc<Descriptors>,
    id: u64,
    path: PathBuf,
    /// The length of the version that was opened.
    len: u64,
    ends: FileEnds,
    had_changed: bool,
    /// The latest version that is known to begin with the one that was opened.
    accepted: Mutex<FileVersion>,
}

impl LocalFile {
    /// `file` has just been opened at `path`. This fails unless it is that version.
    pub fn new(
        descriptors: &Arc<Descriptors>,
        path: &Path,
        file: File,
        version: &FileVersion,
    ) -> io::Result<Self> {
        let ends = FileEnds::read(&file, version.len)?;
        // The file may have grown since it was looked up. Nothing has been read yet, so its start is taken as it is.
        let current = harmless_successor(&file, version)?;
        let id = unique_id();
        descriptors.keep(id, Arc::new(file));
        Ok(Self {
            descriptors: descriptors.clone(),
            id,
            path: path.into(),
            len: version.len,
            ends,
            // A recall from tape may move the time of the last change too.
            had_changed: current.len > version.len
                || (current.changed != version.changed && !version.is_offline),
            accepted: Mutex::new(current),
        })
    }

    /// Runs `work` on the descriptor, which is opened again if it has been closed.
    fn with_descriptor(&self, work: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
        let file = match self.descriptors.get(self.id) {
            Some(file) => file,
            None => {
                let file = Arc::new(self.descriptors.open_file(&self.path)?);
                self.compare_version(&file)?;
                self.descriptors.keep(self.id, file.clone());
                file
            }
        };
        let result = work(&file);
        // After a network filesystem has failed, a descriptor can stay dead though the file is back.
        if result.is_err() {
            self.descriptors.close(self.id);
        }
        result
    }

    fn compare_version(&self, file: &File) -> io::Result<()> {
        let accepted = *self.accepted.lock();
        // The version is taken before the ends are read, so that a write between the two is noticed next time.
        let current = harmless_successor(file, &accepted)?;
        if current == accepted {
            return Ok(());
        }
        if FileEnds::read(file, self.len)? != self.ends {
            return Err(changed());
        }
        *self.accepted.lock() = current;
        Ok(())
    }
}

impl OpenFile for LocalFile {
    fn first_bytes(&self) -> &[u8] {
        &self.ends.first[..self.len.min(END_BYTES) as usize]
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.with_descriptor(|file| read_exact(file, offset, out))
    }

    fn confirm(&self) -> io::Result<()> {
        self.with_descriptor(|file| self.compare_version(file))
    }

    fn had_changed(&self) -> bool {
        self.had_changed
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        self.descriptors.close(self.id);
    }
}

/// The file's version now, if by its size and times it may still begin with `earlier`.
fn harmless_successor(file: &File, earlier: &FileVersion) -> io::Result<FileVersion> {
    let current = version_like(earlier, &file.metadata()?)?;
    if current.has_contents_of(earlier) || current.grew_from(earlier) {
        return Ok(current);
    }
    if !current.is_of_same_file_as(earlier) {
        return Err(changed());
    }
    std::thread::sleep(APPEND_DELAY);
    let later = version_like(earlier, &file.metadata()?)?;
    if later.grew_from(earlier) {
        Ok(later)
    } else {
        Err(changed())
    }
}

/// A few bytes from the start of a file, and a few from before some offset.
#[derive(PartialEq)]
struct FileEnds {
    first: [u8; END_BYTES as usize],
    digest_of_last: u64,
}

impl FileEnds {
    fn read(file: &File, len: u64) -> io::Result<Self> {
        let count = len.min(END_BYTES);
        let mut first = [0; END_BYTES as usize];
        let mut last = [0; END_BYTES as usize];
        read_exact(file, 0, &mut first[..count as usize])?;
        read_exact(file, len - count, &mut last[..count as usize])?;
        Ok(Self {
            first,
            digest_of_last: digest(last),
        })
    }
}

/// Reads stay within the version's length, so an early end means that the file has been cut.
fn read_exact(file: &File, offset: u64, out: &mut [u8]) -> io::Result<()> {
    match file.read_exact_at(out, offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(changed()),
        other => other,
    }
}
