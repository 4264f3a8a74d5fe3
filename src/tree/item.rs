//! One entry of the tree as it is now, and an open file.
//!
//! An item is made afresh by each step along a path, and is cheap to clone. Its *body* says what it is. The rest it takes
//! from the entries above it: who may read it, its time, and the versions of the files that its path leads through.

use std::sync::{Arc, Weak};
use std::time::SystemTime;

use super::all::JoinPlace;
use super::freshness::FreshnessCutoff;
use super::mirror::SourceEntry;
use super::nodes::CachedNode;
use gwfs_base::error::Result;
use gwfs_base::ids::digest;
use gwfs_base::job;
use gwfs_base::once::OnceResult;
use gwfs_model::{Content, Cost, Json, Kind, Node, SizedBytes, object};
use gwfs_runtime::Visibility;
use gwfs_storage::{Access, Source};

const UNKNOWN_PATH_IDENTITY: u64 = 0;

#[derive(Clone)]
pub enum Body {
    /// A folder of the source, or a list.
    Folder(Arc<SourceEntry>),
    /// The `@all` of that folder.
    All(Arc<SourceEntry>),
    /// The `@channels` of that folder.
    Channels(Arc<SourceEntry>),
    /// The `@files` of that folder, or a folder in there.
    Files(Arc<SourceEntry>),
    /// The `@info` of that folder. None at a root that is one data file.
    Info(Option<Arc<SourceEntry>>),
    /// `original` in the directory of a data file.
    Original(Arc<Source>),
    /// A channel in `@channels`, or a step on one.
    Channel(Arc<ChannelPath>),
    /// A data file that is on tape, or a directory that it is taken to have.
    Offline(Arc<OfflinePath>),
    /// `.gwfs`.
    StatusDir,
    /// A directory in `@all` that has no version of its own, such as a channel. Its entries follow the archive.
    Joined,
    /// A run of `with=` on a loaded series. It has no version of its own either, since a further `with=` may follow.
    Referring(Arc<ReferringPath>),
    /// A file of the source, one version of a part or of the full view of a join, or anything inside those.
    Node(Arc<CachedNode>),
    /// A file that is made anew for each look-up, such as status.json.
    Snapshot(Arc<dyn Content>),
    /// An entry of a listing that has not been looked up. It has attributes, and no contents.
    Placeholder(Kind),
}

#[derive(Clone)]
pub struct ChannelPath {
    /// The folder that `@channels` is in.
    pub top: Arc<SourceEntry>,
    /// The name of the channel, and the names of the steps on it.
    pub names: Vec<String>,
    /// The data set that `NAME@DATASET` asks for.
    pub dataset: Option<String>,
    /// The rate that `NAME,s-trend` or `NAME,m-trend` asks for.
    pub rate: Option<f64>,
    /// The data sets that have the channel, the best first. They are found once for all the steps of one request.
    pub ranking: Arc<OnceResult<Vec<String>>>,
}

/// Steps that name other channels or flags, on a series, a group or a table that is loaded.
#[derive(Clone)]
pub struct ReferringPath {
    /// The directory that the first step is taken on.
    pub input: TreeItem,
    pub names: Vec<String>,
}

#[derive(Clone)]
pub struct OfflinePath {
    pub file: Arc<SourceEntry>,
    pub names: Vec<String>,
}

#[derive(Clone)]
pub struct TreeItem {
    pub body: Body,
    pub access: Access,
    /// Who may look it up, if not everyone who may enter its parent. Mode bits cannot keep `stat` from anyone.
    pub lookup_access: Option<Access>,
    pub modified: SystemTime,
    /// Whether its errors may be quoted to everyone.
    pub visibility: Visibility,
    /// The number of names in its path.
    pub depth: usize,
    /// The identities of the source's files and folders that its path leads through, as one number.
    pub(super) path_identity: u64,
    /// A file's bytes never change while this stays the same.
    pub(super) content_version: u64,
    /// The freshness cutoff of the request that has found the item.
    pub(super) cutoff: FreshnessCutoff,
    /// The item's place in `@all`, for a data set and all inside it.
    pub(super) place: Option<JoinPlace>,
    /// The version of a join that it is, or is in.
    pub(super) join_result: Option<JoinResult<Arc<CachedNode>>>,
    /// The fingerprint of the files that the item is made from, if they are known.
    pub(super) fingerprint: Option<u64>,
}

/// A node that has an origin, and the number of names in its path.
#[derive(Clone)]
pub struct JoinResult<Pointer> {
    pub(super) node: Pointer,
    pub(super) depth: usize,
}

/// A reference that finds a version of a join again after a later one has come, and does not keep it in memory.
pub type HeldVersion = JoinResult<Weak<CachedNode>>;

impl HeldVersion {
    pub fn is(&self, other: &Self) -> bool {
        self.node.ptr_eq(&other.node)
    }
}

impl TreeItem {
    pub fn kind(&self) -> Kind {
        match &self.body {
            Body::Folder(_)
            | Body::All(_)
            | Body::Channels(_)
            | Body::Files(_)
            | Body::Info(_)
            | Body::Original(_)
            | Body::Channel(_)
            | Body::Offline(_)
            | Body::Joined
            | Body::Referring(_)
            | Body::StatusDir => Kind::Directory,
            Body::Node(cached) => cached.node.kind(),
            Body::Snapshot(_) => Kind::File,
            Body::Placeholder(kind) => *kind,
        }
    }

    /// While this stays the same, a directory is the same directory, and a file has the same bytes.
    pub fn version(&self) -> u64 {
        match self.kind() {
            Kind::Directory => self.path_identity,
            Kind::File => digest((self.path_identity, self.content_version)),
        }
    }

    /// Whether it only holds a name, and a look-up has yet to tell which version is there.
    pub fn is_unknown(&self) -> bool {
        self.path_identity == UNKNOWN_PATH_IDENTITY
    }

    pub fn is_in_dataset(&self) -> bool {
        self.place.is_some()
    }

    /// The version of a join that the item is in. None outside a join, and for a joined directory.
    pub fn held_version(&self) -> Option<HeldVersion> {
        self.join_result.as_ref().map(|join_result| JoinResult {
            node: Arc::downgrade(&join_result.node),
            depth: join_result.depth,
        })
    }

    /// Whether reading ahead in it could recall a file from tape.
    pub fn may_recall(&self) -> bool {
        matches!(&self.body, Body::Node(node) if node.may_recall())
    }

    /// The keys of info.json in `@channels`: which data set the item is of, and which others have the channel.
    pub(super) fn choice_of_dataset(&self) -> Json {
        let path = self.place.as_ref().map(|place| &place.path);
        match path.and_then(|path| Some((&path.dataset, path.other_datasets.as_ref()?))) {
            Some((dataset, others)) => object!("dataset": dataset, "other_datasets": others),
            None => Json::new(),
        }
    }

    pub fn node(&self) -> Option<&Node> {
        match &self.body {
            Body::Node(cached) => Some(&cached.node),
            _ => None,
        }
    }

    /// The warning for whoever reads this item, if steps have left out rows or samples of its subject.
    pub fn warning(&self) -> Option<String> {
        match &self.body {
            Body::Node(cached) => cached.warning(),
            _ => None,
        }
    }

    /// The target of a symbolic link, as a path from its directory.
    pub fn link_target(&self) -> Option<&str> {
        match self.node()? {
            Node::Link(target) => Some(target),
            _ => None,
        }
    }

    /// Whether a later look-up could not find this same entry again.
    pub fn is_snapshot(&self) -> bool {
        matches!(self.body, Body::Snapshot(_))
    }

    pub fn content(&self) -> Option<&Arc<dyn Content>> {
        match &self.body {
            Body::Snapshot(content) => Some(content),
            Body::Node(cached) => match &cached.node {
                Node::File(content) => Some(content),
                _ => None,
            },
            _ => None,
        }
    }

    /// The size, if it takes no work to know it. A directory's is 0.
    pub fn known_size(&self) -> Option<u64> {
        match self.kind() {
            Kind::Directory => Some(0),
            Kind::File => self.content()?.known_len(),
        }
    }

    /// A child that takes its owner, times and readers from this entry.
    pub(super) fn child_with_body(&self, body: Body) -> Self {
        let mut child = Self {
            body,
            lookup_access: None,
            depth: self.depth + 1,
            place: self.place.clone(),
            join_result: self.join_result.clone(),
            ..*self
        };
        child.access = match child.kind() {
            Kind::File => self.access.file(),
            Kind::Directory => self.access.directory(),
        };
        child
    }

    pub(super) fn snapshot_child(&self, text: Vec<u8>) -> Self {
        let content_version = digest(&text);
        let body = Body::Snapshot(Arc::new(SizedBytes::in_memory(text)));
        Self {
            content_version,
            modified: SystemTime::now(),
            ..self.child_with_body(body)
        }
    }

    /// A snapshot that stays the same while its parent does, and so has its parent's time.
    pub(super) fn text_child(&self, text: Vec<u8>) -> Self {
        Self {
            modified: self.modified,
            ..self.snapshot_child(text)
        }
    }

    /// Holds the name of a child whose look-up has failed or is put off. It grants nothing.
    pub fn unknown_child(&self, kind: Kind) -> Self {
        let child = self.child_with_body(Body::Placeholder(kind));
        Self {
            access: Access {
                mode: 0,
                ..self.access
            },
            path_identity: UNKNOWN_PATH_IDENTITY,
            join_result: None,
            ..child
        }
    }
}

/// An open file. It stays with the version of the source that it was opened on.
#[derive(Clone)]
pub struct File {
    content: Arc<dyn Content>,
    len: u64,
    /// While this is held, a look-up of the same path finds the same node, with its cached blocks.
    item: TreeItem,
}

impl File {
    /// Views work on this much at a time, so that what they need on the side stays small.
    const PIECE: usize = 4 << 20;

    pub(super) fn new(item: &TreeItem, content: &Arc<dyn Content>, len: u64) -> Self {
        Self {
            content: content.clone(),
            len,
            item: item.clone(),
        }
    }

    pub fn cost(&self) -> Option<Cost> {
        self.content.cost()
    }

    /// See [`TreeItem::warning`].
    pub fn warning(&self) -> Option<String> {
        self.item.warning()
    }

    /// The series, the group or the table that the file is a view of.
    pub fn subject(&self) -> Option<&Node> {
        match &self.item.body {
            Body::Node(cached) => Some(cached.subject()?.shown()),
            _ => None,
        }
    }

    /// The exact size in bytes.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the size is 0.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Reads from `offset`, and returns how much. That is all of `out`, unless the file ends first.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        let len = self.len.saturating_sub(offset).min(out.len() as u64) as usize;
        for (number, piece) in out[..len].chunks_mut(Self::PIECE).enumerate() {
            let offset = offset + (number * Self::PIECE) as u64;
            job::with_recall(true, || self.content.read(offset, piece))?;
        }
        Ok(len)
    }
}
