//! GUPPI and Breakthrough Listen RAW voltage files.

mod cards;
mod clock;
mod native;
mod recording;
mod series;
mod shape;
mod unpack;
mod walk;

use std::sync::Arc;

use super::{Format, Membership, Report};
use crate::base::error::{Problems, Result};
use crate::base::parallel;
use crate::base::text::strip_suffix_in_any_case;
use crate::join::{self, Members, Span};
use crate::model::{Folder, Json, LazyDirectories, Node, object, put_time};
use crate::storage::Source;
use cards::Cards;
use recording::Recording;
use walk::walk;

pub struct GuppiRaw;

/// The stem and number of `<stem>.<digits>.raw`, or the stem alone of `<stem>.raw`.
fn split_name(name: &str) -> Option<(&str, Option<u64>)> {
    let name = strip_suffix_in_any_case(name, ".raw")?;
    let numbered = name
        .rsplit_once('.')
        .filter(|(_, digits)| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()));
    Some(numbered.map_or((name, None), |(stem, digits)| (stem, Some(digits.parse().unwrap_or(u64::MAX)))))
}

impl Format for GuppiRaw {
    fn name(&self) -> &'static str {
        "raw"
    }

    fn claims(&self, name: &str) -> bool {
        split_name(name).is_some_and(|(_, number)| number.is_some())
    }

    /// A FITS file is made of cards too, and a PSRFITS one may even name a BLOCSIZE.
    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool> {
        if !cards::starts_with_card(head) || head.starts_with(b"SIMPLE  =") {
            return Ok(false);
        }
        let cards = Problems::default().absorb(Cards::read(source, 0, 0))?;
        Ok(cards.is_some_and(|cards| !cards.text("BLOCSIZE").is_empty()))
    }

    fn open(&self, source: &Arc<Source>) -> Result<Folder> {
        let recording = match walk(source) {
            Ok(file) => Recording::new(vec![file], Problems::default())?,
            Err(error) => return undecodable(source, error.into_damage()?),
        };
        let mut folder = Folder::default();
        let of = recording.clone();
        folder.add("header.txt", Node::text(move || Ok(Cards::read(&of.template.source, 0, 0)?.lines())));
        let of = recording.clone();
        folder.add("blocks.txt", Node::text(move || Ok(blocks_txt(&of))));
        let of = recording.clone();
        folder.add(
            "blocks",
            LazyDirectories::numbered(recording.blocks.len(), 6, move |number| {
                Ok(series::block(&of, number).into())
            }),
        );
        add_channels(&mut folder, &recording);
        Ok(folder)
    }

    /// The format has no checksum.
    fn check(&self, source: &Arc<Source>, report: &mut Report) -> Result<()> {
        let recording = Recording::new(vec![walk(source)?], Problems::default())?;
        report.errors.extend(&recording.problems);
        let gaps = recording.time.runs.len().saturating_sub(1);
        report
            .warnings
            .extend((gaps > 0).then(|| format!("{}: blocks were dropped in {gaps} place(s)", source.label)));
        Ok(())
    }

    fn membership(&self, name: &str, source: &dyn Fn() -> Option<Arc<Source>>) -> Option<Membership> {
        let (stem, number) = split_name(name)?;
        let is_raw = |source: Arc<Source>| {
            source
                .read_vec(0..source.len().min(80))
                .is_ok_and(|head| matches!(self.recognises(&head, &source), Ok(true)))
        };
        (number.is_some() || source().is_some_and(is_raw))
            .then(|| Membership { dataset: stem.into(), span: None })
    }

    fn join(&self, members: &Arc<dyn Members>) -> Result<Node> {
        let mut order: Vec<usize> = (0..members.len()).collect();
        order.sort_by_cached_key(|member| split_name(&members.path(*member)).and_then(|(_, number)| number));
        let walks =
            parallel::map(&order, |member| Ok(members.source(*member).and_then(|source| walk(&source))))?;
        let (mut files, mut problems, mut owners) = (Vec::new(), Problems::default(), Vec::new());
        for (member, file) in order.into_iter().zip(walks) {
            match file {
                Ok(file) => {
                    owners.extend(file.blocks.iter().map(|_| member));
                    files.push(file);
                }
                Err(error) => problems.push(error),
            }
        }
        if let Some(error) = problems.first().filter(|_| files.is_empty()) {
            return Err(error.clone());
        }
        let recording = Recording::new(files, problems)?;
        let spans = spans(&recording, &owners, members.len());
        let mut folder = join::dataset(members, move |member| Ok(spans[member].clone()));
        add_channels(&mut folder, &recording);
        Ok(folder.into())
    }
}

/// Cards that describe no layout that can be read are still worth seeing.
fn undecodable(source: &Source, error: crate::base::error::Error) -> Result<Folder> {
    let (cards, mut folder) = (Cards::read(source, 0, 0)?, Folder::broken(error));
    let json = object!("format": "raw", "blocks": 0, "cards": cards.to_json());
    folder.add("header.json", Node::json(move || Ok(json.clone())));
    folder.add("header.txt", Node::text(move || Ok(cards.lines())));
    ["channels", "blocks"].into_iter().for_each(|name| folder.add(name, Folder::default()));
    Ok(folder)
}

/// What a file and a sequence both have.
fn add_channels(folder: &mut Folder, recording: &Arc<Recording>) {
    let of = recording.clone();
    folder.add("header.json", Node::json(move || Ok(header_json(&of))));
    folder.add("channels", series::channels(recording));
    if let Some(filterbank) = series::filterbank(recording) {
        folder.add_view(
            recording.template.source.runtime.options.lists("filterbank"),
            "filterbank",
            filterbank,
        );
    }
    folder.add_problems(&recording.problems);
}

/// What each of `count` files covers; `owners` gives each block's file.
fn spans(recording: &Recording, owners: &[usize], count: usize) -> Vec<Option<Span>> {
    let (mut spans, step) = (vec![None::<Span>; count], recording.clock.step);
    for (number, (block, owner)) in recording.blocks.iter().zip(owners).enumerate() {
        let Some(instant) = recording.instant(block, number) else { continue };
        let (start, end) = (step.time(instant), step.time(step.after(instant, block.shape.ntime.into())));
        let span = spans[*owner].get_or_insert(start..end);
        *span = span.start.min(start)..span.end.max(end);
    }
    spans
}

fn header_json(recording: &Recording) -> Json {
    let (shape, template) = (recording.shape(), &recording.template);
    let mut json = object!(
        "format": "raw",
        "channels": shape.channels,
        "npol": shape.npol,
        "nbits": shape.packing.bits(),
        "nants": shape.nants,
        "overlap": shape.overlap,
        "samples_per_block": shape.ntime,
        "blocks": recording.blocks.len(),
        "sample_rate": shape.tbin.map(|step| step.rate()),
        "centre_frequency": template.band.map(|(centre, _)| centre),
        "bandwidth": template.band.map(|(_, width)| width),
        "gps_start": null,
    );
    if let Some(start) = recording.start(template, 0) {
        let segments = recording.time.segments();
        put_time(&mut json, "start", segments.first().map_or(start, |segment| segment.start));
        segments.last().into_iter().for_each(|segment| put_time(&mut json, "end", segment.end));
    }
    json.extend(object!("assumptions": recording.assumptions(), "cards": recording.cards.to_json()));
    json
}

fn blocks_txt(recording: &Recording) -> Vec<u8> {
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
    let line = |(number, block): (usize, &walk::RawBlock)| {
        let start = or_dash(recording.start(block, number).map(|start| start.to_string()));
        format!("{number:06} {} {start}\n", or_dash(block.time_cards.pktidx.map(|pktidx| pktidx.to_string())))
            .into_bytes()
    };
    recording.blocks.iter().enumerate().flat_map(line).collect()
}
