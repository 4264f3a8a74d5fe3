//! A server's reply: its headers, and a body that is read whole or not at all.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use reqwest::StatusCode;
use reqwest::blocking::Response;
use reqwest::header::{self, HeaderName};
use url::Url;

use super::failure::{Attempt, Failure};
use crate::base::limits;
use crate::runtime::Runtime;

const READ_BYTES: usize = 64 << 10;
/// A body that arrives more slowly than this, once `timeout=` has passed, counts as a time-out.
const SLOWEST_BYTES_PER_SECOND: u64 = 4 << 10;
/// A body of up to this size is read though nobody wants it, since that keeps the connection.
const DRAINED_BYTES: u64 = 16 << 10;

pub struct Reply {
    pub url: Url,
    runtime: Arc<Runtime>,
    response: Response,
}

impl Reply {
    pub fn new(runtime: &Arc<Runtime>, url: &Url, response: Response) -> Self {
        Self {
            url: url.clone(),
            runtime: runtime.clone(),
            response,
        }
    }

    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    /// Every value of a header that is text. None that gwfs uses can be anything else.
    pub fn headers(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.response
            .headers()
            .get_all(name)
            .into_iter()
            .flat_map(|value| value.to_str())
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.headers(name).next()
    }

    pub fn content_length(&self) -> Option<u64> {
        // What is no number tells no length.
        self.header(header::CONTENT_LENGTH)?.parse().ok()
    }

    /// The bytes that it says it holds, and the length of the whole file.
    pub fn content_range(&self) -> Option<(Range<u64>, u64)> {
        let (range, total) = self
            .header(header::CONTENT_RANGE)?
            .strip_prefix("bytes ")?
            .split_once('/')?;
        let (first, last) = range.split_once('-')?;
        // The caller refuses a reply that has no range.
        let number = |text: &str| text.trim().parse::<u64>().ok();
        Some((
            number(first)?..number(last)?.checked_add(1)?,
            number(total)?,
        ))
    }

    /// A proxy that may compress marks a tag as weak, and the file is still the same.
    pub fn entity_tag(&self) -> Option<&str> {
        Some(self.header(header::ETAG)?.trim_start_matches("W/"))
    }

    pub fn last_modified(&self) -> Option<SystemTime> {
        http_date(self.header(header::LAST_MODIFIED)?)
    }

    pub fn is_html(&self) -> bool {
        self.header(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.to_ascii_lowercase().contains("html"))
    }

    /// Whether a cut would be noticed. A body of no stated length just ends when the connection does.
    pub fn is_framed(&self) -> bool {
        self.content_length().is_some() || self.header(header::TRANSFER_ENCODING).is_some()
    }

    /// Where a redirect leads. None for any other reply.
    pub fn redirect(&self) -> Attempt<Option<Url>> {
        if !matches!(self.status().as_u16(), 301..=303 | 307 | 308) {
            return Ok(None);
        }
        let location = self.response.headers().get(header::LOCATION);
        match location.map(|value| self.url.join(&String::from_utf8_lossy(value.as_bytes()))) {
            Some(Ok(url)) => Ok(Some(url)),
            _ => Err(self.fault("it redirects to no valid URL")),
        }
    }

    /// Fails unless the status is one of success, and the body is the file's own bytes.
    pub fn require_success(self) -> Attempt<Self> {
        if !self.status().is_success() {
            let failure = Failure::from_status(&self.url, self.status(), self.retry_after());
            self.discard();
            return Err(failure);
        }
        let encoding = self
            .headers(header::CONTENT_ENCODING)
            .find(|name| !name.eq_ignore_ascii_case("identity"));
        match encoding {
            Some(name) => Err(self.fault(format_args!(
                "the server sends it with Content-Encoding {name:.40}, and not as it is"
            ))),
            None => Ok(self),
        }
    }

    fn retry_after(&self) -> Option<Duration> {
        let text = self.header(header::RETRY_AFTER)?;
        match text.parse() {
            Ok(seconds) => Some(Duration::from_secs(seconds)),
            // A time that has passed asks for no wait.
            Err(_) => http_date(text)?.duration_since(SystemTime::now()).ok(),
        }
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::lasting(&self.url, cause)
    }

    pub fn discard(mut self) {
        if self
            .content_length()
            .is_some_and(|len| len <= DRAINED_BYTES)
        {
            // If this fails, only the connection is lost.
            self.read_body(|_| Ok(())).ok();
        }
    }

    /// Passes the body through `each`. It fails unless there are exactly `len` bytes.
    pub fn stream_exactly(
        &mut self,
        len: u64,
        mut each: impl FnMut(u64, &[u8]) -> Attempt<()>,
    ) -> Attempt<()> {
        let url = self.url.clone();
        let mut offset = 0;
        self.read_body(|bytes| {
            if offset + bytes.len() as u64 > len {
                return Err(Failure::lasting(
                    &url,
                    format_args!("the reply is longer than the {len} bytes that it should have"),
                ));
            }
            each(offset, bytes)?;
            offset += bytes.len() as u64;
            Ok(())
        })?;
        if offset < len {
            return Err(Failure::passing(
                &self.url,
                format_args!("the reply is cut after {offset} of {len} bytes"),
            ));
        }
        Ok(())
    }

    /// The caller bounds `len`.
    pub fn read_exactly(&mut self, len: u64) -> Attempt<Vec<u8>> {
        let mut body = Vec::with_capacity(len as usize);
        self.stream_exactly(len, |_, bytes| {
            body.extend_from_slice(bytes);
            Ok(())
        })?;
        Ok(body)
    }

    /// A body of any length up to `limit`.
    pub fn read_up_to(&mut self, limit: u64) -> Attempt<Vec<u8>> {
        let url = self.url.clone();
        let too_long = || {
            Failure::lasting(
                &url,
                format_args!("the reply passes the limit of {}", limits::in_bytes(limit)),
            )
        };
        if self.content_length().is_some_and(|len| len > limit) {
            return Err(too_long());
        }
        let mut body = Vec::new();
        self.read_body(|bytes| {
            if (body.len() + bytes.len()) as u64 > limit {
                return Err(too_long());
            }
            body.extend_from_slice(bytes);
            Ok(())
        })?;
        Ok(body)
    }

    fn read_body(&mut self, mut each: impl FnMut(&[u8]) -> Attempt<()>) -> Attempt<()> {
        let started = Instant::now();
        let mut buffer = vec![0; READ_BYTES];
        let mut total = 0;
        loop {
            let outcome = self.response.read(&mut buffer);
            let len = outcome.map_err(|error| Failure::from_transport(&self.url, &error))?;
            if len == 0 {
                return Ok(());
            }
            self.runtime.counters.bytes_fetched.add(len as u64);
            each(&buffer[..len])?;
            total += len as u64;
            if started.elapsed()
                > self.runtime.settings.timeout
                    + Duration::from_secs(total / SLOWEST_BYTES_PER_SECOND)
            {
                return Err(Failure::passing(&self.url, "the reply arrives too slowly"));
            }
        }
    }
}

/// None for what is no date, which then tells as little as a missing one.
pub fn http_date(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text.trim()).ok()
}
