//! The cache of nodes: data files, data sets, and everything inside them that has been looked up.
//!
//! Lifetimes follow four rules.
//!
//! 1. A node holds its parent, so a path stays known for as long as its end is.
//! 2. A node that anything holds, such as an open file or a request in progress, is found again by its key.
//! 3. Nodes that nothing holds are kept in an LRU, weighed in bytes, and evicted when indexes take too much.
//! 4. A version of a join that a later one has replaced is kept only while it is in use.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::all::{Goal, JoinPath, Origin};
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::ids::unique_id;
use gwfs_base::once::OnceResult;
use gwfs_base::text::printable;
use gwfs_base::weak_map::WeakMap;
use gwfs_memory::{LoadingLru, Weighed};
use gwfs_model::{FixedDirectory, Node, NodePath};
use gwfs_runtime::{Runtime, Visibility};
use gwfs_storage::Source;
use gwfs_view::OpenedDirectory;

/// What a node takes by itself, with its key.
const NODE_BYTES: usize = 512;
/// What its origin takes, besides its files.
const ORIGIN_BYTES: usize = 1024;
/// The most nodes that are kept idle, however much memory is free. Walking a whole archive makes nodes without end, and
/// few are used twice.
const MOST_IDLE: usize = 2048;
/// The number of nodes that stay idle though indexes are too heavy, so that a script's next command finds the file of its
/// last one. Together they may take a quarter of the budget for indexes.
const MIN_IDLE: usize = 16;
/// A replaced version of a join counts as in use for this long after it was last asked for.
const IN_USE: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum NodeKey {
    /// A file of the source, by its label. Its node is replaced when the file changes.
    File(PathBuf),
    /// The same file as its own bytes, whatever its format.
    Original(PathBuf),
    /// A part of a join, or the full view of a joined directory. Its node is replaced when its files change.
    Joined {
        /// The path identity and the label of the folder that `@all` is in.
        folder: (u64, PathBuf),
        path: Arc<JoinPath>,
        goal: Goal,
    },
    /// The result of steps that name other channels or flags, on a loaded node. It is replaced when those change.
    Referring {
        input: u64,
        names: Vec<String>,
        goal: Goal,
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
    pub path: NodePath,
    /// The source file, for [`NodeKey::File`] and [`NodeKey::Original`].
    pub file: Option<NodeSource>,
    /// Where the result comes from, for [`NodeKey::Joined`] and [`NodeKey::Referring`].
    origin: OnceLock<Box<Origin>>,

    directory: OnceResult<OpenedDirectory>,
    charge: Mutex<Charge>,
    used: Mutex<Instant>,
    parent: Option<Arc<CachedNode>>,
}

impl CachedNode {
    pub fn new(
        runtime: &Runtime,
        node: Node,
        path: NodePath,
        file: Option<NodeSource>,
        parent: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id: unique_id(),
            node,
            path,
            file,
            origin: OnceLock::new(),

            directory: OnceResult::default(),
            charge: Mutex::new(runtime.memory.charge(NODE_BYTES)),
            used: Mutex::new(Instant::now()),
            parent: parent.cloned(),
        })
    }

    /// A symbolic link, which is made anew for each look-up.
    pub fn link(runtime: &Runtime, link: Node) -> Arc<Self> {
        Self::new(runtime, link, NodePath::default(), None, None)
    }

    /// Sets the origin, which is known only once the node has been opened or measured.
    pub fn set_origin(&self, origin: Origin) {
        self.origin.get_or_init(|| Box::new(origin));
    }

    pub fn origin(&self) -> &Origin {
        self.origin.get().expect("a node of a join has an origin")
    }

    /// Itself and the nodes above it.
    fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |node| node.parent.as_deref())
    }

    /// The origins of the joins that it is made from.
    fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.ancestors()
            .filter_map(|node| Some(&**node.origin.get()?))
    }

    /// Whether reading all of it could recall a file from tape.
    pub fn may_recall(&self) -> bool {
        self.origins().any(|origin| origin.may_recall)
    }

    fn is_of_replaced_join(&self) -> bool {
        self.origins().any(Origin::is_replaced)
    }

    /// The node of the data file that it is in. None in a data set.
    pub fn data_file(self: &Arc<Self>) -> Option<&Arc<Self>> {
        let mut ancestors = std::iter::successors(Some(self), |node| node.parent.as_ref());
        ancestors.find(|node| node.file.is_some())
    }

    /// The nearest directory above this node that shows a series, a group or a table.
    pub fn subject(&self) -> Option<&Self> {
        self.ancestors()
            .find(|own| own.shown().omissions().is_some())
    }

    /// What the node shows. For a lazy directory that is known only once it has been opened.
    pub fn shown(&self) -> &Node {
        self.directory
            .peek()
            .map_or(&self.node, |directory| &directory.model)
    }

    /// The warning for whoever reads this node, if steps have left out rows or samples of its subject.
    pub fn warning(&self) -> Option<String> {
        let subject = self.subject()?;
        let cause = subject.shown().omissions()?.warning()?;
        Some(printable(&format!(
            "{}: {cause}",
            subject.path.in_tree().display()
        )))
    }

    /// The entries of a directory, which are worked out once. Damage leaves only errors.txt.
    pub fn directory(
        &self,
        runtime: &Arc<Runtime>,
        visibility: Visibility,
    ) -> Result<&OpenedDirectory> {
        self.directory.get_or_make(|| {
            match catch_damage(gwfs_view::directory(runtime, self.node.clone(), &self.path))? {
                Ok(directory) => Ok(directory),
                Err(damage) => {
                    runtime.log.error(&damage, visibility);
                    gwfs_view::directory(runtime, FixedDirectory::broken(damage).into(), &self.path)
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
        let own =
            NODE_BYTES + self.path.footprint() + self.origin.get().map_or(0, |_| ORIGIN_BYTES);
        let growth = ((own + footprint) as u64).saturating_sub(charge.amount());
        charge.grow(growth);
        charge.amount()
    }
}

pub struct NodeCache {
    runtime: Arc<Runtime>,
    living: Mutex<WeakMap<NodeKey, CachedNode>>,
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
        let known = self.living.lock().get(&key);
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
        let rival = living.get(&key);
        if let Some(rival) = &rival
            && Some(rival.id) != outdated_id
        {
            return rival.clone();
        }
        living.insert(key, &node);
        node
    }

    pub fn get(&self, key: &NodeKey) -> Option<Arc<CachedNode>> {
        let node = self.living.lock().get(key)?;
        self.touch(&node);
        Some(node)
    }

    /// Replaces the node of a key. The caller holds the key's single-flight lock.
    pub fn replace(&self, key: NodeKey, node: &Arc<CachedNode>) {
        let earlier = self.get(&key);
        self.living.lock().insert(key, node);
        self.touch(node);
        if earlier.is_some() {
            let is_spent = |node: &Arc<CachedNode>| {
                node.is_of_replaced_join() && node.used.lock().elapsed() > IN_USE
            };
            self.recently_used.remove_if(is_spent);
        }
    }

    /// Makes the node the most recently used. Call it again after any long work on the node.
    pub fn touch(&self, node: &Arc<CachedNode>) {
        *node.used.lock() = Instant::now();
        self.recently_used.put(
            node.id,
            Weighed {
                value: node.clone(),
                bytes: node.weigh(),
            },
        );
        self.trim();
    }

    pub fn forget_idle(&self) {
        self.recently_used.trim(|usage| usage.entries > MIN_IDLE);
    }

    pub fn trim(&self) {
        self.recently_used.trim(|usage| {
            let memory = &self.runtime.memory;
            let has_heavy_nodes = usage.entries > 1 && usage.bytes > memory.index_budget() / 4;
            let may_evict = usage.entries > MIN_IDLE || has_heavy_nodes;
            usage.entries > MOST_IDLE || (may_evict && memory.indexes_are_too_heavy())
        });
    }
}
