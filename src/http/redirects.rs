//! Where redirects have led, so that the way is not gone again for every range.
//!
//! A redirect is kept for as long as the server says, and a permanent one until it fails. Most others say nothing.
//! They are kept for reads alone: each reply to a read is held to the file's version, so a target that has gone out
//! of date can only fail, and the way is then gone again.

use std::time::{Duration, Instant};

use reqwest::StatusCode;
use url::Url;

use super::reply::Reply;
use super::transport::Request;
use gwfs_memory::{BoundedCache, Weighed};

const ALL_BYTES: u64 = 4 << 20;
const PERMANENT: Duration = Duration::from_secs(86_400);
const UNSTATED: Duration = Duration::from_secs(600);

/// The time for which a chain of redirects holds.
#[derive(Clone, Copy)]
pub struct Validity {
    for_any: Duration,
    for_reads: Duration,
}

impl Validity {
    /// The validity of a chain that has no link yet.
    pub const FULL: Self = Self {
        for_any: PERMANENT,
        for_reads: PERMANENT,
    };

    /// The validity of the chain with one more redirect.
    pub fn and(self, redirect: &Reply, request: &Request) -> Self {
        let is_permanent = matches!(
            redirect.status(),
            StatusCode::MOVED_PERMANENTLY | StatusCode::PERMANENT_REDIRECT
        );
        let (for_any, for_reads) = match redirect.lifetime() {
            Some(stated) => (stated, stated),
            None if is_permanent => (PERMANENT, PERMANENT),
            None if request.is_read() => (Duration::ZERO, UNSTATED),
            // A signed target may be valid for one method alone.
            None => (Duration::ZERO, Duration::ZERO),
        };
        Self {
            for_any: self.for_any.min(for_any),
            for_reads: self.for_reads.min(for_reads),
        }
    }
}

#[derive(Clone)]
struct Known {
    target: Url,
    since: Instant,
    validity: Validity,
}

pub struct Redirects(BoundedCache<Url, Known>);

impl Redirects {
    pub fn new() -> Self {
        Self(BoundedCache::new(ALL_BYTES))
    }

    pub fn target(&self, first: &Url, request: &Request) -> Option<Url> {
        let known = self.0.get(first)?;
        let lifetime = if request.is_read() {
            known.validity.for_reads
        } else {
            known.validity.for_any
        };
        (known.since.elapsed() < lifetime).then_some(known.target)
    }

    /// `since` is when the first redirect was asked for.
    pub fn remember(&self, first: &Url, target: Url, since: Instant, validity: Validity) {
        if target == *first || validity.for_reads.is_zero() {
            return;
        }
        let bytes = first.as_str().len() + target.as_str().len() + 2 * size_of::<Known>();
        let value = Known {
            target,
            since,
            validity,
        };
        self.0.put(
            first.clone(),
            Weighed {
                value,
                bytes: bytes as u64,
            },
        );
    }

    pub fn forget(&self, first: &Url) {
        self.0.remove(first);
    }
}
