//! A data set before any catalog has been made: only the folders that the saved map points to are read.
//!
//! It stands in for a catalog that is known and not current. So it serves only a slice that has two absolute ends and no
//! gap, and the names on the way to that. Each folder that it uses is looked at anew, with all those above it. So it misses no more than a new copy of the same
//! time, in some other folder that was there before.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use super::archive_map::{ArchiveMap, Holding};
use super::dataset::DatasetRecord;
use super::scan::FolderContents;
use super::timeline::{Changes, Timeline};
use crate::mirror::{Mirror, SourceEntry};
use gwfs_base::error::Result;
use gwfs_base::single_flight::SingleFlight;
use gwfs_dataset::{NEARBY_SECONDS, Which};
use gwfs_model::{GpsTime, Span, widened};

pub struct PartlyReadDataset {
    mirror: Arc<Mirror>,
    top: Arc<SourceEntry>,
    map: ArchiveMap,
    /// Among the data sets of the map.
    number: usize,
    /// The data set, with the files of the folders that have been read.
    pub record: Arc<DatasetRecord>,
    pub made: Instant,
    reading: SingleFlight,
    /// The scans of those folders, by their numbers in the map.
    scans: Mutex<BTreeMap<usize, Arc<FolderContents>>>,
    is_outdated: AtomicBool,
}

impl PartlyReadDataset {
    pub fn find(
        mirror: &Arc<Mirror>,
        top: &Arc<SourceEntry>,
        entry_name: &str,
    ) -> Option<Arc<Self>> {
        let map = ArchiveMap::find(mirror, top)?;
        let mut datasets = map.datasets.iter();
        let number = datasets.position(|dataset| dataset.entry_name == entry_name)?;
        Some(Arc::new(Self {
            mirror: mirror.clone(),
            top: top.clone(),
            record: DatasetRecord::new(&mirror.runtime, map.datasets[number].key()?),
            map,
            number,
            made: Instant::now(),
            reading: SingleFlight::default(),
            scans: Mutex::default(),
            is_outdated: AtomicBool::new(false),
        }))
    }

    fn holdings(&self) -> &[Holding] {
        &self.map.datasets[self.number].holdings
    }

    /// Whether it is still of this top, and has a file. If not, only a catalog can tell of it.
    pub fn is_there(&self, top: &SourceEntry) -> Result<bool> {
        let timeline = self.timeline_for(&Which::First(1))?;
        Ok(self.top.is_same_folder_as(top) && timeline.is_some_and(|own| own.len() > 0))
    }

    /// A timeline that has all the files that the map knows of for this question. None if that takes a catalog.
    pub fn timeline_for(&self, which: &Which) -> Result<Option<Arc<Timeline>>> {
        while !self.is_outdated.load(Ordering::Relaxed) {
            // A folder counts as read only once its files are in the timeline, so this is taken first.
            let read = BTreeSet::from_iter(self.scans.lock().keys().copied());
            let timeline = self.record.snapshot().timeline;
            let Some((focus, reach)) = focus_and_reach(&timeline, which) else {
                break;
            };
            let wanted = self.nearest_unread(&read, &focus, &reach);
            if wanted.is_empty() {
                return Ok(Some(timeline));
            }
            self.read_with_ancestors(wanted)?;
        }
        Ok(None)
    }

    /// The unread folders with files in `reach` that are nearest to `focus`. Their files may spare the others.
    fn nearest_unread(
        &self,
        read: &BTreeSet<usize>,
        focus: &Span,
        reach: &Span,
    ) -> BTreeSet<usize> {
        let unread = self.holdings().iter().filter(|holding| {
            !read.contains(&holding.folder)
                && holding.start < reach.end.0
                && holding.end > reach.start.0
        });
        let distance = |holding: &Holding| {
            let after = i128::from(holding.start) - i128::from(focus.end.0);
            let before = i128::from(focus.start.0) - i128::from(holding.end);
            after.max(before).max(0)
        };
        let least = unread.clone().map(distance).min();
        let nearest = unread.filter(|holding| Some(distance(holding)) == least);
        nearest.map(|holding| holding.folder).collect()
    }

    fn read_with_ancestors(&self, mut wanted: BTreeSet<usize>) -> Result<()> {
        let _guard = self.reading.lock()?;
        for mut number in wanted.clone() {
            while number > 0 {
                number = self.map.folders[number].parent;
                wanted.insert(number);
            }
        }
        loop {
            let scans = self.scans.lock().clone();
            wanted.retain(|number| !scans.contains_key(number));
            let has_parent = |number: &&usize| {
                **number == 0 || scans.contains_key(&self.map.folders[**number].parent)
            };
            let level = Vec::from_iter(wanted.iter().filter(has_parent).copied());
            if level.is_empty() {
                return Ok(());
            }
            let read = self
                .mirror
                .runtime
                .map_io(&level, |number| self.read(*number, &scans))?;
            for (number, scan) in level.into_iter().zip(read) {
                match scan {
                    Some(scan) => self.take_in(number, scan),
                    None => {
                        self.is_outdated.store(true, Ordering::Relaxed);
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Scans one folder of the map. None if the folder is not as the map has it. `scans` have its parent.
    fn read(
        &self,
        number: usize,
        scans: &BTreeMap<usize, Arc<FolderContents>>,
    ) -> Result<Option<Arc<FolderContents>>> {
        let mapped = &self.map.folders[number];
        let lookup = match number {
            0 => self.mirror.look_up_again(&self.top),
            _ => self.mirror.child(
                &scans[&mapped.parent].folder,
                OsStr::from_bytes(&mapped.name),
            ),
        };
        let scan = lookup.and_then(|folder| match folder.is_directory {
            true => FolderContents::update(&self.mirror, &Arc::new(folder), None).map(Some),
            false => Ok(None),
        });
        match scan {
            Ok(scan) => Ok(scan.filter(|scan| mapped.still_describes(scan))),
            Err(error) if error.is_absence() || error.is_permanently_denied() => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    fn take_in(&self, number: usize, scan: Arc<FolderContents>) {
        let mut changes = Changes::default();
        let members = scan.found.members.iter();
        changes.added.extend(
            members
                .filter(|member| *member.dataset == self.record.key)
                .cloned(),
        );
        if !changes.added.is_empty() {
            self.record.apply(changes, scan.folder.modified);
        }
        self.scans.lock().insert(number, scan);
    }
}

/// The times that a question is about, and all those in which a further file could change its answer.
fn focus_and_reach(timeline: &Timeline, which: &Which) -> Option<(Span, Span)> {
    let just_after = |start: GpsTime| start.plus_nanos(1);
    match which {
        Which::First(count) => {
            let last = timeline.members().nth(count - 1);
            let end = last.map_or(GpsTime::MAX, |last| just_after(last.start()));
            Some((GpsTime::MIN..GpsTime::MIN, GpsTime::MIN..end))
        }
        Which::Overlapping(span) => Some((span.clone(), span.clone())),
        Which::Around(span) => {
            let found = timeline.select(which);
            let ended = found.iter().filter(|member| member.end() <= span.start);
            let before = ended.map(|member| member.start()).max();
            let starts = found.iter().map(|member| member.start());
            let after = starts.filter(|start| *start >= span.end).min();
            let nearby = widened(span, NEARBY_SECONDS);
            let start = before.map_or(GpsTime::MIN, |before| before.min(nearby.start));
            let end = after.map_or(GpsTime::MAX, |after| just_after(after).max(nearby.end));
            Some((nearby, start..end))
        }
        Which::All | Which::Last(_) | Which::Spread(_) => None,
    }
}
