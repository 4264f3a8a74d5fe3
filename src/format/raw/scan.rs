//! Coarse channels side by side, over one stretch of time: a recording, a slice of one, or the nodes of a scan.
//!
//! A channel's *position* is its place on the grid of frequencies, which the first node starts at 0. A position that
//! no node has is a gap.

use std::ops::Range;
use std::sync::Arc;

use super::recording::Recording;
use super::series;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::limits;
use gwfs_model::{Segment, Series, SkyBand, Span, Ticks};
use gwfs_slice::Slice;

/// The share of a channel by which a frequency may miss the grid, since cards have only so many digits.
pub const GRID_TOLERANCE: f64 = 1e-4;

/// The channels that one node gives.
#[derive(Clone)]
pub struct NodeShare {
    pub recording: Arc<Recording>,
    pub positions: Range<i64>,
    /// The position that its own channel 0 has, or would have.
    pub origin: i64,
}

#[derive(Clone)]
pub struct Scan {
    pub name: String,
    /// The channels that each node gives, in order of position, with no overlap. There is at least one, and none is
    /// empty.
    pub shares: Vec<NodeShare>,
    pub positions: Range<i64>,
    /// The positions of each antenna before any slice, by which the channels are numbered.
    numbers_per_antenna: u64,
    time_slices: Vec<Slice>,
    /// Why a position that no node has may be no gap: its node could not be used.
    pub padding_refusal: Option<Error>,
}

impl Scan {
    pub fn new(name: &str, shares: Vec<NodeShare>) -> Self {
        let end = shares[shares.len() - 1].positions.end;
        Self {
            name: name.into(),
            shares,
            positions: 0..end,
            numbers_per_antenna: end as u64,
            time_slices: Vec::new(),
            padding_refusal: None,
        }
    }

    pub fn of_recording(recording: &Arc<Recording>) -> Self {
        let positions = 0..recording.shape().channels_per_antenna() as i64;
        Self::new(
            recording.stem(),
            vec![NodeShare {
                recording: recording.clone(),
                positions,
                origin: 0,
            }],
        )
    }

    /// The node whose cards and shape stand for all.
    pub fn model(&self) -> &Arc<Recording> {
        &self.shares[0].recording
    }

    /// The number of antennas. It is 0 if there is no block.
    pub fn antenna_count(&self) -> u64 {
        match self.model().blocks.is_empty() {
            true => 0,
            false => self.model().shape().nants,
        }
    }

    /// The time from the start of one block to that of the next.
    pub fn block_seconds(&self) -> f64 {
        let model = self.model();
        model.shape().hop() as f64 * model.clock.interval.seconds()
    }

    /// The blocks that its nodes lack between the scan's first sample and its last, those of all nodes together.
    pub fn missing_blocks(&self) -> Result<u64> {
        let Some(span) = self.span()? else {
            return Ok(0);
        };
        let mut count = 0;
        for example in self.examples()? {
            for gap in example.recorded_times().gaps_in(&span) {
                // Times are rounded to a nanosecond, and overlapping blocks leave a gap that is a little short.
                let seconds = gap.end.since(gap.start) - 2e-9;
                count += (seconds / self.block_seconds()).ceil() as u64;
            }
        }
        Ok(count)
    }

    /// The number of channels, with the gaps.
    pub fn channel_count(&self) -> u64 {
        (self.positions.end - self.positions.start) as u64
    }

    pub fn recorded_positions(&self) -> impl Iterator<Item = i64> {
        self.shares.iter().flat_map(|share| share.positions.clone())
    }

    pub fn recorded_count(&self) -> u64 {
        self.shares
            .iter()
            .map(|share| (share.positions.end - share.positions.start) as u64)
            .sum()
    }

    /// Fails if it has missing channels, and they may be in a file that cannot be used.
    pub fn require_true_gaps(&self) -> Result<()> {
        match &self.padding_refusal {
            Some(refusal) if self.recorded_count() < self.channel_count() => {
                Err(Error::damaged(format_args!(
                    "missing channels are not filled, as they may be out of reach: {refusal}"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The name of a channel in `channels/`.
    pub fn channel_name(&self, antenna: u64, position: i64) -> String {
        format!(
            "{:04}",
            antenna * self.numbers_per_antenna + position as u64
        )
    }

    /// The antenna and the position that [`Self::channel_name`] gives this name for.
    pub fn place_of_channel(&self, name: &str) -> Option<(u64, i64)> {
        let Ok(number) = name.parse::<u64>() else {
            return None;
        };
        let antenna = number.checked_div(self.numbers_per_antenna)?;
        let position = (number % self.numbers_per_antenna) as i64;
        (self.channel_name(antenna, position) == name).then_some((antenna, position))
    }

    pub fn band_at(&self, position: i64) -> Option<SkyBand> {
        let first = self.model().template.channel_band(0)?;
        Some(SkyBand {
            centre: first.centre + (position - self.shares[0].origin) as f64 * first.width,
            ..first
        })
    }

    pub fn whole_band(&self) -> Option<SkyBand> {
        let (first, last) = (
            self.band_at(self.positions.start)?,
            self.band_at(self.positions.end - 1)?,
        );
        Some(SkyBand {
            centre: first.centre.midpoint(last.centre),
            width: first.width * self.channel_count() as f64,
        })
    }

    /// One channel of one antenna. None in a gap.
    pub fn channel(&self, antenna: u64, position: i64) -> Result<Option<Series>> {
        let Some(share) = self
            .shares
            .iter()
            .find(|share| share.positions.contains(&position))
        else {
            return Ok(None);
        };
        let own_number = antenna * share.recording.shape().channels_per_antenna()
            + (position - share.origin) as u64;
        let mut series = series::channel(
            &share.recording,
            own_number,
            self.channel_name(antenna, position),
        );
        for slice in &self.time_slices {
            series = slice.apply(&series)?;
        }
        Ok(Some(series))
    }

    /// One channel of each node, which tells that node's times.
    pub fn examples(&self) -> Result<Vec<Series>> {
        self.shares
            .iter()
            .filter_map(|share| self.channel(0, share.positions.start).transpose())
            .collect()
    }

    pub fn span(&self) -> Result<Option<Span>> {
        Ok(Segment::overall_span(
            &self
                .examples()?
                .iter()
                .flat_map(Series::segments)
                .collect::<Vec<_>>(),
        ))
    }

    /// The times of the scan, from the first sample of any node to the last. None if there is no time axis, or no
    /// sample.
    pub fn ticks(&self) -> Result<Option<Range<Ticks>>> {
        let extents: Vec<_> = self
            .examples()?
            .iter()
            .filter_map(|series| series.sampled()?.extent())
            .collect();
        let start = extents.iter().map(|extent| extent.start).min();
        Ok(start
            .zip(extents.iter().map(|extent| extent.end).max())
            .map(|(start, end)| start..end))
    }

    /// A channel on the time axis that all have, which is `ticks`, with its own gaps filled.
    pub fn padded_channel(
        &self,
        antenna: u64,
        position: i64,
        ticks: &Range<Ticks>,
    ) -> Result<Option<Series>> {
        self.channel(antenna, position)?
            .map(|series| gwfs_slice::padded_over(&series, ticks.clone()))
            .transpose()
    }

    pub fn sliced(&self, slice: &Slice) -> Result<Self> {
        if slice.is_band() {
            return self
                .within_band(slice)
                .map_err(|error| error.of_entry(&self.name, slice.name()));
        }
        let mut sliced = self.clone();
        // Nodes may start apart, and `+S` must mean the same time in all.
        sliced.time_slices.push(match self.span()? {
            Some(span) if self.shares.len() > 1 && slice.counts_from_start() => {
                slice.counted_from(|| Ok(span.start))?
            }
            _ => slice.clone(),
        });
        // A slice that a node refuses fails here, and not in the middle of a read.
        sliced.examples()?;
        Ok(sliced)
    }

    /// Every channel that the band touches.
    fn within_band(&self, slice: &Slice) -> Result<Self> {
        let (Some(whole), Some(zero)) = (self.whole_band(), self.band_at(0)) else {
            return Err(Error::new(
                ErrorKind::NotFound,
                "the header gives no frequencies",
            ));
        };
        let hertz = slice.frequencies(
            whole.centre - whole.width.abs() / 2.0..whole.centre + whole.width.abs() / 2.0,
        )?;
        let edges = [hertz.start, hertz.end]
            .map(|edge| ((edge - zero.centre) / zero.width + 0.5).clamp(-1e15, 1e15));
        let first = (edges[0].min(edges[1]) + GRID_TOLERANCE).floor() as i64;
        let positions =
            first..((edges[0].max(edges[1]) - GRID_TOLERANCE).ceil() as i64).max(first + 1);
        let clipped = |share: &NodeShare| NodeShare {
            positions: share.positions.start.max(positions.start)
                ..share.positions.end.min(positions.end),
            ..share.clone()
        };
        let shares = self
            .shares
            .iter()
            .map(clipped)
            .filter(|share| !share.positions.is_empty())
            .collect();
        let sliced = Self {
            shares,
            positions,
            ..self.clone()
        };
        if sliced.shares.is_empty() {
            return Err(Error::no_data("no channel was recorded in that band"));
        }
        if sliced.recorded_count() < sliced.channel_count() && !slice.is_padded() {
            return Err(Error::no_data(
                "some channels of that band were not recorded; add .padded to have those filled",
            ));
        }
        if sliced.channel_count() > limits::RAW_CHANNELS {
            return Err(Error::no_data(format_args!(
                "it passes the limit of {} channels",
                limits::as_power(limits::RAW_CHANNELS)
            )));
        }
        sliced.require_true_gaps()?;
        Ok(sliced)
    }
}
