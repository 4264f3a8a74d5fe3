//! The least that a FUSE daemon can do, for the benchmark: it serves one file from memory, and lists some names.
//!
//!     memory-daemon MOUNTPOINT FILE
//!
//! The mount has the bytes of FILE as `data`, and its lines as the entries of `names/`. It prints "mounted" when it is
//! ready.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyOpen, Request,
    Session,
};

const DATA: INodeNo = INodeNo(2);
const NAMES: INodeNo = INodeNo(3);
const LIFETIME: Duration = Duration::from_secs(60);
/// As many as gwfs has on two cores.
const THREADS: usize = 4;

struct InMemory {
    bytes: &'static [u8],
    lines: Vec<&'static [u8]>,
}

impl InMemory {
    fn attributes(&self, number: INodeNo) -> FileAttr {
        FileAttr {
            ino: number,
            size: self.bytes.len() as u64,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if number == DATA {
                FileType::RegularFile
            } else {
                FileType::Directory
            },
            perm: 0o555,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 1 << 20,
            flags: 0,
        }
    }
}

impl Filesystem for InMemory {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.as_bytes() {
            b"data" => reply.entry(&LIFETIME, &self.attributes(DATA), Generation(0)),
            b"names" => reply.entry(&LIFETIME, &self.attributes(NAMES), Generation(0)),
            _ => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&LIFETIME, &self.attributes(number));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let rest = &self.bytes[offset as usize..];
        reply.data(&rest[..rest.len().min(size as usize)]);
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        for (line, next) in self.lines[offset as usize..].iter().zip(offset + 1..) {
            let is_full = reply.add(NAMES, next, FileType::Directory, OsStr::from_bytes(line));
            if is_full {
                break;
            }
        }
        reply.ok();
    }
}

fn main() -> io::Result<()> {
    let [_, point, file] = &Vec::from_iter(std::env::args_os())[..] else {
        return Err(io::Error::other("usage: memory-daemon MOUNTPOINT FILE"));
    };
    let bytes: &[u8] = fs::read(file)?.leak();
    let lines = bytes.split(|byte| *byte == b'\n').collect();
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    let session = Session::new(InMemory { bytes, lines }, point, &config)?;
    println!("mounted");
    session.run()
}
