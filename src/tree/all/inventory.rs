//! Every file below a folder, with its size and its data set, or the reason why it has none.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::HashMap;

use super::catalog::Catalog;
use super::catalogs::Catalogs;
use super::member::Member;
use super::scan::FolderContents;
use super::verdict::{file_name, is_hidden};
use crate::freshness::FreshnessCutoff;
use crate::mirror::{Mirror, SourceEntry};
use gwfs_base::error::Result;
use gwfs_format::{FORMATS, number_by_extension};
use gwfs_model::{Kind, Span};

/// Files are looked up so many at a time, so that those of a large folder are never all in memory.
const BATCH_FILES: usize = 4096;

pub struct FileRow<'a> {
    /// The file's path from the folder.
    pub path: PathBuf,
    pub format: Option<&'static str>,
    /// The file's size. None if it cannot be looked up.
    pub bytes: Option<u64>,
    /// The numbers in [`Inventory::datasets`] of the data sets that it is in, its own before a wider one.
    pub datasets: &'a [usize],
    pub span: Option<Span>,
    /// Why it is in no data set, or cannot be used. Otherwise it is empty.
    pub reason: String,
}

pub struct Inventory<'a> {
    mirror: &'a Mirror,
    catalog: Arc<Catalog>,
    /// The entry name and the format of each data set.
    pub datasets: Vec<(String, &'static str)>,
    /// The ids of the members of each data set, in rising order.
    member_ids: Vec<Vec<u64>>,
    /// The data sets that have members of each format and name, by their numbers.
    candidates: HashMap<(usize, String), Vec<usize>>,
}

impl<'a> Inventory<'a> {
    pub fn new(
        catalogs: &Catalogs,
        mirror: &'a Mirror,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
    ) -> Result<Self> {
        let catalog = catalogs.current_catalog(top, cutoff)?.value;
        let mut inventory = Self {
            mirror,
            catalog: catalog.clone(),
            datasets: Vec::new(),
            member_ids: Vec::new(),
            candidates: HashMap::new(),
        };
        for (number, name) in catalog.entry_names(cutoff)?.into_iter().enumerate() {
            let record = catalog.dataset(&name, cutoff)?;
            let mut ids = Vec::new();
            for member in record.snapshot().timeline.members() {
                ids.push(member.id);
                let key = (member.dataset.format, member.dataset.name.clone());
                let numbers = inventory.candidates.entry(key).or_default();
                if numbers.last() != Some(&number) {
                    numbers.push(number);
                }
            }
            ids.sort_unstable();
            inventory.member_ids.push(ids);
            inventory.datasets.push((name, record.format().name()));
        }
        Ok(inventory)
    }

    /// Visits the files folder by folder, and gives the time of the latest change to any of them or to their folders.
    pub fn for_each_file(
        &self,
        mut each: impl FnMut(&FileRow) -> Result<()>,
    ) -> Result<SystemTime> {
        let mut latest_change = SystemTime::UNIX_EPOCH;
        for scan in self.catalog.scans() {
            latest_change = latest_change.max(self.visit_folder(scan, &mut each)?);
        }
        Ok(latest_change)
    }

    fn visit_folder(
        &self,
        scan: &FolderContents,
        each: &mut dyn FnMut(&FileRow) -> Result<()>,
    ) -> Result<SystemTime> {
        let (mirror, folder) = (self.mirror, &scan.folder);
        let members = scan.found.members.iter();
        let members: HashMap<&OsStr, &Member> =
            members.map(|member| (&*member.name, &**member)).collect();
        let mut entries = mirror.entries(folder)?;
        entries.retain(|entry| entry.kind != Some(Kind::Directory));
        let below_top = folder.label.strip_prefix(&self.catalog.top.label);
        let below_top = below_top.expect("each label starts with that of the top");
        let mut latest_change = folder.modified;
        for batch in entries.chunks(BATCH_FILES) {
            let lookups = mirror
                .runtime
                .map_io(batch, |entry| Ok(mirror.child(folder, &entry.name)))?;
            for (entry, lookup) in batch.iter().zip(lookups) {
                let member = members.get(&*entry.name).copied();
                let (bytes, reason) = match lookup {
                    Ok(file) if file.is_directory || !mirror.is_public(&file) => continue,
                    Ok(file) => {
                        latest_change = latest_change.max(file.modified);
                        let reason = member
                            .is_none()
                            .then(|| why_unjoined(folder, &entry.name, file.version.len));
                        (Some(file.version.len), reason.into_iter().collect())
                    }
                    // With allow_other, even the cause could tell of a closed folder.
                    Err(error) if error.is_absence() || error.is_permanently_denied() => {
                        if mirror.runtime.settings.allow_other {
                            continue;
                        }
                        (None, error.to_string())
                    }
                    Err(failure) => return Err(failure),
                };
                let by_name = || number_by_extension(&file_name(folder, &entry.name));
                let format = member.map(|member| member.dataset.format).or_else(by_name);
                each(&FileRow {
                    path: below_top.join(&entry.name),
                    format: format.map(|number| FORMATS[number].name()),
                    bytes,
                    datasets: &member.map_or(Vec::new(), |member| self.datasets_of(member)),
                    span: member.and_then(Member::span),
                    reason,
                })?;
            }
        }
        Ok(latest_change)
    }

    fn datasets_of(&self, member: &Member) -> Vec<usize> {
        let key = (member.dataset.format, member.dataset.name.clone());
        let candidates = self.candidates.get(&key).into_iter().flatten().copied();
        let has_it = |number: &usize| self.member_ids[*number].binary_search(&member.id).is_ok();
        candidates.filter(has_it).collect()
    }
}

fn why_unjoined(folder: &SourceEntry, entry_name: &OsStr, bytes: u64) -> &'static str {
    let name = file_name(folder, entry_name);
    if is_hidden(folder, entry_name) {
        "its name starts with a dot, as that of a copy in progress does"
    } else if bytes == 0 {
        "it is empty"
    } else if FORMATS
        .iter()
        .any(|format| format.needs_contents_to_join(&name))
    {
        "it does not begin with a header that tells its data set"
    } else if number_by_extension(&name).is_some() {
        "its name does not end in -GPS-SECONDS and an extension"
    } else {
        "its name is not that of a data file"
    }
}
