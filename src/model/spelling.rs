//! Other spellings of a name, for programs that give some characters in a path a meaning of their own.
//!
//! LAL, make and scp split a path at a colon, gwpy at a comma, and FrameL at a space. FrameL and gwpy expand a star.
//! Each of the four may be written percent-encoded. No entry inside a data file has such a code in its own name, as `%`
//! is itself encoded there.

use super::NAME_MAX;

pub const ENCODED_COLON: &str = "%3A";

const CODES: [(&str, &str); 4] = [
    (":", ENCODED_COLON),
    (",", "%2C"),
    (" ", "%20"),
    ("*", "%2A"),
];

/// The name with each of the four codes as its character.
pub fn restored(name: &str) -> String {
    let mut name = name.to_owned();
    if name.contains('%') {
        for (character, code) in CODES {
            name = name.replace(code, character);
        }
    }
    name
}

/// The name as `names=portable` lists it, with its colons encoded. None if it is listed as it is.
pub fn portable(name: &str) -> Option<String> {
    encoded(name, &CODES[..1])
}

/// The name with all four characters encoded. None if it has to stay as it is.
pub fn fully_encoded(name: &str) -> Option<String> {
    encoded(name, &CODES)
}

/// The name with some characters replaced by their codes. None if there is nothing to encode, or if the result would be
/// too long or would not lead back to the name.
fn encoded(name: &str, codes: &[(&str, &str)]) -> Option<String> {
    let mut spelt = name.to_owned();
    for (character, code) in codes {
        spelt = spelt.replace(character, code);
    }
    (spelt != name && spelt.len() <= NAME_MAX && restored(name) == name).then_some(spelt)
}
