//! A look-up inside `@all`.
//!
//! Its result is cached with its basis, and stands for as long as that holds. Otherwise the format's join is run along
//! the path, on a new basis. If that gives the same version, the old node stays, with all that is cached of it.
//!
//! A join first runs on the catalog as it is known, which costs no call to the storage. Only if its result rests on
//! there being no other file, or is a failure, does the request wait for a current catalog.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::basis::{Basis, Located, Need, Summary};
use super::catalog::Catalog;
use super::dataset::later_than;
use super::files::MemberFiles;
use super::origin::{JoinPlace, Origin, Role};
use super::selection::BasisDataset;
use super::shared_samples::SharedSamples;
use crate::base::error::{Error, ErrorKind, Problems, Result};
use crate::base::ids::unique_id;
use crate::base::weak_map::WeakMap;
use crate::format::FormatCaches;
use crate::join::Dataset;
use crate::memory::{LoadingLru, Weighed};
use crate::model::{Folder, Node};
use crate::runtime::{Runtime, Visibility};
use crate::tree::freshness::Horizon;
use crate::tree::mirror::{Mirror, SourceEntry};
use crate::tree::nodes::{CachedNode, NodeCache, NodeKey};
use crate::tree::rechecked::{Dated, Rechecked};
use crate::tree::root_list::RootList;
use crate::view;

/// The latest two catalogs are kept whatever they weigh, since they cost a walk over the whole archive.
const MIN_CATALOGS: usize = 2;
/// A catalog's folders carry their own charges. This is for the rest, and bounds the number of empty ones.
const CATALOG_BYTES: u64 = 4 << 10;
const ALL_CATALOGS_BYTES: u64 = 1 << 20;
/// How often a join is run, if it keeps finding that its files are not as the catalog says.
const MOST_RUNS: usize = 6;

/// What is wanted of a path.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Entry,
    /// For a joined directory: its listing, and the entries that are no parts.
    Whole,
}

/// What running a join along a path has given.
struct Outcome {
    role: Role,
    node: Arc<CachedNode>,
    version_of_slice: Option<u64>,
}

pub struct Joins {
    files: Arc<MemberFiles>,
    nodes: Arc<NodeCache>,
    shared_samples: Arc<SharedSamples>,
    root_list: Arc<RootList>,
    /// By the folder's identity and label.
    catalogs: LoadingLru<(u64, PathBuf), Arc<Rechecked<Arc<Catalog>>>>,
    /// Requests for one entry take turns, so that its work is done once.
    turns: Mutex<WeakMap<NodeKey, Mutex<()>>>,
}

impl Joins {
    pub fn new(
        mirror: &Arc<Mirror>,
        format_caches: &Arc<FormatCaches>,
        nodes: &Arc<NodeCache>,
        root_list: &Arc<RootList>,
    ) -> Self {
        Self {
            files: MemberFiles::new(mirror, format_caches),
            nodes: nodes.clone(),
            shared_samples: Arc::default(),
            root_list: root_list.clone(),
            catalogs: LoadingLru::new(),
            turns: Mutex::default(),
        }
    }

    fn runtime(&self) -> &Arc<Runtime> {
        &self.files.mirror.runtime
    }

    /// Gives up files that were read for joins, if other indexes need the room.
    pub fn trim(&self) {
        self.files.trim();
    }

    pub fn dataset_names(&self, top: &Arc<SourceEntry>, horizon: Horizon) -> Result<Vec<String>> {
        self.current_catalog(top, horizon)?
            .value
            .entry_names(horizon)
    }

    pub fn left_out(&self, top: &Arc<SourceEntry>, horizon: Horizon) -> Result<Arc<Problems>> {
        Ok(self.current_catalog(top, horizon)?.value.left_out.clone())
    }

    /// Fails if there is no such data set. With allow_other its folders have no say, as any may have been closed.
    pub fn time_of_dataset(&self, place: &JoinPlace, horizon: Horizon) -> Result<SystemTime> {
        let located = self.locate(place, horizon, Need::Known)?;
        Ok(match self.runtime().settings.allow_other {
            true => place.all.top.modified,
            false => located.snapshot.modified,
        })
    }

    fn catalog_slot(&self, top: &SourceEntry) -> Result<Arc<Rechecked<Arc<Catalog>>>> {
        let slot = self
            .catalogs
            .get_or_load(&(top.identity, top.label.clone()), || {
                Ok(Weighed {
                    value: Arc::default(),
                    bytes: CATALOG_BYTES,
                })
            })?;
        self.catalogs.trim(|usage| {
            let is_heavy =
                usage.bytes > ALL_CATALOGS_BYTES || self.runtime().memory.indexes_are_too_heavy();
            usage.entries > MIN_CATALOGS && is_heavy
        });
        Ok(slot)
    }

    fn current_catalog(
        &self,
        top: &Arc<SourceEntry>,
        horizon: Horizon,
    ) -> Result<Dated<Arc<Catalog>>> {
        let list = top.list.as_ref().map(|_| self.root_list.current(horizon));
        let list = list.transpose()?;
        let top = match &list {
            Some(list) => Arc::new(top.with_list(list.value.clone())),
            None => top.clone(),
        };
        let is_usable = |catalog: &Arc<Catalog>| {
            catalog.top.is_same_folder_as(&top) && catalog.top.list_id() >= top.list_id()
        };
        let check = |last| Catalog::update(&self.files, &top, last);
        let mut catalog = self
            .catalog_slot(&top)?
            .current(horizon, is_usable, check)?;
        catalog.as_of = list.map_or(catalog.as_of, |list| list.as_of.min(catalog.as_of));
        Ok(catalog)
    }

    fn known_catalog(
        &self,
        top: &Arc<SourceEntry>,
        horizon: Horizon,
    ) -> Result<Dated<Arc<Catalog>>> {
        // A list within the list may have been closed, and with it the names of its files.
        let needs_this_list = self.runtime().settings.allow_other;
        let is_usable = |catalog: &Arc<Catalog>| {
            let has_older_list = catalog.top.list_id() < top.list_id();
            catalog.top.is_same_folder_as(top) && !(needs_this_list && has_older_list)
        };
        let (files, own_top) = (self.files.clone(), top.clone());
        let check = move |last| Catalog::update(&files, &own_top, last);
        let runtime = self.runtime().clone();
        let log = move |failure: &Error| runtime.log.error(failure, runtime.default_visibility());
        self.catalog_slot(top)?
            .known(horizon, is_usable, check, log)
    }

    fn locate(&self, place: &JoinPlace, horizon: Horizon, need: Need) -> Result<Located> {
        let mut wanted = horizon;
        if let Need::Since(since) = need {
            wanted = since;
        } else {
            match self.locate_in_known(place, horizon, need) {
                Ok(known) if matches!(need, Need::Known) || known.current_as_of.is_some() => {
                    return Ok(known);
                }
                Ok(known) => wanted = horizon.not_before(known.record.doubted()),
                Err(error) if error.is_absence() => {}
                Err(error) => return Err(error),
            }
        }
        let catalog = self.current_catalog(&place.all.top, wanted)?;
        let record = catalog.value.dataset(&place.path.dataset, horizon);
        let record = record.map_err(|absence| catalog.value.top.explain_absence(absence))?;
        Ok(Located {
            current_as_of: Some(catalog.as_of),
            ..Located::known(&place.all.top, &record)
        })
    }

    fn locate_in_known(&self, place: &JoinPlace, horizon: Horizon, need: Need) -> Result<Located> {
        let catalog = match need {
            Need::Known => self.known_catalog(&place.all.top, horizon)?,
            _ => self.current_catalog(&place.all.top, horizon)?,
        };
        let record = catalog.value.dataset(&place.path.dataset, horizon)?;
        let mut as_of = Some(catalog.as_of);
        if place.all.top.list.is_some() {
            let list = self.root_list.known(horizon)?;
            as_of = (catalog.value.top.list_id() >= list.value.id)
                .then_some(list.as_of.min(catalog.as_of));
        }
        Ok(Located {
            current_as_of: as_of
                .filter(|as_of| horizon.not_before(record.doubted()).trusts(*as_of)),
            ..Located::known(&place.all.top, &record)
        })
    }

    /// The node of a path as it is now. It has an origin.
    pub fn node(
        &self,
        place: &JoinPlace,
        goal: Goal,
        horizon: Horizon,
        visibility: Visibility,
    ) -> Result<Arc<CachedNode>> {
        let key = node_key(place, goal);
        let turn = self.turns.lock().share(key.clone(), &Arc::default());
        // If the file that has told of a channel hangs, that must not hold up the slices of other files.
        if turn.is_locked()
            && let Some(earlier) = self
                .nodes
                .get(&key)
                .filter(|node| self.is_only_a_name(node.origin()))
        {
            return Ok(earlier);
        }
        let _own_turn = turn.lock();
        let earlier = self.nodes.get(&key);
        if let Some(earlier) = &earlier
            && self.holds(earlier.origin(), place, horizon)?
        {
            return Ok(earlier.clone());
        }
        let (node, mut origin) = self.join(place, goal, horizon, visibility)?;
        if let Some(earlier) = earlier {
            let own = earlier.origin();
            if (own.role, own.version, own.version_of_slice)
                == (origin.role, origin.version, origin.version_of_slice)
            {
                *own.basis.lock() = origin.basis();
                return Ok(earlier);
            }
            origin.modified = later_than(own.modified, origin.modified);
            own.is_replaced.store(true, Ordering::Relaxed);
        }
        node.set_origin(origin);
        self.nodes.replace(key, &node);
        Ok(node)
    }

    /// Whether the cached node of a path is out of date. That is quicker to tell than what has taken its place.
    pub fn is_outdated(&self, place: &JoinPlace, goal: Goal, horizon: Horizon) -> Result<bool> {
        match self.nodes.get(&node_key(place, goal)) {
            Some(cached) => Ok(!self.holds(cached.origin(), place, horizon)?),
            None => Ok(false),
        }
    }

    /// Whether nobody is misled if it is out of date. With allow_other, even a name may have been closed.
    fn is_only_a_name(&self, origin: &Origin) -> bool {
        origin.role == Role::Joined && !self.runtime().settings.allow_other
    }

    fn holds(&self, origin: &Origin, place: &JoinPlace, horizon: Horizon) -> Result<bool> {
        let holds = origin
            .basis()
            .holds(horizon, |need| self.locate(place, horizon, need));
        match holds {
            // The file that has told of a channel must not fail the slices of other files. Its own meet the failure.
            Err(_) if self.is_only_a_name(origin) => Ok(true),
            verdict => verdict,
        }
    }

    fn join(
        &self,
        place: &JoinPlace,
        goal: Goal,
        mut horizon: Horizon,
        visibility: Visibility,
    ) -> Result<(Arc<CachedNode>, Origin)> {
        let mut need = if goal == Goal::Whole {
            Need::Current
        } else {
            Need::Known
        };
        let mut losses = 0;
        for run in 1..=MOST_RUNS {
            let located = self.locate(place, horizon, need)?;
            let was_current = located.current_as_of.is_some();
            let basis = Basis::new(&self.files, located, horizon);
            let outcome = self.run_along(place, goal, &basis, visibility);
            if basis.has_lost_files() {
                losses += 1;
                // Many files have gone, and a scan finds them sooner than running into each does.
                if losses == 2 {
                    need = Need::Since(Horizon::now());
                }
                continue;
            }
            let outcome = match outcome {
                _ if basis.has_corrected_files() && run < MOST_RUNS => continue,
                Err(error) if !was_current && error.kind() != ErrorKind::Io => {
                    need = Need::Current;
                    continue;
                }
                outcome => outcome?,
            };
            let summary = basis.summary();
            let locate = |need, horizon| self.locate(place, horizon, need);
            // On an archive that changes faster than it can be joined, a look-up has to end all the same.
            let is_final = outcome.role != Role::Fixed || run > MOST_RUNS / 2;
            if is_final || basis.is_of_one_moment(summary.modified, locate)? {
                let origin = new_origin(place, &outcome, basis, summary);
                return Ok((outcome.node, origin));
            }
            horizon = Horizon::now();
        }
        Err(Error::new(
            ErrorKind::Changed,
            format_args!("{}: its files keep changing", place.path.dataset),
        ))
    }

    fn run_along(
        &self,
        place: &JoinPlace,
        goal: Goal,
        basis: &Arc<Basis>,
        visibility: Visibility,
    ) -> Result<Outcome> {
        let runtime = self.runtime();
        let empty = |role| Outcome {
            role,
            node: CachedNode::new(runtime, Folder::default().into(), None, None),
            version_of_slice: None,
        };
        let dataset: Arc<dyn Dataset> = Arc::new(BasisDataset {
            basis: basis.clone(),
            shared_samples: self.shared_samples.clone(),
        });
        let (format, caches) = (basis.record.format(), &self.files.format_caches);
        let mut node = Node::from(match basis.record.key.is_wider {
            true => format.join_wider(&dataset, caches),
            false => format.join(&dataset, caches),
        });
        let mut version_of_slice = None;
        for name in &place.path.names {
            node = match node {
                Node::Joined(joined) if version_of_slice.is_none() => {
                    basis.start_afresh();
                    match view::part_of_join(runtime, &joined, name)? {
                        Some(part) => part,
                        None if goal == Goal::Entry => return Ok(empty(Role::InWhole)),
                        None => return Err(Error::changed(name)),
                    }
                }
                fixed => {
                    let directory = view::directory(runtime, fixed)?;
                    version_of_slice.get_or_insert_with(|| basis.summary().version);
                    directory.group.child(name)?
                }
            };
        }
        let node = match (node, goal) {
            (Node::Joined(joined), Goal::Entry) => {
                let role = if (joined.is_part)()? {
                    Role::Joined
                } else {
                    Role::InWhole
                };
                return Ok(empty(role));
            }
            (Node::Joined(joined), Goal::Whole) => {
                basis.start_afresh();
                basis.require_current()?;
                joined.whole.clone()
            }
            (Node::Reaching(reaching), _) => {
                (reaching.include_files)()?;
                reaching.file.clone()
            }
            (node, _) => node,
        };
        // Whatever is put off until it is used would ask for its files too late.
        let node = CachedNode::new(runtime, node, None, None);
        match &node.node {
            Node::File(content) => drop(content.len()?),
            Node::Lazy(_) => drop(node.directory(runtime, visibility)?),
            _ => {}
        }
        Ok(Outcome {
            role: Role::Fixed,
            node,
            version_of_slice,
        })
    }
}

fn node_key(place: &JoinPlace, goal: Goal) -> NodeKey {
    NodeKey::Joined {
        folder: (place.all.lineage, place.all.top.label.clone()),
        path: place.path.clone(),
        is_whole: goal == Goal::Whole,
    }
}

fn new_origin(place: &JoinPlace, outcome: &Outcome, basis: Arc<Basis>, summary: Summary) -> Origin {
    match outcome.role {
        Role::Joined => basis.seal_as_name(),
        Role::InWhole | Role::Fixed => basis.seal(),
    }
    Origin {
        path: place.path.clone(),
        role: outcome.role,
        // Without a fingerprint, nothing shows that the files are those of any earlier node.
        version: summary
            .fingerprint
            .map_or_else(unique_id, |_| summary.version),
        version_of_files: summary.version,
        version_of_slice: outcome.version_of_slice,
        fingerprint: summary.fingerprint,
        modified: summary.modified,
        basis: Mutex::new(basis),
        is_replaced: AtomicBool::new(false),
    }
}
