//! A data set as one request has found it, and how recent that has to be.

use std::sync::Arc;
use std::time::Instant;

use super::dataset::{DatasetRecord, Snapshot};
use super::partly_read::PartlyReadDataset;
use crate::freshness::FreshnessCutoff;
use crate::mirror::SourceEntry;

#[derive(Clone)]
pub struct Located {
    /// The folder that `@all` is in.
    pub top: Arc<SourceEntry>,
    pub record: Arc<DatasetRecord>,
    pub snapshot: Snapshot,
    /// When the catalog was checked. None if that is too long ago to say that no other file is there.
    pub current_as_of: Option<Instant>,
    /// The data set by its map, if there is no catalog yet and the snapshot has the files of only some folders.
    pub partly_read: Option<Arc<PartlyReadDataset>>,
}

impl Located {
    pub fn known(top: &Arc<SourceEntry>, record: &Arc<DatasetRecord>) -> Self {
        Self {
            top: top.clone(),
            record: record.clone(),
            snapshot: record.snapshot(),
            current_as_of: None,
            partly_read: None,
        }
    }
}

/// How recent a catalog has to be.
#[derive(Clone, Copy)]
pub enum CatalogAge {
    Known,
    Current,
    /// Checked since then, whatever has been found missing later.
    Since(FreshnessCutoff),
}
