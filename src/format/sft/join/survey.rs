//! What some SFT files hold, from their headers.

use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::mosaic::Tile;
use super::tile_set::TileSet;
use crate::sft::file::{FileChannel, SftFile};
use gwfs_base::error::{Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_dataset::{MemberSpans, Members, Shortfalls, catch_unusable};
use gwfs_model::GpsTime;
use gwfs_storage::Source;

/// Narrow bands of one run all have the same times, which are then kept once.
pub type DistinctTimes = Mutex<HashSet<Arc<[GpsTime]>>>;

pub struct TileSurvey {
    pub spans: MemberSpans,
    /// The tiles of each kind of series, in path order.
    pub kinds: Vec<Arc<TileSet>>,
    pub problems: Problems,
}

/// What is kept of one file.
struct FileSummary {
    channel: Option<FileChannel>,
    is_whole: bool,
    is_damaged: bool,
    _charge: Charge,
}

impl FileSummary {
    fn read(source: &Arc<Source>, distinct_times: &DistinctTimes) -> Result<Self> {
        let file = SftFile::open(source)?;
        let mut channel = file.channel();
        let mut footprint = size_of::<Self>();
        if let Some(channel) = &mut channel {
            let times = channel.times.clone();
            channel.times = distinct_times.lock().get_or_insert(times.clone()).clone();
            footprint += channel.rows.footprint();
            if Arc::ptr_eq(&times, &channel.times) {
                footprint += size_of_val(&times[..]);
            }
        }
        Ok(Self {
            channel,
            is_whole: file.is_whole(),
            is_damaged: !file.problems.is_empty(),
            _charge: source.runtime.memory.charge(footprint),
        })
    }

    /// Summarises one file. It also tells the data set of a file that has blocks outside the span of its name.
    fn of_member(
        members: &dyn Members,
        member: usize,
        distinct_times: &DistinctTimes,
    ) -> Result<Arc<Self>> {
        let summary = members.opened(member, |source| {
            Self::read(source, distinct_times).map(Arc::new)
        })?;
        if let Some(channel) = &summary.channel {
            let tile = Tile::whole(member, channel.clone());
            let claimed = members.span(member);
            let is_claimed = |time| claimed.as_ref().is_some_and(|span| span.contains(time));
            if !tile.times().iter().all(is_claimed) {
                members.correct_span(member, tile.span());
            }
        }
        Ok(summary)
    }
}

/// A number that is the same for the files of one channel. None for a file that has no block to go by.
pub fn kind_of(
    members: &dyn Members,
    member: usize,
    distinct_times: &DistinctTimes,
) -> Result<Option<u64>> {
    let Ok(summary) = catch_unusable(FileSummary::of_member(members, member, distinct_times))?
    else {
        // A survey of that file's time tells why.
        return Ok(None);
    };
    Ok(summary
        .channel
        .as_ref()
        .map(|channel| channel.rows.header.kind()))
}

impl TileSurvey {
    pub fn read(members: &Arc<dyn Members>) -> Result<Self> {
        let members = &**members;
        let distinct_times = DistinctTimes::default();
        let files = members.runtime().map_io(0..members.len(), |member| {
            catch_unusable(FileSummary::of_member(members, member, &distinct_times))
        })?;

        let mut shortfalls = Shortfalls::new(members);
        let mut spans = vec![None; members.len()];
        let mut kinds: Vec<Vec<Tile>> = Vec::new();
        for (member, file) in files.into_iter().enumerate() {
            let Some(file) = shortfalls.note_if_unusable(member, file) else {
                continue;
            };
            if !file.is_whole {
                shortfalls.note_incomplete(member);
            } else if file.is_damaged {
                shortfalls.note_damaged(member);
            }
            let Some(channel) = file.channel.clone() else {
                continue;
            };
            let tile = Tile::whole(member, channel);
            spans[member] = Some(tile.span());
            let kind = tile.header().kind();
            match kinds
                .iter_mut()
                .find(|tiles| tiles[0].header().kind() == kind)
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
            problems,
        })
    }

    pub fn tiles(&self) -> impl Iterator<Item = &Tile> {
        self.kinds.iter().flat_map(|kind| &kind.tiles)
    }
}
