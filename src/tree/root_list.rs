//! The list that is the source, as it changes.

use std::sync::Arc;

use super::file_list::FileList;
use super::freshness::FreshnessCutoff;
use super::list_reader::{read_list, update_list};
use super::mirror::{Mirror, SourceEntry};
use super::rechecked::{Checked, Dated, Rechecked};
use gwfs_base::error::{Error, Result};

/// Reading so many entries of a folder or lines of a list counts as one call to the storage.
pub const ENTRIES_PER_CALL: usize = 100;

pub struct RootList {
    mirror: Arc<Mirror>,
    list: Arc<Rechecked<Arc<FileList>>>,
}

impl RootList {
    pub fn new(mirror: &Arc<Mirror>) -> Self {
        Self {
            mirror: mirror.clone(),
            list: Arc::default(),
        }
    }

    /// The list as it was last read. With allow_other it is the current one, since a list in it may have been closed.
    pub fn known(&self, cutoff: FreshnessCutoff) -> Result<Dated<Arc<FileList>>> {
        if self.mirror.runtime.settings.allow_other {
            return self.current(cutoff);
        }
        let (mirror, runtime) = (self.mirror.clone(), self.mirror.runtime.clone());
        let log = move |failure: &Error| runtime.log.error(failure, runtime.default_visibility());
        self.list
            .known(cutoff, |_| true, move |last| check(&mirror, last), log)
    }

    pub fn current(&self, cutoff: FreshnessCutoff) -> Result<Dated<Arc<FileList>>> {
        self.list
            .current(cutoff, |_| true, |last| check(&self.mirror, last))
    }

    /// `folder` itself or, if it is the list, its current version.
    pub fn refreshed(
        &self,
        folder: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<Arc<SourceEntry>> {
        if folder.list.is_none() {
            return Ok(folder.clone());
        }
        Ok(Arc::new(folder.with_list(self.current(cutoff)?.value)))
    }
}

fn check(mirror: &Mirror, last: Option<Arc<FileList>>) -> Result<Checked<Arc<FileList>>> {
    let file = mirror.root()?;
    let list = match &last {
        Some(last) => update_list(mirror, &file, last)?,
        None => read_list(mirror, &file)?,
    };
    let known_lines = last
        .filter(|last| list.continues(last))
        .map_or(0, |last| last.len);
    let look_ups: usize = list
        .watched
        .iter()
        .map(|(path, _)| path.iter().count())
        .sum();
    Ok(Checked {
        calls: 1 + look_ups + (list.len - known_lines) / ENTRIES_PER_CALL,
        value: list,
    })
}
