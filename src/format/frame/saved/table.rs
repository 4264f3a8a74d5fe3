//! The saved metadata of all the channels of a file.
//!
//! They are dealt into *buckets* by their names, and each bucket is shared by itself. So one channel is found without
//! loading 250,000, and a file in which a few channels are flagged costs only their buckets.

use std::sync::Arc;

use crc_fast::CrcAlgorithm;

use super::alike::AlikeChannels;
use super::file::{SavedFile, start_of};
use super::metadata::ChannelMetadata;
use crate::FormatCaches;
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::directories::file::FrameFile;
use crate::frame::read::payload::Payload;
use crate::frame::read::vector::Data;
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::job;
use gwfs_memory::MemoryNeed;
use gwfs_saved::{SharedId, decode, encode, encode_onto};
use gwfs_storage::{Cursor, Source};

const TOPIC: &str = "channels";
const CHANNELS_PER_BUCKET: usize = 128;
/// The bytes that the metadata of a channel take, roughly, while their bucket grows.
const METADATA_BYTES: u64 = 256;
/// The channels of one frame lie side by side, and so are read many at a time.
const READ_BYTES: u64 = 64 << 10;

/// Entry names with their metadata. A channel that is damaged is left out.
pub type NameBucket = Vec<(String, ChannelMetadata)>;

pub struct ChannelTable {
    pub bucket_ids: Arc<Vec<SharedId>>,
    /// The buckets themselves, unless they are in the index.
    own_buckets: Option<(Vec<Vec<u8>>, Charge)>,
}

fn bucket_of(entry: &str, bucket_count: usize) -> usize {
    crc_fast::checksum(CrcAlgorithm::Crc32IsoHdlc, entry.as_bytes()) as usize % bucket_count
}

impl ChannelTable {
    pub fn find(file: &SavedFile) -> Option<Self> {
        let source = file.source();
        let id = source.saved(TOPIC)?;
        let shared_values = &file.container.caches.shared_values;
        let Some(bucket_ids) = shared_values.get(source.runtime.index()?, id) else {
            source.forget_saved();
            return None;
        };
        Some(Self {
            bucket_ids,
            own_buckets: None,
        })
    }

    /// One bucket of the table. None if the index has lost it. The file is then taken up again.
    pub fn bucket(
        &self,
        source: &Source,
        caches: &FormatCaches,
        number: usize,
    ) -> Option<Arc<NameBucket>> {
        let bucket = match &self.own_buckets {
            Some((buckets, _)) => decode(&buckets[number]).map(Arc::new),
            None => caches
                .shared_values
                .get(source.runtime.index()?, self.bucket_ids[number]),
        };
        if bucket.is_none() {
            source.forget_saved();
        }
        bucket
    }

    pub fn metadata(&self, file: &SavedFile, entry: &str) -> Option<ChannelMetadata> {
        let count = Some(self.bucket_ids.len()).filter(|count| *count > 0)?;
        let bucket = self.bucket(
            file.source(),
            &file.container.caches,
            bucket_of(entry, count),
        )?;
        let (_, metadata) = bucket.iter().find(|(own, _)| own == entry)?;
        Some(metadata.clone())
    }

    /// Visits every channel, and saves the result if it may.
    pub fn read(file: &Arc<FrameFile>) -> Result<Self> {
        Ok(Self::read_and(file, |_| ())?.0)
    }

    /// Gives the table and the number of its channels. `each` sees every channel that may have a long vector.
    fn read_and(
        file: &Arc<FrameFile>,
        mut each: impl FnMut(&ChannelPieces),
    ) -> Result<(Self, usize)> {
        let source = &file.index.container.source;
        let memory = &source.runtime.memory;
        let names = &file.index.names;
        let _reservation =
            memory.reserve(MemoryNeed::Computing(names.len() as u64 * METADATA_BYTES))?;
        let start = start_of(&file.confirmed_frames()?.frames);
        let bucket_count = (names.len() / CHANNELS_PER_BUCKET).next_power_of_two();
        // Each is the count and the items of a list, which is far smaller when it is encoded.
        let mut lists = vec![(0usize, Vec::new()); bucket_count];
        let mut cursor = match file.index.frames.len() {
            1 => file.index.container.cursor(READ_BYTES),
            _ => file.index.container.small_cursor(),
        };
        let mut alike = AlikeChannels::default();
        let is_toc_suspect = file.confirmed_frames()?.is_toc_suspect;
        for number in file.index.numbers_in_file_order() {
            job::check()?;
            let (entry, channel) = (names.get(number), file.index.channel(number));
            let (count, items) = &mut lists[bucket_of(entry, bucket_count)];
            if !is_toc_suspect
                && let Some(rest) = alike.find(&file.index.container, &mut cursor, &channel)?
            {
                encode_onto(&(entry, channel.name), items);
                items.extend_from_slice(rest);
                *count += 1;
            } else if let Some(found) = read_if_sound(file, number, &mut cursor)? {
                let metadata = ChannelMetadata::new(&found, &found.for_joining(), start);
                alike.learn(&found, &channel, &metadata);
                encode_onto(&(entry, metadata), items);
                *count += 1;
                each(&found);
            }
        }
        let sound_channels = lists.iter().map(|(count, _)| count).sum();
        let whole = |(count, items)| [encode(&count), items].concat();
        let buckets: Vec<Vec<u8>> = lists.into_iter().map(whole).collect();
        let bucket_ids: Vec<SharedId> = buckets.iter().map(|bytes| SharedId::of(bytes)).collect();
        if let Some(index) = source.runtime.index()
            && SavedFile::takes(file)?
        {
            for (id, bucket) in bucket_ids.iter().zip(&buckets) {
                index.share(*id, || bucket.clone());
            }
            source.save(TOPIC, &index.share_bytes(encode(&bucket_ids)));
        }
        let charge = memory.charge(buckets.iter().map(Vec::len).sum());
        let table = Self {
            bucket_ids: Arc::new(bucket_ids),
            own_buckets: Some((buckets, charge)),
        };
        Ok((table, sound_channels))
    }
}

/// Parses a channel. None if it is damaged, which its own directory tells.
fn read_if_sound(
    file: &Arc<FrameFile>,
    number: usize,
    cursor: &mut Cursor,
) -> Result<Option<ChannelPieces>> {
    let (index, confirmed) = (&file.index, file.confirmed_frames()?);
    let is_sound = |found: &ChannelPieces| found.problems.is_empty();
    if !confirmed.is_toc_suspect {
        let channel = index.channel(number);
        let found = ChannelPieces::read(
            &index.container,
            &confirmed.frames,
            &channel,
            &|_| None,
            cursor,
        )?;
        if is_sound(&found) {
            return Ok(Some(found));
        }
    }
    Ok(catch_damage(file.channel(number))?.ok().filter(is_sound))
}

/// Saves all that the index can keep of a file. Fails with any damage that it meets, once the rest has been saved.
pub fn fill_index(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<()> {
    let file = SavedFile::open(source, caches)?;
    let mut long_payloads: Vec<Payload> = Vec::new();
    let (_, sound_channels) = ChannelTable::read_and(&file, |found| {
        for pieces in found
            .pieces
            .chunk_by(|a, b| Arc::ptr_eq(&a.vector, &b.vector))
        {
            if let Data::Numbers(_, payload) = &pieces[0].vector.data
                && payload.is_for_index()
            {
                long_payloads.push(payload.clone());
            }
        }
    })?;
    let mut problems = file.problems.clone();
    for payload in long_payloads {
        problems.absorb(payload.fill_index())?;
    }
    problems.require_none()?;
    match file.index.names.len() - sound_channels {
        0 => Ok(()),
        damaged => Err(source.damaged(
            "frames",
            0,
            format_args!("{damaged} of its channels are damaged"),
        )),
    }
}
