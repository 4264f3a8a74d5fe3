//! `@all`: the data files below a folder, sorted into data sets.
//!
//! A catalog is a snapshot, and never changes. Making the next one reads only the folders that have changed,
//! and keeps every data set whose files are the same, with all that is cached of it.
//!
//! A catalog is complete, or making it fails. The one exception is a folder whose permissions shut us out:
//! that is left out, and the catalog says so.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::iter::once;
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::dataset::Dataset;
use super::freshness::Freshness;
use super::member::{Member, require_open};
use super::mirror::{Mirror, SourceEntry};
use super::scan::{DatasetKey, FolderScan};
use crate::base::error::{Error, ErrorKind, Problems, Result};
use crate::base::limits;
use crate::format::FORMATS;
use crate::model::EntryNames;
use crate::storage::url::{is_url, shown};

/// A filesystem's own folder for what fsck finds. It is always closed, and never part of an archive.
const LOST_AND_FOUND: &str = "lost+found";

type NamedDataset = (String, Arc<Dataset>);

pub struct Catalog {
    /// The entry name of each data set, before any is divided.
    names: EntryNames,
    datasets: Vec<Arc<Dataset>>,
    /// What is missing because its permissions shut us out.
    pub left_out: Problems,
    /// The same with every path, as the log has it.
    denials: Problems,
    top: Arc<SourceEntry>,
    /// By the folder's label.
    scans: HashMap<PathBuf, Arc<FolderScan>>,
}

impl Catalog {
    /// The catalog of `top` now. It is `last` itself if nothing has changed.
    pub fn update(
        mirror: &Arc<Mirror>,
        top: &Arc<SourceEntry>,
        last: Option<Arc<Self>>,
    ) -> Result<Arc<Self>> {
        let mut walk = FolderWalk {
            mirror,
            last: last.as_deref(),
            scans: HashMap::new(),
            denials: Problems::default(),
        };
        walk.run(top)?;
        let FolderWalk { scans, denials, .. } = walk;
        if let Some(last) = &last
            && last.has_scans(&scans)
            && last.denials.lines() == denials.lines()
        {
            return Ok(last.clone());
        }
        let left_out = as_shown(mirror, &denials);
        let mut known: HashMap<&DatasetKey, &Arc<Dataset>> = HashMap::new();
        if let Some(last) = &last {
            known.extend(last.datasets.iter().map(|dataset| (&dataset.key, dataset)));
        }
        let mut names = EntryNames::default();
        let mut datasets = Vec::new();
        for (key, members) in sort_into_datasets(&scans, &scans[&top.label]) {
            names.push(&key.name);
            datasets.push(match known.get(&key) {
                Some(dataset) if dataset.is_made_of(&members, &left_out) => Arc::clone(dataset),
                _ => Dataset::new(mirror, top, key, members, left_out.clone()),
            });
        }
        Ok(Arc::new(Self {
            names,
            datasets,
            left_out,
            denials,
            top: top.clone(),
            scans,
        }))
    }

    /// With allow_other, whether it is known to hold something that has been closed. `top` is its folder now.
    pub fn is_withdrawn(&self, top: &SourceEntry) -> bool {
        !self.top.is_same_folder_as(top) || self.scans.values().any(|scan| scan.is_withdrawn())
    }

    /// Every data set with its entry name.
    pub fn entries(&self, mirror: &Mirror, freshness: Freshness) -> Result<Vec<NamedDataset>> {
        let numbers = 0..self.datasets.len();
        let entries = mirror
            .runtime
            .map_lookups(numbers, |number| self.entries_of(number, freshness))?;
        let entries = entries.concat();
        if mirror.runtime.settings.allow_other {
            // Each name must still come from a file that everyone may read.
            let witnesses = entries.iter().flat_map(|(_, dataset)| dataset.witnesses());
            require_open(mirror, witnesses.map(|member| (member, None)).collect())?;
        }
        Ok(entries)
    }

    /// A data set itself, or its divisions.
    fn entries_of(&self, number: usize, freshness: Freshness) -> Result<Vec<NamedDataset>> {
        let (name, dataset) = (self.names.get(number), &self.datasets[number]);
        let mut entries: Vec<NamedDataset> = Vec::new();
        for (suffix, division) in dataset.divisions(freshness)? {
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
            entries.push((name.into(), dataset.clone()));
        }
        Ok(entries)
    }

    fn has_scans(&self, scans: &HashMap<PathBuf, Arc<FolderScan>>) -> bool {
        let is_ours = |(label, scan)| {
            self.scans
                .get::<PathBuf>(label)
                .is_some_and(|own| Arc::ptr_eq(own, scan))
        };
        scans.len() == self.scans.len() && scans.iter().all(is_ours)
    }

    /// A data set by its entry name. The name of one that is divided stands for its first division.
    pub fn dataset(&self, name: &str, freshness: Freshness) -> Result<Arc<Dataset>> {
        if let Some(number) = self.names.position(name) {
            return Ok(self.entries_of(number, freshness)?.swap_remove(0).1);
        }
        for (end, _) in name.rmatch_indices(['_', '~']) {
            let Some(number) = self.names.position(&name[..end]) else {
                continue;
            };
            let mut entries = self.entries_of(number, freshness)?.into_iter();
            if let Some((_, division)) = entries.find(|(own, _)| own == name) {
                return Ok(division);
            }
        }
        self.by_first_two_fields(name).cloned()
    }

    fn by_first_two_fields(&self, name: &str) -> Result<&Arc<Dataset>> {
        let mut matches = Vec::new();
        for (index, dataset) in self.datasets.iter().enumerate() {
            let second_dash = self.names.get(index).match_indices('-').nth(1);
            if dataset.is_named_by_convention()
                && second_dash.is_some_and(|(at, _)| self.names.get(index)[..at] == *name)
            {
                matches.push(index);
            }
        }
        match matches[..] {
            [] => Err(Error::not_found(name)),
            [only] => Ok(&self.datasets[only]),
            [first, second, ..] => {
                let examples = format!("{} and {}", self.names.get(first), self.names.get(second));
                let cause = format_args!("{name}: several data sets begin so, such as {examples}");
                Err(Error::new(ErrorKind::NotFound, cause))
            }
        }
    }
}

/// With allow_other no path is shown, since the folder that holds it could be closed at any moment.
fn as_shown(mirror: &Mirror, denials: &Problems) -> Problems {
    if denials.is_empty() || !mirror.runtime.settings.allow_other {
        return denials.clone();
    }
    let cause = "a folder or file that gwfs cannot use is left out of @all; the log names it";
    Error::new(ErrorKind::Denied, cause).into()
}

/// Visits the folders level by level, those of one level concurrently.
struct FolderWalk<'a> {
    mirror: &'a Mirror,
    last: Option<&'a Catalog>,
    scans: HashMap<PathBuf, Arc<FolderScan>>,
    denials: Problems,
}

impl FolderWalk<'_> {
    fn run(&mut self, top: &Arc<SourceEntry>) -> Result<()> {
        let runtime = &self.mirror.runtime;
        // A folder that links reach twice is taken once.
        let mut seen = HashSet::new();
        let mut level = vec![self.scan(top)?];
        for _ in 0..limits::PATH_DEPTH {
            let mut subfolders: Vec<(&Arc<SourceEntry>, &OsString)> = Vec::new();
            for scan in &level {
                self.keep(scan);
                let names = scan
                    .entries
                    .iter()
                    .filter(|entry| entry.file.is_none())
                    .map(|entry| &entry.name);
                subfolders.extend(
                    names
                        .filter(|name| *name != LOST_AND_FOUND)
                        .map(|name| (&scan.folder, name)),
                );
            }
            let mut folders = Vec::new();
            for lookup in runtime.map_io(subfolders, |(parent, name)| {
                Ok(self.mirror.child(parent, name))
            })? {
                if let Some(folder) = self.unless_gone_or_closed(lookup)?
                    && folder.is_directory
                    && self.mirror.is_public(&folder)
                    && seen.insert(folder.version.identity)
                {
                    folders.push(Arc::new(folder));
                }
            }
            require_few_remote_folders(top, seen.len())?;
            let mut next_level = Vec::new();
            for scan in runtime.map_io(&folders, |folder| Ok(self.scan(folder)))? {
                if let Some(scan) = self.unless_gone_or_closed(scan)? {
                    next_level.push(scan);
                }
            }
            if next_level.is_empty() {
                return Ok(());
            }
            level = next_level;
        }
        let cause = format!(
            "its folders pass the limit of {} levels",
            limits::PATH_DEPTH
        );
        self.denials.push(Error::new(
            ErrorKind::Damaged,
            format_args!("{}: {cause}", top.name()),
        ));
        Ok(())
    }

    fn scan(&self, folder: &Arc<SourceEntry>) -> Result<Arc<FolderScan>> {
        let earlier = self.last.and_then(|last| last.scans.get(&folder.label));
        if let Some(earlier) = earlier
            && earlier.is_current(self.mirror, folder)?
        {
            return Ok(earlier.clone());
        }
        FolderScan::read(self.mirror, folder, earlier.map(Arc::as_ref)).map(Arc::new)
    }

    fn keep(&mut self, scan: &Arc<FolderScan>) {
        for denial in &scan.shut_out {
            self.leave_out(denial);
        }
        self.scans.insert(scan.folder.label.clone(), scan.clone());
    }

    fn unless_gone_or_closed<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.is_absence() || error.is_withheld() => Ok(None),
            Err(error) if error.is_shut_out() => {
                self.leave_out(&error);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn leave_out(&mut self, denial: &Error) {
        let note = Error::new(
            ErrorKind::Denied,
            format_args!("{denial}; it is left out of @all"),
        );
        let is_news = self
            .last
            .is_none_or(|last| !last.denials.lines().contains(&note.to_string()));
        if is_news {
            self.mirror
                .runtime
                .log
                .error(&note, self.mirror.runtime.default_visibility());
        }
        self.denials.push(note);
    }
}

/// A server does not show which folders are links, so those that form a loop can be told only by their number.
pub fn require_few_remote_folders(top: &SourceEntry, count: usize) -> Result<()> {
    if is_url(&top.real) && count > limits::REMOTE_FOLDERS {
        let cause = format!(
            "the walk passes the limit of {} folders on a server",
            limits::REMOTE_FOLDERS
        );
        return Err(Error::new(
            ErrorKind::Io,
            format_args!("{}: {cause}", shown(&top.real).display()),
        ));
    }
    Ok(())
}

/// The data sets by name, each with its files in path order.
fn sort_into_datasets(
    scans: &HashMap<PathBuf, Arc<FolderScan>>,
    top: &Arc<FolderScan>,
) -> BTreeMap<DatasetKey, Vec<Member>> {
    let mut members = HashMap::new();
    collect_members(scans, top, &mut members);
    let mut datasets: BTreeMap<_, _> = members
        .into_iter()
        .map(|(key, members)| (key.clone(), members))
        .collect();
    let mut wider: BTreeMap<DatasetKey, Vec<Member>> = BTreeMap::new();
    for (key, members) in &datasets {
        if let Some(name) = FORMATS[key.format].wider_dataset(&key.name) {
            let key = DatasetKey {
                is_wider: true,
                name: name.into(),
                format: key.format,
            };
            wider.entry(key).or_default().extend_from_slice(members);
        }
    }
    datasets.append(&mut wider);
    datasets
}

fn collect_members<'a>(
    scans: &'a HashMap<PathBuf, Arc<FolderScan>>,
    scan: &'a Arc<FolderScan>,
    members: &mut HashMap<&'a DatasetKey, Vec<Member>>,
) {
    for (index, entry) in scan.entries.iter().enumerate() {
        if let Some(file) = &entry.file {
            let key = &scan.datasets[file.dataset as usize];
            members
                .entry(key)
                .or_default()
                .push(Member::new(scan, index));
        } else if let Some(subfolder) = scans.get(&scan.folder.label.join(&entry.name)) {
            collect_members(scans, subfolder, members);
        }
    }
}
