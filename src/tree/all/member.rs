//! One file of a data set, by its name. It stands for whichever version is there.

use std::cmp::Ordering;
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::freshness::FreshnessCutoff;
use crate::mirror::{Mirror, SourceEntry};
use gwfs_base::error::Result;
use gwfs_model::{GpsTime, Span};
use gwfs_storage::url::is_url;

const NO_SPAN: Span = GpsTime::MAX..GpsTime::MIN;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DatasetKey {
    /// Whether it joins other data sets. Such a one is ordered last, so that it never takes a name from another.
    pub is_wider: bool,
    pub name: String,
    /// The format's number in [`FORMATS`](gwfs_format::FORMATS).
    pub format: usize,
}

/// The folder or list that members are in. It outlasts each scan of it.
pub struct Home {
    label: PathBuf,
    real: PathBuf,
    folder: Mutex<Arc<SourceEntry>>,
    /// The ids of the members that a request has found gone or closed. The next scan looks at those anew.
    pub withdrawn: Mutex<HashSet<u64>>,
    /// When its listing last went to the saved index.
    pub listing_saved: Mutex<Option<Instant>>,
    /// When the way to the folder was last found open to everyone, with allow_other.
    found_open: Mutex<Option<Instant>>,
}

impl Home {
    pub fn new(folder: &Arc<SourceEntry>) -> Arc<Self> {
        Arc::new(Self {
            label: folder.label.clone(),
            real: folder.real.clone(),
            folder: Mutex::new(folder.clone()),
            withdrawn: Mutex::default(),
            listing_saved: Mutex::default(),
            found_open: Mutex::default(),
        })
    }

    /// The folder as the latest scan found it.
    pub fn folder(&self) -> Arc<SourceEntry> {
        self.folder.lock().clone()
    }

    pub fn set_folder(&self, folder: &Arc<SourceEntry>) {
        let _dropped_after_the_lock = std::mem::replace(&mut *self.folder.lock(), folder.clone());
    }

    /// A time since the cutoff at which the way to the folder was as open as when it was scanned. None if it is no
    /// longer.
    pub fn open_as_of(&self, mirror: &Mirror, cutoff: FreshnessCutoff) -> Result<Option<Instant>> {
        let known = *self.found_open.lock();
        if known.is_some_and(|asked| cutoff.trusts(asked)) {
            return Ok(known);
        }
        let asked = Instant::now();
        let found = mirror.still_leads_to(&self.folder())?.then_some(asked);
        *self.found_open.lock() = found;
        Ok(found)
    }
}

/// What a list says that a file covers, or else its name. It is smaller than an option, and there may be millions.
#[derive(Clone, PartialEq)]
pub struct OptionalSpan(Span);

impl From<Option<Span>> for OptionalSpan {
    fn from(span: Option<Span>) -> Self {
        Self(span.unwrap_or(NO_SPAN))
    }
}

#[derive(Clone)]
pub struct Member {
    /// The member's id. The ids of a list's members rise in the order of its lines.
    pub id: u64,
    pub home: Arc<Home>,
    pub name: Box<OsStr>,
    /// The path that a list gives for it.
    pub listed_path: Option<Arc<PathBuf>>,
    pub dataset: Arc<DatasetKey>,
    pub nominal_times: OptionalSpan,
    /// Whether a server lists it though it was found missing before. That is a broken link, and no deleted file.
    pub was_missing: bool,
}

impl Member {
    pub fn span(&self) -> Option<Span> {
        (self.nominal_times.0 != NO_SPAN).then(|| self.nominal_times.0.clone())
    }

    /// The start of the nominal span. A member that has none comes after all others.
    pub fn start(&self) -> GpsTime {
        self.nominal_times.0.start
    }

    /// The end of the nominal span. It is after the start, even if the name gives the file no length.
    pub fn end(&self) -> GpsTime {
        let end = |span: Span| span.end.max(span.start.plus_nanos(1));
        self.span().map_or(GpsTime::MIN, end)
    }

    /// The path that messages give.
    pub fn label(&self) -> PathBuf {
        self.home.label.join(&*self.name)
    }

    /// Where it lies, before any link is followed.
    pub fn path(&self) -> PathBuf {
        match &self.listed_path {
            Some(path) => path.to_path_buf(),
            None => self.home.real.join(&*self.name),
        }
    }

    /// The file's own name. In a list, the name of its entry may differ.
    pub fn file_name(&self) -> &OsStr {
        let listed = self.listed_path.as_ref().and_then(|path| path.file_name());
        listed.unwrap_or(&self.name)
    }

    /// The folder that it really lies in, also if a list names it.
    pub fn real_folder(&self) -> &Path {
        let listed = self.listed_path.as_ref().and_then(|path| path.parent());
        listed.unwrap_or(&self.home.real)
    }

    pub fn is_remote(&self) -> bool {
        is_url(self.real_folder())
    }

    pub fn look_up(&self, mirror: &Mirror) -> Result<SourceEntry> {
        let listed = self.listed_path.as_ref().map(|path| path.as_path());
        let path = listed.unwrap_or(Path::new(&self.name));
        mirror.child_at(&self.home.folder(), &self.name, path)
    }

    /// Compares two members by the names along their paths, or by their lines in a list.
    pub fn path_order(&self, other: &Self) -> Ordering {
        let by_names = if self.listed_path.is_some() {
            Ordering::Equal
        } else if Arc::ptr_eq(&self.home, &other.home) {
            self.name.cmp(&other.name)
        } else {
            self.components().cmp(other.components())
        };
        by_names.then(self.id.cmp(&other.id))
    }

    pub fn time_order(&self, other: &Self) -> Ordering {
        self.start()
            .cmp(&other.start())
            .then_with(|| self.path_order(other))
    }

    fn components(&self) -> impl Iterator<Item = Component<'_>> {
        self.home
            .label
            .components()
            .chain([Component::Normal(&self.name)])
    }
}
