//! Why a request failed, and whether another try could succeed.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::time::Duration;

use reqwest::StatusCode;
use url::Url;

use gwfs_base::error::{Error, PermanentlyDenied};
use gwfs_storage::url::without_secrets;

pub type Attempt<T> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub kind: ErrorKind,
    /// The message. It names the URL, without its secrets.
    pub message: String,
    pub status: Option<StatusCode>,
    pub may_pass: bool,
    /// What the server asked for with Retry-After.
    pub wait: Option<Duration>,
    /// Whether it is a denial that no expired credential can explain.
    pub is_permanently_denied: bool,
    /// Whether the server took the request, and hung up without an answer.
    pub is_dropped: bool,
}

/// A URL as messages give it.
pub fn shown(url: &Url) -> String {
    format!("{}{:.1000}", url.origin().ascii_serialization(), url.path())
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self {
            kind: ErrorKind::Other,
            message: message.to_string(),
            status: None,
            may_pass: false,
            wait: None,
            is_permanently_denied: false,
            is_dropped: false,
        }
    }

    /// Asking again would give the same.
    pub fn lasting(url: &Url, cause: impl Display) -> Self {
        Self::new(format_args!("{}: {cause}", shown(url)))
    }

    pub fn passing(url: &Url, cause: impl Display) -> Self {
        Self {
            may_pass: true,
            ..Self::lasting(url, cause)
        }
    }

    pub fn changed(url: &Url) -> Self {
        Self {
            kind: ErrorKind::StaleNetworkFileHandle,
            ..Self::lasting(url, "it changed while it was open")
        }
    }

    pub fn from_status(url: &Url, status: StatusCode, wait: Option<Duration>) -> Self {
        let kind = match status.as_u16() {
            404 | 410 => ErrorKind::NotFound,
            401 | 403 => ErrorKind::PermissionDenied,
            _ => ErrorKind::Other,
        };
        Self {
            kind,
            status: Some(status),
            // 501 and 505 say what the server cannot do at all.
            may_pass: matches!(status.as_u16(), 408 | 429 | 500 | 502..=504 | 506..=599),
            wait,
            ..Self::lasting(url, format_args!("the server answers {status}"))
        }
    }

    /// A failure of the connection. A certificate that is refused will be refused again.
    pub fn from_transport(url: &Url, error: &(dyn std::error::Error + 'static)) -> Self {
        let cause = innermost(error);
        if cause.is::<rustls::Error>() {
            return Self::lasting(url, format_args!("TLS failed: {cause}"));
        }
        let words = without_secrets(&cause.to_string());
        Self::passing(
            url,
            words
                .split(" (os error")
                .next()
                .expect("a split has a first part"),
        )
    }

    pub fn is_denial(&self) -> bool {
        self.kind == ErrorKind::PermissionDenied
    }

    /// Whether the server has answered, and would answer the same again.
    pub fn is_refusal(&self) -> bool {
        !self.may_pass && self.status.is_some()
    }

    pub fn is_absence(&self) -> bool {
        self.kind == ErrorKind::NotFound
    }

    pub fn with_note(mut self, note: impl Display) -> Self {
        self.message = format!("{}; {note}", self.message);
        self
    }
}

fn innermost<'a>(
    mut error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    loop {
        // The `source` of an io::Error skips the error that it wraps.
        let wrapped = error
            .downcast_ref::<io::Error>()
            .and_then(io::Error::get_ref);
        error = match (wrapped, error.source()) {
            (Some(wrapped), _) => wrapped,
            (None, Some(source)) => source,
            (None, None) => return error,
        };
    }
}

/// Converts a failure on this machine, such as a full temporary folder.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        if failure.is_permanently_denied {
            Self::new(failure.kind, PermanentlyDenied(failure.message))
        } else {
            Self::new(failure.kind, failure.message)
        }
    }
}
