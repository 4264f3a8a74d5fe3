//! A mount namespace of our own. Only our children see what we mount there, and it goes when the last of us does.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use rustix::io::Errno;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_change};
use rustix::process::{getegid, geteuid};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::device::DEVICE;
use super::helper_process;
use gwfs_base::error::{Error, Result};

/// Enters a private mount namespace. False if the kernel would not let us mount there. No other thread may exist yet.
///
/// Some kernels grant the namespace and then refuse the mount. There is no way back by then, so a child tries first.
pub fn enter_if_allowed() -> Result<bool> {
    let failed = |error| Error::io("cannot make a private mount namespace", error);
    let trial = helper_process::start(|| enter().and_then(|()| try_a_mount()).is_ok());
    if !trial.and_then(helper_process::succeeds).map_err(failed)? {
        return Ok(false);
    }
    enter().map_err(failed)?;
    Ok(true)
}

fn enter() -> io::Result<()> {
    match unshare(UnshareFlags::NEWNS) {
        Err(Errno::PERM) => enter_as_ordinary_user()?,
        outcome => outcome?,
    }
    // What an automounter mounts later still comes in, and our mount does not go out.
    let one_way = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    Ok(mount_change("/", one_way)?)
}

/// The user keeps their ids. The right to mount ends at `exec`, so the command does not get it.
fn enter_as_ordinary_user() -> io::Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNS)?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    // The kernel maps a group only for those who can no longer drop theirs.
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))
}

fn unshare(flags: UnshareFlags) -> rustix::io::Result<()> {
    // SAFETY: only a table of descriptors is unsafe to unshare, and no caller asks for that.
    unsafe { unshare_unsafe(flags) }
}

/// Nobody serves this mount, so it is only for a process that is about to end.
fn try_a_mount() -> io::Result<()> {
    let device = File::options().read(true).write(true).open(DEVICE)?;
    let words = format!(
        "fd={},rootmode=40000,user_id={},group_id={}",
        device.as_raw_fd(),
        geteuid().as_raw(),
        getegid().as_raw()
    );
    let words = std::ffi::CString::new(words)?;
    let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    Ok(mount("gwfs", "/", "fuse", flags, &*words)?)
}
