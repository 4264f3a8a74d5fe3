//! The reply to a PROPFIND (RFC 4918).

use std::ffi::OsString;

use percent_encoding::percent_decode_str;
use quick_xml::NsReader;
use quick_xml::events::Event;
use quick_xml::name::{Namespace, ResolveResult};
use reqwest::StatusCode;
use reqwest::header::SERVER;

use super::catalogue::{FileFacts, Found, too_large};
use super::failure::{Attempt, Failure};
use super::reply::{Reply, http_date};
use crate::base::limits;
use crate::base::text::decode_text;
use crate::storage::url::file_name;

pub struct Entry {
    pub name: OsString,
    /// None if the reply names it, and tells nothing of it.
    pub found: Option<Found>,
}

/// One `response` element.
#[derive(Default)]
struct Resource {
    href: String,
    is_collection: bool,
    length: String,
    modified: String,
}

impl Resource {
    fn found(&self, reply: &Reply) -> Attempt<Option<Found>> {
        if self.is_collection {
            return Ok(Some(Found::Folder));
        }
        match self.length.trim().parse() {
            Ok(len) if len > limits::REMOTE_FILE_BYTES => Err(too_large(reply)),
            Ok(len) => Ok(Some(Found::File(FileFacts {
                len,
                modified: http_date(&self.modified),
                tag: None,
            }))),
            Err(_) => Ok(None),
        }
    }

    /// The names in its path.
    fn names(&self, is_encoded: bool) -> Vec<Vec<u8>> {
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

fn decoded_names(path: &str) -> Vec<Vec<u8>> {
    segments(path)
        .map(|segment| percent_decode_str(segment).collect())
        .collect()
}

/// For `Depth: 0`.
pub fn own_entry_in(mut reply: Reply) -> Attempt<Found> {
    let resources = read_resources(&mut reply)?;
    let found = match resources.first() {
        Some(own) => own.found(&reply)?,
        None => None,
    };
    found.ok_or_else(|| reply.fault("the reply to PROPFIND does not tell its size"))
}

/// For `Depth: 1`. Only what lies directly in the folder counts.
pub fn entries_in(mut reply: Reply) -> Attempt<Vec<Entry>> {
    let resources = read_resources(&mut reply)?;
    // XRootD gives names as they are, against the RFC.
    let is_encoded = !reply
        .header(SERVER)
        .is_some_and(|name| name.to_ascii_lowercase().starts_with("xrootd"));
    let mut folder = decoded_names(reply.url.path());
    let mut paths: Vec<_> = resources
        .iter()
        .map(|resource| resource.names(is_encoded))
        .collect();
    // Behind a proxy or a director the server knows the folder by another path. It is then the one that comes first.
    if !paths.iter().any(|path| path.starts_with(&folder)) {
        match resources.first() {
            Some(first) if first.is_collection => folder = paths[0].clone(),
            _ => return Err(reply.fault("the reply to PROPFIND is not about this folder")),
        }
    }
    let mut entries = Vec::new();
    for (resource, path) in resources.iter().zip(&mut paths) {
        if let Some(name) = path.pop().and_then(file_name)
            && *path == folder
        {
            entries.push(Entry {
                name,
                found: resource.found(&reply)?,
            });
        }
    }
    Ok(entries)
}

fn read_resources(reply: &mut Reply) -> Attempt<Vec<Resource>> {
    if reply.status() != StatusCode::MULTI_STATUS {
        return Err(Failure::from_status(&reply.url, reply.status(), None));
    }
    let body = reply.read_up_to(limits::LISTING_BYTES)?;
    parse(&decode_text(&body)).map_err(|cause| {
        reply.fault(format_args!(
            "the reply to PROPFIND is broken: {cause:.200}"
        ))
    })
}

/// Elements are matched by namespace, since each server has prefixes of its own.
fn parse(text: &str) -> Result<Vec<Resource>, String> {
    let mut reader = NsReader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let mut resources = Vec::new();
    let mut current = Resource::default();
    let mut content = String::new();
    let mut depth = 0;
    loop {
        let (namespace, event) = reader
            .read_resolved_event()
            .map_err(|error| error.to_string())?;
        let is_dav = namespace == ResolveResult::Bound(Namespace("DAV:"));
        match event {
            Event::Start(_) if depth == limits::XML_DEPTH => {
                return Err(format!("it passes the limit of {depth} levels"));
            }
            Event::Start(_) => {
                depth += 1;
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
                let text = std::mem::take(&mut content);
                match tag.local_name().as_ref() {
                    _ if !is_dav => {}
                    "multistatus" => return Ok(resources),
                    "response" if resources.len() == limits::LISTING_ENTRIES => {
                        return Err(format!(
                            "it passes the limit of {} entries",
                            limits::LISTING_ENTRIES
                        ));
                    }
                    "response" => resources.push(std::mem::take(&mut current)),
                    // A lock's owner has one too, further in.
                    "href" if current.href.is_empty() => current.href = text,
                    "collection" => current.is_collection = true,
                    // A property that the server lacks is named again, with no text.
                    "getcontentlength" => current.length += &text,
                    "getlastmodified" => current.modified += &text,
                    _ => {}
                }
            }
            Event::Eof => return Err("it ends before its multistatus does".into()),
            _ => {}
        }
    }
}
