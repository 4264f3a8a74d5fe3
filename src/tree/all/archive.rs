//! The data sets that one request can reach: those of its own `@all`, and those of the whole mount.

use std::sync::Arc;
use std::time::Instant;

use super::catalogs::{Catalogs, DatasetListing, NameKind};
use super::located::{CatalogAge, Located};
use crate::freshness::FreshnessCutoff;
use crate::mirror::SourceEntry;
use gwfs_base::error::{Error, Result};

/// A data set, as seen from one `@all`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DatasetAddress {
    /// Whether the data set is in the root's `@all`, and that is another than the result's own.
    pub is_of_root: bool,
    /// The entry name of the data set.
    pub name: String,
}

impl DatasetAddress {
    pub fn own(name: &str) -> Self {
        Self {
            is_of_root: false,
            name: name.into(),
        }
    }
}

/// The data sets that one request can reach.
#[derive(Clone, Copy)]
pub struct Archive<'a> {
    pub catalogs: &'a Arc<Catalogs>,
    /// The folder whose `@all` the request has come through, or else the root. None if SOURCE is one data file.
    pub folder: Option<&'a Arc<SourceEntry>>,
    pub cutoff: FreshnessCutoff,
}

impl<'a> Archive<'a> {
    /// The top of the mount. None if SOURCE is one data file.
    pub fn root(&self) -> Option<&'a Arc<SourceEntry>> {
        std::iter::successors(self.folder, |folder| folder.parent.as_ref()).last()
    }

    /// The folder whose `@all` has the data set.
    pub fn top_of(&self, address: &DatasetAddress) -> Result<&Arc<SourceEntry>> {
        let top = if address.is_of_root {
            self.root()
        } else {
            self.folder
        };
        top.ok_or_else(|| Error::not_found(&address.name))
    }

    pub fn locate(&self, address: &DatasetAddress, age: CatalogAge) -> Result<Located> {
        self.catalogs
            .locate(self.top_of(address)?, &address.name, self.cutoff, age)
    }

    /// The data sets of the root's `@all` that may hold channels, or flags.
    pub fn datasets_of_mount(&self, kind: NameKind) -> Result<DatasetListing> {
        match self.root() {
            Some(root) => self.catalogs.datasets_holding(root, kind, self.cutoff),
            None => Ok(DatasetListing {
                kind,
                names: Vec::new(),
                as_of: Instant::now(),
            }),
        }
    }

    /// The address of a data set of the root's `@all`.
    pub fn address_in_mount(&self, name: &str) -> DatasetAddress {
        DatasetAddress {
            is_of_root: self.folder.is_some_and(|folder| folder.parent.is_some()),
            name: name.into(),
        }
    }
}
