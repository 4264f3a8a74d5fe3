//! A look-up inside `@all`.
//!
//! Its result is cached with its basis, and stands for as long as that holds. Otherwise the format's join is run along
//! the path, on a new basis. If that gives the same version, the old node stays, with all that is cached of it.
//!
//! A join first runs on the catalog as it is known, which costs no call to the storage. Only if its result rests on
//! there being no other file, or is a failure, does the request wait for a current catalog.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use super::basis::{Basis, Summary};
use super::catalogs::Catalogs;
use super::dataset::later_than;
use super::files::MemberFiles;
use super::indexing::{self, IndexingWatcher};
use super::located::CatalogAge;
use super::origin::{Goal, JoinPlace, Origin, Role};
use super::selection::BasisDataset;
use super::shared_samples::SharedSamples;
use crate::freshness::{Horizon, STEADY};
use crate::mirror::{Mirror, SourceEntry};
use crate::nodes::{CachedNode, NodeCache, NodeKey};
use crate::root_list::RootList;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::unique_id;
use gwfs_base::turn::Turn;
use gwfs_base::weak_map::WeakMap;
use gwfs_dataset::{Dataset, NamedChannels, NamedFlags, Which};
use gwfs_format::{Format, FormatCaches};
use gwfs_model::{ChannelGroup, EntryNames, FixedDirectory, Node, NodePath, Span};
use gwfs_runtime::{Runtime, Visibility};

/// How often a join is run, if it keeps finding that its files are not as the catalog says.
const MOST_RUNS: usize = 6;

/// What running a join along a path has given.
struct JoinOutcome {
    role: Role,
    node: Arc<CachedNode>,
    version_of_slice: Option<u64>,
}

pub struct Joins {
    files: Arc<MemberFiles>,
    nodes: Arc<NodeCache>,
    shared_samples: Arc<SharedSamples>,
    pub catalogs: Catalogs,
    /// Requests for one entry take turns, so that its work is done once.
    turns: Mutex<WeakMap<NodeKey, Turn>>,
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
            catalogs: Catalogs::new(&files, root_list),
            files,
            nodes: nodes.clone(),
            shared_samples: Arc::default(),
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

    /// Whoever makes the node of this key has to take it.
    pub fn turn_for(&self, key: &NodeKey) -> Arc<Turn> {
        self.turns.lock().share(key.clone(), &Arc::default())
    }

    /// The node of a path as it is now. It has an origin.
    pub fn node(
        &self,
        place: &JoinPlace,
        goal: &Goal,
        horizon: Horizon,
        visibility: Visibility,
    ) -> Result<Arc<CachedNode>> {
        let key = node_key(place, goal);
        let turn = self.turn_for(&key);
        // If the file that has told of a channel hangs, that must not hold up the slices of other files.
        if turn.is_taken()
            && let Some(earlier) = self
                .nodes
                .get(&key)
                .filter(|node| self.is_only_a_name(node.origin()))
        {
            return Ok(earlier);
        }
        let _own_turn = turn.take()?;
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
    pub fn is_outdated(&self, place: &JoinPlace, goal: &Goal, horizon: Horizon) -> Result<bool> {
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
            .holds(horizon, |need| self.catalogs.locate(place, horizon, need));
        match holds {
            // The file that has told of a channel must not fail the slices of other files. Its own meet the failure.
            Err(_) if self.is_only_a_name(origin) => Ok(true),
            verdict => verdict,
        }
    }

    fn join(
        &self,
        place: &JoinPlace,
        goal: &Goal,
        mut horizon: Horizon,
        visibility: Visibility,
    ) -> Result<(Arc<CachedNode>, Origin)> {
        let mut need = if *goal == Goal::Whole {
            CatalogAge::Current
        } else {
            CatalogAge::Known
        };
        let mut losses = 0;
        for run in 1..=MOST_RUNS {
            let started = Instant::now();
            let located = self.catalogs.locate(place, horizon, need)?;
            let was_current = located.current_as_of.is_some();
            let basis = Basis::new(&self.files, located, horizon);
            let outcome = self.run_along(place, goal, &basis, visibility);
            if basis.has_lost_files() {
                losses += 1;
                // Many files have gone, and a scan finds them sooner than running into each does.
                if losses == 2 {
                    need = CatalogAge::Since(Horizon::now());
                }
                continue;
            }
            let outcome = match outcome {
                _ if basis.has_corrected_files() && run < MOST_RUNS => continue,
                Err(error) if !was_current && error.kind() != ErrorKind::Io => {
                    need = CatalogAge::Current;
                    continue;
                }
                outcome => outcome?,
            };
            let summary = basis.summary();
            let locate = |need, horizon| self.catalogs.locate(place, horizon, need);
            // A slow run would find a change each time, and its look-up has to end all the same.
            let is_final = outcome.role != Role::Fixed || started.elapsed() > STEADY;
            if is_final || basis.is_of_one_moment(&summary, locate)? {
                let origin = new_origin(place, &outcome, basis, summary);
                return Ok((outcome.node, origin));
            }
            horizon = Horizon::now();
        }
        Err(keeps_changing(place))
    }

    /// Asks a data set about the names of its channels.
    pub fn consult<T>(
        &self,
        place: &JoinPlace,
        horizon: Horizon,
        ask: impl Fn(&dyn NamedChannels) -> Result<T>,
    ) -> Result<T> {
        self.ask_on_new_basis(place, horizon, |basis| {
            ask(&*self.channels_on(basis, place)?)
        })
    }

    /// See [`NamedFlags::names`].
    pub fn flag_names(
        &self,
        place: &JoinPlace,
        horizon: Horizon,
        span: Option<&Span>,
    ) -> Result<EntryNames> {
        self.ask_on_new_basis(place, horizon, |basis| {
            self.flags_on(basis, place)?.names(span)
        })
    }

    /// The answer is not kept, and so rests on nothing.
    fn ask_on_new_basis<T>(
        &self,
        place: &JoinPlace,
        horizon: Horizon,
        ask: impl Fn(&Arc<Basis>) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..MOST_RUNS {
            let located = self.catalogs.locate(place, horizon, CatalogAge::Current)?;
            let basis = Basis::new(&self.files, located, horizon);
            let answer = ask(&basis);
            if !basis.has_lost_files() {
                return answer;
            }
        }
        Err(keeps_changing(place))
    }

    fn channels_on(&self, basis: &Arc<Basis>, place: &JoinPlace) -> Result<Box<dyn NamedChannels>> {
        let open = basis.record.format().named_channels();
        let open = open.ok_or_else(|| Error::changed(&place.path.dataset))?;
        Ok(open(&self.dataset_on(basis), &self.files.format_caches))
    }

    fn flags_on(&self, basis: &Arc<Basis>, place: &JoinPlace) -> Result<Box<dyn NamedFlags>> {
        let open = basis.record.format().named_flags();
        let open = open.ok_or_else(|| Error::changed(&place.path.dataset))?;
        Ok(open(&self.dataset_on(basis)))
    }

    fn dataset_on(&self, basis: &Arc<Basis>) -> Arc<dyn Dataset> {
        Arc::new(BasisDataset {
            basis: basis.clone(),
            shared_samples: self.shared_samples.clone(),
        })
    }

    pub fn index_archive(
        &self,
        top: &Arc<SourceEntry>,
        horizon: Horizon,
        watcher: &dyn IndexingWatcher,
    ) -> Result<()> {
        let catalog = self.catalogs.current_catalog(top, horizon)?.value;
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

    fn run_along(
        &self,
        place: &JoinPlace,
        goal: &Goal,
        basis: &Arc<Basis>,
        visibility: Visibility,
    ) -> Result<JoinOutcome> {
        let runtime = self.runtime();
        let empty = |role| JoinOutcome {
            role,
            node: CachedNode::new(
                runtime,
                FixedDirectory::default().into(),
                NodePath::default(),
                None,
                None,
            ),
            version_of_slice: None,
        };
        let dataset = self.dataset_on(basis);
        let (format, caches) = (basis.record.format(), &self.files.format_caches);
        let mut node = Node::from(match basis.record.key.is_wider {
            true => format.join_wider(&dataset, caches),
            false => format.join(&dataset, caches),
        });
        let mut version_of_slice = None;
        let mut path = place.dataset().node_path(&self.files.mirror);
        for name in &place.path.names {
            node = match node {
                Node::Joined(joined) if version_of_slice.is_none() => {
                    basis.start_afresh();
                    match gwfs_view::part_of_join(runtime, &joined, &path, name)? {
                        Some(part) => part,
                        None if *goal == Goal::Entry => return Ok(empty(Role::InWhole)),
                        None => return Err(Error::changed(name)),
                    }
                }
                fixed => {
                    let directory = gwfs_view::directory(runtime, fixed, &path)?;
                    version_of_slice.get_or_insert_with(|| basis.summary().version);
                    directory.entries.child(name)?
                }
            };
            path = path.join(name);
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
            (Node::Joined(joined), Goal::Excerpt(span)) => {
                basis.start_afresh();
                match (&joined.excerpts, span) {
                    (Some(channel), Some(span)) => channel.excerpt(span)?.into(),
                    (Some(channel), None) => channel.outline()?.into(),
                    (None, _) => return Ok(empty(Role::InWhole)),
                }
            }
            (_, Goal::Channels(names, span)) => {
                let channels = self
                    .channels_on(basis, place)?
                    .excerpts(names, span.as_ref())?;
                ChannelGroup { channels }.into()
            }
            (_, Goal::Flag(name, span)) => self.flags_on(basis, place)?.flag(name, span)?.into(),
            (Node::Reaching(reaching), _) => {
                (reaching.include_files)()?;
                reaching.file.clone()
            }
            (node, _) => node,
        };
        // An outline reaches to the end of the data set, and so is out of date when a file arrives.
        if matches!(goal, Goal::Excerpt(None) | Goal::Channels(_, None)) {
            basis.ask(Which::Last(1))?;
        }
        // Whatever is put off until it is used would ask for its files too late.
        let node = CachedNode::new(runtime, node, path, None, None);
        match &node.node {
            Node::File(content) => drop(content.len()?),
            Node::Lazy(_) => drop(node.directory(runtime, visibility)?),
            _ => {}
        }
        Ok(JoinOutcome {
            role: Role::Fixed,
            node,
            version_of_slice,
        })
    }
}

fn keeps_changing(place: &JoinPlace) -> Error {
    let cause = format_args!("{}: its files keep changing", place.path.dataset);
    Error::new(ErrorKind::Changed, cause)
}

fn node_key(place: &JoinPlace, goal: &Goal) -> NodeKey {
    NodeKey::Joined {
        folder: (place.all.lineage, place.all.top.label.clone()),
        path: place.path.clone(),
        goal: goal.clone(),
    }
}

fn new_origin(
    place: &JoinPlace,
    outcome: &JoinOutcome,
    basis: Arc<Basis>,
    summary: Summary,
) -> Origin {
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
        may_recall: summary.may_recall,
        basis: Mutex::new(basis),
        further_bases: Vec::new(),
        is_replaced: AtomicBool::new(false),
    }
}
