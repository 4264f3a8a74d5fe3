//! The directory of a channel or a table from many files, and of a step on such a channel.
//!
//! A slice or a step goes straight to the join. Only any other name, or a listing, opens the whole.

use std::sync::Arc;

use super::{Directory, directory as open_directory};
use crate::base::error::{ErrorKind, Result, catch_damage};
use crate::base::gauge::Charge;
use crate::base::once::OnceResult;
use crate::model::{Excerpt, Excerpts, Folder, GpsTime, Group, Joined, Node, Visitor};
use crate::runtime::Runtime;
use crate::slice::Slice;
use crate::step::{Statistic, Step, Stepped};

pub struct JoinedDirectory {
    runtime: Arc<Runtime>,
    joined: Arc<Joined>,
    whole: OnceResult<(Directory, Charge)>,
}

impl JoinedDirectory {
    pub fn new(runtime: &Arc<Runtime>, joined: &Arc<Joined>) -> Self {
        Self {
            runtime: runtime.clone(),
            joined: joined.clone(),
            whole: OnceResult::default(),
        }
    }

    fn whole(&self) -> Result<&Directory> {
        let (directory, _) = self.whole.get_or_make(|| {
            let directory =
                match catch_damage(open_directory(&self.runtime, self.joined.whole.clone()))? {
                    Ok(directory) => directory,
                    Err(damage) => open_directory(&self.runtime, Folder::broken(damage).into())?,
                };
            let charge = self.runtime.memory.charge(directory.footprint);
            Ok((directory, charge))
        })?;
        Ok(directory)
    }

    /// None if the name takes the whole.
    fn child_from_some_files(&self, name: &str) -> Result<Option<Node>> {
        // A name with `~` is a second run or band of the same name. Only the listing knows it.
        if Slice::is_attempted_by(name) && !name.contains('~') {
            return (self.joined.slice)(name);
        }
        let Some(excerpts) = &self.joined.excerpts else {
            return Ok(None);
        };
        if Step::is_attempted_by(name) {
            let stepped = Stepped::new(&self.runtime, excerpts, Step::parse(name)?)?;
            return derived_channel(Arc::new(stepped)).map(Some);
        }
        match Statistic::named(name, excerpts)? {
            Some(statistic) => derived_channel(Arc::new(statistic)).map(Some),
            None => Ok(None),
        }
    }
}

impl Group for JoinedDirectory {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        self.whole()?.group.list(from, visit)
    }

    fn child(&self, name: &str) -> Result<Node> {
        if let Some(child) = self.child_from_some_files(name)? {
            return Ok(child);
        }
        let whole = self.whole()?;
        let child = whole.group.child(name)?;
        Ok(child.made_from_if_known(whole.made_from.clone()))
    }
}

fn derived_channel(excerpts: Arc<dyn Excerpts>) -> Result<Node> {
    let named_by = excerpts.outline()?.files;
    let (for_whole, for_slices) = (excerpts.clone(), excerpts.clone());
    let joined = Joined {
        excerpts: Some(excerpts),
        ..Joined::new(Node::lazy(move || whole(&*for_whole)), move |name| {
            slice(&for_slices, &Slice::parse(name)?)
        })
    };
    Ok(Node::from(joined).made_from_if_known(named_by))
}

/// If a file is damaged, that is the answer for every view, and not that there is no such view.
fn whole(excerpts: &dyn Excerpts) -> Result<Node> {
    match catch_damage(excerpts.excerpt(&(GpsTime::MIN..GpsTime::MAX)))? {
        Ok(excerpt) => Ok(excerpt.into()),
        Err(damage) => {
            let mut folder = Folder::broken(damage.clone());
            folder.resolve_with(move |_| Err(damage.clone()));
            Ok(folder.into())
        }
    }
}

/// None if it takes the whole to tell where `+S` counts from, or what grid to pad on.
fn slice(excerpts: &Arc<dyn Excerpts>, slice: &Slice) -> Result<Option<Node>> {
    let slice = match slice.counted_from(|| first_time(&**excerpts)) {
        Err(error) if error.kind() == ErrorKind::NoData => return Ok(None),
        outcome => outcome?,
    };
    let Excerpt { series, files } = match excerpts.excerpt(&slice.reach()) {
        Err(error) if error.kind() == ErrorKind::NoData && slice.is_padded() => return Ok(None),
        outcome => outcome?,
    };
    let mut series = slice.apply(&series)?;
    series.surroundings = Some(excerpts.clone());
    Ok(Some(Excerpt { series, files }.into()))
}

/// Fails with `NoData` if the first sample is not where a channel without gaps would have it.
fn first_time(excerpts: &dyn Excerpts) -> Result<GpsTime> {
    let start = |excerpt: Excerpt| excerpt.series.span().expect("a step gives samples").start;
    let expected = start(excerpts.outline()?);
    let beginning = excerpts.excerpt(&(GpsTime::MIN..expected.plus(1.0)))?;
    Ok(start(beginning))
}
