//! SFT files joined in time and in frequency.
//!
//! Names are not trusted, so every header of every file is read once. What is kept of a file is a *tile*: a
//! rectangle of times and bins. Tiles that fill a rectangle together are one series.

mod mosaic;

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::file::{FileChannel, SftFile};
use crate::base::error::{Error, Problems, Result};
use crate::base::gauge::Charge;
use crate::base::once::TryOnce;
use crate::join::{self, MemberSpans, Members, Shortfalls, catch_unusable};
use crate::model::{
    Folder, GpsTime, Joined, MemberSet, Node, PiecewiseSeries, ReadKind, Series, object,
    timestamps_text,
};
use crate::runtime::TIMESTAMPS_VIEW;
use crate::slice::Slice;
use mosaic::{Tile, mosaics};

/// Cutting tiles at each other's edges can square their number. A band that would need more is refused.
const MOST_CUT_TILES: usize = 1 << 18;

pub fn join(members: &Arc<dyn Members>) -> Node {
    let surveyed_members = members.clone();
    let survey = Arc::new(TryOnce::new(move || Survey::read(&*surveyed_members)));
    let spans_survey = survey.clone();
    let mut folder = join::dataset_folder(members, move || Ok(spans_survey.get()?.spans.clone()));
    let timestamps = Node::text_from(&survey, |survey| {
        let tiles = survey.get()?.kinds.iter().flat_map(|kind| &kind.tiles);
        Ok(timestamps_text(
            tiles
                .flat_map(Tile::times)
                .copied()
                .collect::<BTreeSet<_>>(),
        ))
    });
    folder.add_listed_if(
        members.runtime().settings.is_listed(TIMESTAMPS_VIEW),
        "timestamps.txt",
        timestamps,
    );
    folder.add(
        "channels",
        Node::lazy_from(&survey, |survey| Ok(survey.get()?.channels())),
    );
    folder.into()
}

struct Survey {
    spans: MemberSpans,
    /// The tiles of each kind of series, in path order.
    kinds: Vec<Arc<TileSet>>,
    problems: Problems,
    files: MemberSet,
    _charge: Charge,
}

/// What is kept of one file.
struct FileSummary {
    channel: Option<FileChannel>,
    is_whole: bool,
    is_damaged: bool,
}

impl Survey {
    fn read(members: &dyn Members) -> Result<Self> {
        // Narrow bands of one run all have the same times, which are then kept once.
        let distinct_times: Mutex<HashSet<Arc<[GpsTime]>>> = Mutex::default();
        let summarise = |member| {
            let file = SftFile::open(&members.source(member)?)?;
            let mut channel = file.channel();
            if let Some(channel) = &mut channel {
                channel.times = distinct_times
                    .lock()
                    .get_or_insert(channel.times.clone())
                    .clone();
            }
            Ok(FileSummary {
                channel,
                is_whole: file.is_whole(),
                is_damaged: !file.problems.is_empty(),
            })
        };
        let files = members
            .runtime()
            .map_io(0..members.len(), |member| catch_unusable(summarise(member)))?;

        let mut shortfalls = Shortfalls::new(members);
        let mut spans = vec![None; members.len()];
        let mut kinds: Vec<Vec<Tile>> = Vec::new();
        let mut footprint: usize = distinct_times
            .lock()
            .iter()
            .map(|times| size_of_val(&times[..]))
            .sum();
        for (member, file) in files.into_iter().enumerate() {
            let Some(file) = shortfalls.note_if_unusable(member, file) else {
                continue;
            };
            if !file.is_whole {
                shortfalls.note_incomplete(member);
            } else if file.is_damaged {
                shortfalls.note_damaged(member);
            }
            let Some(channel) = file.channel else {
                continue;
            };
            footprint += channel.rows.footprint() + size_of::<Tile>();
            let tile = Tile::whole(member, channel);
            spans[member] = Some(tile.span());
            match kinds
                .iter_mut()
                .find(|tiles| tiles[0].header().is_same_kind_as(tile.header()))
            {
                Some(tiles) => tiles.push(tile),
                None => kinds.push(vec![tile]),
            }
        }
        let padding_refusal = shortfalls.padding_refusal();
        let problems = shortfalls.problems;
        let tile_set = |tiles| {
            Arc::new(TileSet {
                tiles,
                problems: problems.clone(),
                padding_refusal: padding_refusal.clone(),
            })
        };
        Ok(Self {
            spans,
            kinds: kinds.into_iter().map(tile_set).collect(),
            files: join::pin_all(members, &Vec::from_iter(0..members.len()))?,
            _charge: members.runtime().memory.charge(footprint),
            problems,
        })
    }

    fn channels(&self) -> Node {
        let mut channels = Folder::default();
        for kind in &self.kinds {
            channels.add(
                &kind.name(),
                Node::lazy_from(kind, |kind| Ok(kind.clone().directory())),
            );
        }
        if channels.is_empty() {
            channels.add_problems(&self.problems);
        }
        Node::from(channels).made_from(self.files.clone())
    }
}

/// Tiles of one kind, in path order. There is at least one.
struct TileSet {
    tiles: Vec<Tile>,
    problems: Problems,
    padding_refusal: Option<Error>,
}

impl TileSet {
    fn name(&self) -> String {
        self.tiles[0].header().channel_name()
    }

    fn series(&self, tiles: &[Tile], kind: ReadKind) -> Vec<Series> {
        let mut parts = mosaics(tiles, kind);
        for part in &mut parts {
            part.refuse_padding(self.padding_refusal.as_ref());
        }
        parts
    }

    fn directory(self: Arc<Self>) -> Node {
        let mut parts = self.series(&self.tiles, ReadKind::WholeRows);
        if parts.len() == 1 {
            let mut series = parts.swap_remove(0);
            series.add_problems(&self.problems);
            return series.into();
        }
        let whole = Arc::new(PiecewiseSeries {
            info: object!("name": self.name()),
            parts,
            problems: self.problems.clone(),
        });
        let joined = Joined::new(Node::Piecewise(whole.clone()), move |name| {
            let slice = Slice::parse(name)?;
            if slice.is_band() {
                self.band(&slice, &whole.parts)
                    .map(|series| Some(series.into()))
            } else {
                self.times(&slice, &whole.parts).map(Some)
            }
        });
        joined.into()
    }

    /// Some times of several bands. They may be one series, or again several.
    fn times(&self, slice: &Slice, parts: &[Series]) -> Result<Node> {
        let first_time = self
            .tiles
            .iter()
            .map(|tile| tile.span().start)
            .fold(GpsTime::MAX, GpsTime::min);
        let slice = slice.counted_from(|| Ok(first_time))?;
        let tiles: Vec<Tile> = self
            .tiles
            .iter()
            .filter_map(|tile| tile.within_times(&slice.reach()))
            .collect();
        if tiles.is_empty() {
            // It lies in a gap. The parts know how to say so, or how to pad it.
            return slice.apply_to_parts(parts).map(Node::from);
        }
        let parts = self.series(&tiles, ReadKind::WholeRows);
        if parts.len() == 1 || slice.is_padded() {
            return slice.apply_to_parts(&parts).map(Node::from);
        }
        Ok(Arc::new(Self {
            tiles,
            problems: Problems::default(),
            padding_refusal: self.padding_refusal.clone(),
        })
        .directory())
    }

    /// One band, at all the times of the files that have any of it.
    fn band(&self, slice: &Slice, parts: &[Series]) -> Result<Series> {
        let lowest = self
            .tiles
            .iter()
            .map(|tile| tile.bins.start)
            .fold(i64::MAX, i64::min);
        let highest = self
            .tiles
            .iter()
            .map(|tile| tile.bins.end)
            .fold(i64::MIN, i64::max);
        let wanted = slice.bins_on(&self.tiles[0].header().grid(&(lowest..highest)));
        let touched: Vec<Tile> = self
            .tiles
            .iter()
            .filter_map(|tile| tile.within_bins(&wanted))
            .collect();
        let parts_touched = parts.iter().filter(|part| slice.touches(part)).count();
        if parts_touched <= 1 {
            return slice.apply_to_parts(parts);
        }
        let refusal =
            |cause| Error::no_data(format_args!("{}/{}: {cause}", self.name(), slice.name()));
        let cut = cut_at_every_edge(&touched)
            .ok_or_else(|| refusal("its files have too many different bands"))?;
        match &self.series(&cut, ReadKind::PartsOfRows)[..] {
            [only] => slice.apply(only),
            _ => Err(refusal(
                "it spans parts that differ in band, and some of its times have only some of it",
            )),
        }
    }
}

/// Cuts each tile wherever another begins or ends, so that any two have the same bins or none in common.
fn cut_at_every_edge(tiles: &[Tile]) -> Option<Vec<Tile>> {
    let mut edges: Vec<i64> = tiles
        .iter()
        .flat_map(|tile| [tile.bins.start, tile.bins.end])
        .collect();
    edges.sort_unstable();
    edges.dedup();
    let mut cut = Vec::new();
    for tile in tiles {
        let own_edges = &edges[edges.partition_point(|edge| *edge < tile.bins.start)
            ..edges.partition_point(|edge| *edge <= tile.bins.end)];
        cut.extend(
            own_edges
                .windows(2)
                .filter_map(|pair| tile.within_bins(&(pair[0]..pair[1]))),
        );
        if cut.len() > MOST_CUT_TILES.max(tiles.len()) {
            return None;
        }
    }
    Some(cut)
}
