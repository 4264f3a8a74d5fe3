//! The fast path: the index from FrEndOfFile and FrTOC alone.
//!
//! The TOC is parsed in place and not by its layout, since it can hold 180,000 names.

use super::container::{Container, HEADER_LEN};
use super::index::{ChannelPositions, Frame, FrameIndex, PositionTable};
use super::layout::{CHANNELS, Structure};
use super::record::{Record, StructureHead, string};
use super::shared_names::StoredNames;
use super::time::stored_time;
use gwfs_base::error::{Problems, Result, catch_damage};
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_memory::MemoryNeed;

use gwfs_runtime::Verify;
use gwfs_storage::Cursor;

/// A count that means "not indexed", and is followed by no arrays.
const UNINDEXED: u32 = u32::MAX;
/// While a file is opened, its index is in memory both as it is stored and as it is parsed.
const BYTES_PER_STORED_BYTE: u64 = 3;
/// A TOC up to this size is read once, for both its checksum and its names.
const READ_SIZE: u64 = 16 << 20;
/// The dictionary entries of a TOC and its start take less than this, if the file has few frames.
const START_BYTES: u64 = 5 << 10;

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
    let need = MemoryNeed::Reading(BYTES_PER_STORED_BYTE * head.length);
    let _reservation = source.runtime.memory.reserve(need)?;
    let mut cursor = container.cursor(head.length.min(READ_SIZE));
    if container.verify() != Verify::Never {
        container.compare_checksum(&mut cursor, &head, Structure::FrToc)?;
    }
    let mut toc = Toc::new(container, cursor);
    let frames = toc.read_start(&head, frame_count)?;
    let mut tables = Vec::new();
    let mut indexed = false;
    for structure in CHANNELS {
        let count = toc.cursor.u32()?;
        // FrameL can leave out kinds that the file holds.
        if count == UNINDEXED && toc.container.declares(structure) {
            return Ok(None);
        }
        if count != UNINDEXED {
            indexed |= structure != Structure::FrSerData;
            tables.push(toc.channels(structure, count.into(), &frames)?);
        }
    }
    let Toc {
        container,
        names,
        offsets,
        ..
    } = toc;
    let names = names.into_shared(&source.runtime.memory, &container.caches.latest_names);
    let positions = ChannelPositions::FromToc { tables, offsets };
    let mut index = FrameIndex::new(container, frames, names, positions, Problems::default());
    index.offset = head.offset;
    Ok(indexed.then_some(index))
}

/// What a TOC says before its first channel name. Its checksum has not been compared.
pub struct TocStart {
    /// The container, with the TOC's dictionary.
    pub container: Container,
    pub head: StructureHead,
    pub frames: Vec<Frame>,
    /// The first kind of channel that the file has, and the number of those channels.
    pub structure: Structure,
    pub channels: u64,
    pub names_offset: u64,
}

/// Reads only the start of the TOC. None unless the TOC has channels, and takes at least `least_bytes`.
pub fn read_start(container: &Container, least_bytes: u64) -> Result<Option<TocStart>> {
    let is_long = |toc: &TocLocation| container.source.len() - toc.offset >= least_bytes;
    let Some(location) = locate(container)?.filter(is_long) else {
        return Ok(None);
    };
    let mut cursor = container.cursor(START_BYTES);
    let head = container.head_after_dictionary(&mut cursor, location.offset)?;
    let mut toc = Toc::new(container, cursor);
    let frames = toc.read_start(&head, location.frame_count)?;
    for structure in CHANNELS {
        match toc.cursor.u32()? {
            0 => {}
            UNINDEXED if !toc.container.declares(structure) => {}
            UNINDEXED => break,
            channels => {
                return Ok(Some(TocStart {
                    names_offset: toc.cursor.position(),
                    container: toc.container,
                    head,
                    frames,
                    structure,
                    channels: channels.into(),
                }));
            }
        }
    }
    Ok(None)
}

/// Whether the file ends with a FrEndOfFile that points to a TOC.
pub fn is_announced(container: &Container) -> Result<bool> {
    Ok(locate(container)?.is_some())
}

struct TocLocation {
    frame_count: u64,
    offset: u64,
}

/// Finds the TOC from the end of the file. None if the file does not end as it should. A scan will then say why.
fn locate(container: &Container) -> Result<Option<TocLocation>> {
    let len = container.source.len();
    let size = match container.version {
        4 => 28,
        6 | 7 => 42,
        8 => 46,
        9 => 50,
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
    /// The names of all the channels so far.
    names: StoredNames,
    offsets: Vec<u64>,
}

impl<'a> Toc<'a> {
    fn new(container: &Container, cursor: Cursor<'a>) -> Self {
        Self {
            cursor,
            container: container.clone(),
            names: StoredNames::new(container.order),
            offsets: Vec::new(),
        }
    }

    /// Reads all that comes before the channels, and gives the frames.
    fn read_start(&mut self, head: &StructureHead, frame_count: u64) -> Result<Vec<Frame>> {
        self.cursor.enter("FrTOC", head.offset..head.end());
        self.cursor.skip(self.container.head_len())?;
        let frames = self.frames(frame_count)?;
        self.classes()?;
        self.skip_detectors_and_static_data()?;
        Ok(frames)
    }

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
        let version = self.container.version;
        match version {
            // The leap seconds, and in version 4 the local time.
            ..6 => self.cursor.skip(6)?,
            6..9 => self.cursor.skip(2)?,
            // The file's name.
            9.. => self.skip_strings(1)?,
        }
        let count = self.count()?;
        if count != expected {
            return Err(self.cursor.damaged(format_args!(
                "it lists {count} frames, and FrEndOfFile {expected}"
            )));
        }
        if version >= 6 {
            // The data quality of each frame.
            self.cursor.skip(4 * count)?;
        }
        let seconds = self.numbers(count, 4)?;
        let nanos = self.numbers(count, 4)?;
        let dt = self.numbers(count, 8)?;
        if version < 9 {
            // The numbers of the runs and of the frames.
            self.cursor.skip(8 * count)?;
        }
        let offsets = self.numbers(count, 8)?;
        if version < 9 {
            // The positions of each frame's first ADC, serial data, table and message.
            self.cursor.skip(32 * count)?;
        }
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
            start: stored_time(seconds[n] as i64, nanos[n] as i64),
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
        // The TOC of version 9 has no static data.
        if self.container.version >= 9 {
            return Ok(());
        }
        let types = self.count()?;
        if self.container.version == 8 {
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
    ) -> Result<PositionTable> {
        // Only a walk tells where the names end, so a second cursor goes back for them.
        let mut at_names = self.cursor.clone();
        self.skip_strings(count)?;
        let names_offset = at_names.position();
        let name_bytes = self.cursor.position() - names_offset;
        self.names
            .extend(count as usize, at_names.take(name_bytes)?);
        drop(at_names);
        if structure == Structure::FrAdcData && self.container.version < 9 {
            // The numbers of the channels and of their groups. frameCPP's version 9 dictionary lists them, wrongly.
            self.cursor.skip(8 * count)?;
        }
        if count.saturating_mul(8 * frames.len().max(1) as u64) > self.cursor.remaining() {
            return Err(self.cursor.damaged(format_args!(
                "it has no space for the positions of {count} channels"
            )));
        }
        let table = PositionTable {
            structure,
            channels: count,
            names_offset,
            offset: self.cursor.position(),
        };
        self.read_offsets(count as usize, frames)?;
        Ok(table)
    }

    /// Reads the positions of the last `channels` of the names.
    fn read_offsets(&mut self, channels: usize, frames: &[Frame]) -> Result<()> {
        let (order, earlier) = (self.cursor.order, self.offsets.len());
        let count = channels * frames.len();
        let (stored, _) = self.cursor.take(8 * count as u64)?.as_chunks::<8>();
        self.offsets.reserve_exact(count);
        self.offsets
            .extend(stored.iter().map(|offset| order.unsigned(offset)));

        let file_len = self.container.source.len();
        let frame_numbers = (0..frames.len()).cycle();
        for (place, frame) in (earlier..self.offsets.len()).zip(frame_numbers) {
            let offset = self.offsets[place];
            let end = frames.get(frame + 1).map_or(file_len, |next| next.offset);
            if offset != 0 && !(frames[frame].offset..end).contains(&offset) {
                let name = self.names.all().nth(place / frames.len());
                return Err(self.cursor.damaged(format_args!(
                    "it puts {} at byte {offset}, outside frame {frame}",
                    decode_text(name.expect("each position is of a name"))
                )));
            }
        }
        Ok(())
    }
}
