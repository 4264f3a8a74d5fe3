//! The files of one data set in `@all`, and the versions of them that a join is made of.
//!
//! A [`Dataset`] is a set of paths. An [`Edition`] of it *pins* each file to one version when that file is
//! first needed, and never swaps it for a later one. If a pinned file changes, the next look-up gets a new
//! edition, while open handles keep theirs and give its bytes or fail.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, SystemTime};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::freshness::{Freshness, Observed, Rechecked};
use super::member::{Member, require_open};
use super::mirror::{Mirror, SourceEntry};
use super::scan::{DatasetKey, file_name};
use crate::base::error::{Error, ErrorKind, Problems, Result};
use crate::base::gauge::Charge;
use crate::base::ids::unique_id;
use crate::base::once::OnceResult;
use crate::format::{Division, FORMATS};
use crate::join::Members;
use crate::model::Span;
use crate::runtime::Runtime;
use crate::storage::Source;

/// What a pinned file takes, with its paths and its open file.
const PIN_BYTES: u64 = 1152;

/// What all editions of a data set share.
struct Paths {
    mirror: Arc<Mirror>,
    /// The folder that `@all` is in.
    top: Arc<SourceEntry>,
    members: Vec<Member>,
    /// The members that the name and the time of the data set come from.
    witnesses: [usize; 2],
    left_out: Problems,
    _charge: Charge,
}

type Divisions = Vec<(String, Arc<Dataset>)>;

pub struct Dataset {
    pub key: DatasetKey,
    /// When a file last came or went.
    pub modified: SystemTime,
    paths: Arc<Paths>,
    edition: Rechecked<Arc<Edition>>,
}

impl Dataset {
    pub fn new(
        mirror: &Arc<Mirror>,
        top: &Arc<SourceEntry>,
        key: DatasetKey,
        members: Vec<Member>,
        left_out: Problems,
    ) -> Arc<Self> {
        let mut modified = top.modified;
        let mut in_newest_folder = 0;
        let mut first = 0;
        for in_one_folder in members.chunk_by(|a, b| Arc::ptr_eq(&a.scan, &b.scan)) {
            let folders = in_one_folder[0].scan.folder.ancestors();
            for folder in folders.take_while(|folder| folder.label != top.label) {
                if folder.modified > modified {
                    modified = folder.modified;
                    in_newest_folder = first;
                }
            }
            first += in_one_folder.len();
        }
        let paths = Paths {
            mirror: mirror.clone(),
            top: top.clone(),
            _charge: mirror.runtime.memory.charge(size_of_val(&members[..])),
            members,
            witnesses: [0, in_newest_folder],
            left_out,
        };
        Arc::new(Self {
            key,
            modified,
            paths: Arc::new(paths),
            edition: Rechecked::default(),
        })
    }

    pub fn is_made_of(&self, members: &[Member], left_out: &Problems) -> bool {
        let own = &self.paths.members;
        own.len() == members.len()
            && own
                .iter()
                .zip(members)
                .all(|(own, other)| own.is_same_as(other))
            && self.paths.left_out.lines() == left_out.lines()
    }

    pub fn witnesses(&self) -> [&Member; 2] {
        self.paths
            .witnesses
            .map(|member| &self.paths.members[member])
    }

    /// Whether its files are named `<data set>-<gps>-<seconds>`.
    pub fn is_named_by_convention(&self) -> bool {
        self.paths.members[0].span().is_some()
    }

    /// The data sets that its files are of by their contents, each with a suffix for its name. There are none if
    /// they are all of one, as files of one name in one folder are taken to be.
    pub fn divisions(&self, freshness: Freshness) -> Result<Divisions> {
        let (paths, format) = (&self.paths, FORMATS[self.key.format]);
        let first_folder = paths.members[0].real_folder();
        let lies_apart = |member: &Member| member.real_folder() != first_folder;
        if !format.may_divide() || !(self.key.is_wider || paths.members.iter().any(lies_apart)) {
            return Ok(Vec::new());
        }
        let edition = self.edition(freshness)?;
        let divisions = edition.divisions.get_or_make(|| {
            let found = format.divide(&*edition.members())?;
            let dataset = |Division { suffix, members }| {
                let members = members.iter().map(|member| paths.members[*member].clone());
                let (key, left_out) = (self.key.clone(), paths.left_out.clone());
                let own = Self::new(&paths.mirror, &paths.top, key, members.collect(), left_out);
                (suffix, own)
            };
            Ok(match found.len() {
                0 | 1 => Vec::new(),
                _ => found.into_iter().map(dataset).collect(),
            })
        })?;
        Ok(divisions.clone())
    }

    /// The edition whose pinned files are all as they are now.
    pub fn edition(&self, freshness: Freshness) -> Result<Arc<Edition>> {
        let paths = self.paths.clone();
        let is_withdrawn = |edition: &Arc<Edition>| edition.is_withdrawn.load(Ordering::Acquire);
        self.edition
            .get(freshness, is_withdrawn, move |last| match last {
                Some(last) if !is_withdrawn(&last) && last.is_current()? => Ok(last),
                _ => Ok(Arc::new(Edition::new(paths))),
            })
    }
}

/// What was found at a member's path.
#[derive(Clone)]
struct Pin {
    observed: Observed,
    /// Or why the file cannot be used.
    source: Result<Arc<Source>>,
    /// Whether its permissions might shut us out, which only opening it can tell.
    may_be_closed: bool,
}

struct Pins {
    by_member: HashMap<usize, Pin>,
    charge: Charge,
}

pub struct Edition {
    pub id: u64,
    paths: Arc<Paths>,
    pins: Mutex<Pins>,
    /// The true spans of files that were found to hold more than their names say.
    true_spans: Mutex<HashMap<usize, Span>>,
    found_open: Mutex<FoundOpen>,
    divisions: OnceResult<Divisions>,
    /// Set once a request has found that one of its files is no longer open to everyone.
    is_withdrawn: AtomicBool,
}

/// The members that have been found open to everyone, all of them after `since`.
struct FoundOpen {
    since: Instant,
    members: HashSet<usize>,
}

impl FoundOpen {
    fn new() -> Self {
        Self {
            since: Instant::now(),
            members: HashSet::new(),
        }
    }
}

/// The files of a data set that a request touches.
pub enum Touched<'a> {
    These(&'a [usize]),
    /// Those that the name and the time of the data set come from.
    Witnesses,
    /// Those that anything has been read from.
    Pinned,
    All,
}

impl Edition {
    fn new(paths: Arc<Paths>) -> Self {
        let pins = Pins {
            by_member: HashMap::new(),
            charge: paths.mirror.runtime.memory.charge(0),
        };
        Self {
            id: unique_id(),
            paths,
            pins: Mutex::new(pins),
            true_spans: Mutex::default(),
            found_open: Mutex::new(FoundOpen::new()),
            divisions: OnceResult::default(),
            is_withdrawn: AtomicBool::new(false),
        }
    }

    /// Fails with `Changed` unless everyone may still read these files. The edition is then withdrawn.
    pub fn require_open(&self, touched: Touched, freshness: Freshness) -> Result<()> {
        let paths = &self.paths;
        let mut due: Vec<usize> = match touched {
            Touched::These(members) => members.into(),
            Touched::Witnesses => paths.witnesses.into(),
            Touched::Pinned => self.pins.lock().by_member.keys().copied().collect(),
            Touched::All => (0..paths.members.len()).collect(),
        };
        let mut found = self.found_open.lock();
        if found.since.elapsed() > freshness.permission_lifetime() {
            *found = FoundOpen::new();
        }
        due.retain(|member| !found.members.contains(member));
        let since = found.since;
        drop(found);

        let used = |member| {
            self.pins
                .lock()
                .by_member
                .get(member)
                .map(|pin| pin.observed)
        };
        let members = due
            .iter()
            .map(|member| (&paths.members[*member], used(member)));
        if let Err(error) = require_open(&paths.mirror, members.collect()) {
            if error.kind() == ErrorKind::Changed {
                self.is_withdrawn.store(true, Ordering::Release);
            }
            return Err(error);
        }
        let mut found = self.found_open.lock();
        if found.since == since {
            found.members.extend(due);
        }
        Ok(())
    }

    /// It rises whenever a file is found to belie its name. A join made before then is out of date.
    pub fn revision(&self) -> u64 {
        self.true_spans.lock().len() as u64
    }

    /// The files for a join, with all that is known of their spans now.
    pub fn members(self: &Arc<Self>) -> Arc<dyn Members> {
        Arc::new(JoinMembers {
            edition: self.clone(),
            true_spans: self.true_spans.lock().clone(),
        })
    }

    fn look_up(&self, member: usize) -> Result<SourceEntry> {
        self.paths.members[member].look_up(&self.paths.mirror)
    }

    fn is_current(&self) -> Result<bool> {
        let pinned: Vec<(usize, Observed)> = self
            .pins
            .lock()
            .by_member
            .iter()
            .map(|(member, pin)| (*member, pin.observed))
            .collect();
        let changed = self.paths.mirror.runtime.map_io(pinned, |(member, then)| {
            let now = self.paths.mirror.observe(&self.look_up(member));
            // A file that fails now must not fail the others. Whoever reads it meets the failure, or its change.
            Ok(now.is_ok_and(|now| now != then))
        })?;
        Ok(!changed.contains(&true))
    }

    /// The member's pin. If it has none yet, `make` finds one.
    fn pin(&self, member: usize, make: fn(&Self, usize) -> Result<Pin>) -> Result<Pin> {
        if let Some(pin) = self.pins.lock().by_member.get(&member) {
            return Ok(pin.clone());
        }
        let found = make(self, member)?;
        let mut pins = self.pins.lock();
        // Another thread may have pinned it meanwhile.
        if let Some(earlier) = pins.by_member.get(&member) {
            return Ok(earlier.clone());
        }
        pins.charge.grow(PIN_BYTES);
        pins.by_member.insert(member, found.clone());
        Ok(found)
    }

    /// For a file that is about to be read.
    fn pin_by_opening(&self, member: usize) -> Result<Pin> {
        let own = &self.paths.members[member];
        match self
            .paths
            .mirror
            .open_plain_file(&own.scan.folder, own.name())
        {
            Some(source) => Ok(Pin {
                observed: Observed::Present(source.version),
                source: Ok(source),
                may_be_closed: false,
            }),
            None => self.pin_by_look_up(member),
        }
    }

    fn pin_by_look_up(&self, member: usize) -> Result<Pin> {
        let mirror = &self.paths.mirror;
        let lookup = self.look_up(member);
        let observed = mirror.observe(&lookup)?;
        let may_be_closed = lookup
            .as_ref()
            .is_ok_and(|entry| entry.access.could_shut_us_out(false));
        let source = match lookup {
            // A missing member is a fault of the data set, and must not look like a missing entry of it.
            Err(error) if error.is_absence() => Err(Error::damaged(error)),
            Err(denial) => Err(denial),
            Ok(entry) if entry.is_directory || !mirror.is_public(&entry) => {
                let cause = format_args!(
                    "{}: it is no longer a file that everyone may read",
                    entry.name()
                );
                Err(Error::new(ErrorKind::Denied, cause).into_shut_out())
            }
            Ok(entry) => Ok(mirror.source(&entry)),
        };
        Ok(Pin {
            observed,
            source,
            may_be_closed,
        })
    }
}

struct JoinMembers {
    edition: Arc<Edition>,
    true_spans: HashMap<usize, Span>,
}

impl Members for JoinMembers {
    fn runtime(&self) -> &Arc<Runtime> {
        &self.edition.paths.mirror.runtime
    }

    fn len(&self) -> usize {
        self.edition.paths.members.len()
    }

    fn path(&self, member: usize) -> String {
        let paths = &self.edition.paths;
        let member = &paths.members[member];
        let folder = member
            .scan
            .folder
            .label
            .strip_prefix(&paths.top.label)
            .expect("members lie below the top");
        folder.join(member.name()).to_string_lossy().into()
    }

    fn file_name(&self, member: usize) -> String {
        let member = &self.edition.paths.members[member];
        file_name(&member.scan.folder, member.name())
    }

    fn folder(&self, member: usize) -> &Path {
        self.edition.paths.members[member].real_folder()
    }

    fn span(&self, member: usize) -> Option<Span> {
        match self.true_spans.get(&member) {
            Some(span) => Some(span.clone()),
            None => self.edition.paths.members[member].span(),
        }
    }

    fn correct_span(&self, member: usize, span: Span) {
        self.edition.true_spans.lock().insert(member, span);
    }

    fn pin(&self, member: usize) -> Result<Option<SystemTime>> {
        match self.edition.pin(member, Edition::pin_by_look_up)?.observed {
            // The time of the last change also moves when a file is overwritten by an older one.
            Observed::Present(version) => Ok(Some(version.changed.max(version.modified))),
            Observed::Absent | Observed::Closed => Ok(None),
        }
    }

    fn source(&self, member: usize) -> Result<Arc<Source>> {
        let pin = self.edition.pin(member, Edition::pin_by_opening)?;
        let source = pin.source?;
        if pin.may_be_closed
            && let Err(error) = source.read_at(0, &mut [])
        {
            return Err(if error.kind() == ErrorKind::Denied {
                error.into_shut_out()
            } else {
                error
            });
        }
        Ok(source)
    }

    fn left_out(&self) -> &Problems {
        &self.edition.paths.left_out
    }
}
