//! The library's error.

use gwfs_base::error as internal;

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
#[error(transparent)]
pub struct Error(pub(super) internal::Error);

impl Error {
    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        match self.0.kind() {
            internal::ErrorKind::NotFound => ErrorKind::NotFound,
            internal::ErrorKind::NotADirectory => ErrorKind::NotADirectory,
            internal::ErrorKind::IsADirectory => ErrorKind::IsADirectory,
            internal::ErrorKind::NoData => ErrorKind::NoData,
            internal::ErrorKind::Damaged => ErrorKind::Damaged,
            internal::ErrorKind::Changed => ErrorKind::Changed,
            internal::ErrorKind::Denied => ErrorKind::Denied,
            internal::ErrorKind::Usage => ErrorKind::Usage,
            internal::ErrorKind::Io => ErrorKind::Io,
            internal::ErrorKind::NameTooLong => ErrorKind::NameTooLong,
            internal::ErrorKind::Interrupted => ErrorKind::Interrupted,
        }
    }
}
