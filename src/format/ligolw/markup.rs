//! What XML resolves before a Stream is tokenised: entities, line ends, comments and CDATA.

use std::borrow::Cow;
use std::io::BufRead;
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::events::Event;

use super::element::Element;
use super::text::{Text, TextReader};
use crate::base::error::{Problems, Result};
use crate::storage::SpillWriter;

const LONGEST_ENTITY: usize = 32;

/// XML's own entities, and the one more that metaio knows.
pub fn resolve_entity(name: &[u8]) -> Option<char> {
    let code = |digits: &[u8], radix| {
        u32::from_str_radix(str::from_utf8(digits).ok()?, radix).ok().and_then(char::from_u32)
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
    let (mut text, mut rest) = (String::new(), value);
    while let Some(at) = rest.find('&') {
        let (character, len) = entity_at(&rest.as_bytes()[at..]).unwrap_or(('&', 1));
        text.push_str(&rest[..at]);
        text.push(character);
        rest = &rest[at + len..];
    }
    if text.is_empty() { value.into() } else { (text + rest).into() }
}

/// A Stream's data, with no markup left.
#[derive(Clone)]
pub struct StreamData {
    pub text: Text,
    pub range: Range<u64>,
    /// False if the document is cut inside the Stream, so that the last token may be half of one.
    pub complete: bool,
}

impl StreamData {
    /// The data of a Table, an Array or a loose Stream.
    pub fn of(
        text: &Text,
        owner: &Element,
        stream: Option<&Element>,
        problems: &mut Problems,
    ) -> Result<Self> {
        let Some(stream) = stream else {
            let cut = || text.damaged(owner.title(), owner.offset, "it is cut short before its Stream");
            return owner
                .closed
                .then(|| Self { text: text.clone(), range: 0..0, complete: true })
                .ok_or_else(cut);
        };
        if stream.attribute("Type").is_some_and(|kind| kind.eq_ignore_ascii_case("Remote")) {
            return Err(text.damaged(
                owner.title(),
                stream.offset,
                "its Stream is Remote, and nothing is ever fetched",
            ));
        }
        if !stream.closed {
            problems.push(text.damaged(owner.title(), stream.body.range.end, "its Stream is cut short"));
        }
        if !stream.body.has_markup {
            return Ok(Self {
                text: text.clone(),
                range: stream.body.range.clone(),
                complete: stream.closed,
            });
        }
        let (mut reader, mut spill) =
            (TextReader::new(text, stream.body.range.clone()), SpillWriter::new(&text.source.runtime));
        loop {
            let at = reader.position;
            let used = match reader.peek(LONGEST_ENTITY)? {
                [] => break,
                [b'\r', rest @ ..] => {
                    spill.write(b"\n").map(|()| 1 + usize::from(rest.starts_with(b"\n")))?
                }
                bytes @ [b'&', ..] => {
                    let (character, len) = entity_at(bytes).unwrap_or_else(|| {
                        problems.push_with(|| {
                            text.damaged(owner.title(), at, "an unknown entity is not expanded")
                        });
                        ('&', 1)
                    });
                    spill.write(character.encode_utf8(&mut [0; 4]).as_bytes()).map(|()| len)?
                }
                [b'<', ..] => match Reader::from_reader(&mut reader).read_event_into(&mut Vec::new()) {
                    Ok(Event::CData(data)) => spill.write(data.xml10_content().as_bytes()).map(|()| 0)?,
                    Ok(_) => 0,
                    Err(quick_xml::Error::Io(error)) => return Err(text.failed("Stream", at, error)),
                    Err(error) => return Err(text.damaged(owner.title(), at, error)),
                },
                bytes => {
                    let len = memchr::memchr3(b'\r', b'&', b'<', bytes).unwrap_or(bytes.len());
                    spill.write(&bytes[..len]).map(|()| len)?
                }
            };
            reader.consume(used);
        }
        Ok(Self { range: 0..spill.len(), text: text.holding(spill)?, complete: stream.closed })
    }
}
