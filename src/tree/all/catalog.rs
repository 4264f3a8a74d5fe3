//! The data sets below a folder, by name.
//!
//! Each check makes a new catalog. It hands the files that have come and gone to the records of their data sets, which
//! it shares with the catalog before.

use std::collections::BTreeMap;
use std::iter::once;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hashbrown::{HashMap, HashSet};

use super::archive_map::ArchiveMap;
use super::dataset::DatasetRecord;
use super::divisions::Divisions;
use super::files::MemberFiles;
use super::folder_walk::Folders;
use super::member::{DatasetKey, Member};
use super::scan::{FolderContents, SAVED_EVERY};
use super::timeline::Changes;
use crate::freshness::FreshnessCutoff;
use crate::mirror::{Mirror, SourceEntry};
use crate::rechecked::Checked;
use gwfs_base::error::{Error, ErrorKind, Problems, Result};
use gwfs_format::FORMATS;
use gwfs_format::Format;
use gwfs_model::EntryNames;

type NamedDataset = (String, Arc<DatasetRecord>);

/// A data set as the names of its files make it.
struct Undivided {
    record: Arc<DatasetRecord>,
    divisions: Divisions,
}

pub struct Catalog {
    files: Arc<MemberFiles>,
    pub top: Arc<SourceEntry>,
    /// The entry name of each data set, before any is divided.
    names: EntryNames,
    datasets: Vec<Arc<Undivided>>,
    /// The folders and files that are missing because we are permanently denied them, as that may be shown.
    pub left_out: Arc<Problems>,
    folders: Folders,
    /// When its map last went to the saved index.
    map_saved: Instant,
}

impl Catalog {
    /// The catalog of `top` now.
    pub fn update(
        files: &Arc<MemberFiles>,
        top: &Arc<SourceEntry>,
        last: Option<Arc<Self>>,
    ) -> Result<Checked<Arc<Self>>> {
        let mirror = &files.mirror;
        let no_folders = Folders::default();
        let folders_before = last.as_ref().map_or(&no_folders, |last| &last.folders);
        let top = latest_top(mirror, top, last.as_deref())?;
        let folders = Folders::walk(mirror, &top, folders_before)?;
        let mut calls = folders.calls;
        let mut datasets = BTreeMap::new();
        for dataset in last.iter().flat_map(|last| &last.datasets) {
            calls += dataset.record.check_corrections(mirror)?;
            datasets.insert(dataset.record.key.clone(), dataset.clone());
        }

        // Nothing fails from here on, so the records never take in a part of a walk.
        for (key, (changes, modified)) in Differences::between(folders_before, &folders).0 {
            files.let_go(&changes.removed);
            let new = |key: &DatasetKey| {
                Arc::new(Undivided {
                    record: DatasetRecord::new(&mirror.runtime, key.clone()),
                    divisions: Divisions::default(),
                })
            };
            let dataset = datasets.entry(key).or_insert_with_key(new);
            dataset.record.apply(changes, modified);
        }
        datasets.retain(|_, dataset| dataset.record.snapshot().timeline.len() > 0);
        let left_out = match &last {
            Some(last) if last.folders.denials.lines() == folders.denials.lines() => {
                last.left_out.clone()
            }
            _ => Arc::new(as_shown(mirror, &folders.denials)),
        };
        let mut names = EntryNames::default();
        for (key, dataset) in &datasets {
            names.push(&key.name);
            dataset.record.set_left_out(&left_out);
        }
        let recently = last.as_ref().filter(|last| {
            last.map_saved.elapsed() < SAVED_EVERY
                && last.folders.scans.len() == folders.scans.len()
        });
        if recently.is_none() {
            let entry_names = (0..names.len()).map(|number| names.get(number));
            ArchiveMap::save(mirror, &top, &folders, entry_names.zip(datasets.keys()));
        }
        let value = Arc::new(Self {
            map_saved: recently.map_or_else(Instant::now, |last| last.map_saved),
            files: files.clone(),
            top,
            names,
            datasets: datasets.into_values().collect(),
            left_out,
            folders,
        });
        Ok(Checked { value, calls })
    }

    /// The entry name of every data set.
    pub fn entry_names(&self, cutoff: FreshnessCutoff) -> Result<Vec<String>> {
        let entries_of = |number| {
            let mut names = Vec::new();
            for (name, record) in self.entries_of(number, cutoff)? {
                if self.is_shown(&record, cutoff)? {
                    names.push(name);
                }
            }
            Ok(names)
        };
        let runtime = &self.files.mirror.runtime;
        Ok(runtime
            .map_lookups(0..self.datasets.len(), entries_of)?
            .concat())
    }

    /// The entry names of the data sets whose format is wanted.
    pub fn datasets_of(
        &self,
        is_wanted: impl Fn(&dyn Format) -> bool,
        cutoff: FreshnessCutoff,
    ) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for (number, dataset) in self.datasets.iter().enumerate() {
            let record = &dataset.record;
            if is_wanted(record.format()) && self.is_shown(record, cutoff)? {
                names.push(self.names.get(number).into());
            }
        }
        Ok(names)
    }

    /// The scans of the folders, in the order of their labels.
    pub fn scans(&self) -> Vec<&Arc<FolderContents>> {
        self.folders.scans_not_in(&Folders::default())
    }

    /// Whether a data set is shown. With allow_other, its name must still come from a file that everyone may read.
    fn is_shown(&self, record: &DatasetRecord, cutoff: FreshnessCutoff) -> Result<bool> {
        let is_shared = self.files.mirror.runtime.settings.allow_other;
        while let Some(first) = record.snapshot().timeline.members().next() {
            if !is_shared || self.files.stat(first, cutoff, None)?.version().is_some() {
                return Ok(true);
            }
            record.withdraw(first);
        }
        Ok(false)
    }

    /// A data set itself, or its divisions.
    fn entries_of(&self, number: usize, cutoff: FreshnessCutoff) -> Result<Vec<NamedDataset>> {
        let (name, dataset) = (self.names.get(number), &self.datasets[number]);
        let mut entries: Vec<NamedDataset> = Vec::new();
        let divisions = &dataset.divisions;
        for (suffix, division) in divisions.get(&self.files, &self.top, &dataset.record, cutoff)? {
            let is_free = |wanted: &String| {
                self.names.position(wanted).is_none_or(|own| own == number)
                    && entries.iter().all(|(taken, _)| taken != wanted)
            };
            let plain = format!("{name}{suffix}");
            let numbered = (2..).map(|count| format!("{plain}~{count}"));
            let free = once(plain.clone()).chain(numbered).find(is_free);
            entries.push((free.expect("there is no end of numbers"), division));
        }
        if entries.is_empty() {
            entries.push((name.into(), dataset.record.clone()));
        }
        Ok(entries)
    }

    /// A data set by its entry name. The name of one that is divided stands for its first division.
    pub fn dataset(&self, name: &str, cutoff: FreshnessCutoff) -> Result<Arc<DatasetRecord>> {
        let record = self.find(name, cutoff)?;
        match self.is_shown(&record, cutoff)? {
            true => Ok(record),
            false => Err(Error::not_found(name)),
        }
    }

    fn find(&self, name: &str, cutoff: FreshnessCutoff) -> Result<Arc<DatasetRecord>> {
        if let Some(number) = self.names.position(name) {
            return Ok(self.entries_of(number, cutoff)?.swap_remove(0).1);
        }
        for (end, _) in name.rmatch_indices(['_', '~']) {
            let Some(number) = self.names.position(&name[..end]) else {
                continue;
            };
            let mut entries = self.entries_of(number, cutoff)?.into_iter();
            if let Some((_, division)) = entries.find(|(own, _)| own == name) {
                return Ok(division);
            }
        }
        self.by_first_two_fields(name)
    }

    fn by_first_two_fields(&self, name: &str) -> Result<Arc<DatasetRecord>> {
        let mut matches = Vec::new();
        for (index, dataset) in self.datasets.iter().enumerate() {
            let second_dash = self.names.get(index).match_indices('-').nth(1);
            if second_dash.is_some_and(|(at, _)| self.names.get(index)[..at] == *name)
                && dataset.record.is_named_by_convention()
            {
                matches.push(index);
            }
        }
        match matches[..] {
            [] => Err(Error::not_found(name)),
            [only] => Ok(self.datasets[only].record.clone()),
            [first, second, ..] => {
                let examples = format!("{} and {}", self.names.get(first), self.names.get(second));
                let cause = format_args!("{name}: several data sets begin so, such as {examples}");
                Err(Error::new(ErrorKind::NotFound, cause))
            }
        }
    }
}

/// A request may have seen the folder a while ago, and a check counts from its own start.
fn latest_top(
    mirror: &Mirror,
    top: &Arc<SourceEntry>,
    last: Option<&Catalog>,
) -> Result<Arc<SourceEntry>> {
    if top.list.is_some() {
        let later = last.filter(|last| last.top.list_id() > top.list_id());
        let later = later.and_then(|last| last.top.list.clone());
        return Ok(later.map_or(top.clone(), |list| Arc::new(top.with_list(list))));
    }
    match mirror.look_up_again(top) {
        Ok(now) if now.is_same_folder_as(top) => Ok(Arc::new(now)),
        Err(error) if !error.is_absence() => Err(error),
        _ => Err(Error::changed(top.name())),
    }
}

/// The denials as they may be shown. With allow_other no path is shown, since the folder that holds it could be closed
/// at any moment.
fn as_shown(mirror: &Mirror, denials: &Problems) -> Problems {
    if denials.is_empty() || !mirror.runtime.settings.allow_other {
        return denials.clone();
    }
    let cause = "a folder or file that gwfs cannot use is left out of @all; the log names it";
    Error::new(ErrorKind::Denied, cause).into()
}

/// The files that have come and gone in each data set, and the latest time of the folders of those files.
#[derive(Default)]
struct Differences(HashMap<DatasetKey, (Changes, SystemTime)>);

impl Differences {
    fn between(before: &Folders, now: &Folders) -> Self {
        let mut differences = Self::default();
        for scan in now.scans_not_in(before) {
            differences.note(scan, before, |changes| &mut changes.added);
        }
        for scan in before.scans_not_in(now) {
            differences.note(scan, now, |changes| &mut changes.removed);
        }
        differences
    }

    /// Adds to one `side` of the changes the members of `scan` that the `other` walk has not found in its folder.
    fn note(
        &mut self,
        scan: &FolderContents,
        other: &Folders,
        side: fn(&mut Changes) -> &mut Vec<Arc<Member>>,
    ) {
        let mut own = scan.found.members.clone();
        let times = scan.folder.ancestors().map(|folder| folder.modified);
        let mut modified = times.fold(SystemTime::UNIX_EPOCH, SystemTime::max);
        if let Some(other) = other.scans.get(&scan.folder.label) {
            let in_other: HashSet<u64> =
                other.found.members.iter().map(|member| member.id).collect();
            own.retain(|member| !in_other.contains(&member.id));
            modified = modified.max(other.folder.modified);
        }
        for alike in own.chunk_by(|a, b| a.dataset == b.dataset) {
            for key in with_wider(&alike[0].dataset) {
                let (changes, latest) = self.0.entry(key).or_insert((Changes::default(), modified));
                side(changes).extend_from_slice(alike);
                *latest = modified.max(*latest);
            }
        }
    }
}

/// A data set, and the further one that it is part of.
fn with_wider(key: &DatasetKey) -> impl Iterator<Item = DatasetKey> {
    let wider = FORMATS[key.format].wider_dataset(&key.name);
    once(key.clone()).chain(wider.map(|name| DatasetKey {
        is_wider: true,
        name: name.into(),
        format: key.format,
    }))
}
