//! The steps inside `@all`, and the way back to a version of a join that a later one has replaced.

use std::ffi::OsStr;
use std::iter::once;
use std::sync::Arc;

use super::{Names, Namespace};
use crate::all::{AllFolder, Goal, JoinPath, JoinPlace, Role};
use crate::fingerprint;
use crate::item::{Body, HeldVersion, JoinResult, TreeItem};
use crate::mirror::SourceEntry;
use crate::nodes::CachedNode;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_dataset::ERRORS;
use gwfs_model::Node;
use gwfs_slice::Slice;

impl Namespace {
    /// errors.txt of `@all` or `@channels`, if that is the name and anything is left out.
    pub(super) fn left_out_as(
        &self,
        parent: &TreeItem,
        folder: &Arc<SourceEntry>,
        name: &str,
    ) -> Result<Option<TreeItem>> {
        if name != ERRORS {
            return Ok(None);
        }
        let left_out = self.joins.catalogs.left_out(folder, parent.cutoff)?;
        Ok((!left_out.is_empty()).then(|| parent.snapshot_child(left_out.text())))
    }

    pub(super) fn all_child(
        &self,
        parent: &TreeItem,
        folder: &Arc<SourceEntry>,
        name: &str,
    ) -> Result<TreeItem> {
        if let Some(errors) = self.left_out_as(parent, folder, name)? {
            return Ok(errors);
        }
        let place = dataset_place(parent, folder, name);
        Ok(TreeItem {
            modified: self
                .joins
                .catalogs
                .time_of_dataset(folder, name, parent.cutoff)?,
            place: Some(place),
            ..parent.child_with_body(Body::Joined)
        })
    }

    /// An entry of a joined directory. None if the name is in its full view.
    pub(super) fn part(&self, directory: &TreeItem, name: &str) -> Result<Option<TreeItem>> {
        if let Body::Referring(path) = &directory.body {
            return self.referring_part(directory, path, name);
        }
        if fingerprint::asked_by(name).is_some() {
            return Ok(None);
        }

        let place = place_of(directory).child(name);
        let node = self.joined_node(directory, &place, Goal::Entry)?;
        Ok(match node.origin().role {
            Role::InFullView => None,
            Role::Fixed => Some(version_at(directory, place, node, directory.depth + 1)),
            Role::Name => Some(TreeItem {
                place: Some(place),
                ..directory.child_with_body(Body::Joined)
            }),
        })
    }

    /// One version of a joined directory: its listing, and all its entries that are no parts.
    pub fn full_view(&self, directory: &TreeItem) -> Result<TreeItem> {
        if let Body::Referring(path) = &directory.body {
            return self.referring_result(directory, path);
        }
        let place = place_of(directory);
        let node = self.joined_node(directory, place, Goal::FullView)?;
        Ok(version_at(directory, place.clone(), node, directory.depth))
    }

    /// Whether the full view that was made last is known to be out of date. That is quicker to tell than what the next
    /// one is.
    pub fn full_view_is_outdated(&self, directory: &TreeItem) -> Result<bool> {
        if let Body::Referring(_) = directory.body {
            return Ok(false);
        }
        let request = self.request_for(place_of(directory), Goal::FullView, directory.cutoff);
        self.joins.is_outdated(&request)
    }

    /// A file in a slice that is made from more files than the slice, and so has a version of its own.
    pub(super) fn reaching_file(&self, slice: &TreeItem, name: &str) -> Result<TreeItem> {
        let join_result = &slice.join_result.as_ref().expect("it is in a join").node;
        let own_place = place_of(slice).child(name);
        let as_closed_slice = with_both_ends(&own_place, join_result);
        for place in once(own_place).chain(as_closed_slice) {
            let node = self.joined_node(slice, &place, Goal::Entry)?;
            if node.origin().version_of_slice == Some(join_result.origin().version_of_files) {
                return Ok(version_at(slice, place, node, slice.depth + 1));
            }
        }
        self.freshness.invalidate();
        let cause = format_args!("{name}: its directory is of an older version");
        Err(Error::routine(ErrorKind::Changed, cause))
    }

    /// The entry at `names` in the version `held`. None if that is forgotten, or if its files have changed or gone,
    /// which is not asked if it `is_just_found`.
    pub fn walk_in(
        &self,
        held: &HeldVersion,
        names: &[&OsStr],
        is_just_found: bool,
    ) -> Result<Option<TreeItem>> {
        let Some(node) = held.node.upgrade() else {
            return Ok(None);
        };
        let path = node.origin().path.clone();
        let path = path.expect("only a result in a data set is held");
        let all = self.walk(&names[..path.depth])?;
        let (Body::All(folder) | Body::Channels(folder)) = &all.body else {
            return Ok(None);
        };
        let is_trusted = is_just_found && !self.runtime().settings.allow_other;
        if !is_trusted && !node.origin().is_intact(all.cutoff)? {
            return Ok(None);
        }
        self.nodes.touch(&node);
        let item = version_at(&all, place_in(&all, folder, path), node, held.depth);
        self.walk_on(item, &names[held.depth..], Names::Recent)
            .map(Some)
    }
}

/// The same place, with the true times of the slice `join_result` for its name. An open-ended slice that has grown
/// since is found again so.
fn with_both_ends(place: &JoinPlace, join_result: &CachedNode) -> Option<JoinPlace> {
    let Node::Series(series) = &join_result.node else {
        return None;
    };
    let mut path = JoinPath::clone(&place.path);
    path.names[join_result.origin().path.as_ref()?.names.len() - 1] =
        Slice::name_for(&series.span()?, series.is_padded());
    Some(JoinPlace {
        all: place.all.clone(),
        path: Arc::new(path),
    })
}

/// `all` is the `@all` or the `@channels` of `folder`.
pub(super) fn dataset_place(all: &TreeItem, folder: &Arc<SourceEntry>, dataset: &str) -> JoinPlace {
    let path = JoinPath {
        depth: all.depth,
        dataset: dataset.into(),
        names: Vec::new(),
        other_datasets: None,
    };
    place_in(all, folder, Arc::new(path))
}

pub(super) fn place_in(
    all: &TreeItem,
    folder: &Arc<SourceEntry>,
    path: Arc<JoinPath>,
) -> JoinPlace {
    let all = AllFolder {
        top: folder.clone(),
        path_identity: all.path_identity,
    };
    JoinPlace { all, path }
}

fn place_of(item: &TreeItem) -> &JoinPlace {
    item.place.as_ref().expect("it is in a data set")
}

/// The item of a node that has an origin. It takes its owner and its readers from a directory `above` it.
pub(super) fn version_at(
    above: &TreeItem,
    place: JoinPlace,
    node: Arc<CachedNode>,
    depth: usize,
) -> TreeItem {
    let origin = node.origin();
    TreeItem {
        depth,
        path_identity: digest((
            place.all.path_identity,
            origin.version,
            &place.path.other_datasets,
        )),
        modified: origin.modified,
        fingerprint: origin.fingerprint,
        place: Some(place),
        join_result: Some(JoinResult {
            node: node.clone(),
            depth,
        }),
        ..above.child_with_body(Body::Node(node))
    }
}
