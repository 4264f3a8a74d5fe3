//! The directories whose paths name other channels or flags: `with=`, `during=` and `outside=`.
//!
//! Such a result is no function of its parent alone. So it is cached with its *ingredients*: the questions that its
//! pipeline asked, and the results of joins that answered them. Each look-up asks those again, and makes the result anew if
//! an answer is another node. Its version, its fingerprint and its time follow from those nodes, and so do its readers, since
//! with allow_other a join has only what everyone may read.
//!
//! Some of these directories are only names, and gather further names until one needs data. On a joined channel that
//! lets a later slice say which times are in question. After `with=`, it lets each file be surveyed once for all channels.

use std::sync::Arc;
use std::time::Instant;

use super::joined::version_at;
use super::search::NameSearch;
use super::{ENTRY_BYTES, Names, Namespace};
use gwfs_base::error::Result;
use gwfs_base::ids::digest;
use gwfs_memory::Weighed;
use gwfs_model::{GpsTime, Node, NodePath};

use crate::all::{Goal, Origin, Role, joint_fingerprint};
use crate::fingerprint;
use crate::item::{Body, ReferringPath, TreeItem};
use crate::nodes::{CachedNode, NodeKey};
use gwfs_slice::Name;
use gwfs_step::{Pipeline, Step, is_reference, rows_in_segments};
use gwfs_view::FrameFiles;

impl Namespace {
    /// Such a name in a joined directory. None unless that is a channel, as a table takes it on its whole.
    pub(super) fn first_reference(
        &self,
        directory: &TreeItem,
        name: &str,
    ) -> Result<Option<TreeItem>> {
        let place = directory.place.as_ref().expect("it is in a data set");
        let outline = self.joins.node(
            place,
            &Goal::Excerpt(None),
            directory.horizon,
            directory.visibility,
        )?;
        if outline.origin().role == Role::InWhole {
            return Ok(None);
        }
        self.gathered(directory, &ReferringPath::from(directory), name)
            .map(Some)
    }

    /// Such a name in a directory that is at hand. None for any other name, and where it means something else.
    pub(super) fn referring_child(
        &self,
        parent: &TreeItem,
        node: &Arc<CachedNode>,
        name: &str,
    ) -> Result<Option<TreeItem>> {
        if !is_reference(name) {
            return Ok(None);
        }
        let (runtime, parsed) = (self.runtime(), Name::parse(name)?);
        let subject = &self.directory(parent, node)?.subject;
        match (subject, &parsed) {
            (Node::Table(table), Name::Pair(pair))
                if table.find_column(pair.key.trim()).is_none() => {}
            (Node::Series(_) | Node::Piecewise(_) | Node::Group(_), _) => {}
            _ => return Ok(None),
        }
        let step = Step::named(&parsed)?.expect("a reference is a step");
        let path = ReferringPath::from(parent);
        let child = match (subject, step.selector()) {
            (Node::Table(_), None) => return Ok(None),
            (Node::Table(table), Some(selector)) => self
                .result_of(parent, &path.and(name), |search| {
                    Ok(Some(
                        rows_in_segments(runtime, search, table, selector)?.into(),
                    ))
                })?
                .expect("a cut gives a table"),
            (_, Some(_)) => self.referring_whole(parent, &path.and(name))?,
            (_, None) => self.gathered(parent, &path, name)?,
        };
        Ok(Some(child))
    }

    /// An entry of a directory that gathers names. None if the name is of its whole.
    pub(super) fn referring_part(
        &self,
        directory: &TreeItem,
        path: &ReferringPath,
        name: &str,
    ) -> Result<Option<TreeItem>> {
        let is_joined = matches!(path.subject.body, Body::Joined);
        if let Some((files, before)) = path.split_frames()? {
            let Some(span) = files.span_in_name(name) else {
                return Ok(None);
            };
            return self.result_of(directory, &path.and(name), |search| {
                let group = Pipeline::new(self.runtime(), search, before)?.channels_in(&span)?;
                files
                    .file(self.runtime(), &group, name, &self.node_path(path))
                    .map(Some)
            });
        }
        if self.is_recent_reference(directory, &path.and(name)) {
            return self.gathered(directory, path, name).map(Some);
        }
        if !is_joined {
            let step = is_reference(name)
                .then(|| Step::named(&Name::parse(name)?))
                .transpose()?;
            if step.flatten().is_some_and(|step| step.selector().is_none()) {
                return self.gathered(directory, path, name).map(Some);
            }
            // Outside a data set, the kernel has no version of a join to hold this directory to.
            return match directory.is_in_dataset() {
                true => Ok(None),
                false => self
                    .step(
                        &self.referring_whole(directory, path)?,
                        name.as_ref(),
                        Names::LookUp,
                    )
                    .map(Some),
            };
        }
        if fingerprint::asked_by(name).is_some() {
            return Ok(None);
        }
        let search = NameSearch::new(self, &path.subject, directory.horizon);
        let pipeline = Pipeline::new(self.runtime(), &search, &path.names)?;
        if let Some(files) = FrameFiles::named(name)? {
            files.check(&pipeline.outline()?)?;
            return Ok(Some(
                directory.child_with_body(Body::Referring(Arc::new(path.and(name)))),
            ));
        }
        match Name::parse(name)? {
            Name::Last(last) => {
                let link = last.link_to_last(|| pipeline.end())?;
                let lineage = digest((directory.lineage, link_text(&link)));
                let link = CachedNode::link(self.runtime(), link);
                Ok(Some(TreeItem {
                    lineage,
                    ..directory.child_with_body(Body::Node(link))
                }))
            }
            Name::Slice(slice) if !slice.is_band() => {
                self.result_of(directory, &path.and(name), |search| {
                    Pipeline::new(self.runtime(), search, &path.names)?.slice(&slice)
                })
            }
            _ if pipeline.could_take(name)? => self.gathered(directory, path, name).map(Some),
            _ => Ok(None),
        }
    }

    /// One version of all that the names give. `request` is any item of the request that is under way.
    pub(super) fn referring_whole(
        &self,
        request: &TreeItem,
        path: &ReferringPath,
    ) -> Result<TreeItem> {
        let whole = self.result_of(request, path, |search| {
            let Some((files, before)) = path.split_frames()? else {
                return Pipeline::new(self.runtime(), search, &path.names)?
                    .whole()
                    .map(Some);
            };
            let all_time = GpsTime::MIN..GpsTime::MAX;
            let group = Pipeline::new(self.runtime(), search, before)?.channels_in(&all_time)?;
            files
                .directory(self.runtime(), group, &self.node_path(path))
                .map(Some)
        })?;
        Ok(whole.expect("there is always a whole"))
    }

    fn node_path(&self, path: &ReferringPath) -> NodePath {
        let subject = match (&path.subject.body, &path.subject.place) {
            (Body::Node(node), _) => node.path.clone(),
            (_, Some(place)) => place.node_path(&self.mirror),
            _ => unreachable!("a step is taken on a node, or in a data set"),
        };
        path.names
            .iter()
            .fold(subject, |above, name| above.join(name))
    }

    /// The directory of one more name, which is checked as far as that takes no data.
    fn gathered(&self, parent: &TreeItem, path: &ReferringPath, name: &str) -> Result<TreeItem> {
        let path = path.and(name);
        // Each request walks its whole path, which may name fifty channels.
        if !self.is_recent_reference(parent, &path) {
            let checked = Instant::now();
            let search = NameSearch::new(self, &path.subject, parent.horizon);
            let pipeline = Pipeline::new(self.runtime(), &search, &path.names)?;
            pipeline.check_last()?;
            self.note_reference(path.key(), checked);
        }
        Ok(parent.child_with_body(Body::Referring(Arc::new(path))))
    }

    fn is_recent_reference(&self, request: &TreeItem, path: &ReferringPath) -> bool {
        self.was_checked_recently(request, path.key())
    }

    pub(super) fn was_checked_recently(&self, request: &TreeItem, key: u64) -> bool {
        let checked = self.recent_references.get(&key);
        checked.is_some_and(|checked| request.horizon.trusts(checked))
    }

    pub(super) fn note_reference(&self, key: u64, checked: Instant) {
        self.recent_references.put(
            key,
            Weighed {
                value: checked,
                bytes: ENTRY_BYTES,
            },
        );
    }

    /// What `make` gives for this path, unless the last result still holds.
    fn result_of(
        &self,
        request: &TreeItem,
        path: &ReferringPath,
        make: impl FnOnce(&NameSearch) -> Result<Option<Node>>,
    ) -> Result<Option<TreeItem>> {
        let subject = TreeItem {
            horizon: request.horizon,
            ..path.subject.clone()
        };
        let new_search = || NameSearch::new(self, &subject, request.horizon);
        let key = NodeKey::Referring(path.key());
        let turn = self.joins.turn_for(&key);
        let _own_turn = turn.take()?;
        let earlier = self.nodes.get(&key);
        if let Some(earlier) =
            earlier.filter(|node| new_search().finds_the_same(node.ingredients()))
        {
            return Ok(Some(item_of(&subject, path, earlier)));
        }
        let search = new_search();
        let Some(made) = make(&search)? else {
            return Ok(None);
        };
        let parent = match &subject.body {
            Body::Node(parent) => Some(parent),
            _ => None,
        };
        let node = CachedNode::new(self.runtime(), made, self.node_path(path), None, parent);
        let ingredients = search.into_ingredients();
        if let Some(place) = &subject.place {
            let own_slice = subject.anchor.iter().map(|anchor| &anchor.node);
            let origins = Vec::from_iter(
                own_slice
                    .chain(&ingredients.nodes)
                    .map(|node| node.origin()),
            );
            let place = path
                .names
                .iter()
                .fold(place.clone(), |place, name| place.child(name));
            node.set_origin(Origin::joint(place.path, &origins));
        }
        node.set_ingredients(ingredients);
        self.nodes.replace(key, &node);
        Ok(Some(item_of(&subject, path, node)))
    }
}

fn link_text(link: &Node) -> Option<&str> {
    match link {
        Node::Link(target) => Some(target),
        _ => None,
    }
}

fn item_of(subject: &TreeItem, path: &ReferringPath, node: Arc<CachedNode>) -> TreeItem {
    let depth = subject.depth + path.names.len();
    if let Some(place) = &subject.place {
        let mut place = place.clone();
        place.path = node.origin().path.clone();
        return version_at(subject, place, node, depth);
    }
    let origins = Vec::from_iter(node.ingredients().nodes.iter().map(|used| used.origin()));
    let fingerprints = origins.iter().map(|origin| origin.fingerprint);
    let versions = Vec::from_iter(origins.iter().map(|origin| origin.version));
    TreeItem {
        depth,
        lineage: digest((subject.lineage, versions)),
        modified: origins.iter().fold(subject.modified, |latest, origin| {
            latest.max(origin.modified)
        }),
        fingerprint: joint_fingerprint([subject.fingerprint].into_iter().chain(fingerprints)),
        ..subject.child_with_body(Body::Node(node.clone()))
    }
}

impl From<&TreeItem> for ReferringPath {
    fn from(subject: &TreeItem) -> Self {
        Self {
            subject: subject.clone(),
            names: Vec::new(),
        }
    }
}

impl ReferringPath {
    fn and(&self, name: &str) -> Self {
        let mut longer = self.clone();
        longer.names.push(name.into());
        longer
    }

    /// If the last name is `frames=SECONDS`: that, and the names before it.
    fn split_frames(&self) -> Result<Option<(FrameFiles, &[String])>> {
        let Some((last, before)) = self.names.split_last() else {
            return Ok(None);
        };
        Ok(FrameFiles::named(last)?.map(|files| (files, before)))
    }

    /// It tells the path from every other, and a subject at hand from its other versions.
    fn key(&self) -> u64 {
        let node = match &self.subject.body {
            Body::Node(node) => Some(node.id),
            _ => None,
        };
        let place = self
            .subject
            .place
            .as_ref()
            .map(|place| (&place.all.top.label, &place.path));
        digest((self.subject.lineage, node, place, &self.names))
    }
}
