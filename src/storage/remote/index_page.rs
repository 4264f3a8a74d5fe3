//! A folder's entries, from the page that a web server makes of it.

use html5gum::{Token, Tokenizer};
use url::Url;

use super::failure::{Attempt, Failure};
use super::reply::Reply;
use crate::base::limits;
use crate::base::text::decode_text;
use crate::storage::url::decoded_name;
use crate::storage::{EntryKind, ListedName};

/// How nginx, Apache and Python title such a page, in lower case.
const TITLES: [&str; 2] = ["index of", "directory listing"];

/// Names are taken from the links' targets, since a page cuts long ones short in its text.
pub fn entries_in(mut reply: Reply) -> Attempt<Vec<ListedName>> {
    let body = reply.read_up_to(limits::LISTING_BYTES)?;
    let mut entries = Vec::new();
    let mut has_title = false;
    let mut has_end = false;
    for Ok(token) in Tokenizer::new(&body[..]) {
        match token {
            Token::StartTag(tag) if &tag.name[..] == b"a" => {
                let target = tag.attributes.get(&b"href"[..]);
                entries.extend(
                    target.and_then(|target| entry_linked(&reply.url, &decode_text(target))),
                );
            }
            Token::String(text) if !has_title => {
                let text = decode_text(&text).trim_start().to_ascii_lowercase();
                has_title = TITLES.iter().any(|title| text.starts_with(title));
            }
            Token::EndTag(tag) => has_end |= matches!(&tag.name[..], b"body" | b"html"),
            _ => {}
        }
        if entries.len() > limits::LISTING_ENTRIES {
            return Err(reply.fault(format_args!(
                "it passes the limit of {} entries",
                limits::LISTING_ENTRIES
            )));
        }
    }
    if !has_end && !reply.is_framed() {
        return Err(Failure::passing(&reply.url, "its index page is cut short"));
    }
    // A page that asks for a login must not pass for an empty folder.
    let is_index = has_title || (!entries.is_empty() && reply.url.path().ends_with('/'));
    if !is_index {
        return Err(reply.fault("the server has no WebDAV, and this page is no index of a folder"));
    }
    Ok(entries)
}

/// The entry of the folder that a link leads to or into. None for any link that leaves the folder.
fn entry_linked(folder: &Url, target: &str) -> Option<ListedName> {
    // What is no URL links to nothing.
    let url = folder.join(target).ok()?;
    if url.origin() != folder.origin() {
        return None;
    }
    let mut segments = url.path_segments()?;
    for own in folder.path_segments()?.filter(|own| !own.is_empty()) {
        if decoded_name(segments.next()?) != decoded_name(own) {
            return None;
        }
    }
    let name = decoded_name(segments.next()?)?;
    let kind = match segments.next() {
        Some(_) => Some(EntryKind::Directory),
        // A page that is not nginx's or Apache's may leave out the slash of a folder.
        None if !name.as_encoded_bytes().contains(&b'.') => None,
        None => Some(EntryKind::File),
    };
    Some(ListedName { name, kind })
}
