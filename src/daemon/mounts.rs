//! The mount table, and taking a mount out of it.
//!
//! A dead mount fails every `stat`, so nothing here relies on one.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use gwfs_base::error::{Error, ErrorKind, Result};

const MOUNT_TABLE: &str = "/proc/self/mountinfo";
const FILESYSTEM_TYPE: &[u8] = b"fuse.gwfs";
const IN_USE: &str = "the mount is in use; leave it and close its files, or add --lazy";

#[derive(Clone, Copy, PartialEq)]
pub enum Detach {
    IfUnused,
    /// The mount goes even though files in it are open.
    Lazily,
}

/// The absolute path of a mount point, which need not exist or answer.
pub fn absolute_point(path: &Path) -> Result<PathBuf> {
    let error = match path.canonicalize() {
        Ok(absolute) => return Ok(absolute),
        Err(error) => error,
    };
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(Error::io(path.display(), error));
    };
    let parent = if parent.as_os_str().is_empty() {
        Path::new(".")
    } else {
        parent
    };
    Ok(absolute_point(parent)?.join(name))
}

/// The device number, as `major:minor`, of the mount on top at `point`. None unless that is a gwfs mount.
pub fn device(point: &Path) -> Result<Option<String>> {
    let table = std::fs::read(MOUNT_TABLE).map_err(|error| Error::io(MOUNT_TABLE, error))?;
    for line in table.split(|byte| *byte == b'\n').rev() {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_id, _parent, device, _root, place, later @ ..] = &fields[..] else {
            continue;
        };
        if unescape(place) == point.as_os_str() {
            // Optional fields end with a dash, and the type follows it.
            let is_ours = later.windows(2).any(|pair| pair == [b"-", FILESYSTEM_TYPE]);
            return Ok(is_ours.then(|| String::from_utf8_lossy(device).into()));
        }
    }
    Ok(None)
}

/// Whether a gwfs mount is on top at `point`. Without a mount table, none is known.
pub fn is_mount_point(point: &Path) -> bool {
    device(point).is_ok_and(|device| device.is_some())
}

/// The table spells a space as `\040`.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        match field {
            [] => return OsString::from_vec(bytes),
            [
                b'\\',
                high @ b'0'..=b'3',
                middle @ b'0'..=b'7',
                low @ b'0'..=b'7',
                rest @ ..,
            ] => {
                bytes.push(64 * (high - b'0') + 8 * (middle - b'0') + (low - b'0'));
                field = rest;
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                field = rest;
            }
        }
    }
}

/// Whether its daemon is gone. `statfs` is never answered from the kernel's cache.
fn is_dead(point: &Path) -> bool {
    matches!(
        rustix::fs::statfs(point),
        Err(Errno::NOTCONN | Errno::CONNABORTED)
    )
}

fn cannot_unmount(point: &Path, cause: impl Display) -> Error {
    Error::new(
        ErrorKind::Io,
        format_args!("cannot unmount {}: {cause}", point.display()),
    )
}

pub fn detach(point: &Path, how: Detach) -> Result<()> {
    let flags = if how == Detach::Lazily {
        UnmountFlags::DETACH
    } else {
        UnmountFlags::empty()
    };
    match rustix::mount::unmount(point, flags) {
        Ok(()) => Ok(()),
        Err(Errno::BUSY) => Err(cannot_unmount(point, IN_USE)),
        Err(Errno::PERM) => detach_by_helper(point, how),
        Err(error) => Err(cannot_unmount(point, error)),
    }
}

fn detach_by_helper(point: &Path, how: Detach) -> Result<()> {
    let Some(helper) = super::device::fusermount() else {
        return Err(cannot_unmount(
            point,
            "only root can without fusermount3; install the fuse3 package",
        ));
    };
    let flag = if how == Detach::Lazily { "-uz" } else { "-u" };
    let output = Command::new(helper).args([flag, "--"]).arg(point).output();
    let output = output.map_err(|error| cannot_unmount(point, error))?;
    if output.status.success() {
        return Ok(());
    }
    let message = String::from_utf8_lossy(&output.stderr);
    Err(cannot_unmount(
        point,
        if message.contains("busy") {
            IN_USE
        } else {
            message.trim()
        },
    ))
}

/// Takes away what killed daemons have left at `path`, and leaves a living mount alone.
pub fn clear_dead_mounts(path: &Path) -> Result<()> {
    let point = absolute_point(path)?;
    while device(&point)?.is_some() && is_dead(&point) {
        detach(&point, Detach::Lazily)?;
    }
    Ok(())
}

pub fn unmount(path: &Path, how: Detach) -> Result<()> {
    let point = absolute_point(path)?;
    if device(&point)?.is_none() {
        return Err(Error::new(
            ErrorKind::NotFound,
            format_args!("{}: gwfs is not mounted there", path.display()),
        ));
    }
    match detach(&point, how) {
        // Nobody can still be using a dead mount.
        Err(_) if is_dead(&point) => detach(&point, Detach::Lazily),
        outcome => outcome,
    }
}
