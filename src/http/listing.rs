//! What the two kinds of listing share: their entries, and the bounds that keep a parser's memory small.
//!
//! A listing is parsed as it arrives. So it takes the memory of its entries and of one tag, however long it is.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;

use gwfs_base::limits;
use gwfs_storage::{EntryKind, ListedName};

pub struct RemoteEntry {
    pub listed: ListedName,
    /// A file's length and time, if the listing tells them.
    pub facts: Option<(u64, Option<SystemTime>)>,
}

#[derive(Default)]
pub struct Entries {
    pub all: Vec<RemoteEntry>,
    name_bytes: u64,
}

impl Entries {
    pub fn push(
        &mut self,
        name: OsString,
        kind: Option<EntryKind>,
        facts: Option<(u64, Option<SystemTime>)>,
    ) -> Result<(), String> {
        // One byte over the limit is enough for the tree to leave the name out, and to say so.
        let mut name = name.into_vec();
        name.truncate(limits::REMOTE_NAME_BYTES + 1);
        name.shrink_to_fit();
        let name = OsString::from_vec(name);
        // A page may link to an entry twice, by its icon and by its name.
        if self.all.last().is_some_and(|last| last.listed.name == name) {
            return Ok(());
        }
        self.name_bytes += name.len() as u64;
        if self.all.len() == limits::LISTING_ENTRIES || self.name_bytes > limits::LISTING_NAME_BYTES
        {
            return Err(format!(
                "it passes the limit of {} entries, or of {} in their names",
                limits::LISTING_ENTRIES,
                limits::in_bytes(limits::LISTING_NAME_BYTES)
            ));
        }
        let listed = ListedName { name, kind };
        self.all.push(RemoteEntry { listed, facts });
        Ok(())
    }
}

/// Fails once too much has been read without the parser setting `unparsed` back to 0.
pub struct ShortTokens<'a> {
    pub input: &'a mut dyn Read,
    pub unparsed: &'a Cell<u64>,
    pub limit: u64,
}

impl Read for ShortTokens<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unparsed.get() > self.limit {
            let limit = limits::in_bytes(self.limit);
            return Err(io::Error::other(format!(
                "one tag or text passes the limit of {limit}"
            )));
        }
        let len = self.input.read(buffer)?;
        self.unparsed.set(self.unparsed.get() + len as u64);
        Ok(len)
    }
}
