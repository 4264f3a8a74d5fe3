//! Storage for tests, which is slow, fails, hangs or panics on demand.
//!
//! It wraps another storage, and shows each call to the test's hook first. The hook may sleep, block, panic or
//! return an error in place of the answer.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;

use gwfs_saved::IndexKey;
use gwfs_storage::{FileVersion, ListedName, OpenFile, OpenedVersion, Route, Space, Stat, Storage};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Stat,
    ReadLink,
    List,
    Open,
    Read,
    Confirm,
}

type Hook = Arc<dyn Fn(Call, &Path) -> io::Result<()> + Send + Sync>;

/// The test's side of a `FaultyStorage`.
#[derive(Clone, Default)]
pub struct Faults {
    hook: Arc<Mutex<Option<Hook>>>,
    top_of_fixed: Arc<Mutex<Option<PathBuf>>>,
}

impl Faults {
    pub fn set(&self, hook: impl Fn(Call, &Path) -> io::Result<()> + Send + Sync + 'static) {
        *self.hook.lock() = Some(Arc::new(hook));
    }

    pub fn clear(&self) {
        *self.hook.lock() = None;
    }

    /// Has the saved index know the files below `top` by paths and versions that are the same on every machine.
    pub fn give_fixed_identities_below(&self, top: &Path) {
        *self.top_of_fixed.lock() = Some(top.into());
    }

    pub fn around(&self, inner: Arc<dyn Storage>) -> Arc<dyn Storage> {
        Arc::new(FaultyStorage {
            inner,
            faults: self.clone(),
        })
    }

    fn before(&self, call: Call, path: &Path) -> io::Result<()> {
        let hook = self.hook.lock().clone();
        hook.map_or(Ok(()), |hook| hook(call, path))
    }
}

struct FaultyStorage {
    inner: Arc<dyn Storage>,
    faults: Faults,
}

impl FaultyStorage {
    fn wrap(&self, inner: Box<dyn OpenFile>, path: &Path) -> Box<dyn OpenFile> {
        Box::new(FaultyFile {
            inner,
            path: path.into(),
            faults: self.faults.clone(),
        })
    }
}

impl Storage for FaultyStorage {
    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.faults.before(Call::Stat, path)?;
        self.inner.stat(path)
    }

    fn stat_with_route(
        &self,
        path: &Path,
        known: Option<(&Path, &Route)>,
    ) -> io::Result<(Stat, Route)> {
        self.faults.before(Call::Stat, path)?;
        self.inner.stat_with_route(path, known)
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        self.faults.before(Call::ReadLink, path)?;
        self.inner.read_link(path)
    }

    fn list(&self, path: &Path, version: &FileVersion) -> io::Result<Vec<ListedName>> {
        self.faults.before(Call::List, path)?;
        self.inner.list(path, version)
    }

    fn open(&self, path: &Path, version: &FileVersion) -> io::Result<Box<dyn OpenFile>> {
        self.faults.before(Call::Open, path)?;
        Ok(self.wrap(self.inner.open(path, version)?, path))
    }

    fn open_latest(&self, path: &Path) -> io::Result<Option<OpenedVersion>> {
        self.faults.before(Call::Open, path)?;
        let opened = self.inner.open_latest(path)?;
        Ok(opened.map(|OpenedVersion { version, file }| OpenedVersion {
            version,
            file: self.wrap(file, path),
        }))
    }

    fn may_read(&self, path: &Path) -> bool {
        self.faults.before(Call::Stat, path).is_ok() && self.inner.may_read(path)
    }

    fn index_key(&self, path: &Path, version: &FileVersion) -> Option<IndexKey> {
        let Some(top) = self.faults.top_of_fixed.lock().clone() else {
            return self.inner.index_key(path, version);
        };
        let time = UNIX_EPOCH + Duration::new(1_700_000_000, 5);
        let fixed = FileVersion {
            serial: Some(2),
            len: if path.is_dir() { 0 } else { version.len },
            modified: time,
            changed: time,
            is_offline: false,
        };
        let path = Path::new("/archive").join(path.strip_prefix(top).unwrap());
        self.inner.index_key(&path, &fixed)
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        self.faults.before(Call::Stat, path)?;
        self.inner.space(path)
    }

    fn descriptor_count(&self) -> usize {
        self.inner.descriptor_count()
    }

    fn close_descriptors(&self, unused_for: Duration) {
        self.inner.close_descriptors(unused_for);
    }
}

struct FaultyFile {
    inner: Box<dyn OpenFile>,
    path: PathBuf,
    faults: Faults,
}

impl OpenFile for FaultyFile {
    /// No bytes come with the opening, so that every read can be made to fail.
    fn first_bytes(&self) -> &[u8] {
        &[]
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.faults.before(Call::Read, &self.path)?;
        self.inner.read_at(offset, out)
    }

    fn confirm(&self) -> io::Result<()> {
        self.faults.before(Call::Confirm, &self.path)?;
        self.inner.confirm()
    }

    fn had_changed(&self) -> bool {
        self.inner.had_changed()
    }
}
