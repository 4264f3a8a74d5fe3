//! IGWD frame files (LIGO-T970130), versions 3, 4 and 6 to 9.

mod availability;
mod block;
mod channel;
mod check;
mod checksum;
mod codec;
mod container;
mod file;
mod header;
mod index;
mod layout;
mod native;
mod payload;
mod piece;
mod record;
mod tables;
mod toc;
mod vector;
mod walk;
mod writer;

use std::sync::Arc;

#[cfg(any(test, fuzzing))]
pub use codec::exercise_codecs;

use super::{Format, Membership, Report, conventional};
use crate::base::error::{Problems, Result};
use crate::base::text::strip_suffix_in_any_case;
use crate::join::{self, Members};
use crate::model::{Folder, LazyDirectories, Node};
use crate::storage::Source;
use block::{FrameBlock, HOLDERS};
use file::FrameFile;
use layout::Structure;

pub struct Frames;

impl Format for Frames {
    fn name(&self) -> &'static str {
        "frame"
    }

    fn claims(&self, name: &str) -> bool {
        name.ends_with(".gwf")
    }

    fn recognises(&self, head: &[u8], _source: &Arc<Source>) -> Result<bool> {
        Ok(head.starts_with(container::MAGIC))
    }

    fn open(&self, source: &Arc<Source>) -> Result<Folder> {
        let file = FrameFile::open(source)?;
        let (index, shared) = (&file.index, || file.clone());
        let mut folder = Folder::default();
        let of = shared();
        folder.add("header.json", Node::json(move || header::of_file(&of)));
        folder.add("channels.txt", header::channels_txt(&file));
        let of = shared();
        folder.add(
            "channels",
            LazyDirectories::named(index.names.clone(), move |number| of.channel(number)?.into_node()),
        );
        let of = shared();
        folder.add(
            "blocks",
            LazyDirectories::numbered(index.frames.len(), 6, move |number| {
                FrameBlock::open(&of, number)?.directory()
            }),
        );

        // A kind of structure is declared just before its first use, so this needs no look into the frames.
        let in_tables = tables::ROWS.map(|(_, structure)| structure).into_iter().chain([Structure::FrTable]);
        if in_tables.clone().any(|structure| index.container.declares(structure)) {
            let of = shared();
            folder.add("tables", Node::lazy(move || across_frames(&of, in_tables.clone(), tables::of)));
        }
        for (name, structure) in
            HOLDERS.into_iter().take(2).filter(|(_, structure)| index.container.declares(*structure))
        {
            let of = shared();
            let holders = move |blocks: &[FrameBlock]| {
                blocks.iter().flat_map(|block| block.holders(structure)).collect()
            };
            folder.add(name, Node::lazy(move || across_frames(&of, [structure].into_iter(), holders)));
        }
        folder.add_problems(&file.problems);
        Ok(folder)
    }

    fn check(&self, source: &Arc<Source>, report: &mut Report) -> Result<()> {
        check::check(source, report)
    }

    fn membership(&self, name: &str, _source: &dyn Fn() -> Option<Arc<Source>>) -> Option<Membership> {
        conventional(strip_suffix_in_any_case(name, ".gwf")?)
    }

    fn join(&self, members: &Arc<dyn Members>) -> Result<Node> {
        join::join_by_coverage(members)
    }
}

/// A directory made from the frames that hold any of `structures`. Damage in any frame could hide one of
/// them, so it is told here too.
fn across_frames(
    file: &Arc<FrameFile>,
    structures: impl Iterator<Item = Structure> + Clone,
    make: impl Fn(&[FrameBlock]) -> Folder,
) -> Result<Node> {
    let (mut blocks, mut problems) = (Vec::new(), Problems::default());
    for number in 0..file.layout()?.frames.len() {
        let block = FrameBlock::open(file, number)?;
        problems.extend(&block.contents().problems);
        if structures.clone().any(|structure| block.contents().of_kind(structure).next().is_some()) {
            blocks.push(block);
        }
    }
    let mut folder = make(&blocks);
    folder.add_problems(&problems);
    Ok(folder.into())
}
