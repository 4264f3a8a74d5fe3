//! The cache of nodes: data files, data sets, and everything inside them that has been looked up.
//!
//! Lifetimes follow three rules.
//!
//! 1. A node holds its parent, so a path stays known for as long as its end is.
//! 2. A node that anything holds, such as an open file or a request in progress, is found again by its key.
//! 3. Nodes that nothing holds are kept in an LRU, weighed in bytes, and evicted when indexes take too much.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Instant;

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::base::error::{Result, catch_damage};
use crate::base::gauge::Charge;
use crate::base::ids::unique_id;
use crate::base::once::OnceResult;
use crate::memory::{LoadingLru, Weighed};
use crate::model::{Folder, MemberSet, Node};
use crate::runtime::{Runtime, Visibility};
use crate::storage::Source;
use crate::view::{self, Directory};

/// What a node takes by itself, with its key.
const NODE_BYTES: usize = 512;
/// Walking a whole archive makes nodes without end, and few are used twice. So no more than this many are
/// kept idle, however much room there is.
const MOST_IDLE: usize = 2048;
/// These are kept whatever they weigh, so that a script's next command finds the file of its last one.
const MIN_IDLE: usize = 16;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum NodeKey {
    /// A file of the source, by its label. Its node is replaced when the file changes.
    File(PathBuf),
    Dataset {
        edition: u64,
        revision: u64,
    },
    Child {
        parent: u64,
        name: String,
    },
}

/// The version of a source file that a node stands for.
pub struct NodeSource {
    pub source: Arc<Source>,
    pub since: Instant,
}

pub struct CachedNode {
    pub id: u64,
    pub node: Node,
    /// The files of a join that it is made from, if it knows better than its parent.
    pub made_from: Option<MemberSet>,
    /// Set for [`NodeKey::File`].
    pub file: Option<NodeSource>,
    directory: OnceResult<Directory>,
    charge: Mutex<Charge>,
    _parent: Option<Arc<CachedNode>>,
}

impl CachedNode {
    pub fn new(
        runtime: &Runtime,
        mut node: Node,
        file: Option<NodeSource>,
        parent: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        let mut made_from = None;
        while let Node::MadeFrom(files, inner) = node {
            made_from = Some(files);
            node = *inner;
        }
        Arc::new(Self {
            id: unique_id(),
            node,
            made_from,
            file,
            directory: OnceResult::default(),
            charge: Mutex::new(runtime.memory.charge(NODE_BYTES)),
            _parent: parent.cloned(),
        })
    }

    /// The entries of a directory, which are worked out once. Damage leaves only errors.txt.
    pub fn directory(&self, runtime: &Arc<Runtime>, visibility: Visibility) -> Result<&Directory> {
        self.directory.get_or_make(|| {
            match catch_damage(view::directory(runtime, self.node.clone()))? {
                Ok(directory) => Ok(directory),
                Err(damage) => {
                    runtime.log.error(&damage, visibility);
                    view::directory(runtime, Folder::broken(damage).into())
                }
            }
        })
    }

    /// Brings the charge up to date, since opening a directory or measuring a file makes it heavier.
    fn weigh(&self) -> u64 {
        let footprint = match self.directory.peek() {
            Some(directory) => directory.footprint,
            None => self.node.footprint(),
        };
        let mut charge = self.charge.lock();
        let growth = ((NODE_BYTES + footprint) as u64).saturating_sub(charge.amount());
        charge.grow(growth);
        charge.amount()
    }
}

#[derive(Default)]
struct Living {
    by_key: HashMap<NodeKey, Weak<CachedNode>>,
    /// The keys of dead nodes are swept out when there are this many keys.
    sweep_at: usize,
}

pub struct NodeCache {
    runtime: Arc<Runtime>,
    living: Mutex<Living>,
    recently_used: LoadingLru<u64, Arc<CachedNode>>,
}

impl NodeCache {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            living: Mutex::default(),
            recently_used: LoadingLru::new(),
        }
    }

    /// The node of this key if `is_current` accepts it, and otherwise a new one from `make`.
    ///
    /// Both run with no lock held. If two threads make the same node at once, both get the first one's.
    pub fn get_or_make(
        &self,
        key: NodeKey,
        is_current: impl FnOnce(&CachedNode) -> bool,
        make: impl FnOnce() -> Result<Arc<CachedNode>>,
    ) -> Result<Arc<CachedNode>> {
        let known = self.living.lock().by_key.get(&key).and_then(Weak::upgrade);
        let node = match known {
            Some(known) if is_current(&known) => known,
            outdated => self.register(key, make()?, outdated.map(|node| node.id)),
        };
        self.touch(&node);
        Ok(node)
    }

    fn register(
        &self,
        key: NodeKey,
        node: Arc<CachedNode>,
        outdated_id: Option<u64>,
    ) -> Arc<CachedNode> {
        let mut living = self.living.lock();
        let rival = living.by_key.get(&key).and_then(Weak::upgrade);
        if let Some(rival) = &rival
            && Some(rival.id) != outdated_id
        {
            return rival.clone();
        }
        if living.by_key.len() >= living.sweep_at {
            living.by_key.retain(|_, node| node.strong_count() > 0);
            living.sweep_at = 2 * living.by_key.len() + 1024;
        }
        living.by_key.insert(key, Arc::downgrade(&node));
        node
    }

    /// Makes the node the most recently used. Call it again after any long work on the node.
    pub fn touch(&self, node: &Arc<CachedNode>) {
        self.recently_used.put(
            node.id,
            Weighed {
                value: node.clone(),
                bytes: node.weigh(),
            },
        );
        self.recently_used.trim(|usage| {
            usage.entries > MOST_IDLE
                || (usage.entries > MIN_IDLE && self.runtime.memory.indexes_are_too_heavy())
        });
    }
}
