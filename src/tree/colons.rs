//! LAL, make and scp give a colon a meaning, so `%3A` may stand for one. With `names=portable` it is listed so.
//! gwpy splits a path at each comma, so `%2C` may stand for that.

use crate::model::NAME_MAX;

pub const ENCODED: &str = "%3A";

/// No entry inside a data file has either in its own name, as `%` is itself encoded there.
pub fn restored(name: &str) -> String {
    name.replace(ENCODED, ":").replace("%2C", ",")
}

/// None if the name has no colon, or if the result would be too long or would not lead back to it.
pub fn encoded(name: &str) -> Option<String> {
    let is_wanted = name.contains(':') && restored(name) == name;
    is_wanted
        .then(|| name.replace(':', ENCODED))
        .filter(|encoded| encoded.len() <= NAME_MAX)
}
