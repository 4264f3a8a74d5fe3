//! The processes that hold a directory of the mount, as their working directory or by a descriptor.
//!
//! The kernel tells a filesystem of neither a working directory nor an `O_PATH` descriptor, so /proc is asked. That
//! sends no request to the mount.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use memchr::memmem;

use super::process::ThreadStatus;

/// A process with more descriptors is not looked through, and is taken to hold any directory.
const MOST_DESCRIPTORS: usize = 4096;
/// What /proc adds to the path of a directory whose inode has been replaced.
const DELETED: &[u8] = b" (deleted)";

#[derive(Clone, Copy, PartialEq)]
pub enum Holder {
    Process(u32),
    /// A process that /proc does not show, as in another namespace of processes. It never lets go.
    Unknown,
}

/// The end of a directory's path. Its start depends on where a process sees the mount.
pub struct PathEnd(Vec<u8>);

impl PathEnd {
    /// `names` lead from the root of the mount to the directory.
    pub fn new(names: &[&OsStr]) -> Self {
        let mut bytes = Vec::new();
        for name in names {
            bytes.push(b'/');
            bytes.extend(name.as_bytes());
        }
        bytes.push(b'/');
        Self(bytes)
    }

    /// The process of a thread if it holds the directory, and then each of its parents that does. A shell is among
    /// those, and outlasts the commands that it runs.
    pub fn holders_from(&self, thread: Option<u32>) -> Vec<Holder> {
        let Some(mut next) = thread else {
            return vec![Holder::Unknown];
        };
        let mut holders = Vec::new();
        loop {
            match self
                .is_held_by(next)
                .and_then(|holds| holds.then(|| family_of(next)).transpose())
            {
                Ok(Some((process, parent))) => {
                    holders.push(Holder::Process(process));
                    next = parent;
                }
                // A parent that is hidden is another user's, and has not handed the directory down.
                Err(_) if holders.is_empty() => return vec![Holder::Unknown],
                Ok(None) | Err(_) => return holders,
            }
        }
    }

    pub fn is_still_held_by(&self, holder: Holder) -> bool {
        let Holder::Process(process) = holder else {
            return true;
        };
        // If that cannot be told, the directory keeps its version, which misleads nobody.
        self.is_held_by(process)
            .unwrap_or_else(|error| error.kind() != io::ErrorKind::NotFound)
    }

    fn is_held_by(&self, thread: u32) -> io::Result<bool> {
        let working_directory = target_of(format!("/proc/{thread}/cwd").as_ref())?;
        if memmem::find(&working_directory, &self.0).is_some() {
            return Ok(true);
        }
        for (count, descriptor) in fs::read_dir(format!("/proc/{thread}/fd"))?.enumerate() {
            match target_of(&descriptor?.path()) {
                Ok(target) if target.ends_with(&self.0) || count == MOST_DESCRIPTORS => {
                    return Ok(true);
                }
                // A descriptor may be closed at any moment.
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(false)
    }
}

/// The target of a link in /proc, with a slash at its end.
fn target_of(link: &Path) -> io::Result<Vec<u8>> {
    let target = fs::read_link(link)?;
    let target = target.as_os_str().as_bytes();
    Ok([target.strip_suffix(DELETED).unwrap_or(target), b"/"].concat())
}

/// The numbers of a thread's process and of that one's parent.
fn family_of(thread: u32) -> io::Result<(u32, u32)> {
    let status = ThreadStatus::read(thread)?;
    Ok((status.number("Tgid")?, status.number("PPid")?))
}
