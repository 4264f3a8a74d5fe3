//! The listings of folders in the saved index. One is used while its folder is the same version.
//!
//! A server's folders have no versions, so their listings are not saved.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use serde_bytes::{ByteBuf, Bytes};

use crate::freshness::is_long_unchanged;
use crate::mirror::{FolderEntry, Mirror, SourceEntry};
use gwfs_base::error::Result;
use gwfs_model::Kind;
use gwfs_saved::{IndexKey, Saved, SavedIndex};

const TOPIC: &str = "listing";
/// A request waits no longer than this only so that a listing can be saved.
pub const BRIEF_WAIT: Duration = Duration::from_millis(20);
/// An entry's kind is saved as its place here.
const KINDS: [Option<Kind>; 3] = [None, Some(Kind::File), Some(Kind::Directory)];

fn in_index<'a>(mirror: &'a Mirror, folder: &SourceEntry) -> Option<(&'a SavedIndex, IndexKey)> {
    let index = mirror.runtime.index()?;
    if folder.list.is_some() || folder.is_remote() {
        return None;
    }
    Some((
        index,
        mirror.storage.index_key(&folder.real, &folder.version)?,
    ))
}

pub fn find(mirror: &Mirror, folder: &SourceEntry) -> Option<Vec<FolderEntry>> {
    let (index, index_key) = in_index(mirror, folder)?;
    let saved: Vec<(ByteBuf, u8)> = match index.get(&index_key, TOPIC) {
        Saved::Current(saved) if mirror.storage.may_read(&folder.real) => saved,
        // A folder that gains files is nothing to warn of, as long as the index can keep up.
        Saved::Stale if !index.is_writable() => {
            index.tell_of_stale(&folder.name());
            return None;
        }
        _ => return None,
    };
    let entry = |(name, kind): (ByteBuf, u8)| {
        let is_one_name = !name.contains(&b'/') && ![&b""[..], b".", b".."].contains(&&name[..]);
        is_one_name.then_some(FolderEntry {
            name: OsString::from_vec(name.into_vec()),
            kind: *KINDS.get(usize::from(kind))?,
        })
    };
    saved.into_iter().map(entry).collect()
}

/// Lists the folder, and saves that if its version will show any later change.
///
/// A change within the same tick of the folder's clock would not show. So the listing begins a tick after the version
/// was seen, if that takes no longer than `patience`.
pub fn read_and_save(
    mirror: &Mirror,
    folder: &SourceEntry,
    patience: Duration,
) -> Result<Vec<FolderEntry>> {
    let wait = match is_long_unchanged(&folder.version, Duration::ZERO) {
        true => Duration::ZERO,
        false => folder
            .version
            .tick(&folder.real)
            .saturating_sub(folder.seen.elapsed()),
    };
    let Some((index, index_key)) = in_index(mirror, folder).filter(|_| wait <= patience) else {
        return mirror.entries(folder);
    };
    std::thread::sleep(wait);
    let entries = mirror.entries(folder)?;
    let mut saved = Vec::with_capacity(entries.len());
    for FolderEntry { name, kind } in &entries {
        let kind = KINDS.iter().position(|own| own == kind);
        saved.push((
            Bytes::new(name.as_bytes()),
            kind.expect("all kinds are there") as u8,
        ));
    }
    index.put(&index_key, TOPIC, &saved);
    index.keep_only(&index_key, entries.iter().map(|entry| &*entry.name));
    Ok(entries)
}
