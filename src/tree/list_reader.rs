//! Reading a list of files, with the lists that it names.
//!
//! A line that cannot be used is told in the list's errors.txt. A failure of the storage fails the whole
//! reading, since a list that silently lacks a part would make `@all` lack its data.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::HashSet;
use parking_lot::RwLock;

use super::file_list::{FileList, Line, ListEntries, ListEntry, TextEnds};
use super::freshness::Observed;
use super::mirror::{Mirror, SourceEntry};
use super::text_file::{Text, expand, without_utf16};
use gwfs_base::error::{Error, ErrorKind, Problems, Result, catch_damage};
use gwfs_base::ids::{digest, unique_id};
use gwfs_base::limits;
use gwfs_base::text::{decode_text, strip_suffix_in_any_case};
use gwfs_storage::url::{
    MISTYPED, SourceUrl, is_mistyped_url, is_url, join_relative, shown, without_secrets,
};
use gwfs_storage::{Compression, NamedBy, Source};

/// A longer list is taken for an appended one if so much of each end of its old text is the same.
const END_BYTES: u64 = 512;
/// A file that is not named as a list is judged by this much of its text.
const SNIFFED_TEXT: u64 = 4096;
/// bzip2 needs a whole block, of up to 900 kB, before it gives any text.
const SNIFFED_BYTES: u64 = 1 << 20;

pub fn read_list(mirror: &Mirror, file: &SourceEntry) -> Result<Arc<FileList>> {
    let entries = ListEntries::new(mirror.runtime.memory.charge(0));
    let mut reader = ListReader::new(mirror, file, Arc::new(RwLock::new(entries)));
    let is_named_as_list = has_extension(&file.real, &["ffl", "lcf", "cache"]);
    if is_named_as_list || starts_as_text(&mirror.source(file))? {
        reader.read(file, 0)?;
    }
    if !is_named_as_list && !reader.names_data {
        return Err(reader.why_no_list(file));
    }
    if reader.entries.is_empty() && reader.problems.is_empty() {
        reader.problems.push(Error::damaged(format_args!(
            "{}: it names no file",
            file.name()
        )));
    }
    Ok(Arc::new(reader.finish()))
}

/// The list that `file` is now, given the `last` version. If that has been appended to, only the tail is read.
pub fn update_list(
    mirror: &Mirror,
    file: &SourceEntry,
    last: &Arc<FileList>,
) -> Result<Arc<FileList>> {
    let unchanged = mirror.runtime.map_io(&last.watched, |(path, then)| {
        Ok(mirror.observe(&mirror.listed(file, path))? == *then)
    })?;
    if unchanged.contains(&false) {
        return read_list(mirror, file);
    }
    if last.version == file.version {
        return Ok(last.clone());
    }
    match read_tail(mirror, file, last)? {
        Some(longer) => Ok(Arc::new(longer)),
        None => read_list(mirror, file),
    }
}

/// Reads the lines that have been appended to a list. None unless `file` is `last` with more lines after it.
fn read_tail(mirror: &Mirror, file: &SourceEntry, last: &FileList) -> Result<Option<FileList>> {
    let is_longer =
        file.version.grew_from(&last.version) && file.version.len <= limits::METADATA_BYTES;
    let Some(ends) = last
        .text_ends
        .as_ref()
        .filter(|_| is_longer && last.len > 0)
    else {
        return Ok(None);
    };
    let source = mirror.source(file);
    if digest_of_ends(&source, last.version.len)? != ends.digest {
        return Ok(None);
    }
    let tail = source.read_vec(last.version.len..source.len())?;
    // The last line may have been read before all of it was written.
    if !ends.ends_with_line_end && !matches!(tail[0], b'\n' | b'\r') {
        return Ok(None);
    }
    let mut reader = ListReader {
        problems: last.problems.clone(),
        watched: last.watched.clone(),
        modified: last.modified.max(file.modified),
        bytes_read: source.len(),
        ..ListReader::new(mirror, file, last.entries.clone())
    };
    reader.take_lines(file, &tail, b'\n', ends.line_count, 0)?;
    reader.text_ends = Some(text_ends(&source, &tail, ends.line_count)?);
    Ok(Some(reader.finish()))
}

/// `text` is the end of `source`, and comes after so many lines.
fn text_ends(source: &Source, text: &[u8], lines_before: usize) -> Result<TextEnds> {
    Ok(TextEnds {
        digest: digest_of_ends(source, source.len())?,
        line_count: lines_before + memchr::memchr_iter(b'\n', text).count(),
        ends_with_line_end: text.ends_with(b"\n"),
    })
}

fn digest_of_ends(source: &Source, len: u64) -> Result<u64> {
    let first = source.read_head(END_BYTES.min(len))?;
    let last = source.read_vec(len.saturating_sub(END_BYTES)..len)?;
    Ok(digest((first, last)))
}

/// Whether the servers are asked which of a list's files they lack. That takes a request for each.
#[derive(Clone, Copy, PartialEq)]
pub enum RemoteEntries {
    Ask,
    Trust,
}

/// The lines that could not be used, and the files that are missing now.
pub fn list_problems(
    mirror: &Mirror,
    file: &SourceEntry,
    list: &FileList,
    remote: RemoteEntries,
) -> Result<Problems> {
    let mut paths = list.paths();
    paths.retain(|path| remote == RemoteEntries::Ask || !is_url(path));
    let found = mirror
        .runtime
        .map_io(paths, |path| match mirror.listed(file, &path) {
            // What lies behind a closed folder is told to nobody.
            Ok(found) if found.lookup_access.is_some() => Ok(None),
            Err(error) if error.is_withheld() => Ok(None),
            Ok(found) if found.is_directory => Ok(Some(Error::damaged(format_args!(
                "{}: it is a directory",
                found.name()
            )))),
            Ok(_) => Ok(None),
            Err(error) if error.is_absence() || error.is_permanently_denied() => Ok(Some(error)),
            Err(error) => Err(error),
        })?;
    let mut problems = list.problems.clone();
    for problem in found.into_iter().flatten() {
        problems.push(problem);
    }
    Ok(problems)
}

/// A file's name, less the ending of a compression.
pub fn uncompressed_name(path: &Path) -> PathBuf {
    let name = path.file_name().map_or("".into(), OsStr::to_string_lossy);
    let stem = Compression::EXTENSIONS
        .iter()
        .find_map(|ending| strip_suffix_in_any_case(&name, ending));
    PathBuf::from(stem.unwrap_or(&name))
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    let name = uncompressed_name(path);
    name.extension().is_some_and(|own| {
        extensions
            .iter()
            .any(|extension| own.eq_ignore_ascii_case(extension))
    })
}

fn starts_as_text(source: &Source) -> Result<bool> {
    let mut head = source.read_head(SNIFFED_BYTES)?;
    if let Some(compression) = Compression::detect(&head) {
        // What cannot be expanded is no list, and the caller says so.
        let Ok(text) = expand(compression, &head, SNIFFED_TEXT) else {
            return Ok(false);
        };
        head = text;
    }
    head.truncate(SNIFFED_TEXT as usize);
    Ok(!without_utf16(head).contains(&0))
}

struct ListReader<'a> {
    mirror: &'a Mirror,
    outermost: &'a SourceEntry,
    /// The entries of the text before. Nothing is added to them until all has been read, since reading may fail.
    earlier: Arc<RwLock<ListEntries>>,
    entries: Vec<ListEntry>,
    seen: HashSet<Arc<PathBuf>>,
    text_ends: Option<TextEnds>,
    problems: Problems,
    watched: Vec<(PathBuf, Observed)>,
    modified: SystemTime,
    /// Whether any line is one that only a list of data files would have.
    names_data: bool,
    /// The first line that is a URL alone, without its secrets.
    first_url: Option<String>,
    bytes_read: u64,
}

impl<'a> ListReader<'a> {
    fn new(mirror: &'a Mirror, file: &'a SourceEntry, earlier: Arc<RwLock<ListEntries>>) -> Self {
        Self {
            mirror,
            outermost: file,
            earlier,
            entries: Vec::new(),
            seen: HashSet::new(),
            text_ends: None,
            problems: Problems::default(),
            watched: Vec::new(),
            modified: file.modified,
            names_data: false,
            first_url: None,
            bytes_read: 0,
        }
    }

    /// The error is routine unless the file looks as if it was meant for a list.
    fn why_no_list(&self, file: &SourceEntry) -> Error {
        let name = file.name();
        let Some(example) = &self.first_url else {
            let cause = "it is not a directory, data file, LAL cache or .ffl list";
            return Error::routine(ErrorKind::Usage, format_args!("{name}: {cause}"));
        };
        let advice = match has_extension(example.as_ref(), &["hdf5", "hdf", "h5"]) {
            true => {
                "gwfs does not read HDF5; for open data, call gwosc.locate.get_urls with format=\"gwf\""
            }
            false => "if they are such files all the same, give the list a name that ends in .lcf",
        };
        Error::usage(format_args!(
            "{name}: it lists URLs such as {example:.300}, and none is named as a frame, SFT, RAW or LIGO_LW file; {advice}"
        ))
    }

    fn read(&mut self, file: &SourceEntry, depth: usize) -> Result<()> {
        let source = self.mirror.source(file);
        let text = self.text_of(&source, depth)?;
        self.modified = self.modified.max(file.modified);
        let line_end = text.line_end();
        if depth == 0 && text.is_as_stored && line_end == b'\n' && !is_url(&file.real) {
            self.text_ends = Some(text_ends(&source, &text.bytes, 0)?);
        }
        self.take_lines(file, &text.bytes, line_end, 0, depth)
    }

    fn take_lines(
        &mut self,
        file: &SourceEntry,
        text: &[u8],
        line_end: u8,
        lines_before: usize,
        depth: usize,
    ) -> Result<()> {
        for (index, line) in text.split(|byte| *byte == line_end).enumerate() {
            let line = line.trim_ascii();
            if line.is_empty() || line.starts_with(b"#") {
                continue;
            }
            if let Err(cause) = catch_damage(self.take_line(file, Line::parse(line), depth))? {
                self.problems
                    .push_with(|| at_line(file, lines_before + index + 1, cause));
            }
        }
        Ok(())
    }

    fn text_of(&mut self, source: &Source, depth: usize) -> Result<Text> {
        let too_large = || {
            let size = limits::in_bytes(limits::METADATA_BYTES);
            let nesting = limits::LIST_NESTING;
            source.damaged(
                "list",
                0,
                format_args!("it passes the limit of {size}, or of {nesting} lists within lists"),
            )
        };
        if depth > limits::LIST_NESTING {
            return Err(too_large());
        }
        let text =
            Text::read(source, limits::METADATA_BYTES - self.bytes_read)?.ok_or_else(too_large)?;
        self.bytes_read += text.expanded_len;
        Ok(text)
    }

    /// Fails with damage if the line cannot be used.
    fn take_line(&mut self, list: &SourceEntry, line: Line, depth: usize) -> Result<()> {
        let text = decode_text(line.unquoted_location());
        let location = without_secrets(&text);
        if line.is_of_replica_catalog() {
            self.names_data |= location
                .split_whitespace()
                .any(|word| gwfs_format::by_name(word).is_some());
            let advice = "keep only its second field, as awk '{print $2}' does";
            return Err(Error::damaged(format_args!(
                "it is a line of a Pegasus replica catalog; {advice}"
            )));
        }
        let name = location
            .rsplit_once('/')
            .map_or(&*location, |(_, name)| name);
        if gwfs_format::by_name(name).is_some() || (line.span.is_some() && name.contains('.')) {
            self.names_data = true;
        }
        let refused = |cause: &str| Error::damaged(format_args!("{location:.300} {cause}"));
        let written = Path::new(OsStr::from_bytes(line.unquoted_location()));
        if is_url(written) {
            self.first_url.get_or_insert_with(|| location.clone());
        }
        let path = match line.local_path() {
            Some(_) if is_mistyped_url(&text) => {
                return Err(refused(&format!("is not valid: {MISTYPED}")));
            }
            Some(path) if !is_url(&list.real) => self.locate(list, &path)?,
            Some(path) if path.is_relative() && path == written => {
                join_relative(list.real.parent().expect("a file is in a folder"), &path)
            }
            Some(_) => return Err(refused("is a local file, which a remote list may not name")),
            None if !is_url(written) => {
                return Err(refused(
                    "is remote, and only http, https, pelican and osdf URLs can be fetched",
                ));
            }
            None if !self.mirror.runtime.settings.remote => {
                return Err(refused(
                    "is remote, and nothing is fetched without the option remote; give --remote, or -o remote",
                ));
            }
            None => {
                let url = SourceUrl::parse(line.unquoted_location()).map_err(Error::damaged)?;
                let named_by = if is_url(&list.real) {
                    NamedBy::RemoteList
                } else {
                    NamedBy::LocalList
                };
                self.mirror.storage.introduce(&url, named_by);
                url.path_in_list(&list.real)
            }
        };
        let path = Arc::new(path);
        if self.earlier.read().paths.contains(&path) || !self.seen.insert(path.clone()) {
            return Ok(());
        }
        if has_extension(&path, &["ffl"]) {
            return self.read_inner_list(&path, depth + 1);
        }
        self.entries.push(ListEntry {
            path,
            dataset: line.dataset.map(Arc::from),
            span: line.span,
        });
        Ok(())
    }

    fn read_inner_list(&mut self, path: &Path, depth: usize) -> Result<()> {
        let lookup = self.mirror.listed(self.outermost, path);
        self.watched
            .push((path.into(), self.mirror.observe(&lookup)?));
        match lookup {
            Ok(inner) if !inner.is_directory && self.mirror.is_public(&inner) => {
                self.read(&inner, depth)
            }
            Err(error) if error.is_absence() => Err(Error::damaged(error)),
            Err(error) if !error.is_withheld() => Err(error),
            // With allow_other, a list must not serve to show the lines of a file that its reader may not read.
            _ => Err(Error::damaged(format_args!(
                "{}: it is not a file that everyone may read",
                shown(path).display()
            ))),
        }
    }

    /// A relative path counts from the list's folder or, if no such file is there, from where gwfs was started.
    /// A path that is not UTF-8 may be Latin-1 in the list and UTF-8 on the disk.
    fn locate(&mut self, list: &SourceEntry, path: &Path) -> Result<PathBuf> {
        let beside = list.real.with_file_name("").join(path);
        if path.is_absolute() && path.to_str().is_some() {
            return Ok(beside);
        }
        let mut candidates = vec![beside.clone()];
        candidates.extend(
            self.mirror
                .started_in
                .iter()
                .map(|folder| folder.join(path)),
        );
        candidates.push(PathBuf::from(&*decode_text(beside.as_os_str().as_bytes())));
        let mut misses = Vec::new();
        for candidate in candidates {
            let lookup = self.mirror.listed(self.outermost, &candidate);
            if lookup.is_ok() {
                return Ok(candidate);
            }
            misses.push((candidate, self.mirror.observe(&lookup)?));
        }
        self.watched.extend(misses);
        Ok(beside)
    }

    fn finish(self) -> FileList {
        let len = self.earlier.write().append(self.entries, self.seen);
        FileList {
            id: unique_id(),
            entries: self.earlier,
            len,
            problems: self.problems,
            version: self.outermost.version,
            watched: self.watched,
            modified: self.modified,
            text_ends: self.text_ends,
        }
    }
}

fn at_line(list: &SourceEntry, number: usize, cause: impl Display) -> Error {
    Error::damaged(format_args!("{}: line {number}: {cause}", list.name()))
}
