//! Text that comes from files: decoding it, and keeping it harmless where it is shown.

use std::borrow::Cow;
use std::fmt::Write;

use serde_json::Value;

/// Text of no stated encoding: UTF-8 where it is valid, and Latin-1 for any other byte, so that none is lost.
#[inline]
pub fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len() + 16);
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(
            &encoding_rs::WINDOWS_1252
                .decode_without_bom_handling(chunk.invalid())
                .0,
        );
    }
    text.into()
}

/// A path as one field of a line with tabs, which is safe on a terminal.
pub fn path_field(path: &str) -> String {
    printable(&path.replace('\\', "\\\\"))
}

/// Whether a terminal would act on the character, or reorder the text around it.
pub fn is_unsafe_to_show(c: char) -> bool {
    c.is_control() || is_layout_control(c)
}

/// The bidirectional controls, and Unicode's own line and paragraph separators.
pub fn is_layout_control(c: char) -> bool {
    matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with its unsafe characters spelt out, so that it is one harmless line.
pub fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe_to_show(c) {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line
}

/// Indented JSON that is safe on a terminal. A parser reads the same values from it.
pub fn printable_json(value: &Value) -> String {
    let mut text = String::new();
    for c in format!("{value:#}").chars() {
        // serde_json has escaped the line ends inside strings, so any that is left is layout.
        if c != '\n' && is_unsafe_to_show(c) {
            write!(text, "\\u{:04x}", u32::from(c)).expect("a String takes any write");
        } else {
            text.push(c);
        }
    }
    text
}

/// `name` without `suffix`, which may be in any letter case.
pub fn strip_suffix_in_any_case<'a>(name: &'a str, suffix: &str) -> Option<&'a str> {
    let (stem, end) = name.split_at_checked(name.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(stem)
}
