//! An open frame file.
//!
//! Its index comes from the table of contents (TOC) if there is one. The TOC is believed only as far as the
//! structures that it points to agree; where they do not, a scan of the whole file takes over.

use std::fmt::Display;
use std::sync::Arc;

use super::channel::ChannelPieces;
use crate::FormatCaches;
use crate::frame::read::container::{Container, HEADER_LEN, MAGIC};
use crate::frame::read::index::{Channel, Frame, FrameIndex, overall_span};
use crate::frame::read::layout::Structure;
use crate::frame::read::piece::FrameChecksumCheck;
use crate::frame::read::toc;
use crate::frame::read::walk::{FrameListing, NoInspector, StructureWalk, scan};
use gwfs_base::error::{Error, Problems, Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::once::OnceResult;
use gwfs_memory::{BoundedCache, Weighed};
use gwfs_model::{Scope, Span};
use gwfs_runtime::Verify;
use gwfs_storage::Source;

/// What one structure takes in a frame's listing, with its name there and in a directory.
const ITEM_BYTES: usize = 200;
const RECENT_FRAMES_BYTES: u64 = 4 << 20;
const VERDICT_BYTES: u64 = 64;
const ALL_VERDICTS_BYTES: u64 = 1 << 20;

/// An index with the times that the frames themselves give.
pub struct ConfirmedFrames {
    pub index: Arc<FrameIndex>,
    pub frames: Vec<Frame>,
    /// Whether a frame's header could not be read where the TOC says.
    pub is_toc_suspect: bool,
}

impl ConfirmedFrames {
    fn as_in(index: &Arc<FrameIndex>) -> Self {
        Self {
            index: index.clone(),
            frames: index.frames.clone(),
            is_toc_suspect: false,
        }
    }

    pub fn span(&self) -> Option<Span> {
        overall_span(&self.frames)
    }
}

pub struct FrameContents {
    pub listing: FrameListing,
    _charge: Charge,
}

pub struct FrameFile {
    /// What names the channels.
    pub index: Arc<FrameIndex>,
    pub is_indexed_by_toc: bool,
    pub problems: Problems,
    /// The container as it was before the TOC added to its dictionary.
    bare_container: Container,
    clean_scan: OnceResult<Option<Arc<FrameIndex>>>,
    confirmed: OnceResult<ConfirmedFrames>,
    recent_frames: BoundedCache<usize, Arc<FrameContents>>,
    checksum_verdicts: BoundedCache<usize, Result<()>>,
}

pub fn lacks_end_of_file(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<bool> {
    if source.len() < HEADER_LEN {
        return Ok(MAGIC.starts_with(&source.read_head(MAGIC.len() as u64)?));
    }
    let container = Container::open(source, caches)?;
    Ok(
        !toc::is_announced(&container)?
            && scan(&container, &mut NoInspector)?.end_of_file.is_none(),
    )
}

impl FrameFile {
    pub fn open(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<Arc<Self>> {
        let container = Container::open(source, caches)?;
        let mut problems = Problems::default();
        let from_toc = problems.absorb(toc::read(&container))?.flatten();
        // Version 4 had several TOC layouts, and FrameL 4.22 swapped the halves of each position. That is no damage.
        if container.version == 4 {
            problems = Problems::default();
        }
        let is_indexed_by_toc = from_toc.is_some();
        let index = match from_toc {
            Some(index) => index,
            None => scan(&container, &mut NoInspector)?.index,
        };
        problems.extend(&index.problems);
        Ok(Arc::new(Self {
            index: Arc::new(index),
            is_indexed_by_toc,
            problems,
            bare_container: container,
            clean_scan: OnceResult::default(),
            confirmed: OnceResult::default(),
            recent_frames: BoundedCache::new(RECENT_FRAMES_BYTES),
            checksum_verdicts: BoundedCache::new(ALL_VERDICTS_BYTES),
        }))
    }

    pub fn toc_damage(&self, cause: impl Display) -> Error {
        self.index
            .container
            .source
            .damaged("FrTOC", self.index.offset, cause)
    }

    /// The index from a scan of the file, if that finds nothing wrong. It is for when the TOC cannot be trusted.
    fn clean_scan(&self) -> Result<Option<&Arc<FrameIndex>>> {
        if !self.is_indexed_by_toc {
            return Ok(None);
        }
        let scanned = self.clean_scan.get_or_make(|| {
            let index = scan(&self.bare_container, &mut NoInspector)?.index;
            Ok(index.problems.is_empty().then(|| Arc::new(index)))
        })?;
        Ok(scanned.as_ref())
    }

    pub fn confirmed_frames(&self) -> Result<&ConfirmedFrames> {
        self.confirmed.get_or_make(|| self.confirm_frames())
    }

    /// Each frame's own header overrules the TOC. Where one cannot be read, and a scan finds damage too, the TOC stands.
    fn confirm_frames(&self) -> Result<ConfirmedFrames> {
        let mut confirmed = ConfirmedFrames::as_in(&self.index);
        if !self.is_indexed_by_toc {
            return Ok(confirmed);
        }
        let container = &self.index.container;
        let mut cursor = container.cursor(256);
        for frame in &mut confirmed.frames {
            let header = container.record_at(&mut cursor, frame.offset, Structure::FrameH);
            match catch_damage(header.and_then(|header| Frame::from_header(&header)))? {
                Ok(own) => *frame = own,
                Err(_) => confirmed.is_toc_suspect = true,
            }
        }
        if confirmed.is_toc_suspect
            && let Some(scanned) = self.clean_scan()?
        {
            confirmed.index = scanned.clone();
            confirmed.frames = scanned.frames.clone();
        }
        Ok(confirmed)
    }

    /// The channel with this number in `self.index`.
    pub fn channel(self: &Arc<Self>, number: usize) -> Result<ChannelPieces> {
        let name = self.index.names.get(number);
        let read_from = |index: &FrameIndex, frames: &[Frame]| match index.names.position(name) {
            Some(number) => self
                .read_channel(index, frames, &index.channel(number))
                .map(Some),
            None => Ok(None),
        };
        let confirmed = self.confirmed_frames()?;
        let mut found = read_from(&confirmed.index, &confirmed.frames)?;
        let is_sound = found
            .as_ref()
            .is_some_and(|found| found.problems.is_empty());
        if !is_sound && let Some(scanned) = self.clean_scan()? {
            found = read_from(scanned, &scanned.frames)?.or(found);
        }
        found.ok_or_else(|| self.toc_damage(format_args!("it lists {name}, which no frame holds")))
    }

    pub fn read_channel(
        self: &Arc<Self>,
        index: &FrameIndex,
        frames: &[Frame],
        channel: &Channel,
    ) -> Result<ChannelPieces> {
        let guard = |frame| self.frame_checksum_check(frame);
        let cursor = &mut index.container.small_cursor();
        let mut found = ChannelPieces::read(&index.container, frames, channel, &guard, cursor)?;
        found.facts.set(Scope::Channel, "kind", found.kind);
        Ok(found)
    }

    /// Versions 6 and 7 have a checksum only for each whole frame, so it is compared only with `verify=always`.
    fn frame_checksum_check(self: &Arc<Self>, frame: usize) -> Option<FrameChecksumCheck> {
        let container = &self.index.container;
        let is_wanted = container.verify() == Verify::Always && matches!(container.version, 6 | 7);
        if !is_wanted || container.has_unreliable_checksums() {
            return None;
        }
        let file = self.clone();
        Some(Arc::new(move || {
            let compare = || {
                Ok(Weighed {
                    value: catch_damage(file.compare_frame_checksum(frame))?,
                    bytes: VERDICT_BYTES,
                })
            };
            file.checksum_verdicts.get_or_load(&frame, compare)?
        }))
    }

    fn compare_frame_checksum(&self, frame: usize) -> Result<()> {
        let listing = &self.contents(frame)?.listing;
        match (&listing.header, &listing.end_of_frame) {
            (Some(header), Some(end)) => self
                .index
                .container
                .compare_frame_checksum(header.head.offset, end),
            _ => listing.problems.require_none(),
        }
    }

    /// Every structure of one frame.
    pub fn contents(&self, frame: usize) -> Result<Arc<FrameContents>> {
        let confirmed = self.confirmed_frames()?;
        self.recent_frames.get_or_load(&frame, || {
            let container = &confirmed.index.container;
            let start = if frame == 0 {
                HEADER_LEN
            } else {
                confirmed.frames[frame].offset
            };
            let listing = StructureWalk::with_known_dictionary(container, start)
                .next_frame(&mut NoInspector)?;
            let charge = container
                .source
                .runtime
                .memory
                .charge((listing.items.len() + 8) * ITEM_BYTES);
            Ok(Weighed {
                bytes: charge.amount(),
                value: Arc::new(FrameContents {
                    listing,
                    _charge: charge,
                }),
            })
        })
    }
}
