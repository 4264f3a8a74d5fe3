//! The catalog of each `@all` that is in use, as recent as a request needs it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use super::catalog::Catalog;
use super::dataset::{CatalogAge, Located};
use super::files::MemberFiles;
use super::origin::JoinPlace;
use crate::base::error::{Error, Problems, Result};
use crate::memory::{LoadingLru, Weighed};
use crate::runtime::Runtime;
use crate::tree::freshness::Horizon;
use crate::tree::mirror::SourceEntry;
use crate::tree::rechecked::{Dated, Rechecked};
use crate::tree::root_list::RootList;

/// The latest two catalogs are kept whatever they weigh, since they cost a walk over the whole archive.
const MIN_CATALOGS: usize = 2;
/// A catalog's folders carry their own charges. This is for the rest, and bounds the number of empty ones.
const CATALOG_BYTES: u64 = 4 << 10;
const ALL_CATALOGS_BYTES: u64 = 1 << 20;

pub struct Catalogs {
    files: Arc<MemberFiles>,
    root_list: Arc<RootList>,
    /// By the folder's identity and label.
    catalogs: LoadingLru<(u64, PathBuf), Arc<Rechecked<Arc<Catalog>>>>,
}

impl Catalogs {
    pub fn new(files: &Arc<MemberFiles>, root_list: &Arc<RootList>) -> Self {
        Self {
            files: files.clone(),
            root_list: root_list.clone(),
            catalogs: LoadingLru::new(),
        }
    }

    fn runtime(&self) -> &Arc<Runtime> {
        &self.files.mirror.runtime
    }

    pub fn dataset_names(&self, top: &Arc<SourceEntry>, horizon: Horizon) -> Result<Vec<String>> {
        self.current_catalog(top, horizon)?
            .value
            .entry_names(horizon)
    }

    pub fn left_out(&self, top: &Arc<SourceEntry>, horizon: Horizon) -> Result<Arc<Problems>> {
        Ok(self.current_catalog(top, horizon)?.value.left_out.clone())
    }

    /// Fails if there is no such data set. With allow_other its folders have no say, as any may have been closed.
    pub fn time_of_dataset(&self, place: &JoinPlace, horizon: Horizon) -> Result<SystemTime> {
        let located = self.locate(place, horizon, CatalogAge::Known)?;
        Ok(match self.runtime().settings.allow_other {
            true => place.all.top.modified,
            false => located.snapshot.modified,
        })
    }

    fn catalog_slot(&self, top: &SourceEntry) -> Result<Arc<Rechecked<Arc<Catalog>>>> {
        let slot = self
            .catalogs
            .get_or_load(&(top.identity, top.label.clone()), || {
                Ok(Weighed {
                    value: Arc::default(),
                    bytes: CATALOG_BYTES,
                })
            })?;
        self.catalogs.trim(|usage| {
            let is_heavy =
                usage.bytes > ALL_CATALOGS_BYTES || self.runtime().memory.indexes_are_too_heavy();
            usage.entries > MIN_CATALOGS && is_heavy
        });
        Ok(slot)
    }

    fn current_catalog(
        &self,
        top: &Arc<SourceEntry>,
        horizon: Horizon,
    ) -> Result<Dated<Arc<Catalog>>> {
        let list = top.list.as_ref().map(|_| self.root_list.current(horizon));
        let list = list.transpose()?;
        let top = match &list {
            Some(list) => Arc::new(top.with_list(list.value.clone())),
            None => top.clone(),
        };
        let is_usable = |catalog: &Arc<Catalog>| {
            catalog.top.is_same_folder_as(&top) && catalog.top.list_id() >= top.list_id()
        };
        let check = |last| Catalog::update(&self.files, &top, last);
        let mut catalog = self
            .catalog_slot(&top)?
            .current(horizon, is_usable, check)?;
        catalog.as_of = list.map_or(catalog.as_of, |list| list.as_of.min(catalog.as_of));
        Ok(catalog)
    }

    fn known_catalog(
        &self,
        top: &Arc<SourceEntry>,
        horizon: Horizon,
    ) -> Result<Dated<Arc<Catalog>>> {
        // A list within the list may have been closed, and with it the names of its files.
        let needs_this_list = self.runtime().settings.allow_other;
        let is_usable = |catalog: &Arc<Catalog>| {
            let has_older_list = catalog.top.list_id() < top.list_id();
            catalog.top.is_same_folder_as(top) && !(needs_this_list && has_older_list)
        };
        let (files, own_top) = (self.files.clone(), top.clone());
        let check = move |last| Catalog::update(&files, &own_top, last);
        let runtime = self.runtime().clone();
        let log = move |failure: &Error| runtime.log.error(failure, runtime.default_visibility());
        self.catalog_slot(top)?
            .known(horizon, is_usable, check, log)
    }

    /// Only a current catalog may say that there is no such data set.
    pub fn locate(&self, place: &JoinPlace, horizon: Horizon, need: CatalogAge) -> Result<Located> {
        let mut wanted = horizon;
        if let CatalogAge::Since(since) = need {
            wanted = since;
        } else {
            match self.locate_at_first_sight(place, horizon, need) {
                Ok(known) if matches!(need, CatalogAge::Known) || known.current_as_of.is_some() => {
                    return Ok(known);
                }
                Ok(known) => wanted = horizon.not_before(known.record.doubted()),
                Err(error) if error.is_absence() => {}
                Err(error) => return Err(error),
            }
        }
        let catalog = self.current_catalog(&place.all.top, wanted)?;
        let record = catalog.value.dataset(&place.path.dataset, horizon);
        let record = record.map_err(|absence| catalog.value.top.explain_absence(absence))?;
        Ok(Located {
            current_as_of: Some(catalog.as_of),
            ..Located::known(&place.all.top, &record)
        })
    }

    /// The catalog may prove too old for this data set, if a file of it has been missed on a server since.
    fn locate_at_first_sight(
        &self,
        place: &JoinPlace,
        horizon: Horizon,
        need: CatalogAge,
    ) -> Result<Located> {
        let catalog = match need {
            CatalogAge::Known => self.known_catalog(&place.all.top, horizon)?,
            _ => self.current_catalog(&place.all.top, horizon)?,
        };
        let record = catalog.value.dataset(&place.path.dataset, horizon)?;
        let mut as_of = Some(catalog.as_of);
        if place.all.top.list.is_some() {
            let list = self.root_list.known(horizon)?;
            as_of = (catalog.value.top.list_id() >= list.value.id)
                .then_some(list.as_of.min(catalog.as_of));
        }
        Ok(Located {
            current_as_of: as_of
                .filter(|as_of| horizon.not_before(record.doubted()).trusts(*as_of)),
            ..Located::known(&place.all.top, &record)
        })
    }
}
