//! One folder, as `@all` sees it: its subfolders, and which data set each of its files belongs to.
//!
//! Most files are sorted by their names alone, so a folder of 100,000 costs one listing. A scan is complete
//! or fails. It never leaves a file out because the storage failed.

use std::cell::Cell;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use hashbrown::HashMap;

use super::freshness::{ListingAge, Observed};
use super::list_reader::uncompressed_name;
use super::mirror::{FolderEntry, Mirror, SourceEntry, is_too_long, too_long};
use crate::base::error::{Error, Result};
use crate::base::gauge::Charge;
use crate::format::{self, FORMATS, Membership};
use crate::model::{Kind, Span};
use crate::storage::url::is_url;

/// What a scan takes when it is empty, and what each entry takes besides its name.
const SCAN_BYTES: usize = 1 << 10;
const ENTRY_BYTES: usize = 96;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DatasetKey {
    /// Whether it joins other data sets. Such a one is ordered last, so that it never takes a name from another.
    pub is_wider: bool,
    pub name: String,
    /// The format's number in [`FORMATS`].
    pub format: usize,
}

pub struct ScanEntry {
    pub name: OsString,
    /// None for a subfolder.
    pub file: Option<DataFile>,
}

pub struct DataFile {
    /// The number of its data set in [`FolderScan::datasets`].
    pub dataset: u32,
    /// What a list says that it covers, or else its name.
    pub span: Option<Span>,
}

pub struct FolderScan {
    pub folder: Arc<SourceEntry>,
    /// In path order.
    pub entries: Vec<ScanEntry>,
    pub datasets: Vec<DatasetKey>,
    /// Why entries that could be data are not here: their permissions shut us out.
    pub shut_out: Vec<Error>,
    /// Entries whose place here can change while the folder does not: dangling links, files that were
    /// sorted by their contents, and data files that not everyone may read.
    watched: Vec<(OsString, Observed)>,
    age: ListingAge,
    /// How often a request has found a closed file in this folder. All its scans share the count, since a data
    /// set may hold an older one than the catalog does.
    withdrawals: Arc<AtomicU64>,
    withdrawals_when_read: u64,
    _charge: Charge,
}

/// What became of one entry.
enum Verdict {
    Subfolder,
    Data(DatasetKey, Option<Span>),
    ShutOut(Error),
    Other,
}

struct Examined {
    verdict: Verdict,
    /// Set if the verdict holds only while the entry stays as it was seen.
    watch: Option<Observed>,
}

impl FolderScan {
    pub fn read(
        mirror: &Mirror,
        folder: &Arc<SourceEntry>,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let started = Instant::now();
        let withdrawals = earlier.map_or_else(Arc::default, |earlier| earlier.withdrawals.clone());
        let withdrawals_when_read = withdrawals.load(Ordering::Acquire);
        let listed = mirror.entries(folder)?;
        require_search_permission(mirror, folder, listed.first())?;
        let mut numbers: HashMap<DatasetKey, u32> = HashMap::new();
        let mut datasets = Vec::new();
        let mut entries = Vec::new();
        let mut shut_out = Vec::new();
        let mut watched = Vec::new();
        let mut weight = SCAN_BYTES;
        let verdicts = examine_all(mirror, folder, &listed)?;
        for (FolderEntry { name, .. }, Examined { verdict, watch }) in
            listed.into_iter().zip(verdicts)
        {
            if let Some(observed) = watch {
                weight += ENTRY_BYTES + name.len();
                watched.push((name.clone(), observed));
            }
            let file = match verdict {
                Verdict::Other => continue,
                Verdict::ShutOut(error) => {
                    shut_out.push(error);
                    continue;
                }
                Verdict::Subfolder => None,
                Verdict::Data(key, span) => {
                    if !numbers.contains_key(&key) {
                        numbers.insert(key.clone(), datasets.len() as u32);
                        datasets.push(key.clone());
                    }
                    Some(DataFile {
                        dataset: numbers[&key],
                        span,
                    })
                }
            };
            weight += ENTRY_BYTES + name.len();
            entries.push(ScanEntry { name, file });
        }
        Ok(Self {
            folder: folder.clone(),
            entries,
            datasets,
            shut_out,
            watched,
            age: ListingAge::new(folder.version, started, earlier.map(|earlier| &earlier.age)),
            withdrawals,
            withdrawals_when_read,
            _charge: mirror.runtime.memory.charge(weight),
        })
    }

    /// Has the folder read again before any further request uses it.
    pub fn withdraw(&self) {
        self.withdrawals.fetch_add(1, Ordering::AcqRel);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawals.load(Ordering::Acquire) != self.withdrawals_when_read
    }

    /// Whether reading `folder` now would give this same scan, but for files that have been closed since. Those are
    /// found by the requests that touch them.
    pub fn is_current(&self, mirror: &Mirror, folder: &SourceEntry) -> Result<bool> {
        if self.is_withdrawn()
            || !self.folder.is_same_folder_as(folder)
            || !self.age.is_current(&folder.version)
        {
            return Ok(false);
        }
        let unchanged = mirror.runtime.map_io(&self.watched, |(name, then)| {
            Ok(mirror.observe(&mirror.child(&self.folder, name))? == *then)
        })?;
        Ok(!unchanged.contains(&false))
    }
}

/// A folder may let us list its names and still shut us out from the files.
fn require_search_permission(
    mirror: &Mirror,
    folder: &SourceEntry,
    any: Option<&FolderEntry>,
) -> Result<()> {
    let Some(entry) = any else { return Ok(()) };
    if folder.list.is_some() || is_url(&folder.real) || !folder.access.could_shut_us_out(true) {
        return Ok(());
    }
    match mirror.storage.stat(&folder.real.join(&entry.name)) {
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            Err(mirror.explain(folder, Error::io(folder.name(), error)))
        }
        // Any other failure concerns that one entry, and meets whoever uses it.
        _ => Ok(()),
    }
}

/// Judges by name where that is enough, and looks at the other entries concurrently.
fn examine_all(
    mirror: &Mirror,
    folder: &Arc<SourceEntry>,
    listed: &[FolderEntry],
) -> Result<Vec<Examined>> {
    let mut verdicts = Vec::with_capacity(listed.len());
    let mut unclear = Vec::new();
    for (index, entry) in listed.iter().enumerate() {
        let verdict = judge_by_name(mirror, folder, entry);
        if verdict.is_none() {
            unclear.push(index);
        }
        verdicts.push(Examined {
            verdict: verdict.unwrap_or(Verdict::Other),
            watch: None,
        });
    }
    let examined = mirror.runtime.map_io(&unclear, |&index| {
        examine(mirror, folder, &listed[index].name)
    })?;
    for (index, examined) in unclear.into_iter().zip(examined) {
        verdicts[index] = examined;
    }
    Ok(verdicts)
}

/// None if the entry has to be looked up.
fn judge_by_name(mirror: &Mirror, folder: &SourceEntry, entry: &FolderEntry) -> Option<Verdict> {
    if is_too_long(folder, &entry.name) {
        return Some(Verdict::ShutOut(too_long(&folder.label.join(&entry.name))));
    }
    if entry.kind == Some(Kind::Directory) {
        return Some(Verdict::Subfolder);
    }
    // A listing does not give a link's target. A list names only files.
    let is_file = entry.kind == Some(Kind::File) || folder.list.is_some();
    if !is_file {
        return None;
    }
    let name = file_name(folder, &entry.name);
    let mut own = None;
    for (number, format) in FORMATS.iter().enumerate() {
        if let Some(membership) = format.membership(&name) {
            own = Some((number, membership));
            break;
        }
        if format.needs_contents_to_join(&name) {
            return None;
        }
    }
    match with_list_facts(folder, &entry.name, own) {
        // A listing does not give the permissions that allow_other needs.
        Verdict::Data(..) if mirror.runtime.settings.allow_other => None,
        verdict => Some(verdict),
    }
}

fn examine(mirror: &Mirror, folder: &Arc<SourceEntry>, name: &OsStr) -> Result<Examined> {
    let lookup = mirror.child(folder, name);
    let observed = mirror.observe(&lookup)?;
    let entry = match lookup {
        Ok(entry) => entry,
        Err(error) => {
            let verdict = if error.is_shut_out() && !error.is_withheld() {
                Verdict::ShutOut(error)
            } else {
                Verdict::Other
            };
            return Ok(Examined {
                verdict,
                watch: Some(observed),
            });
        }
    };
    if entry.is_directory {
        return Ok(Examined {
            verdict: Verdict::Subfolder,
            watch: None,
        });
    }
    if !mirror.is_public(&entry) {
        return Ok(Examined {
            verdict: Verdict::Other,
            watch: Some(observed),
        });
    }
    let was_read = Cell::new(false);
    let verdict = match membership(mirror, &entry, &file_name(folder, name), &was_read) {
        Ok(membership) => with_list_facts(folder, name, membership),
        Err(error) => match mirror.explain(&entry, error) {
            denial if denial.is_shut_out() => Verdict::ShutOut(denial),
            failure => return Err(failure),
        },
    };
    Ok(Examined {
        verdict,
        watch: was_read.get().then_some(observed),
    })
}

/// The number of the file's format, and its data set.
fn membership(
    mirror: &Mirror,
    file: &SourceEntry,
    name: &str,
    was_read: &Cell<bool>,
) -> Result<Option<(usize, Membership)>> {
    for (number, format) in FORMATS.iter().enumerate() {
        let found = if format.needs_contents_to_join(name) {
            was_read.set(true);
            format.membership_by_contents(name, &mirror.source(file))?
        } else {
            format.membership(name)
        };
        if let Some(found) = found {
            return Ok(Some((number, found)));
        }
    }
    Ok(None)
}

/// The file's own name. In a list, the name of its entry may differ.
pub fn file_name(folder: &SourceEntry, entry_name: &OsStr) -> String {
    let listed = folder.list.as_ref().and_then(|list| list.entry(entry_name));
    let name = listed
        .and_then(|entry| entry.path.file_name())
        .unwrap_or(entry_name);
    name.to_string_lossy().into()
}

/// A list's times beat a file's name, and let a file join whose name tells nothing.
fn with_list_facts(
    folder: &SourceEntry,
    entry_name: &OsStr,
    own: Option<(usize, Membership)>,
) -> Verdict {
    let listed = folder.list.as_ref().and_then(|list| list.entry(entry_name));
    let listed_span = listed.and_then(|entry| entry.span.clone());
    if let Some((format, Membership { dataset, span })) = own {
        return Verdict::Data(
            DatasetKey {
                is_wider: false,
                name: dataset,
                format,
            },
            listed_span.or(span),
        );
    }
    let (Some(listed), Some(span)) = (listed, listed_span) else {
        return Verdict::Other;
    };
    let Some(format) = format::number_by_extension(&file_name(folder, entry_name)) else {
        return Verdict::Other;
    };
    let name = match &listed.dataset {
        Some(dataset) => dataset.clone(),
        None => uncompressed_name(&folder.real)
            .with_extension("")
            .to_string_lossy()
            .into(),
    };
    Verdict::Data(
        DatasetKey {
            is_wider: false,
            name,
            format,
        },
        Some(span),
    )
}
