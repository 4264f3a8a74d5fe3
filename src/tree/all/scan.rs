//! One folder, as `@all` sees it: its subfolders, and which data set each of its files belongs to.
//!
//! Most files are sorted by their names alone, so a folder of 100,000 costs one listing. A scan is complete
//! or fails. It never leaves a file out because the storage failed.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};

use super::member::{DatasetKey, Home, Member};
use super::saved_listing;
use super::verdict::{Examined, Verdict, examine, file_name, judge_by_name};
use crate::freshness::{ListingAge, Observed};
use crate::mirror::{FolderEntry, Mirror, SourceEntry, list_entries};
use gwfs_base::error::{Error, Result};
use gwfs_base::gauge::Charge;
use gwfs_base::ids::unique_id;
use gwfs_model::{Kind, Span};

/// What a scan takes when it is empty, and what each entry takes besides its name.
const SCAN_BYTES: usize = 1 << 10;
const ENTRY_BYTES: usize = size_of::<Member>() + 40;
/// Entries are judged so many at a time, so that the verdicts on a large folder are never all in memory.
const BATCH_ENTRIES: usize = 4096;
/// What keeps changing is written to the saved index no more often than this.
pub const SAVED_EVERY: Duration = Duration::from_secs(60);

pub struct FolderContents {
    pub folder: Arc<SourceEntry>,
    home: Arc<Home>,
    pub found: FolderFindings,
    /// The entries that reading it has gone through.
    pub entries_read: usize,
    age: ListingAge,
    _charge: Charge,
}

#[derive(Clone, Default)]
pub struct FolderFindings {
    pub members: Vec<Arc<Member>>,
    pub subfolders: Vec<OsString>,
    /// The denials of entries that could be data, and that are therefore missing.
    pub permanent_denials: Vec<Error>,
    /// Entries whose place here can change while the folder does not: dangling links, files that were
    /// sorted by their contents, and data files that not everyone may read.
    pub watched: Vec<(OsString, Observed)>,
    /// The number of files whose format may have channels, and whose names put them in no data set.
    pub unjoined_channel_files: usize,
    name_bytes: usize,
}

impl FolderContents {
    /// `folder` as it is now. It is `earlier` itself if nothing has changed, and otherwise shares its members.
    pub fn update(
        mirror: &Mirror,
        folder: &Arc<SourceEntry>,
        earlier: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>> {
        let started = Instant::now();
        let earlier = earlier.filter(|earlier| earlier.folder.is_same_folder_as(folder));
        let home = earlier.map_or_else(|| Home::new(folder), |earlier| earlier.home.clone());
        let mut reader = ScanReader::new(mirror, folder, &home);
        let mut appended = None;
        if let Some(earlier) = earlier {
            let is_untouched = earlier.is_untouched(mirror)?;
            if is_untouched && earlier.has_listing_of(folder) {
                return Ok(earlier.clone());
            }
            appended = earlier.entries_appended_in(folder).filter(|_| is_untouched);
            match appended {
                Some(_) => reader.found = earlier.found.clone(),
                None => reader.learn_from(earlier),
            }
        }
        let listed = match appended {
            Some(appended) => appended,
            None => entries_of(mirror, folder, &home, earlier.is_none())?,
        };
        require_search_permission(mirror, folder, listed.first())?;
        let entries_read = listed.len();
        let found = reader.read(listed)?;
        home.set_folder(folder);
        let count = found.members.len() + found.subfolders.len() + found.watched.len();
        let weight = SCAN_BYTES + count * ENTRY_BYTES + found.name_bytes;
        Ok(Arc::new(Self {
            folder: folder.clone(),
            home,
            found,
            entries_read,
            age: ListingAge::new(folder.version, started, earlier.map(|earlier| &earlier.age)),
            _charge: mirror.runtime.memory.charge(weight),
        }))
    }

    /// Whether nothing has happened to it that its listing would not show. A file that has been closed is found by the
    /// requests that touch it.
    fn is_untouched(&self, mirror: &Mirror) -> Result<bool> {
        if !self.withdrawn().is_empty() {
            return Ok(false);
        }
        let folder = &self.folder;
        let unchanged = mirror.runtime.map_io(&self.found.watched, |(name, then)| {
            Ok(mirror.observe(&mirror.child(folder, name))? == *then)
        })?;
        Ok(!unchanged.contains(&false))
    }

    /// The ids of its members that have been withdrawn. Those of earlier scans have been dealt with.
    fn withdrawn(&self) -> HashSet<u64> {
        let mut withdrawn = self.home.withdrawn.lock();
        if !withdrawn.is_empty() {
            let ids = self.found.members.iter().map(|member| member.id);
            *withdrawn = ids.filter(|id| withdrawn.contains(id)).collect();
        }
        withdrawn.clone()
    }

    fn has_listing_of(&self, folder: &SourceEntry) -> bool {
        match folder.list {
            Some(_) => self.folder.list_id() == folder.list_id(),
            None => self.age.is_current(&folder.version),
        }
    }

    /// The entries that have been appended to a list. None unless `folder` is its list with more lines.
    fn entries_appended_in(&self, folder: &SourceEntry) -> Option<Vec<FolderEntry>> {
        let (own, longer) = (self.folder.list.as_ref()?, folder.list.as_ref()?);
        longer.continues(own).then(|| list_entries(longer, own.len))
    }
}

/// A folder that is scanned again has changed, or has been found to lack a file, and so is really listed.
fn entries_of(
    mirror: &Mirror,
    folder: &SourceEntry,
    home: &Home,
    is_first: bool,
) -> Result<Vec<FolderEntry>> {
    if is_first && let Some(saved) = saved_listing::find(mirror, folder) {
        return Ok(saved);
    }
    let mut last_saved = home.listing_saved.lock();
    if last_saved.is_some_and(|time| time.elapsed() < SAVED_EVERY) {
        drop(last_saved);
        return mirror.entries(folder);
    }
    *last_saved = Some(Instant::now());
    drop(last_saved);
    saved_listing::read_and_save(mirror, folder, saved_listing::BRIEF_WAIT)
}

struct ScanReader<'a> {
    mirror: &'a Mirror,
    folder: &'a Arc<SourceEntry>,
    home: &'a Arc<Home>,
    /// The members of the earlier scan, each with whether it may be taken over without a stat.
    known: HashMap<&'a OsStr, (&'a Arc<Member>, bool)>,
    withdrawn: HashSet<u64>,
    datasets: HashSet<Arc<DatasetKey>>,
    found: FolderFindings,
}

impl<'a> ScanReader<'a> {
    fn new(mirror: &'a Mirror, folder: &'a Arc<SourceEntry>, home: &'a Arc<Home>) -> Self {
        Self {
            mirror,
            folder,
            home,
            known: HashMap::new(),
            withdrawn: HashSet::new(),
            datasets: HashSet::new(),
            found: FolderFindings::default(),
        }
    }

    fn learn_from(&mut self, earlier: &'a FolderContents) {
        self.withdrawn = earlier.withdrawn();
        // Where one file has been closed, many often have.
        let doubts_all = self.mirror.runtime.settings.allow_other && !self.withdrawn.is_empty();
        let line_in = |folder: &SourceEntry, name| folder.list.as_ref()?.entry(name);
        self.known.reserve(earlier.found.members.len());
        for member in &earlier.found.members {
            let name = &*member.name;
            let is_sure = !doubts_all
                && !self.withdrawn.contains(&member.id)
                && line_in(&earlier.folder, name) == line_in(self.folder, name);
            self.known.insert(name, (member, is_sure));
        }
        for (name, _) in &earlier.found.watched {
            if let Some((_, is_sure)) = self.known.get_mut(&**name) {
                *is_sure = false;
            }
        }
    }

    fn read(mut self, listed: Vec<FolderEntry>) -> Result<FolderFindings> {
        let mut listed = listed.into_iter();
        while listed.len() > 0 {
            let batch: Vec<FolderEntry> = listed.by_ref().take(BATCH_ENTRIES).collect();
            let verdicts = self.examine_all(&batch)?;
            for (entry, examined) in batch.into_iter().zip(verdicts) {
                self.take(entry.name, examined);
            }
        }
        self.found.members.shrink_to_fit();
        Ok(self.found)
    }

    /// Judges by name where that is enough, and looks at the other entries concurrently.
    fn examine_all(&self, listed: &[FolderEntry]) -> Result<Vec<Examined>> {
        let (mirror, folder) = (self.mirror, self.folder);
        let mut verdicts = Vec::with_capacity(listed.len());
        let mut unclear = Vec::new();
        for (index, entry) in listed.iter().enumerate() {
            let verdict = match self.known.get(&*entry.name) {
                Some((member, true)) if entry.kind != Some(Kind::Directory) => {
                    Some(Verdict::Known(Arc::clone(member)))
                }
                _ => judge_by_name(mirror, folder, entry),
            };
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

    fn take(&mut self, name: OsString, Examined { verdict, watch }: Examined) {
        // A file that is watched is missing or closed, which is not the fault of its name.
        let is_watched = watch.is_some();
        if let Some(observed) = watch {
            self.found.watched.push((name.clone(), observed));
        }
        let name_bytes = name.len();
        match verdict {
            Verdict::Other => {
                let format = gwfs_format::by_name(&file_name(self.folder, &name));
                let has_channels = format.is_some_and(|format| format.named_channels().is_some());
                self.found.unjoined_channel_files += usize::from(has_channels && !is_watched);
                return;
            }
            Verdict::PermanentlyDenied(error) => self.found.permanent_denials.push(error),
            Verdict::Subfolder => self.found.subfolders.push(name),
            Verdict::Known(member) => self.add(member),
            Verdict::Data(key, span) => {
                let member = self.member(name, key, span);
                self.add(member);
            }
        }
        self.found.name_bytes += name_bytes;
    }

    /// The member for a name. It is that of the earlier scan, if that says the same.
    fn member(&mut self, name: OsString, key: DatasetKey, span: Option<Span>) -> Arc<Member> {
        let line = self.folder.list.as_ref().and_then(|list| list.entry(&name));
        let listed_path = line.map(|line| line.path);
        let known = self.known.get(&*name).map(|(member, _)| *member);
        let was_withdrawn = known.is_some_and(|known| self.withdrawn.contains(&known.id));
        if let Some(known) = known.filter(|_| !was_withdrawn)
            && (&*known.dataset, &known.span(), &known.listed_path) == (&key, &span, &listed_path)
        {
            return known.clone();
        }
        Arc::new(Member {
            id: unique_id(),
            home: self.home.clone(),
            name: name.into(),
            listed_path,
            dataset: self.shared_key(key),
            nominal_times: span.into(),
            was_missing: was_withdrawn && self.folder.is_remote(),
        })
    }

    fn shared_key(&mut self, key: DatasetKey) -> Arc<DatasetKey> {
        match self.found.members.last() {
            Some(last) if *last.dataset == key => last.dataset.clone(),
            _ => self.datasets.get_or_insert(Arc::new(key)).clone(),
        }
    }

    fn add(&mut self, mut member: Arc<Member>) {
        // The ids of a list's members give their order, so one that now comes after a newer one needs a new id.
        let is_out_of_order = self
            .found
            .members
            .last()
            .is_some_and(|last| last.id > member.id);
        if self.folder.list.is_some() && is_out_of_order {
            Arc::make_mut(&mut member).id = unique_id();
        }
        self.found.members.push(member);
    }
}

/// Fails if a folder lets us list its names, and still denies us its files.
fn require_search_permission(
    mirror: &Mirror,
    folder: &SourceEntry,
    any: Option<&FolderEntry>,
) -> Result<()> {
    let Some(entry) = any else { return Ok(()) };
    if folder.list.is_some() || folder.is_remote() || !folder.access.could_deny_us(true) {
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
