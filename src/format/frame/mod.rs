//! IGWD frame files (LIGO-T970130), versions 3, 4 and 6 to 9.
//!
//! A file is a sequence of structures. `read` parses and finds them, `directories` makes nodes of them, and `write`
//! turns a series back into structures. Opening a file reads only its index, and opening a channel none of its samples.

mod check;
mod directories;
mod join;
mod read;
mod saved;
mod write;

use std::sync::Arc;

pub use read::codec::exercise_codecs;
pub use read::container::LatestDictionary;
pub use read::hint::TocHints;
pub use read::payload::LongVectors;
pub use read::shared_names::LatestNames;
pub use saved::SharedValues;

use super::{Format, FormatCaches, Membership, OpenChannels, Report, convention};
use directories::block::FrameBlock;
use directories::file::FrameFile;
use directories::{file, header, tables};
use gwfs_base::error::{Problems, Result, catch_damage};
use gwfs_base::text::strip_suffix_in_any_case;
use gwfs_dataset::Dataset;
use gwfs_model::{FixedDirectory, Joined, LazyDirectories, Node, Offered};
use gwfs_storage::Source;
use read::container;
use read::layout::Structure::{self, *};

const IN_TABLES: [Structure; 5] = [FrEvent, FrSimEvent, FrMsg, FrSerData, FrTable];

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

    fn open(&self, source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<FixedDirectory> {
        let file = FrameFile::open(source, caches)?;
        let mut entries = FixedDirectory::default();
        entries.add("header.json", Node::json_from(&file, header::file_header));
        entries.add("channels.txt", header::channels_txt(&file));
        entries.offer(Offered::Tsv, "channels.tsv", header::channels_tsv(&file));
        entries.add("channels", channels(file.clone()));
        entries.add("blocks", blocks(file.clone()));

        // A kind of structure is declared just before its first use, so this needs no look into the frames.
        let declares = |structure| file.index.container.declares(structure);
        if IN_TABLES.into_iter().any(declares) {
            entries.add(
                "tables",
                Node::lazy_from(&file, |file| {
                    across_frames(file, &IN_TABLES, tables::folder)
                }),
            );
        }
        if declares(FrStatData) {
            entries.add(
                "static",
                Node::lazy_from(&file, |file| holders(file, FrStatData)),
            );
        }
        if declares(FrSummary) {
            entries.add(
                "summaries",
                Node::lazy_from(&file, |file| holders(file, FrSummary)),
            );
        }
        entries.add_problems(&file.problems);
        Ok(entries)
    }

    fn check(
        &self,
        source: &Arc<Source>,
        caches: &Arc<FormatCaches>,
        report: &mut Report,
    ) -> Result<()> {
        let held = check::check(source, caches, report)?;
        let named = self
            .membership(source.file_name())
            .and_then(|membership| membership.span);
        if let (Some(named), Some(held)) = (named, held)
            && report.errors.is_empty()
        {
            report
                .warnings
                .extend(convention::belied_name(&source.label, &named, &held));
        }
        Ok(())
    }

    fn membership(&self, name: &str) -> Option<Membership> {
        convention::membership(strip_suffix_in_any_case(name, ".gwf")?)
    }

    fn is_cut_short(&self, source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<bool> {
        if saved::SavedFile::find(source, caches).is_some() {
            return Ok(false);
        }
        let verdict = catch_damage(file::lacks_end_of_file(source, caches))?;
        // Any other damage is told by whoever reads the file.
        Ok(verdict.is_ok_and(|is_lacking| is_lacking))
    }

    fn join(&self, dataset: &Arc<dyn Dataset>, caches: &Arc<FormatCaches>) -> Joined {
        join::join(dataset, caches)
    }

    fn fill_index(&self, source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<()> {
        saved::fill_index(source, caches)
    }

    fn named_channels(&self) -> Option<OpenChannels> {
        Some(|dataset, caches| Box::new(join::FrameDataset::new(dataset, caches)))
    }

    fn overlaps_are_copies(&self) -> bool {
        true
    }
}

fn channels(file: Arc<FrameFile>) -> Node {
    LazyDirectories::named(file.index.names.clone(), move |number| {
        Ok(file.channel(number)?.into_node())
    })
}

fn blocks(file: Arc<FrameFile>) -> Node {
    LazyDirectories::numbered(file.index.frames.len(), 6, move |number| {
        let block = FrameBlock::open(&file, number)?;
        let tables = tables::folder(std::slice::from_ref(&block));
        Ok(block.directory(tables))
    })
}

fn holders(file: &Arc<FrameFile>, structure: Structure) -> Result<Node> {
    across_frames(file, &[structure], |blocks| {
        let mut entries = FixedDirectory::default();
        for block in blocks {
            block.add_holders(structure, &mut entries);
        }
        entries
    })
}

/// A directory made from the frames that hold any of `structures`. Damage in any frame could hide one of
/// them, so it is told here too.
fn across_frames(
    file: &Arc<FrameFile>,
    structures: &[Structure],
    make: impl Fn(&[FrameBlock]) -> FixedDirectory,
) -> Result<Node> {
    let mut blocks = Vec::new();
    let mut problems = Problems::default();
    for number in 0..file.confirmed_frames()?.frames.len() {
        let block = FrameBlock::open(file, number)?;
        problems.extend(&block.listing().problems);
        if structures
            .iter()
            .any(|structure| block.listing().has(*structure))
        {
            blocks.push(block);
        }
    }
    let mut folder = make(&blocks);
    folder.add_problems(&problems);
    Ok(folder.into())
}
