//! The inodes that the kernel holds.
//!
//! An inode is a path together with one version of what is there. So the kernel may keep a file's pages and a
//! directory's permissions for as long as it likes: whatever else comes to that path gets another inode.
//!
//! An inode's number is a hash of its parent's number and its name, so that a listing can tell it without
//! looking at the entry. Only while the kernel still holds an older version does a new one need another number.

use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::sync::Arc;

use fuser::{FileAttr, FileType, INodeNo};
use hashbrown::{DefaultHashBuilder, HashMap};

use crate::model::Kind;
use crate::tree::TreeItem;

/// A path, as a chain from its last name up to the root.
pub struct PathLink {
    parent: Option<Arc<PathLink>>,
    name: Box<OsStr>,
    pub number: INodeNo,
}

impl PathLink {
    /// From the root down.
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
    /// None for the root, which is whatever SOURCE is now, and for an entry that has only been listed.
    pub version: Option<u64>,
    kind: Kind,
    /// None for a directory, whose attributes are looked up each time, and for a file not yet measured.
    pub file: Option<Arc<FileState>>,
    lookups: u64,
}

pub struct FileState {
    pub attributes: FileAttr,
    /// For a file that is made anew at each look-up, and so could not be found again.
    pub snapshot: Option<TreeItem>,
}

/// Whether the size in an entry's attributes is the true one.
#[derive(Clone, Copy, PartialEq)]
pub enum Size {
    Exact,
    NotMeasured,
}

pub struct Inodes {
    by_number: HashMap<u64, Inode>,
    /// For each usual number that an older version has taken, the number of the latest version.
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
        };
        // The kernel never looks the root up, and it must never be forgotten.
        let root = Inode {
            path: Arc::new(path),
            version: None,
            kind: Kind::Directory,
            file: None,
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

    /// Never 0 or the root's 1, and never so large that a program takes it for negative.
    fn hash(&self, value: impl std::hash::Hash) -> u64 {
        self.hasher.hash_one(value) >> 1 | 2
    }

    fn usual_number(&self, parent: INodeNo, name: &OsStr) -> u64 {
        self.hash((parent.0, name))
    }

    /// The number that an entry has, or will have when it is looked up.
    pub fn number_of(&self, parent: INodeNo, name: &OsStr) -> INodeNo {
        let usual = self.usual_number(parent, name);
        INodeNo(self.moved.get(&usual).copied().unwrap_or(usual))
    }

    /// Counts one look-up by the kernel, and sets the number in `attributes`.
    ///
    /// A file keeps the first exact attributes that it had, since a new time would make the kernel doubt its pages.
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
        self.peak = self.peak.max(self.by_number.len());
        let inode = self.by_number.entry(number.0).or_insert_with(|| Inode {
            path: Arc::new(PathLink {
                parent: Some(parent.clone()),
                name: name.into(),
                number,
            }),
            version,
            kind: item.kind(),
            file: None,
            lookups: 0,
        });
        inode.version = inode.version.or(version);
        inode.lookups += 1;
        attributes.ino = number;
        if let Some(file) = &inode.file {
            *attributes = file.attributes;
        } else if attributes.kind == FileType::RegularFile && size == Size::Exact {
            let snapshot = item.is_snapshot().then(|| item.clone());
            inode.file = Some(Arc::new(FileState {
                attributes: *attributes,
                snapshot,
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
        let is_other = |inode: &Inode| {
            inode
                .version
                .zip(version)
                .is_some_and(|(own, new)| own != new)
                || inode.kind != kind
                || inode.path.parent_number() != parent.number
                || *inode.path.name != *name
        };
        let mut number = self.number_of(parent.number, name).0;
        if self.by_number.get(&number).is_some_and(is_other) {
            let usual = self.usual_number(parent.number, name);
            number = self.hash((usual, version));
            while self.by_number.get(&number).is_some_and(is_other) {
                number += 1;
            }
            self.moved.insert(usual, number);
        }
        INodeNo(number)
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some(inode) = self.by_number.get_mut(&number.0) else {
            return;
        };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups > 0 {
            return;
        }
        let path = inode.path.clone();
        self.by_number.remove(&number.0);
        let usual = self.usual_number(path.parent_number(), &path.name);
        if self.moved.get(&usual) == Some(&number.0) {
            self.moved.remove(&usual);
        }
    }

    /// Gives back the room of forgotten inodes if that is much.
    pub fn shrink(&mut self) {
        if self.peak > 4 * self.by_number.len() + 20_000 {
            self.by_number.shrink_to_fit();
            self.peak = self.by_number.len();
        }
    }
}
