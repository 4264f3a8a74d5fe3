//! GUPPI and Breakthrough Listen RAW voltage files.
//!
//! A file is a sequence of blocks, each a header of cards and the samples of all channels for one stretch of
//! time. It has no index and no checksum, so opening it reads every header. A numbered sequence of files is
//! treated as one long file.

mod cards;
mod clock;
mod filterbank;
mod native;
mod recording;
mod series;
mod shape;
mod unpack;
mod walk;

use std::sync::Arc;

use super::{Format, FormatCaches, Membership, Report};
use crate::base::error::{Error, Problems, Result, catch_damage};
use crate::base::text::strip_suffix_in_any_case;
use crate::join::{self, MemberSpans, Members, Shortfalls, catch_unusable};
use crate::model::{Folder, Json, LazyDirectories, Node, Segment, object, put_span, put_time};
use crate::runtime::FILTERBANK_VIEW;
use crate::storage::Source;
use cards::{CARD, Cards};
use recording::Recording;
use walk::walk;

pub struct GuppiRaw;

/// `<stem>.<digits>.raw`, or `<stem>.raw`.
struct RawName<'a> {
    stem: &'a str,
    /// Its place in a sequence.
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

    fn open(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<Folder> {
        let recording = match catch_damage(walk(source))? {
            Ok(file) => Recording::new(vec![file], Problems::default(), None)?,
            Err(damage) => return undecodable(source, damage),
        };
        let mut folder = Folder::default();
        folder.add(
            "header.txt",
            Node::text_from(source, |source| Ok(Cards::read(source, 0, 0)?.lines())),
        );
        folder.add("blocks.txt", Node::text_from(&recording, blocks_txt));
        folder.add("blocks", blocks(recording.clone()));
        add_channels(&mut folder, &recording);
        folder.add_problems(&recording.problems);
        Ok(folder)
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

    fn join(&self, members: &Arc<dyn Members>, _caches: &Arc<FormatCaches>) -> Result<Node> {
        let mut order: Vec<usize> = (0..members.len()).collect();
        order.sort_by_cached_key(|member| {
            RawName::parse(&members.file_name(*member)).and_then(|name| name.number)
        });
        let walk_member = |&member: &usize| {
            catch_unusable(members.source(member).and_then(|source| walk(&source)))
        };
        let walks = members.runtime().map_io(&order, walk_member)?;
        let mut shortfalls = Shortfalls::new(&**members);
        let mut files = Vec::new();
        let mut block_owners = Vec::new();
        for (&member, file) in order.iter().zip(walks) {
            if let Some(file) = shortfalls.note_if_unusable(member, file) {
                block_owners.resize(block_owners.len() + file.blocks.len(), member);
                files.push(file);
            }
        }
        if files.is_empty() {
            shortfalls.problems.require_none()?;
        }
        let padding_refusal = shortfalls.padding_refusal();
        let recording = Recording::new(files, shortfalls.problems, padding_refusal)?;
        let spans = member_spans(&recording, &block_owners, members.len());
        let mut folder = join::coverage_folder(members, move || Ok(spans.clone()));
        add_channels(&mut folder, &recording);
        folder.add_problems(&recording.problems);
        Ok(Node::from(folder).dated(join::pin_all(&**members, &order)?))
    }
}

/// Cards that describe no layout that can be read are still worth seeing.
fn undecodable(source: &Source, damage: Error) -> Result<Folder> {
    let cards = Cards::read(source, 0, 0)?;
    let mut folder = Folder::broken(damage);
    folder.add(
        "header.json",
        Node::fixed_json(object!("format": "raw", "blocks": 0, "cards": cards.to_json())),
    );
    folder.add("header.txt", Node::text(move || Ok(cards.lines())));
    folder.add("channels", Folder::default());
    folder.add("blocks", Folder::default());
    Ok(folder)
}

fn blocks(recording: Arc<Recording>) -> Node {
    LazyDirectories::numbered(recording.blocks.len(), 6, move |number| {
        Ok(series::block(&recording, number).into())
    })
}

/// What a file and a sequence both have.
fn add_channels(folder: &mut Folder, recording: &Arc<Recording>) {
    folder.add("header.json", Node::json_from(recording, header_json));
    folder.add("channels", series::channels(recording));
    if let Some(bands) = series::whole_band(recording) {
        folder.show_band(bands);
    }
    let Some(filterbank) = filterbank::for_all_channels(recording) else {
        return;
    };
    if recording.runtime().settings.is_listed(FILTERBANK_VIEW) {
        folder.add(FILTERBANK_VIEW, filterbank);
    } else {
        folder.add_unlisted(FILTERBANK_VIEW, filterbank);
    }
}

fn member_spans(recording: &Recording, block_owners: &[usize], member_count: usize) -> MemberSpans {
    let step = recording.clock.step;
    let mut spans: MemberSpans = vec![None; member_count];
    for (number, (block, owner)) in recording.blocks.iter().zip(block_owners).enumerate() {
        let Some(instant) = recording.instant(block, number) else {
            continue;
        };
        let start = step.time(instant);
        let end = step.time(step.after(instant, block.shape.ntime.into()));
        let span = spans[*owner].get_or_insert(start..end);
        *span = span.start.min(start)..span.end.max(end);
    }
    spans
}

fn header_json(recording: &Recording) -> Result<Json> {
    let shape = recording.shape();
    let template = &recording.template;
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
        "centre_frequency": template.band.map(|band| band.centre),
        "bandwidth": template.band.map(|band| band.width),
        "gps_start": null,
    );
    if let Some(start) = recording.start(template, 0) {
        match Segment::overall_span(&recording.time.segments()) {
            Some(span) => put_span(&mut json, &span),
            None => put_time(&mut json, "start", start),
        }
    }
    json.extend(
        object!("assumptions": recording.assumptions(), "cards": recording.cards.to_json()),
    );
    Ok(json)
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
