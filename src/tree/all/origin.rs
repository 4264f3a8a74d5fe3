//! Where a node in `@all` comes from: its place in a data set, and the files that it is made from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::dependencies::{Dependencies, Role, Summary};
use crate::freshness::FreshnessCutoff;
use crate::mirror::{Mirror, SourceEntry};
use crate::reserved::ALL;
use gwfs_base::error::Result;
use gwfs_base::ids::unique_id;
use gwfs_model::NodePath;

/// The `@all` that a request has come through.
#[derive(Clone)]
pub struct AllFolder {
    /// The folder that it is in.
    pub top: Arc<SourceEntry>,
    /// The path identity of the folder's item.
    pub path_identity: u64,
}

/// A path from `@all` down.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct JoinPath {
    /// The number of names in the path of `@all` or `@channels` itself.
    pub depth: usize,
    pub dataset: String,
    pub names: Vec<String>,
    /// The other data sets that have the channel, if the data set has been picked in `@channels`.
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

    pub fn child(&self, name: &str) -> Self {
        let mut path = JoinPath::clone(&self.path);
        path.names.push(name.into());
        Self {
            all: self.all.clone(),
            path: Arc::new(path),
        }
    }
}

/// What is wanted of a path.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Goal {
    /// The entry itself.
    Entry,
    /// The full view of a joined directory: its listing, and the entries that are no parts.
    FullView,
}

/// Where a result comes from.
pub struct Origin {
    /// The result's path in its data set. A step in a single data file that names a data set has none.
    pub path: Option<Arc<JoinPath>>,
    pub role: Role,
    /// While this stays the same, so do all the result's bytes.
    pub version: u64,
    /// The version without the files that are pinned late.
    pub version_of_files: u64,
    /// The `version_of_files` of the slice, for a file that needs more source files than its slice does.
    pub version_of_slice: Option<u64>,
    pub fingerprint: Option<u64>,
    pub modified: SystemTime,
    /// Whether reading all of the result could recall a file from tape.
    pub may_recall: bool,
    /// The record of the latest attempt that has given this version.
    pub(super) dependencies: Mutex<Arc<Dependencies>>,
    pub(super) is_replaced: AtomicBool,
}

impl Origin {
    pub(super) fn new(
        path: Option<Arc<JoinPath>>,
        role: Role,
        version_of_slice: Option<u64>,
        dependencies: Arc<Dependencies>,
        summary: Summary,
    ) -> Self {
        Self {
            path,
            role,
            // Without a fingerprint, nothing shows that the files are those of any earlier node.
            version: summary
                .fingerprint
                .map_or_else(unique_id, |_| summary.version),
            version_of_files: summary.version,
            version_of_slice,
            fingerprint: summary.fingerprint,
            modified: summary.modified,
            may_recall: summary.may_recall,
            dependencies: Mutex::new(dependencies),
            is_replaced: AtomicBool::new(false),
        }
    }

    pub(super) fn dependencies(&self) -> Arc<Dependencies> {
        self.dependencies.lock().clone()
    }

    /// Whether the result's files can still be read as they were, whatever has arrived since.
    pub fn is_intact(&self, cutoff: FreshnessCutoff) -> Result<bool> {
        self.dependencies().is_intact(cutoff)
    }

    /// Whether its path has a later version.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Ordering::Relaxed)
    }
}
