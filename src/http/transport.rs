//! One request and its reply: connections, TLS and proxies.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;
use reqwest::Method;
use reqwest::header::{ACCEPT_ENCODING, HeaderName};
use url::{Origin, Url};

use super::credentials::Proof;
use super::failure::{Attempt, Failure};
use super::reply::Reply;
use super::retry::longest_silence;
use gwfs_runtime::Runtime;

const USER_AGENT: &str = concat!("gwfs/", env!("CARGO_PKG_VERSION"));
const PROPFIND: &str = "PROPFIND";
const IDLE_CONNECTION: Duration = Duration::from_secs(30);
/// Redirects can lead to ever new servers, so only this many are remembered.
const MOST_SERVERS: usize = 4096;

/// What is asked, whichever server it goes to.
pub struct Request {
    pub method: Method,
    pub header: Option<(HeaderName, String)>,
    pub target: Target,
}

impl Request {
    pub fn propfind(target: Target, depth: u8) -> Self {
        Self {
            method: Method::from_bytes(PROPFIND.as_bytes()).expect("it is a valid method"),
            header: Some((HeaderName::from_static("depth"), depth.to_string())),
            target,
        }
    }

    pub fn plain(method: Method, target: Target) -> Self {
        Self {
            method,
            header: None,
            target,
        }
    }

    pub fn is_propfind(&self) -> bool {
        self.method == PROPFIND
    }

    /// Whether it asks for bytes of a file whose version is known, and to which the reply will be held.
    pub fn is_read(&self) -> bool {
        self.method == Method::GET && self.target == Target::File && self.header.is_some()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    File,
    /// The URL ends in a slash.
    Folder,
    /// A redirect that only adds a slash tells that it is a folder, and is not followed.
    Unknown,
}

pub struct Transport {
    runtime: Arc<Runtime>,
    /// The roots are read once, since the daemon leaves the directory to which SSL_CERT_FILE may be relative.
    tls: OnceLock<rustls::ClientConfig>,
    /// The HTTP client, which has a thread of its own.
    http: Mutex<Option<reqwest::blocking::Client>>,
    servers_that_answered: Mutex<HashSet<Origin>>,
}

impl Transport {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            tls: OnceLock::new(),
            http: Mutex::default(),
            servers_that_answered: Mutex::default(),
        }
    }

    pub fn stop_threads(&self) {
        *self.http.lock() = None;
    }

    pub fn send(&self, url: &Url, request: &Request, proof: Option<&Proof>) -> Attempt<Reply> {
        let mut builder = self.http(url)?.request(request.method.clone(), url.clone());
        builder = builder.header(ACCEPT_ENCODING, "identity");
        if let Some((name, value)) = &request.header {
            builder = builder.header(name, value);
        }
        builder = match proof {
            Some(Proof::BearerToken(token)) => builder.bearer_auth(token),
            Some(Proof::Login(user, password)) => builder.basic_auth(user, Some(password)),
            None => builder,
        };
        self.runtime.counters.requests.add(1);
        self.runtime.latency.note_slow_call();
        let outcome = builder.send();
        let mut answered = self.servers_that_answered.lock();
        match outcome {
            Ok(response) => {
                if answered.len() < MOST_SERVERS {
                    answered.insert(url.origin());
                }
                Ok(Reply::new(&self.runtime, url, response))
            }
            Err(error) => {
                // A host that has never been reached is most likely misspelt, and the user should hear so at once.
                let is_unknown =
                    error.is_connect() && !error.is_timeout() && !answered.contains(&url.origin());
                let is_dropped = !error.is_connect() && !error.is_timeout();
                let mut failure = Failure::from_transport(url, &error.without_url());
                failure.is_dropped = is_dropped;
                failure.may_pass &= !is_unknown;
                Err(failure)
            }
        }
    }

    fn http(&self, url: &Url) -> Attempt<reqwest::blocking::Client> {
        let mut http = self.http.lock();
        if let Some(http) = &*http {
            return Ok(http.clone());
        }
        let settings = &self.runtime.settings;
        let built = reqwest::blocking::Client::builder()
            .tls_backend_preconfigured(self.tls.get_or_init(tls_with_system_roots).clone())
            .user_agent(USER_AGENT)
            // XRootD knows some headers only with their capitals.
            .http1_title_case_headers()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(longest_silence(settings.timeout))
            .pool_idle_timeout(IDLE_CONNECTION)
            .pool_max_idle_per_host(self.runtime.io_depth)
            .build();
        let built = built.map_err(|error| Failure::from_transport(url, &error))?;
        Ok(http.insert(built).clone())
    }
}

fn tls_with_system_roots() -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    // A root that cannot be read is missed by the server that needs it, whose certificate is then refused aloud.
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but aws-lc adds a minute of C to each build"
    )]
    let provider = rustls::crypto::ring::default_provider();
    rustls::ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions of TLS")
        .with_root_certificates(roots)
        .with_no_client_auth()
}
