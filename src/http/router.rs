//! All the kinds of storage as one: a URL goes to its server, and any other path to the local filesystem.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::RemoteStorage;
use gwfs_runtime::Runtime;
use gwfs_saved::IndexKey;
use gwfs_storage::LocalStorage;
use gwfs_storage::url::{SourceUrl, is_url};
use gwfs_storage::{
    FileVersion, ListedName, NamedBy, OpenFile, OpenedVersion, Route, Space, Stat, Storage,
};

pub struct Router {
    local: LocalStorage,
    remote: RemoteStorage,
}

impl Router {
    pub fn shared(runtime: &Arc<Runtime>) -> Arc<dyn Storage> {
        Arc::new(Self {
            local: LocalStorage::new(runtime),
            remote: RemoteStorage::new(runtime),
        })
    }

    fn storage_of(&self, path: &Path) -> &dyn Storage {
        if is_url(path) {
            &self.remote
        } else {
            &self.local
        }
    }
}

impl Storage for Router {
    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.storage_of(path).stat(path)
    }

    fn stat_with_route(
        &self,
        path: &Path,
        known: Option<(&Path, &Route)>,
    ) -> io::Result<(Stat, Route)> {
        self.storage_of(path).stat_with_route(path, known)
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        self.storage_of(path).read_link(path)
    }

    fn list(&self, path: &Path, version: &FileVersion) -> io::Result<Vec<ListedName>> {
        self.storage_of(path).list(path, version)
    }

    fn open(&self, path: &Path, version: &FileVersion) -> io::Result<Box<dyn OpenFile>> {
        self.storage_of(path).open(path, version)
    }

    fn open_latest(&self, path: &Path) -> io::Result<Option<OpenedVersion>> {
        self.storage_of(path).open_latest(path)
    }

    fn may_read(&self, path: &Path) -> bool {
        self.storage_of(path).may_read(path)
    }

    fn index_key(&self, path: &Path, version: &FileVersion) -> Option<IndexKey> {
        self.storage_of(path).index_key(path, version)
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        self.storage_of(path).space(path)
    }

    fn descriptor_count(&self) -> usize {
        self.local.descriptor_count()
    }

    fn close_descriptors(&self, unused_for: Duration) {
        self.local.close_descriptors(unused_for);
    }

    fn introduce(&self, url: &SourceUrl, named_by: NamedBy) {
        self.remote.introduce(url, named_by);
    }

    fn stop_threads(&self) {
        self.remote.stop_threads();
    }
}
