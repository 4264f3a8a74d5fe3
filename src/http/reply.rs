//! A server's reply: its headers, and a body that is read whole or not at all.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use reqwest::StatusCode;
use reqwest::blocking::Response;
use reqwest::header::{self, HeaderName};
use url::Url;

use super::failure::{Attempt, Failure};
use gwfs_base::{job, limits};
use gwfs_runtime::Runtime;

const READ_BYTES: usize = 64 << 10;
/// A reply of up to this size is read to its end even for a job that is cancelled, or what has come would be lost.
const ALWAYS_FINISHED: u64 = 1 << 20;
/// A body that arrives more slowly than this, once `timeout=` has passed, counts as a time-out.
const SLOWEST_BYTES_PER_SECOND: u64 = 4 << 10;
/// A body of up to this size is read though nobody wants it, since that keeps the connection.
const DRAINED_BYTES: u64 = 16 << 10;

/// Content encodings, with the extension of a file that is stored in each.
const STORED_ENCODINGS: [(&str, &str); 6] = [
    ("gzip", ".gz"),
    ("gzip", ".tgz"),
    ("bzip2", ".bz2"),
    ("xz", ".xz"),
    ("zstd", ".zst"),
    ("compress", ".z"),
];

pub struct Reply {
    pub url: Url,
    /// Whether a redirect has led to a URL that ends in another name than the one asked for.
    pub is_renamed: bool,
    /// Whether one of Pelican's caches has answered in place of the origin.
    pub is_from_cache: bool,
    runtime: Arc<Runtime>,
    response: Response,
    arrived: Instant,
    bytes_read: u64,
}

impl Reply {
    pub fn new(runtime: &Arc<Runtime>, url: &Url, response: Response) -> Self {
        Self {
            url: url.clone(),
            is_renamed: false,
            is_from_cache: false,
            runtime: runtime.clone(),
            response,
            arrived: Instant::now(),
            bytes_read: 0,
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

    fn has_type(&self, word: &str) -> bool {
        self.header(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.to_ascii_lowercase().contains(word))
    }

    pub fn is_html(&self) -> bool {
        self.has_type("html")
    }

    /// Whether it is XML or JSON that has been made for this request, as an API makes it.
    pub fn is_from_api(&self) -> bool {
        (self.has_type("xml") || self.has_type("json")) && self.last_modified().is_none()
    }

    pub fn is_from_xrootd(&self) -> bool {
        self.header(header::SERVER)
            .is_some_and(|name| name.to_ascii_lowercase().starts_with("xrootd"))
    }

    /// The target and the parameters of each link in the header `Link: <URL>; rel="next", ...`.
    pub fn links(&self) -> impl Iterator<Item = (&str, &str)> {
        let links = self
            .headers(header::LINK)
            .flat_map(|header| header.split('<'));
        links.filter_map(|link| link.split_once('>'))
    }

    /// The time for which the server says that this reply may be used again. None if it does not say.
    pub fn lifetime(&self) -> Option<Duration> {
        let directives = self
            .headers(header::CACHE_CONTROL)
            .flat_map(|header| header.split(','));
        let mut max_age = None;
        for directive in directives.map(|directive| directive.trim().to_ascii_lowercase()) {
            if directive == "no-store" || directive == "no-cache" {
                return Some(Duration::ZERO);
            }
            if let Some(seconds) = directive.strip_prefix("max-age=") {
                // As RFC 9111 has it, what cannot be understood has expired.
                max_age = Some(
                    seconds
                        .trim_matches('"')
                        .parse()
                        .map_or(Duration::ZERO, Duration::from_secs),
                );
            }
        }
        max_age.or_else(|| {
            let expires = http_date(self.header(header::EXPIRES)?);
            let left = expires.map(|expires| expires.duration_since(SystemTime::now()));
            Some(left.map_or(Duration::ZERO, |left| left.unwrap_or(Duration::ZERO)))
        })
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
            .find(|name| !name.eq_ignore_ascii_case("identity") && !self.is_stored_with(name));
        match encoding {
            Some(name) => Err(self.fault(format_args!(
                "the server sends it with Content-Encoding {name:.40}, and not as it is"
            ))),
            None => Ok(self),
        }
    }

    /// Whether the file's own name says that it has this encoding. Apache then names it, and sends the file as it is.
    fn is_stored_with(&self, encoding: &str) -> bool {
        let encoding = encoding.to_ascii_lowercase();
        let path = self.url.path().to_ascii_lowercase();
        let is_named = |(name, extension): &(&str, &str)| {
            encoding.trim_start_matches("x-") == *name && path.ends_with(extension)
        };
        STORED_ENCODINGS.iter().any(is_named)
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

    /// Hands a body of up to `limit` bytes to `parse` as it arrives. `parse` fails with a cause in words.
    pub fn parse_body<T>(
        &mut self,
        limit: u64,
        parse: impl FnOnce(&mut dyn Read) -> Result<T, String>,
    ) -> Attempt<T> {
        if self.content_length().is_some_and(|len| len > limit) {
            return Err(self.too_long(limit));
        }
        let mut body = BodyReader {
            reply: self,
            limit,
            failure: None,
        };
        let parsed = parse(&mut body);
        if parsed.is_ok() {
            // A failure is noted in `body`. Reading to the end shows a cut, and keeps the connection.
            io::copy(&mut body, &mut io::sink()).ok();
        }
        match body.failure {
            Some(failure) => Err(failure),
            None => parsed.map_err(|cause| self.fault(cause)),
        }
    }

    fn too_long(&self, limit: u64) -> Failure {
        self.fault(format_args!(
            "the reply passes the limit of {}",
            limits::in_bytes(limit)
        ))
    }

    fn read_body(&mut self, mut each: impl FnMut(&[u8]) -> Attempt<()>) -> Attempt<()> {
        let mut buffer = vec![0; READ_BYTES];
        loop {
            match self.read_some(&mut buffer)? {
                0 => return Ok(()),
                len => each(&buffer[..len])?,
            }
        }
    }

    fn read_some(&mut self, buffer: &mut [u8]) -> Attempt<usize> {
        if self.bytes_read > ALWAYS_FINISHED {
            job::check()?;
        }
        let outcome = self.response.read(buffer);
        let len = outcome.map_err(|error| Failure::from_transport(&self.url, &error))?;
        self.runtime.counters.bytes_fetched.add(len as u64);
        self.bytes_read += len as u64;
        let earned = Duration::from_secs(self.bytes_read / SLOWEST_BYTES_PER_SECOND);
        if len > 0 && self.arrived.elapsed() > self.runtime.settings.timeout + earned {
            return Err(Failure::passing(&self.url, "the reply arrives too slowly"));
        }
        Ok(len)
    }
}

/// A body for a parser. It keeps its own failure, which the parser would flatten to words.
struct BodyReader<'a> {
    reply: &'a mut Reply,
    limit: u64,
    failure: Option<Failure>,
}

impl Read for BodyReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.failure = Some(match self.reply.read_some(buffer) {
            Ok(len) if self.reply.bytes_read <= self.limit => return Ok(len),
            Ok(_) => self.reply.too_long(self.limit),
            Err(failure) => failure,
        });
        Err(io::ErrorKind::Other.into())
    }
}

/// The value of `name=` among the parameters of a header.
pub fn parameter<'a>(parameters: &'a str, name: &str) -> Option<&'a str> {
    let mut words = parameters.split([';', ',']);
    let value = words.find_map(|word| word.trim().strip_prefix(name))?;
    Some(value.trim_matches('"'))
}

/// Parses the date of a header. None for what is no date, which then tells as little as a missing one.
pub fn http_date(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text.trim()).ok()
}
