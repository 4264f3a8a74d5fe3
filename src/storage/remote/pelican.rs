//! Pelican federations: finding the director, and trying the caches that it names.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use reqwest::Method;
use reqwest::header::LINK;
use url::{Origin, Url};

use super::client::{Errand, require_safe_redirect};
use super::failure::{Attempt, Failure};
use super::reply::Reply;
use super::retry::Deadline;
use super::transport::{Request, Target, Transport};
use crate::memory::{BoundedCache, Weighed};

const CONFIGURATION: &str = "/.well-known/pelican-configuration";
const CONFIGURATION_BYTES: u64 = 1 << 20;
/// A real director names six.
const MOST_CACHES: usize = 16;
const REMEMBERED_URL_BYTES: u64 = 4 << 20;
/// A cache that has failed is tried last for this long.
const DISGRACE: Duration = Duration::from_secs(60);

pub fn is_pelican(path: &Path) -> bool {
    path.starts_with("pelican:")
}

pub struct Federations {
    directors: Mutex<HashMap<PathBuf, Url>>,
    /// Where each object was last read, which spares asking the director for every range.
    last_read_at: BoundedCache<PathBuf, Url>,
    last_failures: Mutex<HashMap<Origin, Instant>>,
}

impl Federations {
    pub fn new() -> Self {
        Self {
            directors: Mutex::default(),
            last_read_at: BoundedCache::new(REMEMBERED_URL_BYTES),
            last_failures: Mutex::default(),
        }
    }

    pub fn director(&self, transport: &Transport, site: &Path, deadline: Deadline) -> Attempt<Url> {
        if let Some(director) = self.directors.lock().get(site) {
            return Ok(director.clone());
        }
        let host = site.file_name().expect("a site has a host").display();
        let url = Url::parse(&format!("https://{host}{CONFIGURATION}"));
        let url = url.map_err(|error| Failure::new(format_args!("{}: {error}", site.display())))?;
        let request = Request {
            method: Method::GET,
            header: None,
            target: Target::File,
        };
        let found =
            Errand::without_credentials(transport, &request, deadline, &director_in).run(&url);
        // A missing configuration must not look like a missing object.
        let director = found.map_err(|failure| Failure {
            kind: ErrorKind::Other,
            status: None,
            ..failure.with_note("the federation's director cannot be found")
        })?;
        self.directors.lock().insert(site.into(), director.clone());
        Ok(director)
    }

    /// `at_director` is the object's URL there.
    pub fn ask<T>(&self, path: &Path, at_director: &Url, errand: &Errand<T>) -> Attempt<T> {
        let is_read = errand.request.method == Method::GET && errand.request.target == Target::File;
        if is_read && let Some(cache) = self.last_read_at.get(&path.into()) {
            match self.ask_cache(&cache, errand) {
                Ok(answer) => return Ok(answer),
                // The director knows other caches, and a failure that is the object's own will come again.
                Err(_) => self.last_read_at.remove(&path.into()),
            }
        }
        let reply = errand.send(at_director)?;
        let Some(chosen) = reply.redirect()? else {
            return errand.finish(reply);
        };
        let caches = self.caches_in_order(chosen, &reply)?;
        reply.discard();
        let mut failures = Vec::new();
        for cache in caches {
            match self.ask_cache(&cache, errand) {
                Ok(answer) => {
                    if is_read {
                        let bytes = (path.as_os_str().len()
                            + cache.as_str().len()
                            + size_of::<Url>()) as u64;
                        self.last_read_at.put(
                            path.into(),
                            Weighed {
                                value: cache,
                                bytes,
                            },
                        );
                    }
                    return Ok(answer);
                }
                Err(failure) => failures.push(failure),
            }
            if errand.deadline.has_passed() {
                break;
            }
        }
        let rank = |failure: &Failure| match (failure.may_pass, failure.status) {
            // The object was there when it was opened, so a cache that is only failing may yet give it.
            _ if is_read && failure.is_absence() => 2,
            (false, Some(_)) => 0,
            (true, _) => 1,
            _ if failure.kind == ErrorKind::StaleNetworkFileHandle => 1,
            (false, None) => 3,
        };
        // A refusal says more than a failure that may pass, and that says more than a cache that cannot be reached.
        let most_telling = failures
            .into_iter()
            .min_by_key(|failure| (rank(failure), failure.is_absence()));
        Err(most_telling.expect("there is at least one cache"))
    }

    fn ask_cache<T>(&self, cache: &Url, errand: &Errand<T>) -> Attempt<T> {
        let outcome = errand.run(cache);
        if outcome
            .as_ref()
            .is_err_and(|failure| failure.may_pass || failure.status.is_none())
        {
            let mut last_failures = self.last_failures.lock();
            last_failures.retain(|_, when| when.elapsed() < DISGRACE);
            last_failures.insert(cache.origin(), Instant::now());
        }
        outcome
    }

    /// There is at least one, and all have TLS.
    fn caches_in_order(&self, chosen: Url, reply: &Reply) -> Attempt<Vec<Url>> {
        let refusal = require_safe_redirect(&reply.url, &chosen);
        let mut caches = Vec::new();
        for cache in [chosen].into_iter().chain(duplicates(reply)) {
            let is_new = caches
                .iter()
                .all(|known: &Url| known.origin() != cache.origin());
            if cache.scheme() == "https" && is_new && caches.len() < MOST_CACHES {
                caches.push(cache);
            }
        }
        if caches.is_empty() {
            refusal?;
        }
        let last_failures = self.last_failures.lock();
        caches.sort_by_key(|cache| {
            last_failures
                .get(&cache.origin())
                .filter(|when| when.elapsed() < DISGRACE)
                .copied()
        });
        Ok(caches)
    }
}

fn director_in(mut reply: Reply) -> Attempt<Url> {
    let body = reply.read_up_to(CONFIGURATION_BYTES)?;
    let configuration: serde_json::Value =
        serde_json::from_slice(&body).map_err(|_| reply.fault("it is no JSON"))?;
    match configuration["director_endpoint"].as_str().map(Url::parse) {
        Some(Ok(director)) if director.scheme() == "https" => Ok(director),
        _ => Err(reply.fault("its director_endpoint is no https URL")),
    }
}

/// The URLs of `Link: <URL>; rel="duplicate"; pri=1, ...`, lowest `pri` first.
fn duplicates(reply: &Reply) -> Vec<Url> {
    let mut links = Vec::new();
    for link in reply.headers(LINK).flat_map(|header| header.split('<')) {
        let Some((target, parameters)) = link.split_once('>') else {
            continue;
        };
        let parameter = |name: &str| {
            let value = parameters
                .split([';', ','])
                .find_map(|word| word.trim().strip_prefix(name));
            value.map(|value| value.trim_matches('"'))
        };
        if let (Ok(url), Some("duplicate")) = (Url::parse(target), parameter("rel=")) {
            let priority = match parameter("pri=").map(str::parse) {
                Some(Ok(priority)) => priority,
                _ => u32::MAX,
            };
            links.push((priority, url));
        }
    }
    links.sort_by_key(|(priority, _)| *priority);
    links.into_iter().map(|(_, url)| url).collect()
}
