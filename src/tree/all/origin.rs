//! Where a node in `@all` comes from: its place in a data set, and the files that it is made from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::basis::Basis;
use crate::base::error::Result;
use crate::tree::freshness::Horizon;
use crate::tree::mirror::SourceEntry;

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
    pub fn child(&self, name: &str) -> Self {
        let mut path = JoinPath::clone(&self.path);
        path.names.push(name.into());
        Self {
            all: self.all.clone(),
            path: Arc::new(path),
        }
    }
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
    pub(super) is_replaced: AtomicBool,
}

impl Origin {
    pub(super) fn basis(&self) -> Arc<Basis> {
        self.basis.lock().clone()
    }

    /// Whether its files can still be read as they were, whatever has arrived since.
    pub fn is_intact(&self, horizon: Horizon) -> Result<bool> {
        self.basis().is_intact(horizon)
    }

    /// Whether its path has a later version.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Ordering::Relaxed)
    }
}
