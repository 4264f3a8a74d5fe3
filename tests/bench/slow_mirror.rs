//! A read-only mirror of a folder that is as slow as a network filesystem, for the benchmark.
//!
//!     slow-mirror FOLDER MOUNTPOINT MICROSECONDS
//!
//! Each look-up, open, listing and read waits for one round trip. The kernel caches pages, and keeps
//! attributes for three seconds, as it does for NFS. Bandwidth is not limited.
//!
//! It prints "mounted" when it is ready. Once it has been unmounted, it prints the number of round trips.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{
    Config, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEntry, ReplyOpen, Request, Session,
};
use parking_lot::Mutex;

/// The default of `acregmin` in nfs(5).
const ATTRIBUTE_LIFETIME: Duration = Duration::from_secs(3);
/// The requests that the server works on at once.
const SERVER_THREADS: usize = 64;

struct SlowMirror {
    round_trip: Duration,
    round_trips: Arc<AtomicU64>,
    /// By inode number, which is that of the real file but for the root.
    paths: Mutex<HashMap<INodeNo, PathBuf>>,
}

impl SlowMirror {
    fn wait(&self) {
        self.round_trips.fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(self.round_trip);
    }

    fn path(&self, number: INodeNo) -> PathBuf {
        self.paths.lock()[&number].clone()
    }

    fn find(&self, parent: INodeNo, name: &OsStr) -> io::Result<FileAttr> {
        let path = self.path(parent).join(name);
        let number = INodeNo(fs::metadata(&path)?.ino());
        self.paths.lock().insert(number, path);
        self.attributes(number)
    }

    fn attributes(&self, number: INodeNo) -> io::Result<FileAttr> {
        let metadata = fs::metadata(self.path(number))?;
        let modified = metadata.modified()?;
        Ok(FileAttr {
            ino: number,
            size: metadata.len(),
            blocks: metadata.blocks(),
            atime: modified,
            mtime: modified,
            ctime: modified,
            crtime: modified,
            kind: kind(metadata.file_type()),
            perm: (metadata.mode() & 0o777) as u16,
            nlink: 1,
            uid: metadata.uid(),
            gid: metadata.gid(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }

    fn list(&self, number: INodeNo, from: u64, reply: &mut ReplyDirectory) -> io::Result<()> {
        let entries = fs::read_dir(self.path(number))?;
        for (entry, next) in entries.zip(1..).skip(from as usize) {
            let entry = entry?;
            let number = INodeNo(std::os::unix::fs::DirEntryExt::ino(&entry));
            let is_full = reply.add(number, next, kind(entry.file_type()?), entry.file_name());
            if is_full {
                break;
            }
        }
        Ok(())
    }

    fn bytes(&self, number: INodeNo, offset: u64, size: u32) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; size as usize];
        let len = File::open(self.path(number))?.read_at(&mut bytes, offset)?;
        bytes.truncate(len);
        Ok(bytes)
    }
}

fn kind(file_type: fs::FileType) -> FileType {
    if file_type.is_dir() {
        FileType::Directory
    } else {
        FileType::RegularFile
    }
}

impl Filesystem for SlowMirror {
    fn init(&mut self, _request: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let refused = || io::Error::other("the kernel refuses concurrent requests");
        config
            .add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS)
            .map_err(|_| refused())?;
        config.set_max_background(128).map_err(|_| refused())?;
        Ok(())
    }

    fn lookup(&self, _request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.wait();
        match self.find(parent, name) {
            Ok(attributes) => reply.entry(&ATTRIBUTE_LIFETIME, &attributes, Generation(0)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn getattr(
        &self,
        _request: &Request,
        number: INodeNo,
        _handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        self.wait();
        match self.attributes(number) {
            Ok(attributes) => reply.attr(&ATTRIBUTE_LIFETIME, &attributes),
            Err(error) => reply.error(error.into()),
        }
    }

    fn readdir(
        &self,
        _request: &Request,
        number: INodeNo,
        _handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        // A listing counts as one round trip, however many pieces the kernel takes it in.
        if offset == 0 {
            self.wait();
        }
        match self.list(number, offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn open(
        &self,
        _request: &Request,
        _number: INodeNo,
        _flags: OpenFlags,
        _kill_suid_gid: bool,
        reply: ReplyOpen,
    ) {
        self.wait();
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _request: &Request,
        number: INodeNo,
        _handle: FileHandle,
        offset: u64,
        size: u32,
        _flags: OpenFlags,
        _owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.wait();
        match self.bytes(number, offset, size) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(error.into()),
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [folder, point, microseconds] = &arguments[..] else {
        return Err("usage: slow-mirror FOLDER MOUNTPOINT MICROSECONDS".into());
    };
    let round_trips = Arc::new(AtomicU64::new(0));
    let mirror = SlowMirror {
        round_trip: Duration::from_micros(microseconds.parse()?),
        round_trips: round_trips.clone(),
        paths: Mutex::new([(INodeNo::ROOT, PathBuf::from(folder))].into()),
    };
    let mut config = Config::default();
    config.n_threads = Some(SERVER_THREADS);
    config.mount_options = vec![MountOption::RO];
    let session = Session::new(mirror, point, &config)?;
    println!("mounted");
    session.run()?;
    println!("{}", round_trips.load(Ordering::Relaxed));
    Ok(())
}
