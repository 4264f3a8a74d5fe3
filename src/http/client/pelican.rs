//! Pelican federations: finding the director, and trying the servers that it names.
//!
//! The director refuses an expired token even for public data, and passes any token on. So it is asked without one,
//! and a token is sent only where its answer, or a denial, calls for it.

use std::io::{BufReader, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use reqwest::header::HeaderName;
use reqwest::{Method, StatusCode};
use url::{Origin, Url};

use super::{Errand, require_safe_redirect};
use crate::credentials::Proof;
use crate::failure::{Attempt, Failure};
use crate::reply::{Reply, parameter};
use crate::transport::{Request, Target};
use gwfs_memory::{BoundedCache, Weighed};
use gwfs_storage::url::site_of;

const NAMESPACE: HeaderName = HeaderName::from_static("x-pelican-namespace");
const CONFIGURATION: &str = "/.well-known/pelican-configuration";
/// A real one has a few hundred bytes, and parsed JSON can take thirty times its text.
const CONFIGURATION_BYTES: u64 = 64 << 10;
/// A real director names six.
const MOST_SERVERS: usize = 16;
const REMEMBERED_URL_BYTES: u64 = 4 << 20;
/// A server that has failed is tried last for this long.
const DISGRACE: Duration = Duration::from_secs(60);

pub fn is_pelican(path: &Path) -> bool {
    path.starts_with("pelican:")
}

pub struct Federations {
    directors: Mutex<HashMap<PathBuf, Url>>,
    /// Where each object was last read, which spares asking the director for every range.
    last_read_at: BoundedCache<PathBuf, Place>,
    last_failures: Mutex<HashMap<Origin, Instant>>,
}

/// A server that has an object.
#[derive(Clone)]
struct Place {
    url: Url,
    /// Whether the place needs a token. None if the director has not said.
    needs_token: Option<bool>,
}

/// What the director has answered.
enum Direction {
    /// The director has answered by itself, and has not sent us on.
    Answer(Box<Reply>),
    /// The places that the director has sent us to. There is at least one, and all have TLS.
    Places(Vec<Place>),
}

impl Federations {
    pub fn new() -> Self {
        Self {
            directors: Mutex::default(),
            last_read_at: BoundedCache::new(REMEMBERED_URL_BYTES),
            last_failures: Mutex::default(),
        }
    }

    pub fn director<T>(&self, errand: &Errand<T>) -> Attempt<Url> {
        let site = site_of(errand.path);
        if let Some(director) = self.directors.lock().get(&site) {
            return Ok(director.clone());
        }
        let host = site.file_name().expect("a site has a host").display();
        let url = Url::parse(&format!("https://{host}{CONFIGURATION}"));
        let url = url.map_err(|error| Failure::new(format_args!("{}: {error}", site.display())))?;
        let discovery = Errand {
            client: errand.client,
            path: errand.path,
            request: &Request::plain(Method::GET, Target::File),
            deadline: errand.deadline,
            take: &director_in,
        };
        // A missing configuration must not look like a missing object.
        let director = discovery.run(&url, None).map_err(|failure| Failure {
            kind: ErrorKind::Other,
            status: None,
            ..failure.with_note("the federation's director cannot be found")
        })?;
        self.directors.lock().insert(site, director.clone());
        Ok(director)
    }

    /// `at_director` is the object's URL there.
    pub fn ask<T>(&self, at_director: &Url, errand: &Errand<T>) -> Attempt<T> {
        if errand.request.is_propfind() {
            return self.ask_origin_or_caches(at_director, errand);
        }
        let path = errand.path.to_owned();
        if errand.request.is_read()
            && let Some(mut place) = self.last_read_at.get(&path)
        {
            match self.ask_place(&mut place, errand) {
                Ok(answer) => return Ok(answer),
                // The director knows other caches, and a failure that is the object's own will come again.
                Err(_) => self.last_read_at.remove(&path),
            }
        }
        match self.direction(at_director, errand.request, errand)? {
            Direction::Answer(reply) => errand.finish(*reply),
            Direction::Places(caches) => self.ask_places(caches, errand),
        }
    }

    /// The director sends a PROPFIND to the origin. If that is down or closed to clients, the caches can answer it.
    fn ask_origin_or_caches<T>(&self, at_director: &Url, errand: &Errand<T>) -> Attempt<T> {
        let mut skipped_origins = None;
        let by_origin = match self.direction(at_director, errand.request, errand) {
            Ok(Direction::Answer(reply)) => errand.finish(*reply),
            Ok(Direction::Places(origins)) if self.last_failure(&origins[0].url).is_some() => {
                let failure = Failure::passing(&origins[0].url, "it has just failed");
                skipped_origins = Some(origins);
                Err(failure)
            }
            Ok(Direction::Places(origins)) => self.ask_places(origins, errand),
            Err(failure) => Err(failure),
        };
        let failure = match by_origin {
            Err(failure) => failure,
            answer => return answer,
        };
        let head = Request::plain(Method::HEAD, errand.request.target);
        let from_cache = |mut reply: Reply| {
            reply.is_from_cache = true;
            (errand.take)(reply)
        };
        let at_caches = Errand {
            take: &from_cache,
            ..*errand
        };
        let by_cache = match self.direction(at_director, &head, errand) {
            Ok(Direction::Places(caches)) => self.ask_places(caches, &at_caches),
            // The director names no cache, so the first failure stands.
            Ok(Direction::Answer(_)) | Err(_) => Err(Failure::from_status(
                at_director,
                StatusCode::NOT_FOUND,
                None,
            )),
        };
        match (by_cache, skipped_origins) {
            (Ok(answer), _) => Ok(answer),
            // Caches that know no WebDAV can still be asked in other ways.
            (Err(refusal), _)
                if refusal.is_refusal() && !refusal.is_absence() && !failure.is_absence() =>
            {
                Err(refusal)
            }
            (Err(_), Some(origins)) => self.ask_places(origins, errand),
            // Where the origin has not answered, a cache that lacks the object does not prove it absent.
            (Err(_), None) => Err(failure),
        }
    }

    fn direction<T>(
        &self,
        at_director: &Url,
        request: &Request,
        errand: &Errand<T>,
    ) -> Attempt<Direction> {
        let ask = |proof: Option<&Proof>| {
            let reply = errand.send(at_director, request, proof)?;
            let Some(chosen) = reply.redirect()? else {
                return Ok(Direction::Answer(Box::new(reply.require_success()?)));
            };
            let places = self.places_in_order(chosen, &reply)?;
            reply.discard();
            Ok(Direction::Places(places))
        };
        match ask(None) {
            Err(denial) if Failure::is_denial(&denial) && errand.has_credential() => {
                errand.with_proof(ask)
            }
            direction => direction,
        }
    }

    fn ask_places<T>(&self, places: Vec<Place>, errand: &Errand<T>) -> Attempt<T> {
        let is_read = errand.request.is_read();
        let mut failures = Vec::new();
        for mut place in places {
            match self.ask_place(&mut place, errand) {
                Ok(answer) => {
                    if is_read {
                        let bytes = errand.path.as_os_str().len()
                            + place.url.as_str().len()
                            + size_of::<Place>();
                        let known = Weighed {
                            value: place,
                            bytes: bytes as u64,
                        };
                        self.last_read_at.put(errand.path.into(), known);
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
        // A refusal says more than a failure that may pass, and that says more than a server that cannot be reached.
        let most_telling = failures
            .into_iter()
            .min_by_key(|failure| (rank(failure), failure.is_absence()));
        Err(most_telling.expect("there is at least one place"))
    }

    /// Notes in `place` if it turns out to need the token.
    fn ask_place<T>(&self, place: &mut Place, errand: &Errand<T>) -> Attempt<T> {
        let with_token = |url| errand.with_proof(|proof| errand.run(url, proof));
        let outcome = match place.needs_token {
            Some(true) => with_token(&place.url),
            Some(false) => errand.run(&place.url, None),
            None => match errand.run(&place.url, None) {
                Err(denial) if denial.is_denial() && errand.has_credential() => {
                    place.needs_token = Some(true);
                    with_token(&place.url)
                }
                outcome => outcome,
            },
        };
        if outcome.as_ref().is_err_and(|failure| !failure.is_refusal()) {
            let mut last_failures = self.last_failures.lock();
            last_failures.retain(|_, when| when.elapsed() < DISGRACE);
            last_failures.insert(place.url.origin(), Instant::now());
        }
        outcome
    }

    /// When a server failed, if that was lately.
    fn last_failure(&self, server: &Url) -> Option<Instant> {
        let when = self.last_failures.lock().get(&server.origin()).copied();
        when.filter(|when| when.elapsed() < DISGRACE)
    }

    fn places_in_order(&self, chosen: Url, reply: &Reply) -> Attempt<Vec<Place>> {
        let refusal = require_safe_redirect(&reply.url, &chosen);
        let namespace = reply.header(NAMESPACE);
        let needs_token = namespace.and_then(|words| parameter(words, "require-token="));
        let needs_token = needs_token.map(|word| word.eq_ignore_ascii_case("true"));
        let mut places: Vec<Place> = Vec::new();
        for url in [chosen].into_iter().chain(duplicates(reply)) {
            let is_new = places
                .iter()
                .all(|known| known.url.origin() != url.origin());
            if url.scheme() == "https" && is_new && places.len() < MOST_SERVERS {
                places.push(Place { url, needs_token });
            }
        }
        if places.is_empty() {
            refusal?;
        }
        places.sort_by_cached_key(|place| self.last_failure(&place.url));
        Ok(places)
    }
}

fn director_in(mut reply: Reply) -> Attempt<Url> {
    let configuration: serde_json::Value = reply.parse_body(CONFIGURATION_BYTES, |body| {
        serde_json::from_reader(BufReader::new(body)).map_err(|_| "it is not JSON".into())
    })?;
    match configuration["director_endpoint"].as_str().map(Url::parse) {
        Some(Ok(director)) if director.scheme() == "https" => Ok(director),
        _ => Err(reply.fault("its director_endpoint is not an https URL")),
    }
}

/// The URLs of `Link: <URL>; rel="duplicate"; pri=1, ...`, lowest `pri` first.
fn duplicates(reply: &Reply) -> Vec<Url> {
    let mut links = Vec::new();
    for (target, parameters) in reply.links() {
        if let (Ok(url), Some("duplicate")) = (Url::parse(target), parameter(parameters, "rel=")) {
            let priority = match parameter(parameters, "pri=").map(str::parse) {
                Some(Ok(priority)) => priority,
                _ => u32::MAX,
            };
            links.push((priority, url));
        }
    }
    links.sort_by_key(|(priority, _)| *priority);
    links.into_iter().map(|(_, url)| url).collect()
}
