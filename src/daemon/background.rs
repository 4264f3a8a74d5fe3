//! Going into the background, while the caller's process waits to hear how the mount went.
//!
//! The daemon stays in its caller's process group until it has mounted. autofs and systemd let only their own
//! group touch a mount point that is being mounted, and anyone else waits for that mount: for ever, in our case.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use super::helper_process;
use gwfs_base::error::{Error, ErrorKind, Result};

const READY: &str = "ready";

/// The process that started the daemon, and is waiting for it.
pub struct WaitingParent(PipeWriter);

pub enum Forked {
    /// The caller's own process, after the daemon has mounted.
    WaitingParent,
    Daemon(WaitingParent),
}

fn failed(error: impl Into<io::Error>) -> Error {
    Error::io("cannot go into the background", error)
}

/// No other thread may exist yet.
pub fn fork() -> Result<Forked> {
    let (mut reader, writer) = io::pipe().map_err(failed)?;
    if helper_process::fork().map_err(failed)?.is_none() {
        close_inherited();
        return Ok(Forked::Daemon(WaitingParent(writer)));
    }
    drop(writer);
    let mut outcome = String::new();
    reader.read_to_string(&mut outcome).map_err(failed)?;
    match outcome.as_str() {
        READY => Ok(Forked::WaitingParent),
        "" => Err(Error::new(
            ErrorKind::Io,
            "the daemon ended before it had mounted; try with -f",
        )),
        message => Err(Error::new(ErrorKind::Io, message)),
    }
}

impl WaitingParent {
    /// Lets go of the caller, and tells it how the mount went.
    pub fn release(mut self, failure: Option<&Error>) {
        if let Err(error) = detach() {
            // The mount works all the same, and stderr is still the caller's.
            eprintln!("gwfs: warning: {}", failed(error));
        }
        let outcome = failure.map_or(READY.into(), Error::to_string);
        // A caller who is gone needs no answer.
        self.0.write_all(outcome.as_bytes()).ok();
    }
}

/// Leaves the caller's session, directory, terminal and pipes.
pub fn detach() -> io::Result<()> {
    rustix::process::setsid()?;
    std::env::set_current_dir("/")?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    Ok(dup2_stderr(&null)?)
}

/// A caller's lock or pipe must not stay open for the life of the mount.
///
/// All that gwfs opens is close-on-exec, and nothing that it inherited can be, so that flag tells them apart.
pub fn close_inherited() {
    // Without /proc they stay open, which harms no data.
    let Ok(entries) = std::fs::read_dir("/proc/self/fd") else {
        return;
    };
    let mut descriptors = Vec::new();
    for entry in entries.flatten() {
        if let Ok(descriptor @ 3..) = entry.file_name().to_string_lossy().parse::<i32>() {
            descriptors.push(descriptor);
        }
    }
    for descriptor in descriptors {
        // SAFETY: F_GETFD only asks, and a descriptor without the flag has no owner in this process.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
}
