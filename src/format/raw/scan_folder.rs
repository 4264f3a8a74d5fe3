//! The entries that a RAW file, a data set and a slice of either have in common.

use std::sync::Arc;

use super::filterbank::{CoarseChannels, Filterbank};
use super::losses::Losses;
use super::native::{Contents, file_name, former_file_name, stem_and_label};
use super::recording::Recording;
use super::scan::Scan;
use super::{descriptions, levels, shortened};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::once::OnceResult;
use gwfs_dataset::CHANNELS_TSV;
use gwfs_model::{
    BandSet, EntryNames, FixedDirectory, Json, LazyDirectories, Node, Offered, Series, computed,
    for_strides, object, put_span, put_time,
};
use gwfs_slice::Name;

pub const CHANNELS: &str = "channels";

const ONLY_IN_SLICES: &str = "each slice has one; @files has the originals";

/// How much of a file or data set a directory shows.
#[derive(PartialEq)]
enum Extent {
    Whole,
    Slice,
}

/// Adds the entries of a whole file or data set. `more` goes into header.json.
pub fn add_entries(entries: &mut FixedDirectory, scan: &Arc<Scan>, more: Json) {
    add_common_entries(entries, scan, more, Extent::Whole, Some(ONLY_IN_SLICES));
    entries.offer(Offered::Tsv, "levels.tsv", levels::file(scan));
}

/// Adds the descriptions, channels/, filterbank/ and the pictures, and any slice by name. `no_native_file` is why there
/// is no RAW file, if there is none.
fn add_common_entries(
    entries: &mut FixedDirectory,
    scan: &Arc<Scan>,
    more: Json,
    extent: Extent,
    no_native_file: Option<&'static str>,
) {
    let shared = scan.clone();
    entries.add(
        "header.json",
        Node::json(move || {
            Ok(header_json(&shared)?
                .into_iter()
                .chain(more.clone())
                .collect())
        }),
    );
    entries.add_entry(
        "header.txt",
        Node::text_from(scan, |scan| Ok(scan.model().cards.lines())),
    );
    let (shared, is_whole) = (scan.clone(), extent == Extent::Whole);
    entries.add(
        "help.txt",
        Node::text(move || descriptions::help_txt(&shared, is_whole, no_native_file)),
    );
    entries.add(CHANNELS, channels(scan));
    entries.offer(
        Offered::Tsv,
        CHANNELS_TSV,
        Node::text_from(scan, descriptions::channels_tsv),
    );
    if let Some(filterbank) = filterbanks(scan) {
        entries.offer(Offered::Filterbanks, "filterbank", filterbank);
    }
    if scan.model().is_on_sky() {
        entries.show_band(whole_band(scan));
    }
    let scan = scan.clone();
    entries.resolve_with(move |name| match Name::parse(name)?.slice() {
        Some(slice) => slice_directory(Arc::new(scan.sliced(&slice)?)),
        None => Err(match no_native_file.filter(|_| name.ends_with(".raw")) {
            Some(cause) => Error::new(
                ErrorKind::NotFound,
                format_args!("{name}: there is no RAW file here: {cause}"),
            ),
            None => Error::not_found(name),
        }),
    });
}

pub fn slice_directory(scan: Arc<Scan>) -> Result<Node> {
    let mut entries = FixedDirectory::default();
    let no_native_file = add_native_file(&mut entries, &scan)?;
    add_common_entries(
        &mut entries,
        &scan,
        Json::new(),
        Extent::Slice,
        no_native_file,
    );
    Ok(entries.into())
}

/// A channel has the same number in every slice, and one that is missing leaves its number unused.
pub fn channel_names(scan: &Scan) -> EntryNames {
    let mut names = EntryNames::default();
    for antenna in 0..scan.antenna_count() {
        for position in scan.recorded_positions() {
            names.push(&scan.channel_name(antenna, position));
        }
    }
    names
}

pub fn channel_by_name(scan: &Scan, name: &str) -> Result<Series> {
    let series = match scan.place_of_channel(name) {
        Some((antenna, position)) if antenna < scan.antenna_count() => {
            scan.channel(antenna, position)?
        }
        _ => None,
    };
    series.ok_or_else(|| Error::not_found(name))
}

fn channels(scan: &Arc<Scan>) -> Node {
    Node::lazy_from(scan, |scan| {
        let names = Arc::new(channel_names(scan));
        let charge = scan.model().runtime().memory.charge(names.footprint());
        let scan = scan.clone();
        Ok(LazyDirectories::named(names.clone(), move |index| {
            let _held_with_the_names = &charge;
            channel_by_name(&scan, names.get(index)).map(Node::from)
        }))
    })
}

/// The channels of the first antenna.
fn whole_band(scan: &Arc<Scan>) -> BandSet {
    let antenna = if scan.model().shape().nants > 1 {
        ", antenna 0"
    } else {
        ""
    };
    let title = format!("{}{antenna}", scan.name);
    let count = scan.recorded_count();
    let scan = scan.clone();
    // Finding it visits every node, and there may be thousands of channels.
    let common_ticks = OnceResult::default();
    let channel = move |index: u64| {
        let position = scan
            .recorded_positions()
            .nth(index as usize)
            .expect("the index is below the count");
        // The channels of several nodes are drawn row by row together, so they need one time axis.
        let series = match scan.shares.len() {
            1 => scan.channel(0, position)?,
            _ => {
                let find = || Ok(scan.ticks()?.expect("a node has samples"));
                scan.padded_channel(0, position, common_ticks.get_or_make(find)?)?
            }
        };
        Ok(series.expect("the position was recorded"))
    };
    BandSet {
        title,
        count,
        channel: Box::new(channel),
    }
}

fn header_json(scan: &Scan) -> Result<Json> {
    let recording: &Recording = scan.model();
    let shape = recording.shape();
    let template = &recording.template;
    let is_whole = scan.shares.len() == 1
        && scan.positions == (0..shape.channels_per_antenna() as i64)
        && scan.shares[0].origin == 0;
    // The cards' own numbers are free of rounding.
    let band = if is_whole {
        template.band
    } else {
        scan.whole_band()
    };
    let mut json = object!(
        "format": "raw",
        "channels": scan.recorded_count() * shape.nants,
        "npol": shape.npol,
        "nbits": shape.packing.bits(),
        "nants": shape.nants,
        "overlap": shape.overlap,
        "samples_per_block": shape.ntime,
        "blocks": recording.blocks.len(),
        "sample_rate": shape.tbin.map(|step| step.rate()),
        "centre_frequency": band.map(|band| band.centre),
        "bandwidth": band.map(|band| band.width),
        "gps_start": null,
    );
    let span = scan.span()?;
    if let Some(start) = recording.start(template, 0) {
        match &span {
            Some(span) => put_span(&mut json, span),
            None => put_time(&mut json, "start", start),
        }
    }
    json.insert(
        "duration".into(),
        span.as_ref().map(|span| span.end.since(span.start)).into(),
    );
    json.insert("missing_blocks".into(), scan.missing_blocks()?.into());
    if scan.recorded_count() < scan.channel_count() {
        json.insert(
            "missing_channels".into(),
            (scan.channel_count() - scan.recorded_count()).into(),
        );
    }
    let antenna_names = recording.antenna_names();
    if !antenna_names.is_empty() {
        json.insert("antenna_names".into(), antenna_names.into());
    }
    let dropped = scan
        .shares
        .iter()
        .filter_map(|share| share.recording.dropped_packets(span.as_ref()));
    if let Some(count) = dropped.reduce(u64::saturating_add) {
        json.insert("dropped_packets".into(), count.into());
    }
    json.extend(
        object!("assumptions": recording.assumptions(), "cards": recording.cards.to_json()),
    );
    Ok(json)
}

/// Adds a file with all the channels of a slice. If RAW cannot hold them, this gives the reason.
fn add_native_file(entries: &mut FixedDirectory, scan: &Arc<Scan>) -> Result<Option<&'static str>> {
    let examples = scan.examples()?;
    let example = &examples[0];
    if scan.recorded_count() < scan.channel_count() {
        return Ok(Some(
            "RAW cannot tell of the channels that are missing; take a band that has none",
        ));
    }
    if examples
        .iter()
        .any(|other| other.segments() != example.segments())
    {
        return Ok(Some(
            "its nodes differ in their times, as when one lacks a block; take one node's band, or a time that all have",
        ));
    }
    let mut losses = Losses::default();
    for share in &scan.shares {
        let channels = share.positions.end - share.positions.start;
        if let Some(span) = example.span() {
            losses.add(
                &share.recording,
                &span,
                channels as f64 / scan.channel_count() as f64,
            );
        }
    }
    let model = scan.model();
    let contents = Contents {
        block: &model.template,
        cards: model.cards.clone(),
        shape: *model.shape(),
        channels: scan.channel_count() * model.shape().nants,
        band: scan.whole_band(),
        losses,
    };
    let (shared, channel_bytes) = (scan.clone(), example.byte_len());
    let samples = computed(1, move |offset, out| {
        for_strides(channel_bytes, offset, out, |index, offset, out| {
            let position = shared.positions.start + (index % shared.channel_count()) as i64;
            let series = shared.channel(index / shared.channel_count(), position)?;
            series
                .expect("no channel is missing")
                .samples()
                .read(offset, out)
        })
    });
    let label = format!(
        "c{}-{}",
        scan.channel_name(0, scan.positions.start),
        scan.channel_name(0, scan.positions.end - 1)
    );
    let Some(file) = contents.into_file(example, samples) else {
        return Ok(Some(
            "no layout of blocks fits these samples; take a shorter time or a narrower band",
        ));
    };
    let stem = stem_and_label(&scan.name, &label);
    let safe = |name: String| EntryNames::default().push(&name).to_owned();
    entries.offer(
        Offered::NativeFile,
        &safe(file_name(&stem, example)),
        file.clone(),
    );
    entries.add_unlisted(&safe(former_file_name(&stem)), file);
    Ok(None)
}

/// The directory of filterbanks, which have all channels side by side. With several antennas, there is a directory for
/// each.
fn filterbanks(scan: &Arc<Scan>) -> Option<Node> {
    let model = scan.model();
    if !model.is_on_sky() || !model.shape().complex {
        return None;
    }
    if model.shape().nants == 1 {
        return Some(filterbanks_of_antenna(scan, 0, scan.name.clone()));
    }
    Some(Node::lazy_from(scan, |scan| {
        let mut entries = FixedDirectory::default();
        for antenna in 0..scan.model().shape().nants {
            let name = format!("ant{antenna:03}");
            entries.add(
                &name,
                filterbanks_of_antenna(scan, antenna, format!("{}_{name}", shortened(&scan.name))),
            );
        }
        Ok(entries.into())
    }))
}

fn filterbanks_of_antenna(scan: &Arc<Scan>, antenna: u64, prefix: String) -> Node {
    let scan = scan.clone();
    Node::lazy(move || {
        scan.require_true_gaps()?;
        let ticks = scan.ticks()?.expect("a recording on the sky has samples");
        let first = scan
            .padded_channel(antenna, scan.shares[0].positions.start, &ticks)?
            .expect("the position was recorded");
        let first_band = scan
            .band_at(scan.positions.start)
            .expect("a recording on the sky has frequencies");
        let (for_channels, for_examples, same_ticks) = (scan.clone(), scan.clone(), ticks.clone());
        let padded = move |index| {
            let position = for_channels.positions.start + index as i64;
            for_channels.padded_channel(antenna, position, &ticks)
        };
        let examples = move || {
            let pad = |example| gwfs_slice::padded_over(&example, same_ticks.clone());
            for_examples.examples()?.into_iter().map(pad).collect()
        };
        let channels = CoarseChannels {
            count: scan.channel_count(),
            missing_count: scan.channel_count() - scan.recorded_count(),
            padded: Box::new(padded),
            examples: Box::new(examples),
        };
        Ok(Filterbank::new(scan.model(), channels, &first, first_band).directory(&prefix))
    })
}
