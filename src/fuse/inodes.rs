//! The inodes that the kernel holds. Each is a path; a file's is also one version of it, so that the
//! kernel may keep its pages for as long as it likes.

use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use fuser::{FileAttr, FileType, INodeNo};
use hashbrown::{DefaultHashBuilder, HashMap};

use crate::tree::Item;

/// A path as a chain from its last name up to the root.
pub struct Link {
    parent: Option<Arc<Link>>,
    name: Box<OsStr>,
}

impl Link {
    /// From the root down.
    pub fn names(&self) -> Vec<&OsStr> {
        let below_root = std::iter::successors(Some(self), |link| link.parent.as_deref())
            .filter(|link| link.parent.is_some());
        let mut names: Vec<_> = below_root.map(|link| &*link.name).collect();
        names.reverse();
        names
    }
}

#[derive(Clone)]
pub struct Inode {
    pub link: Arc<Link>,
    /// Of a file. A directory's are always looked up anew.
    pub file: Option<Arc<FileState>>,
    lookups: u64,
}

pub struct FileState {
    pub version: u64,
    pub attributes: FileAttr,
    /// What no later look-up would find again.
    pub snapshot: Option<Item>,
}

pub struct Inodes {
    all: HashMap<u64, Inode>,
    /// The most that there have been since the table last shrank.
    most: usize,
}

/// The number that an entry has, unless another has taken it. It is the same after the kernel has forgotten it.
pub fn number(parent: INodeNo, name: &OsStr, version: Option<u64>) -> u64 {
    static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(Default::default);
    HASHER.hash_one((parent.0, name, version)) >> 1 | 2
}

impl Inodes {
    pub fn new() -> Self {
        let root = Inode {
            link: Arc::new(Link { parent: None, name: OsStr::new("").into() }),
            file: None,
            lookups: u64::MAX / 2,
        };
        Self { all: [(INodeNo::ROOT.0, root)].into_iter().collect(), most: 1 }
    }

    pub fn get(&self, number: INodeNo) -> Option<Inode> {
        self.all.get(&number.0).cloned()
    }

    /// Counts one look-up by the kernel, and fills in the number in `attributes`.
    pub fn remember(
        &mut self,
        parent: (INodeNo, &Arc<Link>),
        name: &OsStr,
        item: &Item,
        attributes: &mut FileAttr,
    ) {
        let version = (attributes.kind == FileType::RegularFile).then_some(item.version);
        let is_other = |inode: &Inode| {
            let same_parent = inode
                .link
                .parent
                .as_ref()
                .is_some_and(|own| Arc::ptr_eq(own, parent.1) || own.names() == parent.1.names());
            !same_parent
                || *inode.link.name != *name
                || inode.file.as_ref().map(|file| file.version) != version
        };
        attributes.ino = INodeNo(number(parent.0, name, version));
        while self.all.get(&attributes.ino.0).is_some_and(is_other) {
            attributes.ino.0 += 1;
        }
        self.most = self.most.max(self.all.len());
        let inode = self.all.entry(attributes.ino.0).or_insert_with(|| Inode {
            link: Arc::new(Link { parent: Some(parent.1.clone()), name: name.into() }),
            file: version.map(|version| {
                Arc::new(FileState {
                    version,
                    attributes: *attributes,
                    snapshot: item.volatile.then(|| item.clone()),
                })
            }),
            lookups: 0,
        });
        inode.lookups += 1;
        // A change of time alone would make the kernel doubt its pages.
        inode.file.iter().for_each(|file| *attributes = file.attributes);
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some(inode) = self.all.get_mut(&number.0) else { return };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups == 0 {
            self.all.remove(&number.0);
        }
    }

    /// Gives back the room of forgotten inodes, and says whether that was much.
    pub fn shrink(&mut self) -> bool {
        let much = self.most > 4 * self.all.len() + 20_000;
        if much {
            self.all.shrink_to_fit();
            self.most = self.all.len();
        }
        much
    }
}
