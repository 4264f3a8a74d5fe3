//! The saved metadata of all the channels of a file.
//!
//! They are dealt into *buckets* by their names, and each bucket is shared by itself. So one channel is found without
//! loading 250,000, and a file in which a few channels are flagged costs only their buckets.

use std::sync::Arc;

use crc_fast::CrcAlgorithm;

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
use gwfs_saved::{SharedId, decode, encode};
use gwfs_storage::Source;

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
        Self::read_and(file, |_| ())
    }

    fn read_and(file: &Arc<FrameFile>, mut each: impl FnMut(&ChannelPieces)) -> Result<Self> {
        let source = &file.index.container.source;
        let memory = &source.runtime.memory;
        let names = &file.index.names;
        let _reservation =
            memory.reserve(MemoryNeed::Computing(names.len() as u64 * METADATA_BYTES))?;
        let start = start_of(&file.confirmed_frames()?.frames);
        let bucket_count = (names.len() / CHANNELS_PER_BUCKET).next_power_of_two();
        // Each is the count and the items of a list, which is far smaller when it is encoded.
        let mut lists = vec![(0usize, Vec::new()); bucket_count];
        for_each_sound_channel(file, |entry, found| {
            let metadata = ChannelMetadata::new(found, &found.for_joining(), start);
            let (count, items) = &mut lists[bucket_of(entry, bucket_count)];
            *count += 1;
            items.extend(encode(&(entry, metadata)));
            each(found);
        })?;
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
        Ok(Self {
            bucket_ids: Arc::new(bucket_ids),
            own_buckets: Some((buckets, charge)),
        })
    }
}

/// Gives `each` every undamaged channel of a file, in the order in which they lie there.
fn for_each_sound_channel(
    file: &Arc<FrameFile>,
    mut each: impl FnMut(&str, &ChannelPieces),
) -> Result<()> {
    let (index, confirmed) = (&file.index, file.confirmed_frames()?);
    let container = &index.container;
    let mut cursor = match index.frames.len() {
        1 => container.cursor(READ_BYTES),
        _ => container.small_cursor(),
    };
    let mut numbers = Vec::from_iter(0..index.names.len());
    numbers.sort_by_cached_key(|number| {
        index
            .channel(*number)
            .locations
            .first()
            .map(|first| first.offset)
    });
    for number in numbers {
        job::check()?;
        let channel = index.channel(number);
        let mut read = || {
            ChannelPieces::read(
                container,
                &confirmed.frames,
                &channel,
                &|_| None,
                &mut cursor,
            )
        };
        let mut found = (!confirmed.is_toc_suspect).then(&mut read).transpose()?;
        if found
            .as_ref()
            .is_none_or(|found| !found.problems.is_empty())
        {
            // The channel's own directory tells of its damage.
            found = catch_damage(file.channel(number))?.ok();
        }
        if let Some(found) = found.filter(|found| found.problems.is_empty()) {
            each(index.names.get(number), &found);
        }
    }
    Ok(())
}

/// Saves all that the index can keep of a file. Fails with any damage that it meets, once the rest has been saved.
pub fn fill_index(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<()> {
    let file = SavedFile::open(source, caches)?;
    let mut long_payloads: Vec<Payload> = Vec::new();
    let mut sound_channels = 0;
    ChannelTable::read_and(&file, |found| {
        sound_channels += 1;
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
