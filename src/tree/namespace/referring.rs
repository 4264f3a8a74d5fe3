//! `with=`, `during=` and `outside=` on a series, a group or a table that is loaded, such as a slice.
//!
//! Any other entry of a loaded directory is a function of its parent, and is cached under it. These steps also depend on
//! the channels and flags that they name. So they are made and cached as joins are, with a record of their dependencies.
//!
//! The directory of `with=` is only a name until one of its entries needs data. So a run of `with=` is taken at once,
//! and each file is surveyed once for all its channels.

use std::sync::Arc;

use super::joined::version_at;
use super::lookup::NameLookup;
use super::{Names, Namespace};
use crate::all::{CatalogAge, Evaluation, Goal, Outcome, Request, Role};
use crate::item::{Body, ReferringPath, TreeItem};
use crate::mirror::SourceEntry;
use crate::nodes::{CachedNode, NodeKey};
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::{StableHash, digest};
use gwfs_model::{ChannelGroup, Node, Series};
use gwfs_slice::Name;
use gwfs_step::{Lookup, Stage, apply_to_loaded, is_reference, rows_in_segments};

impl Namespace {
    /// The directory of such a step in `parent`. None for any other name, and where the name means something else.
    pub(super) fn referring_child(
        &self,
        parent: &TreeItem,
        node: &Arc<CachedNode>,
        name: &str,
    ) -> Result<Option<TreeItem>> {
        if !is_reference(name) {
            return Ok(None);
        }
        let input = &self.directory(parent, node)?.model;
        match (input, Name::parse(name)?) {
            (Node::Table(table), Name::Pair(pair))
                if table.find_column(pair.key.trim()).is_none() => {}
            (Node::Series(_) | Node::Piecewise(_) | Node::Group(_), _) => {}
            _ => return Ok(None),
        }
        let path = ReferringPath {
            input: parent.clone(),
            names: vec![name.into()],
        };
        match (input, adds_channels(name)?) {
            (Node::Table(_), true) => Ok(None),
            (_, true) => self.pending_group(parent, path).map(Some),
            (_, false) => self.referring_result(parent, &path).map(Some),
        }
    }

    /// An entry of the directory of `with=`. None if the name belongs to its full view.
    pub(super) fn referring_part(
        &self,
        directory: &TreeItem,
        path: &ReferringPath,
        name: &str,
    ) -> Result<Option<TreeItem>> {
        if adds_channels(name)? {
            let mut longer = path.clone();
            longer.names.push(name.into());
            return self.pending_group(directory, longer).map(Some);
        }
        if directory.is_in_dataset() {
            return Ok(None);
        }
        // Outside a data set, the kernel has no version of a join to hold this directory to.
        let group = self.referring_result(directory, path)?;
        self.step(&group, name.as_ref(), Names::LookUp).map(Some)
    }

    /// The directory of a run of `with=`. Its last name is checked as far as that takes no data.
    fn pending_group(&self, parent: &TreeItem, path: ReferringPath) -> Result<TreeItem> {
        self.cached_on_loaded(parent, &path, Goal::Entry, |lookup, input| {
            let last = Stage::parse(&Name::parse(&path.names[path.names.len() - 1])?)?;
            let last = last.expect("a reference is a step");
            last.check_on_loaded(lookup, &channels_of(input)?)?;
            Ok(None)
        })?;
        Ok(parent.child_with_body(Body::Referring(Arc::new(path))))
    }

    /// One version of what the steps give. `request` is any item of the request that is under way.
    pub(super) fn referring_result(
        &self,
        request: &TreeItem,
        path: &ReferringPath,
    ) -> Result<TreeItem> {
        let runtime = self.runtime();
        let node = self.cached_on_loaded(request, path, Goal::FullView, |lookup, input| {
            let (stages, _) = Stage::parse_leading(&path.names)?;
            Ok(Some(match input {
                Node::Table(table) => rows_in_segments(runtime, lookup, table, &stages[0])?.into(),
                _ => apply_to_loaded(runtime, Some(lookup), &stages, channels_of(input)?)?.into(),
            }))
        })?;
        let input = TreeItem {
            cutoff: request.cutoff,
            ..path.input.clone()
        };
        Ok(item_of(&input, path, node))
    }

    /// The node that `make` gives for this path, unless the cached one is still current. For a mere name it gives None.
    fn cached_on_loaded(
        &self,
        request: &TreeItem,
        path: &ReferringPath,
        goal: Goal,
        make: impl Fn(&dyn Lookup, &Node) -> Result<Option<Node>>,
    ) -> Result<Arc<CachedNode>> {
        let input = TreeItem {
            cutoff: request.cutoff,
            ..path.input.clone()
        };
        let Body::Node(parent) = &input.body else {
            unreachable!("a loaded directory is a node");
        };
        let evaluate = |evaluation: &Evaluation| {
            if let Some(join_result) = &input.join_result {
                evaluation.set_input(join_result.node.origin());
            }
            let shown = &self.directory(&input, parent)?.model;
            let Some(made) = make(
                &NameLookup::on_loaded(self, evaluation, &input, shown),
                shown,
            )?
            else {
                return Ok(Outcome::empty(self.runtime(), Role::Name));
            };
            let own_path = path
                .names
                .iter()
                .fold(parent.path.clone(), |above, name| above.join(name));
            Ok(Outcome {
                role: Role::Fixed,
                node: CachedNode::new(self.runtime(), made, own_path, None, Some(parent)),
                version_of_slice: None,
            })
        };
        let place = input.place.clone();
        let place = place.map(|place| {
            path.names
                .iter()
                .fold(place, |above, name| above.child(name))
        });
        let folder = self.folder_of_names(&input)?;
        let request = Request {
            key: NodeKey::Referring {
                input: parent.id,
                names: path.names.clone(),
                goal,
            },
            age: CatalogAge::Known,
            path: place.map(|place| place.path),
            archive: self.joins.archive(folder.as_ref(), request.cutoff),
        };
        self.joins.result(request, &evaluate)
    }

    /// The folder from which a step on this item looks for data sets. None if SOURCE is one data file.
    fn folder_of_names(&self, input: &TreeItem) -> Result<Option<Arc<SourceEntry>>> {
        if let Some(place) = &input.place {
            return Ok(Some(place.all.top.clone()));
        }
        Ok(match self.root(input.cutoff, Names::Recent)?.body {
            Body::Folder(root) => Some(root),
            _ => None,
        })
    }
}

/// Whether the name is `with=NAME`. This fails if the name is a malformed step that names another.
fn adds_channels(name: &str) -> Result<bool> {
    if !is_reference(name) {
        return Ok(false);
    }
    let stage = Stage::parse(&Name::parse(name)?)?;
    Ok(stage.is_some_and(|stage| stage.added_channels().is_some()))
}

/// The channels that a directory shows.
pub(super) fn channels_of(shown: &Node) -> Result<ChannelGroup> {
    match shown {
        Node::Series(series) => Ok(Series::clone(series).into()),
        Node::Piecewise(parts) => Ok(parts.only_part()?.clone().into()),
        Node::Group(group) => Ok(ChannelGroup::clone(group)),
        _ => Err(Error::usage("it is not a series")),
    }
}

fn item_of(input: &TreeItem, path: &ReferringPath, node: Arc<CachedNode>) -> TreeItem {
    let depth = input.depth + path.names.len();
    let origin = node.origin();
    if let (Some(place), Some(own_path)) = (&input.place, &origin.path) {
        let mut place = place.clone();
        place.path = own_path.clone();
        return version_at(input, place, node, depth);
    }
    let fingerprint = input
        .fingerprint
        .zip(origin.fingerprint)
        .map(|(of_file, of_names)| {
            let mut hash = StableHash::default();
            hash.add_number(of_file);
            hash.add_number(of_names);
            hash.finish()
        });
    TreeItem {
        depth,
        path_identity: digest((input.path_identity, origin.version)),
        modified: input.modified.max(origin.modified),
        fingerprint,
        ..input.child_with_body(Body::Node(node.clone()))
    }
}
