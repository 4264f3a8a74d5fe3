//! Mount points on a file server that treats root as nobody.
//!
//! `fusermount3` mounts as the user, but some versions unmount as root. If only the user may enter the folder above the
//! mount point, as in most homes, they make a mount that they cannot take away.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use fuser::{Config, Filesystem, Session};

use super::mounts::{self, Detach, SEARCH_BY_GROUP_AND_OTHERS, may_shut_root_out};
use gwfs_base::error::{Error, ErrorKind, Result};

struct EmptyFilesystem;

impl Filesystem for EmptyFilesystem {}

/// Refuses a mount point that could not be unmounted. The folder `point` exists.
pub fn require_removable_mount(point: &Path) -> Result<()> {
    if !may_shut_root_out(point) {
        return Ok(());
    }
    // If the trial cannot be made, the real mount tells what is wrong, or a warning does when it ends.
    if try_to_unmount_below(point).unwrap_or(true) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Io,
        format_args!(
            "{}: fusermount3 could not take a mount there away again, since the file server keeps root out of the \
            folder above it; use a mount point on a local disk, such as one in /tmp",
            point.display()
        ),
    ))
}

/// Mounts in a folder of our own that is as closed as the one above `point`, and which we may open if that is what it
/// takes to unmount. Tells whether the mount could be taken away while the folder was closed.
fn try_to_unmount_below(point: &Path) -> io::Result<bool> {
    let folder = tempfile::tempdir_in(point)?;
    let like_parent = fs::metadata(point.join(".."))?.mode() & SEARCH_BY_GROUP_AND_OTHERS;
    fs::set_permissions(folder.path(), Permissions::from_mode(0o700 | like_parent))?;
    let trial_point = folder.path().join("trial");
    fs::create_dir(&trial_point)?;
    let session = Session::new(EmptyFilesystem, &trial_point, &Config::default())?;
    let is_removed = mounts::detach(&trial_point, Detach::Lazily).is_ok();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o711))?;
    // Dropping the session unmounts.
    drop(session);
    Ok(is_removed)
}
