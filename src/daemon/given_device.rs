//! `/dev/fd/N` as a mount point: the caller has mounted, and hands over the descriptor of that mount.
//!
//! Apptainer's `--fusemount` does so, since nothing in its container may mount.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::path::Path;

use rustix::fs::{FileType, fstat, makedev};
use rustix::io::Errno;

use super::{helper_process, signals};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_tree::Options;

/// The numbers that Linux has set aside for /dev/fuse.
const FUSE_MAJOR: u32 = 10;
const FUSE_MINOR: u32 = 229;
const SECONDS_TO_ANSWER: u32 = 3;
/// What is said of a path for which [`answers`] is false.
pub const NO_ANSWER: &str = "it does not answer, as when it lies in the mount itself";

/// The N of `/dev/fd/N`.
pub fn number_in(point: &Path) -> Option<RawFd> {
    let name = point.strip_prefix("/dev/fd").ok()?.to_str()?;
    // Any other name is taken for a directory, and fails as one.
    name.parse().ok()
}

/// Takes the inherited descriptor as our own.
pub fn take(number: RawFd, options: &Options) -> Result<OwnedFd> {
    let refused = |cause| Error::usage(format_args!("/dev/fd/{number}: {cause}"));
    if options.settings.allow_other {
        return Err(refused(
            "allow_other is safe only if the kernel checks permissions, and gwfs cannot tell that of another's mount",
        ));
    }
    if options.daemon.auto_unmount {
        return Err(refused(
            "auto_unmount cannot work, since only the caller knows where it has mounted",
        ));
    }
    // SAFETY: F_GETFD only asks.
    let is_inherited = unsafe { libc::fcntl(number, libc::F_GETFD) } == 0;
    if !is_inherited || number <= libc::STDERR_FILENO {
        return Err(refused(
            "the caller has passed no descriptor of that number, besides its standard streams",
        ));
    }
    // SAFETY: it is open, and all that gwfs opens itself is close-on-exec, so it has no owner in this process.
    let device = unsafe { OwnedFd::from_raw_fd(number) };
    let failed = |error| Error::io(format_args!("/dev/fd/{number}"), error);
    let status = fstat(&device).map_err(failed)?;
    let is_device = FileType::from_raw_mode(status.st_mode) == FileType::CharacterDevice;
    if !is_device || status.st_rdev != makedev(FUSE_MAJOR, FUSE_MINOR) {
        return Err(refused("it is not a descriptor of /dev/fuse"));
    }
    // This also keeps it open when the daemon goes into the background.
    rustix::io::fcntl_setfd(&device, rustix::io::FdFlags::CLOEXEC).map_err(failed)?;
    // The threads that wait for requests would spin on a descriptor that does not block.
    rustix::io::ioctl_fionbio(&device, false).map_err(failed)?;
    Ok(device)
}

/// Whether looking for a path ends in time. It never does if the path lies in the mount that we have yet to serve, and
/// nothing else tells where that is. No other thread may exist yet.
pub fn answers(path: &Path) -> Result<bool> {
    let trial = helper_process::start(|| {
        signals::unblock(&[libc::SIGALRM]);
        signals::set_ignored(libc::SIGALRM, false);
        // SAFETY: this only sets a timer, whose signal ends the helper process.
        unsafe { libc::alarm(SECONDS_TO_ANSWER) };
        // An error is an answer too.
        rustix::fs::statfs(path).ok();
        true
    });
    let outcome = trial.and_then(helper_process::succeeds);
    outcome.map_err(|error| Error::io("cannot start a helper process", error))
}

/// Why the kernel's first request could not be read.
pub fn explain(point: &Path, error: io::Error) -> Error {
    if Errno::from_io_error(&error) != Some(Errno::PERM) {
        return Error::io(point.display(), error);
    }
    Error::new(
        ErrorKind::Io,
        format_args!(
            "{}: nothing has been mounted with this descriptor",
            point.display()
        ),
    )
}
