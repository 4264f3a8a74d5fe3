//! URLs as paths.
//!
//! Above the storage a URL is a path like any other: `https://host/folder/file`, with its names decoded. A local
//! path is always absolute there, so the two cannot be confused.
//!
//! A password and a query are secrets. They are taken off here, and so can never reach a message. But two URLs that
//! differ only in them may be two files. So a *tag*, which is a hash of the secret, stands in the path in their place:
//! `https://TAG@host/folder/file`. It tells the storage what to send, and [`shown`] leaves it out.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

use gwfs_base::ids::digest;
use gwfs_base::text::decode_text;

const SCHEMES: [&str; 4] = ["http", "https", "pelican", "osdf"];
pub const MISTYPED: &str =
    "a URL has a colon and two slashes after its scheme, as in https://HOST/";
/// The Pelican federation that `osdf:` is short for.
const OSDF: &str = "pelican://osg-htc.org/";
/// The characters that are percent-encoded: all but what RFC 3986 calls unreserved.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// A URL that a user or a list has given.
pub struct SourceUrl {
    pub path: PathBuf,
    pub secret: Option<UrlSecret>,
}

#[derive(Clone, Hash)]
pub struct UrlSecret {
    pub query: Option<String>,
    /// A user's name and password.
    pub login: Option<(String, String)>,
}

/// Whether it starts with one of the schemes that gwfs can fetch.
pub fn is_url(path: &Path) -> bool {
    let bytes = path.as_os_str().as_bytes();
    SCHEMES.iter().any(|scheme| {
        bytes
            .split_at_checked(scheme.len())
            .is_some_and(|(start, rest)| {
                start.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b"://")
            })
    })
}

/// What follows the scheme and its slashes in anything that looks like a URL, also if a slash is missing.
fn after_scheme(text: &str) -> Option<&str> {
    if let Some((_, rest)) = text.split_once("://") {
        return Some(rest);
    }
    let (scheme, rest) = text.split_at(text.find([':', '/'])?);
    let is_known = SCHEMES.iter().any(|own| own.eq_ignore_ascii_case(scheme));
    (is_known && (rest.starts_with(':') || rest.starts_with("//")))
        .then(|| rest.trim_start_matches([':', '/']))
}

/// Whether it begins as a URL that gwfs can fetch, but lacks the colon or a slash.
pub fn is_mistyped_url(text: &str) -> bool {
    !text.contains("://") && after_scheme(text).is_some()
}

/// The parts of anything that looks like a URL that may be a password or a query, each with its `@` or `?`.
pub fn secrets_in(text: &str) -> Vec<&str> {
    let Some(rest) = after_scheme(text) else {
        return Vec::new();
    };
    let query_start = rest.find(['?', '#']).unwrap_or(rest.len());
    // `@all` follows a slash. Any other `@` may end a password, even one with a slash or a `?` in it.
    let login_end = rest
        .rmatch_indices('@')
        .find(|(at, _)| !rest[..*at].ends_with('/'));
    let mut secrets = match login_end {
        Some((at, _)) if at >= query_start => vec![rest],
        Some((at, _)) => vec![&rest[..=at], &rest[query_start..]],
        None => vec![&rest[query_start..]],
    };
    secrets.retain(|secret| !secret.is_empty());
    secrets
}

/// Anything that looks like a URL, valid or not, without what may be a password or a query.
pub fn without_secrets(text: &str) -> String {
    let Some(rest) = after_scheme(text) else {
        return text.into();
    };
    let mut public = rest.to_owned();
    for secret in secrets_in(text) {
        public = public.replacen(secret, "", 1);
    }
    let is_all_secret = public.is_empty() && !rest.is_empty();
    let scheme = &text[..text.len() - rest.len()];
    format!("{scheme}{}", if is_all_secret { "..." } else { &public })
}

/// The tag of a URL's secret, if it has one.
pub fn tag_of(path: &Path) -> Option<&str> {
    let authority = path.iter().nth(1).filter(|_| is_url(path))?;
    let (tag, _host) = authority.to_str()?.split_once('@')?;
    Some(tag)
}

/// A path of any storage as it may be shown.
pub fn shown(path: &Path) -> PathBuf {
    let Some(tag) = tag_of(path) else {
        return path.into();
    };
    let bytes = path.as_os_str().as_bytes();
    let tag_end = memchr::memchr(b'@', bytes).expect("a tag ends so");
    let without_tag = [&bytes[..tag_end - tag.len()], &bytes[tag_end + 1..]].concat();
    OsString::from_vec(without_tag).into()
}

impl SourceUrl {
    /// Fails with a cause that is safe to show.
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut text = decode_text(text).into_owned();
        if let Some((scheme, object)) = text.split_once("://")
            && scheme.eq_ignore_ascii_case("osdf")
        {
            text = format!("{OSDF}{}", object.trim_start_matches('/'));
        }
        let invalid = |cause: &dyn std::fmt::Display| {
            format!(
                "{:.300}: it is not a valid URL: {cause}",
                without_secrets(&text)
            )
        };
        let url = Url::parse(&text).map_err(|error| invalid(&error))?;
        // A path takes dots for no name at all, so its first folder would pass for the host.
        let host = url.host_str().filter(|host| !matches!(*host, "." | ".."));
        let host = host.ok_or_else(|| invalid(&"it names no host"))?;
        let port = url.port().map_or(String::new(), |port| format!(":{port}"));
        let secret = UrlSecret::of(&url);
        let tag = match &secret {
            Some(secret) => format!("{:016x}@", digest(secret)),
            None => String::new(),
        };
        let mut path = PathBuf::from(format!(
            "{}://{tag}{}{port}",
            url.scheme(),
            host.to_ascii_lowercase()
        ));
        for segment in url.path().split('/').filter(|segment| !segment.is_empty()) {
            // What cannot be a name stays encoded, which is how gwfs spells such names inside a data file.
            path.push(decoded_name(segment).unwrap_or_else(|| segment.into()));
        }
        Ok(Self { path, secret })
    }

    /// The path of this URL where a list at `list` gives it. On the list's own site, it takes the list's secret if
    /// it has none.
    pub fn path_in_list(self, list: &Path) -> PathBuf {
        if self.secret.is_some() || !is_url(list) || site_of(list) != site_of(&self.path) {
            return self.path;
        }
        let mut path = top_of(list).to_owned();
        path.extend(self.path.iter().skip(2));
        path
    }
}

impl UrlSecret {
    fn of(url: &Url) -> Option<Self> {
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let has_login = !url.username().is_empty() || url.password().is_some();
        // A name alone has an empty password.
        let login = has_login.then(|| {
            (
                decoded(url.username()),
                decoded(url.password().unwrap_or("")),
            )
        });
        let query = url
            .query()
            .filter(|query| !query.is_empty())
            .map(str::to_owned);
        (login.is_some() || query.is_some()).then_some(Self { query, login })
    }
}

/// One segment of a URL's path as the name of a file. None if no file can have that name.
pub fn decoded_name(segment: &str) -> Option<OsString> {
    file_name(percent_decode_str(segment).collect())
}

/// The name of a file, from its bytes. None if no file can have that name.
pub fn file_name(name: Vec<u8>) -> Option<OsString> {
    let is_possible =
        !matches!(&name[..], b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    is_possible.then(|| OsString::from_vec(name))
}

/// The scheme and host of a URL that [`SourceUrl::parse`] has made a path.
pub fn site_of(path: &Path) -> PathBuf {
    shown(top_of(path))
}

/// The top folder of its site, with the same secret.
pub fn top_of(path: &Path) -> &Path {
    let names = path.components().count().saturating_sub(2);
    path.ancestors()
        .nth(names)
        .expect("a path has an ancestor for each name")
}

/// What follows the host, encoded. It is empty for the site itself.
pub fn encoded_names(path: &Path) -> String {
    let mut encoded = String::new();
    for name in path.iter().skip(2) {
        encoded.push('/');
        encoded.extend(percent_encode(name.as_bytes(), ENCODED));
    }
    encoded
}

/// Follows a relative path from the folder at a URL. Like a browser, it never climbs above the site.
pub fn join_relative(folder: &Path, relative: &Path) -> PathBuf {
    let mut path = folder.to_owned();
    for name in relative.iter().filter(|name| *name != ".") {
        if name != ".." {
            path.push(name);
        } else if path != top_of(folder) {
            path.pop();
        }
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path_of(text: &str) -> String {
        let path = SourceUrl::parse(text.as_bytes()).unwrap().path;
        shown(&path).display().to_string()
    }

    #[test]
    fn osdf_is_the_federation_of_osg() {
        assert_eq!(path_of("osdf:///a/b.gwf"), "pelican://osg-htc.org/a/b.gwf");
        assert_eq!(path_of("OSDF://a/b.gwf"), "pelican://osg-htc.org/a/b.gwf");
    }

    #[test]
    fn a_path_has_no_secret_and_encodes_back() {
        let path = path_of("HTTPS://me:pw@Host.example:443//a%20b/../c%3Ad+%25/@all/?authz=x");
        assert_eq!(path, "https://host.example/c:d+%/@all");
        assert_eq!(
            site_of(path.as_ref()).to_str(),
            Some("https://host.example")
        );
        assert_eq!(encoded_names(path.as_ref()), "/c%3Ad%2B%25/%40all");
        assert_eq!(path_of("http://[::1]:80/a%2Fb"), "http://[::1]/a%2Fb");
        assert_eq!(
            join_relative("http://h/a".as_ref(), "../.././b".as_ref()).to_str(),
            Some("http://h/b")
        );
    }

    #[test]
    fn even_a_broken_url_is_shown_without_its_secrets() {
        for text in [
            "root://me:SECRET@h/a",
            "http://h:x/a?SECRET",
            "http://me:SECRET/x@h/",
            "http://me:SECRET?x@h/a",
            "https:/me:SECRET@h/a?SECRET",
            "https//h/a?SECRET",
        ] {
            assert!(!without_secrets(text).contains("SECRET"), "{text}");
        }
        assert_eq!(without_secrets("http://h/@all/x?y"), "http://h/@all/x");
    }
}
