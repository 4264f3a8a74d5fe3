//! Finding a channel with a few bytes of a long TOC, by the layout of another file's.
//!
//! The TOC of a raw frame file takes megabytes, and its names change about once a week. So the names of one file, the
//! *hint*, tell where the next file's TOC should have a channel's position. What lies at that position must then prove
//! itself by its name, its checksum and its frame. If anything is amiss, the caller reads the whole TOC.
//!
//! A hint cannot prove that a name is absent. So it serves only the first kind of channel in a file: an earlier kind
//! might have a channel of the same name, which would come first.

use std::ops::Range;
use std::sync::Arc;

use super::container::Container;
use super::index::{Channel, Frame, FrameIndex, locations_at};
use super::layout::Structure;
use super::shared_names::ChannelNames;
use super::toc::{self, TocStart};
use crate::FormatCaches;
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::ids::digest;
use gwfs_memory::{BoundedCache, Weighed};
use gwfs_runtime::Verify;
use gwfs_storage::Source;

/// A shorter TOC is read about as soon as the parts of it that a hint leads to.
const SHORTEST_TOC: u64 = 64 << 10;
/// Only a file whose whole TOC has been read can go into the saved index. That is worth a TOC of this length.
const LONGEST_TOC_TO_SAVE: u64 = 2 << 20;
/// Earlier versions have no checksum for each structure.
const FIRST_VERSION: u8 = 8;
const POSITION_BYTES: u64 = 8;
/// What an outline takes without its frames, with its open file.
const OUTLINE_BYTES: usize = 2 << 10;

/// The layout of a TOC that has been read whole.
pub struct TocHint {
    names: Arc<ChannelNames>,
    /// The bytes from the first name to the first position.
    positions_after_names: u64,
}

/// The latest hint for each [`shape_of`] a TOC. None stands for a TOC that gave no hint.
pub struct TocHints(BoundedCache<u64, Option<Arc<TocHint>>>);

/// What two files must have in common for the one to give a hint for the other.
fn shape_of(container: &Container, frames: usize, structure: Structure, channels: u64) -> u64 {
    let classes = Vec::from_iter(container.classes());
    digest((container.header, classes, frames, structure, channels))
}

impl TocHints {
    pub fn new(budget: u64) -> Self {
        Self(BoundedCache::new(budget))
    }

    /// Keeps the layout of an index for other files, if the index comes from a long TOC.
    pub fn learn_from(&self, index: &FrameIndex) {
        if let Some((shape, hint)) = hint_in(index) {
            self.0.put(shape, hint);
        }
    }

    /// The hint for a file. If there is none yet, one thread reads its `own_index` while the others wait.
    pub fn get(
        &self,
        outline: &FileOutline,
        own_index: impl FnOnce() -> Result<Arc<FrameIndex>>,
    ) -> Result<Option<Arc<TocHint>>> {
        self.0.get_or_load(&outline.shape, || {
            Ok(match hint_in(&*own_index()?) {
                Some((_, hint)) => hint,
                None => Weighed {
                    value: None,
                    bytes: OUTLINE_BYTES as u64,
                },
            })
        })
    }
}

fn hint_in(index: &FrameIndex) -> Option<(u64, Weighed<Option<Arc<TocHint>>>)> {
    let container = &index.container;
    let mut tables = index.position_tables().iter();
    let table = tables.find(|table| table.channels > 0)?;
    let toc_bytes = container.source.len() - index.offset;
    if toc_bytes < shortest_hinted_toc(container)? {
        return None;
    }
    let hint = TocHint {
        names: index.channel_names.clone(),
        positions_after_names: table.offset - table.names_offset,
    };
    let hint = Weighed {
        value: Some(Arc::new(hint)),
        bytes: 2 * toc_bytes,
    };
    let shape = shape_of(
        container,
        index.frames.len(),
        table.structure,
        table.channels,
    );
    Some((shape, hint))
}

/// The length from which the file's TOC is worth a hint. None if its structures could not prove one right.
fn shortest_hinted_toc(container: &Container) -> Option<u64> {
    if container.version < FIRST_VERSION || container.verify() == Verify::Never {
        return None;
    }
    match container.source.can_save() {
        true => Some(LONGEST_TOC_TO_SAVE),
        false => Some(SHORTEST_TOC),
    }
}

/// A file as far as it is known without its channel names.
pub struct FileOutline {
    pub container: Arc<Container>,
    /// The frames, as their own headers give them.
    pub frames: Vec<Frame>,
    /// The bytes of the FrTOC.
    toc: Range<u64>,
    /// The first kind of channel that the file has, and the number of those channels.
    structure: Structure,
    pub channels: u64,
    names_offset: u64,
    shape: u64,
    _charge: Charge,
}

impl FileOutline {
    /// None if a hint could not serve the file, or would not be worth it.
    pub fn read(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<Option<Self>> {
        let read = || {
            let container = Container::open(source, caches)?;
            let Some(least_bytes) = shortest_hinted_toc(&container) else {
                return Ok(None);
            };
            match toc::read_start(&container, least_bytes)? {
                Some(start) => Self::confirm(start),
                None => Ok(None),
            }
        };
        // Damage is told by whoever then reads the whole TOC.
        Ok(catch_damage(read())?.ok().flatten())
    }

    /// None unless each frame's header is where the TOC says, and has the times that the TOC says.
    fn confirm(start: TocStart) -> Result<Option<Self>> {
        let container = start.container.shared();
        let mut cursor = container.small_cursor();
        let mut frames = Vec::with_capacity(start.frames.len());
        for listed in &start.frames {
            let header = container.record_at(&mut cursor, listed.offset, Structure::FrameH)?;
            let frame = Frame::from_header(&header)?;
            if frame.span() != listed.span() {
                return Ok(None);
            }
            frames.push(frame);
        }
        let memory = &container.source.runtime.memory;
        Ok(Some(Self {
            shape: shape_of(&container, frames.len(), start.structure, start.channels),
            _charge: memory.charge(OUTLINE_BYTES + size_of_val(&frames[..])),
            container: container.clone(),
            frames,
            toc: start.head.offset..start.head.end(),
            structure: start.structure,
            channels: start.channels,
            names_offset: start.names_offset,
        }))
    }

    /// The bytes in which the TOC should have the positions of a channel. None if the hint does not tell.
    pub fn positions_of(&self, hint: &TocHint, entry: &str) -> Option<Range<u64>> {
        let number = hint.names.entries.position(entry)?;
        // What an entry such as `NAME~2` stands for depends on the other names of its file.
        let is_plain = hint.names.true_name(number) == entry && !entry.contains('~');
        let bytes = POSITION_BYTES * self.frames.len() as u64;
        let start = self.names_offset + hint.positions_after_names + number as u64 * bytes;
        let is_in_table = (number as u64) < self.channels && start + bytes <= self.toc.end;
        (is_plain && is_in_table).then_some(start..start + bytes)
    }

    /// Where a channel should be. That has yet to be proved. None unless the TOC has a position in each frame there.
    pub fn locate<'a>(&self, hint: &TocHint, entry: &'a str) -> Result<Option<Channel<'a>>> {
        let Some(positions) = self.positions_of(hint, entry) else {
            return Ok(None);
        };
        let stored = self.container.source.read_vec(positions)?;
        let words = stored.chunks_exact(POSITION_BYTES as usize);
        let offsets = Vec::from_iter(words.map(|word| self.container.order.unsigned(word)));
        for (number, offset) in offsets.iter().enumerate() {
            let next_frame = self.frames.get(number + 1);
            let end = next_frame.map_or(self.toc.start, |next| next.offset);
            if !(self.frames[number].offset..end).contains(offset) {
                return Ok(None);
            }
        }
        Ok(Some(Channel {
            structure: self.structure,
            name: entry,
            locations: locations_at(&offsets),
        }))
    }
}
