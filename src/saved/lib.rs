//! The saved index: what has been learnt of an archive, kept on disk for later processes.
//!
//! It is only ever a short cut. Each row proves itself by a checksum over its key and its value, and a row that is
//! missing means nothing. So no method fails: whatever goes wrong gives a warning, and then the same as an empty index.
//! It knows nothing of what the values mean. Those who save them own their layout, which is part of the stored format.
//!
//! This crate is internal to gwfs: any release may change it.

mod database;
mod encoding;
mod keeper;
mod keys;

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use encoding::{decode, encode};
pub use keys::{IndexSubject, SharedId};

use database::{Edit, StoredRow};
use encoding::{pack, unpack};
use keeper::{Keeper, Trouble, Warn};

/// Fetched bytes are kept in rows of this size at most, so that a short read loads little else.
const LONGEST_PAGE: usize = 64 << 10;

pub struct SavedIndex {
    keeper: Arc<Keeper>,
    is_set_aside: AtomicBool,
    sharing: Mutex<()>,
}

/// What the index has of a topic.
pub enum Saved<T> {
    Current(T),
    /// It is of another version.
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
            keeper: Keeper::new(folder, page_bytes, warn),
            is_set_aside: AtomicBool::new(false),
            sharing: Mutex::default(),
        }
    }

    /// For an index that must not be used with this source.
    pub fn set_aside(&self, cause: &str) {
        self.is_set_aside.store(true, Ordering::Relaxed);
        let words = format_args!("is not used: {cause}");
        self.keeper.tell(Trouble::Unusable, words);
    }

    pub fn is_set_aside(&self) -> bool {
        self.is_set_aside.load(Ordering::Relaxed)
    }

    /// Gives the warning now, if it cannot be used.
    pub fn try_out(&self) {
        self.keeper.read(|_| Ok(()));
    }

    /// Whether work that is done only to be saved would be kept.
    pub fn is_writable(&self) -> bool {
        self.keeper.is_writable()
    }

    /// Whether it has been found unusable or unwritable at any time.
    pub fn has_lost_edits(&self) -> bool {
        self.keeper.has_lost_edits()
    }

    /// Writes all that is queued, and leaves no thread or open file behind, so that the process may end or fork.
    pub fn close(&self) {
        self.keeper.close();
    }

    pub fn get<T: DeserializeOwned>(&self, subject: &IndexSubject, topic: &str) -> Saved<T> {
        let row = self.keeper.read(|database| database.fact(subject, topic));
        let Some(row) = row.flatten() else {
            return Saved::Missing;
        };
        let as_saved = IndexSubject {
            version: row.number,
            ..*subject
        };
        let is_sound = as_saved.checksum(topic, &row.bytes) == row.checksum;
        if is_sound && as_saved != *subject {
            return Saved::Stale;
        }
        let bytes = is_sound.then(|| unpack(&row.bytes)).flatten();
        match bytes.and_then(|bytes| decode(&bytes)) {
            Some(value) => Saved::Current(value),
            None => {
                self.tell_of_damage();
                self.forget(subject);
                Saved::Missing
            }
        }
    }

    pub fn put(&self, subject: &IndexSubject, topic: &str, value: &impl Serialize) {
        let bytes = pack(&encode(value));
        let row = StoredRow {
            number: subject.version,
            checksum: subject.checksum(topic, &bytes),
            bytes,
        };
        self.keeper.add(Edit::Fact(*subject, topic.into(), row));
    }

    /// Drops all the facts of a file, so that they are learnt anew.
    pub fn forget(&self, subject: &IndexSubject) {
        self.keeper.add(Edit::Forget(*subject));
    }

    /// Drops the facts of what has been deleted from a folder.
    pub fn keep_only<'a>(&self, folder: &IndexSubject, names: impl Iterator<Item = &'a OsStr>) {
        self.keeper.add(Edit::KeepOnly {
            folder: folder.id(),
            names: names.map(IndexSubject::hash_of_name).collect(),
        });
    }

    pub fn tell_of_stale(&self, label: &str) {
        let words = format_args!("is out of date for {label}; what has changed is read again");
        self.keeper.tell(Trouble::StaleRow, words);
    }

    fn tell_of_damage(&self) {
        let words = "has damaged entries; what they held is read again";
        self.keeper.tell(Trouble::DamagedRow, words);
    }

    pub fn shared(&self, id: SharedId) -> Option<Vec<u8>> {
        let packed = self.keeper.read(|database| database.shared(id))??;
        let bytes = unpack(&packed).filter(|bytes| SharedId::of(bytes) == id);
        match bytes {
            Some(_) => self.keeper.note_known(id),
            None => self.tell_of_damage(),
        }
        bytes
    }

    /// Saves a value that many files have, unless that has been done. `id` is that of the bytes.
    pub fn share(&self, id: SharedId, bytes: impl FnOnce() -> Vec<u8>) {
        // Nobody may go on to save a fact that names the value before the value is queued.
        let _alone = self.sharing.lock();
        if !self.keeper.knows(id) {
            self.keeper.note_known(id);
            self.keeper.add(Edit::Shared(id, pack(&bytes())));
        }
    }

    pub fn share_bytes(&self, bytes: Vec<u8>) -> SharedId {
        let id = SharedId::of(&bytes);
        self.share(id, || bytes);
        id
    }

    /// Fetched bytes that include `offset`, and where they start.
    pub fn page_at(&self, file: &IndexSubject, offset: u64) -> Option<(u64, Vec<u8>)> {
        if self.keeper.page_bytes == 0 {
            return None;
        }
        let file = file.id_of_version();
        let find = |database: &database::Database| database.page_before(file, offset as i64);
        let page = self.keeper.read(find)??;
        if keys::checksum(&[file, page.number], &[&page.bytes]) != page.checksum {
            self.tell_of_damage();
            return None;
        }
        let start = page.number as u64;
        let held = start..start + page.bytes.len() as u64;
        held.contains(&offset).then_some((start, page.bytes))
    }

    pub fn keep_pages(&self, file: &IndexSubject, offset: u64, bytes: &[u8]) {
        if self.keeper.page_bytes < LONGEST_PAGE as u64 {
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
            self.keeper.add(Edit::Page { file, page });
        }
    }
}

impl Drop for SavedIndex {
    fn drop(&mut self) {
        self.close();
    }
}
