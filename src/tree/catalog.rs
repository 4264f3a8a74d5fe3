//! `@all`: the data files below a directory, sorted into data sets by their names.
//!
//! Folders are read once. Later each is only asked whether it has changed, at most twice a second.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::dataset::{Dataset, Member};
use super::mirror::{Hint, Mirror, SourceEntry};
use crate::base::error::Result;
use crate::base::{limits, parallel};
use crate::format::{self, FORMATS, Membership};
use crate::join::Span;
use crate::memory::{Charge, Object, ObjectKey};
use crate::model::EntryNames;

const FRESH: Duration = Duration::from_millis(500);
/// A change within one tick of a folder's clock after it was read would not show in its times.
const TICK: Duration = Duration::from_millis(20);

/// A file's number in its folder's `datasets`, and what it covers.
type Filed = (u32, Option<Span>);

/// One folder, as it was read.
pub struct Scan {
    pub place: Arc<SourceEntry>,
    /// By name: each subfolder, and each data file.
    pub entries: Vec<(OsString, Option<Filed>)>,
    /// A format's number, and a name.
    datasets: Vec<(usize, String)>,
    expires: Option<Instant>,
    _charge: Charge,
}

#[derive(Default)]
pub struct Datasets {
    pub names: EntryNames,
    pub all: Vec<Arc<Dataset>>,
}

#[derive(Default)]
struct Catalog {
    checked: Option<Instant>,
    scans: HashMap<OsString, Arc<Scan>>,
    datasets: Arc<Datasets>,
}

/// The data sets below `top` now, and the cache's entry for them.
pub fn datasets(mirror: &Arc<Mirror>, top: &Arc<SourceEntry>) -> Result<(Arc<Datasets>, Object)> {
    let cache = &mirror.runtime.cache;
    let entry = cache.object(&ObjectKey::Named(top.identity, top.label.join("@all/").into()), || {
        Ok(Mutex::new(Catalog::default()))
    })?;
    // One long read passes enough files through the cache to evict it.
    cache.pin(entry.clone());
    let mut catalog = entry.lock();
    if catalog.checked.is_none_or(|checked| checked.elapsed() > FRESH) {
        catalog.refresh(mirror, top)?;
        catalog.checked = Some(Instant::now());
    }
    Ok((catalog.datasets.clone(), entry.clone()))
}

impl Catalog {
    fn refresh(&mut self, mirror: &Arc<Mirror>, top: &Arc<SourceEntry>) -> Result<()> {
        let scans = self.walk(mirror, top)?;
        let same = |(label, scan): (&OsString, &Arc<Scan>)| {
            self.scans.get(label).is_some_and(|known| Arc::ptr_eq(known, scan))
        };
        let unchanged = scans.len() == self.scans.len() && scans.iter().all(same);
        let before = self.datasets.clone();
        let current: Vec<_> = before.all.iter().filter(|dataset| dataset.is_current()).collect();
        if unchanged && current.len() == before.all.len() {
            return Ok(());
        }
        let current: HashMap<_, _> = current
            .into_iter()
            .map(|dataset| ((dataset.format.name(), &dataset.name[..]), dataset))
            .collect();
        let mut found = HashMap::new();
        collect(&scans, &scans[top.label.as_os_str()], &mut found);
        let mut found: Vec<_> = found.into_iter().collect();
        found.sort_unstable_by_key(|((format, name), _)| (name, *format));
        let mut datasets = Datasets::default();
        for (&(format, ref name), members) in found {
            // An unchanged data set keeps its identity, and so all that is cached of it.
            let known =
                current.get(&(FORMATS[format].name(), &name[..])).filter(|known| known.has_members(&members));
            datasets.names.push(name);
            datasets.all.push(known.map_or_else(
                || Dataset::new(mirror, top, FORMATS[format], name, members),
                |known| Arc::clone(known),
            ));
        }
        (self.scans, self.datasets) = (scans, Arc::new(datasets));
        Ok(())
    }

    /// Level by level. A folder that links reach twice is taken once.
    fn walk(&self, mirror: &Mirror, top: &Arc<SourceEntry>) -> Result<HashMap<OsString, Arc<Scan>>> {
        let scan = |place: &Arc<SourceEntry>| {
            let holds = |known: &&Arc<Scan>| {
                known.place.is_same_as(place) && known.expires.is_none_or(|expires| Instant::now() < expires)
            };
            self.scans
                .get(place.label.as_os_str())
                .filter(holds)
                .map_or_else(|| Scan::read(mirror, place).map(Arc::new), |known| Ok(known.clone()))
        };
        let (mut scans, mut seen, mut level) = (HashMap::new(), HashSet::new(), vec![scan(top)?]);
        for _ in 0..limits::PATH_DEPTH {
            let below = |scan: &Arc<Scan>| {
                let folders = scan.entries.iter().filter(|(_, file)| file.is_none());
                folders.filter_map(|(name, _)| mirror.child(&scan.place, name).ok()).collect::<Vec<_>>()
            };
            let admitted = |place: &SourceEntry| {
                place.is_directory && may_join(mirror, place) && seen.insert(place.stamp.identity)
            };
            let places: Vec<_> = level.iter().flat_map(below).filter(admitted).map(Arc::new).collect();
            scans.extend(level.drain(..).map(|scan| (scan.place.label.clone().into(), scan)));
            let or_logged = |place| {
                Ok(scan(place)
                    .inspect_err(|error| mirror.runtime.log.error(error, !mirror.runtime.options.allow_other))
                    .ok())
            };
            level.extend(parallel::map(&places, or_logged)?.into_iter().flatten());
        }
        Ok(scans)
    }
}

/// With allow_other, a join holds only what everyone may read.
pub fn may_join(mirror: &Mirror, place: &SourceEntry) -> bool {
    !mirror.runtime.options.allow_other || place.is_open_to_all()
}

/// Adds the files below a folder to their data sets, in path order.
fn collect<'a>(
    scans: &'a HashMap<OsString, Arc<Scan>>,
    scan: &'a Arc<Scan>,
    found: &mut HashMap<&'a (usize, String), Vec<Member>>,
) {
    for (entry, (name, file)) in scan.entries.iter().enumerate() {
        if let Some((dataset, _)) = file {
            found
                .entry(&scan.datasets[*dataset as usize])
                .or_default()
                .push(Member { scan: scan.clone(), entry });
        } else if let Some(below) = scans.get(scan.place.label.join(name).as_os_str()) {
            collect(scans, below, found);
        }
    }
}

impl Scan {
    fn read(mirror: &Mirror, place: &Arc<SourceEntry>) -> Result<Self> {
        let (started, shared) = (Instant::now(), mirror.runtime.options.allow_other);
        let settled = SystemTime::now().duration_since(place.modified).map_or(true, |age| age > TICK);
        let (mut entries, mut numbers, mut weight) = (Vec::new(), HashMap::new(), size_of::<Self>() + 512);
        for (name, hint) in mirror.entries(place)? {
            let looked_up =
                (hint == Hint::Unknown || (shared && hint == Hint::File)).then(|| mirror.child(place, &name));
            let is_directory = match looked_up {
                None => hint == Hint::Directory,
                Some(Ok(found)) if found.is_directory || may_join(mirror, &found) => found.is_directory,
                Some(_) => continue,
            };
            let file = if is_directory { None } else { membership(mirror, place, &name) };
            if is_directory || file.is_some() {
                let file = file.map(|(format, Membership { dataset, span })| {
                    let next = numbers.len() as u32;
                    (*numbers.entry((format, dataset)).or_insert(next), span)
                });
                weight += name.len() + 96;
                entries.push((name, file));
            }
        }
        let mut datasets: Vec<_> = numbers.into_iter().collect();
        datasets.sort_unstable_by_key(|(_, number)| *number);
        // A file's permissions change without a trace in its folder, so those are looked at again now and then.
        let expires =
            if settled { shared.then(|| Instant::now() + 100 * started.elapsed()) } else { Some(started) };
        let datasets = datasets.into_iter().map(|(dataset, _)| dataset).collect();
        Ok(Self {
            place: place.clone(),
            entries,
            datasets,
            expires,
            _charge: mirror.runtime.cache.charge(weight),
        })
    }
}

fn membership(mirror: &Mirror, folder: &Arc<SourceEntry>, name: &OsString) -> Option<(usize, Membership)> {
    let listed = folder.list.as_ref().and_then(|list| list.entry(name));
    let text = listed.and_then(|entry| entry.path.file_name()).unwrap_or(name).to_string_lossy();
    let source = || mirror.child(folder, name).ok().map(|place| place.source(&mirror.runtime));
    let by_name = FORMATS
        .iter()
        .enumerate()
        .find_map(|(number, format)| Some((number, format.membership(&text, &source)?)));
    by_name.or_else(|| {
        let (entry, format) = (listed?, format::by_name(&text)?);
        let dataset = entry.dataset.clone().or_else(|| {
            Some(super::list::uncompressed_name(&folder.real).file_stem()?.to_string_lossy().into())
        })?;
        Some((
            FORMATS.iter().position(|other| other.name() == format.name())?,
            Membership { dataset, span: Some(entry.span.clone()?) },
        ))
    })
}
