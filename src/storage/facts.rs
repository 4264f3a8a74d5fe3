//! The saved index, as far as it concerns one version of one file or folder.
//!
//! Two rules keep it from changing an answer. A fact is handed out only to a process that could read the file itself.
//! And it is saved only if the version would have shown any change since the fact was learnt.

use std::fmt::Display;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::url::is_url;
use super::{FileVersion, Source};
use gwfs_base::error::Error;
use gwfs_saved::{IndexKey, Saved, SavedIndex};

/// Two changes within one tick of a filesystem's clock leave the same times. That of Linux is 10 ms at most.
const FINE_TICK: Duration = Duration::from_millis(12);
const HTTP_TICK: Duration = Duration::from_secs(1);
/// The coarsest clock of any filesystem.
pub const COARSE_TICK: Duration = Duration::from_secs(2);

impl FileVersion {
    /// The longest that a tick may be of the clock that has dated the file.
    pub fn tick(&self, path: &Path) -> Duration {
        let since_epoch = self.changed.duration_since(UNIX_EPOCH);
        if since_epoch.is_ok_and(|time| time.subsec_nanos() > 0) {
            FINE_TICK
        } else if is_url(path) {
            HTTP_TICK
        } else {
            COARSE_TICK
        }
    }

    /// How long it will be until a further change would give another version.
    pub fn settles_in(&self, path: &Path) -> Duration {
        match self.changed.elapsed() {
            Ok(age) => self.tick(path).saturating_sub(age),
            Err(ahead) => self.tick(path).saturating_add(ahead.duration()),
        }
    }
}

impl Source {
    fn in_index(&self) -> Option<(&SavedIndex, IndexKey)> {
        let index = self.runtime.index()?;
        Some((index, self.storage.index_key(&self.path, &self.version)?))
    }

    pub fn saved<T: DeserializeOwned>(&self, topic: &str) -> Option<T> {
        let (index, index_key) = self.in_index()?;
        match index.get(&index_key, topic) {
            Saved::Current(value) => {
                let is_usable = self.is_readable() && self.insist_on_version().is_ok();
                is_usable.then_some(value)
            }
            Saved::Stale => {
                index.tell_of_stale(&self.label);
                None
            }
            Saved::Missing => None,
        }
    }

    /// Whether [`Self::save`] would hand anything to an index.
    pub fn can_save(&self) -> bool {
        self.was_settled && self.in_index().is_some()
    }

    pub fn save(&self, topic: &str, value: &impl Serialize) {
        if let Some((index, index_key)) = self.in_index().filter(|_| self.was_settled) {
            index.put(&index_key, topic, value);
        }
    }

    /// The error for a file that has decayed, or has been altered behind the filesystem's back.
    pub fn unlike_index(&self, what: impl Display) -> Error {
        self.forget_saved();
        Error::damaged(format_args!(
            "{}: {what} is not as it was when it was indexed, though the file's size and times are",
            self.label
        ))
    }

    /// Removes saved facts that have proved to be of no use. `gwfs index` then takes the file up again.
    pub fn forget_saved(&self) {
        if let Some((index, index_key)) = self.in_index() {
            index.forget(&index_key);
        }
    }
}
