//! The entries of a channel or a table from many files, and of a step on such a channel.
//!
//! A slice or a step goes straight to the join. Only any other name, or a listing, opens the whole.

use std::sync::Arc;

use super::{FrameFiles, OpenedDirectory, directory};
use gwfs_base::error::{ErrorKind, Result, catch_damage};
use gwfs_model::{
    Directory, Excerpts, FixedDirectory, GpsTime, Joined, Node, NodePath, Series, Surroundings,
    Visitor,
};
use gwfs_runtime::Runtime;
use gwfs_slice::{Name, Slice};
use gwfs_step::{Statistic, Step, Stepped};

/// The entry of this name, made from its own files alone. None if the name is of the whole. `path` is that of
/// the joined directory.
pub fn part_of_join(
    runtime: &Arc<Runtime>,
    joined: &Joined,
    path: &NodePath,
    name: &str,
) -> Result<Option<Node>> {
    let Some(excerpts) = &joined.excerpts else {
        return (joined.part)(name);
    };
    let parsed = Name::parse(name)?;
    if let Name::Last(last) = parsed {
        return last.link_to_last(|| excerpts.end()).map(Some);
    }
    if let Some(files) = FrameFiles::named(name)? {
        return files
            .joined_directory(runtime, excerpts, &path.join(name))
            .map(Some);
    }
    if let Some(step) = Step::named(&parsed)? {
        if step.is_spectrum() {
            return Ok(None);
        }
        let stepped = Stepped::new(runtime, excerpts, step)?;
        return Ok(Some(derived_channel(runtime, Arc::new(stepped))));
    }
    match Statistic::named(name, excerpts)? {
        Some(statistic) => Ok(Some(derived_channel(runtime, Arc::new(statistic)))),
        None => (joined.part)(name),
    }
}

/// A join of files that are fixed already, such as the bands of one slice of SFTs.
pub struct PartsAndWhole {
    runtime: Arc<Runtime>,
    joined: Arc<Joined>,
    path: NodePath,
    whole: OpenedDirectory,
}

impl PartsAndWhole {
    pub fn new(runtime: &Arc<Runtime>, joined: &Arc<Joined>, path: &NodePath) -> Result<Self> {
        Ok(Self {
            runtime: runtime.clone(),
            joined: joined.clone(),
            path: path.clone(),
            whole: directory(runtime, joined.whole.clone(), path)?,
        })
    }
}

impl Directory for PartsAndWhole {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        self.whole.entries.list(from, visit)
    }

    fn child(&self, name: &str) -> Result<Node> {
        match part_of_join(&self.runtime, &self.joined, &self.path, name)? {
            Some(part) => Ok(part),
            None => self.whole.entries.child(name),
        }
    }

    fn footprint(&self) -> usize {
        self.whole.footprint
    }
}

fn derived_channel(runtime: &Arc<Runtime>, excerpts: Arc<dyn Excerpts>) -> Node {
    let (runtime, for_whole, for_slices) = (runtime.clone(), excerpts.clone(), excerpts.clone());
    let part = move |name: &str| match Name::parse(name)?.slice() {
        Some(wanted) => slice(&for_slices, &wanted),
        None => Ok(None),
    };
    let joined = Joined {
        excerpts: Some(excerpts),
        ..Joined::new(Node::lazy(move || whole(&runtime, &*for_whole)), part)
    };
    joined.into()
}

/// If a file is damaged, that is the answer for every view, and not that there is no such view.
fn whole(runtime: &Runtime, excerpts: &dyn Excerpts) -> Result<Node> {
    match catch_damage(excerpts.excerpt(&(GpsTime::MIN..GpsTime::MAX)))? {
        Ok(excerpt) => Ok(excerpt.into()),
        Err(damage) => {
            runtime.log.error(&damage, runtime.default_visibility());
            let mut entries = FixedDirectory::broken(damage.clone());
            entries.resolve_with(move |_| Err(damage.clone()));
            Ok(entries.into())
        }
    }
}

/// None if it takes the whole to tell where `+S` counts from, or what grid to pad on.
fn slice(excerpts: &Arc<dyn Excerpts>, slice: &Slice) -> Result<Option<Node>> {
    let slice = match slice.counted_from(|| first_time(&**excerpts)) {
        Err(error) if error.kind() == ErrorKind::NoData => return Ok(None),
        outcome => outcome?,
    };
    let series = match excerpts.excerpt(&slice.reach()) {
        Err(error) if error.kind() == ErrorKind::NoData && slice.is_padded() => return Ok(None),
        outcome => outcome?,
    };
    let series = slice.apply(&series)?;
    Ok(Some(
        series
            .cut_from(Surroundings::Joined(excerpts.clone()))
            .into(),
    ))
}

/// Fails with `NoData` if the first sample is not where a channel without gaps would have it.
fn first_time(excerpts: &dyn Excerpts) -> Result<GpsTime> {
    let start = |excerpt: Series| excerpt.span().expect("a step gives samples").start;
    let expected = start(excerpts.outline()?);
    let beginning = excerpts.excerpt(&(GpsTime::MIN..expected.plus(1.0)))?;
    Ok(start(beginning))
}
