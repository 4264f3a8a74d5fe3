//! The inodes that the kernel holds.
//!
//! An inode is a path together with one version of what is there. So the kernel may keep a file's pages and a
//! directory's permissions for as long as it likes: whatever else comes to that path gets another inode.
//!
//! An inode's number is a hash of its path, so that a listing can tell it without looking at the entry, and so that it
//! stays when a directory above it is replaced. Only while the kernel still holds an older version does a new one need
//! another number.

use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Instant;

use fuser::{FileAttr, FileType, INodeNo};
use hashbrown::{DefaultHashBuilder, HashMap};

use super::holders::Holder;
use gwfs_model::Kind;
use gwfs_tree::{HeldVersion, TreeItem};

/// A path, as a chain from its last name up to the root.
pub struct PathLink {
    parent: Option<Arc<PathLink>>,
    name: Box<OsStr>,
    pub number: INodeNo,
    /// The hash of the path.
    usual_number: u64,
}

impl PathLink {
    /// The names of the path, from the root down.
    pub fn names(&self) -> Vec<&OsStr> {
        let mut names = Vec::new();
        let mut link = self;
        while let Some(parent) = &link.parent {
            names.push(&*link.name);
            link = parent;
        }
        names.reverse();
        names
    }

    /// The root is its own parent.
    pub fn parent_number(&self) -> INodeNo {
        self.parent
            .as_ref()
            .map_or(self.number, |parent| parent.number)
    }
}

#[derive(Clone)]
pub struct Inode {
    pub path: Arc<PathLink>,
    /// The version of what the inode shows. None for the root, which is whatever SOURCE is now, and for an entry that
    /// has only been listed.
    pub version: Option<u64>,
    kind: Kind,
    /// The attributes of a file. None for a directory, whose attributes are looked up each time, and for a file not yet
    /// measured.
    pub file: Option<Arc<FileState>>,
    /// What else is known of an inode inside a data set.
    pub join: Option<Box<JoinState>>,
    lookups: u64,
}

#[derive(Clone)]
pub struct JoinState {
    /// When the kernel was last told of it.
    pub looked_up: Instant,
    /// The version of a join that it is in. None for a joined directory.
    pub held: Option<HeldVersion>,
    /// The full view that a joined directory is bound to, once a process that holds the directory has looked up an
    /// entry of it.
    pub full_view: Option<BoundFullView>,
    /// Whether that whole is out of date, so that the next look-up of the path has to get another inode.
    is_superseded: bool,
}

/// The one version that a joined directory's inode gives of its full view.
#[derive(Clone)]
pub struct BoundFullView {
    pub held: HeldVersion,
    pub version: u64,
    /// When it was last found to be the current one.
    pub seen: Instant,
    /// The processes that have looked up an entry of the full view while they held the directory. There is at least
    /// one.
    pub holders: Vec<Holder>,
}

pub struct FileState {
    pub attributes: FileAttr,
    /// The item itself, for a file that is made anew at each look-up, and so could not be found again.
    pub snapshot: Option<Box<TreeItem>>,
    pub link_target: Option<Box<str>>,
}

/// Whether the size in an entry's attributes is the true one.
#[derive(Clone, Copy, PartialEq)]
pub enum Size {
    Exact,
    NotMeasured,
}

pub struct Inodes {
    by_number: HashMap<u64, Inode>,
    /// The inode number of the latest version, for each usual number that an older version has taken.
    moved: HashMap<u64, u64>,
    hasher: DefaultHashBuilder,
    /// The most inodes that there have been since the table last shrank.
    peak: usize,
}

impl Inodes {
    pub fn new() -> Self {
        let path = PathLink {
            parent: None,
            name: OsStr::new("").into(),
            number: INodeNo::ROOT,
            usual_number: INodeNo::ROOT.0,
        };
        // The kernel never looks the root up, and it must never be forgotten.
        let root = Inode {
            path: Arc::new(path),
            version: None,
            kind: Kind::Directory,
            file: None,
            join: None,
            lookups: u64::MAX / 2,
        };
        Self {
            by_number: HashMap::from_iter([(INodeNo::ROOT.0, root)]),
            moved: HashMap::new(),
            hasher: DefaultHashBuilder::default(),
            peak: 1,
        }
    }

    pub fn get(&self, number: INodeNo) -> Option<Inode> {
        self.by_number.get(&number.0).cloned()
    }

    /// An inode number for a value. It is never 0 or the root's 1, and never so large that a program takes it for
    /// negative.
    fn hash(&self, value: impl std::hash::Hash) -> u64 {
        self.hasher.hash_one(value) >> 1 | 2
    }

    fn usual_number(&self, parent: &PathLink, name: &OsStr) -> u64 {
        self.hash((parent.usual_number, name))
    }

    /// The number that an entry has, or will have when it is looked up.
    pub fn number_of(&self, parent: &PathLink, name: &OsStr) -> INodeNo {
        let usual = self.usual_number(parent, name);
        INodeNo(self.moved.get(&usual).copied().unwrap_or(usual))
    }

    /// Counts one look-up by the kernel, and sets the number in `attributes`.
    ///
    /// A file keeps the first exact attributes that it had, since a new time would make the kernel drop its pages.
    pub fn remember(
        &mut self,
        parent: &Arc<PathLink>,
        name: &OsStr,
        item: &TreeItem,
        size: Size,
        attributes: &mut FileAttr,
    ) {
        let version = (!item.is_unknown()).then(|| item.version());
        let number = self.choose_number(parent, name, item.kind(), version);
        let usual_number = self.usual_number(parent, name);
        self.peak = self.peak.max(self.by_number.len());
        let inode = self.by_number.entry(number.0).or_insert_with(|| Inode {
            path: Arc::new(PathLink {
                parent: Some(parent.clone()),
                name: name.into(),
                number,
                usual_number,
            }),
            version,
            kind: item.kind(),
            file: None,
            join: None,
            lookups: 0,
        });
        inode.version = inode.version.or(version);
        inode.lookups += 1;
        attributes.ino = number;
        if item.is_in_dataset() && !item.is_unknown() {
            let full_view = inode.join.take().and_then(|join| join.full_view);
            inode.join = Some(Box::new(JoinState {
                looked_up: Instant::now(),
                held: item.held_version(),
                full_view,
                is_superseded: false,
            }));
        }
        if let Some(file) = &inode.file {
            *attributes = file.attributes;
        } else if attributes.kind != FileType::Directory && size == Size::Exact {
            inode.file = Some(Arc::new(FileState {
                attributes: *attributes,
                snapshot: item.is_snapshot().then(|| Box::new(item.clone())),
                link_target: item.link_target().map(Box::from),
            }));
        }
    }

    /// A version that is not known agrees with any, so that a mere listing never replaces an inode.
    fn choose_number(
        &mut self,
        parent: &PathLink,
        name: &OsStr,
        kind: Kind,
        version: Option<u64>,
    ) -> INodeNo {
        let usual = self.usual_number(parent, name);
        let is_same = |inode: &Inode| {
            let agrees = match inode.version.zip(version) {
                Some((own, new)) => own == new,
                None => inode.path.parent_number() == parent.number,
            };
            let is_superseded = inode.join.as_ref().is_some_and(|join| join.is_superseded);
            let has_path = inode.path.usual_number == usual && *inode.path.name == *name;
            agrees && has_path && inode.kind == kind && !is_superseded
        };
        let is_free = |number: &u64| self.by_number.get(number).is_none_or(is_same);
        let latest = self.number_of(parent, name).0;
        // A held directory may still ask for the version that has the usual number.
        if version.is_some() && self.by_number.get(&usual).is_some_and(is_same) {
            return INodeNo(usual);
        }
        if is_free(&latest) {
            return INodeNo(latest);
        }
        let number = (self.hash((usual, version))..).find(is_free);
        let number = number.expect("there is no end of numbers");
        self.moved.insert(usual, number);
        INodeNo(number)
    }

    /// Binds the inode to this version of its full view unless it has another, and returns the binding.
    pub fn bind(&mut self, number: INodeNo, full_view: BoundFullView) -> BoundFullView {
        let Some(join) = self.join_state(number) else {
            return full_view;
        };
        let bound = join.full_view.get_or_insert_with(|| full_view.clone());
        if bound.version == full_view.version {
            bound.held = full_view.held;
            bound.seen = bound.seen.max(full_view.seen);
            bound
                .holders
                .retain(|holder| !full_view.holders.contains(holder));
            bound.holders.extend(full_view.holders);
        }
        bound.clone()
    }

    /// Forgets these holders, and returns the binding that is left. An inode that no path leads to any more stays
    /// bound.
    pub fn let_go(&mut self, number: INodeNo, gone: &[Holder]) -> Option<BoundFullView> {
        let join = self.join_state(number)?;
        if !join.is_superseded {
            let holders = &mut join.full_view.as_mut()?.holders;
            holders.retain(|holder| !gone.contains(holder));
            if holders.is_empty() {
                join.full_view = None;
            }
        }
        join.full_view.clone()
    }

    /// Keeps the next look-up of a joined directory's path from getting this inode. It also keeps it from getting a
    /// later one whose whole was last seen before `since`.
    pub fn supersede(&mut self, path: &PathLink, since: Option<Instant>) {
        let latest = self.moved.get(&path.usual_number).copied();
        for number in [path.number, INodeNo(latest.unwrap_or(path.usual_number))] {
            if let Some(join) = self.join_state(number) {
                let is_old = join
                    .full_view
                    .as_ref()
                    .is_some_and(|full_view| Some(full_view.seen) < since);
                join.is_superseded |= is_old || number == path.number;
            }
        }
    }

    /// Supersedes any directory above `path` that is bound to this whole.
    pub fn supersede_above(&mut self, path: &PathLink, full_view: &HeldVersion) {
        for above in std::iter::successors(path.parent.as_deref(), |link| link.parent.as_deref()) {
            if let Some(join) = self.join_state(above.number) {
                join.is_superseded |= join
                    .full_view
                    .as_ref()
                    .is_some_and(|bound| bound.held.is(full_view));
            }
        }
    }

    fn join_state(&mut self, number: INodeNo) -> Option<&mut JoinState> {
        self.by_number.get_mut(&number.0)?.join.as_deref_mut()
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some(inode) = self.by_number.get_mut(&number.0) else {
            return;
        };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups > 0 {
            return;
        }
        let usual = inode.path.usual_number;
        self.by_number.remove(&number.0);
        if self.moved.get(&usual) == Some(&number.0) {
            self.moved.remove(&usual);
        }
    }

    /// Frees the memory of forgotten inodes if that is much, and tells whether it was.
    pub fn shrink(&mut self) -> bool {
        let is_much = self.peak > 4 * self.by_number.len() + 20_000;
        if is_much {
            self.by_number.shrink_to_fit();
            self.peak = self.by_number.len();
        }
        is_much
    }
}
