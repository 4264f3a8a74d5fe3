//! The folders that lead to a file, examined so that no rename can slip in between.
//!
//! A path can come to mean another file between two system calls. Where permissions matter, each name is
//! therefore opened from the descriptor of the folder before it, and all facts are read from descriptors.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use rustix::fs::{CWD, Mode, OFlags};

use super::acl::{ModeBits, judge_mode_bits};
use super::stat::stat_from;
use crate::{Route, Stat, Waypoint};

/// A file or folder that is held by a descriptor, so that it stays the same one.
struct Held {
    file: File,
    stat: Stat,
    waypoint: Waypoint,
}

fn hold(folder: impl AsFd, name: &Path, avoids_offline: bool) -> io::Result<Held> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
    let stat = stat_from(&file.metadata()?, avoids_offline)?;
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
            identity: stat.version.identity,
            access,
        },
    })
}

/// Examines a path and the folders on its way. If `path` is in the `known` folder, and that is still the same, the
/// steps above it are not taken again.
pub fn examine(
    path: &Path,
    known: Option<(&Path, &Route)>,
    avoids_offline: bool,
) -> io::Result<(Stat, Route)> {
    if let Some((folder_path, route)) = known
        && path.parent() == Some(folder_path)
        && let Some(name) = path.file_name()
    {
        let folder = hold(CWD, folder_path, avoids_offline)?;
        if route.last() == Some(&folder.waypoint) {
            let entry = hold(&folder.file, name.as_ref(), avoids_offline)?;
            let mut route = route.clone();
            route.push(entry.waypoint);
            return Ok((entry.stat, route));
        }
    }
    let mut current = hold(CWD, Path::new("/"), avoids_offline)?;
    let mut route = vec![current.waypoint];
    for name in path.iter().skip(1) {
        current = hold(&current.file, name.as_ref(), avoids_offline)?;
        route.push(current.waypoint);
    }
    Ok((current.stat, route))
}
