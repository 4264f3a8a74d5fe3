//! The versions of joins that the kernel holds.
//!
//! A growing archive replaces the version of an open-ended slice each second. The inode of an older one goes on serving
//! it while its files are intact. So a slow look-up can still be opened, and a held directory keeps to one version.
//!
//! A joined directory, such as a table, has no version: finding one would cost all its files, also on the way to a
//! short cut. So the kernel keeps no entry of its *full view*, and a process that comes by path gets the entry of the
//! current version. But when a process that holds the directory looks such an entry up, the inode is *bound* to that
//! version, and gives no other until all such processes have let go. A process that comes by path once that version is
//! out of date gets ESTALE. The kernel then walks the path again by itself, and gets a new inode for the directory.

use std::ffi::{OsStr, OsString};
use std::time::{Duration, Instant};

use fuser::INodeNo;
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::{Mount, stale};
use crate::caller::Caller;
use crate::holders::{Holder, PathEnd};
use crate::inodes::{BoundFullView, Inode};
use gwfs_base::error::Result;
use gwfs_tree::{STEADY, TreeItem};

/// The kernel repeats a look-up at once, so an answer need not be kept for longer than this.
const REPEATED_WITHIN: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Child {
    pub item: TreeItem,
    pub is_in_full_view: bool,
}

/// The thread that has asked, the directory, and the name.
type Question = (u32, INodeNo, OsString);

/// When a look-up finds another version than the kernel has, the kernel drops that answer and asks again. After a slow
/// one the archive has moved on once more, and all its work would be done twice.
#[derive(Default)]
pub struct SlowAnswers(Mutex<HashMap<Question, (Child, Instant)>>);

impl SlowAnswers {
    /// `started` is when the look-up began.
    pub fn keep(
        &self,
        caller: Caller,
        parent: INodeNo,
        name: &OsStr,
        child: &Child,
        started: Instant,
    ) {
        if child.item.is_in_dataset() && started.elapsed() > REPEATED_WITHIN {
            let answer = (child.clone(), Instant::now());
            let _dropped_after_the_lock = self
                .0
                .lock()
                .insert((caller.pid, parent, name.into()), answer);
        }
    }

    /// Takes the answer of a slow look-up. Each is given once, and only to the thread that has just waited for it.
    pub fn take(&self, caller: Caller, parent: INodeNo, name: &OsStr) -> Option<Child> {
        self.forget_old();
        let (child, _) = self.0.lock().remove(&(caller.pid, parent, name.into()))?;
        Some(child)
    }

    pub fn forget_old(&self) {
        let is_old = |_: &_, (_, kept): &mut (Child, Instant)| kept.elapsed() > REPEATED_WITHIN;
        let _dropped_after_the_lock: Vec<_> = self.0.lock().extract_if(is_old).collect();
    }
}

impl Mount {
    /// The inode's own version if that can still be served, and otherwise what is at its path now.
    pub(super) fn find(&self, inode: &Inode) -> Result<TreeItem> {
        let names = inode.path.names();
        let Some((join, held)) = inode
            .join
            .as_ref()
            .and_then(|join| Some((join, join.held.as_ref()?)))
        else {
            return self.namespace.walk(&names);
        };
        if let Some(item) =
            self.namespace
                .walk_in(held, &names, join.looked_up.elapsed() < STEADY)?
        {
            return Ok(item);
        }
        let current = self.namespace.walk(&names)?;
        // The kernel walks a path again only once, so that walk must not meet a second ESTALE further up.
        if inode.version != Some(current.version()) {
            self.inodes.lock().supersede_above(&inode.path, held);
        }
        Ok(current)
    }

    /// `directory` is what `inode` stands for.
    pub(super) fn child(
        &self,
        caller: Caller,
        inode: &Inode,
        directory: &TreeItem,
        name: &OsStr,
    ) -> Result<Child> {
        let part = self.namespace.child_unless_in_full_view(directory, name)?;
        Ok(Child {
            is_in_full_view: part.is_none(),
            item: match part {
                Some(part) => part,
                None => self.child_of_full_view(caller, inode, directory, name)?,
            },
        })
    }

    fn child_of_full_view(
        &self,
        caller: Caller,
        inode: &Inode,
        directory: &TreeItem,
        name: &OsStr,
    ) -> Result<TreeItem> {
        let holders = PathEnd::new(&inode.path.names()).holders_from(caller.thread);
        let mut bound = self.binding_if_held(inode);
        loop {
            let full_view = match &bound {
                Some(bound) => self.bound_full_view(inode, directory, bound)?,
                None => self.namespace.full_view(directory)?,
            };
            // A probe for a name that is not there must not bind the directory.
            let child = self.namespace.child(&full_view, name)?;
            if holders.is_empty() {
                return Ok(child);
            }
            let seen = bound.map_or_else(Instant::now, |bound| bound.seen);
            let outcome = self.bind(inode, &full_view, seen, holders.clone());
            if outcome.version == full_view.version() {
                return Ok(child);
            }
            // Another holder has bound it meanwhile.
            bound = Some(outcome);
        }
    }

    /// The whole that a joined directory is bound to. The inode is set free if those who held it have all let go.
    pub(super) fn binding_if_held(&self, inode: &Inode) -> Option<BoundFullView> {
        let holders = &inode.join.as_ref()?.full_view.as_ref()?.holders;
        let path = PathEnd::new(&inode.path.names());
        let mut gone = holders.clone();
        gone.retain(|holder| !path.is_still_held_by(*holder));
        self.inodes.lock().let_go(inode.path.number, &gone)
    }

    fn bind(
        &self,
        inode: &Inode,
        full_view: &TreeItem,
        seen: Instant,
        holders: Vec<Holder>,
    ) -> BoundFullView {
        let full_view = BoundFullView {
            held: full_view
                .held_version()
                .expect("a whole is a version of a join"),
            version: full_view.version(),
            seen,
            holders,
        };
        self.inodes.lock().bind(inode.path.number, full_view)
    }

    fn bound_full_view(
        &self,
        inode: &Inode,
        directory: &TreeItem,
        bound: &BoundFullView,
    ) -> Result<TreeItem> {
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
        let is_just_found = bound.seen.elapsed() < STEADY;
        if (was_current_at_look_up || is_only_held)
            && let Some(full_view) =
                namespace.walk_in(&bound.held, &inode.path.names(), is_just_found)?
        {
            return Ok(full_view);
        }
        if !namespace.full_view_is_outdated(directory)? {
            let full_view = namespace.full_view(directory)?;
            if full_view.version() == bound.version {
                self.bind(inode, &full_view, Instant::now(), bound.holders.clone());
                return Ok(full_view);
            }
        }
        let recently = Instant::now().checked_sub(grace / 2);
        self.inodes
            .lock()
            .supersede(&inode.path, recently.filter(|_| !is_only_held));
        Err(stale())
    }
}
