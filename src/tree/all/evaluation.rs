//! One attempt at making a result. It is the only way from a join or a step to the archive, and records what it hands out.

use std::cell::RefCell;
use std::ffi::OsString;
use std::sync::Arc;

use hashbrown::HashMap;

use super::archive::{Archive, DatasetAddress};
use super::catalogs::NameKind;
use super::dependencies::{DatasetUse, Dependencies, NamedFile, NamedPath, Purpose};
use super::files::MemberFiles;
use super::located::CatalogAge;
use super::origin::Origin;
use super::selection::RecordingDataset;
use super::shared_samples::SharedSamples;
use crate::freshness::FreshnessCutoff;
use crate::mirror::SourceEntry;
use gwfs_base::error::{Error, Result};
use gwfs_dataset::{Dataset, DatasetSummary, NamedChannels, NamedFlags, Which};
use gwfs_format::Format;
use gwfs_model::{GpsTime, Joined, Samples};

pub struct Evaluation<'a> {
    files: &'a Arc<MemberFiles>,
    shared_samples: &'a SharedSamples,
    archive: Archive<'a>,
    /// How recent a catalog must be when a data set is first opened.
    age: CatalogAge,
    pub(super) dependencies: Arc<Dependencies>,
    opened: RefCell<HashMap<(DatasetAddress, Purpose), Arc<DatasetUse>>>,
    /// The data sets of the mount, for each kind of name that has been asked for.
    listed: RefCell<HashMap<NameKind, Vec<DatasetAddress>>>,
    /// The files that have been named, by their paths. Each pass over the steps must get the same version.
    named: RefCell<HashMap<Vec<OsString>, Option<Arc<SourceEntry>>>>,
}

impl<'a> Evaluation<'a> {
    pub(super) fn new(
        files: &'a Arc<MemberFiles>,
        shared_samples: &'a SharedSamples,
        archive: Archive<'a>,
        age: CatalogAge,
    ) -> Self {
        Self {
            files,
            shared_samples,
            archive,
            age,
            dependencies: Arc::default(),
            opened: RefCell::default(),
            listed: RefCell::default(),
            named: RefCell::default(),
        }
    }

    fn open(&self, address: &DatasetAddress, purpose: Purpose) -> Result<Arc<DatasetUse>> {
        let key = (address.clone(), purpose);
        if let Some(opened) = self.opened.borrow().get(&key) {
            return Ok(opened.clone());
        }
        let located = self.archive.locate(address, self.age)?;
        let (catalogs, cutoff) = (self.archive.catalogs.clone(), self.archive.cutoff);
        let (top, name) = (located.top.clone(), address.name.clone());
        let locate_current = move || catalogs.locate(&top, &name, cutoff, CatalogAge::Current);
        let opened = DatasetUse::new(
            self.files,
            purpose,
            located,
            Arc::new(locate_current),
            cutoff,
        );
        self.dependencies.add_use(address.clone(), opened.clone());
        self.opened.borrow_mut().insert(key, opened.clone());
        Ok(opened)
    }

    /// The directory of a data set.
    pub fn join(&self, address: &DatasetAddress) -> Result<Joined> {
        let opened = self.open(address, Purpose::Data)?;
        let (record, caches) = (opened.record(), &self.files.format_caches);
        Ok(match record.key.is_wider {
            true => record.format().join_wider(&dataset(opened), caches),
            false => record.format().join(&dataset(opened), caches),
        })
    }

    pub fn channels(
        &self,
        address: &DatasetAddress,
        purpose: Purpose,
    ) -> Result<Box<dyn NamedChannels>> {
        let opened = self.open(address, purpose)?;
        let channels_of = opened.record().format().named_channels();
        let channels_of = channels_of.ok_or_else(|| Error::changed(&address.name))?;
        Ok(channels_of(&dataset(opened), &self.files.format_caches))
    }

    pub fn summary(&self, address: &DatasetAddress) -> Result<DatasetSummary> {
        let opened = self.open(address, Purpose::Names)?;
        let record = opened.record();
        let members = dataset(opened).select(Which::All)?;
        record.format().summarise(&members, record.key.is_wider)
    }

    pub fn flags(&self, address: &DatasetAddress, purpose: Purpose) -> Result<Box<dyn NamedFlags>> {
        let opened = self.open(address, purpose)?;
        let flags_of = opened.record().format().named_flags();
        let flags_of = flags_of.ok_or_else(|| Error::changed(&address.name))?;
        Ok(flags_of(&dataset(opened)))
    }

    /// The format of the data set that the path leads through. Any change of that changes the path's own files.
    pub fn format_of_own(&self, name: &str) -> Result<&'static dyn Format> {
        let located = self
            .archive
            .locate(&DatasetAddress::own(name), CatalogAge::Known)?;
        Ok(located.record.format())
    }

    /// The data sets of the root's `@all` that may hold this kind of name.
    pub fn datasets_of_mount(&self, kind: NameKind) -> Result<Vec<DatasetAddress>> {
        if let Some(listed) = self.listed.borrow().get(&kind) {
            return Ok(listed.clone());
        }
        let listing = self.archive.datasets_of_mount(kind)?;
        let names = listing.names.iter();
        let addresses = Vec::from_iter(names.map(|name| self.archive.address_in_mount(name)));
        self.dependencies.add_listing(listing);
        self.listed.borrow_mut().insert(kind, addresses.clone());
        Ok(addresses)
    }

    /// The file at a path from the top of the mount, which then counts as one that the result is made from.
    pub fn named_file(&self, names: &[OsString]) -> Result<Option<Arc<SourceEntry>>> {
        if let Some(known) = self.named.borrow().get(names) {
            return Ok(known.clone());
        }
        let Some(root) = self.root() else {
            return Ok(None);
        };
        let path = NamedPath {
            mirror: self.files.mirror.clone(),
            root_list: self.archive.catalogs.root_list.clone(),
            root: root.clone(),
            names: names.into(),
        };
        let (record, file) = NamedFile::look_up(path, self.cutoff())?;
        self.dependencies.add_named_file(record);
        self.named.borrow_mut().insert(names.into(), file.clone());
        Ok(file)
    }

    /// See [`Archive::root`].
    pub fn root(&self) -> Option<&Arc<SourceEntry>> {
        self.archive.root()
    }

    pub fn cutoff(&self) -> FreshnessCutoff {
        self.archive.cutoff
    }

    /// Says that the result is taken on this version of a join, such as a slice.
    pub fn set_input(&self, input: &Origin) {
        self.dependencies.set_input(input.dependencies());
    }

    /// Says that the result uses another result of the same `@all`.
    pub fn include(&self, other: &Origin) {
        self.dependencies.include(&other.dependencies());
    }

    /// See [`Lookup::share`](gwfs_step::Lookup::share).
    pub fn share(&self, key: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>> {
        self.shared_samples
            .share(&self.dependencies, self.archive.cutoff, key, samples)
    }

    /// The version of the files that have been used so far.
    pub fn version_so_far(&self) -> u64 {
        self.dependencies.summary().version
    }

    /// Whether any data set that has given samples has a gap between its files after this time.
    pub fn has_gap_after(&self, time: GpsTime) -> bool {
        self.dependencies.has_gap_after(time)
    }
}

fn dataset(opened: Arc<DatasetUse>) -> Arc<dyn Dataset> {
    Arc::new(RecordingDataset(opened))
}
