//! A LAL cache, a Virgo .ffl or a plain list of paths, as a directory of the files that it names.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hashbrown::HashSet;
use percent_encoding::percent_decode;

use super::mirror::{Mirror, SourceEntry};
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;
use crate::base::text::strip_suffix_in_any_case;
use crate::format;
use crate::join::Span;
use crate::memory::Charge;
use crate::model::{EntryNames, GpsTime};
use crate::storage::{Compression, FileVersion, Source, decode_text};

/// A .ffl may name other .ffl files.
const NESTING: usize = 8;

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub path: PathBuf,
    /// The data set and the time, for a file whose name tells neither.
    pub dataset: Option<String>,
    pub span: Option<Span>,
}

pub struct List {
    pub stamp: FileVersion,
    names: EntryNames,
    entries: Vec<Entry>,
    problems: Problems,
    _charge: Charge,
}

#[derive(Default)]
struct Reader {
    entries: Vec<Entry>,
    seen: HashSet<PathBuf>,
    problems: Problems,
    /// Whether any line is one that only a list of data files has.
    convincing: bool,
    bytes: u64,
}

impl List {
    pub fn read(mirror: &Mirror, file: &SourceEntry) -> Result<Self> {
        let (mut reader, mut names) = (Reader::default(), EntryNames::default());
        let named = has_extension(&file.real, &["ffl", "lcf", "cache"]);
        if named || starts_as_text(&file.source(&mirror.runtime))? {
            reader.read(mirror, file, 0)?;
        }
        if !named && !reader.convincing {
            return Err(Error::usage(format_args!(
                "{}: it is no directory, data file, LAL cache or .ffl list",
                file.name()
            )));
        }
        let Reader { entries, mut problems, .. } = reader;
        if entries.is_empty() && problems.is_empty() {
            problems.push(Error::damaged(format_args!("{}: it names no file", file.name())));
        }
        for entry in &entries {
            names.push(&entry.path.file_name().unwrap_or_default().to_string_lossy());
        }
        let weight = names.footprint()
            + entries
                .iter()
                .map(|entry| size_of::<Entry>() + 48 + entry.path.as_os_str().len())
                .sum::<usize>();
        Ok(Self { stamp: file.stamp, names, entries, problems, _charge: mirror.runtime.cache.charge(weight) })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        (0..self.names.len()).map(|index| self.names.get(index))
    }

    pub fn entry(&self, name: &OsStr) -> Option<&Entry> {
        self.names.position(name.to_str()?).map(|index| &self.entries[index])
    }

    /// The lines that could not be used, and the files that are missing now.
    pub fn problems(&self, mirror: &Mirror) -> Problems {
        let mut problems = self.problems.clone();
        for entry in &self.entries {
            match mirror.listed(&entry.path) {
                Ok(place) if place.is_directory => {
                    problems.push(Error::damaged(format_args!("{}: it is a directory", place.name())))
                }
                Ok(_) => {}
                Err(error) => problems.push(error),
            }
        }
        problems
    }
}

/// A file's name, less the ending of a compression.
pub fn uncompressed_name(path: &Path) -> PathBuf {
    let name = path.file_name().map_or("".into(), OsStr::to_string_lossy);
    let stem = Compression::EXTENSIONS.iter().find_map(|ending| strip_suffix_in_any_case(&name, ending));
    PathBuf::from(stem.unwrap_or(&name))
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    let name = uncompressed_name(path);
    name.extension().is_some_and(|own| extensions.iter().any(|extension| own.eq_ignore_ascii_case(extension)))
}

/// Whether a file that is not named as a list could be one.
fn starts_as_text(source: &Source) -> Result<bool> {
    // bzip2 needs a whole block, of up to 900 kB, before it gives any text.
    let mut head = source.read_vec(0..source.len().min(1 << 20))?;
    if let Some(compression) = Compression::detect(&head) {
        let Ok(text) = expand(compression, &head, 4096) else { return Ok(false) };
        head = text;
    }
    head.truncate(4096);
    Ok(!text_of(head).contains(&0))
}

/// At most `limit` bytes of what `compressed` holds.
fn expand(compression: Compression, compressed: &[u8], limit: u64) -> std::io::Result<Vec<u8>> {
    let mut text = Vec::new();
    compression.reader(compressed)?.take(limit).read_to_end(&mut text)?;
    Ok(text)
}

/// Whether the host of a `file://` URL is this machine. A short name stands for its qualified one.
fn is_this_host(host: &[u8]) -> bool {
    let system = rustix::system::uname();
    let own = system.nodename().to_bytes().to_ascii_lowercase();
    let host = host.to_ascii_lowercase();
    let qualifies =
        |long: &[u8], short: &[u8]| long.strip_prefix(short).is_some_and(|rest| rest.starts_with(b"."));
    matches!(&host[..], b"localhost" | b"127.0.0.1" | b"[::1]")
        || host == own
        || qualifies(&host, &own)
        || qualifies(&own, &host)
}

/// Without a byte order mark, and out of UTF-16. Other bytes stay as they are, since paths are bytes.
fn text_of(bytes: Vec<u8>) -> Vec<u8> {
    let unmarked = match bytes[..] {
        [1..=255, 0, 1..=255, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    match encoding_rs::Encoding::for_bom(&bytes).map(|(encoding, _)| encoding).or(unmarked) {
        Some(encoding) => encoding.decode(&bytes).0.into_owned().into_bytes(),
        None => bytes,
    }
}

impl Reader {
    fn read(&mut self, mirror: &Mirror, file: &SourceEntry, depth: usize) -> Result<()> {
        let source = file.source(&mirror.runtime);
        let too_large =
            || source.damaged("list", 0, "it passes the limit of 256 MiB, or of 8 lists within lists");
        let room = limits::METADATA_BYTES - self.bytes;
        if source.len() > room || depth > NESTING {
            return Err(too_large());
        }
        let mut bytes = source.read_vec(0..source.len())?;
        if let Some(compression) = Compression::detect(&bytes) {
            bytes = expand(compression, &bytes, room + 1)
                .map_err(|error| source.damaged(compression.stream_name(), 0, error))?;
        }
        if bytes.len() as u64 > room {
            return Err(too_large());
        }
        self.bytes += bytes.len() as u64;
        let text = text_of(bytes);
        let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
        for (line, number) in text.split(|byte| *byte == line_end).map(<[u8]>::trim_ascii).zip(1..) {
            if line.is_empty() || line.starts_with(b"#") {
                continue;
            }
            let at_line = |cause: &dyn std::fmt::Display| {
                Error::damaged(format_args!("{}: line {number}: {cause}", file.name()))
            };
            let (location, dataset, span) = fields(line);
            let name = decode_text(location.rsplit(|byte| *byte == b'/').next().unwrap_or_default());
            self.convincing |= span.is_some() && name.contains('.') || format::by_name(&name).is_some();
            let path = match local_path(location) {
                Ok(path) => locate(mirror, file, &path),
                Err(cause) => {
                    self.problems.push_with(|| at_line(&cause));
                    continue;
                }
            };
            if !self.seen.insert(path.clone()) {
                continue;
            }
            if !has_extension(&path, &["ffl"]) {
                self.entries.push(Entry { path, dataset, span });
                continue;
            }
            // With allow_other, a list must not serve to show the lines of a file that its reader may not read.
            let inner = mirror.listed(&path).and_then(|inner| {
                match mirror.runtime.options.allow_other && !inner.is_open_to_all() {
                    true => Err(Error::damaged(format_args!("{}: not everyone may read it", inner.name()))),
                    false => self.read(mirror, &inner, depth + 1),
                }
            });
            inner.unwrap_or_else(|error| self.problems.push(at_line(&error)));
        }
        Ok(())
    }
}

/// The location in a line, with the data set and span where the line gives them.
fn fields(line: &[u8]) -> (&[u8], Option<String>, Option<Span>) {
    let line = &line[..line
        .windows(2)
        .position(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#')
        .unwrap_or(line.len())];
    let words: Vec<&[u8]> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
    let offset = |word: &[u8]| word.as_ptr().addr() - line.as_ptr().addr();
    let time = |word: &[u8]| GpsTime::parse(str::from_utf8(word).ok()?);
    let span = |start, duration| {
        time(start).zip(time(duration)).map(|(start, duration)| start..start.plus_nanos(duration.0))
    };
    let numbers = words.iter().skip(1).rev().take(4).take_while(|word| time(word).is_some()).count();
    match words[..] {
        // .ffl: path, start, duration, and the times of the first and last event.
        _ if numbers >= 2 => {
            let first = words.len() - numbers;
            (line[..offset(words[first])].trim_ascii(), None, span(words[first], words[first + 1]))
        }
        // LAL: observatory, description, start, duration and URL, with `-` for what is unknown.
        [site, description, start, duration, url, ..]
            if [start, duration].iter().all(|word| *word == b"-" || time(word).is_some()) =>
        {
            let dataset = format!("{}-{}", decode_text(site), decode_text(description));
            (line[offset(url)..].trim_ascii(), Some(dataset), span(start, duration))
        }
        _ => (line.trim_ascii(), None, None),
    }
}

fn local_path(location: &[u8]) -> std::result::Result<PathBuf, String> {
    let location =
        location.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(location);
    let path = match location.split_at_checked(5) {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case(b"file:") => {
            let on_this_host = |rest: &'_ [u8]| rest.starts_with(b"/") || rest.starts_with(b".");
            let local =
                rest.strip_prefix(b"//").map_or(Some(rest), |rest| match memchr::memchr(b'/', rest) {
                    Some(slash) if is_this_host(&rest[..slash]) => Some(&rest[slash..]),
                    _ => on_this_host(rest).then_some(rest),
                });
            local.map(|path| percent_decode(path).collect())
        }
        _ => memchr::memmem::find(location, b"://").is_none().then(|| location.to_vec()),
    };
    let path: Vec<u8> =
        path.ok_or_else(|| format!("{:.300} is remote, and nothing is ever fetched", decode_text(location)))?;
    Ok(OsStr::from_bytes(&path).into())
}

/// A relative path counts from the list's directory or, if no such file is there, from the one where gwfs was started.
fn locate(mirror: &Mirror, list: &SourceEntry, path: &Path) -> PathBuf {
    let beside = list.real.parent().unwrap_or(Path::new("/")).join(path);
    let recoded = || PathBuf::from(&*decode_text(beside.as_os_str().as_bytes()));
    if (path.is_absolute() && path.to_str().is_some()) || mirror.listed(&beside).is_ok() {
        return beside;
    }
    [mirror.started_in.join(path), recoded()]
        .into_iter()
        .find(|other| mirror.listed(other).is_ok())
        .unwrap_or(beside)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_as_tools_and_people_write_them() {
        let span = Some(GpsTime::new(100, 0)..GpsTime::new(132, 500_000_000));
        for (line, path, dataset, span) in [
            ("H H1_X 100 32.5 file://localhost/a/b%20c.gwf", "/a/b c.gwf", Some("H-H1_X"), span.clone()),
            ("H\tH1_X  100 32.5   my data/b.gwf  # good", "my data/b.gwf", Some("H-H1_X"), span.clone()),
            ("- - - - FILE:///a.xml", "/a.xml", Some("---"), None),
            ("/my data/50%.gwf 100.0 32.5  0 0", "/my data/50%.gwf", None, span.clone()),
            ("a.gwf 100 32.5", "a.gwf", None, span),
            ("file:/a.gwf", "/a.gwf", None, None),
        ] {
            let found = fields(line.as_bytes());
            assert_eq!(
                (local_path(found.0).unwrap(), found.1.as_deref(), found.2),
                (path.into(), dataset, span),
                "{line}"
            );
        }
        for url in ["osdf:///igwn/a.gwf", "https://example.org/a.gwf", "file://elsewhere/a.gwf"] {
            assert!(local_path(url.as_bytes()).unwrap_err().contains("remote"));
        }
    }
}
