//! A vector that is more than one block. It is decoded in chunks.
//!
//! A chunk can be decoded only from where the one before ends. So copies of the decoder are kept as restart points for
//! seeks. The saved index has a restart point for every chunk, and those chunks are then decoded side by side.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Payload;
use super::stretches::{STRETCH_BYTES, StretchSums};
use crate::frame::read::codec::{Decoder, Packing, RestartPoint, TOO_FEW};
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::single_flight::SingleFlight;
use gwfs_memory::{BoundedCache, Buffer, CachedBlock, MemoryNeed, Weighed};

const LONGEST_CHUNK: u64 = 2 << 20;
const SHORTEST_CHUNK: u64 = 256 << 10;
/// About how many chunks a vector has with a saved index. A short slice then fetches under 1% of it.
const CHUNKS_IN_INDEX: u64 = 256;
/// Stored bytes that are read at a time.
const INPUT_BYTES: u64 = 2 * STRETCH_BYTES;
const RESTART_POINTS: u64 = 64;
const RESTART_POINT_BYTES: u64 = 48 << 10;
/// What a [`LongVector`] takes with no decoder.
const LONG_VECTOR_BYTES: u64 = 512;
/// Decoders kept where they stopped, one for each reader that is going through the vector.
const LIVE_DECODERS: usize = 4;
/// The kernel's reads arrive out of order, so the last chunks passed on the way to another are kept.
const KEPT_ON_THE_WAY: u64 = 3;
/// Reading ahead is nearer to its reader than this. A chunk further back is quickly made again from its restart point.
const KEPT_BEHIND: u64 = 48 << 20;
const CHUNK_NEED: MemoryNeed = MemoryNeed::Reading(LONGEST_CHUNK + 2 * INPUT_BYTES);

/// The cache of long vectors, by the id of the source, and the offset of the payload in it.
pub type LongVectors = BoundedCache<(u64, u64), Arc<LongVector>>;

/// What is remembered of such a vector.
pub struct LongVector {
    /// The verdict of its checksum. It has sums if that was given in an earlier process, and each read needs them.
    verdict: Result<Option<StretchSums>>,
    /// One thread decodes at a time, since the next may go on from where it stops.
    decoding: SingleFlight,
    positions: Mutex<Positions>,
    _charge: Charge,
}

impl LongVector {
    pub fn sums(&self) -> Result<Option<&StretchSums>> {
        let sums = self.verdict.as_ref().map_err(Clone::clone)?;
        Ok(sums.as_ref())
    }
}

/// A decoder that stands at the start of a chunk.
struct DecoderPosition {
    decoder: Decoder,
    chunk: u64,
    /// The offset in the file of the decoder's next input.
    offset: u64,
}

impl DecoderPosition {
    fn fork(&self) -> Option<Self> {
        Some(Self {
            decoder: self.decoder.fork()?,
            ..*self
        })
    }
}

#[derive(Default)]
struct Positions {
    restarts: BTreeMap<u64, DecoderPosition>,
    /// The most recently used comes first.
    live: Vec<DecoderPosition>,
}

impl Positions {
    /// The last position that is not past `chunk`.
    fn take_nearest(&mut self, chunk: u64) -> Option<DecoderPosition> {
        let restart = self
            .restarts
            .range(..=chunk)
            .next_back()
            .map(|(_, position)| position);
        let useful_chunks = restart.map_or(0, |position| position.chunk)..=chunk;
        let useful = self
            .live
            .iter()
            .enumerate()
            .filter(|(_, position)| useful_chunks.contains(&position.chunk));
        match useful.max_by_key(|(_, position)| position.chunk) {
            Some((index, _)) => Some(self.live.remove(index)),
            None => restart?.fork(),
        }
    }
}

impl Payload {
    /// The size of a chunk. With an index it is part of the stored format, since a restart point is saved under the
    /// number of its chunk.
    pub(super) fn chunk_bytes(&self) -> u64 {
        if !self.is_for_index() {
            return LONGEST_CHUNK;
        }
        let share = (self.len / CHUNKS_IN_INDEX).next_power_of_two();
        share.clamp(SHORTEST_CHUNK, LONGEST_CHUNK)
    }

    /// The state of this long vector, after its checksum has been compared. That is a pass over the stored bytes, but
    /// some fifty times quicker than inflating them.
    pub(super) fn long_vector(&self) -> Result<Arc<LongVector>> {
        let key = (self.container.source.id, self.stored.start);
        self.container.caches.long_vectors.get_or_load(&key, || {
            let verdict = catch_damage(self.verify())?;
            let restart_points = match self.scheme.packing {
                Packing::Zlib => RESTART_POINTS.min(self.len / self.chunk_bytes() + 1),
                _ => 0,
            };
            let mut bytes = LONG_VECTOR_BYTES + restart_points * RESTART_POINT_BYTES;
            if let Ok(Some(sums)) = &verdict {
                bytes += sums.footprint();
            }
            let vector = LongVector {
                verdict,
                decoding: SingleFlight::default(),
                positions: Mutex::default(),
                _charge: self.runtime().memory.charge(bytes as usize),
            };
            Ok(Weighed {
                value: Arc::new(vector),
                bytes,
            })
        })
    }

    fn verify(&self) -> Result<Option<StretchSums>> {
        let source = &self.container.source;
        if self.may_have_sums() {
            if let Some(sums) = self.saved_sums()? {
                return Ok(Some(sums));
            }
            if source.can_save() && self.runtime().index().is_some_and(|own| own.is_writable()) {
                self.save_sums(&self.take_sums()?);
                // All of it has just been fetched, and inflating that is quicker than fetching it was.
                if source.is_remote() {
                    // Damage is met by whoever reads that far.
                    catch_damage(self.save_restart_points())?.ok();
                }
                return Ok(None);
            }
        }
        self.container.verify_structure(&self.head)?;
        Ok(None)
    }

    /// Saves all that the index keeps of a vector, if it keeps anything of one so short.
    pub fn fill_index(&self) -> Result<()> {
        if !self.is_for_index() {
            return Ok(());
        }
        let _reservation = self.runtime().memory.reserve(CHUNK_NEED)?;
        if self.may_have_sums() {
            self.save_sums(&self.take_sums()?);
        }
        self.save_restart_points()
    }

    fn save_restart_points(&self) -> Result<()> {
        if self.scheme.is_plain() || self.scheme.packing == Packing::Zstd {
            return Ok(());
        }
        let mut position = self.first_position()?;
        while (position.chunk + 1) * self.chunk_bytes() < self.len {
            self.decode_chunk(None, &mut position)?;
            self.save_position(&position);
        }
        Ok(())
    }

    pub(super) fn chunk(&self, wanted: u64) -> Result<CachedBlock> {
        let memory = &self.runtime().memory;
        memory.block(self.key(wanted), CHUNK_NEED, || {
            let vector = self.long_vector()?;
            let sums = vector.sums()?;
            match self.saved_position(sums, wanted)? {
                Some(mut position) => {
                    if let Some(passed) = wanted.checked_sub(KEPT_BEHIND / self.chunk_bytes()) {
                        memory.drop_passed_block(self.key(passed), self.len);
                    }
                    self.decode_chunk(sums, &mut position)
                }
                None => self.decode_up_to(&vector, wanted),
            }
        })
    }

    fn decode_up_to(&self, vector: &LongVector, wanted: u64) -> Result<Buffer> {
        let memory = &self.runtime().memory;
        let sums = vector.sums()?;
        let _guard = vector.decoding.lock()?;
        // Another reader may have passed it while this one waited.
        if let Some(block) = memory.cached_block(self.key(wanted)) {
            return Ok(block.to_vec().into());
        }
        let mut positions = vector.positions.lock();
        let mut position = self.nearest_position(sums, &mut positions, wanted)?;
        let spacing = self.len.div_ceil(self.chunk_bytes() * RESTART_POINTS);
        loop {
            let chunk = position.chunk;
            self.save_position(&position);
            let buffer = self.decode_chunk(sums, &mut position)?;
            if position.chunk.is_multiple_of(spacing)
                && let Some(restart) = position.fork()
            {
                positions.restarts.insert(position.chunk, restart);
            }
            if chunk == wanted {
                positions.live.insert(0, position);
                positions.live.truncate(LIVE_DECODERS);
                return Ok(buffer);
            }
            if chunk + KEPT_ON_THE_WAY >= wanted {
                memory.put_block(self.key(chunk), buffer);
            }
        }
    }

    fn nearest_position(
        &self,
        sums: Option<&StretchSums>,
        positions: &mut Positions,
        wanted: u64,
    ) -> Result<DecoderPosition> {
        let at_hand = match positions.take_nearest(wanted) {
            Some(nearest) => nearest,
            None => self.first_position()?,
        };
        for chunk in (at_hand.chunk + 1..wanted).rev() {
            if let Some(saved) = self.saved_position(sums, chunk)? {
                return Ok(saved);
            }
        }
        Ok(at_hand)
    }

    fn first_position(&self) -> Result<DecoderPosition> {
        let mut decoder = Decoder::new(self.scheme).map_err(|fault| self.fault(fault))?;
        if self.is_for_index() {
            decoder.keep_restart_points();
        }
        Ok(DecoderPosition {
            decoder,
            chunk: 0,
            offset: self.stored.start,
        })
    }

    fn topic_of_restart(&self, chunk: u64) -> String {
        format!("restart {} {chunk}", self.stored.start)
    }

    fn save_position(&self, position: &DecoderPosition) {
        if position.chunk > 0
            && self.is_for_index()
            && let Some(point) = position.decoder.restart_point(position.offset)
            && point.skipped_output <= LONGEST_CHUNK
        {
            let topic = self.topic_of_restart(position.chunk);
            self.container.source.save(&topic, &point);
        }
    }

    fn saved_position(
        &self,
        sums: Option<&StretchSums>,
        chunk: u64,
    ) -> Result<Option<DecoderPosition>> {
        if chunk == 0 || !self.is_for_index() {
            return Ok(None);
        }
        let saved = self.container.source.saved(&self.topic_of_restart(chunk));
        let Some(point) = saved.filter(|point: &RestartPoint| {
            point.skipped_output <= LONGEST_CHUNK && self.stored.contains(&point.input)
        }) else {
            return Ok(None);
        };
        let Some(decoder) = Decoder::resume(self.scheme, &point) else {
            return Ok(None);
        };
        let mut position = DecoderPosition {
            decoder,
            chunk,
            offset: point.input,
        };
        self.expect_chunk(&position)?;
        let mut skipped = vec![0; point.skipped_output as usize];
        self.unpack(sums, &mut position, &mut skipped)?;
        Ok(Some(position))
    }

    /// Lets a server be asked in large pieces. A reader with an index may want no more than this chunk.
    fn expect_chunk(&self, position: &DecoderPosition) -> Result<()> {
        let mut expected = self.stored.clone();
        if self.is_for_index() {
            let chunks = self.len.div_ceil(self.chunk_bytes());
            let usual_len = (expected.end - expected.start) / chunks;
            expected = position.offset..expected.end.min(position.offset + usual_len);
        }
        self.container.source.expect_stream(expected)
    }

    /// Decodes the chunk at `position`, and moves on to the next.
    fn decode_chunk(
        &self,
        sums: Option<&StretchSums>,
        position: &mut DecoderPosition,
    ) -> Result<Buffer> {
        let left = self.len - position.chunk * self.chunk_bytes();
        let mut out = Buffer::zeroed(self.chunk_bytes().min(left) as usize)?;
        self.expect_chunk(position)?;
        self.unpack(sums, position, &mut out)?;
        position.chunk += 1;
        if left <= self.chunk_bytes() {
            let mut rest = vec![0; self.input_len_at(position.offset)];
            self.read_stored(sums, position.offset, &mut rest)?;
            let ended = position.decoder.end(&rest);
            ended.map_err(|fault| self.fault(fault))?;
        }
        position.decoder.settle(&mut out);
        self.runtime().counters.count_decoded_block(out.len());
        Ok(out)
    }

    /// A read ends with a stretch, so that the next need not fetch that again.
    fn input_len_at(&self, offset: u64) -> usize {
        let into_stretch = (offset - self.head.offset) % STRETCH_BYTES;
        (INPUT_BYTES - into_stretch).min(self.stored.end - offset) as usize
    }

    fn unpack(
        &self,
        sums: Option<&StretchSums>,
        position: &mut DecoderPosition,
        out: &mut [u8],
    ) -> Result<()> {
        let mut input = vec![0; INPUT_BYTES as usize];
        let mut filled = 0;
        while filled < out.len() {
            let input = &mut input[..self.input_len_at(position.offset)];
            self.read_stored(sums, position.offset, input)?;
            let unpacked = position.decoder.unpack(input, &mut out[filled..]);
            let (consumed, produced) = unpacked.map_err(|fault| self.fault(fault))?;
            if consumed + produced == 0 {
                return Err(self.fault(TOO_FEW.into()));
            }
            position.offset += consumed as u64;
            filled += produced;
        }
        Ok(())
    }
}
