//! files.lcf and files.ffl: the files of a data set, listed for LAL and for FrameL. They go by names alone.

use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_dataset::{Dataset, NominalSpans, Which};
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
    let mut nominal_spans = NominalSpans::new(&*members).all;
    nominal_spans.sort_by_key(|nominal| (nominal.span.start, nominal.span.end, nominal.member));
    nominal_spans.dedup_by(|later, first| later.span == first.span);
    let (name, mut text) = (dataset.name(), Vec::new());
    for nominal in &nominal_spans {
        list.push_line(
            &name,
            &nominal.span,
            &members.location(nominal.member),
            &mut text,
        )?;
    }
    Ok(text)
}
