//! Type names, and tokens as values of a type.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};

use super::tokens::{Decimals, Token, is_space};
use gwfs_base::text::decode_text;
use gwfs_model::{Cell, ColumnKind, Dtype};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Number(Dtype),
    Text,
    Blob,
    /// `ilwd:char_u`: bytes with octal escapes.
    Escaped,
}

impl Type {
    /// An unknown type is shown as text.
    pub fn named(name: Option<&str>) -> Self {
        Self::Number(
            match name.unwrap_or("").trim().to_ascii_lowercase().as_str() {
                "byte" => Dtype::I8,
                "int_2s" | "short" => Dtype::I16,
                "int_2u" => Dtype::U16,
                "int_4s" | "int" => Dtype::I32,
                "int_4u" => Dtype::U32,
                "int_8s" | "long" => Dtype::I64,
                "int_8u" => Dtype::U64,
                "real_4" | "real4" | "float" => Dtype::F32,
                "real_8" | "real8" | "double" => Dtype::F64,
                "complex_8" | "floatcomplex" | "complexfloat" => Dtype::C64,
                "complex_16" | "doublecomplex" | "complexdouble" => Dtype::C128,
                "blob" => return Self::Blob,
                "ilwd:char_u" | "char_u" => return Self::Escaped,
                _ => return Self::Text,
            },
        )
    }

    pub fn kind(self) -> ColumnKind {
        match self {
            Self::Number(dtype) => ColumnKind::Number(dtype),
            Self::Text => ColumnKind::Text,
            Self::Blob | Self::Escaped => ColumnKind::Bytes,
        }
    }

    /// Passes a token's value to `visit`; false if it is not of this type.
    #[inline]
    pub fn convert(self, token: Token, scratch: &mut Vec<u8>, visit: impl FnOnce(Cell)) -> bool {
        scratch.clear();
        let (Token::Bare(bytes) | Token::Quoted(bytes)) = token else {
            visit(Cell::Null);
            return true;
        };
        let cell = match self {
            Self::Number(dtype) => number(dtype, bytes, scratch).map(|()| Cell::Number(scratch)),
            Self::Blob => blob(bytes, scratch).map(|()| Cell::Bytes(scratch)),
            Self::Escaped => octal(bytes, scratch).map(|()| Cell::Bytes(scratch)),
            Self::Text => {
                let unquoted = if let Token::Quoted(_) = token {
                    unquote(bytes)
                } else {
                    bytes.into()
                };
                visit(Cell::Text(&decode_text(&unquoted)));
                return true;
            }
        };
        let Some(cell) = cell else { return false };
        visit(cell);
        true
    }

    pub fn decimals(self) -> Decimals {
        match self {
            // 2, 4, 9 and 18 digits.
            Self::Number(dtype) if dtype.is_integer() => Decimals {
                digits: dtype.word() as u32 * 9 / 4,
                points: 0,
            },
            Self::Number(_) | Self::Text => Decimals {
                digits: 64,
                points: 1,
            },
            Self::Blob | Self::Escaped => Decimals {
                digits: 0,
                points: 0,
            },
        }
    }

    /// Whether a bare token is certainly of this type, without converting it.
    #[inline]
    pub fn plainly_fits(self, bytes: &[u8]) -> bool {
        let digits = |bytes: &[u8]| {
            bytes
                .iter()
                .take_while(|byte| byte.is_ascii_digit())
                .count()
        };
        let Self::Number(dtype) = self else {
            return false;
        };
        let whole = digits(bytes);
        if whole == bytes.len() {
            return whole <= self.decimals().digits as usize;
        }
        let bytes = bytes.strip_prefix(b"-").unwrap_or(bytes);
        let whole = if whole > 0 { whole } else { digits(bytes) };
        let rest = &bytes[whole..];
        let rest = rest
            .strip_prefix(b".")
            .map_or(rest, |fraction| &fraction[digits(fraction)..]);
        let exponent = match rest {
            [b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..] => {
                !exponent.is_empty() && digits(exponent) == exponent.len()
            }
            rest => rest.is_empty(),
        };
        whole > 0 && exponent && !dtype.is_integer()
    }
}

/// Appends a number; a complex one is `RE+iIM`, or a lone real.
#[inline]
pub fn number(dtype: Dtype, bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let Ok(text) = str::from_utf8(bytes.trim_ascii()) else {
        return None;
    };
    if !dtype.is_complex() {
        return dtype.parse_part(text, out);
    }
    // A lone `+inf` is no imaginary part.
    let joint = text.get(1..).and_then(|rest| rest.find("+i"));
    let (real, imaginary) = joint.map_or((text, "0"), |at| {
        (&text[..at + 1], text[at + 3..].trim_ascii())
    });
    dtype.parse_part(real, out)?;
    dtype.parse_part(imaginary, out)
}

/// A backslash protects the next character, whatever it is.
fn unquote(bytes: &[u8]) -> Cow<'_, [u8]> {
    if !bytes.contains(&b'\\') {
        return bytes.into();
    }
    let mut unquoted = Vec::new();
    let mut is_protected = false;
    for &byte in bytes {
        is_protected = byte == b'\\' && !is_protected;
        if !is_protected {
            unquoted.push(byte);
        }
    }
    unquoted.into()
}

fn blob(bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    // igwn-ligolw 2.1.1 writes Python's spelling of bytes by mistake.
    let bytes = bytes
        .strip_prefix(b"b'")
        .and_then(|inner| inner.strip_suffix(b"'"))
        .unwrap_or(bytes);
    let packed: Vec<u8> = bytes
        .iter()
        .copied()
        .filter(|byte| !is_space(*byte))
        .collect();
    // The caller reports the token, which says more than the decoder could.
    STANDARD_PAD_INDIFFERENT.decode_vec(packed, out).ok()
}

fn octal(mut bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    // igwn-ligolw writes base64 here.
    if STANDARD.decode_vec(bytes, out).is_ok() {
        return Some(());
    }
    out.clear();
    loop {
        let (byte, rest) = match bytes {
            [] => return Some(()),
            [
                b'\\',
                a @ b'0'..=b'7',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                rest @ ..,
            ] => (
                Some((a - b'0').checked_mul(64)? + 8 * (b - b'0') + (c - b'0')),
                rest,
            ),
            [b'\\', byte, rest @ ..] => (Some(*byte), rest),
            [byte, rest @ ..] => (Some(*byte).filter(|byte| !is_space(*byte)), rest),
        };
        out.extend(byte);
        bytes = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_plainly_fits_also_converts() {
        let (mut random, mut fitted) = (fastrand::Rng::with_seed(5), 0);
        for _ in 0..200_000 {
            let token: Vec<u8> = (0..random.usize(1..7))
                .map(|_| b"0123456789999-+.eE"[random.usize(..18)])
                .collect();
            for dtype in [Dtype::I8, Dtype::U16, Dtype::I16, Dtype::F32, Dtype::C128] {
                if Type::Number(dtype).plainly_fits(&token) {
                    fitted += 1;
                    assert!(
                        number(dtype, &token, &mut Vec::new()).is_some(),
                        "{token:?}"
                    );
                }
            }
        }
        assert!(fitted > 100_000);
    }

    #[test]
    fn complex_numbers_split_at_the_first_plus_i() {
        for (text, parts) in [
            ("1e+10+i-1e+05", [1e10, -1e5]),
            ("+inf", [f64::INFINITY, 0.0]),
            ("2+i  3", [2.0, 3.0]),
            ("-inf+iinf", [f64::NEG_INFINITY, f64::INFINITY]),
        ] {
            let mut out = Vec::new();
            number(Dtype::C128, text.as_bytes(), &mut out).unwrap();
            assert_eq!(out, parts.map(f64::to_le_bytes).concat(), "{text}");
        }
    }
}
