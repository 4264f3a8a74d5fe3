//! Storage behind HTTP: web servers, XRootD, and Pelican federations such as the OSDF.
//!
//! `stat_cache` finds out what is there, and `file` reads it. Both ask through `client`, which follows redirects,
//! tries again, and decides where a credential may go.
//!
//! This crate is internal to gwfs: any release may change it.

mod client;
mod credentials;
mod failure;
mod fetches;
mod file;
mod index_page;
mod listing;
mod multistatus;
mod pages;
mod redirects;
mod reply;
mod retry;
mod router;
mod stat_cache;
mod transport;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hashbrown::HashSet;
use parking_lot::Mutex;

use client::Client;
use fetches::Fetches;
use file::RemoteFile;
use gwfs_base::ids::digest;
use gwfs_runtime::Runtime;
use gwfs_saved::IndexKey;
use gwfs_storage::url::{SourceUrl, tag_of, top_of};
use gwfs_storage::{
    Access, EntryKind, FileIdentity, FileVersion, ListedName, NamedBy, OpenFile, Route, Space,
    Stat, Storage, Waypoint,
};
use pages::Pages;
pub use router::Router;
use stat_cache::{FileFacts, Found, StatCache};

/// What all remote files share.
struct Shared {
    runtime: Arc<Runtime>,
    client: Client,
    stat_cache: StatCache,
    pages: Pages,
    fetches: Fetches,
    sites_without_ranges: Mutex<HashSet<PathBuf>>,
}

impl Shared {
    /// The key of a file in the saved index. Nothing is saved of a URL with a query or a password, which is part of its
    /// identity and a secret. Nor of a file whose version would not show that it has been replaced.
    fn index_key(&self, path: &Path, version: &FileVersion) -> Option<IndexKey> {
        if tag_of(path).is_some() || !FileFacts::in_version(version).has_validator() {
            return None;
        }
        let user = rustix::process::geteuid().as_raw();
        let owner = self.client.credentials.apply_to(path).then_some(user);
        Some(IndexKey::new(path, owner, version.key()))
    }
}

pub struct RemoteStorage {
    shared: Arc<Shared>,
    /// The time at which the storage was opened. It stands for the time of every folder, which most servers do not
    /// tell.
    started: SystemTime,
}

impl RemoteStorage {
    /// Contacts nobody, and starts no thread, until the first request.
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        let shared = Shared {
            runtime: runtime.clone(),
            client: Client::new(runtime),
            stat_cache: StatCache::new(runtime),
            pages: Pages::new(runtime),
            fetches: Fetches::default(),
            sites_without_ranges: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            started: SystemTime::now(),
        }
    }

    /// A folder's version never repeats, since nothing but a new listing can show that it has not changed.
    fn folder_version(&self) -> FileVersion {
        FileVersion {
            serial: None,
            len: 0,
            modified: self.started,
            changed: SystemTime::now(),
            is_offline: false,
        }
    }

    /// What is fetched with a credential is for the user who mounted.
    fn access(&self, path: &Path, is_directory: bool) -> Access {
        let open = open_to_all(is_directory);
        if self.shared.client.credentials.apply_to(path) {
            open.owner_only()
        } else {
            open
        }
    }
}

fn identity(path: &Path) -> FileIdentity {
    FileIdentity {
        device: digest(path),
        inode: 0,
    }
}

fn open_to_all(is_directory: bool) -> Access {
    let user = rustix::process::geteuid().as_raw();
    let group = rustix::process::getegid().as_raw();
    Access::new(user, group, 0o555, is_directory)
}

impl Storage for RemoteStorage {
    fn stat(&self, path: &Path) -> io::Result<Stat> {
        let (kind, version) = match self.shared.stat_cache.find(&self.shared.client, path)? {
            Found::Folder => (EntryKind::Directory, self.folder_version()),
            Found::File(facts) => (EntryKind::File, facts.version()),
        };
        Ok(Stat {
            kind,
            identity: identity(path),
            version,
            access: self.access(path, kind == EntryKind::Directory),
            born: None,
        })
    }

    /// Gives the site's credential as a folder above the whole site, and not as a mode of each file. So the mounting
    /// user, who has passed that folder at the root of the mount, finds those files joined in `@all`.
    fn stat_with_route(
        &self,
        path: &Path,
        _known: Option<(&Path, &Route)>,
    ) -> io::Result<(Stat, Route)> {
        let stat = self.stat(path)?;
        let lookup_access = Waypoint {
            identity: identity(top_of(path)),
            access: self.access(path, true),
        };
        let entry = Waypoint {
            identity: identity(path),
            access: open_to_all(stat.kind == EntryKind::Directory),
        };
        Ok((stat, vec![lookup_access, entry]))
    }

    fn read_link(&self, _path: &Path) -> io::Result<PathBuf> {
        Err(io::Error::other("a server has no symbolic links"))
    }

    fn list(&self, path: &Path, _version: &FileVersion) -> io::Result<Vec<ListedName>> {
        Ok(self.shared.stat_cache.list(&self.shared.client, path)?)
    }

    fn open(&self, path: &Path, version: &FileVersion) -> io::Result<Box<dyn OpenFile>> {
        self.shared.runtime.counters.files_opened.add(1);
        Ok(Box::new(RemoteFile::new(&self.shared, path, version)))
    }

    /// The server has told this process the version, and what a credential has fetched is saved under its user alone.
    fn may_read(&self, _path: &Path) -> bool {
        true
    }

    fn index_key(&self, path: &Path, version: &FileVersion) -> Option<IndexKey> {
        self.shared.index_key(path, version)
    }

    fn space(&self, _path: &Path) -> io::Result<Space> {
        Ok(Space {
            block_size: pages::PAGE,
            blocks: 0,
            free_blocks: 0,
            available_blocks: 0,
            files: 0,
            free_files: 0,
        })
    }

    fn descriptor_count(&self) -> usize {
        0
    }

    /// Idle connections close by themselves.
    fn close_descriptors(&self, _unused_for: Duration) {}

    fn introduce(&self, url: &SourceUrl, named_by: NamedBy) {
        self.shared.client.credentials.introduce(url, named_by);
    }

    fn stop_threads(&self) {
        self.shared.client.stop_threads();
    }
}

/// Takes `bytes` for an index page. Only a panic, a hang or a name that no file can have is a fault.
pub fn exercise_index_page(mut bytes: &[u8]) {
    let folder = url::Url::parse("http://host/a%20b/").unwrap();
    if let Ok(page) = index_page::parse(&folder, &mut bytes) {
        assert_possible_names(&page.entries);
    }
}

/// Likewise for a reply to PROPFIND.
pub fn exercise_propfind(bytes: &[u8]) {
    for is_encoded in [true, false] {
        if let Ok(entries) = multistatus::parse("/a%20b/", is_encoded, &mut &*bytes) {
            assert_possible_names(&entries);
        }
    }
}

fn assert_possible_names(entries: &listing::Entries) {
    for entry in &entries.all {
        let name = entry.listed.name.as_encoded_bytes();
        assert!(
            gwfs_storage::url::file_name(name.into()).is_some(),
            "{name:?}"
        );
    }
}
