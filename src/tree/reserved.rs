//! The names that gwfs adds to the folders of the source. An entry of the source that has one of them gives way.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub const ALL: &str = "@all";
pub const CHANNELS: &str = "@channels";
pub const FILES: &str = "@files";
pub const INFO_DIR: &str = "@info";
pub const HELP: &str = "@help.txt";
pub const STATUS_DIR: &str = ".gwfs";
pub const STATUS_FILE: &str = "status.json";

/// The names that resolve in every folder, and are listed at the root.
pub const IN_EVERY_FOLDER: [&str; 4] = [ALL, CHANNELS, FILES, INFO_DIR];

/// The suffix for an entry of the source whose name gwfs has reserved.
const YIELD_SUFFIX: &str = "~2";

/// Whether `name` is `@all` or `@channels`, under which the files of a folder are joined.
pub fn is_joined(name: &OsStr) -> bool {
    name == ALL || name == CHANNELS
}

/// Whether gwfs adds this name to every folder.
pub fn is_in_every_folder(name: &OsStr) -> bool {
    IN_EVERY_FOLDER.iter().any(|own| name == *own)
}

/// Whether a name is one of ours, or one of ours followed by any number of `~2`.
fn is_reserved(folder_depth: usize, name: &OsStr) -> bool {
    let mut stem = name.as_bytes();
    while let Some(shorter) = stem.strip_suffix(YIELD_SUFFIX.as_bytes()) {
        stem = shorter;
    }
    is_in_every_folder(OsStr::from_bytes(stem))
        || (folder_depth == 0 && [STATUS_DIR, HELP].iter().any(|own| stem == own.as_bytes()))
}

/// The name under which an entry of the source is shown. `folder_depth` is 0 for an entry of the root.
pub fn shown_name(folder_depth: usize, mut name: OsString) -> OsString {
    if is_reserved(folder_depth, &name) {
        name.push(YIELD_SUFFIX);
    }
    name
}

/// The path under which an entry of the source is shown, given its path from the root of the source.
pub fn shown_path(below_root: &Path) -> PathBuf {
    let names = below_root.iter().enumerate();
    names
        .map(|(depth, name)| shown_name(depth, name.into()))
        .collect()
}

/// The inverse of [`shown_name`].
pub fn source_name(folder_depth: usize, name: &OsStr) -> &OsStr {
    match name.as_bytes().strip_suffix(YIELD_SUFFIX.as_bytes()) {
        Some(shorter) if is_reserved(folder_depth, name) => OsStr::from_bytes(shorter),
        _ => name,
    }
}
