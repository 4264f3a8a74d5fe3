//! Where a node in `@all` comes from: its place in a data set, and the files that it is made from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::basis::Basis;
use crate::freshness::Horizon;
use crate::mirror::{Mirror, SourceEntry};
use crate::reserved::ALL;
use gwfs_base::error::Result;
use gwfs_base::ids::{StableHash, digest};
use gwfs_model::{NodePath, Span};

/// The `@all` that a request has come through.
#[derive(Clone)]
pub struct AllFolder {
    /// The folder that it is in.
    pub top: Arc<SourceEntry>,
    /// That of the folder's item.
    pub lineage: u64,
}

/// A path from `@all` down.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct JoinPath {
    /// The number of names in the path of `@all` or `@channels` itself.
    pub depth: usize,
    pub dataset: String,
    pub names: Vec<String>,
    /// Set if the data set has been picked in `@channels`: the others that have the channel.
    pub other_datasets: Option<Vec<String>>,
}

/// Where an item in a data set is.
#[derive(Clone)]
pub struct JoinPlace {
    pub all: AllFolder,
    pub path: Arc<JoinPath>,
}

impl JoinPlace {
    /// The place of the data set that it is in.
    pub fn dataset(&self) -> Self {
        let path = JoinPath {
            names: Vec::new(),
            other_datasets: None,
            ..JoinPath::clone(&self.path)
        };
        Self {
            all: self.all.clone(),
            path: Arc::new(path),
        }
    }

    /// The path of this result through `@all`, also if the request has come through `@channels`.
    pub fn node_path(&self, mirror: &Mirror) -> NodePath {
        let all = NodePath::top(ALL, mirror.path_in_tree(&self.all.top).join(ALL));
        let dataset = all.join(&self.path.dataset);
        self.path
            .names
            .iter()
            .fold(dataset, |path, name| path.join(name))
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.all.lineage, &self.path) == (other.all.lineage, &other.path)
    }

    pub fn child(&self, name: &str) -> Self {
        let mut path = JoinPath::clone(&self.path);
        path.names.push(name.into());
        Self {
            all: self.all.clone(),
            path: Arc::new(path),
        }
    }
}

/// What is wanted of a path. Where a span is optional, None asks for outlines.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Goal {
    Entry,
    /// For a joined directory: its listing, and the entries that are no parts.
    Whole,
    /// For a joined channel: its excerpt. Any other joined directory says that it is [`Role::InWhole`].
    Excerpt(Option<Span>),
    /// For a data set: a group of the excerpts of these channels.
    Channels(Vec<String>, Option<Span>),
    /// For a data set: one of its flags, in that time.
    Flag(String, Span),
}

/// What a name in a joined directory has turned out to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Another joined directory, whose entries follow the archive. Its node is empty.
    Joined,
    /// It is to be looked for in the whole of its directory. Its node is empty.
    InWhole,
    /// One version of a file, or of a directory with all that is in it.
    Fixed,
}

pub struct Origin {
    pub path: Arc<JoinPath>,
    pub role: Role,
    /// While this stays the same, so do all the bytes.
    pub version: u64,
    /// The same, but for the files that are pinned late.
    pub version_of_files: u64,
    /// For a file that reaches out of its slice: that slice's `version_of_files`.
    pub version_of_slice: Option<u64>,
    pub fingerprint: Option<u64>,
    pub modified: SystemTime,
    /// Whether reading all of it could recall a file from tape.
    pub may_recall: bool,
    /// The latest that has given this version.
    pub(super) basis: Mutex<Arc<Basis>>,
    /// For a step that names other channels or flags: those of all its sources but the first.
    pub(super) further_bases: Vec<Arc<Basis>>,
    pub(super) is_replaced: AtomicBool,
}

/// The fingerprint of what is made from several things. None unless each has one.
pub fn joint_fingerprint(each: impl IntoIterator<Item = Option<u64>>) -> Option<u64> {
    let mut hash = StableHash::default();
    for own in each {
        hash.add_number(own?);
    }
    Some(hash.finish())
}

impl Origin {
    /// That of what is made from these results of joins, which are at least one.
    pub fn joint(path: Arc<JoinPath>, sources: &[&Self]) -> Self {
        let mut bases = Vec::new();
        for source in sources {
            bases.push(source.basis());
            bases.extend_from_slice(&source.further_bases);
        }
        let version = digest(Vec::from_iter(sources.iter().map(|own| own.version)));
        Self {
            path,
            role: Role::Fixed,
            version,
            version_of_files: version,
            version_of_slice: None,
            fingerprint: joint_fingerprint(sources.iter().map(|own| own.fingerprint)),
            modified: sources
                .iter()
                .map(|own| own.modified)
                .fold(SystemTime::UNIX_EPOCH, SystemTime::max),
            may_recall: sources.iter().any(|own| own.may_recall),
            basis: Mutex::new(bases.remove(0)),
            further_bases: bases,
            is_replaced: AtomicBool::new(false),
        }
    }

    pub(super) fn basis(&self) -> Arc<Basis> {
        self.basis.lock().clone()
    }

    /// Whether its files can still be read as they were, whatever has arrived since.
    pub fn is_intact(&self, horizon: Horizon) -> Result<bool> {
        for basis in &self.further_bases {
            if !basis.is_intact(horizon)? {
                return Ok(false);
            }
        }
        self.basis().is_intact(horizon)
    }

    /// Whether its path has a later version.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Ordering::Relaxed)
    }
}
