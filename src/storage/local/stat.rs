//! The system's metadata, in the terms of [`Storage`](crate::Storage).

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, UNIX_EPOCH};

use crate::{Access, EntryKind, FileIdentity, FileVersion, Stat};

pub fn stat_from(metadata: &Metadata, avoids_offline: bool) -> io::Result<Stat> {
    let has_no_blocks = metadata.is_file() && metadata.len() > 0 && metadata.blocks() == 0;
    let kind = if metadata.is_file() {
        EntryKind::File
    } else if metadata.is_dir() {
        EntryKind::Directory
    } else if metadata.is_symlink() {
        EntryKind::Link
    } else {
        EntryKind::Special
    };
    Ok(Stat {
        kind,
        version: FileVersion {
            is_offline: avoids_offline && has_no_blocks,
            ..version_from(metadata)?
        },
        access: Access::new(
            metadata.uid(),
            metadata.gid(),
            metadata.mode(),
            metadata.is_dir(),
        ),
        // This fails only where the filesystem keeps no such time.
        born: metadata.created().ok(),
    })
}

pub fn version_from(metadata: &Metadata) -> io::Result<FileVersion> {
    let changed = Duration::new(
        metadata.ctime().clamp(0, 1 << 40) as u64,
        metadata.ctime_nsec() as u32,
    );
    Ok(FileVersion {
        identity: FileIdentity {
            device: metadata.dev(),
            inode: metadata.ino(),
        },
        len: metadata.len(),
        modified: metadata.modified()?,
        changed: UNIX_EPOCH + changed,
        is_offline: false,
    })
}
