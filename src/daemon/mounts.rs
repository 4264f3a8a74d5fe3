//! Finding a mount of gwfs, and taking it away.
//!
//! A dead mount fails every `stat`, so nothing here relies on one.

use std::fmt::Display;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::mount_table;

const FILESYSTEM_TYPE: &str = "fuse.gwfs";
const IN_USE: &str = "the mount is in use; leave it and close its files, or add --lazy";
const ROOT_IS_SHUT_OUT: &str = "the file server keeps root, and so fusermount3, out of the folder above it; \
    `chmod go+x` that folder for as long as it takes to unmount";

/// fusermount3 keeps the user's groups, so either of these bits may be the one that counts.
pub const SEARCH_BY_GROUP_AND_OTHERS: u32 = 0o011;
/// What `statfs` gives for NFS, Lustre and GPFS, whose servers may squash root.
const SQUASHING_FILESYSTEMS: [u64; 3] = [0x6969, 0x0bd0_0bd0, 0x4750_4653];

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
    let mut table = mount_table::read()?.into_iter();
    let on_top = table.rfind(|entry| entry.point == point);
    let ours = on_top.filter(|entry| entry.filesystem_type == FILESYSTEM_TYPE);
    Ok(ours.map(|entry| entry.device))
}

/// Whether a gwfs mount is on top at `point`. Without a mount table, none is known.
pub fn is_mount_point(point: &Path) -> bool {
    device(point).is_ok_and(|device| device.is_some())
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

/// Whether a file server may be keeping root out of the folder that `point` is in.
pub fn may_shut_root_out(point: &Path) -> bool {
    let Some(parent) = point.parent() else {
        return false;
    };
    // Whatever else is wrong with the folder is told when it is used.
    let (Ok(metadata), Ok(filesystem)) = (fs::metadata(parent), rustix::fs::statfs(parent)) else {
        return false;
    };
    metadata.mode() & SEARCH_BY_GROUP_AND_OTHERS != SEARCH_BY_GROUP_AND_OTHERS
        && SQUASHING_FILESYSTEMS.contains(&(filesystem.f_type as u64))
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
    let cause = if message.contains("busy") {
        IN_USE
    } else if message.contains("Permission denied") && may_shut_root_out(point) {
        ROOT_IS_SHUT_OUT
    } else {
        message.trim()
    };
    Err(cannot_unmount(point, cause))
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
