//! What a join sees of a data set.
//!
//! A join is written as if the archive stood still. It is run anew for each look-up, and can learn of the archive only
//! through a [`Dataset`], which records every question. From that record the tree knows which files the result is made
//! from, and so its fingerprint, its version, its time, and when it is out of date.

use std::any::{Any, TypeId};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gwfs_base::error::{Problems, Result};
use gwfs_base::ids::digest;
use gwfs_model::Span;
use gwfs_runtime::Runtime;
use gwfs_storage::Source;

/// Names are rounded and channels lag, so a file may have samples this many seconds outside its nominal span.
pub const NEARBY_SECONDS: f64 = 1.0;

/// A question for some files of a data set, by their nominal spans.
#[derive(Clone, PartialEq)]
pub enum Which {
    All,
    /// The oldest files, up to this number.
    First(usize),
    /// The newest files, up to this number.
    Last(usize),
    /// No more than so many files, at even steps from the first, and the last. Files that arrive seldom change the others.
    Spread(usize),
    Overlapping(Span),
    /// The files within [`NEARBY_SECONDS`] of the span, and the nearest file on either side.
    Around(Span),
}

/// Gives a number that is the same for files of one kind, or None for a file that has no kind.
pub type KindOf<'a> = &'a (dyn Fn(&dyn Members, usize) -> Result<Option<u64>> + Sync);

pub trait Dataset: Send + Sync {
    fn runtime(&self) -> &Arc<Runtime>;

    /// The files that answer the question. Unless the join says otherwise, its result is made from all of them (see
    /// [`Members::use_only`]), and holds only while no other such file exists (see [`Members::mark_complete`]).
    fn select(&self, which: Which) -> Result<Arc<dyn Members>>;

    /// The data set's entry name in `@all`, unless a data set of another format has taken that.
    fn name(&self) -> String;

    /// The number of files. The join is then run again whenever a file comes or goes.
    fn file_count(&self) -> Result<usize>;

    /// The number of kinds of file, which likewise depends on every file. `kind_of` sees each new file once.
    fn count_kinds(&self, kind_of: KindOf) -> Result<usize>;

    /// The folders that may hold further files, and that gwfs may not enter.
    fn left_out(&self) -> &Problems;
}

/// Which cached values of files go first when memory is short.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Priority {
    /// The priority for a file as its format has parsed it.
    Low,
    /// The priority for a summary of a file, which is much smaller and has taken as long to read.
    High,
}

/// Tells apart the values that are cached of one version of a file. It includes their type, so no value can be taken
/// for one of another type.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ValueKey {
    pub priority: Priority,
    type_id: TypeId,
    name: u64,
}

/// A cached value, of the type that its [`ValueKey`] gives.
pub type AnyValue = Arc<dyn Any + Send + Sync>;

impl ValueKey {
    /// Has `get_or_make` find or make the value of type `T` that has this name.
    pub fn typed<T: Send + Sync + 'static>(
        priority: Priority,
        name: &str,
        make: impl Fn() -> Result<Arc<T>>,
        get_or_make: impl FnOnce(Self, &dyn Fn() -> Result<AnyValue>) -> Result<AnyValue>,
    ) -> Result<Arc<T>> {
        let key = Self {
            priority,
            type_id: TypeId::of::<T>(),
            name: digest(name),
        };
        let value = get_or_make(key, &|| Ok(make()?))?;
        Ok(value.downcast().expect("the key includes the type"))
    }
}

/// Some files of a data set, numbered in path order. Each is *pinned* to one version when it is first used.
pub trait Members: Send + Sync {
    fn runtime(&self) -> &Arc<Runtime>;

    fn len(&self) -> usize;

    /// The file's path from the directory that `@all` is in.
    fn path(&self, member: usize) -> String;

    /// The file's own name. In a list, its entry may have another.
    fn file_name(&self, member: usize) -> String;

    /// The folder that the file really lies in, also if a list names it.
    fn folder(&self, member: usize) -> &Path;

    /// Where another program opens the file: in `@files` if a mount point is known, and else at its own path or URL.
    fn location(&self, member: usize) -> PathBuf;

    /// The file's nominal span: the times that a list, or else its name, says that it covers.
    fn span(&self, member: usize) -> Option<Span>;

    /// Tells the data set that the file holds this span, whatever its name says.
    fn correct_span(&self, member: usize, span: Span);

    /// Pins these files, and says that the result takes nothing from the others. So those may come and go.
    fn use_only(&self, members: &[usize]) -> Result<()>;

    /// Says that these files hold all that was asked for, so that a further file could only be a copy. The request then
    /// need not wait for a check of every folder. Leaving the call out costs time, and never gives a wrong result.
    fn mark_complete(&self);

    /// Whether the file is on tape. This pins the file, and does not open it.
    fn is_offline(&self, member: usize) -> Result<bool>;

    /// The pinned version of the file. It is opened when it is first read.
    fn source(&self, member: usize) -> Result<Arc<Source>>;

    /// The value that `make` has made of the pinned version, in this join or an earlier one. With no member, the value
    /// is made of all the files together. Formats use the typed methods below.
    fn cached_value(
        &self,
        member: Option<usize>,
        key: ValueKey,
        make: &dyn Fn() -> Result<AnyValue>,
    ) -> Result<AnyValue>;

    /// See [`Dataset::left_out`].
    fn left_out(&self) -> &Problems;
}

/// The typed cache of values that are derived from files. Each value must carry its own
/// [`Charge`](gwfs_base::gauge::Charge), and must not hold the members.
impl dyn Members + '_ {
    /// The file as its format parses it.
    pub fn opened<T: Send + Sync + 'static>(
        &self,
        member: usize,
        open: impl Fn(&Arc<Source>) -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        let make = || open(&self.source(member)?);
        ValueKey::typed(Priority::Low, "", make, |key, make| {
            self.cached_value(Some(member), key, make)
        })
    }

    /// A summary of the file. `name` tells it from other summaries of the same type, such as those of other channels.
    pub fn summary<T: Send + Sync + 'static>(
        &self,
        member: usize,
        name: &str,
        make: impl Fn() -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        ValueKey::typed(Priority::High, name, make, |key, make| {
            self.cached_value(Some(member), key, make)
        })
    }

    /// A value that is made of all these files together.
    pub fn made_of_all<T: Send + Sync + 'static>(
        &self,
        make: impl Fn() -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        ValueKey::typed(Priority::Low, "", make, |key, make| {
            self.cached_value(None, key, make)
        })
    }
}
