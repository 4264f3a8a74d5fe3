//! The saved index: what has been learnt of an archive, kept on disk for later processes.
//!
//! It is only ever a short cut. Each row proves itself by a checksum over its key and its value, and a row that is
//! missing means nothing. So no method fails: whatever goes wrong gives a warning, and then the same as an empty index.
//! It knows nothing of what the values mean. Those who save them own their layout, which is part of the stored format.
//!
//! This crate is internal to gwfs: any release may change it.

mod database;
mod encoding;
mod keys;
mod writer;

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use encoding::{decode, encode, encode_onto};
pub use keys::{IndexKey, SharedId};

use database::{Edit, StoredRow};
use encoding::{pack, unpack};
use writer::{IndexWriter, Trouble, Warn};

/// Fetched bytes are kept in rows of this size at most, so that a short read loads little else.
const LONGEST_PAGE: usize = 64 << 10;

pub struct SavedIndex {
    writer: Arc<IndexWriter>,
    is_set_aside: AtomicBool,
    sharing: Mutex<()>,
}

/// What the index has of a topic.
pub enum Saved<T> {
    Current(T),
    /// The saved value is of another version of the file.
    Stale,
    Missing,
}

impl<T> Saved<T> {
    pub fn current(self) -> Option<T> {
        match self {
            Self::Current(value) => Some(value),
            Self::Stale | Self::Missing => None,
        }
    }
}

impl SavedIndex {
    /// Touches nothing until its first use.
    pub fn new(folder: PathBuf, page_bytes: u64, warn: Warn) -> Self {
        Self {
            writer: IndexWriter::new(folder, page_bytes, warn),
            is_set_aside: AtomicBool::new(false),
            sharing: Mutex::default(),
        }
    }

    /// Turns off an index that must not be used with this source.
    pub fn set_aside(&self, cause: &str) {
        self.is_set_aside.store(true, Ordering::Relaxed);
        let words = format_args!("is not used: {cause}");
        self.writer.tell(Trouble::Unusable, words);
    }

    pub fn is_set_aside(&self) -> bool {
        self.is_set_aside.load(Ordering::Relaxed)
    }

    /// Gives the warning now, if it cannot be used.
    pub fn try_out(&self) {
        self.writer.read(|_| Ok(()));
    }

    /// Whether work that is done only to be saved would be kept.
    pub fn is_writable(&self) -> bool {
        self.writer.is_writable()
    }

    /// Whether it has been found unusable or unwritable at any time.
    pub fn has_lost_edits(&self) -> bool {
        self.writer.has_lost_edits()
    }

    /// Writes all that is queued, and leaves no thread or open file behind, so that the process may end or fork.
    pub fn close(&self) {
        self.writer.close();
    }

    pub fn get<T: DeserializeOwned>(&self, index_key: &IndexKey, topic: &str) -> Saved<T> {
        let row = self.writer.read(|database| database.fact(index_key, topic));
        let Some(row) = row.flatten() else {
            return Saved::Missing;
        };
        let as_saved = IndexKey {
            version: row.number,
            ..*index_key
        };
        let is_sound = as_saved.checksum(topic, &row.bytes) == row.checksum;
        if is_sound && as_saved != *index_key {
            return Saved::Stale;
        }
        let bytes = is_sound.then(|| unpack(&row.bytes)).flatten();
        match bytes.and_then(|bytes| decode(&bytes)) {
            Some(value) => Saved::Current(value),
            None => {
                self.tell_of_damage();
                self.forget(index_key);
                Saved::Missing
            }
        }
    }

    pub fn put(&self, index_key: &IndexKey, topic: &str, value: &impl Serialize) {
        let bytes = pack(&encode(value));
        let row = StoredRow {
            number: index_key.version,
            checksum: index_key.checksum(topic, &bytes),
            bytes,
        };
        self.writer.add(Edit::Fact(*index_key, topic.into(), row));
    }

    /// Drops all the facts of a file, so that they are learnt anew.
    pub fn forget(&self, index_key: &IndexKey) {
        self.writer.add(Edit::Forget(*index_key));
    }

    /// Drops the facts of what has been deleted from a folder.
    pub fn keep_only<'a>(&self, folder: &IndexKey, names: impl Iterator<Item = &'a OsStr>) {
        self.writer.add(Edit::KeepOnly {
            folder: folder.id(),
            names: names.map(IndexKey::hash_of_name).collect(),
        });
    }

    pub fn tell_of_stale(&self, label: &str) {
        let words = format_args!("is out of date for {label}; what has changed is read again");
        self.writer.tell(Trouble::StaleRow, words);
    }

    fn tell_of_damage(&self) {
        let words = "has damaged entries; what they held is read again";
        self.writer.tell(Trouble::DamagedRow, words);
    }

    pub fn shared(&self, id: SharedId) -> Option<Vec<u8>> {
        let packed = self.writer.read(|database| database.shared(id))??;
        let bytes = unpack(&packed).filter(|bytes| SharedId::of(bytes) == id);
        match bytes {
            Some(_) => self.writer.note_known(id),
            None => self.tell_of_damage(),
        }
        bytes
    }

    /// Saves a value that many files have, unless that has been done. `id` is that of the bytes.
    pub fn share(&self, id: SharedId, bytes: impl FnOnce() -> Vec<u8>) {
        // Nobody may go on to save a fact that names the value before the value is queued.
        let _alone = self.sharing.lock();
        if !self.writer.knows(id) {
            self.writer.note_known(id);
            self.writer.add(Edit::Shared(id, pack(&bytes())));
        }
    }

    pub fn share_bytes(&self, bytes: Vec<u8>) -> SharedId {
        let id = SharedId::of(&bytes);
        self.share(id, || bytes);
        id
    }

    /// Fetched bytes that include `offset`, and where they start.
    pub fn page_at(&self, file: &IndexKey, offset: u64) -> Option<(u64, Vec<u8>)> {
        if self.writer.page_bytes == 0 {
            return None;
        }
        let file = file.id_of_version();
        let find = |database: &database::Database| database.page_before(file, offset as i64);
        let page = self.writer.read(find)??;
        if keys::checksum(&[file, page.number], &[&page.bytes]) != page.checksum {
            self.tell_of_damage();
            return None;
        }
        let start = page.number as u64;
        let held = start..start + page.bytes.len() as u64;
        held.contains(&offset).then_some((start, page.bytes))
    }

    pub fn keep_pages(&self, file: &IndexKey, offset: u64, bytes: &[u8]) {
        if self.writer.page_bytes < LONGEST_PAGE as u64 {
            return;
        }
        let file = file.id_of_version();
        for (number, bytes) in bytes.chunks(LONGEST_PAGE).enumerate() {
            let start = offset as i64 + (number * LONGEST_PAGE) as i64;
            let page = StoredRow {
                number: start,
                checksum: keys::checksum(&[file, start], &[bytes]),
                bytes: bytes.into(),
            };
            self.writer.add(Edit::Page { file, page });
        }
    }
}

impl Drop for SavedIndex {
    fn drop(&mut self) {
        self.close();
    }
}
