//! A forked child that does one piece of work and ends.

use std::io;

use rustix::process::{Pid, WaitOptions, waitpid};

/// Gives the child to the parent, and None to the child. No other thread may exist yet.
pub fn fork() -> io::Result<Option<Pid>> {
    // If our caller has left SIGCHLD ignored, the kernel would keep no child's status.
    super::signals::set_ignored(libc::SIGCHLD, false);
    // SAFETY: with one thread, no lock is held that the child would never see released.
    let child = unsafe { libc::fork() };
    match child {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(Pid::from_raw(child)),
    }
}

/// `work` says whether it has succeeded. No other thread may exist yet.
pub fn start(work: impl FnOnce() -> bool) -> io::Result<Pid> {
    if let Some(child) = fork()? {
        return Ok(child);
    }
    let status = if work() { 0 } else { 1 };
    // SAFETY: it only ends the process, and leaves the parent's buffers and destructors alone.
    unsafe { libc::_exit(status) }
}

/// Waits for its end.
pub fn succeeds(child: Pid) -> io::Result<bool> {
    let ended = rustix::io::retry_on_intr(|| waitpid(Some(child), WaitOptions::empty()))?;
    Ok(ended.is_some_and(|(_, status)| status.exit_status() == Some(0)))
}
