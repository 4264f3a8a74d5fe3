//! `fingerprint` in info.json, and the directory `fingerprint=<it>`, which is its parent for as long as that is made
//! from the same files.

use std::ffi::OsStr;
use std::sync::Arc;

use serde_json::Value;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::text::printable_json;
use gwfs_model::{Content, Json, Node};

pub const INFO: &str = "info.json";
const KEY: &str = "fingerprint";
const DIGITS: usize = 16;

fn text(fingerprint: u64) -> String {
    format!("{fingerprint:0DIGITS$x}")
}

/// An info.json with `more` keys and its fingerprint. Views make it, and know nothing of files and their versions.
pub fn added_to(info: Arc<dyn Content>, fingerprint: Option<u64>, mut more: Json) -> Node {
    more.insert(KEY.into(), fingerprint.map(text).into());
    let more = printable_json(&Value::Object(more));
    Node::text(move || {
        let mut json = vec![0; info.len()? as usize];
        info.read(0, &mut json)?;
        let members = json
            .strip_suffix(b"\n}\n")
            .expect("info.json is an object with keys");
        let added = more.strip_prefix('{').expect("it is an object");
        Ok([members, b",", added.as_bytes(), b"\n"].concat())
    })
}

/// What follows `fingerprint=`. None for any other name.
pub fn asked_by(name: &str) -> Option<&str> {
    name.strip_prefix(KEY)?.strip_prefix('=')
}

/// Fails with `Changed` unless a directory's `own` fingerprint is the one that is asked for.
pub fn require(asked: &str, own: Option<u64>) -> Result<()> {
    if !is_well_formed(asked) {
        let cause =
            format_args!("{KEY}={asked}: a fingerprint has {DIGITS} hex digits; see {INFO}");
        return Err(Error::new(ErrorKind::NotFound, cause));
    }
    if own.is_some_and(|own| text(own).eq_ignore_ascii_case(asked)) {
        return Ok(());
    }
    let cause = format_args!("{KEY}={asked}: the directory is made from other files now");
    Err(Error::new(ErrorKind::Changed, cause))
}

/// Turns the absence of a directory into `Changed`, if one of the names below it asks for a fingerprint. Zarr takes a
/// chunk that is absent for one that is empty, and would fill it in without a word.
pub fn stale_if_absent(error: Error, names_below: &[&OsStr]) -> Error {
    let is_fingerprint =
        |name: &&&OsStr| name.to_str().and_then(asked_by).is_some_and(is_well_formed);
    match names_below.iter().find(is_fingerprint) {
        Some(name) if error.is_absence() => {
            let cause = format_args!("{}: its directory is gone: {error}", name.display());
            Error::new(ErrorKind::Changed, cause)
        }
        _ => error,
    }
}

fn is_well_formed(fingerprint: &str) -> bool {
    fingerprint.len() == DIGITS && fingerprint.bytes().all(|byte| byte.is_ascii_hexdigit())
}
