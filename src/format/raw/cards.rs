//! A header: cards of 80 bytes, up to END.
//!
//! A card is `KEYWORD = value / comment`, as in FITS. Writers quote numbers at will, so any value may be one.

use std::borrow::Cow;

use serde_json::Value;

use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_base::text::{decode_text, printable};
use gwfs_model::{EntryNames, Json};
use gwfs_storage::Source;

pub const CARD: usize = 80;
/// Real headers have about 80 cards.
const CARDS_PER_READ: u64 = 128;
/// What reading a usual header takes from the file.
pub const HEADER_READ_BYTES: u64 = CARDS_PER_READ * CARD as u64;

#[derive(Clone, Default)]
pub struct Cards(Vec<[u8; CARD]>);

fn has_keyword(card: &[u8]) -> bool {
    card.iter()
        .take(8)
        .all(|byte| byte.is_ascii_alphanumeric() || b"_- ".contains(byte))
}

/// Whether `bytes` are a card with a value, or the start of one.
pub fn starts_with_card(bytes: &[u8]) -> bool {
    let card = &bytes[..bytes.len().min(CARD)];
    card.get(8..10) == Some(b"= ")
        && card[0] != b' '
        && has_keyword(card)
        && !card.iter().any(|byte| (1..b' ').contains(byte))
}

fn keyword(card: &[u8; CARD]) -> &[u8] {
    card[..8].trim_ascii()
}

struct CardValue<'a> {
    text: Cow<'a, str>,
    is_quoted: bool,
}

/// All that comes before the first `end`.
fn up_to(end: u8, bytes: &[u8]) -> &[u8] {
    match memchr::memchr(end, bytes) {
        Some(position) => &bytes[..position],
        None => bytes,
    }
}

fn value(card: &[u8; CARD]) -> Option<CardValue<'_>> {
    let rest = up_to(0, card[8..].strip_prefix(b"=")?).trim_ascii();
    let Some(quoted) = rest.strip_prefix(b"'") else {
        return Some(CardValue {
            text: decode_text(up_to(b'/', rest).trim_ascii()),
            is_quoted: false,
        });
    };
    // Two quotes stand for one, and a single one ends the text.
    let mut end = 0;
    loop {
        match quoted[end..] {
            [b'\'', b'\'', ..] => end += 2,
            [b'\'', ..] | [] => break,
            _ => end += 1,
        }
    }
    Some(CardValue {
        text: decode_text(quoted[..end].trim_ascii())
            .replace("''", "'")
            .into(),
        is_quoted: true,
    })
}

impl CardValue<'_> {
    /// Any number may be quoted, so a quoted one is a number too, unless it looks like a label: `'0012'`.
    fn to_json(&self) -> Value {
        let is_label = self.is_quoted && matches!(self.text.as_bytes(), [b'0', b'0'..=b'9', ..]);
        match (self.text.parse::<i64>(), self.text.parse::<f64>()) {
            (Ok(integer), _) if !is_label => integer.into(),
            (_, Ok(real)) if !is_label && real.is_finite() => real.into(),
            _ => self.text.as_ref().into(),
        }
    }
}

fn real(text: &str) -> Option<f64> {
    // FITS allows Fortran's D for the exponent.
    match text
        .parse::<f64>()
        .or_else(|_| text.replace(['D', 'd'], "e").parse())
    {
        Ok(value) if value.is_finite() => Some(value),
        _ => None,
    }
}

fn integer(text: &str) -> Option<i64> {
    if let Ok(value) = text.parse() {
        return Some(value);
    }
    let is_exactly_whole = |value: &f64| value.fract() == 0.0 && value.abs() < 9e15;
    real(text)
        .filter(is_exactly_whole)
        .map(|value| value as i64)
}

impl Cards {
    pub fn read(source: &Source, number: usize, offset: u64) -> Result<Self> {
        let damaged = |cause: &str| source.damaged(format_args!("header {number}"), offset, cause);
        let mut cards = Self::default();
        loop {
            let from = offset + (cards.0.len() * CARD) as u64;
            let bytes =
                source.read_vec(from..source.len().min(from + CARDS_PER_READ * CARD as u64))?;
            for card in bytes.as_chunks().0 {
                let count = cards.0.len();
                if keyword(card) == b"END" {
                    return Ok(cards);
                }
                if !card[..8].iter().all(|byte| (b' '..=b'~').contains(byte)) {
                    return Err(damaged(&format!("card {count} has no keyword")));
                }
                if count == limits::RAW_CARDS {
                    return Err(damaged(&format!("it passes the limit of {count} cards")));
                }
                cards.0.push(*card);
            }
            if from + bytes.len() as u64 == source.len() {
                return Err(damaged("the file ends before its END card"));
            }
        }
    }

    /// The cards as they are stored, without END.
    pub fn as_stored(&self) -> &[u8] {
        self.0.as_flattened()
    }

    pub fn from_stored(bytes: &[u8]) -> Self {
        Self(bytes.as_chunks().0.into())
    }

    /// The length of the cards: with END, without padding.
    pub fn byte_len(&self) -> u64 {
        ((self.0.len() + 1) * CARD) as u64
    }

    fn values<'a>(&'a self, key: &str) -> impl Iterator<Item = Cow<'a, str>> {
        let named = self
            .0
            .iter()
            .filter(move |card| keyword(card).eq_ignore_ascii_case(key.as_bytes()));
        named
            .filter_map(|card| Some(value(card)?.text))
            .filter(|text| !text.is_empty())
    }

    /// The value of a card, as text. Empty if there is no such card.
    pub fn text(&self, key: &str) -> String {
        self.values(key).next().unwrap_or_default().into_owned()
    }

    /// Readers differ on which of two cards counts, so they must agree.
    fn number<T: PartialEq>(
        &self,
        key: &str,
        parse: fn(&str) -> Option<T>,
    ) -> std::result::Result<Option<T>, String> {
        let mut texts = self.values(key);
        let Some(text) = texts.next() else {
            return Ok(None);
        };
        let Some(first) = parse(&text) else {
            return Err(format!(
                "{key} is '{text}', which is not the kind of number that it needs"
            ));
        };
        if texts.any(|other| parse(&other).as_ref() != Some(&first)) {
            return Err(format!("{key} is given twice, with different values"));
        }
        Ok(Some(first))
    }

    pub fn integer(&self, key: &str) -> std::result::Result<Option<i64>, String> {
        self.number(key, integer)
    }

    pub fn real(&self, key: &str) -> std::result::Result<Option<f64>, String> {
        self.number(key, real)
    }

    /// The value of a card that the samples can do without. A fault is noted, and the card then counts as absent.
    pub fn optional<T>(
        read: std::result::Result<Option<T>, String>,
        faults: &mut Vec<String>,
    ) -> Option<T> {
        read.unwrap_or_else(|fault| {
            faults.push(format!("{fault}; the card is ignored"));
            None
        })
    }

    /// A keyword that is repeated is numbered, as in a directory.
    pub fn to_json(&self) -> Json {
        let mut names = EntryNames::default();
        let mut json = Json::new();
        for card in &self.0 {
            if let Some(value) = value(card) {
                json.insert(
                    names.push(&decode_text(keyword(card))).to_owned(),
                    value.to_json(),
                );
            }
        }
        json
    }

    /// A card a line.
    pub fn lines(&self) -> Vec<u8> {
        let line =
            |card: &[u8; CARD]| printable(decode_text(card).trim_end_matches([' ', '\0'])) + "\n";
        self.0
            .iter()
            .map(line)
            .chain(["END\n".into()])
            .collect::<String>()
            .into_bytes()
    }

    pub fn remove(&mut self, key: &str) {
        self.0
            .retain(|card| !keyword(card).eq_ignore_ascii_case(key.as_bytes()));
    }

    /// Puts the card last, in place of any of that keyword.
    pub fn set(&mut self, key: &str, value: impl std::fmt::Display) {
        self.remove(key);
        let text = value.to_string();
        let text = if text.starts_with('\'') {
            format!("{key:8}= {text}")
        } else {
            format!("{key:8}= {text:>20}")
        };
        let mut card = [b' '; CARD];
        for (out, byte) in card.iter_mut().zip(text.bytes()) {
            *out = byte;
        }
        self.0.push(card);
    }

    /// The header as other programs can read it: they trip over any keyword that begins with END.
    pub fn encode(&self) -> Vec<u8> {
        let plain = self.0.iter().filter(|card| {
            !card.starts_with(b"END") && starts_with_card(&card[..]) && card.is_ascii()
        });
        let mut bytes = Vec::new();
        for card in plain {
            bytes.extend_from_slice(card);
        }
        bytes.extend_from_slice(format!("{:CARD$}", "END").as_bytes());
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cards(lines: &[&str]) -> Cards {
        Cards(
            lines
                .iter()
                .map(|line| format!("{line:80}").into_bytes().try_into().unwrap())
                .collect(),
        )
    }

    #[test]
    fn values_in_every_spelling() {
        let cards = cards(&[
            "NBITS   = '8       '",
            "SCANLEN = 25. / seconds",
            "TBIN    = 2D-06",
            "NOTE    = 'a=b/c ''x'' '",
            "COMMENT hi",
        ]);
        assert_eq!(cards.integer("NBITS"), Ok(Some(8)));
        assert_eq!(cards.integer("SCANLEN"), Ok(Some(25)));
        assert_eq!(cards.real("TBIN"), Ok(Some(2e-6)));
        assert_eq!(cards.text("NOTE"), "a=b/c 'x'");
        assert_eq!(cards.integer("NPOL"), Ok(None));
        assert!(cards.integer("NOTE").is_err());
    }

    #[test]
    fn a_repeated_card_must_agree() {
        assert_eq!(
            cards(&["NPOL    = 4", "NPOL    = '4'"]).integer("NPOL"),
            Ok(Some(4))
        );
        assert!(
            cards(&["NPOL    = 4", "NPOL    = 1"])
                .integer("NPOL")
                .unwrap_err()
                .contains("twice")
        );
    }
}
