//! Tokens, passwords and queries, and the URLs that each is for.
//!
//! A token is only for a site that the user has named: on the command line, or in a list on this machine. A server's
//! own list could otherwise have it sent anywhere.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::failure::{Attempt, Failure};
use gwfs_storage::NamedBy;
use gwfs_storage::url::{SourceUrl, UrlSecret, site_of, tag_of};

/// No server takes a longer header.
const LONGEST_TOKEN: u64 = 64 << 10;

/// What goes into the Authorization header.
#[derive(PartialEq)]
pub enum Proof {
    BearerToken(String),
    Login(String, String),
}

pub struct Credentials {
    /// The token from `token-file=`.
    given: Option<BearerToken>,
    /// The token that was found in the usual places. It is looked for once, so that a file is never both open to all
    /// and fetched with a token.
    discovered: std::sync::OnceLock<Option<BearerToken>>,
    named_sites: Mutex<HashSet<PathBuf>>,
    /// The queries and passwords of URLs, by their tags.
    secrets: Mutex<HashMap<String, UrlSecret>>,
}

impl Credentials {
    pub fn new(token_file: Option<&Path>) -> Self {
        Self {
            given: token_file.map(BearerToken::in_file),
            discovered: std::sync::OnceLock::new(),
            named_sites: Mutex::default(),
            secrets: Mutex::default(),
        }
    }

    pub fn introduce(&self, url: &SourceUrl, named_by: NamedBy) {
        if named_by != NamedBy::RemoteList {
            self.named_sites.lock().insert(site_of(&url.path));
        }
        if let (Some(tag), Some(secret)) = (tag_of(&url.path), &url.secret) {
            self.secrets.lock().insert(tag.into(), secret.clone());
        }
    }

    /// Whether anything secret may be sent to fetch `path`.
    pub fn apply_to(&self, path: &Path) -> bool {
        self.secret_for(path).is_some() || self.token_for(path).is_some()
    }

    pub fn secret_for(&self, path: &Path) -> Option<UrlSecret> {
        self.secrets.lock().get(tag_of(path)?).cloned()
    }

    fn token_for(&self, path: &Path) -> Option<&BearerToken> {
        if !self.named_sites.lock().contains(&site_of(path)) {
            return None;
        }
        if path.starts_with("https:") {
            self.given.as_ref()
        } else if path.starts_with("pelican:") {
            self.given
                .as_ref()
                .or_else(|| self.discovered.get_or_init(discover).as_ref())
        } else {
            None
        }
    }

    pub fn proof_for(&self, path: &Path) -> Attempt<Option<Proof>> {
        if let Some(UrlSecret {
            login: Some((user, password)),
            ..
        }) = self.secret_for(path)
        {
            return Ok(Some(Proof::Login(user, password)));
        }
        match self.token_for(path) {
            Some(token) => Ok(Some(Proof::BearerToken(token.text()?))),
            None => Ok(None),
        }
    }

    /// Has the token read again when it is next needed, since tokens are renewed in place.
    pub fn invalidate_token_for(&self, path: &Path) {
        if let Some(BearerToken::InFile { text, .. }) = self.token_for(path) {
            *text.lock() = None;
        }
    }

    /// Why a token that the user gave was not sent.
    pub fn reason_withheld(&self, path: &Path) -> Option<&'static str> {
        if self.given.is_none() || self.token_for(path).is_some() {
            None
        } else if path.starts_with("http:") {
            Some("the token was not sent, as it goes only over TLS")
        } else {
            Some("the token was not sent, as only a remote list names this host")
        }
    }
}

enum BearerToken {
    InVariable(String),
    InFile {
        path: PathBuf,
        text: Mutex<Option<String>>,
    },
}

impl BearerToken {
    fn in_file(path: &Path) -> Self {
        Self::InFile {
            path: path.into(),
            text: Mutex::default(),
        }
    }

    fn text(&self) -> Attempt<String> {
        match self {
            Self::InVariable(text) => one_word(text, "$BEARER_TOKEN"),
            Self::InFile { path, text } => {
                let mut known = text.lock();
                match &*known {
                    Some(text) => Ok(text.clone()),
                    None => Ok(known.insert(read_token(path)?).clone()),
                }
            }
        }
    }
}

fn read_token(path: &Path) -> Attempt<String> {
    let place = format!("the token file {}", path.display());
    let text = read_text(path).map_err(|error| Failure::new(format_args!("{place}: {error}")))?;
    one_word(&text, &place)
}

fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(LONGEST_TOKEN + 1)
        .read_to_end(&mut bytes)?;
    // A byte order mark, as Windows writes it, picks the encoding and is taken off.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned())
}

fn one_word(text: &str, place: &str) -> Attempt<String> {
    let token = text.trim();
    if token.is_empty()
        || text.len() as u64 > LONGEST_TOKEN
        || !token.bytes().all(|byte| byte.is_ascii_graphic())
    {
        return Err(Failure::new(format_args!(
            "{place} does not hold one token"
        )));
    }
    Ok(token.into())
}

/// WLCG's bearer token discovery. A place that is missing, or holds only white space, is passed over.
fn discover() -> Option<BearerToken> {
    if let Ok(text) = std::env::var("BEARER_TOKEN")
        && !text.trim().is_empty()
    {
        return Some(BearerToken::InVariable(text));
    }
    let name = format!("bt_u{}", rustix::process::geteuid().as_raw());
    let places = [
        std::env::var_os("BEARER_TOKEN_FILE").map(PathBuf::from),
        std::env::var_os("XDG_RUNTIME_DIR").map(|folder| Path::new(&folder).join(&name)),
        Some(Path::new("/tmp").join(&name)),
    ];
    // The daemon leaves its working directory. A path that cannot be made absolute leads to no file.
    let mut files = places.into_iter().flatten().flat_map(std::path::absolute);
    // A file that cannot be read is chosen, so that the request that needs it tells why.
    let is_blank = |path: &Path| read_text(path).is_ok_and(|text| text.trim().is_empty());
    let found = files.find(|path| path.is_file() && !is_blank(path))?;
    Some(BearerToken::in_file(&found))
}
