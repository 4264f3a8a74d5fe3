//! From a path to a reply: redirects, retries, and which server may see a credential.

use std::path::Path;
use std::sync::Arc;

use url::Url;

use super::credentials::{Credentials, Proof};
use super::failure::{Attempt, Failure, shown};
use super::pelican::{Federations, is_pelican};
use super::reply::Reply;
use super::retry::{Deadline, with_retries};
use super::transport::{Request, Target, Transport};
use crate::base::limits;
use crate::runtime::Runtime;
use crate::storage::url::{encoded_names, site_of};

pub struct Client {
    runtime: Arc<Runtime>,
    pub credentials: Credentials,
    transport: Transport,
    federations: Federations,
}

/// One try at a request.
pub struct Errand<'a, T> {
    transport: &'a Transport,
    pub request: &'a Request,
    proof: Option<&'a Proof>,
    pub deadline: Deadline,
    take: &'a dyn Fn(Reply) -> Attempt<T>,
}

impl Client {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            credentials: Credentials::new(runtime.settings.token_file.as_deref()),
            transport: Transport::new(runtime),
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
        let outcome = with_retries(self.runtime.settings.timeout, |deadline| {
            let try_with = |proof: Option<&Proof>| {
                self.try_once(
                    path,
                    &Errand {
                        transport: &self.transport,
                        request,
                        proof,
                        deadline,
                        take: &take,
                    },
                )
            };
            let proof = self.credentials.proof_for(path)?;
            let outcome = try_with(proof.as_ref());
            if !outcome.as_ref().is_err_and(Failure::is_denial) {
                return outcome;
            }
            self.credentials.doubt_token_for(path);
            let renewed = self.credentials.proof_for(path)?;
            if renewed == proof {
                outcome
            } else {
                try_with(renewed.as_ref())
            }
        });
        outcome.map_err(|failure| self.explain_denial(path, failure))
    }

    fn try_once<T>(&self, path: &Path, errand: &Errand<T>) -> Attempt<T> {
        if is_pelican(path) {
            let director =
                self.federations
                    .director(&self.transport, site_of(path), errand.deadline)?;
            let url = self.url_below(
                director.as_str().trim_end_matches('/'),
                path,
                errand.request,
            )?;
            self.federations.ask(path, &url, errand)
        } else {
            errand.run(&self.url_below(&site_of(path).to_string_lossy(), path, errand.request)?)
        }
    }

    fn url_below(&self, server: &str, path: &Path, request: &Request) -> Attempt<Url> {
        let slash = if request.target == Target::Folder {
            "/"
        } else {
            ""
        };
        let url = Url::parse(&format!("{server}{}{slash}", encoded_names(path)));
        let mut url =
            url.map_err(|error| Failure::new(format_args!("{}: {error}", path.display())))?;
        if let Some(secret) = self.credentials.secret_for(path) {
            url.set_query(secret.query.as_deref());
        }
        Ok(url)
    }

    /// With no credential that could have expired, a 403 says that the server's permissions shut us out.
    fn explain_denial(&self, path: &Path, mut failure: Failure) -> Failure {
        if !failure.is_denial() {
            return failure;
        }
        failure.is_shut_out = failure.status == Some(reqwest::StatusCode::FORBIDDEN)
            && !self.credentials.apply_to(path);
        match self.credentials.reason_withheld(path) {
            Some(reason) => failure.with_note(reason),
            None => failure,
        }
    }
}

impl<'a, T> Errand<'a, T> {
    pub fn without_credentials(
        transport: &'a Transport,
        request: &'a Request,
        deadline: Deadline,
        take: &'a dyn Fn(Reply) -> Attempt<T>,
    ) -> Self {
        Self {
            transport,
            request,
            proof: None,
            deadline,
            take,
        }
    }

    /// One request, with the credential. The caller vouches for the server.
    pub fn send(&self, url: &Url) -> Attempt<Reply> {
        self.transport.send(url, self.request, self.proof)
    }

    pub fn finish(&self, reply: Reply) -> Attempt<T> {
        (self.take)(reply.require_success()?)
    }

    /// Follows redirects from `first`. Only its own server sees the credential.
    pub fn run(&self, first: &Url) -> Attempt<T> {
        let mut reply = self.send(first)?;
        for _ in 0..=limits::REDIRECTS {
            let Some(next) = reply.redirect()? else {
                return self.finish(reply);
            };
            if self.request.target == Target::Unknown
                && next.path().strip_suffix('/') == Some(reply.url.path())
            {
                return (self.take)(reply);
            }
            require_safe_redirect(&reply.url, &next)?;
            reply.discard();
            let proof = self.proof.filter(|_| next.origin() == first.origin());
            reply = self.transport.send(&next, self.request, proof)?;
        }
        Err(Failure::lasting(
            first,
            format_args!("it passes the limit of {} redirects", limits::REDIRECTS),
        ))
    }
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
