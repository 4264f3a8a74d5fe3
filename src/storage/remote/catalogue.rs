//! What is on the servers: whether a path is a file or a folder, a file's version, and a folder's entries.
//!
//! A file's version must come out the same each time, so each site has one way of telling it. That is HEAD where its
//! reply has an ETag or a time. XRootD's has neither, and Pelican's would be that of some cache, so those are asked
//! with PROPFIND.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashSet;
use parking_lot::Mutex;
use reqwest::header::{HeaderName, RANGE};
use reqwest::{Method, StatusCode};

use super::client::Client;
use super::failure::{Attempt, Failure};
use super::pelican::is_pelican;
use super::reply::Reply;
use super::transport::{Request, Target};
use super::{index_page, multistatus};
use crate::base::ids::digest;
use crate::base::limits;
use crate::memory::{BoundedCache, Weighed};
use crate::runtime::Refresh;
use crate::storage::url::site_of;
use crate::storage::{EntryKind, FileIdentity, FileVersion, ListedName};

/// What an answer takes besides its path, and what all may take together.
const ANSWER_BYTES: u64 = 160;
const ALL_ANSWERS_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Folder,
    File(FileFacts),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileFacts {
    pub len: u64,
    pub modified: Option<SystemTime>,
    /// The digest of its ETag.
    pub tag: Option<u64>,
}

impl FileFacts {
    pub fn in_reply(reply: &Reply, len: u64) -> Self {
        Self {
            len,
            modified: reply.last_modified(),
            tag: reply.entity_tag().map(digest),
        }
    }

    pub fn has_validator(&self) -> bool {
        self.modified.is_some() || self.tag.is_some()
    }

    /// In a version, zero stands for what the server does not tell.
    pub fn version(&self, path: &Path) -> FileVersion {
        let modified = self.modified.unwrap_or(SystemTime::UNIX_EPOCH);
        let identity = FileIdentity {
            device: self.tag.unwrap_or(0),
            inode: digest(path),
        };
        FileVersion {
            identity,
            len: self.len,
            modified,
            changed: modified,
        }
    }

    pub fn in_version(version: &FileVersion) -> Self {
        Self {
            len: version.len,
            modified: Some(version.modified).filter(|time| *time != SystemTime::UNIX_EPOCH),
            tag: Some(version.identity.device).filter(|tag| *tag != 0),
        }
    }
}

#[derive(Clone, Copy)]
struct Answer {
    found: Found,
    asked: Instant,
}

pub struct Catalogue {
    /// Every walk through the tree asks for each name, so an answer is kept for half the refresh time.
    lifetime: Duration,
    answers: BoundedCache<PathBuf, Answer>,
    sites_by_propfind: Mutex<HashSet<PathBuf>>,
}

impl Catalogue {
    pub fn new(refresh: Refresh) -> Self {
        Self {
            lifetime: match refresh {
                Refresh::Every(refresh) => refresh / 2,
                Refresh::Never => Duration::MAX,
            },
            answers: BoundedCache::new(ALL_ANSWERS_BYTES),
            sites_by_propfind: Mutex::default(),
        }
    }

    /// A folder is not asked about twice. If it has gone, listing it or looking into it says so.
    pub fn find(&self, client: &Client, path: &Path) -> Attempt<Found> {
        match self.answers.get(&path.into()) {
            Some(answer)
                if answer.found == Found::Folder || answer.asked.elapsed() < self.lifetime =>
            {
                Ok(answer.found)
            }
            _ => self.find_anew(client, path),
        }
    }

    pub fn find_anew(&self, client: &Client, path: &Path) -> Attempt<Found> {
        let asked = Instant::now();
        let found = self.ask(client, path)?;
        self.remember(path.into(), found, asked);
        // A server may deny that a folder exists, and serve its files all the same.
        if path != site_of(path) {
            self.remember(
                path.parent().expect("it is below its site").into(),
                Found::Folder,
                asked,
            );
        }
        Ok(found)
    }

    pub fn forget(&self, path: &Path) {
        self.answers.remove(&path.into());
    }

    fn remember(&self, path: PathBuf, found: Found, asked: Instant) {
        let bytes = ANSWER_BYTES + path.as_os_str().len() as u64;
        self.answers.put(
            path,
            Weighed {
                value: Answer { found, asked },
                bytes,
            },
        );
    }

    fn is_by_propfind(&self, path: &Path) -> bool {
        self.sites_by_propfind.lock().contains(site_of(path))
    }

    fn ask(&self, client: &Client, path: &Path) -> Attempt<Found> {
        if self.is_by_propfind(path) {
            return properties(client, path);
        }
        let mut by_head = None;
        if !is_pelican(path) {
            match head(client, path)? {
                Found::File(facts) if !facts.has_validator() => by_head = Some(Found::File(facts)),
                certain => return Ok(certain),
            }
        }
        match properties(client, path) {
            Ok(found) => {
                self.sites_by_propfind.lock().insert(site_of(path).into());
                Ok(found)
            }
            Err(failure) if !refuses_propfind(&failure) => Err(failure),
            Err(_) => match by_head {
                Some(found) => Ok(found),
                None => Ok(without_validators(head(client, path)?)),
            },
        }
    }

    pub fn list(&self, client: &Client, folder: &Path) -> Attempt<Vec<ListedName>> {
        let asked = Instant::now();
        let by_propfind = client.exchange(
            folder,
            &propfind(Target::Folder, 1),
            multistatus::entries_in,
        );
        let outcome = match by_propfind {
            Ok(entries) => Ok(self.remember_entries(folder, entries, asked)),
            Err(failure) if refuses_propfind(&failure) && !self.is_by_propfind(folder) => {
                self.list_by_index(client, folder)
            }
            Err(failure) => Err(failure),
        };
        if outcome.as_ref().is_err_and(Failure::is_absence) {
            self.forget(folder);
        }
        let mut names = outcome?;
        // A page may link to an entry twice, by its icon and by its name.
        names.sort_by(|a, b| a.name.cmp(&b.name));
        names.dedup_by(|a, b| a.name == b.name);
        Ok(names)
    }

    fn remember_entries(
        &self,
        folder: &Path,
        entries: Vec<multistatus::Entry>,
        asked: Instant,
    ) -> Vec<ListedName> {
        let tells_versions = self.is_by_propfind(folder);
        let mut names = Vec::new();
        for multistatus::Entry { name, found } in entries {
            match found {
                Some(found) if found == Found::Folder || tells_versions => {
                    self.remember(folder.join(&name), found, asked)
                }
                _ => {}
            }
            let kind = found.map(|found| {
                if found == Found::Folder {
                    EntryKind::Directory
                } else {
                    EntryKind::File
                }
            });
            names.push(ListedName { name, kind });
        }
        names
    }

    fn list_by_index(&self, client: &Client, folder: &Path) -> Attempt<Vec<ListedName>> {
        let request = Request {
            method: Method::GET,
            header: None,
            target: Target::Folder,
        };
        let names = client.exchange(folder, &request, index_page::entries_in)?;
        for subfolder in names
            .iter()
            .filter(|entry| entry.kind == Some(EntryKind::Directory))
        {
            self.remember(folder.join(&subfolder.name), Found::Folder, Instant::now());
        }
        Ok(names)
    }
}

fn propfind(target: Target, depth: u8) -> Request {
    Request {
        method: Method::from_bytes(b"PROPFIND").expect("it is a valid method"),
        header: Some((HeaderName::from_static("depth"), depth.to_string())),
        target,
    }
}

/// Servers have many ways of saying that they know no WebDAV. If one means more, the next request meets that too.
fn refuses_propfind(failure: &Failure) -> bool {
    !failure.may_pass && failure.status.is_some()
}

fn properties(client: &Client, path: &Path) -> Attempt<Found> {
    client.exchange(path, &propfind(Target::File, 0), multistatus::own_entry_in)
}

fn without_validators(found: Found) -> Found {
    match found {
        Found::File(facts) => Found::File(FileFacts {
            len: facts.len,
            modified: None,
            tag: None,
        }),
        Found::Folder => Found::Folder,
    }
}

fn head(client: &Client, path: &Path) -> Attempt<Found> {
    let head_of = |target| Request {
        method: Method::HEAD,
        header: None,
        target,
    };
    let failure = match client.exchange(path, &head_of(Target::Unknown), |reply| {
        found_in(reply, path)
    }) {
        Ok(Some(found)) => return Ok(found),
        Ok(None) => return first_byte(client, path),
        Err(failure) if failure.may_pass || failure.status.is_none() => return Err(failure),
        Err(failure) => failure,
    };
    // Some servers know a folder only with its slash. If this fails too, the first failure says more.
    let with_slash = client.exchange(path, &head_of(Target::Folder), |reply| Ok(reply.is_html()));
    match with_slash {
        Ok(true) => Ok(Found::Folder),
        Err(passing) if passing.may_pass => Err(passing),
        _ if failure.is_absence() => Err(failure),
        // A signed URL is valid for GET alone.
        _ => first_byte(client, path),
    }
}

fn first_byte(client: &Client, path: &Path) -> Attempt<Found> {
    let request = Request {
        method: Method::GET,
        header: Some((RANGE, "bytes=0-0".into())),
        target: Target::Unknown,
    };
    client.exchange(path, &request, |reply| {
        let no_size = reply.fault("the server does not tell its size");
        found_in(reply, path)?.ok_or(no_size)
    })
}

/// None for a file whose size the reply does not tell.
fn found_in(reply: Reply, path: &Path) -> Attempt<Option<Found>> {
    let is_page_of_folder =
        reply.is_html() && (path.extension().is_none() || path == site_of(path));
    let len = match reply.status() {
        StatusCode::PARTIAL_CONTENT => reply.content_range().map(|(_, total)| total),
        _ => reply.content_length(),
    };
    let found = match len {
        _ if reply.status().is_redirection() || is_page_of_folder => Some(Found::Folder),
        Some(len) if len > limits::REMOTE_FILE_BYTES => return Err(too_large(&reply)),
        Some(len) => Some(Found::File(FileFacts::in_reply(&reply, len))),
        None => None,
    };
    reply.discard();
    Ok(found)
}

pub fn too_large(reply: &Reply) -> Failure {
    reply.fault(format_args!(
        "a file's size passes the limit of {}",
        limits::in_bytes(limits::REMOTE_FILE_BYTES)
    ))
}
