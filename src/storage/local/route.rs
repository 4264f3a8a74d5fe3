//! The folders that lead to a file, examined so that no rename can slip in between.
//!
//! A path can come to mean another file between two system calls. Where permissions matter, each name is
//! therefore opened from the descriptor of the folder before it, and all facts are read from descriptors.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags};
use rustix::io::Errno;

use super::acl::{ModeBits, judge_mode_bits};
use super::stat::StatRules;
use crate::{Route, Stat, Waypoint};

/// A file or folder that is held by a descriptor, so that it stays the same one.
struct Held {
    file: File,
    stat: Stat,
    waypoint: Waypoint,
}

/// Opens a name without reading it. `O_DIRECTORY` makes an automounter mount what belongs there.
fn open_path(folder: impl AsFd, name: &Path) -> io::Result<File> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = |flags| rustix::fs::openat(&folder, name, flags, Mode::empty());
    let descriptor = match open(flags | OFlags::DIRECTORY) {
        Err(Errno::NOTDIR) => open(flags),
        other => other,
    };
    Ok(descriptor?.into())
}

/// `file` has been opened at `path`.
fn hold(file: File, path: &Path, rules: &StatRules) -> io::Result<Held> {
    let stat = rules.stat(path, &file.metadata()?)?;
    // fgetxattr refuses an O_PATH descriptor, and its name in /proc leads to the very same file.
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let access = match judge_mode_bits(stat.access.mode, &|name, value| {
        rustix::fs::getxattr(&path, name, value)
    }) {
        Ok(ModeBits::Exact) => stat.access,
        Ok(ModeBits::ExactForOwner) => stat.access.owner_only(),
        Ok(ModeBits::Unreliable) => stat.access.mounting_user_only(),
        // The kind is dropped, because a missing /proc must not look like a missing file.
        Err(errno) => {
            return Err(io::Error::other(format!(
                "its access control list cannot be read: {errno}"
            )));
        }
    };
    Ok(Held {
        file,
        stat,
        waypoint: Waypoint {
            identity: stat.identity,
            access,
        },
    })
}

/// Examines a path and the folders on its way. If `path` is in the `known` folder, and that is still the same, the
/// steps above it are not taken again.
pub fn examine(
    path: &Path,
    known: Option<(&Path, &Route)>,
    rules: &StatRules,
) -> io::Result<(Stat, Route)> {
    if let Some((folder_path, route)) = known
        && path.parent() == Some(folder_path)
        && let Some(name) = path.file_name()
    {
        let folder = hold(open_path(CWD, folder_path)?, folder_path, rules)?;
        if route.last() == Some(&folder.waypoint) {
            let entry = hold(open_path(&folder.file, name.as_ref())?, path, rules)?;
            let mut route = route.clone();
            route.push(entry.waypoint);
            return Ok((entry.stat, route));
        }
    }
    let mut so_far = PathBuf::from("/");
    let mut current = hold(open_path(CWD, &so_far)?, &so_far, rules)?;
    let mut route = vec![current.waypoint];
    for name in path.iter().skip(1) {
        so_far.push(name);
        current = hold(open_path(&current.file, name.as_ref())?, &so_far, rules)?;
        route.push(current.waypoint);
    }
    Ok((current.stat, route))
}
