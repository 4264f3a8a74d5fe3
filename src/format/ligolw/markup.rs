//! What XML resolves before a Stream is tokenised: entities, line ends, comments and CDATA.

use std::borrow::Cow;
use std::io::BufRead;
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::events::Event;

use super::element::Element;
use super::text::{Text, TextReader};
use gwfs_base::error::{Problems, Result};
use gwfs_memory::SpillWriter;

const LONGEST_ENTITY: usize = 32;
const HEAD_BYTES: u64 = 4096;

/// XML's own entities, and the one more that metaio knows.
pub fn resolve_entity(name: &[u8]) -> Option<char> {
    let code = |digits: &[u8], radix| {
        let Ok(code) = u32::from_str_radix(&String::from_utf8_lossy(digits), radix) else {
            return None;
        };
        char::from_u32(code)
    };
    match name {
        b"lt" => Some('<'),
        b"gt" => Some('>'),
        b"amp" => Some('&'),
        b"quot" => Some('"'),
        b"apos" => Some('\''),
        b"nbsp" => Some(' '),
        [b'#', b'x' | b'X', digits @ ..] => code(digits, 16),
        [b'#', digits @ ..] => code(digits, 10),
        _ => None,
    }
}

/// The character and length of the entity that `bytes` start with.
fn entity_at(bytes: &[u8]) -> Option<(char, usize)> {
    let end = memchr::memchr(b';', &bytes[..bytes.len().min(LONGEST_ENTITY)])?;
    Some((resolve_entity(&bytes[1..end])?, end + 1))
}

/// An attribute's value. An unknown entity stays as it is written.
pub fn unescape(value: &str) -> Cow<'_, str> {
    let mut text = String::new();
    let mut rest = value;
    while let Some(at) = rest.find('&') {
        let (character, len) = entity_at(&rest.as_bytes()[at..]).unwrap_or(('&', 1));
        text.push_str(&rest[..at]);
        text.push(character);
        rest = &rest[at + len..];
    }
    if text.is_empty() {
        value.into()
    } else {
        (text + rest).into()
    }
}

/// A Stream's data, with no markup left.
#[derive(Clone)]
pub struct StreamData {
    pub text: Text,
    pub range: Range<u64>,
    /// Whether the Stream has its end. False if the document is cut inside the Stream, so that the last token may be
    /// half of one.
    pub is_complete: bool,
}

impl StreamData {
    /// The data of a Table, an Array or a Stream outside those.
    pub fn open(
        text: &Text,
        owner: &Element,
        stream: Option<&Element>,
        problems: &mut Problems,
    ) -> Result<Self> {
        let Some(stream) = stream else {
            if !owner.closed {
                return Err(text.damaged(
                    owner.title(),
                    owner.offset,
                    "it is cut short before its Stream",
                ));
            }
            return Ok(Self {
                text: text.clone(),
                range: 0..0,
                is_complete: true,
            });
        };
        if stream
            .attribute_or_empty("Type")
            .eq_ignore_ascii_case("Remote")
        {
            return Err(text.damaged(
                owner.title(),
                stream.offset,
                "its Stream is Remote, and nothing is ever fetched",
            ));
        }
        if !stream.closed {
            problems.push(text.damaged(
                owner.title(),
                stream.body.range.end,
                "its Stream is cut short",
            ));
        }
        if !stream.body.has_markup {
            return Ok(Self {
                text: text.clone(),
                range: stream.body.range.clone(),
                is_complete: stream.closed,
            });
        }
        let resolved = resolve_markup(text, owner, stream.body.range.clone(), problems)?;
        Ok(Self {
            range: 0..resolved.len(),
            text: resolved,
            is_complete: stream.closed,
        })
    }

    /// The first few lines of the data.
    pub fn head(&self) -> Result<Vec<u8>> {
        self.text
            .read(self.range.start..self.range.end.min(self.range.start + HEAD_BYTES))
    }
}

/// A copy of some text without its markup.
fn resolve_markup(
    text: &Text,
    owner: &Element,
    range: Range<u64>,
    problems: &mut Problems,
) -> Result<Text> {
    let mut reader = TextReader::new(text, range);
    let mut copy = SpillWriter::new(&text.runtime().memory);
    loop {
        let at = reader.position;
        match reader.peek(LONGEST_ENTITY)? {
            [] => return text.holding(copy),
            [b'\r', rest @ ..] => {
                let len = if rest.starts_with(b"\n") { 2 } else { 1 };
                copy.write(b"\n")?;
                reader.consume(len);
            }
            bytes @ [b'&', ..] => {
                let entity = entity_at(bytes);
                if entity.is_none() {
                    problems.push_with(|| {
                        text.damaged(owner.title(), at, "an unknown entity is not expanded")
                    });
                }
                let (character, len) = entity.unwrap_or(('&', 1));
                copy.write(character.encode_utf8(&mut [0; 4]).as_bytes())?;
                reader.consume(len);
            }
            [b'<', ..] => match Reader::from_reader(&mut reader).read_event_into(&mut Vec::new()) {
                Ok(Event::CData(data)) => copy.write(data.xml10_content().as_bytes())?,
                Ok(_) => {}
                Err(quick_xml::Error::Io(error)) => return Err(text.failed("Stream", at, error)),
                Err(error) => return Err(text.damaged(owner.title(), at, error)),
            },
            bytes => {
                let len = memchr::memchr3(b'\r', b'&', b'<', bytes).unwrap_or(bytes.len());
                copy.write(&bytes[..len])?;
                reader.consume(len);
            }
        }
    }
}
