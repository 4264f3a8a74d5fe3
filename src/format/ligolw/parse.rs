//! XML to elements.
//!
//! No DTD is fetched, and no custom entity is expanded. Parsing ends at the first fault in the XML itself, and
//! what came before that is kept.

use std::io::BufRead;
use std::sync::Arc;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::element::{ATTRIBUTES, Element, ElementBody, Tag};
use super::markup::{resolve_entity, unescape};
use super::text::{Text, TextReader};
use gwfs_base::error::{Error, Problems, Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_memory::BoundedCache;
use gwfs_model::{Dtype, Samples};
use gwfs_storage::{Compression, Source};

const ROOT: &str = "LIGO_LW";
/// The root of a document is looked for this far in.
const PROLOG: u64 = 16 << 10;
/// The bytes at either end that tell whether a file starts, or ends, as a document does.
const END_BYTES: u64 = 64;
const RECENT_ARRAYS_BYTES: u64 = 1 << 20;
/// What an element's own allocations, and each attribute's, take besides their text.
const ALLOCATION_BYTES: usize = 48;

/// The numbers of an Array, as many as its Stream holds.
pub struct ArrayValues {
    pub dtype: Dtype,
    pub count: u64,
    pub samples: Arc<dyn Samples>,
    /// The shape of the array, in C order.
    pub shape: Vec<u64>,
    /// Whether the first Dim varies fastest.
    pub is_base64: bool,
    pub problems: Problems,
}

pub struct Document {
    pub text: Text,
    pub root: Arc<Element>,
    pub problems: Problems,
    /// Whether bytes that are not UTF-8 had to be taken for Latin-1.
    pub has_latin1: bool,
    /// The Arrays that were read last, by their offsets. Several traces may be rows of one.
    pub arrays: BoundedCache<u64, Arc<ArrayValues>>,
    _charge: Charge,
}

impl Document {
    pub fn open(source: &Arc<Source>) -> Result<Arc<Self>> {
        let mut problems = Problems::default();
        let mut parser = Parser::run(Text::open(source, &mut problems)?)?;
        let has_latin1 = parser.not_utf8;
        if has_latin1 {
            parser = Parser::run(parser.text.mended()?)?;
        }
        problems.extend(&parser.problems);
        let Some(root) = parser.root else {
            problems.require_none()?;
            let cause = if source.len() == 0 {
                "it is empty"
            } else {
                "it has no element"
            };
            return Err(parser.text.damaged("document", 0, cause));
        };
        Ok(Arc::new(Self {
            text: parser.text,
            root,
            problems,
            has_latin1,
            arrays: BoundedCache::new(RECENT_ARRAYS_BYTES),
            _charge: source.runtime.memory.charge(parser.weight),
        }))
    }

    /// Fails for an element that is cut short: a Param that settles an axis or a name may be in the missing part.
    pub fn require_whole(&self, element: &Element) -> Result<()> {
        if element.closed {
            return Ok(());
        }
        Err(self.damaged(element, "it is cut short; see arrays/ in its block"))
    }

    pub fn damaged(&self, element: &Element, cause: impl std::fmt::Display) -> Error {
        self.text.damaged(element.title(), element.offset, cause)
    }
}

/// Whether the root element, or a DOCTYPE that hides it, is LIGO_LW.
pub fn is_ligolw(source: &Arc<Source>) -> Result<bool> {
    let mut head = Vec::new();
    // What came before any damage is enough to go by.
    catch_damage(Text::read_head(source, PROLOG, &mut head))?.ok();
    Ok(starts_as_ligolw(&head))
}

/// Fails if the start of the file cannot be decompressed, so that it cannot be told what it is.
pub fn check_start(source: &Arc<Source>) -> Result<()> {
    Text::read_head(source, PROLOG, &mut Vec::new())
}

/// A fault in the middle also leaves the root open, so the end of the text has to be missing as well.
pub fn is_cut_short(source: &Arc<Source>) -> Result<bool> {
    let Ok(document) = catch_damage(Document::open(source))? else {
        let head = source.read_head(END_BYTES)?;
        return Ok(head.starts_with(b"<") || Compression::detect(&head).is_some());
    };
    let len = document.text.len();
    let tail = document.text.read(len.saturating_sub(END_BYTES)..len)?;
    Ok(!document.root.closed && !tail.trim_ascii_end().ends_with(b"</LIGO_LW>"))
}

fn starts_as_ligolw(head: &[u8]) -> bool {
    let head = decode_text(head);
    let mut reader = Reader::from_str(head.trim_start_matches('\u{feff}'));
    loop {
        match reader.read_event() {
            Ok(Event::Start(tag) | Event::Empty(tag)) => return is_root(&tag),
            Ok(Event::Text(text)) if !text.trim().is_empty() => return false,
            Ok(Event::Eof) | Err(_) => {
                return head.starts_with("<?xml") && head.contains("<!DOCTYPE LIGO_LW");
            }
            Ok(_) => {}
        }
    }
}

fn is_root(tag: &BytesStart) -> bool {
    tag.name().0.eq_ignore_ascii_case(ROOT)
}

struct Parser {
    text: Text,
    open: Vec<Element>,
    root: Option<Arc<Element>>,
    problems: Problems,
    not_utf8: bool,
    elements: usize,
    weight: usize,
}

impl Parser {
    /// Reads up to the first fault, and keeps what came before it.
    fn run(text: Text) -> Result<Self> {
        let mut parser = Self {
            text,
            open: Vec::new(),
            root: None,
            problems: Problems::default(),
            not_utf8: false,
            elements: 0,
            weight: 0,
        };
        let result = parser.read();
        parser.problems.absorb(result)?;
        while !parser.open.is_empty() {
            parser.close_element();
        }
        Ok(parser)
    }

    fn read(&mut self) -> Result<()> {
        let mut reader = Reader::from_reader(TextReader::new(&self.text, self.text.whole()?));
        let mut buffer = Vec::new();
        reader.config_mut().expand_empty_elements = true;
        reader.config_mut().allow_dangling_amp = true;
        loop {
            let at = reader.get_ref().position;
            reader.get_mut().allowed = at + limits::XML_TEXT as u64;
            buffer.clear();
            let in_stream = self
                .open
                .last()
                .is_some_and(|element| element.tag == Tag::Stream);
            match reader
                .read_event_into(&mut buffer)
                .map_err(|error| self.failed(at, &error))?
            {
                Event::Start(_) if in_stream => return Err(self.damaged(at, "it holds an element")),
                Event::Start(tag) => {
                    let after = reader.get_ref().position;
                    self.open_element(&tag, at, after)?;
                    // What follows a Stream that closes itself is not its data.
                    if Tag::named(tag.name().0) == Tag::Stream
                        && self.text.read(after - 2..after)? == b"/>"
                    {
                        continue;
                    }
                }
                Event::End(_) => {
                    if let Some(element) = self.open.last_mut() {
                        element.closed = true;
                    }
                    self.close_element();
                }
                Event::Eof if self.open.is_empty() => return Ok(()),
                Event::Eof => return Err(self.damaged(at, "the document ends before its end tag")),
                _ if in_stream => {
                    if let Some(stream) = self.open.last_mut() {
                        stream.body.has_markup = true;
                    }
                }
                Event::Text(text) => self.add_text(&text.xml10_content(), at)?,
                Event::CData(text) => self.add_text(&text.xml10_content(), at)?,
                Event::GeneralRef(name) => self.add_entity(&name, at)?,
                _ => {}
            }
            if let Some(stream) = self
                .open
                .last_mut()
                .filter(|element| element.tag == Tag::Stream)
            {
                skip_data(reader.get_mut(), &mut stream.body)?;
            }
        }
    }

    /// Why the element may not be opened.
    fn objection_to(&self, tag: &BytesStart) -> Option<String> {
        match self.open.len() {
            0 if self.root.is_some() => Some("a second root element follows the first".into()),
            0 if !is_root(tag) => Some(format!(
                "the root element is {:.40}, not {ROOT}",
                tag.name().0
            )),
            limits::XML_DEPTH => Some(format!(
                "elements nest past the limit of {} levels",
                limits::XML_DEPTH
            )),
            _ if self.elements == limits::XML_ELEMENTS => Some(format!(
                "it passes the limit of {} elements",
                limits::XML_ELEMENTS
            )),
            _ => None,
        }
    }

    /// `after` is the byte after the start tag.
    fn open_element(&mut self, tag: &BytesStart, at: u64, after: u64) -> Result<()> {
        if let Some(objection) = self.objection_to(tag) {
            return Err(self.damaged(at, objection));
        }
        self.elements += 1;
        let mut attributes = Vec::new();
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| self.damaged(at, error))?;
            if let Some(name) = ATTRIBUTES
                .into_iter()
                .find(|known| known.eq_ignore_ascii_case(attribute.key.0))
            {
                attributes.push((name, unescape(&attribute.value).into()));
            }
        }
        self.add_weight(
            size_of::<Element>() + ALLOCATION_BYTES * (1 + attributes.len()) + tag.len(),
            at,
        )?;
        self.open.push(Element {
            tag: Tag::named(tag.name().0),
            offset: after.saturating_sub((tag.len() + "<>".len()) as u64),
            attributes,
            text: String::new(),
            children: Vec::new(),
            body: ElementBody {
                range: after..after,
                has_markup: false,
            },
            closed: false,
        });
        Ok(())
    }

    fn add_entity(&mut self, name: &str, at: u64) -> Result<()> {
        if let Some(character) = resolve_entity(name.as_bytes()) {
            return self.add_text(&character.to_string(), at);
        }
        self.problems
            .push(self.damaged(at, format_args!("the entity &{name:.40}; is not expanded")));
        self.add_text(&format!("&{name};"), at)
    }

    fn add_text(&mut self, text: &str, at: u64) -> Result<()> {
        match self.open.last_mut() {
            Some(element)
                if matches!(
                    element.tag,
                    Tag::Comment | Tag::Param | Tag::Time | Tag::Dim
                ) =>
            {
                element.text.push_str(text)
            }
            _ if text
                .trim_matches(|c: char| c.is_whitespace() || c == '\0')
                .is_empty() =>
            {
                return Ok(());
            }
            None if self.root.is_none() => {
                return Err(self.damaged(at, "it does not begin as XML does"));
            }
            _ => {
                self.problems.push(self.damaged(
                    at,
                    format_args!("the stray text '{:.40}' is not shown", text.trim()),
                ));
                return Ok(());
            }
        }
        self.add_weight(text.len(), at)
    }

    fn add_weight(&mut self, bytes: usize, at: u64) -> Result<()> {
        self.weight += bytes;
        if self.weight as u64 > limits::METADATA_BYTES {
            let limit = limits::in_bytes(limits::METADATA_BYTES);
            return Err(self.damaged(
                at,
                format_args!("what lies outside Streams passes the limit of {limit}"),
            ));
        }
        Ok(())
    }

    fn close_element(&mut self) {
        let Some(mut element) = self.open.pop() else {
            return;
        };

        element.children.shrink_to_fit();
        match self.open.last_mut() {
            // Half of a number is a wrong number.
            Some(_)
                if !element.closed && matches!(element.tag, Tag::Param | Tag::Time | Tag::Dim) => {}
            Some(parent) => parent.children.push(Arc::new(element)),
            None => self.root = Some(Arc::new(element)),
        }
    }

    fn damaged(&self, at: u64, cause: impl std::fmt::Display) -> Error {
        self.text.damaged(
            self.open.last().map_or("document".into(), Element::title),
            at,
            cause,
        )
    }

    fn failed(&mut self, at: u64, error: &quick_xml::Error) -> Error {
        self.not_utf8 = matches!(error, quick_xml::Error::Encoding(_));
        match error {
            quick_xml::Error::Io(error) => self.text.failed("document", at, &**error),
            _ => self.damaged(at, format_args!("{:.200}", error.to_string())),
        }
    }
}

/// Passes over a Stream's data up to the next `<`.
fn skip_data(feed: &mut TextReader, body: &mut ElementBody) -> Result<()> {
    loop {
        let bytes = feed.peek(1)?;
        let found = if body.has_markup {
            memchr::memchr(b'<', bytes)
        } else {
            memchr::memchr3(b'<', b'&', b'\r', bytes)
        };
        let is_at_end = found.map_or(bytes.is_empty(), |at| bytes[at] == b'<');
        let len = found.unwrap_or(bytes.len());
        body.has_markup |= found.is_some() && !is_at_end;
        feed.consume(len);
        if is_at_end {
            body.range.end = feed.position;
            return Ok(());
        }
    }
}
