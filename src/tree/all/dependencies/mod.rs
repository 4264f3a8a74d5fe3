//! The record of all that one result depends on, in however many data sets.
//!
//! The record is *open* while the result is made, and everything that is asked of the archive goes into it. Once it is
//! *sealed* it takes no new questions. The result's fingerprint, version and time then follow from it, and so does
//! whether the result is still current: it is, while each question has the same answer and each file the same version.
//!
//! What concerns one data set is a [`DatasetUse`], which `query` fills, `checks` compares with the storage, and
//! `summary` sums up.

mod answer;
mod checks;
mod dataset_use;
mod named_file;
mod query;
mod summary;

use std::sync::Arc;

use parking_lot::Mutex;

pub use answer::Answer;
pub use dataset_use::{DatasetUse, Purpose, Role};
pub use named_file::{NamedFile, NamedPath};
pub use summary::Summary;

use super::archive::{Archive, DatasetAddress};
use super::catalogs::DatasetListing;
use crate::freshness::FreshnessCutoff;
use gwfs_base::error::Result;
use gwfs_model::GpsTime;

#[derive(Default)]
pub struct Dependencies(Mutex<Record>);

#[derive(Clone, Default)]
struct Record {
    datasets: Vec<(DatasetAddress, Arc<DatasetUse>)>,
    listings: Vec<DatasetListing>,
    named_files: Vec<Arc<NamedFile>>,
    /// The version of a join that the result is taken on, such as the slice before `with=`. Its files count as the
    /// result's own. Whether that version is current is no matter here, since the path has led to it.
    input: Option<Arc<Dependencies>>,
    /// Other results whose cached samples this result reuses. Those samples read their files through the other's pins.
    reused: Vec<Arc<Dependencies>>,
    is_sealed: bool,
}

impl Dependencies {
    /// A copy of the record, so that no lock is held while the storage is asked.
    fn record(&self) -> Record {
        self.0.lock().clone()
    }

    fn uses(&self) -> impl Iterator<Item = Arc<DatasetUse>> + use<> {
        self.record().datasets.into_iter().map(|(_, used)| used)
    }

    pub fn add_use(&self, address: DatasetAddress, used: Arc<DatasetUse>) {
        self.0.lock().datasets.push((address, used));
    }

    pub fn add_listing(&self, listing: DatasetListing) {
        self.0.lock().listings.push(listing);
    }

    pub fn add_named_file(&self, file: NamedFile) {
        self.0.lock().named_files.push(Arc::new(file));
    }

    pub fn set_input(&self, input: Arc<Self>) {
        self.0.lock().input = Some(input);
    }

    /// Adds all that another result of the same `@all` depends on.
    pub fn include(&self, other: &Self) {
        let datasets = other.record().datasets;
        self.0.lock().datasets.extend(datasets);
    }

    /// Tells whether this result may reuse the samples of `other`, which has the same version, and records it if so.
    pub fn reuse(self: &Arc<Self>, other: &Arc<Self>, cutoff: FreshnessCutoff) -> Result<bool> {
        let has_unpinned_files = self.uses().any(|used| used.has_unpinned_files());
        if !has_unpinned_files || Arc::ptr_eq(self, other) {
            return Ok(!other.has_lost_files());
        }
        // Two open records could each reuse the other, and would then never be freed.
        if !other.record().is_sealed || !other.is_intact(cutoff)? {
            return Ok(false);
        }
        self.0.lock().reused.push(other.clone());
        Ok(true)
    }

    /// Whether a file has turned out to be gone. Its data set has taken note, so a new join would give another result.
    pub fn has_lost_files(&self) -> bool {
        self.uses().any(|used| used.has_lost_files())
    }

    /// Whether a file has turned out to hold other times than its name says. A new join may then find more.
    pub fn has_corrected_files(&self) -> bool {
        self.uses().any(|used| used.has_corrected_files())
    }

    /// Whether every question went to a current catalog, so that an absence is no mere delay.
    pub fn began_on_current_catalogs(&self) -> bool {
        self.uses().all(|used| used.began_current)
    }

    /// Whether any data set that gives samples has a gap between its files after this time. The record must be open.
    pub fn has_gap_after(&self, time: GpsTime) -> bool {
        let mut of_data = self.uses().filter(|used| used.purpose == Purpose::Data);
        of_data.any(|used| used.timeline().has_gap_after(time))
    }

    /// Ends the recording. A mere name stands for as long as the files do that have told of it, whatever else arrives.
    pub fn seal(&self, role: Role) {
        let mut record = self.0.lock();
        record.is_sealed = true;
        if role == Role::Name {
            record.listings.clear();
        }
        for (_, used) in &record.datasets {
            used.seal(role);
        }
    }

    /// Whether making the result anew would give the same.
    pub fn is_current(&self, archive: &Archive) -> Result<bool> {
        let record = self.record();
        for (address, used) in &record.datasets {
            if !used.is_current(archive.cutoff, |age| archive.locate(address, age))? {
                return Ok(false);
            }
        }
        for (number, listing) in record.listings.iter().enumerate() {
            if archive.cutoff.trusts(listing.as_of) {
                continue;
            }
            let now = archive.datasets_of_mount(listing.kind)?;
            if now.names != listing.names {
                return Ok(false);
            }
            self.0.lock().listings[number] = now;
        }
        for file in &record.named_files {
            if !file.is_unchanged(archive.cutoff)? {
                return Ok(false);
            }
        }
        record.reused_are_intact(archive.cutoff)
    }

    /// Whether the result's files can still be read as they were, whatever has arrived since.
    pub fn is_intact(&self, cutoff: FreshnessCutoff) -> Result<bool> {
        let record = self.record();
        for used in record.uses_for_data() {
            if !used.is_intact(cutoff)? {
                return Ok(false);
            }
        }
        for file in record.named_files_for_data() {
            if !file.is_unchanged(cutoff)? {
                return Ok(false);
            }
        }
        record.reused_are_intact(cutoff)
    }

    /// Whether the result's files were all there at one moment. The answers that it rests on are of different ages, so
    /// any from before the latest change to its files is checked again.
    pub fn is_of_one_moment(&self, summary: &Summary, archive: &Archive) -> Result<bool> {
        let departures = self.uses().filter_map(|used| used.last_departure());
        let latest_change = departures.max().max(summary.files_modified);
        match latest_change.and_then(FreshnessCutoff::after) {
            Some(cutoff) => self.is_current(&Archive { cutoff, ..*archive }),
            None => Ok(true),
        }
    }

    /// Whether each file that an earlier attempt at the same result has pinned too had the same version then. No file
    /// has then changed since this attempt began, and files that have only arrived since do not matter.
    pub fn has_same_pins_as(&self, earlier: &Self) -> bool {
        self.uses()
            .all(|used| earlier.uses().all(|then| used.has_same_pins_as(&then)))
    }
}

impl Record {
    /// The uses whose files the result is made from, those of its input first.
    fn uses_for_data(&self) -> Vec<Arc<DatasetUse>> {
        let mut uses = match &self.input {
            Some(input) => input.record().uses_for_data(),
            None => Vec::new(),
        };
        let own = self.datasets.iter().map(|(_, used)| used);
        uses.extend(own.filter(|used| used.purpose == Purpose::Data).cloned());
        uses
    }

    /// The named files that the result is made from, those of its input first.
    fn named_files_for_data(&self) -> Vec<Arc<NamedFile>> {
        let mut files = match &self.input {
            Some(input) => input.record().named_files_for_data(),
            None => Vec::new(),
        };
        files.extend(
            self.named_files
                .iter()
                .filter(|file| file.version.is_some())
                .cloned(),
        );
        files
    }

    fn reused_are_intact(&self, cutoff: FreshnessCutoff) -> Result<bool> {
        for other in &self.reused {
            if !other.is_intact(cutoff)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
