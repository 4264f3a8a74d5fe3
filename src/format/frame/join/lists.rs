//! files.lcf and files.ffl: the files of a data set, listed for LAL and for FrameL. They go by names alone.

use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_dataset::{Claims, Dataset, Which};
use gwfs_model::{FixedDirectory, FrameList, Node};

pub fn add_lists(entries: &mut FixedDirectory, dataset: &Arc<dyn Dataset>) {
    let settings = &dataset.runtime().settings;
    // Where a list cannot be made, it is left out of listings, and whoever asks for it by name is told why.
    let is_listed = settings.mounted_at.is_some() || !settings.is_mounted;
    for list in FrameList::BOTH {
        let dataset = dataset.clone();
        let text = Node::text(move || lines(&*dataset, list));
        entries.add_listed_if(is_listed, &list.file_name("files"), text);
    }
}

/// A line for each file, in time order. Of files with the same span only the first in path order is listed, since those
/// programs would read the same time twice.
fn lines(dataset: &dyn Dataset, list: FrameList) -> Result<Vec<u8>> {
    let settings = &dataset.runtime().settings;
    if settings.is_mounted {
        settings.mount_point_for(&list.file_name("files"))?;
    }
    let members = dataset.select(Which::All)?;
    let mut claims = Claims::new(&*members).all;
    claims.sort_by_key(|claim| (claim.span.start, claim.span.end, claim.member));
    claims.dedup_by(|later, first| later.span == first.span);
    let (name, mut text) = (dataset.name(), Vec::new());
    for claim in &claims {
        list.push_line(
            &name,
            &claim.span,
            &members.location(claim.member),
            &mut text,
        )?;
    }
    Ok(text)
}
