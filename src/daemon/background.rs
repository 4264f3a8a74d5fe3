//! Going into the background, while the caller's process waits to hear how the mount went.

use std::io::{self, PipeWriter, Read, Write};

use crate::error::{Error, ErrorKind, Result};

const READY: &str = "ready";

pub struct Caller(PipeWriter);

/// Returns `None` in the caller's process, once the daemon is ready, and the way to tell it so in the daemon.
/// No other thread may exist yet.
pub fn fork() -> Result<Option<Caller>> {
    let failed = |error| Error::io("cannot go into the background", error);
    let (mut reader, writer) = io::pipe().map_err(failed)?;
    // SAFETY: with one thread, no lock is held that the child would never see released.
    match unsafe { libc::fork() } {
        -1 => Err(failed(io::Error::last_os_error())),
        0 => {
            close_inherited();
            rustix::process::setsid().map(|_| Some(Caller(writer))).map_err(|error| failed(error.into()))
        }
        _ => {
            drop(writer);
            let mut outcome = String::new();
            reader.read_to_string(&mut outcome).map_err(failed)?;
            match &outcome[..] {
                READY => Ok(None),
                "" => Err(Error::new(ErrorKind::Io, "the daemon ended before it had mounted; try with -f")),
                message => Err(Error::new(ErrorKind::Io, message)),
            }
        }
    }
}

impl Caller {
    /// Lets go of the caller's terminal, pipes and directory, and tells it the outcome.
    pub fn release(mut self, outcome: Option<&Error>) {
        if let Ok(null) = std::fs::File::options().read(true).write(true).open("/dev/null") {
            use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
            dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null)).ok();
        }
        std::env::set_current_dir("/").ok();
        // A caller who is gone needs no answer.
        self.0.write_all(outcome.map_or(READY.into(), Error::to_string).as_bytes()).ok();
    }
}

/// A caller's lock or pipe must not stay open for the life of the mount. All that gwfs opens is close-on-exec,
/// and nothing that it inherited can be.
fn close_inherited() {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let descriptors: Vec<i32> =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for descriptor in descriptors.into_iter().filter(|descriptor| *descriptor > 2) {
        // SAFETY: F_GETFD only asks, and a descriptor without the flag has no owner in this process.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
}
