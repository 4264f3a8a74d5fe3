//! One entry of the tree as it is now, and the step from it to its children.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::SystemTime;

use super::access::Access;
use super::files::DetectedFile;
use super::mirror::{Mirror, SourceEntry};
use super::{catalog, status};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits;
use crate::memory::{Object, ObjectKey};
use crate::model::{Content, Folder, Group, Kind, Node};
use crate::runtime::{Runtime, unique_id};
use crate::storage::digest;
use crate::view;

pub const ALL: &str = "@all";
pub const OWN: &str = ".gwfs";
pub const ERRORS: &str = "errors.txt";

#[derive(Clone)]
pub enum Body {
    Folder(Arc<SourceEntry>),
    All(Arc<SourceEntry>),
    Own,
    /// A file, or anything inside a data file or data set. The number is the same for the same node.
    Inner(u64, Node),
}

#[derive(Clone)]
pub struct TreeItem {
    pub body: Body,
    pub access: Access,
    pub modified: SystemTime,
    /// The identities of the source's files and folders that the path leads through, as one number.
    lineage: u64,
    /// A file's bytes never change while this stays the same.
    content_version: u64,
    /// Whether everyone may read it who may read the root.
    pub public: bool,
    /// Whether it is made anew for each look-up.
    pub volatile: bool,
    pub depth: usize,
    /// Its entry in the cache. Each entry holds the one above it, so that a path stays known while its end is:
    /// opening a join of thousands of files would otherwise evict the very path that leads to it.
    pub held: Option<Object>,
}

struct Opened {
    group: Arc<dyn Group>,
    _above: Option<Object>,
}

struct Found {
    id: u64,
    node: Node,
    _above: Arc<Opened>,
}

impl TreeItem {
    pub fn root(mirror: &Mirror) -> Result<Self> {
        let place = mirror.root()?;
        let is_list = !place.is_directory && DetectedFile::of(mirror, &place)?.format.is_none();
        let place = if is_list { mirror.as_list(place)? } else { place };
        // A list is often replaced by a longer one, and its entries are no less the same files for that.
        let lineage = if is_list { digest(place.access) } else { place.identity };
        Ok(Self { public: true, lineage, ..Self::of(mirror, place)? })
    }

    /// While this stays the same, a directory is the same directory, and a file has the same bytes.
    pub fn version(&self) -> u64 {
        digest((self.lineage, (self.kind() == Kind::File).then_some(self.content_version)))
    }

    fn of(mirror: &Mirror, place: SourceEntry) -> Result<Self> {
        let (access, modified, public) = (place.access, place.modified, catalog::may_join(mirror, &place));
        let item = Self {
            body: Body::Own,
            access,
            modified,
            lineage: place.identity,
            content_version: 0,
            public,
            volatile: false,
            depth: 0,
            held: None,
        };
        if place.is_directory {
            return Ok(Self { body: Body::Folder(Arc::new(place)), ..item });
        }
        let slot = DetectedFile::slot(mirror, &place)?;
        let version = DetectedFile::in_slot(&slot, mirror, &place)?;
        let item = Self { content_version: digest((version.source.stamp, access)), held: Some(slot), ..item };
        Ok(item.holding(Body::Inner(version.source.id, version.node())))
    }

    pub fn kind(&self) -> Kind {
        if let Body::Inner(_, node) = &self.body { node.kind() } else { Kind::Directory }
    }

    pub fn content(&self) -> Option<&Arc<dyn Content>> {
        if let Body::Inner(_, Node::File(content)) = &self.body { Some(content) } else { None }
    }

    /// A file's exact size; 0 for a directory.
    pub fn size(&self, runtime: &Runtime) -> Result<u64> {
        let Some(content) = self.content() else { return Ok(0) };
        let (cheap, size) = (content.len_is_cheap(), content.len()?);
        // The measuring may have passed so much through the cache that this entry, with its result, was evicted.
        if !cheap {
            runtime
                .cache
                .object(&ObjectKey::Numbered(unique_id(), "measured", 0), || Ok(self.held.clone()))?;
        }
        Ok(size)
    }

    /// An entry that takes its owner, times and readers from this one.
    pub fn holding(&self, body: Body) -> Self {
        let mut item = Self { body, held: self.held.clone(), ..*self };
        item.access = if item.kind() == Kind::File { self.access.file() } else { self.access.directory() };
        item
    }

    fn snapshot(&self, text: Vec<u8>) -> Self {
        let (version, node) = (digest(&text), Node::sized(text.len() as u64, Arc::new(text)));
        // An inode keeps this for as long as the kernel likes, so it must keep nothing else.
        Self {
            content_version: version,
            volatile: true,
            held: None,
            modified: SystemTime::now(),
            ..self.holding(Body::Inner(0, node))
        }
    }

    /// An entry of this kind that is good for nothing but its name.
    pub fn stand_in(&self, kind: Kind) -> Self {
        let item = if kind == Kind::File { self.snapshot(Vec::new()) } else { self.holding(Body::Own) };
        Self { volatile: true, held: None, access: Access { mode: 0, ..self.access }, ..item }
    }

    pub fn child(&self, mirror: &Arc<Mirror>, name: &OsStr) -> Result<Self> {
        self.find_child(mirror, name).map_err(|error| {
            if error.kind() != ErrorKind::NotFound || name.len() <= crate::model::NAME_MAX {
                return error;
            }
            Error::routine(ErrorKind::NameTooLong, format_args!("{}: the name is too long", name.display()))
        })
    }

    fn find_child(&self, mirror: &Arc<Mirror>, name: &OsStr) -> Result<Self> {
        let missing = || Error::not_found(name.display());
        if self.depth >= limits::PATH_DEPTH {
            return Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{}: the path passes the limit of 128 levels", name.display()),
            ));
        }
        let child = match &self.body {
            _ if self.depth == 0 && name == OWN => self.holding(Body::Own),
            Body::Own if name == "status.json" => self.snapshot(status::text(mirror)),
            #[cfg(test)]
            Body::Own if name == "panic" => panic!("on purpose"),
            Body::Own => return Err(missing()),
            Body::Folder(place) if name == ALL => self.holding(Body::All(place.clone())),
            Body::Folder(place) => match &place.list {
                Some(list) if name == ERRORS && list.entry(name).is_none() => self.snapshot(
                    Some(list.problems(mirror).text()).filter(|text| !text.is_empty()).ok_or_else(missing)?,
                ),
                _ => {
                    let child = Self::of(mirror, mirror.child(place, self.true_name(name))?)?;
                    let lineage = digest((self.lineage, child.lineage));
                    Self { public: self.public && child.public, lineage, ..child }
                }
            },
            Body::All(place) => {
                let (datasets, catalog) = catalog::datasets(mirror, place)?;
                let dataset = &datasets.all
                    [name.to_str().and_then(|name| datasets.names.position(name)).ok_or_else(missing)?];
                Self {
                    content_version: dataset.id,
                    modified: dataset.modified,
                    held: Some(catalog),
                    ..self.holding(Body::Inner(dataset.id, dataset.node()))
                }
            }
            Body::Inner(id, _) => {
                // LAL, make and scp give a colon a meaning. No entry has `%3A` in its name, as `%` is itself encoded.
                let (runtime, text) =
                    (&mirror.runtime, name.to_str().ok_or_else(missing)?.replace("%3A", ":"));
                let find = || {
                    let above = self.opened(runtime)?;
                    Ok(Found { id: unique_id(), node: above.group.child(&text)?, _above: above })
                };
                let found = runtime.cache.object(&ObjectKey::Named(*id, (&text).into()), find)?;
                let body = Body::Inner(found.id, found.node.clone());
                Self { held: Some(found), ..self.holding(body) }
            }
        };
        Ok(Self { depth: self.depth + 1, ..child })
    }

    /// The entries of a directory inside a data file or data set.
    pub fn group(&self, runtime: &Arc<Runtime>) -> Result<Arc<dyn Group>> {
        Ok(self.opened(runtime)?.group.clone())
    }

    /// Damage leaves only errors.txt.
    fn opened(&self, runtime: &Arc<Runtime>) -> Result<Arc<Opened>> {
        let Body::Inner(id, node) = &self.body else {
            return Err(Error::new(ErrorKind::NotADirectory, "not a directory"));
        };
        runtime.cache.object(&ObjectKey::Numbered(*id, "group", 0), || {
            let group = view::directory(runtime, node.clone()).or_else(|error| {
                let error = error.into_damage()?;
                runtime.log.error(&error, self.public);
                Ok(Arc::new(Folder::broken(error)) as _)
            })?;
            Ok(Opened { group, _above: self.held.clone() })
        })
    }

    /// Whether a name on the disk is one of ours, or one of ours followed by any number of `~2`.
    fn is_reserved(&self, name: &OsStr) -> bool {
        let mut stem = name.as_bytes();
        while let Some(shorter) = stem.strip_suffix(b"~2") {
            stem = shorter;
        }
        stem == ALL.as_bytes() || (self.depth == 0 && stem == OWN.as_bytes())
    }

    /// An entry on the disk gives way to ours, and is shown with `~2`.
    pub fn shown_name(&self, mut name: OsString) -> OsString {
        name.extend(self.is_reserved(&name).then_some(OsStr::new("~2")));
        name
    }

    fn true_name<'a>(&self, name: &'a OsStr) -> &'a OsStr {
        name.as_bytes().strip_suffix(b"~2").filter(|_| self.is_reserved(name)).map_or(name, OsStr::from_bytes)
    }
}
