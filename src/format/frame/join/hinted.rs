//! The channels of one file of a join, as they are found by a [hint](crate::frame::read::hint), and fetched together.

use std::ops::Range;
use std::sync::Arc;

use super::archive::Archive;
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::read::container::SMALL_READ_BYTES;
use crate::frame::read::hint::{FileOutline, TocHint};
use crate::frame::read::index::Channel;
use gwfs_base::error::{Result, catch_damage};
use gwfs_dataset::NominalSpan;
use gwfs_storage::Source;

/// If the channels of a frame take more than this on average, only the start of each is fetched.
const LONGEST_MEAN: u64 = 8 << 10;
/// The channels of a file with more frames than this allows are read one by one.
const MOST_EXCERPTS: usize = 4096;

#[derive(Clone)]
pub struct HintedFile {
    pub outline: Arc<FileOutline>,
    hint: Arc<TocHint>,
}

impl HintedFile {
    /// None if the file has to be read by its whole TOC.
    pub fn open(archive: &Archive, nominal: &NominalSpan) -> Result<Option<Self>> {
        let read = |source: &Arc<Source>| {
            let outline = FileOutline::read(source, &archive.caches)?;
            Ok(Arc::new(outline.map(Arc::new)))
        };
        let Some(outline) = Option::clone(&*archive.members().opened(nominal.member, read)?) else {
            return Ok(None);
        };
        let own_index = || Ok(archive.files.get(nominal.member)?.index.clone());
        let hint = archive.caches.toc_hints.get(&outline, own_index)?;
        Ok(hint.map(|hint| Self { outline, hint }))
    }

    /// As [`Self::open`]. In any case, the structures of these channels and the vectors of the slow ones are fetched in
    /// few reads.
    pub fn open_and_fetch(
        archive: &Archive,
        nominal: &NominalSpan,
        entries: &[String],
    ) -> Result<Option<Self>> {
        if let Some(file) = Self::open(archive, nominal)?
            && file.fetch(entries)?
        {
            return Ok(Some(file));
        }
        fetch_by_toc(archive, nominal, entries)?;
        Ok(None)
    }

    /// The channel, if its structures prove the hint right. None says nothing of whether the file has the channel.
    pub fn channel(&self, entry: &str) -> Result<Option<ChannelPieces>> {
        let FileOutline {
            container, frames, ..
        } = &*self.outline;
        let Some(channel) = self.outline.locate(&self.hint, entry)? else {
            return Ok(None);
        };
        let cursor = &mut container.small_cursor();
        let read = ChannelPieces::read(container, frames, &channel, &|_| None, cursor);
        let is_proved = |found: &ChannelPieces| {
            let record = found.record.as_ref();
            found.problems.is_empty() && record.is_some_and(|record| record.head.checksummed)
        };
        // Damage is told by whoever then reads the whole TOC.
        Ok(catch_damage(read)?.ok().filter(is_proved))
    }

    /// Fetches these channels together. False if the hint does not lead to them all.
    fn fetch(&self, entries: &[String]) -> Result<bool> {
        let (outline, hint) = (&self.outline, &self.hint);
        let source = &outline.container.source;
        let positions = entries
            .iter()
            .map(|entry| outline.positions_of(hint, entry));
        let Some(positions) = positions.collect::<Option<Vec<_>>>() else {
            return Ok(false);
        };
        if entries.len() * outline.frames.len() > MOST_EXCERPTS {
            return Ok(true);
        }
        source.fetch_excerpts(positions.clone())?;
        let places_in_file = outline.frames.len() as u64 * outline.channels;
        let mut parts = positions;
        for entry in entries {
            match outline.locate(hint, entry)? {
                Some(channel) => parts.extend(excerpts_of(source, &channel, places_in_file)),
                None => return Ok(false),
            }
        }
        source.fetch_excerpts(parts)?;
        Ok(true)
    }
}

/// Fetches some channels together, from where the file's whole TOC has them.
fn fetch_by_toc(archive: &Archive, nominal: &NominalSpan, entries: &[String]) -> Result<()> {
    let index = archive.files.get(nominal.member)?.index.clone();
    if entries.len() * index.frames.len() > MOST_EXCERPTS {
        return Ok(());
    }
    let source = &index.container.source;
    let places_in_file = (index.frames.len() * index.names.len()) as u64;
    let mut parts = Vec::new();
    for number in entries
        .iter()
        .filter_map(|entry| index.names.position(entry))
    {
        parts.extend(excerpts_of(source, &index.channel(number), places_in_file));
    }
    source.fetch_excerpts(parts)
}

/// The bytes that a channel is likely to take. `places_in_file` counts all the file's channels in all its frames.
fn excerpts_of(
    source: &Source,
    channel: &Channel,
    places_in_file: u64,
) -> impl Iterator<Item = Range<u64>> {
    let mean_bytes = source.len() / places_in_file.max(1);
    let len = match mean_bytes < LONGEST_MEAN {
        true => SMALL_READ_BYTES.max(mean_bytes + mean_bytes / 4),
        false => SMALL_READ_BYTES,
    };
    let locations = channel.locations.iter();
    locations.map(move |location| location.offset..location.offset.saturating_add(len))
}
