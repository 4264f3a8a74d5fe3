//! What is on the servers: whether a path is a file or a folder, a file's version, and a folder's entries.
//!
//! A file's version must come out the same each time, so each site has one way of telling it. That is HEAD where its
//! reply has a time. XRootD's has none, at most an ETag that is an inode number, so it is asked with PROPFIND. So is
//! Pelican, where the time would be that of some cache.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashMap;
use parking_lot::Mutex;
use reqwest::header::RANGE;
use reqwest::{Method, StatusCode};

use super::client::Client;
use super::client::pelican::is_pelican;
use super::failure::{Attempt, Failure};
use super::listing::{Entries, RemoteEntry};
use super::reply::Reply;
use super::transport::{Request, Target};
use super::{index_page, multistatus};
use gwfs_base::ids::StableHash;
use gwfs_base::{job, limits};
use gwfs_memory::{BoundedCache, Weighed};
use gwfs_runtime::{Refresh, Runtime};
use gwfs_storage::url::{shown, site_of, top_of};
use gwfs_storage::{EntryKind, FileVersion, ListedName};

/// A server can be set up anew, so its refusal of PROPFIND is put to the test again after this long.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(600);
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
            tag: reply.entity_tag().map(StableHash::of),
        }
    }

    pub fn has_validator(&self) -> bool {
        self.modified.is_some() || self.tag.is_some()
    }

    /// The version of the file. Its times are zero if the server tells none.
    pub fn version(&self) -> FileVersion {
        let modified = self.modified.unwrap_or(SystemTime::UNIX_EPOCH);
        FileVersion {
            serial: self.tag,
            len: self.len,
            modified,
            changed: modified,
            is_offline: false,
        }
    }

    pub fn in_version(version: &FileVersion) -> Self {
        Self {
            len: version.len,
            modified: Some(version.modified).filter(|time| *time != SystemTime::UNIX_EPOCH),
            tag: version.serial,
        }
    }
}

#[derive(Clone, Copy)]
struct CachedAnswer {
    found: Found,
    asked: Instant,
}

/// What is known of a site's PROPFIND.
#[derive(Clone, Copy, PartialEq)]
enum Propfind {
    /// PROPFIND is the site's way of telling versions.
    TellsVersions,
    Refused(Instant),
}

pub struct StatCache {
    runtime: Arc<Runtime>,
    /// Every walk through the tree asks for each name, so an answer is kept for half the refresh time.
    lifetime: Duration,
    answers: BoundedCache<PathBuf, CachedAnswer>,
    propfind_by_site: Mutex<HashMap<PathBuf, Propfind>>,
}

impl StatCache {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            lifetime: match runtime.settings.refresh {
                Refresh::Every(refresh) => refresh / 2,
                Refresh::Never => Duration::MAX,
            },
            answers: BoundedCache::new(ALL_ANSWERS_BYTES),
            propfind_by_site: Mutex::default(),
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
        self.refuse_path_through_file(path)?;
        let found = self.ask(client, path)?;
        self.remember(path.into(), found, asked);
        // A server may deny that a folder exists, and serve its files all the same.
        if path != top_of(path) {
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
                value: CachedAnswer { found, asked },
                bytes,
            },
        );
    }

    /// XRootD answers such a path as if it were failing. Only PROPFIND can be trusted to tell a file from a folder.
    fn refuse_path_through_file(&self, path: &Path) -> Attempt<()> {
        let is_file = |above: &Path| {
            let answer = self.answers.get(&above.into());
            answer.is_some_and(|answer| {
                answer.found != Found::Folder && answer.asked.elapsed() < self.lifetime
            })
        };
        if self.is_by_propfind(path) && path.ancestors().skip(1).any(is_file) {
            return Err(Failure {
                kind: ErrorKind::NotADirectory,
                ..Failure::new("not a directory")
            });
        }
        Ok(())
    }

    fn is_by_propfind(&self, path: &Path) -> bool {
        self.propfind_by_site.lock().get(&site_of(path)) == Some(&Propfind::TellsVersions)
    }

    fn refuses_propfind(&self, path: &Path) -> bool {
        let known = self.propfind_by_site.lock().get(&site_of(path)).copied();
        matches!(known, Some(Propfind::Refused(when)) if when.elapsed() < REFUSAL_LIFETIME)
    }

    /// Notes how a site answers PROPFIND. Nothing is noted of a federation, whose servers differ.
    fn note(&self, path: &Path, propfind: Propfind) {
        if !is_pelican(path) && !self.is_by_propfind(path) {
            self.propfind_by_site.lock().insert(site_of(path), propfind);
        }
    }

    fn ask(&self, client: &Client, path: &Path) -> Attempt<Found> {
        let own_properties = Request::propfind(Target::File, 0);
        if self.is_by_propfind(path) {
            return client.exchange(path, &own_properties, found_by_propfind);
        }
        if is_pelican(path) {
            return match client.probe(path, &own_properties, found_by_propfind) {
                Err(failure) if may_know_no_webdav(&failure) => {
                    Ok(without_validators(head(client, path)?))
                }
                outcome => outcome,
            };
        }
        let by_head = head(client, path)?;
        let lacks_time = matches!(by_head, Found::File(FileFacts { modified: None, .. }));
        if !lacks_time || self.refuses_propfind(path) {
            return Ok(by_head);
        }
        match client.probe(path, &own_properties, found_by_propfind) {
            Ok(found) => {
                self.note(path, Propfind::TellsVersions);
                Ok(found)
            }
            Err(failure) if may_know_no_webdav(&failure) => {
                self.note_refusal(path, &failure);
                Ok(by_head)
            }
            Err(failure) => Err(failure),
        }
    }

    /// Notes a PROPFIND that has failed where another request has not.
    fn note_refusal(&self, path: &Path, failure: &Failure) {
        // The file may have gone between the two, or the request been cancelled.
        if !failure.is_absence() && !job::is_cancelled() {
            self.note(path, Propfind::Refused(Instant::now()));
        }
    }

    pub fn list(&self, client: &Client, folder: &Path) -> Attempt<Vec<ListedName>> {
        let outcome = self.list_in_any_way(client, folder);
        if outcome.as_ref().is_err_and(Failure::is_absence) {
            self.forget(folder);
        }
        let mut names = outcome?;
        names.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        // A page may link to an entry in several places. One link with a slash shows that it is a folder.
        names.dedup_by(|later, kept| {
            let is_repeat = later.name == kept.name;
            if is_repeat && later.kind == Some(EntryKind::Directory) {
                kept.kind = later.kind;
            }
            is_repeat
        });
        Ok(names)
    }

    fn list_in_any_way(&self, client: &Client, folder: &Path) -> Attempt<Vec<ListedName>> {
        let asked = Instant::now();
        let properties = Request::propfind(Target::Folder, 1);
        let take = |mut reply: Reply| {
            let tells_versions =
                self.is_by_propfind(folder) || (is_pelican(folder) && !reply.is_from_cache);
            let entries = multistatus::entries_in(&mut reply)?;
            Ok(self.remember_entries(folder, entries, tells_versions, asked))
        };
        let by_index = || {
            let take = |reply| index_page::entries_in(reply, |warning| self.runtime.warn(warning));
            let entries =
                client.exchange(folder, &Request::plain(Method::GET, Target::Folder), take)?;
            Ok(self.remember_entries(folder, entries, false, asked))
        };
        if self.is_by_propfind(folder) {
            return client.exchange(folder, &properties, take);
        }
        if self.refuses_propfind(folder) {
            return match by_index() {
                // A part of the site may have WebDAV and no index. If not, the first failure says more.
                Err(
                    failure @ Failure {
                        may_pass: false, ..
                    },
                ) => client.probe(folder, &properties, take).or(Err(failure)),
                outcome => outcome,
            };
        }
        match client.probe(folder, &properties, take) {
            Err(failure) if may_know_no_webdav(&failure) => {
                let names = by_index()?;
                self.note_refusal(folder, &failure);
                Ok(names)
            }
            outcome => outcome,
        }
    }

    fn remember_entries(
        &self,
        folder: &Path,
        entries: Entries,
        tells_versions: bool,
        asked: Instant,
    ) -> Vec<ListedName> {
        for entry in &entries.all {
            match found_in_entry(entry) {
                // A file that is too large is refused when it is asked about.
                Some(Found::File(facts))
                    if !tells_versions || facts.len > limits::REMOTE_FILE_BYTES => {}
                Some(found) => self.remember(folder.join(&entry.listed.name), found, asked),
                None => {}
            }
        }
        // This reuses the memory of the entries.
        let mut names: Vec<_> = entries.all.into_iter().map(|entry| entry.listed).collect();
        names.shrink_to_fit();
        names
    }
}

/// Servers have many ways of saying so. If one means more, the next request meets that too.
fn may_know_no_webdav(failure: &Failure) -> bool {
    failure.is_refusal() || (failure.is_dropped && !failure.may_pass)
}

fn found_in_entry(entry: &RemoteEntry) -> Option<Found> {
    if entry.listed.kind == Some(EntryKind::Directory) {
        return Some(Found::Folder);
    }
    let (len, modified) = entry.facts?;
    Some(Found::File(FileFacts {
        len,
        modified,
        tag: None,
    }))
}

fn found_by_propfind(mut reply: Reply) -> Attempt<Found> {
    match multistatus::own_entry_in(&mut reply)?
        .as_ref()
        .and_then(found_in_entry)
    {
        Some(Found::File(facts)) if facts.len > limits::REMOTE_FILE_BYTES => Err(too_large(&reply)),
        Some(found) if reply.is_from_cache => Ok(without_validators(found)),
        Some(found) => Ok(found),
        None => Err(reply.fault("the reply to PROPFIND does not tell its size")),
    }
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
    let head_of = |target| Request::plain(Method::HEAD, target);
    let failure = match client.exchange(path, &head_of(Target::Unknown), |reply| {
        found_in(reply, path)
    }) {
        Ok(Some(found)) => return Ok(found),
        Ok(None) => return first_byte(client, path),
        Err(failure) if !failure.is_refusal() => return Err(failure),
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
        // An API tells of a folder so. Files may lie below it, though it cannot be listed.
        let without_size = match reply.is_from_api() {
            true => Ok(Found::Folder),
            false => Err(reply.fault("the server does not tell its size")),
        };
        found_in(reply, path)?.map_or(without_size, Ok)
    })
}

/// The file or folder that a reply tells of. None for a file whose size the reply does not tell.
fn found_in(reply: Reply, path: &Path) -> Attempt<Option<Found>> {
    let extension = path.extension().filter(|_| path != top_of(path));
    let is_page_of_folder = reply.is_html() && extension.is_none();
    let is_named_as_page =
        extension.is_some_and(|own| own.to_string_lossy().to_lowercase().contains("htm"));
    let len = match reply.status() {
        StatusCode::PARTIAL_CONTENT => reply.content_range().map(|(_, total)| total),
        _ => reply.content_length(),
    };
    let found = match len {
        _ if reply.status().is_redirection() || is_page_of_folder => Some(Found::Folder),
        _ if reply.is_html() && reply.is_renamed && !is_named_as_page => {
            let asked = shown(path);
            return Err(reply.fault(format_args!(
                "{} redirects to this web page, which may be a login page",
                asked.display()
            )));
        }
        Some(len) if len > limits::REMOTE_FILE_BYTES => return Err(too_large(&reply)),
        Some(len) => Some(Found::File(FileFacts::in_reply(&reply, len))),
        None => None,
    };
    reply.discard();
    Ok(found)
}

fn too_large(reply: &Reply) -> Failure {
    reply.fault(format_args!(
        "a file's size passes the limit of {}",
        limits::in_bytes(limits::REMOTE_FILE_BYTES)
    ))
}
