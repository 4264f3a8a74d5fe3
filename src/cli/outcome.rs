//! How a command ends, and the exit status that follows from it.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::base::error::{Error, ErrorKind};
use crate::storage::url::secrets_in;

const WRONG_USAGE: u8 = 2;

pub enum CommandFailure {
    Tree(Error),
    Output(io::Error),
    /// The user has been told already.
    Reported,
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

/// Tells the user of a failure, if that is still to do.
pub fn exit_code(outcome: Outcome) -> ExitCode {
    let error = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(CommandFailure::Reported) => return ExitCode::FAILURE,
        // The reader has had enough, as `head` does.
        Err(CommandFailure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(CommandFailure::Output(error)) => Error::io("stdout", error),
        Err(CommandFailure::Tree(error)) => error,
    };
    tell(&error);
    if error.kind() == ErrorKind::Usage {
        ExitCode::from(WRONG_USAGE)
    } else {
        ExitCode::FAILURE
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
