//! The one error type, and the list of damage that errors.txt shows.
//!
//! Errors are of two sorts. *Damage* is a fault in the bytes of a file: it lasts as long as that version of
//! the file, so it may be remembered and shown in errors.txt. Any other failure may pass. It is handed to
//! the caller, and nothing that was built while it lasted may be kept.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use super::text::printable;

/// What follows the name in the message of an absence. Advice may come after it.
const NOT_FOUND: &str = "no such file or directory";

pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, in the terms that a caller can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// No such entry.
    NotFound,
    /// A file was used as a directory.
    NotADirectory,
    /// A directory was read as a file.
    IsADirectory,
    /// A slice has no data at some or all of its times.
    NoData,
    /// The source breaks its format, fails a checksum or passes a limit.
    Damaged,
    /// The source changed after it was opened.
    Changed,
    /// The source may not be read.
    Denied,
    /// An option or argument is wrong.
    Usage,
    /// The operating system failed a request.
    Io,
    /// A name is longer than any entry's can be.
    NameTooLong,
    /// The caller has stopped waiting.
    Interrupted,
}

/// A failure. The message names the file, the structure, the byte and the cause, where there are such.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    handling: Handling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Handling {
    Normal,
    /// An error that says no more than its errno does. Programs meet it all the time, so it is not logged.
    Routine,
    /// A routine error for a name that is not there. The message ends with so many bytes of advice.
    Absent {
        advice_len: u32,
    },
    /// Access was denied, and the permissions say that it is meant. So it is no passing failure.
    PermanentlyDenied,
    /// An error that, with allow_other, stands in for an answer that would tell what lies in a closed folder.
    Withheld,
    /// The file is on tape. That counts as a permanent denial, except for a read of its samples.
    Offline,
    /// A slice or a step is sound, and has no sample in the times that were asked for. Other times may have some.
    NoSamples,
}

/// A storage puts this in an `io::Error` if it knows that a denial is meant, and no passing failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PermanentlyDenied(pub String);

impl Error {
    /// Messages quote files and end up in terminals and logs, so control characters are spelt out here.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self {
            kind,
            message: printable(&message.to_string()).into(),
            handling: Handling::Normal,
        }
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// This failure, as that of the slice, step or cut `entry` in the directory of `parent`.
    pub fn of_entry(&self, parent: &str, entry: &str) -> Self {
        self.about(format_args!("{parent}/{entry}"))
    }

    /// This failure, with the name of its subject before the cause.
    pub fn about(&self, subject: impl Display) -> Self {
        let message = format_args!("{subject}: {self}");
        match self.handling {
            Handling::NoSamples => Self::no_samples(message),
            _ => Self::new(self.kind, message),
        }
    }

    pub fn routine(kind: ErrorKind, message: impl Display) -> Self {
        Self {
            handling: Handling::Routine,
            ..Self::new(kind, message)
        }
    }

    pub fn not_found(name: impl Display) -> Self {
        Self::absent(name, "")
    }

    /// The error for a name that is not there, with advice on what would be found.
    pub fn not_found_with_advice(name: impl Display, advice: &str) -> Self {
        Self::absent(name, &printable(&format!("; {advice}")))
    }

    fn absent(name: impl Display, advice: &str) -> Self {
        Self {
            handling: Handling::Absent {
                advice_len: advice.len() as u32,
            },
            ..Self::new(
                ErrorKind::NotFound,
                format_args!("{name}: {NOT_FOUND}{advice}"),
            )
        }
    }

    /// The same absence, told of a whole path, with the same advice. Any other error stays as it is.
    pub fn of_whole_path(self, path: impl Display) -> Self {
        let Handling::Absent { advice_len } = self.handling else {
            return self;
        };
        Self::absent(
            path,
            &self.message[self.message.len() - advice_len as usize..],
        )
    }

    pub fn not_a_directory(name: impl Display) -> Self {
        Self::routine(
            ErrorKind::NotADirectory,
            format_args!("{name}: not a directory"),
        )
    }

    pub fn withheld(name: impl Display) -> Self {
        let cause = "it leads through a folder that not everyone may enter";
        Self {
            handling: Handling::Withheld,
            ..Self::new(ErrorKind::Denied, format_args!("{name}: {cause}"))
        }
    }

    pub fn offline(name: impl Display) -> Self {
        let cause = "it is offline, and with offline=avoid only a read of its samples opens it";
        Self {
            handling: Handling::Offline,
            ..Self::new(ErrorKind::Io, format_args!("{name}: {cause}"))
        }
    }

    pub fn no_data(cause: impl Display) -> Self {
        Self::new(ErrorKind::NoData, cause)
    }

    /// The failure of a slice or a step that comes out empty.
    pub fn no_samples(cause: impl Display) -> Self {
        Self {
            handling: Handling::NoSamples,
            ..Self::no_data(cause)
        }
    }

    pub fn damaged(cause: impl Display) -> Self {
        Self::new(ErrorKind::Damaged, cause)
    }

    pub fn changed(subject: impl Display) -> Self {
        Self::new(
            ErrorKind::Changed,
            format_args!("{subject}: it changed while it was open"),
        )
    }

    pub fn interrupted() -> Self {
        Self::routine(ErrorKind::Interrupted, "the request was interrupted")
    }

    pub fn usage(cause: impl Display) -> Self {
        Self::new(ErrorKind::Usage, cause)
    }

    pub fn io(subject: impl Display, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        let is_permanently_denied = error
            .get_ref()
            .is_some_and(|inner| inner.is::<PermanentlyDenied>());
        let (kind, handling) = match error.kind() {
            _ if is_permanently_denied => (ErrorKind::Denied, Handling::PermanentlyDenied),
            io::ErrorKind::NotFound => (ErrorKind::NotFound, Handling::Absent { advice_len: 0 }),
            io::ErrorKind::NotADirectory => (ErrorKind::NotADirectory, Handling::Routine),
            io::ErrorKind::InvalidFilename => (ErrorKind::NameTooLong, Handling::Routine),
            io::ErrorKind::PermissionDenied => (ErrorKind::Denied, Handling::Normal),
            io::ErrorKind::StaleNetworkFileHandle => (ErrorKind::Changed, Handling::Normal),
            _ => (ErrorKind::Io, Handling::Normal),
        };
        let cause = error.to_string();
        let words = cause
            .split_once(" (os error")
            .map_or(cause.as_str(), |(words, _)| words);
        // A server's failure names its URL, which may be the subject too.
        let prefix = format!("{subject}: ");
        let prefix = if words.starts_with(&prefix) {
            ""
        } else {
            &prefix
        };
        Self {
            handling,
            ..Self::new(kind, format_args!("{prefix}{words}"))
        }
    }

    pub fn from_panic(panic: &(dyn std::any::Any + Send)) -> Self {
        let cause = match (panic.downcast_ref::<String>(), panic.downcast_ref::<&str>()) {
            (Some(message), _) => message.as_str(),
            (None, Some(message)) => message,
            (None, None) => "panic",
        };
        Self::new(
            ErrorKind::Io,
            format_args!("a bug in gwfs failed one request: {cause}"),
        )
    }

    /// Marks a denial as one that the permissions explain.
    pub fn into_permanent_denial(self) -> Self {
        Self {
            handling: Handling::PermanentlyDenied,
            ..self
        }
    }

    pub fn is_permanently_denied(&self) -> bool {
        matches!(
            self.handling,
            Handling::PermanentlyDenied | Handling::Withheld | Handling::Offline
        )
    }

    pub fn is_offline(&self) -> bool {
        self.handling == Handling::Offline
    }

    pub fn has_no_samples(&self) -> bool {
        self.handling == Handling::NoSamples
    }

    pub fn is_routine(&self) -> bool {
        matches!(
            self.handling,
            Handling::Routine | Handling::Absent { .. } | Handling::Withheld
        )
    }

    pub fn is_withheld(&self) -> bool {
        self.handling == Handling::Withheld
    }

    pub fn is_damage(&self) -> bool {
        self.kind == ErrorKind::Damaged
    }

    /// Whether the path leads to nothing. That is an answer, and not a failure of the storage.
    pub fn is_absence(&self) -> bool {
        matches!(
            self.kind,
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::NameTooLong
        )
    }
}

/// Separates the two sorts of failure: damage is in the inner result, and any other in the outer one.
pub fn catch_damage<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(error) if !error.is_damage() => Err(error),
        lasting => Ok(lasting),
    }
}

/// The damage found in one file or table. Only the first hundred findings are kept.
#[derive(Clone, Debug, Default)]
pub struct Problems {
    kept: Vec<Error>,
    omitted: u64,
}

impl Problems {
    const MOST_KEPT: usize = 100;

    pub fn push(&mut self, error: Error) {
        self.push_with(|| error);
    }

    /// Builds the message only if it will be kept, since a broken file can have millions.
    pub fn push_with(&mut self, error: impl FnOnce() -> Error) {
        if self.kept.len() < Self::MOST_KEPT {
            self.kept.push(error());
        } else {
            self.omitted += 1;
        }
    }

    /// Notes damage and carries on with `None`. Any other failure is handed on.
    pub fn absorb<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match catch_damage(result)? {
            Ok(value) => Ok(Some(value)),
            Err(damage) => {
                self.push(damage);
                Ok(None)
            }
        }
    }

    /// Adds the findings of `other` that are not here yet.
    pub fn extend(&mut self, other: &Self) {
        for error in &other.kept {
            if !self.kept.iter().any(|known| known.message == error.message) {
                self.push(error.clone());
            }
        }
        self.omitted += other.omitted;
    }

    pub fn first(&self) -> Option<&Error> {
        self.kept.first()
    }

    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    /// Fails with the first finding, if there is one.
    pub fn require_none(&self) -> Result<()> {
        match self.first() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.kept.iter().map(Error::to_string).collect();
        if self.omitted > 0 {
            lines.push(format!("and {} more", self.omitted));
        }
        lines
    }

    /// The contents of errors.txt.
    pub fn text(&self) -> Vec<u8> {
        let lines = self.lines().into_iter().map(|line| line + "\n");
        lines.collect::<String>().into_bytes()
    }
}

impl From<Error> for Problems {
    fn from(error: Error) -> Self {
        Self {
            kept: vec![error],
            omitted: 0,
        }
    }
}
