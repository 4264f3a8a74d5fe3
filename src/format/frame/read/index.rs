//! Where each frame and each channel lies, from the table of contents or from a scan.
//!
//! A file can have 180,000 channels, and a join thousands of files. So the positions are kept as the TOC has them.

use std::sync::Arc;

use super::container::Container;
use super::layout::Structure;
use super::record::{Record, Value};
use super::shared_names::ChannelNames;
use super::time::stored_time;
use gwfs_base::error::{Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_model::{EntryNames, GpsTime, Span};
use gwfs_storage::Cursor;

/// What an open file takes when it has no channels, with its dictionary.
const FILE_BYTES: usize = 4 << 10;
/// What the allocator adds to a small block.
const ALLOCATION_BYTES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Frame {
    /// The offset of FrameH, or of dictionary entries before it.
    pub offset: u64,
    pub start: GpsTime,
    pub dt: f64,
}

impl Frame {
    pub fn from_header(header: &Record) -> Result<Self> {
        let start = stored_time(
            header.unsigned("GTimeS")? as i64,
            header.unsigned("GTimeN")? as i64,
        );
        Ok(Self {
            offset: header.head.offset,
            start,
            dt: header.required("dt", Value::real)?,
        })
    }

    pub fn span(&self) -> Span {
        self.start..self.start.plus(self.dt)
    }
}

/// The times of some frames, from the earliest start to the latest end. None if there are no frames.
pub fn overall_span(frames: &[Frame]) -> Option<Span> {
    let start = frames.iter().map(|frame| frame.start).min()?;
    let end = frames.iter().map(|frame| frame.span().end).max()?;
    Some(start..end)
}

/// One channel in one frame.
#[derive(Clone, Copy, Debug)]
pub struct ChannelLocation {
    pub frame: usize,
    pub offset: u64,
}

/// Where a TOC has the positions of the channels of one kind: for each channel, one for each frame.
#[derive(Clone, Copy)]
pub struct PositionTable {
    pub structure: Structure,
    pub channels: u64,
    /// Where the names of those channels begin.
    pub names_offset: u64,
    pub offset: u64,
}

/// A channel as a scan has found it.
pub struct ScannedChannel {
    pub structure: Structure,
    pub locations: Box<[ChannelLocation]>,
}

/// Where all the channels of a file are, in the order of their names.
pub enum ChannelPositions {
    FromToc {
        tables: Vec<PositionTable>,
        /// What those tables hold, end to end. 0 stands for a frame that lacks the channel.
        offsets: Vec<u64>,
    },
    /// Such tables could be far larger than the file here, as each frame may have other channels.
    FromScan(Vec<ScannedChannel>),
}

impl ChannelPositions {
    fn footprint(&self) -> usize {
        let of_channel = |channel: &ScannedChannel| {
            size_of_val(channel) + size_of_val(&*channel.locations) + ALLOCATION_BYTES
        };
        match self {
            Self::FromToc { offsets, .. } => size_of_val(&offsets[..]),
            Self::FromScan(channels) => channels.iter().map(of_channel).sum(),
        }
    }
}

pub struct Channel<'a> {
    pub structure: Structure,
    pub name: &'a str,
    pub locations: Vec<ChannelLocation>,
}

impl Channel<'_> {
    /// The channel's structure at one of its locations. It is damage if another is there.
    pub fn record_at(
        &self,
        container: &Container,
        cursor: &mut Cursor,
        location: &ChannelLocation,
    ) -> Result<Record> {
        let record = container.record_at(cursor, location.offset, self.structure)?;
        if record.name() != self.name {
            return Err(record.damaged(format_args!(
                "{} was expected here, not {}",
                self.name,
                record.name()
            )));
        }
        Ok(record)
    }
}

pub struct FrameIndex {
    pub container: Arc<Container>,
    pub frames: Vec<Frame>,
    pub names: Arc<EntryNames>,
    pub channel_names: Arc<ChannelNames>,
    positions: ChannelPositions,
    pub problems: Problems,
    /// The offset of the FrTOC, if the index comes from there.
    pub offset: u64,
    _charge: Charge,
}

impl FrameIndex {
    pub fn new(
        container: Container,
        frames: Vec<Frame>,
        channel_names: Arc<ChannelNames>,
        positions: ChannelPositions,
        problems: Problems,
    ) -> Self {
        let footprint = FILE_BYTES + 2 * size_of_val(&frames[..]) + positions.footprint();
        Self {
            _charge: container.source.runtime.memory.charge(footprint),
            container: container.shared(),
            frames,
            names: channel_names.entries.clone(),
            channel_names,
            positions,
            problems,
            offset: 0,
        }
    }

    /// The TOC's tables of positions. Empty unless the index comes from the FrTOC.
    pub fn position_tables(&self) -> &[PositionTable] {
        match &self.positions {
            ChannelPositions::FromToc { tables, .. } => tables,
            ChannelPositions::FromScan(_) => &[],
        }
    }

    pub fn channel(&self, number: usize) -> Channel<'_> {
        let (structure, locations) = match &self.positions {
            ChannelPositions::FromToc { tables, offsets } => {
                let own = &offsets[number * self.frames.len()..][..self.frames.len()];
                (kind_in(tables, number as u64), locations_at(own))
            }
            ChannelPositions::FromScan(channels) => {
                let own = &channels[number];
                (own.structure, own.locations.to_vec())
            }
        };
        Channel {
            structure,
            name: self.channel_names.true_name(number),
            locations,
        }
    }

    /// The numbers of the channels, in the order of their first places in the file.
    pub fn numbers_in_file_order(&self) -> Vec<usize> {
        let mut numbers = Vec::from_iter(0..self.names.len());
        numbers.sort_by_cached_key(|number| Some(self.channel(*number).locations.first()?.offset));
        numbers
    }

    pub fn channels(&self) -> impl Iterator<Item = Channel<'_>> {
        (0..self.names.len()).map(|number| self.channel(number))
    }
}

fn kind_in(tables: &[PositionTable], mut number: u64) -> Structure {
    for table in tables {
        if number < table.channels {
            return table.structure;
        }
        number -= table.channels;
    }
    unreachable!("each channel is in a table")
}

/// `offsets` are those that a TOC has for one channel.
pub fn locations_at(offsets: &[u64]) -> Vec<ChannelLocation> {
    let in_frames = offsets.iter().copied().enumerate();
    in_frames
        .filter(|(_, offset)| *offset != 0)
        .map(|(frame, offset)| ChannelLocation { frame, offset })
        .collect()
}
