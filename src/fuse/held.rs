//! The versions of joins that the kernel holds.
//!
//! A growing archive replaces the version of an open-ended slice each second. The inode of an older one goes on serving
//! it while its files are intact. So a slow look-up can still be opened, and a held directory keeps to one version.
//!
//! A joined directory, such as a table, has no version: finding one would cost all its files, also on the way to a
//! short cut. Its inode is *bound* to a whole when an entry of that is first looked up, and never gives another. Whoever
//! comes by path once that whole is out of date gets ESTALE. The kernel then walks the path again by itself, and gets a
//! new inode for the directory.

use std::ffi::OsStr;
use std::time::{Duration, Instant};

use super::inodes::{BoundWhole, Inode};
use super::requests::{Mount, stale};
use crate::base::error::Result;
use crate::tree::{STEADY, TreeItem};

pub struct Child {
    pub item: TreeItem,
    /// How long ago it was last known to be current.
    pub age: Duration,
}

impl Mount {
    /// The inode's own version if that can still be served, and otherwise what is at its path now.
    pub(super) fn find(&self, inode: &Inode) -> Result<TreeItem> {
        let names = inode.path.names();
        if let Some(join) = &inode.join
            && let Some(held) = &join.held
            && let Some(item) =
                self.namespace
                    .walk_in(held, &names, join.looked_up.elapsed() < STEADY)?
        {
            return Ok(item);
        }
        self.namespace.walk(&names)
    }

    /// `directory` is what `inode` stands for.
    pub(super) fn child(&self, inode: &Inode, directory: &TreeItem, name: &OsStr) -> Result<Child> {
        let age = Duration::ZERO;
        if let Some(item) = self.namespace.child_unless_in_whole(directory, name)? {
            return Ok(Child { item, age });
        }
        let bound = match inode.join.as_ref().and_then(|join| join.whole.clone()) {
            Some(bound) => bound,
            None => {
                let whole = self.namespace.whole(directory)?;
                // A probe for a name that is not there must not bind the directory.
                let item = self.namespace.child(&whole, name)?;
                let bound = self.bind(inode, &whole);
                if bound.version == whole.version() {
                    return Ok(Child { item, age });
                }
                bound
            }
        };
        let (whole, age) = self.bound_whole(inode, directory, &bound)?;
        let item = self.namespace.child(&whole, name)?;
        Ok(Child { item, age })
    }

    fn bind(&self, inode: &Inode, whole: &TreeItem) -> BoundWhole {
        let whole = BoundWhole {
            held: whole
                .held_version()
                .expect("a whole is a version of a join"),
            version: whole.version(),
            seen: Instant::now(),
        };
        self.inodes.lock().bind(inode.path.number, whole)
    }

    /// Also gives how long ago it was last known to be current.
    fn bound_whole(
        &self,
        inode: &Inode,
        directory: &TreeItem,
        bound: &BoundWhole,
    ) -> Result<(TreeItem, Duration)> {
        let namespace = &self.namespace;
        let lifetime = namespace.freshness.kernel_lifetime();
        // A walk that starts again after ESTALE has this long to come back, and is then not refused a second time.
        let grace = lifetime / 4;
        let looked_up = inode
            .join
            .as_ref()
            .map_or_else(Instant::now, |join| join.looked_up);
        let was_current_at_look_up = looked_up.duration_since(bound.seen) <= grace;
        // The kernel's entry has long run out, so no path leads here.
        let is_only_held = looked_up.elapsed() > 2 * (lifetime + STEADY);
        let age = bound.seen.elapsed();
        if (was_current_at_look_up || is_only_held)
            && let Some(whole) =
                namespace.walk_in(&bound.held, &inode.path.names(), age < STEADY)?
        {
            return Ok((whole, age));
        }
        if !namespace.whole_is_outdated(directory)? {
            let whole = namespace.whole(directory)?;
            if self.bind(inode, &whole).version == whole.version() {
                return Ok((whole, Duration::ZERO));
            }
        }
        let recently = Instant::now().checked_sub(grace / 2);
        self.inodes
            .lock()
            .supersede(&inode.path, recently.filter(|_| !is_only_held));
        Err(stale())
    }
}
