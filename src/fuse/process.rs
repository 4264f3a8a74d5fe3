//! What /proc tells of the thread that has made a request. Asking it sends no request to the mount.

use std::fmt::Display;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;

use fuser::INodeNo;
use libc::{SIGCHLD, SIGCONT, SIGINT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
use rustix::process::{Pid, test_kill_process};

/// Any other signal ends a process that neither handles nor ignores it.
const HARMLESS_SIGNALS: [i32; 8] = [
    SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH,
];

pub struct ThreadStatus(String);

impl ThreadStatus {
    /// `thread` is a number, or `self`.
    pub fn read(thread: impl Display) -> io::Result<Self> {
        let bytes = fs::read(format!("/proc/{thread}/status"))?;
        Ok(Self(String::from_utf8_lossy(&bytes).into()))
    }

    pub fn field(&self, key: &str) -> io::Result<&str> {
        let value = self
            .0
            .lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        Ok(value.ok_or(io::ErrorKind::InvalidData)?.trim())
    }

    pub fn number(&self, key: &str) -> io::Result<u32> {
        self.field(key)?.parse().map_err(io::Error::other)
    }

    /// A bit for each signal.
    fn signals(&self, key: &str) -> io::Result<u128> {
        u128::from_str_radix(self.field(key)?, 16).map_err(io::Error::other)
    }
}

pub fn proc_is_of_our_namespace() -> io::Result<bool> {
    let status = ThreadStatus::read("self")?;
    // NSpid has a number for each namespace from that of /proc down to ours. Linux before 4.1 has only Pid.
    let numbers = status.field("NSpid").or_else(|_| status.field("Pid"))?;
    Ok(numbers == std::process::id().to_string())
}

fn bit_of(signal: i32) -> u128 {
    1 << (signal - 1)
}

/// Whether a thread has stopped waiting for its request, or would if the kernel let it. `file` is what it reads.
///
/// The kernel's own word on that, FUSE_INTERRUPT, does not reach us, and would come for any signal.
pub fn has_left(thread: u32, file: Option<INodeNo>) -> io::Result<bool> {
    let pid = Pid::from_raw(thread as i32).ok_or(io::ErrorKind::InvalidInput)?;
    if test_kill_process(pid) == Err(rustix::io::Errno::SRCH) {
        return Ok(true);
    }
    let status = ThreadStatus::read(thread)?;
    if status.field("State")?.starts_with(['Z', 'X']) {
        return Ok(true);
    }
    let unheard = status.signals("SigBlk")? | status.signals("SigIgn")?;
    let pending = (status.signals("SigPnd")? | status.signals("ShdPnd")?) & !unheard;
    let harmless: u128 = HARMLESS_SIGNALS.into_iter().map(bit_of).sum();
    if pending & !harmless & !status.signals("SigCgt")? != 0 {
        return Ok(true);
    }
    // A handler runs only once the request has been answered, and most programs take EINTR for a failure. Python runs
    // the handler, and then raises KeyboardInterrupt or reads again. An error in a mapped file would kill it, though.
    let is_main_thread = status.number("Tgid")? == thread;
    if pending & bit_of(SIGINT) == 0 || !is_main_thread || !is_python(thread)? {
        return Ok(false);
    }
    file.map_or(Ok(true), |file| Ok(!has_mapped(thread, file)?))
}

fn is_python(thread: u32) -> io::Result<bool> {
    let program = fs::read_link(format!("/proc/{thread}/exe"))?;
    let name = program.file_name().map(OsStrExt::as_bytes);
    Ok(name.is_some_and(|name| name.starts_with(b"python")))
}

fn has_mapped(thread: u32, file: INodeNo) -> io::Result<bool> {
    const INODE_COLUMN: usize = 4;
    let maps = fs::read(format!("/proc/{thread}/maps"))?;
    let number = file.0.to_string();
    let is_of_file = |line: &str| line.split_whitespace().nth(INODE_COLUMN) == Some(&number);
    Ok(String::from_utf8_lossy(&maps).lines().any(is_of_file))
}
