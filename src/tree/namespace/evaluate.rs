//! Making the result for a path in a data set: the format's join is run along the path, with any steps on a channel.

use std::sync::Arc;

use super::Namespace;
use super::lookup::NameLookup;
use crate::all::{CatalogAge, DatasetAddress, Evaluation, Goal, JoinPlace, Outcome, Request, Role};
use crate::freshness::FreshnessCutoff;
use crate::item::TreeItem;
use crate::nodes::{CachedNode, NodeKey};
use gwfs_base::error::{Error, Result};
use gwfs_model::{Node, NodePath};
use gwfs_runtime::Visibility;
use gwfs_view::JoinedDirectory;

/// How far a path leads through joined directories.
pub(super) enum Reached<'a> {
    /// The path ends in a joined directory.
    Directory(JoinedDirectory<'a>),
    /// A name of the path belongs to the full view of a joined directory.
    FullView,
    /// The path leads to a part, such as a slice. The names that are left lie inside that part.
    Part(Node, NodePath, &'a [String]),
}

impl Namespace {
    /// The node of a path in a data set, as it is now. `request` is any item of the request that is under way.
    pub(super) fn joined_node(
        &self,
        request: &TreeItem,
        place: &JoinPlace,
        goal: Goal,
    ) -> Result<Arc<CachedNode>> {
        let evaluate =
            |evaluation: &Evaluation| self.evaluate(evaluation, place, goal, request.visibility);
        self.joins
            .result(self.request_for(place, goal, request.cutoff), &evaluate)
    }

    pub(super) fn request_for<'a>(
        &'a self,
        place: &'a JoinPlace,
        goal: Goal,
        cutoff: FreshnessCutoff,
    ) -> Request<'a> {
        Request {
            key: NodeKey::Joined {
                folder: (place.all.path_identity, place.all.top.label.clone()),
                path: place.path.clone(),
                goal,
            },
            age: match goal {
                Goal::FullView => CatalogAge::Current,
                Goal::Entry => CatalogAge::Known,
            },
            path: Some(place.path.clone()),
            archive: self.joins.archive(Some(&place.all.top), cutoff),
        }
    }

    /// Follows a path from its data set down, for as long as it leads through joined directories.
    pub(super) fn descend<'a>(
        &'a self,
        evaluation: &Evaluation,
        lookup: &'a NameLookup,
        place: &'a JoinPlace,
    ) -> Result<Reached<'a>> {
        let mut joined = Arc::new(evaluation.join(&DatasetAddress::own(&place.path.dataset))?);
        let mut path = place.dataset().node_path(&self.mirror);
        let mut names = &place.path.names[..];
        loop {
            let (directory, rest) =
                JoinedDirectory::enter(self.runtime(), lookup, joined, path, names)?;
            let [name, rest @ ..] = rest else {
                return Ok(Reached::Directory(directory));
            };
            (path, names) = (directory.path.join(name), rest);
            joined = match directory.part(name)? {
                Some(Node::Joined(below)) => below,
                Some(part) => return Ok(Reached::Part(part, path, rest)),
                None => return Ok(Reached::FullView),
            };
        }
    }

    fn evaluate(
        &self,
        evaluation: &Evaluation,
        place: &JoinPlace,
        goal: Goal,
        visibility: Visibility,
    ) -> Result<Outcome> {
        let runtime = self.runtime();
        let lookup = NameLookup::on_join(self, evaluation, place);
        let (mut node, mut path, inner_names) =
            match (self.descend(evaluation, &lookup, place)?, goal) {
                (Reached::Directory(directory), Goal::Entry) => {
                    let role = if directory.is_part()? {
                        Role::Name
                    } else {
                        Role::InFullView
                    };
                    return Ok(Outcome::empty(runtime, role));
                }
                (Reached::Directory(directory), Goal::FullView) => {
                    (directory.full_view()?, directory.path, &[][..])
                }
                (Reached::FullView, Goal::Entry) => {
                    return Ok(Outcome::empty(runtime, Role::InFullView));
                }
                (Reached::FullView, Goal::FullView) => {
                    return Err(Error::changed(&place.path.dataset));
                }
                (Reached::Part(part, path, names), _) => (part, path, names),
            };
        // Only a file that reaches out of its slice is made this way. Other entries are made from the slice's node.
        let mut version_of_slice = None;
        for name in inner_names {
            let directory = gwfs_view::directory(runtime, node, &path)?;
            version_of_slice.get_or_insert_with(|| evaluation.version_so_far());
            node = directory.entries.child(name)?;
            path = path.join(name);
        }
        if let Node::NeedsMoreFiles(reaching) = node {
            (reaching.include_files)()?;
            node = reaching.file.clone();
        }
        // Whatever is put off until it is used would ask for its files after the record is sealed.
        let node = CachedNode::new(runtime, node, path, None, None);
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
