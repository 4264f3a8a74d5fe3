//! A bounded set of open descriptors.
//!
//! A join may hold 100,000 open files, so they borrow their descriptors from here. None is closed under the
//! lock, since closing a file on a network filesystem can block.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use gwfs_base::descriptor_limit;
use gwfs_runtime::Runtime;

/// One in so many of the process's descriptors may be kept here.
const SHARE_OF_LIMIT: usize = 4;
/// A descriptor keeps a deleted file on the disk, so one that is not used for this long is closed.
pub const LONGEST_UNUSED: Duration = Duration::from_secs(10);
const READ_FLAGS: OFlags = OFlags::RDONLY
    .union(OFlags::CLOEXEC)
    .union(OFlags::NONBLOCK)
    .union(OFlags::NOCTTY)
    .union(OFlags::NOFOLLOW);

struct Descriptor {
    file: Arc<File>,
    used: Instant,
}

pub struct Descriptors {
    runtime: Arc<Runtime>,
    by_owner: Mutex<LruCache<u64, Descriptor>>,
}

impl Descriptors {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            by_owner: Mutex::new(empty_cache()),
        }
    }

    pub fn get(&self, owner: u64) -> Option<Arc<File>> {
        let mut by_owner = self.by_owner.lock();
        let descriptor = by_owner.get_mut(&owner)?;
        descriptor.used = Instant::now();
        Some(descriptor.file.clone())
    }

    pub fn keep(&self, owner: u64, file: Arc<File>) {
        self.close_unused(LONGEST_UNUSED);
        let used = Instant::now();
        let _closed_after_the_lock = self.by_owner.lock().push(owner, Descriptor { file, used });
    }

    pub fn close(&self, owner: u64) {
        let _closed_after_the_lock = self.by_owner.lock().pop(&owner);
    }

    pub fn close_unused(&self, unused_for: Duration) {
        let mut closed_after_the_lock = Vec::new();
        let mut by_owner = self.by_owner.lock();
        while let Some((_, oldest)) = by_owner.peek_lru()
            && oldest.used.elapsed() >= unused_for
        {
            closed_after_the_lock.push(by_owner.pop_lru());
        }
        drop(by_owner);
    }

    pub fn len(&self) -> usize {
        self.by_owner.lock().len()
    }

    /// Opens a data file, and counts that.
    pub fn open_file(&self, path: &Path) -> io::Result<File> {
        let file = self.open_uncached(path)?;
        self.runtime.counters.files_opened.add(1);
        Ok(file)
    }

    /// Opens a file. If the process has run out of descriptors, those that are kept here are closed.
    pub fn open_uncached(&self, path: &Path) -> io::Result<File> {
        let open = || open_without_links(path, self.runtime.settings.allow_other);
        let opened = match open() {
            Err(Errno::MFILE | Errno::NFILE) => {
                self.close_unused(Duration::ZERO);
                open()
            }
            other => other,
        };
        match opened {
            Err(Errno::LOOP) => Err(crate::changed()),
            other => Ok(other?),
        }
    }
}

fn empty_cache() -> LruCache<u64, Descriptor> {
    let capacity = descriptor_limit::get() / SHARE_OF_LIMIT;
    // Any read needs one descriptor, whatever the limit.
    LruCache::sparse(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN))
}

/// Opens a path that was found free of symbolic links. It fails if one has been put in since, and it does not
/// wait if a FIFO has.
fn open_without_links(path: &Path, is_for_others: bool) -> Result<File, Errno> {
    let resolve = ResolveFlags::NO_SYMLINKS;
    let descriptor = match rustix::fs::openat2(CWD, path, READ_FLAGS, Mode::empty(), resolve) {
        // Linux before 5.6 lacks the call, and some sandboxes forbid it.
        Err(Errno::NOSYS | Errno::PERM) if is_for_others => open_and_compare_path(path),
        Err(Errno::NOSYS | Errno::PERM) => rustix::fs::open(path, READ_FLAGS, Mode::empty()),
        other => other,
    };
    descriptor.map(File::from)
}

/// A version names no filesystem. So another user could swap a folder on the way for a link, to have us open a closed
/// file that has the same inode number on another one.
fn open_and_compare_path(path: &Path) -> Result<OwnedFd, Errno> {
    let descriptor = rustix::fs::open(path, READ_FLAGS, Mode::empty())?;
    let link = format!("/proc/self/fd/{}", descriptor.as_raw_fd());
    let real_path = rustix::fs::readlink(link, Vec::new())?;
    if real_path.as_bytes() != path.as_os_str().as_bytes() {
        return Err(Errno::LOOP);
    }
    Ok(descriptor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_openat2_a_link_on_the_way_is_still_refused() {
        assert!(open_and_compare_path(Path::new("/proc/version")).is_ok());
        let by_link = open_and_compare_path(Path::new("/proc/self/status"));
        assert_eq!(by_link.err(), Some(Errno::LOOP));
    }
}
