//! One version of one source file, as the parsers see it.
//!
//! Every read gives bytes of that version or fails. So all that is built from a [`Source`] stays true for as
//! long as it exists, and nothing below the tree ever has to be invalidated.

use std::cell::Cell;
use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::excerpts::Excerpts;
use super::url::is_url;
use super::{FileVersion, OpenFile, Storage, explain_denial};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_base::job;
use gwfs_base::once::OnceResult;
use gwfs_base::parallel::chunks;
use gwfs_memory::{BlockKey, MemoryNeed};
use gwfs_runtime::{Runtime, Threads};

/// Of many reads in a row, the first so many are timed, and then one in so many: the clock costs a tenth of a short read.
const TIMED_READS: u64 = 8;
/// This much stays in a core's cache.
const STREAM_PIECE: u64 = 256 << 10;
const PREFETCH_PIECE: u64 = 1 << 20;
/// The part in the keys of prefetching jobs. It tells them from those of the formats, whose parts are offsets in the
/// file.
const PREFETCH_PART: u64 = u64::MAX;

/// Fills a buffer from an offset, or fails.
pub type ReadAt<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result<()>;

pub struct Source {
    pub runtime: Arc<Runtime>,
    /// See [`Self::id_of`]. It can be part of a cache key.
    pub id: u64,
    /// The path that messages give.
    pub label: String,
    /// Where the file is in its storage.
    pub path: PathBuf,
    pub version: FileVersion,
    pub(super) storage: Arc<dyn Storage>,
    /// Whether any change after this source was made gives another version.
    pub(super) was_settled: bool,
    is_known_readable: AtomicBool,
    insists_on_version: AtomicBool,
    file: OnceResult<Box<dyn OpenFile>>,
    excerpts: RwLock<Option<Box<Excerpts>>>,
}

impl Source {
    /// Touches nothing until the first read.
    pub fn new(
        runtime: &Arc<Runtime>,
        storage: &Arc<dyn Storage>,
        path: PathBuf,
        label: String,
        version: FileVersion,
    ) -> Self {
        Self {
            runtime: runtime.clone(),
            id: Self::id_of(&path, &label, &version),
            was_settled: version.settles_in(&path).is_zero(),
            is_known_readable: AtomicBool::new(false),
            insists_on_version: AtomicBool::new(false),
            label,
            path,
            version,
            storage: storage.clone(),
            file: OnceResult::default(),
            excerpts: RwLock::default(),
        }
    }

    /// The same for all sources of one version of a file, so that its blocks outlive any of them.
    pub fn id_of(path: &Path, label: &str, version: &FileVersion) -> u64 {
        digest((path.as_os_str(), label, version))
    }

    /// Gives the source the descriptor of a version that has been opened already.
    pub fn with_open_file(self, file: Box<dyn OpenFile>) -> Self {
        Self {
            file: OnceResult::made(file),
            ..self
        }
    }

    pub fn len(&self) -> u64 {
        self.version.len
    }

    pub fn is_remote(&self) -> bool {
        is_url(&self.path)
    }

    pub fn file_name(&self) -> &str {
        self.label
            .rsplit_once('/')
            .map_or(&self.label, |(_, name)| name)
    }

    /// Fills `out` or fails.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let part = offset..offset.saturating_add(out.len() as u64);
        if self
            .with_excerpt(part, |bytes| out.copy_from_slice(bytes))
            .is_some()
        {
            return Ok(());
        }
        self.read_many(|read| read(offset, out))
    }

    /// Fetches these parts of the file together, in place of any that were fetched before. They may overlap or pass its end.
    pub fn fetch_excerpts(&self, mut parts: Vec<Range<u64>>) -> Result<()> {
        for part in &mut parts {
            part.end = part.end.min(self.len());
        }
        let excerpts = Excerpts::fetch(&self.runtime.memory, parts, |stretches, block| {
            self.read_many(|read| {
                for stretch in stretches {
                    read(stretch.offset, &mut block[stretch.in_block.clone()])?;
                }
                Ok(())
            })
        })?;
        *self.excerpts.write() = excerpts.map(Box::new);
        Ok(())
    }

    /// Gives `work` some bytes of the file. None if they are not all among the excerpts.
    pub fn with_excerpt<T>(&self, part: Range<u64>, work: impl FnOnce(&[u8]) -> T) -> Option<T> {
        self.excerpts.read().as_ref()?.with(part, work)
    }

    pub fn read_vec(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_at(range.start, &mut bytes)?;
        Ok(bytes)
    }

    /// The first `len` bytes, or all if there are fewer.
    pub fn read_head(&self, len: u64) -> Result<Vec<u8>> {
        self.read_vec(0..len.min(self.len()))
    }

    /// Passes `range` through `each`, a piece at a time.
    pub fn stream(&self, range: Range<u64>, mut each: impl FnMut(&mut [u8])) -> Result<()> {
        self.expect_stream(range.clone())?;
        let mut buffer = vec![0; (range.end - range.start).min(STREAM_PIECE) as usize];
        self.read_many(|read| {
            for piece in chunks(range, STREAM_PIECE) {
                let bytes = &mut buffer[..(piece.end - piece.start) as usize];
                read(piece.start, bytes)?;
                each(bytes);
            }
            Ok(())
        })
    }

    /// Says that all of `range` is about to be read in order, so that a server can be asked for it in large pieces.
    pub fn expect_stream(&self, range: Range<u64>) -> Result<()> {
        self.open_file()?.expect_stream(range);
        Ok(())
    }

    /// Has `range` fetched in the background, if the file is on a server. The kernel reads ahead in a local one.
    pub fn prefetch(self: &Arc<Self>, range: Range<u64>) {
        if !self.is_remote() {
            return;
        }
        for piece in chunks(range.start..range.end.min(self.len()), PREFETCH_PIECE) {
            let key = BlockKey {
                owner: self.id,
                part: PREFETCH_PART,
                number: piece.start,
            };
            let source = self.clone();
            let len = piece.end - piece.start;
            self.runtime
                .background
                .prepare(key, Threads::AsLatencyNeeds, move || {
                    let _reservation = source.runtime.memory.reserve(MemoryNeed::Reading(len))?;
                    let fetched = source
                        .open_file()?
                        .read_at(piece.start, &mut vec![0; len as usize]);
                    fetched.map_err(|error| source.failure(&source.label, error))
                });
        }
    }

    fn open_file(&self) -> Result<&dyn OpenFile> {
        let open = || {
            if self.version.is_offline && !job::may_recall() {
                return Err(Error::offline(&self.label));
            }
            let open = || self.storage.open(&self.path, &self.version);
            let opened = self.runtime.latency.measure(0, open);
            let file = opened.map_err(|error| {
                explain_denial(&*self.storage, &self.path, self.failure(&self.label, error))
            })?;
            match file.had_changed() && self.insists_on_version.load(Ordering::Relaxed) {
                true => Err(self.changed()),
                false => Ok(file),
            }
        };
        Ok(&**self.file.get_or_make(open)?)
    }

    /// Fails, now or when the file is opened, if the file has changed in any way by then. With none of its bytes known,
    /// a file that was copied over it could pass for an append or a `chmod`.
    pub fn insist_on_version(&self) -> Result<()> {
        self.insists_on_version.store(true, Ordering::Relaxed);
        match self.file.peek().is_some_and(|file| file.had_changed()) {
            true => Err(self.changed()),
            false => Ok(()),
        }
    }

    /// Whether the process may read the file. It is for a caller that is about to learn of the file without opening it.
    pub(super) fn is_readable(&self) -> bool {
        let is_readable = self.is_known_readable.load(Ordering::Relaxed)
            || self.file.peek().is_some()
            || self.storage.may_read(&self.path);
        self.is_known_readable.store(is_readable, Ordering::Relaxed);
        is_readable
    }

    /// Any number of reads for the price of one check, after the last, that the file is unchanged.
    pub fn read_many<T>(&self, work: impl FnOnce(ReadAt) -> Result<T>) -> Result<T> {
        let latency = &self.runtime.latency;
        let file = self.open_file()?;
        let needs_confirming = Cell::new(false);
        // These are added to the counters at the end, since threads that share a counter slow each other down.
        let (reads, bytes_read) = (Cell::new(0), Cell::new(0));
        let result = work(&|offset, out| {
            if offset.saturating_add(out.len() as u64) > self.len() {
                return Err(self.damaged("data", offset, "it runs past the end of the file"));
            }
            job::check()?;
            reads.update(|count| count + 1);
            bytes_read.update(|count| count + out.len() as u64);
            let range = offset as usize..offset as usize + out.len();
            if let Some(known) = file.first_bytes().get(range) {
                out.copy_from_slice(known);
                return Ok(());
            }
            needs_confirming.set(true);
            let subject = format_args!("{}: at byte {offset}", self.label);
            let is_timed = reads.get() <= TIMED_READS || reads.get() % TIMED_READS == 0;
            let outcome = match is_timed {
                true => latency.measure(out.len(), || file.read_at(offset, out)),
                false => file.read_at(offset, out),
            };
            outcome.map_err(|error| self.failure(subject, error))
        });
        self.runtime.counters.reads.add(reads.get());
        self.runtime.counters.bytes_read.add(bytes_read.get());
        // This comes first, since bytes of another version could look like damage.
        if needs_confirming.get() {
            file.confirm()
                .map_err(|error| self.failure(&self.label, error))?;
        }
        result
    }

    /// Whether the file has been read before, and `current` is what appending to it has made since.
    pub fn has_only_grown_to(&self, current: &FileVersion) -> bool {
        // A local append in progress shows a new time and the old length. `confirm` tells that from a rewrite.
        let may_be_growing = !self.is_remote()
            && current.is_of_same_file_as(&self.version)
            && current.modified != self.version.modified;
        (current.grew_from(&self.version) || may_be_growing)
            && self.file.peek().is_some_and(|file| file.confirm().is_ok())
    }

    /// A file that was there when it was looked up is never "not found" later: it has changed.
    fn failure(&self, subject: impl Display, error: io::Error) -> Error {
        let error = Error::io(subject, error);
        if error.is_absence() && self.is_remote() {
            Error::new(
                ErrorKind::Changed,
                format_args!("{error}, though it was there when it was opened"),
            )
        } else if error.is_absence() {
            self.changed()
        } else {
            error
        }
    }

    pub fn changed(&self) -> Error {
        Error::changed(&self.label)
    }

    pub fn damaged(&self, structure: impl Display, byte: u64, cause: impl Display) -> Error {
        Error::damaged(format_args!(
            "{}: {structure} at byte {byte}: {cause}",
            self.label
        ))
    }
}
