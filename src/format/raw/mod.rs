//! GUPPI and Breakthrough Listen RAW voltage files.
//!
//! A file is a sequence of blocks, each a header of cards and the samples of all channels for one stretch of
//! time. It has no index and no checksum, so opening it reads every header. A numbered sequence of files is
//! treated as one long file.

mod cards;
mod clock;
mod descriptions;
mod directories;
mod filterbank;
mod join;
mod levels;
mod losses;
mod native;
mod nodes;
mod observation;
mod recording;
mod saved;
mod scan;
mod scan_folder;
mod sequences;
mod series;
mod shape;
mod unpack;
mod walk;

use std::sync::Arc;

use super::{Division, Format, FormatCaches, Membership, Report};
use cards::{CARD, Cards};
use gwfs_base::error::{Error, Problems, Result, catch_damage};
use gwfs_base::text::strip_suffix_in_any_case;
use gwfs_dataset::{Dataset, DatasetSummary, Members, catch_unusable};
use gwfs_model::{FixedDirectory, Joined, Json, LazyDirectories, Node, object};
use gwfs_storage::Source;
use recording::Recording;
use scan::Scan;
use walk::walk;

pub struct GuppiRaw;

/// The longest stem. It leaves space for the rest, in the name of a file that is made from a stem.
const MOST_STEM_BYTES: usize = 200;

fn shortened(stem: &str) -> &str {
    &stem[..stem.floor_char_boundary(MOST_STEM_BYTES)]
}

/// `<stem>.<digits>.raw`, or `<stem>.raw`.
struct RawName<'a> {
    stem: &'a str,
    /// The file's place in a sequence.
    number: Option<u64>,
}

impl<'a> RawName<'a> {
    fn parse(name: &'a str) -> Option<Self> {
        let name = strip_suffix_in_any_case(name, ".raw")?;
        match name.rsplit_once('.') {
            Some((stem, digits))
                if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                // The number only orders files, and one that is too long comes last.
                Some(Self {
                    stem,
                    number: Some(digits.parse().unwrap_or(u64::MAX)),
                })
            }
            _ => Some(Self {
                stem: name,
                number: None,
            }),
        }
    }

    fn membership(&self) -> Membership {
        Membership {
            dataset: self.stem.into(),
            span: None,
        }
    }
}

impl Format for GuppiRaw {
    fn name(&self) -> &'static str {
        "raw"
    }

    fn claims(&self, name: &str) -> bool {
        RawName::parse(name).is_some_and(|name| name.number.is_some())
    }

    /// A FITS file is made of cards too, and a PSRFITS one may even name a BLOCSIZE.
    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool> {
        if !cards::starts_with_card(head) || head.starts_with(b"SIMPLE  =") {
            return Ok(false);
        }
        let cards = catch_damage(Cards::read(source, 0, 0))?;
        Ok(cards.is_ok_and(|cards| !cards.text("BLOCSIZE").is_empty()))
    }

    fn open(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<FixedDirectory> {
        let recording = match catch_damage(walk(source))? {
            Ok(file) => Recording::new(vec![file], Problems::default(), None)?,
            Err(damage) => return undecodable(source, damage),
        };
        let mut entries = FixedDirectory::default();
        entries.add(
            "header.txt",
            Node::text_from(source, |source| Ok(Cards::read(source, 0, 0)?.lines())),
        );
        entries.add("blocks.txt", Node::text_from(&recording, blocks_txt));
        entries.add("blocks", blocks(recording.clone()));
        scan_folder::add_entries(
            &mut entries,
            &Arc::new(Scan::of_recording(&recording)),
            Json::new(),
        );
        entries.add_problems(&recording.problems);
        Ok(entries)
    }

    fn check(
        &self,
        source: &Arc<Source>,
        _caches: &Arc<FormatCaches>,
        report: &mut Report,
    ) -> Result<()> {
        let recording = Recording::new(vec![walk(source)?], Problems::default(), None)?;
        report.errors.extend(&recording.problems);
        let gaps = recording.time.runs.len().saturating_sub(1);
        if gaps > 0 {
            report.warnings.push(format!(
                "{}: blocks were dropped in {gaps} place(s)",
                source.label
            ));
        }
        Ok(())
    }

    fn membership(&self, name: &str) -> Option<Membership> {
        RawName::parse(name)
            .filter(|name| name.number.is_some())
            .map(|name| name.membership())
    }

    /// Cameras and disk images use `.raw` too.
    fn needs_contents_to_join(&self, name: &str) -> bool {
        RawName::parse(name).is_some_and(|name| name.number.is_none())
    }

    fn membership_by_contents(
        &self,
        name: &str,
        source: &Arc<Source>,
    ) -> Result<Option<Membership>> {
        let is_raw = self.recognises(&source.read_head(CARD as u64)?, source)?;
        Ok(RawName::parse(name)
            .filter(|_| is_raw)
            .map(|name| name.membership()))
    }

    fn is_cut_short(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<bool> {
        walk::is_cut_short(source)
    }

    fn joins_one_recording(&self) -> bool {
        true
    }

    fn join(&self, dataset: &Arc<dyn Dataset>, _caches: &Arc<FormatCaches>) -> Joined {
        directories::dataset(dataset, join::one_stem)
    }

    fn summarise(&self, members: &Arc<dyn Members>, is_wider: bool) -> Result<DatasetSummary> {
        let join = if is_wider {
            join::named_nodes
        } else {
            join::one_stem
        };
        // A scan that cannot be read has its cause in its own errors.txt.
        match catch_unusable(members.made_of_all(|| join(&**members).map(Arc::new)))? {
            Ok(joined) => descriptions::summary(&joined.scan),
            Err(_) => Ok(DatasetSummary::default()),
        }
    }

    fn fill_index(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<()> {
        walk(source)?.problems.require_none()
    }

    fn may_divide(&self) -> bool {
        true
    }

    fn divide(&self, members: &dyn Members) -> Result<Vec<Division>> {
        sequences::by_observation(members)
    }

    fn wider_dataset<'a>(&self, dataset: &'a str) -> Option<&'a str> {
        nodes::scan_stem(dataset)
    }

    fn join_wider(&self, dataset: &Arc<dyn Dataset>, _caches: &Arc<FormatCaches>) -> Joined {
        directories::dataset(dataset, join::named_nodes)
    }
}

/// Cards that describe no layout that can be read are still worth seeing.
fn undecodable(source: &Source, damage: Error) -> Result<FixedDirectory> {
    let cards = Cards::read(source, 0, 0)?;
    let mut entries = FixedDirectory::broken(damage);
    entries.add(
        "header.json",
        Node::fixed_json(object!("format": "raw", "blocks": 0, "cards": cards.to_json())),
    );
    entries.add("header.txt", Node::text(move || Ok(cards.lines())));
    entries.add("channels", FixedDirectory::default());
    entries.add("blocks", FixedDirectory::default());
    Ok(entries)
}

fn blocks(recording: Arc<Recording>) -> Node {
    LazyDirectories::numbered(recording.blocks.len(), 6, move |number| {
        Ok(series::block(&recording, number).into())
    })
}

fn blocks_txt(recording: &Recording) -> Result<Vec<u8>> {
    fn or_dash(value: Option<impl ToString>) -> String {
        value.map_or_else(|| "-".into(), |value| value.to_string())
    }
    let mut text = String::new();
    for (number, block) in recording.blocks.iter().enumerate() {
        text += &format!(
            "{number:06} {} {}\n",
            or_dash(block.time_cards.pktidx),
            or_dash(recording.start(block, number))
        );
    }
    Ok(text.into_bytes())
}
