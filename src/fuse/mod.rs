//! The kernel's requests, turned into steps through the tree. It knows no format and no view.
//!
//! This file only unpacks each request, hands it to a worker, and packs the answer. `requests` does the rest.

mod attributes;
mod caller;
mod held;
mod holders;
mod inodes;
mod requests;
mod workers;

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::sync::Arc;

use fuser::{
    FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyStatfs, Request,
};

use attributes::{TimedAttributes, file_type};
use caller::Caller;
pub use requests::Mount;
use workers::Workers;

use crate::base::waiting;
use crate::model::NAME_MAX;

/// Reads that the kernel may have in flight. Readers stuck on a hung file must not use them all up.
const BACKGROUND_REQUESTS: u16 = 1024;

pub struct Adapter {
    mount: Arc<Mount>,
    workers: Arc<Workers>,
    /// Whether a file that bypasses the kernel's cache can still be mapped, as it can from Linux 6.6 on.
    maps_direct_files: bool,
}

impl Adapter {
    pub fn new(mount: &Arc<Mount>) -> Self {
        Self {
            mount: mount.clone(),
            workers: Workers::new(mount.namespace.options.threads),
            maps_direct_files: false,
        }
    }

    /// The threads that fuser must run.
    pub fn thread_count(&self) -> usize {
        self.workers.listener_count()
    }

    fn dispatch(&self, request: impl FnOnce(&Mount) + Send + 'static) {
        let mount = self.mount.clone();
        self.workers.run(move || request(&mount));
    }

    fn close(&self, handle: FileHandle, reply: ReplyEmpty) {
        self.dispatch(move |mount| {
            mount.close(handle);
            reply.ok();
        });
    }
}

fn stop_if(is_full: bool) -> ControlFlow<()> {
    if is_full {
        ControlFlow::Break(())
    } else {
        ControlFlow::Continue(())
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
        let caller = Caller::of(request);
        self.dispatch(move |mount| match mount.lookup(caller, parent, &name) {
            Ok(entry) => reply.entry(&entry.lifetime, &entry.attributes, Generation(0)),
            Err(errno) => reply.error(errno),
        });
    }

    fn forget(&self, _request: &Request, number: INodeNo, lookups: u64) {
        self.mount.forget(number, lookups);
    }

    fn getattr(
        &self,
        _request: &Request,
        number: INodeNo,
        _handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        self.dispatch(move |mount| match mount.getattr(number) {
            Ok(entry) => reply.attr(&entry.lifetime, &entry.attributes),
            Err(errno) => reply.error(errno),
        });
    }

    fn readlink(&self, _request: &Request, number: INodeNo, reply: ReplyData) {
        match self.mount.read_link(number) {
            Ok(target) => reply.data(target.as_bytes()),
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
        // An inode is one version of a file, so its pages never go out of date.
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        let may_be_direct = self.maps_direct_files;
        self.dispatch(move |mount| match mount.open_file(number) {
            // Only so can the kernel be kept from reading ahead.
            Ok((handle, true)) if may_be_direct => {
                reply.opened(handle, flags | FopenFlags::FOPEN_DIRECT_IO)
            }
            Ok((handle, _)) => reply.opened(handle, flags),
            Err(errno) => reply.error(errno),
        });
    }

    fn read(
        &self,
        _request: &Request,
        _number: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The kernel names an owner only when it passes a program's own read on.
        let is_direct = owner.is_some();
        self.dispatch(move |mount| {
            let answer = |buffer: &mut [u8]| match mount.read(handle, offset, is_direct, buffer) {
                Ok(len) => reply.data(&buffer[..len]),
                Err(errno) => reply.error(errno),
            };
            // If there is no memory for the buffer, the reply is dropped, and that answers EIO.
            mount.reply_buffers.lend(size as usize, answer).ok();
        });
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

    fn opendir(&self, _request: &Request, number: INodeNo, _flags: OpenFlags, reply: ReplyOpen) {
        self.dispatch(move |mount| match mount.open_directory(number) {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        });
    }

    fn readdir(
        &self,
        _request: &Request,
        _number: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.dispatch(move |mount| {
            let listed = mount.list_names(handle, offset, |entry, number| {
                stop_if(reply.add(number, entry.next_offset, file_type(entry.kind), entry.name))
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdirplus(
        &self,
        _request: &Request,
        _number: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.dispatch(move |mount| {
            let listed = mount.list_with_attributes(handle, offset, |entry, known| {
                let TimedAttributes {
                    attributes,
                    lifetime,
                } = known;
                stop_if(reply.add(
                    attributes.ino,
                    entry.next_offset,
                    entry.name,
                    lifetime,
                    attributes,
                    Generation(0),
                ))
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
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

    fn statfs(&self, _request: &Request, _number: INodeNo, reply: ReplyStatfs) {
        self.dispatch(move |mount| match mount.space() {
            Ok(space) => reply.statfs(
                space.blocks,
                space.free_blocks,
                space.available_blocks,
                space.files,
                space.free_files,
                space.block_size as u32,
                NAME_MAX as u32,
                space.block_size as u32,
            ),
            Err(errno) => reply.error(errno),
        });
    }
}
