//! The tokens of a text Stream.
//!
//! `plain_next` is the whole grammar. The other paths look at 64 bytes at a time, as bit masks, and take only
//! the common cases. A test holds them to the plain one.

use gwfs_base::simd::{between, equal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    Byte(u8),
    WhiteSpace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Null,
    Bare(&'a [u8]),
    /// A quoted token, with its backslashes.
    Quoted(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// No whole token is left.
    End,
    Fault(&'static str),
}

pub const NO_DELIMITER: Stop = Stop::Fault("a delimiter is missing");

/// The most digits and points that a token may have and be sure to fit its column.
#[derive(Clone, Copy)]
pub struct Decimals {
    pub digits: u32,
    pub points: u32,
}

pub struct Tokens<'a> {
    bytes: &'a [u8],
    pub at: usize,
    delimiter: Delimiter,
    /// Whether the end of `bytes` also ends a token.
    is_final: bool,
    /// The delimiters at or after `at` among the 64 bytes from `window` on.
    window: usize,
    marks: u64,
}

#[inline]
pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

#[inline(always)]
fn without_lowest_bit(mask: u64) -> u64 {
    mask & (mask - 1)
}

/// All the bits below the lowest that is set, or all if none is.
#[inline(always)]
fn below_lowest_bit(mask: u64) -> u64 {
    mask.wrapping_sub(1) & !mask
}

impl<'a> Tokens<'a> {
    pub fn new(bytes: &'a [u8], delimiter: Delimiter, is_final: bool) -> Self {
        let mut tokens = Self {
            bytes,
            at: 0,
            delimiter,
            is_final,
            window: 0,
            marks: 0,
        };
        tokens.seek(0);
        tokens
    }

    #[inline(always)]
    fn load(&mut self, window: usize) {
        let bytes = &self.bytes[window.min(self.bytes.len())..];
        self.window = window;
        self.marks = match self.delimiter {
            Delimiter::Byte(delimiter) => equal(bytes, delimiter),
            Delimiter::WhiteSpace => {
                equal(bytes, b' ') | between(bytes, b'\t', b'\n') | equal(bytes, b'\r')
            }
        };
    }

    #[inline(always)]
    fn seek(&mut self, at: usize) {
        self.at = at;
        match at.wrapping_sub(self.window) {
            ahead @ 1..64 => self.marks &= u64::MAX << ahead,
            _ => self.load(at),
        }
    }

    #[inline(always)]
    fn next_delimiter(&mut self) -> Option<usize> {
        while self.marks == 0 {
            if self.window + 64 >= self.bytes.len() {
                return None;
            }
            self.load(self.window + 64);
        }
        Some(self.window + self.marks.trailing_zeros() as usize)
    }

    #[inline(always)]
    pub fn next(&mut self) -> Result<Token<'a>, Stop> {
        if let Some(end) = self.next_delimiter()
            && let Some(token) = self.simple_token_up_to(end)
        {
            self.at = end + 1;
            self.marks = without_lowest_bit(self.marks);
            return Ok(token);
        }
        let (token, next) = self.plain_next()?;
        self.seek(next);
        Ok(token)
    }

    /// Nearly every token runs up to the next delimiter, and is bare or a short string with no escape.
    #[inline(always)]
    fn simple_token_up_to(&self, end: usize) -> Option<Token<'a>> {
        let mut text = &self.bytes[self.at..end];
        while let [first, rest @ ..] = text
            && is_space(*first)
        {
            text = rest;
        }
        match text {
            [first, ..] if *first > b'\'' && text[text.len() - 1] > b' ' => Some(Token::Bare(text)),
            [b'"', inner @ .., b'"'] if inner.len() < 64 => {
                let ahead = &self.bytes[end - 1 - inner.len()..];
                let first_special = (equal(ahead, b'"') | equal(ahead, b'\\')).trailing_zeros();
                (first_special as usize == inner.len()).then_some(Token::Quoted(inner))
            }
            _ => None,
        }
    }

    /// Passes over tokens for as long as each is a plain decimal that its column allows, and says how many.
    /// It looks at 64 bytes at a time, and at no single one.
    #[inline(always)]
    pub fn pass_decimals(&mut self, columns: &[Decimals]) -> usize {
        let Delimiter::Byte(delimiter) = self.delimiter else {
            return 0;
        };
        let mut at = self.at;
        let mut passed = 0;
        loop {
            let ahead = &self.bytes[at..];
            let mut marks = equal(ahead, delimiter);
            let points = equal(ahead, b'.');
            let others = !(between(ahead, b'0', b'9') | points | marks);
            // Only the tokens before the first other byte can be plain.
            marks &= below_lowest_bit(others);
            let mut start = 0;
            while let Some(column) = columns.get(passed).filter(|_| marks != 0) {
                let end = marks.trailing_zeros();
                let own_points = (points >> start & ((1 << (end - start)) - 1)).count_ones();
                let own_digits = end - start - own_points;
                // A token with no digit wraps round, and so fails the same comparison as one with too many.
                if own_digits.wrapping_sub(1) >= column.digits || own_points > column.points {
                    break;
                }
                start = end + 1;
                marks = without_lowest_bit(marks);
                passed += 1;
            }
            at += start as usize;
            if start == 0 || marks != 0 || others != 0 {
                break;
            }
        }
        if passed > 0 {
            self.seek(at);
        }
        passed
    }

    /// The whole grammar, a byte at a time: the next token, and where the one after it starts.
    fn plain_next(&self) -> Result<(Token<'a>, usize), Stop> {
        let bytes = self.bytes;
        let skip_space = |at: usize| {
            at + bytes[at..]
                .iter()
                .take_while(|byte| is_space(**byte))
                .count()
        };
        let start = skip_space(self.at);
        let (token, end) = match *bytes.get(start).ok_or(Stop::End)? {
            quote @ (b'"' | b'\'') => {
                let unclosed = if self.is_final {
                    Stop::Fault("a quote is never closed")
                } else {
                    Stop::End
                };
                let mut end = start + 1;
                loop {
                    end += bytes
                        .get(end..)
                        .and_then(|rest| memchr::memchr2(quote, b'\\', rest))
                        .ok_or(unclosed)?;
                    if bytes[end] == quote {
                        break (Token::Quoted(&bytes[start + 1..end]), end + 1);
                    }
                    end += 2;
                }
            }
            _ => {
                let ends = |byte: &u8| {
                    if let Delimiter::Byte(delimiter) = self.delimiter {
                        *byte == delimiter
                    } else {
                        is_space(*byte)
                    }
                };
                let end = bytes[start..]
                    .iter()
                    .position(ends)
                    .map_or(bytes.len(), |len| start + len);
                let text = bytes[start..end].trim_ascii_end();
                (
                    if text.is_empty() {
                        Token::Null
                    } else {
                        Token::Bare(text)
                    },
                    end,
                )
            }
        };
        let after = if self.delimiter == Delimiter::WhiteSpace {
            end
        } else {
            skip_space(end)
        };
        match bytes.get(after) {
            None if self.is_final => Ok((token, after)),
            None => Err(Stop::End),
            Some(&byte) if self.delimiter == Delimiter::Byte(byte) || is_space(byte) => {
                Ok((token, after + 1))
            }
            Some(_) => Err(NO_DELIMITER),
        }
    }

    /// Passes over tokens that are known to be well formed, by counting delimiters up to each quote.
    #[inline(always)]
    pub fn skip(&mut self, mut count: usize) {
        while count > 0 {
            count -= self.skip_unquoted(count);
            if count > 0 {
                count = if self.next().is_ok() { count - 1 } else { 0 };
            }
        }
    }

    /// Passes over up to `most` tokens, as far as the first quote, and says how many.
    #[inline(always)]
    fn skip_unquoted(&mut self, most: usize) -> usize {
        let Delimiter::Byte(delimiter) = self.delimiter else {
            return 0;
        };
        let mut at = self.at;
        let mut passed = 0;
        // The windows are evenly spaced, so that the processor need not wait for one to load the next.
        for window in (self.at..self.bytes.len()).step_by(64) {
            let ahead = &self.bytes[window..];
            let quotes = equal(ahead, b'"') | equal(ahead, b'\'');
            let mut marks = equal(ahead, delimiter) & below_lowest_bit(quotes);
            let found = marks.count_ones() as usize;
            if passed + found >= most {
                for _ in passed + 1..most {
                    marks = without_lowest_bit(marks);
                }
                self.seek(window + marks.trailing_zeros() as usize + 1);
                return most;
            }
            if found > 0 {
                at = window + marks.ilog2() as usize + 1;
                passed += found;
            }
            if quotes != 0 {
                break;
            }
        }
        self.seek(at);
        passed
    }

    /// Whether only white space is left after `at`.
    pub fn is_blank_from(&self, at: usize) -> bool {
        self.bytes[at..].iter().all(|byte| is_space(*byte))
    }
}

#[cfg(test)]
mod tests {
    use super::Token::*;
    use super::*;

    fn all(text: &str, delimiter: Delimiter) -> (Vec<Token<'_>>, Stop) {
        let (mut tokens, mut found) = (Tokens::new(text.as_bytes(), delimiter, true), Vec::new());
        loop {
            match tokens.next() {
                Ok(token) => found.push(token),
                Err(stop) => return (found, stop),
            }
        }
    }

    #[test]
    fn the_rules_of_the_format() {
        let comma = Delimiter::Byte(b',');
        assert_eq!(
            all(" 1 ,, \"a,\\\" b\",\n'',2,\n", comma),
            (
                vec![
                    Bare(b"1"),
                    Null,
                    Quoted(b"a,\\\" b"),
                    Quoted(b""),
                    Bare(b"2")
                ],
                Stop::End
            )
        );
        assert_eq!(all("1,,", comma).0, [Bare(b"1"), Null]);
        assert_eq!(
            all("\t1  \"a b\"\n2", Delimiter::WhiteSpace).0,
            [Bare(b"1"), Quoted(b"a b"), Bare(b"2")]
        );
        assert_eq!(all("\"a\"\"b\",1", comma), (vec![], NO_DELIMITER));
        assert_eq!(
            all("1,\"a\\\"", comma).1,
            Stop::Fault("a quote is never closed")
        );
    }

    #[test]
    fn the_quick_paths_equal_the_plain_one() {
        let mut random = fastrand::Rng::with_seed(4);
        let long = "9".repeat(150);
        let longest_simple_string = format!("\"{}\"", "x".repeat(63));
        let long_string = format!("\"{}\\\",\"", "x".repeat(64));
        let words = [
            "0",
            "12.5",
            ".5",
            ".",
            "1.2.3",
            "1234",
            "1.5e3",
            "",
            " 7 ",
            "\n\t8",
            "\"a,b\"",
            "'c \\' d'",
            "o'clock",
            " \"x\" ",
            "\"\"",
            "\n\t\"H1\"",
            "\"a\\\",\"",
            "\"a\\\\\"",
            "\"it's\"",
            &longest_simple_string,
            &long_string,
            &long,
            "\",,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,,\"",
        ];
        for round in 0..3000 {
            let (delimiter, joint) = if round % 3 == 0 {
                (Delimiter::WhiteSpace, " ")
            } else {
                (Delimiter::Byte(b','), ",")
            };
            let text = (0..random.usize(..80))
                .map(|_| words[random.usize(..words.len())])
                .collect::<Vec<_>>()
                .join(joint);
            let (mut plain, mut want) = (Tokens::new(text.as_bytes(), delimiter, true), Vec::new());
            while let Ok((token, next)) = plain.plain_next() {
                plain.at = next;
                want.push(token);
            }
            assert_eq!(all(&text, delimiter).0, want, "{text}");
            let mut tokens = Tokens::new(text.as_bytes(), delimiter, true);
            let passed = tokens.pass_decimals(
                &[Decimals {
                    digits: 3,
                    points: 1,
                }; 50],
            );
            let is_decimal = |token: &Token| matches!(token, Bare(b"0" | b"12.5" | b".5"));
            assert!(want[..passed].iter().all(is_decimal), "{text}");
            assert_eq!(tokens.next().ok(), want.get(passed).copied(), "{text}");
            let (mut tokens, mut index) = (Tokens::new(text.as_bytes(), delimiter, true), 0);
            while index < want.len() {
                let count = random.usize(..30);
                tokens.skip(count);
                assert_eq!(
                    tokens.next().ok(),
                    want.get(index + count).copied(),
                    "{text}"
                );
                index += count + 1;
            }
        }
    }
}
