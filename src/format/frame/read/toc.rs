//! The fast path: the index from FrEndOfFile and FrTOC alone.
//!
//! The TOC is parsed in place and not by its layout, since it can hold 180,000 names.

use super::container::{Container, HEADER_LEN};
use super::index::{ChannelList, ChannelLocation, Frame, FrameIndex, PositionTable};
use super::layout::{CHANNELS, Structure};
use super::record::{Record, string};
use crate::base::error::{Problems, Result, catch_damage};
use crate::base::limits;
use crate::base::text::decode_text;
use crate::memory::Need;
use crate::model::GpsTime;
use crate::runtime::Verify;
use crate::storage::Cursor;

/// A count that means "not indexed", and is followed by no arrays.
const UNINDEXED: u32 = u32::MAX;
/// While a file is opened, its index is in memory both as it is stored and as it is parsed.
const BYTES_PER_STORED_BYTE: u64 = 3;
/// A TOC up to this size is read once, for both its checksum and its names.
const READ_SIZE: u64 = 16 << 20;

/// `None` if the file has no TOC to go by, and an error if its TOC is wrong.
pub fn read(container: &Container) -> Result<Option<FrameIndex>> {
    let source = &container.source;
    let Some(TocLocation {
        frame_count,
        offset,
    }) = locate(container)?
    else {
        return Ok(None);
    };
    let head = container.head_after_dictionary(&mut container.small_cursor(), offset)?;
    if head.length > limits::METADATA_BYTES {
        let limit = limits::in_bytes(limits::METADATA_BYTES);
        return Err(source.damaged(
            "FrTOC",
            head.offset,
            format_args!("it passes the limit of {limit}"),
        ));
    }
    let need = Need::Reading(BYTES_PER_STORED_BYTE * head.length);
    let _room = source.runtime.memory.make_room(need)?;
    let mut cursor = container.cursor(head.length.min(READ_SIZE));
    if container.verify() != Verify::Never {
        container.compare_checksum(&mut cursor, &head, Structure::FrToc)?;
    }
    cursor.enter("FrTOC", head.offset..head.end());
    cursor.skip(container.head_len())?;

    let mut toc = Toc {
        cursor,
        container: container.clone(),
    };
    let frames = toc.frames(frame_count)?;
    toc.classes()?;
    toc.skip_detectors_and_static_data()?;
    let mut channels = ChannelList::new(container);
    let mut position_tables = Vec::new();
    let mut indexed = false;
    for structure in CHANNELS {
        let count = toc.cursor.u32()?;
        // FrameL can leave out kinds that the file holds.
        if count == UNINDEXED && toc.container.declares(structure) {
            return Ok(None);
        }
        if count != UNINDEXED {
            indexed |= structure != Structure::FrSerData;
            position_tables.push(toc.channels(structure, count.into(), &frames, &mut channels)?);
        }
    }
    let mut index = FrameIndex::new(toc.container, frames, channels, Problems::default());
    index.offset = head.offset;
    index.position_tables = position_tables;
    Ok(indexed.then_some(index))
}

/// Whether the file ends with a FrEndOfFile that points to a TOC.
pub fn is_announced(container: &Container) -> Result<bool> {
    Ok(locate(container)?.is_some())
}

struct TocLocation {
    frame_count: u64,
    offset: u64,
}

/// None if the file does not end as it should. A scan will then say why.
fn locate(container: &Container) -> Result<Option<TocLocation>> {
    let len = container.source.len();
    let size = match container.version {
        4 => 28,
        6 | 7 => 42,
        8 => 46,
        _ => return Ok(None),
    };
    let Ok(end) = catch_damage(end_of_file(container, size))? else {
        return Ok(None);
    };
    let seek = end.unsigned("seekTOC")?;
    if seek == 0 || ![0, len].contains(&end.unsigned("nBytes")?) {
        return Ok(None);
    }
    let offset = len.checked_sub(seek).filter(|offset| *offset >= HEADER_LEN);
    let offset = offset
        .ok_or_else(|| end.damaged(format_args!("seekTOC, {seek}, leads out of the file")))?;
    Ok(Some(TocLocation {
        frame_count: end.unsigned("nFrames")?,
        offset,
    }))
}

/// The FrEndOfFile in the last `size` bytes.
fn end_of_file(container: &Container, size: u64) -> Result<Record> {
    let mut cursor = container.cursor(size);
    let head = container.head(
        &mut cursor,
        container.source.len().saturating_sub(size).max(HEADER_LEN),
    )?;
    let end = container.record(&mut cursor, &head, Structure::FrEndOfFile)?;
    container.compare_header_checksum(&end)?;
    Ok(end)
}

struct Toc<'a> {
    cursor: Cursor<'a>,
    container: Container,
}

impl Toc<'_> {
    fn count(&mut self) -> Result<u64> {
        self.cursor
            .u32()
            .map(|count| if count == UNINDEXED { 0 } else { count.into() })
    }

    fn numbers(&mut self, count: u64, bytes: u64) -> Result<Vec<u64>> {
        let order = self.cursor.order;
        let all = self.cursor.take(count.saturating_mul(bytes))?;
        Ok(all
            .chunks_exact(bytes as usize)
            .map(|number| order.unsigned(number))
            .collect())
    }

    fn skip_strings(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            let len = self.cursor.u16()?;
            self.cursor.skip(len.into())?;
        }
        Ok(())
    }

    fn frames(&mut self, expected: u64) -> Result<Vec<Frame>> {
        let old = self.container.version < 6;
        self.cursor.skip(if old { 6 } else { 2 })?;
        let count = self.count()?;
        if count != expected {
            return Err(self.cursor.damaged(format_args!(
                "it lists {count} frames, and FrEndOfFile {expected}"
            )));
        }
        self.cursor.skip(if old { 0 } else { 4 * count })?;
        let seconds = self.numbers(count, 4)?;
        let nanos = self.numbers(count, 4)?;
        let dt = self.numbers(count, 8)?;
        // The numbers of the runs and of the frames.
        self.cursor.skip(8 * count)?;
        let offsets = self.numbers(count, 8)?;
        // The positions of each frame's first ADC, serial data, table and message.
        self.cursor.skip(32 * count)?;
        let inside = HEADER_LEN..self.container.source.len();
        if !offsets.is_sorted_by(|a, b| a < b)
            || !offsets.iter().all(|offset| inside.contains(offset))
        {
            return Err(self
                .cursor
                .damaged("the positions of the frames are out of order or out of the file"));
        }
        let frame = |n: usize| Frame {
            offset: offsets[n],
            start: GpsTime::new(seconds[n] as i64, nanos[n] as i64),
            dt: f64::from_bits(dt[n]),
        };
        Ok((0..offsets.len()).map(frame).collect())
    }

    fn classes(&mut self) -> Result<()> {
        let count = self.count()?;
        for class in self.numbers(count, 2)? {
            self.container
                .declare(class as u16, &decode_text(string(&mut self.cursor)?));
        }
        Ok(())
    }

    fn skip_detectors_and_static_data(&mut self) -> Result<()> {
        if self.container.version >= 6 {
            let detectors = self.count()?;
            self.skip_strings(detectors)?;
            self.cursor.skip(8 * detectors)?;
        }
        let types = self.count()?;
        if self.container.version >= 8 {
            self.skip_strings(2 * types)?;
            self.cursor.skip(4 * types)?;
            let instances = self.count()?;
            return self.cursor.skip(20 * instances);
        }
        for _ in 0..types {
            self.skip_strings(2)?;
            let instances = self.count()?;
            self.cursor.skip(20 * instances)?;
        }
        Ok(())
    }

    fn channels(
        &mut self,
        structure: Structure,
        count: u64,
        frames: &[Frame],
        list: &mut ChannelList,
    ) -> Result<PositionTable> {
        // The positions come after all the names, so a second cursor goes back for those.
        let mut names = self.cursor.clone();
        self.skip_strings(count)?;
        let name_bytes = self.cursor.position() - names.position();
        self.cursor.skip(if structure == Structure::FrAdcData {
            8 * count
        } else {
            0
        })?;
        if count.saturating_mul(8 * frames.len().max(1) as u64) > self.cursor.remaining() {
            return Err(self.cursor.damaged(format_args!(
                "it has no room for the positions of {count} channels"
            )));
        }
        let table = PositionTable {
            structure,
            channels: count,
            offset: self.cursor.position(),
        };
        list.reserve(count as usize, name_bytes as usize);
        let mut locations = Vec::new();
        for _ in 0..count {
            let name = string(&mut names)?;
            for frame in 0..frames.len() {
                let offset = self.cursor.u64()?;
                let end = frames
                    .get(frame + 1)
                    .map_or(self.container.source.len(), |next| next.offset);
                if (frames[frame].offset..end).contains(&offset) {
                    locations.push(ChannelLocation { frame, offset });
                } else if offset != 0 {
                    return Err(self.cursor.damaged(format_args!(
                        "it puts {} at byte {offset}, outside frame {frame}",
                        decode_text(name)
                    )));
                }
            }
            list.push(structure, name, &locations);
            locations.clear();
        }
        Ok(table)
    }
}
