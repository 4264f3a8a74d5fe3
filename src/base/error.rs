//! The one error type.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use crate::base::text::printable;

/// The result of any operation on a [`Tree`](crate::Tree).
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, in the terms that a caller can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No such entry.
    NotFound,
    /// A file was used as a directory.
    NotADirectory,
    /// A directory was read as a file.
    IsADirectory,
    /// A slice is empty, holds a gap or passes an end.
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
}

/// A failure. The message names the file, the structure, the byte and the cause, where there are such.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    /// It says no more than its errno does, and programs meet it all the time, so it is not logged.
    routine: bool,
}

impl Error {
    /// Messages quote files and end up in terminals and logs, so control characters are spelt out here.
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: printable(&message.to_string()).into(), routine: false }
    }

    pub(crate) fn routine(kind: ErrorKind, message: impl Display) -> Self {
        Self { routine: true, ..Self::new(kind, message) }
    }

    pub(crate) fn is_routine(&self) -> bool {
        self.routine
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn not_found(name: impl Display) -> Self {
        Self::routine(ErrorKind::NotFound, format_args!("{name}: no such file or directory"))
    }

    pub(crate) fn no_data(cause: impl Display) -> Self {
        Self::new(ErrorKind::NoData, cause)
    }

    pub(crate) fn damaged(cause: impl Display) -> Self {
        Self::new(ErrorKind::Damaged, cause)
    }

    pub(crate) fn usage(cause: impl Display) -> Self {
        Self::new(ErrorKind::Usage, cause)
    }

    pub(crate) fn io(subject: impl Display, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        let kind = match error.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::NotADirectory => ErrorKind::NotADirectory,
            io::ErrorKind::PermissionDenied => ErrorKind::Denied,
            io::ErrorKind::InvalidFilename => ErrorKind::NameTooLong,
            _ => ErrorKind::Io,
        };
        let cause = error.to_string();
        let cause = cause.split_once(" (os error").map_or(&cause[..], |(words, _)| words);
        let routine = matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::NameTooLong);
        Self { routine, ..Self::new(kind, format_args!("{subject}: {cause}")) }
    }

    /// Damage belongs in errors.txt. Any other failure may pass, so it is handed on and never remembered.
    pub(crate) fn into_damage(self) -> Result<Self> {
        if self.kind == ErrorKind::Damaged { Ok(self) } else { Err(self) }
    }
}

/// The damage found in one file or table. Only the first hundred findings are kept.
#[derive(Clone, Debug, Default)]
pub(crate) struct Problems {
    kept: Vec<Error>,
    omitted: u64,
}

impl Problems {
    const KEPT: usize = 100;

    pub fn push(&mut self, error: Error) {
        if self.kept.len() < Self::KEPT { self.kept.push(error) } else { self.omitted += 1 }
    }

    /// Builds the message only if it will be kept: a broken file can have millions.
    pub fn push_with(&mut self, error: impl FnOnce() -> Error) {
        if self.kept.len() < Self::KEPT { self.kept.push(error()) } else { self.omitted += 1 }
    }

    /// Notes damage and carries on with `None`; hands on any other failure.
    pub fn absorb<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) => {
                self.push(error.into_damage()?);
                Ok(None)
            }
        }
    }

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

    pub fn lines(&self) -> impl Iterator<Item = String> + '_ {
        let rest = (self.omitted > 0).then(|| format!("and {} more", self.omitted));
        self.kept.iter().map(Error::to_string).chain(rest)
    }

    pub fn text(&self) -> Vec<u8> {
        self.lines().flat_map(|line| (line + "\n").into_bytes()).collect()
    }
}

impl From<Error> for Problems {
    fn from(error: Error) -> Self {
        Self { kept: vec![error], omitted: 0 }
    }
}
