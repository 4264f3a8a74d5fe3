//! An open frame file: its index, and the fall back to a scan when the TOC turns out to be wrong.

use std::borrow::Cow;
use std::sync::Arc;

use super::channel::ChannelPieces;
use super::container::{Container, HEADER_LEN};
use super::index::{Channel, Frame, FrameIndex};
use super::layout::Structure;
use super::toc;
use super::walk::{FrameListing, StructureWalk, scan};
use crate::base::error::{Problems, Result};
use crate::memory::{Charge, ObjectKey};
use crate::model::TryOnce;
use crate::runtime::options::Verify;
use crate::storage::Source;

const ITEM_WEIGHT: usize = 160;

/// An index with the times that the frames themselves give.
pub struct ConfirmedFrames {
    pub index: Arc<FrameIndex>,
    pub frames: Vec<Frame>,
}

pub struct FrameFile {
    /// What names the channels: from the TOC if there is a usable one.
    pub index: Arc<FrameIndex>,
    pub by_toc: bool,
    pub problems: Problems,
    /// A scan that found nothing wrong, made when the TOC is in doubt.
    rescan: Arc<TryOnce<Option<Arc<FrameIndex>>>>,
    layout: TryOnce<ConfirmedFrames>,
}

pub struct FrameContents {
    pub contents: FrameListing,
    _charge: Charge,
}

fn plain_scan(container: &Container) -> Result<Arc<FrameIndex>> {
    Ok(Arc::new(scan(container, &mut |_, _| Ok(()), &mut |_, _| Ok(()))?.0))
}

impl FrameFile {
    pub fn open(source: &Arc<Source>) -> Result<Arc<Self>> {
        let container = Container::open(source)?;
        let mut problems = Problems::default();
        let from_toc = problems.absorb(toc::read(&container))?.flatten().map(Arc::new);
        // Version 4 had several TOC layouts, and FrameL 4.22 swapped the halves of each position: no damage.
        if container.version == 4 {
            problems = Problems::default();
        }
        let by_toc = from_toc.is_some();
        let index = from_toc.map_or_else(|| plain_scan(&container), Ok)?;
        problems.extend(&index.problems);
        let rescan = Arc::new(TryOnce::new(move || {
            Ok(by_toc.then(|| plain_scan(&container)).transpose()?.filter(|index| index.problems.is_empty()))
        }));
        let layout = TryOnce::new({
            let (index, rescan) = (index.clone(), rescan.clone());
            move || if by_toc { confirm_frames(&index, &rescan) } else { Ok(ConfirmedFrames::of(&index)) }
        });
        Ok(Arc::new(Self { index, by_toc, problems, rescan, layout }))
    }

    pub fn layout(&self) -> Result<&ConfirmedFrames> {
        self.layout.get()
    }

    /// The channel with this number in `self.index`.
    pub fn channel(self: &Arc<Self>, number: usize) -> Result<ChannelPieces> {
        let name = self.index.names.get(number);
        let in_index = |index: &FrameIndex, frames: &[Frame]| {
            index
                .names
                .position(name)
                .map(|number| self.read_channel(index, frames, &index.channel(number)))
                .transpose()
        };
        let layout = self.layout()?;
        let mut found = in_index(&layout.index, &layout.frames)?;
        if found.as_ref().is_none_or(|found| !found.problems.is_empty())
            && let Some(index) = self.rescan.get()?
        {
            found = in_index(index, &index.frames)?.or(found);
        }
        found.ok_or_else(|| {
            self.source().damaged(
                "FrTOC",
                self.index.offset,
                format_args!("it lists {name}, which no frame holds"),
            )
        })
    }

    pub fn read_channel(
        self: &Arc<Self>,
        index: &FrameIndex,
        frames: &[Frame],
        channel: &Channel,
    ) -> Result<ChannelPieces> {
        ChannelPieces::read(&index.container, frames, channel, &|frame| {
            let container = &index.container;
            let wanted = container.verify() == Verify::Always && matches!(container.version, 6 | 7);
            let file = (wanted && !container.has_unreliable_checksums()).then(|| self.clone())?;
            Some(Arc::new(move || file.compare_frame_checksum(frame)))
        })
    }

    fn compare_frame_checksum(&self, frame: usize) -> Result<()> {
        let key = ObjectKey::Numbered(self.source().id, "frame checksum", frame as u64);
        let compare = || {
            let contents = &self.contents(frame)?.contents;
            match (&contents.header, &contents.end_of_frame) {
                (Some(header), Some(end)) => {
                    self.index.container.compare_frame_checksum(header.head.offset, end)
                }
                _ => contents.problems.first().cloned().map_or(Ok(()), Err),
            }
        };
        let verdict = self.source().runtime.cache.object(&key, || {
            let mut problems = Problems::default();
            problems.absorb(compare()).map(|_| problems)
        })?;
        verdict.first().cloned().map_or(Ok(()), Err)
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.index.container.source
    }

    /// Every structure of one frame.
    pub fn contents(&self, frame: usize) -> Result<Arc<FrameContents>> {
        let (source, layout) = (self.source(), self.layout()?);
        source.runtime.cache.object(&ObjectKey::Numbered(source.id, "frame", frame as u64), || {
            let start = if frame == 0 { HEADER_LEN } else { layout.frames[frame].offset };
            let contents = StructureWalk::new(Cow::Borrowed(&layout.index.container), source, start)
                .next_frame(&mut |_, _| Ok(()))?;
            Ok(FrameContents {
                _charge: source.runtime.cache.charge(contents.items.len() * ITEM_WEIGHT),
                contents,
            })
        })
    }
}

impl ConfirmedFrames {
    fn of(index: &Arc<FrameIndex>) -> Self {
        Self { index: index.clone(), frames: index.frames.clone() }
    }
}

/// Each frame's own header overrules the TOC. Where one cannot be read, and a scan finds damage too, the TOC stands.
fn confirm_frames(
    index: &Arc<FrameIndex>,
    rescan: &TryOnce<Option<Arc<FrameIndex>>>,
) -> Result<ConfirmedFrames> {
    let container = &index.container;
    let mut cursor = container.cursor(&container.source, 256);
    let (mut layout, mut problems) = (ConfirmedFrames::of(index), Problems::default());
    for frame in &mut layout.frames {
        let own = container
            .record_at(&mut cursor, frame.offset, Structure::FrameH)
            .and_then(|header| Frame::of(&header));
        *frame = problems.absorb(own)?.unwrap_or(*frame);
    }
    if !problems.is_empty()
        && let Some(scanned) = rescan.get()?
    {
        return Ok(ConfirmedFrames::of(scanned));
    }
    Ok(layout)
}
