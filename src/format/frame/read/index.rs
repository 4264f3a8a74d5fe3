//! Where each frame and each channel lies, from the table of contents or from a scan.
//!
//! A file can have 180,000 channels, so the index is a few flat arrays, and not an object for each.

use std::sync::Arc;

use super::container::Container;
use super::layout::Structure;
use super::record::{Record, Value};
use super::shared_names::{ChannelNames, NamesBuilder};
use crate::base::error::{Problems, Result};
use crate::base::gauge::Charge;
use crate::model::{EntryNames, GpsTime, Span};
use crate::storage::Cursor;

/// What an open file takes when it has no channels, with its dictionary.
const FILE_BYTES: usize = 4 << 10;
/// Thousands of ADC channels are often followed by a few of other kinds, which should not move the whole list.
const SPARE_CHANNELS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Frame {
    /// Of FrameH, or of dictionary entries before it.
    pub offset: u64,
    pub start: GpsTime,
    pub dt: f64,
}

impl Frame {
    pub fn from_header(header: &Record) -> Result<Self> {
        let start = GpsTime::new(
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

/// From the earliest start to the latest end. None if there are no frames.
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

/// Where a TOC has the positions of the channels of one kind: for each channel in turn, one for each frame.
#[derive(Clone, Copy)]
pub struct PositionTable {
    pub structure: Structure,
    pub channels: u64,
    pub offset: u64,
}

struct ChannelEntry {
    structure: Structure,
    /// Its locations are those from the previous entry's end up to this.
    locations_end: usize,
}

pub struct ChannelList {
    names: NamesBuilder,
    entries: Vec<ChannelEntry>,
    locations: Vec<ChannelLocation>,
}

impl ChannelList {
    pub fn new(container: &Container) -> Self {
        Self {
            names: NamesBuilder::like(&container.caches.latest_names),
            entries: Vec::new(),
            locations: Vec::new(),
        }
    }

    pub fn reserve(&mut self, count: usize, name_bytes: usize) {
        self.names.reserve(count, name_bytes);
        if self.entries.capacity() - self.entries.len() < count {
            self.entries.reserve_exact(count + SPARE_CHANNELS);
            self.locations.reserve(count + SPARE_CHANNELS);
        }
    }

    pub fn push(&mut self, structure: Structure, name: &[u8], locations: &[ChannelLocation]) {
        self.names.push(name);
        self.locations.extend_from_slice(locations);
        self.entries.push(ChannelEntry {
            structure,
            locations_end: self.locations.len(),
        });
    }
}

pub struct Channel<'a> {
    pub structure: Structure,
    pub name: &'a str,
    pub locations: &'a [ChannelLocation],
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
    entries: Vec<ChannelEntry>,
    locations: Vec<ChannelLocation>,
    pub problems: Problems,
    /// Of the FrTOC, if the index comes from there.
    pub offset: u64,
    /// Empty unless the index comes from the FrTOC.
    pub position_tables: Vec<PositionTable>,
    _charge: Charge,
}

impl FrameIndex {
    pub fn new(
        container: Container,
        frames: Vec<Frame>,
        channels: ChannelList,
        problems: Problems,
    ) -> Self {
        let ChannelList {
            names,
            mut entries,
            mut locations,
        } = channels;
        entries.shrink_to_fit();
        locations.shrink_to_fit();
        let memory = &container.source.runtime.memory;
        let channel_names = names.finish(memory, &container.caches.latest_names);
        let footprint =
            2 * size_of_val(&frames[..]) + size_of_val(&entries[..]) + size_of_val(&locations[..]);
        Self {
            _charge: memory.charge(FILE_BYTES + footprint),
            container: container.shared(),
            frames,
            names: channel_names.entries.clone(),
            position_tables: Vec::new(),
            channel_names,
            entries,
            locations,
            problems,
            offset: 0,
        }
    }

    pub fn channel(&self, number: usize) -> Channel<'_> {
        let entry = &self.entries[number];
        let first = if number == 0 {
            0
        } else {
            self.entries[number - 1].locations_end
        };
        Channel {
            structure: entry.structure,
            name: self.channel_names.true_name(number),
            locations: &self.locations[first..entry.locations_end],
        }
    }

    pub fn channels(&self) -> impl Iterator<Item = Channel<'_>> {
        (0..self.names.len()).map(|number| self.channel(number))
    }
}
