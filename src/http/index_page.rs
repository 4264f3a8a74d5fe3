//! A folder's entries, from the page that a web server makes of it.
//!
//! Any page has links. So the harder job is to tell an index from a login page, and a whole index from its first page.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::Read;

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{IoReader, Span, Tokenizer};
use url::Url;

use super::client::last_name;
use super::failure::{Attempt, Failure};
use super::listing::{Entries, ShortTokens};
use super::reply::{Reply, parameter};
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_storage::EntryKind;
use gwfs_storage::url::decoded_name;

/// How nginx, Apache and Python title such a page, in lower case.
const TITLES: [&str; 2] = ["index of", "directory listing"];
/// The keys of a query that asks for a part of a listing, each with its value for the first part.
const PAGING_KEYS: [(&str, u64); 2] = [("page", 1), ("offset", 0)];

/// What a page holds.
#[derive(Default)]
pub struct Page {
    pub entries: Entries,
    /// Whether it calls itself an index.
    has_heading: bool,
    /// Whether its title is the folder's name or path, as with Caddy and rclone.
    has_name_as_title: bool,
    asks_for_password: bool,
    has_next_page: bool,
    has_end: bool,
    /// The latest link to a file that had a query.
    last_query: Option<(OsString, String)>,
    /// A name whose links differ only in their queries.
    name_with_queries: Option<OsString>,
}

/// `warn` is told what the user should know of a page that can be used.
pub fn entries_in(mut reply: Reply, warn: impl Fn(&str)) -> Attempt<Entries> {
    let folder = reply.url.clone();
    let page = reply.parse_body(limits::LISTING_BYTES, |body| parse(&folder, body))?;
    if !page.has_end && !reply.is_framed() {
        return Err(Failure::passing(&reply.url, "its index page is cut short"));
    }
    let looks_like_index =
        page.has_name_as_title || (!page.entries.all.is_empty() && folder.path().ends_with('/'));
    if !page.has_heading && (page.asks_for_password || reply.is_renamed) {
        return Err(reply.fault("this is not an index of the folder, and may be a login page; gwfs can only give a token, or a password in the URL"));
    }
    if !page.has_heading && !looks_like_index {
        return Err(
            reply.fault("the server has no WebDAV, and this page is not an index of a folder")
        );
    }
    let mut links = reply.links();
    if page.has_next_page || links.any(|(_, words)| parameter(words, "rel=").is_some_and(is_next)) {
        return Err(reply.fault("its index goes on over further pages, which gwfs does not follow; give a list of the files' URLs"));
    }
    if let Some(name) = page.name_with_queries {
        let cause =
            "differ only in their query, which a folder cannot show; give a list of those URLs";
        warn(
            &reply
                .fault(format_args!("its links to {:.300} {cause}", name.display()))
                .message,
        );
    }
    Ok(page.entries)
}

/// Names are taken from the links' targets, since a page cuts long ones short in its text.
pub fn parse(folder: &Url, input: &mut dyn Read) -> Result<Page, String> {
    let unparsed = Cell::new(0);
    let input = ShortTokens {
        input,
        unparsed: &unparsed,
        limit: limits::INDEX_TOKEN_BYTES,
    };
    let mut page = Page::default();
    let mut tag = Vec::new();
    let mut attribute = Vec::new();
    // Only a failure is handed on as a token.
    let on_event = |event: CallbackEvent<'_>, _: Span<()>| {
        if !matches!(event, CallbackEvent::Error(_)) {
            unparsed.set(0);
        }
        match event {
            CallbackEvent::OpenStartTag { name } => name.clone_into(&mut tag),
            CallbackEvent::AttributeName { name } => name.clone_into(&mut attribute),
            CallbackEvent::AttributeValue { value } => {
                return page
                    .take_attribute(folder, &tag, &attribute, &decode_text(value))
                    .err();
            }
            CallbackEvent::String { value } => {
                page.take_text(folder, &tag, decode_text(value).trim())
            }
            CallbackEvent::EndTag { name } => {
                page.has_end |= matches!(name, b"body" | b"html");
                tag.clear();
            }
            _ => {}
        }
        None
    };
    let mut emitter = CallbackEmitter::new(on_event);
    // What a script or a style holds is then text, and no link.
    emitter.naively_switch_states(true);
    let first_failure = Tokenizer::new_with_emitter(IoReader::new(input), emitter).next();
    match first_failure {
        Some(Ok(cause)) => Err(cause),
        Some(Err(error)) => Err(error.to_string()),
        None => Ok(page),
    }
}

impl Page {
    fn take_attribute(
        &mut self,
        folder: &Url,
        tag: &[u8],
        name: &[u8],
        value: &str,
    ) -> Result<(), String> {
        match (tag, name) {
            (b"a", b"href") => return self.take_link(folder, value),
            (b"a" | b"link", b"rel") => self.has_next_page |= is_next(value),
            (b"input", b"type") => self.asks_for_password |= value.eq_ignore_ascii_case("password"),
            _ => {}
        }
        Ok(())
    }

    fn take_text(&mut self, folder: &Url, tag: &[u8], text: &str) {
        let starts_with = |title: &&str| {
            text.get(..title.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(title))
        };
        self.has_heading |= TITLES.iter().any(starts_with);
        if tag == b"title" {
            let titled = text.split('/').rfind(|name| !name.is_empty());
            self.has_name_as_title |= text == "/"
                || (titled.is_some() && titled.map(OsString::from) == last_name(folder));
        }
    }

    fn take_link(&mut self, folder: &Url, target: &str) -> Result<(), String> {
        // What is no URL links to nothing.
        let Ok(url) = folder.join(target) else {
            return Ok(());
        };
        let Some(mut below) = segments_below(folder, &url) else {
            return Ok(());
        };
        let Some(name) = below.next().and_then(decoded_name) else {
            self.has_next_page |= asks_for_later_page(&url);
            return Ok(());
        };
        let kind = match below.next() {
            Some(_) => Some(EntryKind::Directory),
            // A page that is not nginx's or Apache's may leave out the slash of a folder.
            None if !name.as_encoded_bytes().contains(&b'.') => None,
            None => Some(EntryKind::File),
        };
        if let Some(query) = url.query().filter(|_| kind != Some(EntryKind::Directory)) {
            let last = self.last_query.replace((name.clone(), query.into()));
            if last.is_some_and(|(last_name, last_query)| last_name == name && last_query != query)
            {
                self.name_with_queries = Some(name.clone());
            }
        }
        self.entries.push(name, kind, None)
    }
}

/// What follows the folder in a link's path. None for any link that leaves the folder.
fn segments_below<'a>(
    folder: &Url,
    url: &'a Url,
) -> Option<impl Iterator<Item = &'a str> + use<'a>> {
    if url.origin() != folder.origin() {
        return None;
    }
    let mut segments = url.path_segments()?;
    for own in folder.path_segments()?.filter(|own| !own.is_empty()) {
        if decoded_name(segments.next()?) != decoded_name(own) {
            return None;
        }
    }
    Some(segments)
}

fn is_next(relations: &str) -> bool {
    relations
        .split_whitespace()
        .any(|word| word.eq_ignore_ascii_case("next"))
}

fn asks_for_later_page(url: &Url) -> bool {
    url.query_pairs().any(|(key, value)| {
        let is_later = |(own, first): &(&str, u64)| {
            key == *own && value.parse().is_ok_and(|number: u64| number > *first)
        };
        PAGING_KEYS.iter().any(is_later)
    })
}
