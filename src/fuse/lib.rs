//! The kernel's requests, turned into steps through the tree. It knows no format and no view.
//!
//! This file only unpacks each request, hands it to a worker, and packs the answer. `requests` does the rest.
//!
//! This crate is internal to gwfs: any release may change it.

mod attributes;
mod caller;
mod holders;
mod inodes;
mod process;
mod requests;
mod workers;

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use fuser::{
    Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenAccMode, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, Request,
};

use attributes::TimedAttributes;

pub use attributes::errno;
use caller::Caller;
pub use caller::Pids;
pub use requests::Mount;
use requests::ReadingAhead;
use requests::pending::{KernelReply, PendingRequest, RequestTarget, SharedReply};
use workers::Workers;

use gwfs_base::job::Job;
use gwfs_base::waiting;
use gwfs_model::NAME_MAX;

/// Reads that the kernel may have in flight. Readers stuck on a hung file must not use them all up.
const BACKGROUND_REQUESTS: u16 = 1024;

pub struct Adapter {
    mount: Arc<Mount>,
    workers: Arc<Workers>,
    pids: Pids,
    /// Whether a file that bypasses the kernel's cache can still be mapped, as it can from Linux 6.6 on.
    maps_direct_files: bool,
}

impl Adapter {
    pub fn new(mount: &Arc<Mount>, pids: Pids) -> Self {
        let runtime = mount.namespace.runtime().clone();
        let waiting_for_memory = move || runtime.memory.waiting_threads();
        Self {
            mount: mount.clone(),
            workers: Workers::new(mount.namespace.options.daemon.threads, waiting_for_memory),
            pids,
            maps_direct_files: false,
        }
    }

    /// The threads that fuser must run.
    pub fn thread_count(&self) -> usize {
        self.workers.listener_count()
    }

    /// Runs `work` as a job, which is cancelled if its caller leaves.
    fn dispatch<R: KernelReply>(
        &self,
        request: &Request,
        target: RequestTarget,
        reply: R,
        work: impl FnOnce(&Mount, &SharedReply<R>) + Send + 'static,
    ) {
        let (mount, reply) = (self.mount.clone(), SharedReply::new(reply));
        let job = Arc::new(Job::default());
        let ticket = mount.watch(PendingRequest {
            thread: Caller::of(request, self.pids).thread,
            target,
            started: Instant::now(),
            job: job.clone(),
            reply: reply.clone(),
        });
        self.workers.run(move || {
            job.run(|| work(&mount, &reply));
            mount.stop_watching(ticket);
        });
    }

    fn close(&self, handle: FileHandle, reply: ReplyEmpty) {
        let mount = self.mount.clone();
        self.workers.run(move || {
            mount.close(handle);
            reply.ok();
        });
    }
}

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl KernelReply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(
    ReplyAttr,
    ReplyData,
    ReplyDirectory,
    ReplyDirectoryPlus,
    ReplyEntry,
    ReplyOpen,
    ReplyStatfs
);

/// `is_full` is None if the reply has gone.
fn stop_if(is_full: Option<bool>) -> ControlFlow<()> {
    match is_full {
        Some(false) => ControlFlow::Continue(()),
        Some(true) | None => ControlFlow::Break(()),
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
        self.maps_direct_files = config
            .add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
            .is_ok();
        config.set_max_background(BACKGROUND_REQUESTS).ok();
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        let caller = Caller::of(request, self.pids);
        let target = RequestTarget::LookUp(parent, name.clone());
        self.dispatch(request, target, reply, move |mount, reply| {
            let unsent = reply.send(mount.lookup(caller, parent, &name), |reply, entry| {
                reply.entry(&entry.lifetime, &entry.attributes, Generation(0))
            });
            if let Some(entry) = unsent {
                mount.forget(entry.attributes.ino, 1);
            }
        });
    }

    fn forget(&self, _request: &Request, number: INodeNo, lookups: u64) {
        self.mount.forget(number, lookups);
    }

    fn getattr(
        &self,
        request: &Request,
        number: INodeNo,
        _handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        self.dispatch(
            request,
            RequestTarget::Other(number),
            reply,
            move |mount, reply| {
                reply.send(mount.getattr(number), |reply, entry| {
                    reply.attr(&entry.lifetime, &entry.attributes)
                });
            },
        );
    }

    fn readlink(&self, _request: &Request, number: INodeNo, reply: ReplyData) {
        match self.mount.read_link(number) {
            Ok(target) => reply.data(target.as_bytes()),
            Err(errno) => reply.error(errno),
        }
    }

    fn open(
        &self,
        request: &Request,
        number: INodeNo,
        wanted: OpenFlags,
        _kill_suid_gid: bool,
        reply: ReplyOpen,
    ) {
        // A mount that the caller has made need not be marked as read-only.
        if wanted.acc_mode() != OpenAccMode::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        // An inode is one version of a file, so its pages never go out of date.
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        let may_be_direct = self.maps_direct_files;
        self.dispatch(
            request,
            RequestTarget::Other(number),
            reply,
            move |mount, reply| {
                let unsent =
                    reply.send(mount.open_file(number), |reply, (handle, reading_ahead)| {
                        // Only so can the kernel be kept from reading ahead.
                        let is_direct = match reading_ahead {
                            ReadingAhead::Helps => false,
                            ReadingAhead::Wastes => may_be_direct,
                            ReadingAhead::Recalls => true,
                        };
                        flags.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
                        reply.opened(handle, flags)
                    });
                if let Some((handle, _)) = unsent {
                    mount.close(handle);
                }
            },
        );
    }

    fn read(
        &self,
        request: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The kernel names an owner only when it passes a program's own read on.
        let is_direct = owner.is_some();
        self.dispatch(
            request,
            RequestTarget::Read(number),
            reply,
            move |mount, reply| {
                let answer = |buffer: &mut [u8]| {
                    let len = mount.read(handle, offset, is_direct, buffer);
                    reply.send(len, |reply, len| reply.data(&buffer[..len]));
                };
                // If there is no memory for the buffer, the reply is dropped, and that answers EIO.
                mount.reply_buffers.with_one(size as usize, answer).ok();
            },
        );
    }

    fn release(
        &self,
        _request: &Request,
        _number: INodeNo,
        handle: FileHandle,
        _flags: OpenFlags,
        _owner: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.close(handle, reply);
    }

    fn opendir(&self, request: &Request, number: INodeNo, _flags: OpenFlags, reply: ReplyOpen) {
        self.dispatch(
            request,
            RequestTarget::List(number),
            reply,
            move |mount, reply| {
                let unsent = reply.send(mount.open_directory(number), |reply, handle| {
                    reply.opened(handle, FopenFlags::empty())
                });
                if let Some(handle) = unsent {
                    mount.close(handle);
                }
            },
        );
    }

    fn readdir(
        &self,
        request: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.dispatch(
            request,
            RequestTarget::List(number),
            reply,
            move |mount, reply| {
                let listed = mount.list_names(handle, offset, |entry, number| {
                    let kind = entry.kind;
                    stop_if(
                        reply.fill(|reply| reply.add(number, entry.next_offset, kind, entry.name)),
                    )
                });
                reply.send(listed, |reply, ()| reply.ok());
            },
        );
    }

    fn readdirplus(
        &self,
        request: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.dispatch(
            request,
            RequestTarget::List(number),
            reply,
            move |mount, reply| {
                let mut added = Vec::new();
                let listed = mount.list_with_attributes(handle, offset, |entry, known| {
                    let TimedAttributes {
                        attributes,
                        lifetime,
                    } = known;
                    let (number, next) = (attributes.ino, entry.next_offset);
                    let flow = stop_if(reply.fill(|reply| {
                        reply.add(
                            number,
                            next,
                            entry.name,
                            lifetime,
                            attributes,
                            Generation(0),
                        )
                    }));
                    if flow.is_continue() && !entry.is_dot() {
                        added.push(number);
                    }
                    flow
                });
                if reply.send(listed, |reply, ()| reply.ok()).is_some() {
                    for number in added {
                        mount.forget(number, 1);
                    }
                }
            },
        );
    }

    fn releasedir(
        &self,
        _request: &Request,
        _number: INodeNo,
        handle: FileHandle,
        _flags: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.close(handle, reply);
    }

    fn statfs(&self, request: &Request, number: INodeNo, reply: ReplyStatfs) {
        self.dispatch(
            request,
            RequestTarget::Other(number),
            reply,
            move |mount, reply| {
                reply.send(mount.space(), |reply, space| {
                    reply.statfs(
                        space.blocks,
                        space.free_blocks,
                        space.available_blocks,
                        space.files,
                        space.free_files,
                        space.block_size as u32,
                        NAME_MAX as u32,
                        space.block_size as u32,
                    )
                });
            },
        );
    }
}
