//! From a path to a reply: redirects, retries, and which server may see a credential.

pub mod pelican;

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use url::Url;

use super::client::pelican::{Federations, is_pelican};
use super::credentials::{Credentials, Proof};
use super::failure::{Attempt, Failure, shown};
use super::redirects::{Redirects, Validity};
use super::reply::Reply;
use super::retry::{Deadline, with_retries};
use super::transport::{Request, Target, Transport};
use gwfs_base::limits;
use gwfs_runtime::Runtime;
use gwfs_storage::url::{decoded_name, encoded_names, site_of};

/// A server that hangs up on so many PROPFINDs in a row is taken to mean it.
const DROPS_OF_A_REFUSAL: usize = 3;

pub struct Client {
    runtime: Arc<Runtime>,
    pub credentials: Credentials,
    transport: Transport,
    redirects: Redirects,
    federations: Federations,
}

/// One try at a request.
pub struct Errand<'a, T> {
    pub client: &'a Client,
    pub path: &'a Path,
    pub request: &'a Request,
    pub deadline: Deadline,
    pub take: &'a dyn Fn(Reply) -> Attempt<T>,
}

impl Client {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            credentials: Credentials::new(runtime.settings.token_file.as_deref()),
            transport: Transport::new(runtime),
            redirects: Redirects::new(),
            federations: Federations::new(),
        }
    }

    pub fn stop_threads(&self) {
        self.transport.stop_threads();
    }

    /// Asks about `path`, and gives the successful reply to `take`. If that fails in a way that may pass, as when a
    /// body is cut, the request is made again.
    pub fn exchange<T>(
        &self,
        path: &Path,
        request: &Request,
        take: impl Fn(Reply) -> Attempt<T>,
    ) -> Attempt<T> {
        self.exchange_within(usize::MAX, path, request, &take)
    }

    /// Sends a request whose method the server may not know. Some firewalls hang up on what they do not know, so the
    /// request is soon given up.
    pub fn probe<T>(
        &self,
        path: &Path,
        request: &Request,
        take: impl Fn(Reply) -> Attempt<T>,
    ) -> Attempt<T> {
        self.exchange_within(DROPS_OF_A_REFUSAL, path, request, &take)
    }

    fn exchange_within<T>(
        &self,
        most_drops: usize,
        path: &Path,
        request: &Request,
        take: &dyn Fn(Reply) -> Attempt<T>,
    ) -> Attempt<T> {
        let mut drops = 0;
        let outcome = with_retries(self.runtime.settings.timeout, |deadline| {
            let errand = Errand {
                client: self,
                path,
                request,
                deadline,
                take,
            };
            let mut outcome = self.try_once(&errand);
            if let Err(failure) = &mut outcome {
                drops = if failure.is_dropped { drops + 1 } else { 0 };
                failure.may_pass &= drops < most_drops;
            }
            outcome
        });
        outcome.map_err(|failure| self.explain_denial(path, failure))
    }

    fn try_once<T>(&self, errand: &Errand<T>) -> Attempt<T> {
        let Errand { path, request, .. } = *errand;
        if is_pelican(path) {
            let director = self.federations.director(errand)?;
            let url = self.url_below(director.as_str().trim_end_matches('/'), path, request)?;
            self.federations.ask(&url, errand)
        } else {
            let url = self.url_below(&site_of(path).to_string_lossy(), path, request)?;
            errand.with_proof(|proof| errand.run(&url, proof))
        }
    }

    fn url_below(&self, server: &str, path: &Path, request: &Request) -> Attempt<Url> {
        let slash = if request.target == Target::Folder {
            "/"
        } else {
            ""
        };
        let url = Url::parse(&format!("{server}{}{slash}", encoded_names(path)));
        let mut url = url.map_err(|error| Failure::new(format_args!("{server}: {error}")))?;
        if let Some(secret) = self.credentials.secret_for(path) {
            url.set_query(secret.query.as_deref());
        }
        Ok(url)
    }

    /// Marks a 403 as permanent if no credential could have expired. The server's permissions then deny us.
    fn explain_denial(&self, path: &Path, mut failure: Failure) -> Failure {
        if !failure.is_denial() {
            return failure;
        }
        failure.is_permanently_denied = failure.status == Some(reqwest::StatusCode::FORBIDDEN)
            && !self.credentials.apply_to(path);
        match self.credentials.reason_withheld(path) {
            Some(reason) => failure.with_note(reason),
            None => failure,
        }
    }
}

impl<T> Errand<'_, T> {
    pub fn has_credential(&self) -> bool {
        self.client.credentials.apply_to(self.path)
    }

    /// Runs `work` with the credential, if there is one. After a denial it runs again if the token has been renewed.
    pub fn with_proof<U>(&self, work: impl Fn(Option<&Proof>) -> Attempt<U>) -> Attempt<U> {
        let credentials = &self.client.credentials;
        let proof = credentials.proof_for(self.path)?;
        let outcome = work(proof.as_ref());
        if !outcome.as_ref().is_err_and(Failure::is_denial) {
            return outcome;
        }
        credentials.invalidate_token_for(self.path);
        let renewed = credentials.proof_for(self.path)?;
        if renewed == proof {
            outcome
        } else {
            work(renewed.as_ref())
        }
    }

    /// One request. The caller vouches for the server.
    pub fn send(&self, url: &Url, request: &Request, proof: Option<&Proof>) -> Attempt<Reply> {
        self.client.transport.send(url, request, proof)
    }

    pub fn finish(&self, reply: Reply) -> Attempt<T> {
        (self.take)(reply.require_success()?)
    }

    /// Asks `first`, or the place that it is known to lead to. Only its own server sees the credential.
    pub fn run(&self, first: &Url, proof: Option<&Proof>) -> Attempt<T> {
        let redirects = &self.client.redirects;
        if let Some(target) = redirects.target(first, self.request) {
            match self.follow(first, target, proof) {
                Err(failure) if failure.may_pass => {
                    redirects.forget(first);
                    return Err(failure);
                }
                // The target may have expired. A failure that is the file's own will come again.
                Err(_) => redirects.forget(first),
                answer => return answer,
            }
        }
        self.follow(first, first.clone(), proof)
    }

    /// Follows redirects from `url`, which is `first` or stands for it.
    fn follow(&self, first: &Url, mut url: Url, proof: Option<&Proof>) -> Attempt<T> {
        let started = Instant::now();
        let is_whole_way = url == *first;
        let mut validity = Validity::FULL;
        for _ in 0..=limits::REDIRECTS {
            let proof = proof.filter(|_| url.origin() == first.origin());
            let mut reply = self.send(&url, self.request, proof)?;
            reply.is_renamed = last_name(&url) != last_name(first);
            let Some(next) = reply.redirect()? else {
                let answer = self.finish(reply)?;
                if is_whole_way {
                    self.client
                        .redirects
                        .remember(first, url, started, validity);
                }
                return Ok(answer);
            };
            if self.request.target == Target::Unknown
                && next.path().strip_suffix('/') == Some(url.path())
            {
                return (self.take)(reply);
            }
            require_safe_redirect(&url, &next)?;
            validity = validity.and(&reply, self.request);
            reply.discard();
            url = next;
        }
        Err(Failure::lasting(
            first,
            format_args!("it passes the limit of {} redirects", limits::REDIRECTS),
        ))
    }
}

/// The last name in a URL's path. None for the top of a site.
pub fn last_name(url: &Url) -> Option<OsString> {
    decoded_name(url.path_segments()?.rfind(|name| !name.is_empty())?)
}

/// What was asked for over TLS stays on TLS, and nothing leaves HTTP.
pub fn require_safe_redirect(from: &Url, to: &Url) -> Attempt<()> {
    match (from.scheme(), to.scheme()) {
        (_, "https") | ("http", "http") => Ok(()),
        (_, "http") => Err(Failure::lasting(
            from,
            format_args!("it redirects to {}, which has no TLS", shown(to)),
        )),
        (_, scheme) => Err(Failure::lasting(
            from,
            format_args!("it redirects to the scheme {scheme:.20}"),
        )),
    }
}
