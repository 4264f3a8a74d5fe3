//! SFT files joined in time and in frequency.
//!
//! Names are not trusted, so every header of every file is read once, and a name that lies is corrected. What is kept
//! of a file is a *tile*: a rectangle of times and bins. Tiles that fill a rectangle together are one series.

mod mosaic;
mod survey;
mod tile_set;

use std::collections::BTreeSet;
use std::sync::Arc;

use gwfs_base::error::{Error, Result};
use gwfs_dataset::{Dataset, DatasetSummary, ERRORS, End, Members, Which};
use gwfs_model::{
    Directory, FixedDirectory, GpsTime, Joined, Node, Offered, SpanSet, timestamps_text,
};
use gwfs_slice::{Name, Pair};
use mosaic::Tile;
use survey::{DistinctTimes, TileSurvey, kind_of};

pub fn join(dataset: &Arc<dyn Dataset>) -> Joined {
    let sfts = Arc::new(SftDataset(dataset.clone()));
    let mut entries = FixedDirectory::default();
    gwfs_dataset::add_coverage(&mut entries, dataset, |members| {
        Ok(TileSurvey::read(members)?.spans)
    });
    entries.add_problems(dataset.left_out());
    entries.offer(
        Offered::Timestamps,
        "timestamps.txt",
        Node::text_from(&sfts, SftDataset::timestamps),
    );
    let listing = Node::lazy_from(&sfts, |sfts| Ok(sfts.channels()?.into()));
    let channel = move |name: &str| Ok((name != ERRORS).then(|| sfts.channel(name)));
    entries.add("channels", Joined::new(listing, channel));
    gwfs_dataset::dataset_directory(entries)
}

pub fn summarise(members: &Arc<dyn Members>) -> Result<DatasetSummary> {
    let survey = TileSurvey::read(members)?;
    let mut summary = DatasetSummary::default();
    let mut detectors = BTreeSet::new();
    let mut last_times: &[GpsTime] = &[];
    for tile in survey.tiles() {
        let header = tile.header();
        detectors.extend(header.detector());
        // Narrow bands of one run all have the same times.
        if tile.times() != last_times {
            last_times = tile.times();
            let block = |start: &GpsTime| *start..start.plus_nanos(header.duration_nanos());
            summary.times.extend(last_times.iter().map(block));
        }
        let own = tile.bins.start as f64 / header.tbase..tile.bins.end as f64 / header.tbase;
        let band = summary.band.get_or_insert(own.clone());
        *band = band.start.min(own.start)..band.end.max(own.end);
    }
    summary.detector = Vec::from_iter(detectors).join(",");
    Ok(summary)
}

struct SftDataset(Arc<dyn Dataset>);

impl SftDataset {
    fn survey(&self, which: Which) -> Result<TileSurvey> {
        TileSurvey::read(&self.0.select(which)?)
    }

    fn timestamps(&self) -> Result<Vec<u8>> {
        let survey = self.survey(Which::All)?;
        let times: BTreeSet<GpsTime> = survey.tiles().flat_map(Tile::times).copied().collect();
        Ok(timestamps_text(times))
    }

    fn channels(&self) -> Result<FixedDirectory> {
        let survey = self.survey(Which::All)?;
        let mut channels = FixedDirectory::default();
        for kind in &survey.kinds {
            let directory = Node::lazy_from(kind, |kind| Ok(kind.clone().directory()));
            channels.add(&kind.name(), directory);
        }
        if channels.is_empty() {
            channels.add_problems(&survey.problems);
        }
        Ok(channels)
    }

    fn channel(self: &Arc<Self>, entry: &str) -> Node {
        let (sfts, name) = (self.clone(), entry.to_owned());
        let whole = Node::lazy(move || sfts.channels()?.child(&name));
        let sfts = self.clone();
        let mut joined = Joined::new(whole, move |name| sfts.part(name));
        let (sfts, name) = (self.clone(), entry.to_owned());
        joined.is_part = Box::new(move || sfts.require_channel(&name).map(|()| true));
        joined.into()
    }

    /// Whether the data set has only one kind of file. With several kinds, only all the files together tell which
    /// channel is which.
    fn has_one_channel(&self) -> Result<bool> {
        let distinct_times = DistinctTimes::default();
        let kind_of = |members: &dyn Members, member| kind_of(members, member, &distinct_times);
        Ok(self.0.count_kinds(&kind_of)? == 1)
    }

    fn require_channel(&self, name: &str) -> Result<()> {
        if self.has_one_channel()? {
            let oldest = self.0.select(End::Oldest.files())?;
            let survey = TileSurvey::read(&oldest)?;
            if let Some(kind) = survey.kinds.first().filter(|kind| kind.name() == name) {
                return oldest.use_only(&[kind.tiles[0].member]);
            }
        }
        self.channels()?.child(name).map(drop)
    }

    fn part(&self, name: &str) -> Result<Option<Node>> {
        let slice = match Name::parse(name)? {
            Name::Slice(slice) => slice,
            Name::Last(last) => return self.link_to_last(last),
            _ => return Ok(None),
        };
        let reach = slice.reach();
        if reach.start == GpsTime::MIN || !self.has_one_channel()? {
            return Ok(None);
        }
        let members = self.0.select(Which::Overlapping(reach.clone()))?;
        let survey = TileSurvey::read(&members)?;
        let mut covered = SpanSet::default();
        covered.extend(survey.tiles().map(Tile::span));
        if covered.covers(&reach) {
            members.mark_complete();
        }
        // A file may have been overwritten with one of another kind since the kinds were counted.
        let [kind] = &survey.kinds[..] else {
            return Ok(None);
        };
        let Some(times) = kind.within(&slice) else {
            return Ok(None);
        };
        // The slice is of these files alone, even if it is a join of several bands.
        Ok(Some(match times.sliced_in_time(&slice)? {
            bands @ Node::Joined(_) => Node::lazy(move || Ok(bands.clone())),
            series => series,
        }))
    }

    fn link_to_last(&self, last: Pair) -> Result<Option<Node>> {
        if !self.has_one_channel()? {
            return Ok(None);
        }
        let newest = self.survey(End::Newest.files())?;
        let end = newest.tiles().map(|tile| tile.span().end).max();
        last.link_to_last(|| end.ok_or_else(|| Error::not_found(last.key)))
            .map(Some)
    }
}
