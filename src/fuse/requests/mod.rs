//! What each request of the kernel does: inodes and handles on one side, the tree on the other.
//!
//! Every request on an inode walks that inode's path again, and is ESTALE if another version is there now. Only a
//! version of a join is served after a later one has come; see `held`. A read goes straight to its handle. No lock is held while the tree is asked.

mod held;
pub mod pending;

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, FileHandle, FileType, INodeNo};
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::attributes::{TimedAttributes, attributes, errno, file_type};
use super::caller::Caller;
use super::inodes::{Inode, Inodes, PathLink, Size};
use super::requests::held::SlowAnswers;
use super::requests::pending::PendingRequests;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::unique_id;
use gwfs_base::job;
use gwfs_memory::BufferPool;
use gwfs_runtime::Visibility;
use gwfs_storage::Space;
use gwfs_tree::{File, ListedEntry, Listing, Namespace, TreeItem};

/// `.` and `..` come before the entries of a listing.
const DOT_ENTRIES: usize = 2;
/// The kernel asks for attributes with the start of every listing, and with the rest only if the reader uses them. So a
/// short start spares a plain `ls` most of their cost.
const FIRST_REPLY_ENTRIES: usize = 64;

type KernelAnswer<T> = std::result::Result<T, Errno>;

#[derive(Clone)]
enum Handle {
    File { file: File, visibility: Visibility },
    Directory(OpenDirectory),
}

#[derive(Clone)]
struct OpenDirectory {
    listing: Arc<Listing>,
    path: Arc<PathLink>,
    /// Once it is set, a read from the start is a rewind, and makes a new listing.
    was_read: bool,
}

/// An entry of a listing, with the offset from which the kernel asks for the next.
pub struct DirectoryEntry<'a> {
    pub next_offset: u64,
    pub name: &'a OsStr,
    pub kind: FileType,
}

impl DirectoryEntry<'_> {
    pub fn is_dot(&self) -> bool {
        self.next_offset <= DOT_ENTRIES as u64
    }
}

/// What it would do in one file, if the kernel did it.
pub enum ReadingAhead {
    Helps,
    Wastes,
    /// Reading ahead could bring a file back from tape that nobody has asked for.
    Recalls,
}

/// The state of one mount.
pub struct Mount {
    pub namespace: Namespace,
    pub reply_buffers: BufferPool,
    pub(super) inodes: Mutex<Inodes>,
    pub(super) pending: Mutex<PendingRequests>,
    handles: Mutex<HashMap<u64, Handle>>,
    slow_answers: SlowAnswers,
}

pub fn stale() -> Error {
    Error::routine(
        ErrorKind::Changed,
        "the entry has changed since it was looked up",
    )
}

impl Mount {
    pub fn new(namespace: Namespace) -> Arc<Self> {
        Arc::new(Self {
            namespace,
            // Requests are of 1 MiB at most, but twice that gets a huge page, which the kernel copies from faster.
            reply_buffers: BufferPool::new(4, 2 << 20),
            inodes: Mutex::new(Inodes::new()),
            pending: Mutex::default(),
            handles: Mutex::default(),
            slow_answers: SlowAnswers::default(),
        })
    }

    /// Frees the memory of inodes that the kernel has forgotten, and of answers that it has not come back for.
    pub fn shrink(&self) {
        self.slow_answers.forget_old();
        let has_shrunk = self.inodes.lock().shrink();
        // Idle nodes lie scattered among what has been freed, and would keep its pages from going back to the system.
        if has_shrunk {
            self.namespace.forget_idle_nodes();
        }
    }

    /// Runs one request, and logs its failure. `work` sets the visibility once it knows which file it is about.
    fn answer<T>(&self, work: impl FnOnce(&mut Visibility) -> Result<T>) -> KernelAnswer<T> {
        let mut visibility = self.namespace.mirror.runtime.default_visibility();
        // A panic would end this thread for good.
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            job::check()?;
            work(&mut visibility)
        }));
        let error = match outcome {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error,
            Err(panic) => Error::from_panic(&*panic),
        };
        // Its caller has been answered, and the failure may be no more than the cancelling.
        if job::is_cancelled() {
            return Err(Errno::EINTR);
        }
        self.namespace.learn_from(&error);
        if !error.is_routine() {
            self.namespace.runtime().log.error(&error, visibility);
        }
        Err(errno(&error))
    }

    fn inode(&self, number: INodeNo) -> Result<Inode> {
        self.inodes.lock().get(number).ok_or_else(stale)
    }

    /// What the inode stands for, if that is still at its path.
    fn item(&self, inode: &Inode, visibility: &mut Visibility) -> Result<TreeItem> {
        let snapshot = inode.file.as_ref().and_then(|file| file.snapshot.clone());
        let item = match snapshot {
            Some(snapshot) => *snapshot,
            None => match self.find(inode) {
                Err(error) if error.is_absence() && inode.version.is_some() => return Err(stale()),
                found => found?,
            },
        };
        *visibility = item.visibility;
        if inode
            .version
            .is_some_and(|version| version != item.version())
        {
            return Err(stale());
        }
        Ok(item)
    }

    /// Tells the inode table of an entry that the kernel is about to learn. `size` is None if it is not known yet.
    fn remember(
        &self,
        parent: &Arc<PathLink>,
        name: &OsStr,
        item: &TreeItem,
        size: Option<u64>,
    ) -> TimedAttributes {
        // With no lifetime, the kernel looks the entry up before it shows anyone the size of 0. Likewise it asks again
        // for each user of an entry that not everyone may look up.
        let is_lasting = size.is_some() && !item.is_snapshot() && item.lookup_access.is_none();
        let lifetime = if is_lasting {
            self.namespace.freshness.kernel_lifetime()
        } else {
            Duration::ZERO
        };
        let mut attributes = attributes(INodeNo(0), item, size.unwrap_or(0));
        let size = if size.is_some() {
            Size::Exact
        } else {
            Size::NotMeasured
        };
        self.inodes
            .lock()
            .remember(parent, name, item, size, &mut attributes);
        TimedAttributes {
            attributes,
            lifetime,
        }
    }

    pub fn lookup(
        &self,
        caller: Caller,
        parent: INodeNo,
        name: &OsStr,
    ) -> KernelAnswer<TimedAttributes> {
        let started = Instant::now();
        self.answer(|visibility| {
            let namespace = &self.namespace;
            let mut repeated = self.slow_answers.take(caller, parent, name);
            // With allow_other, the permissions that such an answer rests on are as old as its slow look-up.
            let is_too_old_to_keep = repeated.is_some() && namespace.runtime().settings.allow_other;
            let (inode, found, size) = namespace.starting_over(|| {
                let inode = self.inode(parent)?;
                let found = match repeated.take() {
                    Some(found) => found,
                    None => self.child(caller, &inode, &self.item(&inode, visibility)?, name)?,
                };
                if found
                    .item
                    .lookup_access
                    .is_some_and(|lookup_access| !caller.may_pass(lookup_access))
                {
                    return Err(Error::withheld(name.display()));
                }
                *visibility = found.item.visibility;
                let size = namespace.size(&found.item)?;
                Ok((inode, found, size))
            })?;
            let mut known = self.remember(&inode.path, name, &found.item, Some(size));
            self.slow_answers
                .keep(caller, parent, name, &found, started);
            if found.is_in_full_view || is_too_old_to_keep {
                known.lifetime = Duration::ZERO;
            }
            // Permissions that were seen at the start of a slow look-up are that much older already.
            if namespace.runtime().settings.allow_other {
                known.lifetime = known.lifetime.saturating_sub(started.elapsed());
            }
            // A shell that has left a joined directory, and now comes back, is to find the current version.
            if found.item.is_in_dataset() {
                self.binding_if_held(&self.inode(known.attributes.ino)?);
            }
            Ok(known)
        })
    }

    pub fn forget(&self, number: INodeNo, lookups: u64) {
        self.inodes.lock().forget(number, lookups);
    }

    pub fn getattr(&self, number: INodeNo) -> KernelAnswer<TimedAttributes> {
        self.answer(|visibility| {
            let inode = self.inode(number)?;
            let mut lifetime = self.namespace.freshness.kernel_lifetime();
            if let Some(file) = &inode.file {
                return Ok(TimedAttributes {
                    attributes: file.attributes,
                    lifetime,
                });
            }
            // The root keeps its inode when its permissions change, so the kernel must ask for them each time.
            if number == INodeNo::ROOT && self.namespace.runtime().settings.allow_other {
                lifetime = Duration::ZERO;
            }
            let item = self.item(&inode, visibility)?;
            Ok(TimedAttributes {
                attributes: attributes(number, &item, self.namespace.size(&item)?),
                lifetime,
            })
        })
    }

    pub fn read_link(&self, number: INodeNo) -> KernelAnswer<Box<str>> {
        self.answer(|_| {
            let file = self.inode(number)?.file;
            file.and_then(|file| file.link_target.clone())
                .ok_or_else(stale)
        })
    }

    pub fn open_file(&self, number: INodeNo) -> KernelAnswer<(FileHandle, ReadingAhead)> {
        self.answer(|visibility| {
            let item = self.item(&self.inode(number)?, visibility)?;
            let file = self.namespace.open_file(&item)?.ok_or_else(stale)?;
            let reading_ahead = if item.may_recall() {
                ReadingAhead::Recalls
            } else if file.cost().is_some() {
                ReadingAhead::Wastes
            } else {
                ReadingAhead::Helps
            };
            Ok((
                self.new_handle(Handle::File {
                    file,
                    visibility: item.visibility,
                }),
                reading_ahead,
            ))
        })
    }

    /// Only a direct read may be answered in part. For its own cache, the kernel would take that for the end.
    pub fn read(
        &self,
        handle: FileHandle,
        offset: u64,
        is_direct: bool,
        out: &mut [u8],
    ) -> KernelAnswer<usize> {
        self.answer(|visibility| {
            let Handle::File {
                file,
                visibility: own,
            } = self.handle(handle)?
            else {
                return Err(stale());
            };
            *visibility = own;
            let len = match file.cost().filter(|_| is_direct) {
                Some(cost) => cost.affordable_len(offset, out.len() as u64) as usize,
                None => out.len(),
            };
            file.read_at(offset, &mut out[..len])
        })
    }

    pub fn open_directory(&self, number: INodeNo) -> KernelAnswer<FileHandle> {
        self.answer(|visibility| {
            let inode = self.inode(number)?;
            let listing = self.listing(&inode, visibility)?;
            Ok(self.new_handle(Handle::Directory(OpenDirectory {
                listing,
                path: inode.path,
                was_read: false,
            })))
        })
    }

    fn listing(&self, inode: &Inode, visibility: &mut Visibility) -> Result<Arc<Listing>> {
        let open = || Listing::open(&self.namespace, self.item(inode, visibility)?);
        self.namespace.starting_over(open).map(Arc::new)
    }

    fn new_handle(&self, handle: Handle) -> FileHandle {
        let number = unique_id();
        self.handles.lock().insert(number, handle);
        FileHandle(number)
    }

    fn handle(&self, handle: FileHandle) -> Result<Handle> {
        self.handles
            .lock()
            .get(&handle.0)
            .cloned()
            .ok_or_else(stale)
    }

    pub fn close(&self, handle: FileHandle) {
        let _dropped_after_the_lock = self.handles.lock().remove(&handle.0);
    }

    pub fn space(&self) -> KernelAnswer<Space> {
        let mirror = &self.namespace.mirror;
        self.answer(|_| {
            mirror
                .storage
                .space(&mirror.root_path)
                .map_err(|error| Error::io(mirror.source_name(), error))
        })
    }

    fn directory_to_read(
        &self,
        handle: FileHandle,
        offset: u64,
        visibility: &mut Visibility,
    ) -> Result<OpenDirectory> {
        let Handle::Directory(mut open) = self.handle(handle)? else {
            return Err(stale());
        };
        *visibility = open.listing.directory.visibility;
        if offset == 0 && open.was_read {
            open.listing = self.listing(&self.inode(open.path.number)?, visibility)?;
        }
        open.was_read = true;
        let _dropped_after_the_lock = self
            .handles
            .lock()
            .insert(handle.0, Handle::Directory(open.clone()));
        Ok(open)
    }

    /// Calls `add` with each entry from `offset` on, and its inode number, until the reply is full.
    pub fn list_names(
        &self,
        handle: FileHandle,
        offset: u64,
        mut add: impl FnMut(&DirectoryEntry, INodeNo) -> ControlFlow<()>,
    ) -> KernelAnswer<()> {
        self.answer(|visibility| {
            let open = self.directory_to_read(handle, offset, visibility)?;
            for (dot, number) in dot_entries(&open.path, offset) {
                if add(&dot, number).is_break() {
                    return Ok(());
                }
            }
            self.visit_from(&open.listing, offset, |entry| {
                let number = self.inodes.lock().number_of(&open.path, entry.name);
                add(&after_dots(entry), number)
            })
        })
    }

    /// As [`Self::list_names`], with attributes. Each entry that is added counts as a look-up.
    pub fn list_with_attributes(
        &self,
        handle: FileHandle,
        offset: u64,
        mut add: impl FnMut(&DirectoryEntry, &TimedAttributes) -> ControlFlow<()>,
    ) -> KernelAnswer<()> {
        self.answer(|visibility| {
            let open = self.directory_to_read(handle, offset, visibility)?;
            let directory = &open.listing.directory;
            for (dot, number) in dot_entries(&open.path, offset) {
                // The kernel takes only the number from these.
                let known = TimedAttributes {
                    attributes: attributes(number, directory, 0),
                    lifetime: Duration::ZERO,
                };
                if add(&dot, &known).is_break() {
                    return Ok(());
                }
            }
            self.visit_from(&open.listing, offset, |entry| {
                if offset == 0 && entry.number >= FIRST_REPLY_ENTRIES {
                    return ControlFlow::Break(());
                }
                let known = match open.listing.entry_attributes(&self.namespace, entry) {
                    Ok(Some(item)) => {
                        self.remember(&open.path, entry.name, &item, item.known_size())
                    }
                    // The entry is listed all the same, and tells its attributes or its error when it is looked up.
                    Ok(None) | Err(_) => self.remember(
                        &open.path,
                        entry.name,
                        &directory.unknown_child(entry.kind),
                        None,
                    ),
                };
                let flow = add(&after_dots(entry), &known);
                if flow.is_break() {
                    self.forget(known.attributes.ino, 1);
                }
                flow
            })
        })
    }

    /// Visits the entries of a listing from `offset` on. If a failure comes after some entries, those are answered, and
    /// the next request meets the failure first.
    fn visit_from(
        &self,
        listing: &Listing,
        offset: u64,
        mut visit: impl FnMut(&ListedEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut has_entries = false;
        let outcome = listing.visit(
            &self.namespace,
            (offset as usize).saturating_sub(DOT_ENTRIES),
            |entry| {
                has_entries = true;
                visit(&entry)
            },
        );
        if has_entries { Ok(()) } else { outcome }
    }
}

/// The entries `.` and `..` that lie at or after `offset`, with their inode numbers.
fn dot_entries(
    path: &PathLink,
    offset: u64,
) -> impl Iterator<Item = (DirectoryEntry<'static>, INodeNo)> {
    let own = DirectoryEntry {
        next_offset: 1,
        name: OsStr::new("."),
        kind: FileType::Directory,
    };
    let parent = DirectoryEntry {
        next_offset: 2,
        name: OsStr::new(".."),
        kind: FileType::Directory,
    };
    [(own, path.number), (parent, path.parent_number())]
        .into_iter()
        .skip(offset as usize)
}

fn after_dots<'a>(entry: &ListedEntry<'a>) -> DirectoryEntry<'a> {
    DirectoryEntry {
        next_offset: (DOT_ENTRIES + entry.number + 1) as u64,
        name: entry.name,
        kind: match entry.is_link {
            true => FileType::Symlink,
            false => file_type(entry.kind),
        },
    }
}
