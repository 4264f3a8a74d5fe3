//! The reply to a PROPFIND (RFC 4918).

use std::cell::Cell;
use std::io::{self, BufReader, Read};

use percent_encoding::percent_decode_str;
use quick_xml::NsReader;
use quick_xml::events::Event;
use quick_xml::name::{Namespace, ResolveResult};
use reqwest::StatusCode;

use super::failure::{Attempt, Failure};
use super::listing::{Entries, RemoteEntry, ShortTokens};
use super::reply::{Reply, http_date};
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_storage::EntryKind;
use gwfs_storage::url::file_name;

/// The names in a path.
type ElementNames = Vec<Vec<u8>>;

/// One `response` element.
#[derive(Default)]
struct Resource {
    href: String,
    is_collection: bool,
    length: String,
    modified: String,
}

impl Resource {
    fn add_to(&self, entries: &mut Entries, name: std::ffi::OsString) -> Result<(), String> {
        match self.length.trim().parse() {
            _ if self.is_collection => entries.push(name, Some(EntryKind::Directory), None),
            Ok(len) => entries.push(
                name,
                Some(EntryKind::File),
                Some((len, http_date(&self.modified))),
            ),
            // The reply names it, and tells nothing of it.
            Err(_) => entries.push(name, None, None),
        }
    }

    fn names(&self, is_encoded: bool) -> ElementNames {
        let path = match self.href.trim_start().split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => {
                rest.find('/').map_or("", |at| &rest[at..])
            }
            _ => &self.href,
        };
        if is_encoded {
            decoded_names(path.trim())
        } else {
            segments(path).map(Vec::from).collect()
        }
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

fn decoded_names(path: &str) -> ElementNames {
    segments(path)
        .map(|segment| percent_decode_str(segment).collect())
        .collect()
}

/// The one entry of a reply to `Depth: 0`. The entry has no name.
pub fn own_entry_in(reply: &mut Reply) -> Attempt<Option<RemoteEntry>> {
    let mut entries = Entries::default();
    parse_reply(reply, |body| {
        for_each_resource(body, |own| own.add_to(&mut entries, "".into()))
    })?;
    Ok(entries.all.pop())
}

/// The entries of a reply to `Depth: 1`.
pub fn entries_in(reply: &mut Reply) -> Attempt<Entries> {
    // XRootD gives names as they are, against the RFC.
    let is_encoded = !reply.is_from_xrootd();
    let folder = reply.url.path().to_owned();
    parse_reply(reply, |body| parse(&folder, is_encoded, body))
}

fn parse_reply<T>(
    reply: &mut Reply,
    parse: impl FnOnce(&mut dyn Read) -> Result<T, String>,
) -> Attempt<T> {
    if reply.status() != StatusCode::MULTI_STATUS {
        return Err(Failure::from_status(&reply.url, reply.status(), None));
    }
    reply.parse_body(limits::LISTING_BYTES, |body| {
        parse(body).map_err(|cause| format!("the reply to PROPFIND cannot be used: {cause:.200}"))
    })
}

/// Only what lies directly in the folder counts.
///
/// Behind a proxy or a director the server knows the folder by another path. If nothing in the reply is in or below
/// the path that was asked for, the folder is the one that comes first.
pub fn parse(asked_path: &str, is_encoded: bool, input: &mut dyn Read) -> Result<Entries, String> {
    let asked = decoded_names(asked_path);
    let mut folder = None;
    let mut is_first = true;
    let mut entries = Entries::default();
    for_each_resource(input, |resource| {
        let mut path = resource.names(is_encoded);
        if path.starts_with(&asked) && folder.as_ref() != Some(&asked) {
            folder = Some(asked.clone());
            entries = Entries::default();
        } else if is_first && resource.is_collection {
            folder = Some(path.clone());
        }
        is_first = false;
        match path.pop().and_then(file_name) {
            Some(name) if Some(path) == folder => resource.add_to(&mut entries, name),
            _ => Ok(()),
        }
    })?;
    match folder {
        Some(_) => Ok(entries),
        None => Err("it is not about this folder".into()),
    }
}

/// Elements are matched by namespace, since each server has prefixes of its own.
fn for_each_resource(
    input: &mut dyn Read,
    mut each: impl FnMut(Resource) -> Result<(), String>,
) -> Result<(), String> {
    let unparsed = Cell::new(0);
    let input = ShortTokens {
        input: &mut AsUtf8::new(input),
        unparsed: &unparsed,
        limit: limits::PROPFIND_TOKEN_BYTES,
    };
    let mut reader = NsReader::from_reader(BufReader::new(input));
    reader.config_mut().expand_empty_elements = true;
    let mut buffer = Vec::new();
    let mut current = Resource::default();
    let mut content = String::new();
    let mut depth = 0;
    loop {
        buffer.clear();
        let (namespace, event) = reader
            .read_resolved_event_into(&mut buffer)
            .map_err(|error| error.to_string())?;
        let is_dav = namespace == ResolveResult::Bound(Namespace("DAV:"));
        match event {
            Event::Start(_) if depth == limits::XML_DEPTH => {
                return Err(format!("it passes the limit of {depth} levels"));
            }
            Event::Start(_) => {
                depth += 1;
                unparsed.set(0);
                content.clear();
            }
            Event::Text(text) => content += &text.xml10_content(),
            Event::CData(text) => content += &text.xml10_content(),
            Event::GeneralRef(name) => {
                let reference = format!("&{};", name.xml10_content());
                content +=
                    &quick_xml::escape::unescape(&reference).map_err(|error| error.to_string())?;
            }
            Event::End(tag) => {
                depth -= 1;
                unparsed.set(0);
                let text = std::mem::take(&mut content);
                match tag.local_name().as_ref() {
                    _ if !is_dav => {}
                    "multistatus" => return Ok(()),
                    "response" => each(std::mem::take(&mut current))?,
                    // A lock's owner has one too, further in.
                    "href" if current.href.is_empty() => current.href = text,
                    "collection" => current.is_collection = true,
                    // This is how a server says that it has stopped before the last entry.
                    "status" if text.contains(" 507") => {
                        return Err("the server has cut it short".into());
                    }
                    // A property that the server lacks is named again, with no text.
                    _ if text.trim().is_empty() => {}
                    "getcontentlength" => current.length = text,
                    "getlastmodified" => current.modified = text,
                    _ => {}
                }
            }
            Event::Eof => return Err("it ends before its multistatus does".into()),
            _ => {}
        }
    }
}

/// Text of no stated encoding as UTF-8, by the rule of [`decode_text`].
struct AsUtf8<'a> {
    input: &'a mut dyn Read,
    /// The start of a character whose end has not arrived.
    unfinished: Vec<u8>,
    decoded: io::Cursor<Vec<u8>>,
}

impl<'a> AsUtf8<'a> {
    const PIECE: u64 = 16 << 10;

    fn new(input: &'a mut dyn Read) -> Self {
        Self {
            input,
            unfinished: Vec::new(),
            decoded: io::Cursor::default(),
        }
    }
}

impl Read for AsUtf8<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 {
            let mut bytes = std::mem::take(&mut self.unfinished);
            let len = (&mut self.input)
                .take(Self::PIECE)
                .read_to_end(&mut bytes)?;
            if len as u64 == Self::PIECE {
                let invalid_end = bytes
                    .utf8_chunks()
                    .last()
                    .map_or(0, |chunk| chunk.invalid().len());
                self.unfinished = bytes.split_off(bytes.len() - invalid_end);
            }
            self.decoded = io::Cursor::new(decode_text(&bytes).into_owned().into_bytes());
        }
        self.decoded.read(buffer)
    }
}
