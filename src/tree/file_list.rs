//! A LAL cache, a Virgo .ffl or a plain list of paths, and the grammar of its lines.
//!
//! Paths are bytes, so a line is decoded as text only where it is shown.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::HashSet;
use parking_lot::RwLock;
use percent_encoding::percent_decode;

use super::freshness::Observed;
use gwfs_base::error::Problems;
use gwfs_base::gauge::Charge;
use gwfs_base::text::decode_text;
use gwfs_model::{EntryNames, GpsTime, Span};
use gwfs_storage::FileVersion;

/// What an entry takes besides its path, which its name repeats in part.
const ENTRY_BYTES: usize = size_of::<ListEntry>() + 112;

/// One version of a list, with all the lists that it names.
pub struct FileList {
    /// A later version has a higher one.
    pub id: u64,
    /// Versions that have only been appended to share these. Each has the first `len`.
    pub entries: Arc<RwLock<ListEntries>>,
    pub len: usize,
    /// The lines that could not be used.
    pub problems: Problems,
    /// The version of the outermost list.
    pub version: FileVersion,
    /// The other paths on which these contents rest: the lists within it, and relative paths that led nowhere.
    pub watched: Vec<(PathBuf, Observed)>,
    /// The time of the newest of the lists.
    pub modified: SystemTime,
    /// The ends of the text, which tell an append from another change. None if the text is such that no tail can be
    /// parsed by itself.
    pub text_ends: Option<TextEnds>,
}

/// What tells whether a longer list begins with the text of this one.
pub struct TextEnds {
    pub digest: u64,
    pub line_count: usize,
    pub ends_with_line_end: bool,
}

pub struct ListEntries {
    /// The name under which each entry appears.
    names: EntryNames,
    all: Vec<ListEntry>,
    /// The paths of the entries, and of the lists within.
    pub paths: HashSet<Arc<PathBuf>>,
    charge: Charge,
}

#[derive(Clone, PartialEq)]
pub struct ListEntry {
    /// Absolute, or a URL.
    pub path: Arc<PathBuf>,
    /// The data set that a LAL cache puts the file in.
    pub dataset: Option<Arc<str>>,
    pub span: Option<Span>,
}

impl ListEntries {
    pub fn new(charge: Charge) -> Self {
        Self {
            names: EntryNames::default(),
            all: Vec::new(),
            paths: HashSet::new(),
            charge,
        }
    }

    /// Gives the number of entries after that.
    pub fn append(&mut self, entries: Vec<ListEntry>, paths: HashSet<Arc<PathBuf>>) -> usize {
        for entry in entries {
            let name = entry
                .path
                .file_name()
                .map_or("".into(), OsStr::to_string_lossy);
            let bytes = ENTRY_BYTES + entry.path.as_os_str().len() + self.names.push(&name).len();
            self.charge.grow(bytes as u64);
            self.all.push(entry);
        }
        self.paths.extend(paths);
        self.all.len()
    }
}

impl FileList {
    /// Whether it is `earlier` with more lines after it.
    pub fn continues(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.entries, &earlier.entries) && self.len >= earlier.len
    }

    /// The names, from the entry numbered `first` on.
    pub fn names_from(&self, first: usize) -> Vec<String> {
        let names = &self.entries.read().names;
        (first..self.len)
            .map(|index| names.get(index).into())
            .collect()
    }

    pub fn paths(&self) -> Vec<Arc<PathBuf>> {
        let all = &self.entries.read().all[..self.len];
        all.iter().map(|entry| entry.path.clone()).collect()
    }

    pub fn entry(&self, name: &OsStr) -> Option<ListEntry> {
        let entries = self.entries.read();
        let index = entries.names.position(name.to_str()?)?;
        entries.all[..self.len].get(index).cloned()
    }
}

/// One line, taken apart.
pub struct Line<'a> {
    /// A path or a URL.
    pub location: &'a [u8],
    pub dataset: Option<String>,
    pub span: Option<Span>,
}

impl<'a> Line<'a> {
    /// A location may hold spaces, so it is whatever the other fields leave.
    pub fn parse(line: &'a [u8]) -> Self {
        let comment = line
            .windows(2)
            .position(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#');
        let line = &line[..comment.unwrap_or(line.len())];
        let words: Vec<&[u8]> = line
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
            .collect();
        let offset_of = |word: &[u8]| word.as_ptr().addr() - line.as_ptr().addr();

        // .ffl: path, start, duration, and perhaps the times of the first and last event.
        let last_words = words.iter().skip(1).rev().take(4);
        let numbers = last_words.take_while(|word| time(word).is_some()).count();
        if numbers >= 2 {
            let start = words.len() - numbers;
            let location = line[..offset_of(words[start])].trim_ascii();
            return Self {
                location,
                dataset: None,
                span: span(words[start], words[start + 1]),
            };
        }
        // LAL: observatory, description, start, duration and URL, with `-` for what is unknown.
        if let [site, description, start, duration, url, ..] = words[..]
            && [start, duration]
                .iter()
                .all(|word| *word == b"-" || time(word).is_some())
        {
            let dataset = format!("{}-{}", decode_text(site), decode_text(description));
            let location = line[offset_of(url)..].trim_ascii();
            return Self {
                location,
                dataset: Some(dataset),
                span: span(start, duration),
            };
        }
        Self {
            location: line.trim_ascii(),
            dataset: None,
            span: None,
        }
    }

    pub fn unquoted_location(&self) -> &'a [u8] {
        match self.location {
            [b'"', quoted @ .., b'"'] => quoted,
            bare => bare,
        }
    }

    /// Whether it is a name, a URL and perhaps attributes: `a.gwf file:///data/a.gwf pool="local"`.
    pub fn is_of_replica_catalog(&self) -> bool {
        let has_scheme = |word: &[u8]| memchr::memmem::find(word, b"://").is_some();
        let mut words = self
            .location
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty());
        let (Some(name), Some(place)) = (words.next(), words.next()) else {
            return false;
        };
        let has_site = |word: &[u8]| word.starts_with(b"pool=") || word.starts_with(b"site=");
        !has_scheme(name) && (has_scheme(place) || words.any(has_site))
    }

    /// The path that the location means on this machine. None if it is remote.
    pub fn local_path(&self) -> Option<PathBuf> {
        let location = self.unquoted_location();
        let path: Vec<u8> = match location.split_at_checked("file:".len()) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case(b"file:") => {
                percent_decode(without_host(rest)?).collect()
            }
            _ if memchr::memmem::find(location, b"://").is_some() => return None,
            _ => location.to_vec(),
        };
        Some(OsStr::from_bytes(&path).into())
    }
}

fn time(word: &[u8]) -> Option<GpsTime> {
    GpsTime::parse(&decode_text(word))
}

fn span(start: &[u8], duration: &[u8]) -> Option<Span> {
    let start = time(start)?;
    Some(start..start.plus_nanos(time(duration)?.0))
}

/// The path in what follows `file:`. None if a host is named, and it is not this one.
fn without_host(url: &[u8]) -> Option<&[u8]> {
    let Some(rest) = url.strip_prefix(b"//") else {
        return Some(url);
    };
    // People also write file://./a.gwf for a relative path.
    if rest.starts_with(b"/") || rest.starts_with(b".") {
        return Some(rest);
    }
    let (host, path) = rest.split_at(memchr::memchr(b'/', rest)?);
    is_this_host(host).then_some(path)
}

/// A short name stands for its qualified one, and the other way round.
fn is_this_host(host: &[u8]) -> bool {
    let system = rustix::system::uname();
    let own = system.nodename().to_bytes().to_ascii_lowercase();
    let host = host.to_ascii_lowercase();
    let qualifies = |long: &[u8], short: &[u8]| {
        long.strip_prefix(short)
            .is_some_and(|rest| rest.starts_with(b"."))
    };
    matches!(&host[..], b"localhost" | b"127.0.0.1" | b"[::1]")
        || host == own
        || qualifies(&host, &own)
        || qualifies(&own, &host)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_as_tools_and_people_write_them() {
        let span = Some(GpsTime::new(100, 0)..GpsTime::new(132, 500_000_000));
        for (text, path, dataset, span) in [
            (
                "H H1_X 100 32.5 file://localhost/a/b%20c.gwf",
                "/a/b c.gwf",
                Some("H-H1_X"),
                span.clone(),
            ),
            (
                "H\tH1_X  100 32.5   my data/b.gwf  # good",
                "my data/b.gwf",
                Some("H-H1_X"),
                span.clone(),
            ),
            ("- - - - FILE:///a.xml", "/a.xml", Some("---"), None),
            (
                "/my data/50%.gwf 100.0 32.5  0 0",
                "/my data/50%.gwf",
                None,
                span.clone(),
            ),
            ("\"a.gwf\" 100 32.5", "a.gwf", None, span),
            ("file:/a.gwf", "/a.gwf", None, None),
        ] {
            let line = Line::parse(text.as_bytes());
            assert_eq!(line.local_path(), Some(path.into()), "{text}");
            assert_eq!(
                (line.dataset.as_deref(), line.span),
                (dataset, span),
                "{text}"
            );
        }
        for url in [
            "osdf:///igwn/a.gwf",
            "https://example.org/a.gwf",
            "file://elsewhere/a.gwf",
        ] {
            assert_eq!(Line::parse(url.as_bytes()).local_path(), None);
        }
    }
}
