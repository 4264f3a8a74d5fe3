//! The mount table, and taking a mount out of it. A dead mount fails every `stat`, so none is used here.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::base::error::{Error, ErrorKind, Result};

pub const TYPE: &str = "fuse.gwfs";

/// The absolute path of a mount point, which need not exist or answer.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let by_parent = |error| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => {
            Ok(resolve(if parent.as_os_str().is_empty() { Path::new(".") } else { parent })?.join(name))
        }
        _ => Err(Error::io(path.display(), error)),
    };
    path.canonicalize().or_else(by_parent)
}

/// The device number, as `major:minor`, of the gwfs mount on top at `point`.
pub fn device(point: &Path) -> Option<String> {
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let mut rows =
        table.split(|byte| *byte == b'\n').map(|line| line.split(|byte| *byte == b' ').collect::<Vec<_>>());
    let row = rows.rfind(|row| row.get(4).is_some_and(|field| unescape(field) == point.as_os_str()))?;
    let kind = row.iter().skip_while(|field| **field != b"-").nth(1)?;
    (*kind == TYPE.as_bytes()).then(|| String::from_utf8_lossy(row[2]).into())
}

/// The table spells a space as `\040`.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(first));
        field = if octal.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes)
}

/// Whether its daemon is gone. `statfs` is never answered from the kernel's cache.
pub fn is_dead(point: &Path) -> bool {
    matches!(rustix::fs::statfs(point), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// If `lazy`, the mount goes even though files in it are open.
pub fn detach(point: &Path, lazy: bool) -> Result<()> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::new(ErrorKind::Io, format_args!("cannot unmount {}: {cause}", point.display()))
    };
    let busy = || failed(&"it is in use; leave it and close its files, or add --lazy");
    match rustix::mount::unmount(point, if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Ok(()) => Ok(()),
        Err(Errno::BUSY) => Err(busy()),
        Err(Errno::PERM) => {
            let helper = super::device::fusermount()
                .ok_or_else(|| failed(&"only root can without fusermount3; install the fuse3 package"))?;
            let output = Command::new(helper)
                .arg(if lazy { "-uz" } else { "-u" })
                .arg("--")
                .arg(point)
                .output()
                .map_err(|error| failed(&error))?;
            match String::from_utf8_lossy(&output.stderr) {
                _ if output.status.success() => Ok(()),
                message if message.contains("busy") => Err(busy()),
                message => Err(failed(&message.trim())),
            }
        }
        Err(error) => Err(failed(&error)),
    }
}

/// Takes away what killed daemons have left at `path`, and leaves a living mount alone.
pub fn clear_dead_mounts(path: &Path) -> Result<()> {
    let point = resolve(path)?;
    while device(&point).is_some() && is_dead(&point) {
        detach(&point, true)?;
    }
    Ok(())
}

pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    let point = resolve(path)?;
    device(&point).ok_or_else(|| {
        Error::new(ErrorKind::NotFound, format_args!("{}: gwfs is not mounted there", path.display()))
    })?;
    detach(&point, lazy).or_else(|error| if is_dead(&point) { detach(&point, true) } else { Err(error) })
}
