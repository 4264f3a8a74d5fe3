//! How a command ends, and the exit status that follows from it.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};

use gwfs_base::error::{Error, ErrorKind};
use gwfs_daemon::CommandEnd;
use gwfs_storage::url::secrets_in;

const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;
const WRONG_USAGE: u8 = 2;
/// The exit codes for a command that cannot run, is not found or is killed are those of a shell.
const CANNOT_RUN: u8 = 126;
const NO_SUCH_PROGRAM: u8 = 127;
const BEFORE_FIRST_SIGNAL: u8 = 128;

pub enum CommandFailure {
    Tree(Error),
    Output(io::Error),
    /// The user has been told already.
    Reported,
    /// The same, with the exit status that `gwfs run` passes on.
    Status(u8),
}

pub type Outcome = Result<(), CommandFailure>;

impl From<Error> for CommandFailure {
    fn from(error: Error) -> Self {
        Self::Tree(error)
    }
}

impl From<io::Error> for CommandFailure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// Ends as the command of `gwfs run` did. A shell or a batch system can tell a signal from any exit status.
pub fn of_command(program: &OsStr, end: CommandEnd) -> Outcome {
    let status = match end {
        CommandEnd::Ended(status) => status,
        CommandEnd::NotStarted(error) => {
            let status = match error.kind() {
                io::ErrorKind::NotFound => NO_SUCH_PROGRAM,
                _ => CANNOT_RUN,
            };
            tell(Error::io(format_args!("cannot run {program:?}"), error));
            return Err(CommandFailure::Status(status));
        }
    };
    if let Some(signal) = status.signal() {
        // Our core file would replace the command's. If either call fails, the status below still names the signal.
        if set_dumpable_behavior(DumpableBehavior::NotDumpable).is_ok() {
            signal_hook::low_level::emulate_default_handler(signal).ok();
        }
        return Err(CommandFailure::Status(BEFORE_FIRST_SIGNAL + signal as u8));
    }
    match status.code() {
        Some(0) => Ok(()),
        Some(code) => Err(CommandFailure::Status(code as u8)),
        None => Err(CommandFailure::Reported),
    }
}

/// Tells the user of a failure, if that is still to do.
pub fn exit_status(outcome: Outcome) -> u8 {
    let error = match outcome {
        Ok(()) => return SUCCESS,
        Err(CommandFailure::Reported) => return FAILURE,
        Err(CommandFailure::Status(status)) => return status,
        // The reader has had enough, as `head` does.
        Err(CommandFailure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return SUCCESS;
        }
        Err(CommandFailure::Output(error)) => Error::io("stdout", error),
        Err(CommandFailure::Tree(error)) => error,
    };
    tell(&error);
    if error.kind() == ErrorKind::Usage {
        WRONG_USAGE
    } else {
        FAILURE
    }
}

pub fn tell(message: impl std::fmt::Display) {
    // If stderr is closed there is nobody to tell, and the exit status still shows a failure.
    writeln!(
        io::stderr(),
        "gwfs: {}",
        without_own_secrets(&message.to_string())
    )
    .ok();
}

/// A URL may be given where a path or an option is expected, and a message then quotes it as it was typed.
fn without_own_secrets(message: &str) -> String {
    let mut message = message.to_owned();
    for argument in std::env::args_os() {
        for secret in secrets_in(&argument.to_string_lossy()) {
            message = message.replace(secret, "");
        }
    }
    message
}
