//! The kernel's requests, turned into steps through the tree. It knows no format and no view.

mod inodes;

use std::cell::Cell;
use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, Request,
};
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::base::error::{Error, ErrorKind, Result};
use crate::memory::BufferPool;
use crate::model::Kind;
use crate::runtime::unique_id;
use crate::tree::{File, Listing, Tree, TreeItem};
use inodes::{Inode, Inodes, PathLink, Size};

/// How long the kernel trusts a name. With the tree's own half second, a change shows within two.
const TTL: Duration = Duration::from_secs(1);
const DOTS: [&str; 2] = [".", ".."];

#[derive(Clone)]
enum Handle {
    File(File, bool),
    /// The listing is made when the directory is opened, and again each time that it is rewound.
    Directory {
        listing: Arc<Listing>,
        path: Arc<PathLink>,
        was_read: bool,
    },
}

pub struct State {
    pub tree: Tree,
    inodes: Mutex<Inodes>,
    handles: Mutex<HashMap<u64, Handle>>,
    replies: BufferPool,
}

#[derive(Clone)]
pub struct Adapter(pub Arc<State>);

/// The one place where errors become numbers.
fn errno(error: &Error) -> Errno {
    match error.kind() {
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::NotADirectory => Errno::ENOTDIR,
        ErrorKind::IsADirectory => Errno::EISDIR,
        ErrorKind::NoData => Errno::ENODATA,
        ErrorKind::Changed => Errno::ESTALE,
        ErrorKind::Denied => Errno::EACCES,
        ErrorKind::NameTooLong => Errno::ENAMETOOLONG,
        ErrorKind::Damaged | ErrorKind::Usage | ErrorKind::Io => Errno::EIO,
    }
}

fn file_type(kind: Kind) -> FileType {
    if kind == Kind::File { FileType::RegularFile } else { FileType::Directory }
}

fn attributes(number: INodeNo, item: &TreeItem, size: u64) -> FileAttr {
    FileAttr {
        ino: number,
        size,
        // With fewer, `tar -S` takes the file for holes.
        blocks: size.div_ceil(512),
        atime: item.modified,
        mtime: item.modified,
        ctime: item.modified,
        crtime: item.modified,
        kind: file_type(item.kind()),
        perm: item.access.mode,
        nlink: 1,
        uid: item.access.uid,
        gid: item.access.gid,
        rdev: 0,
        blksize: 128 << 10,
        flags: 0,
    }
}

fn stale() -> Error {
    Error::routine(ErrorKind::Changed, "the entry has changed since it was looked up")
}

fn ttl(item: &TreeItem) -> Duration {
    if item.volatile { Duration::ZERO } else { TTL }
}

impl State {
    pub fn new(tree: Tree) -> Arc<Self> {
        // Requests are of 1 MiB at most, but twice that gets a huge page, which the kernel copies from faster.
        let replies = BufferPool::new(8, 2 << 20);
        Arc::new(Self { tree, inodes: Mutex::new(Inodes::new()), handles: Mutex::default(), replies })
    }

    /// What was cached while the kernel held many names lies scattered among them, and would keep their pages.
    pub fn shrink(&self) {
        let forgot_many = self.inodes.lock().shrink();
        if forgot_many {
            self.tree.runtime().cache.forget_objects();
        }
    }

    /// Runs one request. It sets the cell once it knows that its failures may be quoted to everyone.
    fn answer<T>(&self, work: impl FnOnce(&Cell<bool>) -> Result<T>) -> std::result::Result<T, Errno> {
        let public = Cell::new(!self.tree.runtime().options.allow_other);
        // A panic would end this worker for good.
        let result = catch_unwind(AssertUnwindSafe(|| work(&public))).unwrap_or_else(|panic| {
            let cause =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(Error::new(
                ErrorKind::Io,
                format_args!("a bug in gwfs failed one request: {}", cause.unwrap_or("panic")),
            ))
        });
        result.map_err(|error| {
            // Programs probe for names all the time, and the kernel retries what is stale.
            if !error.is_routine() {
                self.tree.runtime().log.error(&error, public.get());
            }
            errno(&error)
        })
    }

    fn inode(&self, number: INodeNo) -> Result<Inode> {
        self.inodes.lock().get(number).ok_or_else(stale)
    }

    fn item(&self, inode: &Inode, public: &Cell<bool>) -> Result<TreeItem> {
        let snapshot = inode.file.as_ref().and_then(|file| file.snapshot.clone());
        let item = match snapshot.map_or_else(|| self.tree.walk(inode.path.names()), Ok) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
                    && inode.version.is_some() =>
            {
                return Err(stale());
            }
            item => item?,
        };
        public.set(item.public);
        if inode.version.is_none_or(|version| version == item.version()) { Ok(item) } else { Err(stale()) }
    }

    fn hold(&self, handle: Handle) -> FileHandle {
        let number = unique_id();
        self.handles.lock().insert(number, handle);
        FileHandle(number)
    }

    fn let_go(&self, handle: FileHandle) {
        // It is dropped after the lock is released.
        let _held = self.handles.lock().remove(&handle.0);
    }

    fn listing(
        &self,
        handle: FileHandle,
        offset: u64,
        public: &Cell<bool>,
    ) -> Result<(Arc<Listing>, Arc<PathLink>)> {
        let Some(Handle::Directory { mut listing, path, was_read }) =
            self.handles.lock().get(&handle.0).cloned()
        else {
            return Err(stale());
        };
        public.set(listing.directory.public);
        if offset == 0 && was_read {
            listing =
                Arc::new(Listing::of(&self.tree.mirror, self.item(&self.inode(path.number)?, public)?)?);
        }
        let current = Handle::Directory { listing: listing.clone(), path: path.clone(), was_read: true };
        let _replaced = self.handles.lock().insert(handle.0, current);
        Ok((listing, path))
    }

    /// Calls `each(offset of the next entry, name, kind)` from `offset` on, `.` and `..` included, until it says false.
    fn visit(
        &self,
        listing: &Listing,
        offset: u64,
        mut each: impl FnMut(u64, &OsStr, Kind) -> bool,
    ) -> Result<()> {
        if !DOTS
            .iter()
            .zip(1..)
            .skip(offset as usize)
            .all(|(name, next)| each(next, name.as_ref(), Kind::Directory))
        {
            return Ok(());
        }
        listing.visit(
            &self.tree.mirror,
            (offset as usize).saturating_sub(DOTS.len()),
            |number, name, kind| each((number + DOTS.len() + 1) as u64, name, kind),
        )
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _request: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // A kernel that lacks one of these is only slower.
        for flag in [
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_READDIRPLUS_AUTO,
            InitFlags::FUSE_PARALLEL_DIROPS,
        ] {
            config.add_capabilities(flag).ok();
        }
        config.set_max_background(64).ok();
        Ok(())
    }

    fn lookup(&self, _request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.0.answer(|public| {
            let inode = self.0.inode(parent)?;
            let item = self.0.item(&inode, public)?.child(&self.0.tree.mirror, name)?;
            public.set(item.public);
            let mut attributes = attributes(parent, &item, item.size(self.0.tree.runtime())?);
            self.0.inodes.lock().remember(&inode.path, name, &item, Size::Exact, &mut attributes);
            Ok((ttl(&item), attributes))
        });
        match found {
            Ok((ttl, attributes)) => reply.entry(&ttl, &attributes, Generation(0)),
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _request: &Request, number: INodeNo, lookups: u64) {
        self.0.inodes.lock().forget(number, lookups);
    }

    fn getattr(&self, _request: &Request, number: INodeNo, _handle: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.0.answer(|public| match self.0.inode(number)? {
            Inode { file: Some(file), .. } => Ok(file.attributes),
            inode => {
                let item = self.0.item(&inode, public)?;
                Ok(attributes(number, &item, item.size(self.0.tree.runtime())?))
            }
        });
        // The root keeps its inode when its permissions change, so the kernel must ask for them each time.
        let is_shared_root = number == INodeNo::ROOT && self.0.tree.runtime().options.allow_other;
        let ttl = if is_shared_root { Duration::ZERO } else { TTL };
        match found {
            Ok(attributes) => reply.attr(&ttl, &attributes),
            Err(errno) => reply.error(errno),
        }
    }

    fn open(
        &self,
        _request: &Request,
        number: INodeNo,
        _flags: OpenFlags,
        _kill_suid_gid: bool,
        reply: ReplyOpen,
    ) {
        let opened = self.0.answer(|public| {
            let item = self.0.item(&self.0.inode(number)?, public)?;
            Ok(self.0.hold(Handle::File(self.0.tree.open_file(item)?.ok_or_else(stale)?, public.get())))
        });
        match opened {
            Ok(handle) => reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let serve = |buffer: &mut [u8]| {
            let read = self.0.answer(|public| {
                let Some(Handle::File(file, is_public)) = self.0.handles.lock().get(&handle.0).cloned()
                else {
                    return Err(stale());
                };
                public.set(is_public);
                file.read_at(offset, buffer)
            });
            match read {
                Ok(len) => reply.data(&buffer[..len]),
                Err(errno) => reply.error(errno),
            }
        };
        // If there is no memory, dropping the reply answers EIO.
        self.0.replies.lend(size as usize, serve).ok();
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.0.let_go(handle);
        reply.ok();
    }

    fn opendir(&self, _request: &Request, number: INodeNo, _flags: OpenFlags, reply: ReplyOpen) {
        let opened = self.0.answer(|public| {
            let inode = self.0.inode(number)?;
            let listing = Listing::of(&self.0.tree.mirror, self.0.item(&inode, public)?)?;
            Ok(self.0.hold(Handle::Directory {
                listing: Arc::new(listing),
                path: inode.path,
                was_read: false,
            }))
        });
        match opened {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _request: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.0.answer(|public| {
            let (listing, path) = self.0.listing(handle, offset, public)?;
            self.0.visit(&listing, offset, |next, name, kind| {
                let own = match next {
                    1 => number,
                    2 => path.parent_number(),
                    _ => self.0.inodes.lock().number_of(number, name),
                };
                !reply.add(own, next, file_type(kind), name)
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        _request: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.0.answer(|public| {
            let (listing, link) = self.0.listing(handle, offset, public)?;
            self.0.visit(&listing, offset, |next, name, kind| {
                if next <= DOTS.len() as u64 {
                    let number = if next == 1 { number } else { link.parent_number() };
                    return !reply.add(
                        number,
                        next,
                        name,
                        &Duration::ZERO,
                        &attributes(number, &listing.directory, 0),
                        Generation(0),
                    );
                }
                // An entry that fails is still listed, and tells its error when it is looked up.
                let (item, size) = match listing.glance(&self.0.tree.mirror, name, kind) {
                    Ok(item) => match item.content() {
                        None => (item, Some(0)),
                        // A size that takes work waits for a look-up, so these attributes expire at once.
                        Some(content) => {
                            let size = if content.len_is_cheap() { content.len().ok() } else { None };
                            (item, size)
                        }
                    },
                    Err(_) => (listing.directory.stand_in(kind), None),
                };
                let (exact, ttl) = if size.is_some() {
                    (Size::Exact, ttl(&item))
                } else {
                    (Size::NotMeasured, Duration::ZERO)
                };
                let mut attributes = attributes(number, &item, size.unwrap_or(0));
                self.0.inodes.lock().remember(&link, name, &item, exact, &mut attributes);
                let full = reply.add(attributes.ino, next, name, &ttl, &attributes, Generation(0));
                self.0.inodes.lock().forget(attributes.ino, full.into());
                !full
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn releasedir(
        &self,
        _request: &Request,
        _number: INodeNo,
        handle: FileHandle,
        _flags: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.let_go(handle);
        reply.ok();
    }

    fn statfs(&self, _request: &Request, _number: INodeNo, reply: ReplyStatfs) {
        match self.0.answer(|_| self.0.tree.mirror.space()) {
            Ok(s) => reply.statfs(
                s.f_blocks,
                s.f_bfree,
                s.f_bavail,
                s.f_files,
                s.f_ffree,
                s.f_bsize as u32,
                255,
                s.f_frsize as u32,
            ),
            Err(errno) => reply.error(errno),
        }
    }
}
