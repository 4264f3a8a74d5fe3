//! A file's frames and channel names, and where its TOC has each channel's position.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::load;
use crate::FormatCaches;
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::directories::file::FrameFile;
use crate::frame::read::container::Container;
use crate::frame::read::index::{Channel, Frame, locations_at};
use crate::frame::read::layout::Structure;
use crate::frame::read::shared_names::{ChannelNames, NamesBuilder};
use crate::frame::read::time::STORABLE_SECONDS;
use gwfs_base::error::Result;
use gwfs_model::GpsTime;
use gwfs_runtime::Verify;
use gwfs_saved::{SavedIndex, SharedId, decode, encode};
use gwfs_storage::Source;

const TOPIC: &str = "frames";
const POSITION_BYTES: u64 = 8;

#[derive(Serialize, Deserialize)]
struct FrameFacts {
    /// The start of the file's first frame, in GPS nanoseconds.
    start: i64,
    toc_offset: u64,
    layout: SharedId,
}

#[derive(Serialize, Deserialize)]
struct FileLayout {
    header: Vec<u8>,
    /// The dictionary. A kind of structure that gwfs does not know has no name.
    classes: Vec<(u16, String)>,
    /// The start and the seconds of each.
    frames: Vec<(i64, f64)>,
    /// The structure, the count and the offset of the positions in the TOC, for each kind of channel.
    position_tables: Vec<(String, u64, u64)>,
    /// The true names of the channels, in the order of the TOC.
    names: SharedId,
}

pub struct SavedFile {
    pub container: Arc<Container>,
    pub start: GpsTime,
    toc_offset: u64,
    layout: Arc<FileLayout>,
}

/// Whether a read needs the TOC in any case. With `verify=always`, a sample of the old versions waits for the checksum
/// of its whole frame.
fn needs_whole_file(container: &Container) -> bool {
    container.verify() == Verify::Always && matches!(container.version, 6 | 7)
}

impl SavedFile {
    pub fn find(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Option<Self> {
        let facts: FrameFacts = source.saved(TOPIC)?;
        let index = source.runtime.index()?;
        let Some(layout) = caches.shared_values.get::<FileLayout>(index, facts.layout) else {
            source.forget_saved();
            return None;
        };
        // Release 3d210f8 saved a time before GPS zero as one near the year 2116.
        let mut frame_starts = layout
            .frames
            .iter()
            .map(|(start, _)| GpsTime(facts.start).plus_nanos(*start));
        if frame_starts.any(|start| start.seconds() >= STORABLE_SECONDS.end) {
            source.forget_saved();
            return None;
        }
        let header = *layout.header.first_chunk()?;
        // It was sound when it was saved. If a later release finds fault with it, reading the file says so.
        let mut container = Container::with_header(source, caches, header).ok()?;
        for (class, name) in &layout.classes {
            container.declare(*class, name);
        }
        (!needs_whole_file(&container)).then(|| Self {
            container: container.shared(),
            start: GpsTime(facts.start),
            toc_offset: facts.toc_offset,
            layout,
        })
    }

    /// Whether anything of this file may be saved.
    pub fn takes(file: &FrameFile) -> Result<bool> {
        let container = &file.index.container;
        let is_fit = container.source.can_save()
            && container.verify() != Verify::Never
            && !needs_whole_file(container)
            && file.problems.is_empty();
        Ok(is_fit && !file.confirmed_frames()?.is_toc_suspect)
    }

    /// Opens the file itself, and saves it if that is still to do.
    pub fn open(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<Arc<FrameFile>> {
        let file = FrameFile::open(source, caches)?;
        if let Some(index) = source.runtime.index()
            && Self::takes(&file)?
        {
            // This also brings back names that have been lost.
            let names = share_names(index, &file.index.channel_names);
            if Self::find(source, caches).is_none() {
                source.save(TOPIC, &facts_of(index, &file, names)?);
            }
        }
        Ok(file)
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.container.source
    }

    /// The file's frames. Their offsets are not known.
    pub fn frames(&self) -> Vec<Frame> {
        let frame = |&(start, dt): &(i64, f64)| Frame {
            offset: 0,
            start: self.start.plus_nanos(start),
            dt,
        };
        self.layout.frames.iter().map(frame).collect()
    }

    pub fn names(&self) -> Option<Arc<ChannelNames>> {
        let (caches, runtime) = (&self.container.caches, &self.source().runtime);
        let build = |bytes: &[u8]| {
            let mut builder = NamesBuilder::like(&caches.latest_names);
            for name in decode::<Vec<String>>(bytes)? {
                builder.push(name.as_bytes());
            }
            let names = builder.finish(&runtime.memory, &caches.latest_names);
            names.saved_id.get_or_init(|| self.layout.names);
            Some(names)
        };
        let cache = &caches.shared_values.names;
        load(cache, runtime.index()?, self.layout.names, build)
    }

    /// Reads a channel with no more of the TOC than its own positions, and so without the TOC's checksum. The
    /// structures there have to prove themselves. None if the file has no TOC.
    pub fn read_channel(&self, entry: &str) -> Result<Option<ChannelPieces>> {
        let Some(names) = self.names() else {
            return Ok(None);
        };
        let frames = self.frames();
        let number = names.entries.position(entry);
        let Some((number, (structure, offset))) = number.zip(self.positions_of(number)) else {
            return Ok(None);
        };
        let container = &self.container;
        let mut cursor = container.cursor(POSITION_BYTES * frames.len() as u64);
        cursor.enter("FrTOC", self.toc_offset..self.source().len());
        cursor.skip(offset)?;
        let mut offsets = Vec::new();
        for _ in &*frames {
            offsets.push(cursor.u64()?);
        }
        let locations = locations_at(&offsets);
        if !locations.is_sorted_by(|a, b| a.offset < b.offset) {
            return Ok(None);
        }
        let channel = Channel {
            structure,
            name: names.true_name(number),
            locations,
        };
        let cursor = &mut container.small_cursor();
        ChannelPieces::read(container, &frames, &channel, &|_| None, cursor).map(Some)
    }

    /// A channel's kind, and the offset of its positions in the TOC.
    fn positions_of(&self, number: Option<usize>) -> Option<(Structure, u64)> {
        let mut number = number? as u64;
        let bytes_per_channel = POSITION_BYTES * self.layout.frames.len() as u64;
        for (structure, count, offset) in &self.layout.position_tables {
            if number < *count {
                let offset = offset.saturating_add(number * bytes_per_channel);
                return Some((Structure::named(structure)?, offset));
            }
            number -= count;
        }
        None
    }
}

/// The time that all saved times of a file count from.
pub fn start_of(frames: &[Frame]) -> GpsTime {
    frames.first().map_or(GpsTime(0), |first| first.start)
}

fn share_names(index: &SavedIndex, names: &ChannelNames) -> SharedId {
    let bytes = || {
        let numbers = 0..names.entries.len();
        encode(&Vec::from_iter(
            numbers.map(|number| names.true_name(number)),
        ))
    };
    let id = *names.saved_id.get_or_init(|| SharedId::of(&bytes()));
    index.share(id, bytes);
    id
}

fn facts_of(index: &SavedIndex, file: &FrameFile, names: SharedId) -> Result<FrameFacts> {
    let (container, toc_offset) = (&file.index.container, file.index.offset);
    let frames = &file.confirmed_frames()?.frames;
    let start = start_of(frames);
    let classes = container.classes();
    let tables = file.index.position_tables().iter();
    let layout = FileLayout {
        header: container.header.into(),
        classes: classes
            .map(|(class, kind)| (class, kind.map_or("", Structure::name).into()))
            .collect(),
        frames: Vec::from_iter(
            frames
                .iter()
                .map(|frame| (frame.start.0 - start.0, frame.dt)),
        ),
        position_tables: tables
            .map(|table| {
                (
                    table.structure.name().into(),
                    table.channels,
                    table.offset - toc_offset,
                )
            })
            .collect(),
        names,
    };
    Ok(FrameFacts {
        start: start.0,
        toc_offset,
        layout: index.share_bytes(encode(&layout)),
    })
}
