//! Where each frame and each channel lies, from the table of contents or from a scan.

use std::sync::Arc;

use hashbrown::HashMap;

use super::container::Container;
use super::layout::Structure;
use super::record::{Record, Value};
use crate::base::error::{Problems, Result};
use crate::memory::Charge;
use crate::model::{EntryNames, GpsTime};

#[derive(Clone, Copy, Debug)]
pub struct Frame {
    /// Of FrameH, or of dictionary entries before it.
    pub offset: u64,
    pub start: GpsTime,
    pub dt: f64,
}

impl Frame {
    pub fn of(header: &Record) -> Result<Self> {
        let start = GpsTime::new(header.unsigned("GTimeS")? as i64, header.unsigned("GTimeN")? as i64);
        Ok(Self { offset: header.head.offset, start, dt: header.required("dt", Value::real)? })
    }

    pub fn end(&self) -> GpsTime {
        self.start.plus(self.dt)
    }
}

/// One channel in one frame.
#[derive(Clone, Copy, Debug)]
pub struct ChannelLocation {
    pub frame: usize,
    pub offset: u64,
}

#[derive(Default)]
pub struct ChannelList {
    names: EntryNames,
    /// Each channel's kind, and where its slots end.
    entries: Vec<(Structure, usize)>,
    locations: Vec<ChannelLocation>,
    /// The few that differ from their entry names.
    true_names: HashMap<usize, String>,
}

impl ChannelList {
    pub fn reserve(&mut self, count: usize, name_bytes: usize) {
        self.names.reserve(count, name_bytes);
        self.entries.reserve(count);
        self.locations.reserve(count);
    }

    pub fn push(
        &mut self,
        structure: Structure,
        name: &str,
        locations: impl Iterator<Item = ChannelLocation>,
    ) {
        if self.names.push(name) != name {
            self.true_names.insert(self.entries.len(), name.to_owned());
        }
        self.locations.extend(locations);
        self.entries.push((structure, self.locations.len()));
    }
}

pub struct Channel<'a> {
    pub structure: Structure,
    pub name: &'a str,
    pub locations: &'a [ChannelLocation],
}

pub struct FrameIndex {
    pub container: Arc<Container>,
    pub frames: Vec<Frame>,
    pub names: Arc<EntryNames>,
    channels: ChannelList,
    pub problems: Problems,
    /// Of the FrTOC, if the index comes from there.
    pub offset: u64,
    _charge: Charge,
}

impl FrameIndex {
    pub fn new(
        container: Container,
        frames: Vec<Frame>,
        mut channels: ChannelList,
        problems: Problems,
    ) -> Self {
        let names = Arc::new(std::mem::take(&mut channels.names));
        let weight = names.footprint()
            + size_of_val(&frames[..])
            + size_of_val(&channels.entries[..])
            + size_of_val(&channels.locations[..]);
        let _charge = container.source.runtime.cache.charge(weight);
        Self { container: Arc::new(container), frames, names, channels, problems, offset: 0, _charge }
    }

    pub fn channel(&self, number: usize) -> Channel<'_> {
        let ChannelList { entries, locations, true_names, .. } = &self.channels;
        let first = number.checked_sub(1).map_or(0, |previous| entries[previous].1);
        Channel {
            structure: entries[number].0,
            name: true_names.get(&number).map_or(self.names.get(number), String::as_str),
            locations: &locations[first..entries[number].1],
        }
    }
}
