//! The catalog of each `@all` that is in use, as recent as a request needs it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::catalog::Catalog;
use super::files::MemberFiles;
use super::located::{CatalogAge, Located};
use super::member::Member;
use super::partly_read::PartlyReadDataset;
use crate::freshness::FreshnessCutoff;
use crate::mirror::SourceEntry;
use crate::rechecked::{Checked, Dated, Rechecked};
use crate::root_list::RootList;
use gwfs_base::error::{Error, Problems, Result};
use gwfs_dataset::Which;
use gwfs_format::Format;
use gwfs_memory::{LoadingLru, Weighed};
use gwfs_model::Span;
use gwfs_runtime::Runtime;

/// The latest two catalogs are kept whatever they weigh, since they cost a walk over the whole archive.
const MIN_CATALOGS: usize = 2;
/// A catalog's folders carry their own charges. This is for the rest, and bounds the number of empty ones.
const CATALOG_BYTES: u64 = 4 << 10;
const ALL_CATALOGS_BYTES: u64 = 1 << 20;

/// What a step can name in a data set.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum NameKind {
    Channels,
    Flags,
}

impl NameKind {
    /// Whether the data sets of this format have such names.
    pub fn is_in(self, format: &dyn Format) -> bool {
        match self {
            Self::Channels => format.named_channels().is_some(),
            Self::Flags => format.named_flags().is_some(),
        }
    }

    /// The directory of a data file that has such names.
    pub fn directory(self) -> &'static str {
        match self {
            Self::Channels => "channels",
            Self::Flags => "flags",
        }
    }
}

/// The answer to the question which data sets hold channels, or flags.
#[derive(Clone)]
pub struct DatasetListing {
    pub kind: NameKind,
    pub names: Vec<String>,
    /// When the catalog was checked that gave the answer.
    pub as_of: Instant,
}

#[derive(Default)]
struct CatalogSlot {
    catalog: Arc<Rechecked<Arc<Catalog>>>,
    /// The data sets that have been asked for and that the saved index has a map of, until there is a catalog.
    partly_read: Mutex<HashMap<String, Arc<PartlyReadDataset>>>,
}

pub struct Catalogs {
    files: Arc<MemberFiles>,
    pub(super) root_list: Arc<RootList>,
    /// The catalogs, by the folder's identity and label.
    catalogs: LoadingLru<(u64, PathBuf), Arc<CatalogSlot>>,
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

    pub fn dataset_names(
        &self,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<Vec<String>> {
        self.current_catalog(top, cutoff)?.value.entry_names(cutoff)
    }

    /// The data sets below `top` that may hold channels, or flags.
    pub fn datasets_holding(
        &self,
        top: &Arc<SourceEntry>,
        kind: NameKind,
        cutoff: FreshnessCutoff,
    ) -> Result<DatasetListing> {
        let catalog = self.current_catalog(top, cutoff)?;
        let names = catalog
            .value
            .datasets_of(|format| kind.is_in(format), cutoff)?;
        Ok(DatasetListing {
            kind,
            names,
            as_of: catalog.as_of,
        })
    }

    pub fn left_out(
        &self,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<Arc<Problems>> {
        Ok(self.current_catalog(top, cutoff)?.value.left_out.clone())
    }

    /// See [`FolderFindings::unjoined_channel_files`](super::scan::FolderFindings::unjoined_channel_files).
    pub fn unjoined_channel_files(
        &self,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<usize> {
        let catalog = self.current_catalog(top, cutoff)?.value;
        let scans = catalog.scans();
        Ok(scans
            .iter()
            .map(|scan| scan.found.unjoined_channel_files)
            .sum())
    }

    /// How far a span is from the files of a data set, by their nominal spans, in nanoseconds. If they overlap it, this
    /// is the time of that overlap with a minus sign.
    pub fn distance_of(
        &self,
        top: &Arc<SourceEntry>,
        name: &str,
        span: &Span,
        cutoff: FreshnessCutoff,
    ) -> Result<i128> {
        let located = self.locate(top, name, cutoff, CatalogAge::Known)?;
        let members = located
            .snapshot
            .timeline
            .select(&Which::Around(span.clone()));
        let apart = |member: &Arc<Member>| {
            i128::from(member.start().max(span.start).0) - i128::from(member.end().min(span.end).0)
        };
        let overlap: i128 = members.iter().map(|member| apart(member).min(0)).sum();
        Ok(members
            .iter()
            .map(apart)
            .fold(if overlap < 0 { overlap } else { i128::MAX }, i128::min))
    }

    /// Fails if there is no such data set. With allow_other its folders have no say, as any may have been closed.
    pub fn time_of_dataset(
        &self,
        top: &Arc<SourceEntry>,
        name: &str,
        cutoff: FreshnessCutoff,
    ) -> Result<SystemTime> {
        let located = self.locate(top, name, cutoff, CatalogAge::Known)?;
        Ok(match self.runtime().settings.allow_other {
            true => top.modified,
            false => located.snapshot.modified,
        })
    }

    fn catalog_slot(&self, top: &SourceEntry) -> Result<Arc<CatalogSlot>> {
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

    pub(super) fn current_catalog(
        &self,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<Dated<Arc<Catalog>>> {
        let list = top.list.as_ref().map(|_| self.root_list.current(cutoff));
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
            .catalog
            .current(cutoff, is_usable, check)?;
        catalog.as_of = list.map_or(catalog.as_of, |list| list.as_of.min(catalog.as_of));
        Ok(catalog)
    }

    fn known_catalog(
        &self,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<Dated<Arc<Catalog>>> {
        // A list within the list may have been closed, and with it the names of its files.
        let needs_this_list = self.runtime().settings.allow_other;
        let is_usable = |catalog: &Arc<Catalog>| {
            let has_older_list = catalog.top.list_id() < top.list_id();
            catalog.top.is_same_folder_as(top) && !(needs_this_list && has_older_list)
        };
        let slot = self.catalog_slot(top)?;
        slot.catalog
            .known(cutoff, is_usable, self.check_of(top), self.log_failure())
    }

    fn check_of(
        &self,
        top: &Arc<SourceEntry>,
    ) -> impl FnOnce(Option<Arc<Catalog>>) -> Result<Checked<Arc<Catalog>>> + use<> {
        let (files, top) = (self.files.clone(), top.clone());
        move |last| Catalog::update(&files, &top, last)
    }

    fn log_failure(&self) -> impl FnOnce(&Error) + use<> {
        let runtime = self.runtime().clone();
        move |failure| runtime.log.error(failure, runtime.default_visibility())
    }

    /// Finds a data set by the saved map. None once there is a catalog. A process that lives on gets one in the
    /// background.
    fn locate_by_map(
        &self,
        top: &Arc<SourceEntry>,
        name: &str,
        cutoff: FreshnessCutoff,
    ) -> Result<Option<Located>> {
        let slot = self.catalog_slot(top)?;
        if slot.catalog.has_value() {
            let _dropped_after_the_lock = std::mem::take(&mut *slot.partly_read.lock());
            return Ok(None);
        }
        let known = slot.partly_read.lock().get(name).cloned();
        let Some(dataset) =
            known.or_else(|| PartlyReadDataset::find(&self.files.mirror, top, name))
        else {
            return Ok(None);
        };
        let dataset = slot
            .partly_read
            .lock()
            .entry_ref(name)
            .or_insert(dataset)
            .clone();
        if !cutoff.trusts(dataset.made) {
            slot.catalog
                .check_in_background(self.check_of(top), self.log_failure())?;
        }
        Ok(dataset.is_there(top)?.then(|| Located {
            partly_read: Some(dataset.clone()),
            ..Located::known(top, &dataset.record)
        }))
    }

    /// Only a current catalog may say that there is no such data set.
    pub fn locate(
        &self,
        top: &Arc<SourceEntry>,
        name: &str,
        cutoff: FreshnessCutoff,
        need: CatalogAge,
    ) -> Result<Located> {
        if matches!(need, CatalogAge::Known)
            && self.runtime().index().is_some()
            && let Some(by_map) = self.locate_by_map(top, name, cutoff)?
        {
            return Ok(by_map);
        }
        let mut wanted = cutoff;
        if let CatalogAge::Since(since) = need {
            wanted = since;
        } else {
            match self.locate_at_first_sight(top, name, cutoff, need) {
                Ok(known) if matches!(need, CatalogAge::Known) || known.current_as_of.is_some() => {
                    return Ok(known);
                }
                Ok(known) => wanted = cutoff.not_before(known.record.invalidated()),
                Err(error) if error.is_absence() => {}
                Err(error) => return Err(error),
            }
        }
        let catalog = self.current_catalog(top, wanted)?;
        let record = catalog.value.dataset(name, cutoff);
        let record = record.map_err(|absence| catalog.value.top.explain_absence(absence))?;
        Ok(Located {
            current_as_of: Some(catalog.as_of),
            ..Located::known(top, &record)
        })
    }

    /// The catalog may prove too old for this data set, if a file of it has been missed on a server since.
    fn locate_at_first_sight(
        &self,
        top: &Arc<SourceEntry>,
        name: &str,
        cutoff: FreshnessCutoff,
        need: CatalogAge,
    ) -> Result<Located> {
        let catalog = match need {
            CatalogAge::Known => self.known_catalog(top, cutoff)?,
            _ => self.current_catalog(top, cutoff)?,
        };
        let record = catalog.value.dataset(name, cutoff)?;
        let mut as_of = Some(catalog.as_of);
        if top.list.is_some() {
            let list = self.root_list.known(cutoff)?;
            as_of = (catalog.value.top.list_id() >= list.value.id)
                .then_some(list.as_of.min(catalog.as_of));
        }
        Ok(Located {
            current_as_of: as_of
                .filter(|as_of| cutoff.not_before(record.invalidated()).trusts(*as_of)),
            ..Located::known(top, &record)
        })
    }
}
