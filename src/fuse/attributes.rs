//! Entries and errors in the kernel's terms.

use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, INodeNo};

use gwfs_base::error::{Error, ErrorKind};
use gwfs_model::{Cost, Kind};
use gwfs_tree::TreeItem;

/// The size of read that programs are advised to make.
const PREFERRED_READ: u32 = 128 << 10;
const COSTLY_READ: u64 = 1 << 10;

/// Attributes, and how long the kernel may trust them.
pub struct TimedAttributes {
    pub attributes: FileAttr,
    pub lifetime: Duration,
}

/// The one place where errors become numbers.
pub fn errno(error: &Error) -> Errno {
    match error.kind() {
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::NotADirectory => Errno::ENOTDIR,
        ErrorKind::IsADirectory => Errno::EISDIR,
        ErrorKind::NoData => Errno::ENODATA,
        ErrorKind::Changed => Errno::ESTALE,
        ErrorKind::Interrupted => Errno::EINTR,
        ErrorKind::Denied => Errno::EACCES,
        ErrorKind::NameTooLong => Errno::ENAMETOOLONG,
        ErrorKind::Damaged | ErrorKind::Usage | ErrorKind::Io => Errno::EIO,
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
    }
}

/// stdio reads whole aligned blocks of this size. In a costly file, none of them may straddle two pieces.
fn smallest_buffer(cost: Cost) -> u32 {
    1 << (cost.header_len | COSTLY_READ).trailing_zeros()
}

pub fn attributes(number: INodeNo, item: &TreeItem, size: u64) -> FileAttr {
    FileAttr {
        ino: number,
        size,
        // With fewer blocks, `tar -S` takes the file for holes.
        blocks: size.div_ceil(512),
        atime: item.modified,
        mtime: item.modified,
        ctime: item.modified,
        crtime: item.modified,
        kind: item
            .link_target()
            .map_or(file_type(item.kind()), |_| FileType::Symlink),
        perm: item.access.mode,
        nlink: 1,
        uid: item.access.uid,
        gid: item.access.gid,
        rdev: 0,
        blksize: item
            .content()
            .and_then(|content| content.cost())
            .map_or(PREFERRED_READ, smallest_buffer),
        flags: 0,
    }
}
