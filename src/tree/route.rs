//! The folders that lead to a source file, examined so that no rename can slip in between.
//!
//! A path can come to mean another file between two system calls. Where permissions matter, each name is
//! therefore opened from the descriptor of the folder before it, and all facts are read from descriptors.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, Mode, OFlags};

use super::access::Access;
use super::acl::{ModeBits, judge_mode_bits};

/// A file or folder on a route: which one it is, and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Waypoint {
    identity: (u64, u64),
    pub access: Access,
}

/// Every step from `/` to an entry, the entry itself last.
pub type Route = Vec<Waypoint>;

pub fn mode_bits(metadata: &Metadata) -> Access {
    Access::new(metadata.uid(), metadata.gid(), metadata.mode(), metadata.is_dir())
}

struct Pinned {
    file: File,
    metadata: Metadata,
    waypoint: Waypoint,
}

fn pin(folder: impl std::os::fd::AsFd, name: &Path) -> io::Result<Pinned> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
    let metadata = file.metadata()?;
    // fgetxattr refuses an O_PATH descriptor, and its name in /proc leads to the very same file.
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let bits = mode_bits(&metadata);
    let access = match judge_mode_bits(bits.mode, &|name, value| rustix::fs::getxattr(&path, name, value)) {
        ModeBits::Exact => bits,
        ModeBits::ExactForOwner => bits.owner_only(),
        ModeBits::Unreliable => bits.mounting_user_only(),
    };
    let waypoint = Waypoint { identity: (metadata.dev(), metadata.ino()), access };
    Ok(Pinned { file, metadata, waypoint })
}

/// Examines `path`, which is absolute and free of symbolic links.
///
/// `known` is a folder whose route was found before. If `path` is in it, and it is still the same folder, the
/// steps above it are not taken again.
pub fn examine(path: &Path, known: Option<(&Path, &Route)>) -> io::Result<(Metadata, Route)> {
    if let Some((folder_path, route)) = known
        && let (Some(parent), Some(name)) = (path.parent(), path.file_name())
        && parent == folder_path
    {
        let folder = pin(CWD, folder_path)?;
        if route.last() == Some(&folder.waypoint) {
            let entry = pin(&folder.file, name.as_ref())?;
            return Ok((entry.metadata, [&route[..], &[entry.waypoint]].concat()));
        }
    }
    let mut current = pin(CWD, Path::new("/"))?;
    let mut route = vec![current.waypoint];
    for name in path.iter().skip(1) {
        current = pin(&current.file, name.as_ref())?;
        route.push(current.waypoint);
    }
    Ok((current.metadata, route))
}

/// Who may use the entry at the end of `route`, given that they have passed all the folders of `passed`.
pub fn access_by(route: &[Waypoint], passed: &[Waypoint], is_directory: bool) -> Access {
    let (entry, folders) = route.split_last().expect("a route holds at least the root");
    let shared = folders.iter().zip(passed).take_while(|(own, other)| own == other).count();
    let mut access = entry.access;
    for folder in folders[shared..].iter().rev() {
        access = access.restricted_by(folder.access, is_directory);
    }
    access
}
