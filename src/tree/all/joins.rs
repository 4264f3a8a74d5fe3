//! The cache of all results that are made from data sets.
//!
//! A result is cached with the record of its dependencies, and is used for as long as that record is current. Otherwise
//! the result is made anew. If that gives the same version, the old node stays, with all that is cached of it.
//!
//! The first attempt runs on the catalog as it is known, which costs no call to the storage. Only if its result rests on
//! there being no other file, or is a failure, does the request wait for a current catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use parking_lot::Mutex;

use super::archive::Archive;
use super::catalogs::Catalogs;
use super::dataset::later_than;
use super::dependencies::{Dependencies, Role};
use super::evaluation::Evaluation;
use super::files::MemberFiles;
use super::indexing::{self, IndexingWatcher};
use super::located::CatalogAge;
use super::origin::{JoinPath, Origin};
use super::shared_samples::SharedSamples;
use crate::freshness::{FreshnessCutoff, STEADY};
use crate::mirror::{Mirror, SourceEntry};
use crate::nodes::{CachedNode, NodeCache, NodeKey};
use crate::root_list::RootList;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::single_flight::SingleFlight;
use gwfs_base::weak_map::WeakMap;
use gwfs_format::{Format, FormatCaches};
use gwfs_model::{FixedDirectory, NodePath};
use gwfs_runtime::Runtime;

/// How often a result is made, if its files keep turning out not to be as the catalog says.
const MOST_ATTEMPTS: usize = 6;

/// A request for one result.
pub struct Request<'a> {
    pub key: NodeKey,
    /// How recent the catalog of the first attempt must be.
    pub age: CatalogAge,
    /// The result's path, if it is in a data set.
    pub path: Option<Arc<JoinPath>>,
    pub archive: Archive<'a>,
}

/// What one attempt at a result has made.
pub struct Outcome {
    pub role: Role,
    pub node: Arc<CachedNode>,
    /// See [`Origin::version_of_slice`].
    pub version_of_slice: Option<u64>,
}

impl Outcome {
    /// The outcome for a role that has no contents.
    pub fn empty(runtime: &Runtime, role: Role) -> Self {
        let directory = FixedDirectory::default().into();
        Self {
            role,
            node: CachedNode::new(runtime, directory, NodePath::default(), None, None),
            version_of_slice: None,
        }
    }
}

type Evaluate<'a> = &'a dyn Fn(&Evaluation) -> Result<Outcome>;

pub struct Joins {
    files: Arc<MemberFiles>,
    nodes: Arc<NodeCache>,
    shared_samples: SharedSamples,
    pub catalogs: Arc<Catalogs>,
    /// A lock for each result, so that requests that come at once do its work once.
    locks: Mutex<WeakMap<NodeKey, SingleFlight>>,
}

impl Joins {
    pub fn new(
        mirror: &Arc<Mirror>,
        format_caches: &Arc<FormatCaches>,
        nodes: &Arc<NodeCache>,
        root_list: &Arc<RootList>,
    ) -> Self {
        let files = MemberFiles::new(mirror, format_caches);
        let (weak_files, weak_nodes) = (Arc::downgrade(&files), Arc::downgrade(nodes));
        mirror.runtime.memory.trim_indexes_with(move || {
            if let (Some(files), Some(nodes)) = (weak_files.upgrade(), weak_nodes.upgrade()) {
                nodes.trim();
                files.trim();
            }
        });
        Self {
            catalogs: Arc::new(Catalogs::new(&files, root_list)),
            files,
            nodes: nodes.clone(),
            shared_samples: SharedSamples::default(),
            locks: Mutex::default(),
        }
    }

    /// Gives up files that were read for joins, if other indexes need the memory.
    pub fn trim(&self) {
        self.files.trim();
    }

    /// The data sets that a request can reach from this folder.
    pub fn archive<'a>(
        &'a self,
        folder: Option<&'a Arc<SourceEntry>>,
        cutoff: FreshnessCutoff,
    ) -> Archive<'a> {
        Archive {
            catalogs: &self.catalogs,
            folder,
            cutoff,
        }
    }

    /// The node of a result as it is now: from the cache, or else from `evaluate`. It has an [`Origin`].
    pub fn result(&self, request: Request, evaluate: Evaluate) -> Result<Arc<CachedNode>> {
        let single_flight = self
            .locks
            .lock()
            .share(request.key.clone(), &Arc::default());
        // If the file that has told of a channel hangs, that must not hold up the slices of other files.
        if single_flight.is_locked()
            && let Some(earlier) = self.nodes.get(&request.key)
            && self.is_only_a_name(earlier.origin())
        {
            return Ok(earlier);
        }
        let _guard = single_flight.lock()?;
        let earlier = self.nodes.get(&request.key);
        if let Some(earlier) = &earlier
            && self.is_current(earlier.origin(), &request.archive)?
        {
            return Ok(earlier.clone());
        }
        let (node, mut origin) = self.make(&request, evaluate)?;
        if let Some(earlier) = earlier {
            let own = earlier.origin();
            if (own.role, own.version, own.version_of_slice)
                == (origin.role, origin.version, origin.version_of_slice)
            {
                *own.dependencies.lock() = origin.dependencies();
                return Ok(earlier);
            }
            origin.modified = later_than(own.modified, origin.modified);
            own.is_replaced.store(true, Ordering::Relaxed);
        }
        node.set_origin(origin);
        self.nodes.replace(request.key, &node);
        Ok(node)
    }

    /// Whether the cached result is out of date. That is quicker to tell than what has taken its place.
    pub fn is_outdated(&self, request: &Request) -> Result<bool> {
        match self.nodes.get(&request.key) {
            Some(cached) => Ok(!self.is_current(cached.origin(), &request.archive)?),
            None => Ok(false),
        }
    }

    /// Whether nobody is misled if the result is out of date. With allow_other, even a name may have been closed.
    fn is_only_a_name(&self, origin: &Origin) -> bool {
        origin.role == Role::Name && !self.files.mirror.runtime.settings.allow_other
    }

    fn is_current(&self, origin: &Origin, archive: &Archive) -> Result<bool> {
        match origin.dependencies().is_current(archive) {
            // The file that has told of a channel must not fail the slices of other files. Its own meet the failure.
            Err(_) if self.is_only_a_name(origin) => Ok(true),
            // A data set that a step has named may be gone. Making the result anew finds another, or tells of that.
            Err(error) if error.is_absence() => Ok(false),
            verdict => verdict,
        }
    }

    /// Makes a result, as often as it takes to get one that agrees with the archive.
    fn make(&self, request: &Request, evaluate: Evaluate) -> Result<(Arc<CachedNode>, Origin)> {
        let mut archive = request.archive;
        let mut age = request.age;
        let mut losses = 0;
        let mut of_mixed_moments: Option<Arc<Dependencies>> = None;
        for attempt in 1..=MOST_ATTEMPTS {
            let started = Instant::now();
            let evaluation = Evaluation::new(&self.files, &self.shared_samples, archive, age);
            let outcome = evaluate(&evaluation);
            let dependencies = evaluation.dependencies;
            if dependencies.has_lost_files() {
                losses += 1;
                // Many files have gone, and a scan finds them sooner than running into each does.
                if losses == 2 {
                    age = CatalogAge::Since(FreshnessCutoff::now());
                }
                continue;
            }
            let was_current = dependencies.began_on_current_catalogs();
            let outcome = match outcome {
                _ if dependencies.has_corrected_files() && attempt < MOST_ATTEMPTS => continue,
                Err(error) if !was_current && error.kind() != ErrorKind::Io => {
                    age = CatalogAge::Current;
                    continue;
                }
                outcome => outcome?,
            };
            let summary = dependencies.summary();
            // A slow attempt would find a change each time, and its look-up has to end all the same.
            let is_slow = started.elapsed() > STEADY;
            dependencies.seal(outcome.role);
            if !was_current && outcome.role != Role::Name && !dependencies.is_current(&archive)? {
                age = CatalogAge::Current;
                continue;
            }
            if outcome.role != Role::Fixed
                || is_slow
                || of_mixed_moments.is_some_and(|earlier| dependencies.has_same_pins_as(&earlier))
                || dependencies.is_of_one_moment(&summary, &archive)?
            {
                let origin = Origin::new(
                    request.path.clone(),
                    outcome.role,
                    outcome.version_of_slice,
                    dependencies,
                    summary,
                );
                return Ok((outcome.node, origin));
            }
            of_mixed_moments = Some(dependencies);
            archive.cutoff = FreshnessCutoff::now();
        }
        Err(keeps_changing(
            request.path.as_ref().map(|path| &*path.dataset),
        ))
    }

    /// Puts a question to current catalogs. The answer is not cached.
    pub fn consult<T>(
        &self,
        archive: Archive,
        ask: impl Fn(&Evaluation) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..MOST_ATTEMPTS {
            let evaluation = Evaluation::new(
                &self.files,
                &self.shared_samples,
                archive,
                CatalogAge::Current,
            );
            let answer = ask(&evaluation);
            if !evaluation.dependencies.has_lost_files() {
                return answer;
            }
        }
        Err(keeps_changing(None))
    }

    pub fn index_archive(
        &self,
        top: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
        watcher: &dyn IndexingWatcher,
    ) -> Result<()> {
        let catalog = self.catalogs.current_catalog(top, cutoff)?.value;
        indexing::index_archive(&self.files, &catalog, watcher)
    }

    pub fn index_root_file(
        &self,
        format: &dyn Format,
        watcher: &dyn IndexingWatcher,
    ) -> Result<()> {
        watcher.expect_files(1);
        let look_up = || self.files.mirror.root();
        watcher.file_done(indexing::index_file(&self.files, format, &look_up))
    }
}

fn keeps_changing(dataset: Option<&str>) -> Error {
    let name = dataset.unwrap_or("the archive");
    Error::new(
        ErrorKind::Changed,
        format_args!("{name}: its files keep changing"),
    )
}
