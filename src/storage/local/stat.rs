//! The system's metadata, in the terms of [`Storage`](crate::Storage).

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use crate::{Access, EntryKind, FileIdentity, FileVersion, Stat};
use gwfs_base::mount_table;
use gwfs_runtime::{Identity, Settings};

/// Where sites mount the repositories of CVMFS. An automounter may not have mounted them yet.
const CVMFS_FOLDER: &str = "/cvmfs";
/// The source that the mount table gives for each repository.
const CVMFS_SOURCE: &str = "cvmfs2";
/// Lustre shows one block for a file on tape (LU-3864). So does GPFS for a file in its inode, which is no longer than this.
const LONGEST_FILE_IN_INODE: u64 = 4096;

/// The settings that decide what is made of the system's metadata.
pub struct StatRules {
    avoids_offline: bool,
    /// The folders below which `identity=times` holds.
    known_by_times: Vec<PathBuf>,
}

impl StatRules {
    pub fn new(settings: &Settings) -> Self {
        Self {
            avoids_offline: settings.avoids_offline,
            known_by_times: match settings.identity {
                Identity::Auto => cvmfs_folders(),
                Identity::Inode => Vec::new(),
                Identity::Times => vec!["/".into()],
            },
        }
    }

    pub fn stat(&self, path: &Path, metadata: &Metadata) -> io::Result<Stat> {
        let kind = if metadata.is_file() {
            EntryKind::File
        } else if metadata.is_dir() {
            EntryKind::Directory
        } else if metadata.is_symlink() {
            EntryKind::Link
        } else {
            EntryKind::Special
        };
        let version = FileVersion {
            is_offline: self.avoids_offline
                && metadata.is_file()
                && lacks_its_blocks(metadata.len(), metadata.blocks()),
            ..self.version(path, metadata)?
        };
        Ok(Stat {
            kind,
            identity: FileIdentity {
                device: metadata.dev(),
                inode: metadata.ino(),
            },
            version,
            access: Access::new(
                metadata.uid(),
                metadata.gid(),
                metadata.mode(),
                metadata.is_dir(),
            ),
            // This fails only where the filesystem keeps no such time.
            born: version.serial.and(metadata.created().ok()),
        })
    }

    pub fn version(&self, path: &Path, metadata: &Metadata) -> io::Result<FileVersion> {
        let mut folders = self.known_by_times.iter();
        match folders.any(|folder| path.starts_with(folder)) {
            true => version_by_times(metadata),
            false => version_by_inode(metadata),
        }
    }
}

/// The version of a file now, in the same terms as an `earlier` one.
pub fn version_like(earlier: &FileVersion, metadata: &Metadata) -> io::Result<FileVersion> {
    match earlier.serial {
        Some(_) => version_by_inode(metadata),
        None => version_by_times(metadata),
    }
}

fn version_by_inode(metadata: &Metadata) -> io::Result<FileVersion> {
    let changed = Duration::new(
        metadata.ctime().clamp(0, 1 << 40) as u64,
        metadata.ctime_nsec() as u32,
    );
    Ok(FileVersion {
        serial: Some(metadata.ino()),
        len: metadata.len(),
        modified: metadata.modified()?,
        changed: UNIX_EPOCH + changed,
        is_offline: false,
    })
}

fn version_by_times(metadata: &Metadata) -> io::Result<FileVersion> {
    let modified = metadata.modified()?;
    Ok(FileVersion {
        serial: None,
        // Two copies of a folder need not have the same size.
        len: if metadata.is_dir() { 0 } else { metadata.len() },
        modified,
        changed: modified,
        is_offline: false,
    })
}

fn lacks_its_blocks(len: u64, blocks: u64) -> bool {
    match blocks {
        0 => len > 0,
        1 => len > LONGEST_FILE_IN_INODE,
        _ => false,
    }
}

fn cvmfs_folders() -> Vec<PathBuf> {
    let mut folders = vec![PathBuf::from(CVMFS_FOLDER)];
    // Without a mount table, a repository in an unusual place is known by inode numbers. That is never less strict.
    for entry in mount_table::read().unwrap_or_default() {
        if entry.source == CVMFS_SOURCE && !entry.point.starts_with(CVMFS_FOLDER) {
            folders.push(entry.point);
        }
    }
    folders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_block_is_a_released_file_on_lustre_and_a_small_one_on_gpfs() {
        assert!(lacks_its_blocks(800 << 20, 1) && lacks_its_blocks(100, 0));
        assert!(!lacks_its_blocks(3968, 1) && !lacks_its_blocks(0, 0));
    }
}
