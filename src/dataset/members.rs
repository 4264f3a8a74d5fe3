//! What a join sees of a data set.
//!
//! A join is written as if the archive stood still. It is made anew for each look-up, on a [`Dataset`] that shows one
//! moment and notes what is asked of it. From those notes the tree knows which files the result is made from, and so
//! its version, its time, and when it is out of date.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gwfs_base::error::{Problems, Result};
use gwfs_model::{GpsTime, Samples, Span};
use gwfs_runtime::Runtime;
use gwfs_storage::Source;

/// Names are rounded and channels lag, so a file may have samples this many seconds outside its claim.
pub const NEARBY_SECONDS: f64 = 1.0;

/// A question for some files, by the times that they claim.
#[derive(Clone, PartialEq)]
pub enum Which {
    All,
    First(usize),
    Last(usize),
    /// No more than so many, at even steps from the first, and the last. Files that arrive seldom change the others.
    Spread(usize),
    Overlapping(Span),
    /// Those within [`NEARBY_SECONDS`] of it, and the nearest on either side.
    Around(Span),
}

/// Gives a number that is the same for files of one kind, or None for a file that has no kind.
pub type KindOf<'a> = &'a (dyn Fn(&dyn Members, usize) -> Result<Option<u64>> + Sync);

pub trait Dataset: Send + Sync {
    fn runtime(&self) -> &Arc<Runtime>;

    /// The result is made from all these files, unless [`Members::use_only`] says otherwise.
    fn select(&self, which: Which) -> Result<Arc<dyn Members>>;

    /// Call it before anything is padded, or said to be all there is. It fails if files may have arrived that are
    /// not known yet, and the look-up then starts again once they are. A question with an open end calls it itself.
    fn require_current(&self) -> Result<()>;

    /// Call it before long work that may end in [`Self::require_current`], so that it is not done twice. The result does
    /// not rest on it.
    fn prefer_current(&self) -> Result<()>;

    /// Its entry name in `@all`, unless a data set of another format has taken that.
    fn name(&self) -> String;

    /// The number of files. No result may rest on it: it only tells how to go about the work.
    fn file_count(&self) -> usize;

    /// The latest end that any file claims. Likewise no result may rest on it.
    fn claimed_end(&self) -> GpsTime;

    /// How many kinds of file it has ever had. `kind_of` sees each file once in the life of the data set.
    fn count_kinds(&self, kind_of: KindOf) -> Result<usize>;

    /// See [`Excerpts::share`](gwfs_model::Excerpts::share).
    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>>;

    /// The folders that may hold further files, and are closed to us.
    fn left_out(&self) -> &Problems;
}

/// The purpose under which a file is kept as its format reads it. Those go first when there is no room, since all
/// else that is kept of a file is much smaller and has taken as long to read.
pub const OPENING: u64 = 0;

/// Something that has been read from files, and is kept for later joins. It carries its own charge.
pub type Kept = Arc<dyn Any + Send + Sync>;

/// Some files of a data set, numbered in path order. Each is *pinned* to one version when it is first used.
pub trait Members: Send + Sync {
    fn runtime(&self) -> &Arc<Runtime>;

    fn len(&self) -> usize;

    /// Relative to the directory that `@all` is in.
    fn path(&self, member: usize) -> String;

    /// The file's own name. In a list, its entry may have another.
    fn file_name(&self, member: usize) -> String;

    /// The folder that it really lies in, also if a list names it.
    fn folder(&self, member: usize) -> &Path;

    /// Where another program opens the file: in `@files` if a mount point is known, and else at its own path or URL.
    fn location(&self, member: usize) -> PathBuf;

    /// What a list, or else the file's name, says that it covers.
    fn span(&self, member: usize) -> Option<Span>;

    /// Tells the data set that the file holds this span, whatever its name says.
    fn correct_span(&self, member: usize, span: Span);

    /// Pins these, and says that the result takes nothing from the others. So those may come and go.
    fn use_only(&self, members: &[usize]) -> Result<()>;

    /// Whether the file is on tape. It pins the file, and does not open it.
    fn is_offline(&self, member: usize) -> Result<bool>;

    /// The pinned version of the file. It is opened when it is first read.
    fn source(&self, member: usize) -> Result<Arc<Source>>;

    /// What `make` has made of that version for this `purpose`, in this join or an earlier one.
    fn kept(&self, member: usize, purpose: u64, make: &dyn Fn() -> Result<Kept>) -> Result<Kept>;

    /// Likewise for what is made of all these files together. It must not hold the members themselves.
    fn made_of_all(&self, make: &dyn Fn() -> Result<Kept>) -> Result<Kept>;

    /// As [`Dataset::left_out`].
    fn left_out(&self) -> &Problems;
}

impl dyn Members + '_ {
    /// The file as its format reads it. What `open` makes has to carry its own charge.
    pub fn opened<T: Send + Sync + 'static>(
        &self,
        member: usize,
        open: impl Fn(&Arc<Source>) -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        let make = || Ok(open(&self.source(member)?)? as Kept);
        self.kept(member, OPENING, &make).map(own_type)
    }
}

/// Takes what has been kept back to its own type.
pub fn own_type<T: Send + Sync + 'static>(kept: Kept) -> Arc<T> {
    kept.downcast().expect("one purpose has one type")
}
