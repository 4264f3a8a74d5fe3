//! One channel of joined SFTs, and its slices in time and in frequency.

use std::sync::Arc;

use super::mosaic::{Tile, mosaics};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_model::{GpsTime, Joined, Node, PiecewiseSeries, ReadKind, Series, object};
use gwfs_slice::{Name, Slice};

/// Cutting tiles at each other's edges can square their number. A band that would need more is refused.
const MOST_CUT_TILES: usize = 1 << 18;

/// Tiles of one kind, in path order. There is at least one.
pub struct TileSet {
    pub tiles: Vec<Tile>,
    pub problems: Problems,
    pub padding_refusal: Option<Error>,
}

impl TileSet {
    pub fn name(&self) -> String {
        self.tiles[0].header().channel_name()
    }

    fn series(&self, tiles: &[Tile], kind: ReadKind) -> Vec<Series> {
        let mut parts = mosaics(tiles, kind);
        for part in &mut parts {
            part.refuse_padding(self.padding_refusal.as_ref());
        }
        parts
    }

    pub fn directory(self: Arc<Self>) -> Node {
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
            let Some(slice) = Name::parse(name)?.slice() else {
                return Ok(None);
            };
            if slice.is_band() {
                self.band(&slice, &whole.parts)
                    .map(|series| Some(series.into()))
            } else {
                self.times(&slice, &whole.parts).map(Some)
            }
        });
        joined.into()
    }

    fn times(&self, slice: &Slice, parts: &[Series]) -> Result<Node> {
        let first_time = self
            .tiles
            .iter()
            .map(|tile| tile.span().start)
            .fold(GpsTime::MAX, GpsTime::min);
        let slice = slice.counted_from(|| Ok(first_time))?;
        match self.within(&slice) {
            Some(times) => times.sliced_in_time(&slice),
            // It lies in a gap. The parts know how to say so, or how to pad it.
            None => slice.apply_to_parts(parts).map(Node::from),
        }
    }

    /// The rows that start in a slice of time. None if there are none.
    pub fn within(&self, slice: &Slice) -> Option<Self> {
        let tiles: Vec<Tile> = self
            .tiles
            .iter()
            .filter_map(|tile| tile.within_times(&slice.reach()))
            .collect();
        (!tiles.is_empty()).then(|| Self {
            tiles,
            problems: Problems::default(),
            padding_refusal: self.padding_refusal.clone(),
        })
    }

    /// Slices the tiles [`Self::within`] that slice. The result may be one series, or again several bands.
    pub fn sliced_in_time(self, slice: &Slice) -> Result<Node> {
        let parts = self.series(&self.tiles, ReadKind::WholeRows);
        if parts.len() == 1 || slice.is_padded() {
            return slice.apply_to_parts(&parts).map(Node::from);
        }
        Ok(Arc::new(self).directory())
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
                "the slice spans parts that differ in band, and some of its times have only some of it",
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
