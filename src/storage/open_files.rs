//! A bounded set of open descriptors.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::base::error::Result;

const CAPACITY: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub struct OpenFiles(Mutex<LruCache<u64, Arc<File>>>);

impl Default for OpenFiles {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }
}

impl OpenFiles {
    pub fn get(&self, id: u64, open: impl FnOnce() -> Result<File>) -> Result<Arc<File>> {
        if let Some(file) = self.0.lock().get(&id) {
            return Ok(file.clone());
        }
        let file = Arc::new(open()?);
        self.0.lock().put(id, file.clone());
        Ok(file)
    }

    pub fn close(&self, id: u64) {
        self.0.lock().pop(&id);
    }

    /// An idle daemon should not keep deleted files on the disk, or a filesystem from being unmounted.
    pub fn close_all(&self) {
        self.0.lock().clear();
    }

    pub fn len(&self) -> usize {
        self.0.lock().len()
    }
}

/// Opens a path that was found free of symbolic links. It fails if one has been put in since, and does
/// not wait if a FIFO has.
pub fn open_real(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOFOLLOW;
    let descriptor = match rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        // Linux before 5.6, or a sandbox that does not know the call.
        Err(Errno::NOSYS | Errno::PERM) => rustix::fs::open(path, flags, Mode::empty()),
        other => other,
    };
    Ok(descriptor?.into())
}
