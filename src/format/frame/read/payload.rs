//! The samples of one vector, decoded through the cache.
//!
//! A vector that fits is one block. A longer one is decoded in chunks, and copies of its decoder are kept as
//! restart points for seeks. In either case the vector's checksum is compared before any sample is served.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checksum::Checksum;
use super::codec::{DecodeFault, Decoder, Packing, Scheme, TOO_FEW};
use super::container::{Container, matching};
use super::record::StructureHead;
use crate::base::error::{Error, Result, catch_damage};
use crate::base::gauge::Charge;
use crate::base::turn::Turn;
use crate::memory::{BlockKey, BoundedCache, Buffer, CachedBlock, Need, Weighed};
use crate::model::{Dtype, ReadKind, Samples, for_strides, in_whole_units};
use crate::runtime::{Runtime, Threads, Verify};

const CHUNK_BYTES: u64 = 2 << 20;
/// Plain samples need no decoding, so only a vector up to this size is worth a copy in the cache.
const PLAIN_BLOCK_BYTES: u64 = 1 << 20;
/// Stored bytes that are read at a time.
const INPUT_BYTES: u64 = 128 << 10;
const RESTART_POINTS: u64 = 64;
const RESTART_POINT_BYTES: u64 = 48 << 10;
/// What a [`LongVector`] takes with no decoder.
const LONG_VECTOR_BYTES: u64 = 512;
/// Decoders kept where they stopped, one for each reader that is going through the vector.
const LIVE_DECODERS: usize = 4;
/// The kernel's reads arrive out of order, so the last chunks passed on the way to another are kept.
const KEPT_ON_THE_WAY: u64 = 3;

/// By the id of the source, and the offset of the payload in it.
pub type LongVectors = BoundedCache<(u64, u64), Arc<LongVector>>;

#[derive(Clone)]
pub struct Payload {
    pub container: Arc<Container>,
    /// Of the FrVect, whose checksum covers the payload.
    pub head: StructureHead,
    pub stored: Range<u64>,
    pub scheme: Scheme,
    /// Bytes when decoded.
    pub len: u64,
}

/// What is remembered of a vector that is more than one block.
pub struct LongVector {
    checksum_verdict: Result<()>,
    /// One thread decodes at a time, since the next may go on from where it stops.
    decoding: Turn,
    positions: Mutex<Positions>,
    _charge: Charge,
}

/// A decoder that stands at the start of a chunk.
struct DecoderPosition {
    decoder: Decoder,
    chunk: u64,
    /// Of its next input in the file.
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
    pub fn into_samples(self, dtype: Dtype) -> Arc<dyn Samples> {
        if dtype.is_complex() && self.scheme.packing == Packing::ZeroSuppression {
            Arc::new(ComplexPlanes {
                payload: self,
                word: dtype.word(),
            })
        } else {
            Arc::new(self)
        }
    }

    fn runtime(&self) -> &Runtime {
        &self.container.source.runtime
    }

    fn fault(&self, cause: DecodeFault) -> Error {
        self.container.damaged(&self.head, cause)
    }

    fn key(&self, chunk: u64) -> BlockKey {
        BlockKey {
            owner: self.container.source.id,
            part: self.stored.start,
            number: chunk,
        }
    }

    fn is_verified(&self) -> bool {
        self.head.checksummed && self.container.verify() != Verify::Never
    }

    fn is_one_block(&self) -> bool {
        let limit = if self.scheme.is_plain() {
            PLAIN_BLOCK_BYTES
        } else {
            self.runtime().memory.max_block_bytes()
        };
        self.len <= limit && self.head.length <= 2 * limit
    }

    fn whole(&self) -> Result<CachedBlock> {
        let memory = &self.runtime().memory;
        let need = Need::Reading(self.head.length + self.len);
        memory.block(self.key(0), need, || {
            memory
                .input_buffers
                .lend(self.head.length as usize, |structure| {
                    self.decode(structure)
                })?
        })
    }

    /// Reads the whole FrVect into `structure`, and decodes it.
    fn decode(&self, structure: &mut [u8]) -> Result<Buffer> {
        self.container.source.read_at(self.head.offset, structure)?;
        if self.is_verified() {
            let (covered, stored) = structure.split_at(structure.len() - 4);
            let stored = self.container.order.unsigned(stored) as u32;
            matching(stored, Checksum::compute(covered)).map_err(|fault| self.fault(fault))?;
        }
        let start = (self.stored.start - self.head.offset) as usize;
        let end = (self.stored.end - self.head.offset) as usize;
        let mut samples = Buffer::zeroed(self.len as usize)?;
        self.scheme
            .decode(&structure[start..end], &mut samples)
            .map_err(|fault| self.fault(fault))?;
        self.runtime().counters.count_decoded_block(samples.len());
        Ok(samples)
    }

    /// Fails if the checksum does. Comparing it is a pass over the stored bytes, but some fifty times quicker
    /// than inflating them.
    fn checked_long_vector(&self) -> Result<Arc<LongVector>> {
        let key = (self.container.source.id, self.stored.start);
        let vector = self.container.caches.long_vectors.get_or_load(&key, || {
            let checksum_verdict = catch_damage(self.container.verify_structure(&self.head))?;
            let restart_points = match self.scheme.packing {
                Packing::Zlib => RESTART_POINTS.min(self.len / CHUNK_BYTES + 1),
                _ => 0,
            };
            let bytes = LONG_VECTOR_BYTES + restart_points * RESTART_POINT_BYTES;
            let _charge = self.runtime().memory.charge(bytes as usize);
            Ok(Weighed {
                value: Arc::new(LongVector {
                    checksum_verdict,
                    decoding: Turn::default(),
                    positions: Mutex::default(),
                    _charge,
                }),
                bytes,
            })
        })?;
        vector.checksum_verdict.clone()?;
        Ok(vector)
    }

    fn chunk(&self, wanted: u64) -> Result<CachedBlock> {
        let need = Need::Reading(CHUNK_BYTES + INPUT_BYTES);
        let memory = &self.runtime().memory;
        memory.block(self.key(wanted), need, || self.decode_up_to(wanted))
    }

    fn decode_up_to(&self, wanted: u64) -> Result<Buffer> {
        let memory = &self.runtime().memory;
        let vector = self.checked_long_vector()?;
        let _turn = vector.decoding.take()?;
        // Another reader may have passed it while this one waited.
        if let Some(block) = memory.cached_block(self.key(wanted)) {
            return Ok(block.to_vec().into());
        }
        let mut positions = vector.positions.lock();
        let mut position = match positions.take_nearest(wanted) {
            Some(nearest) => nearest,
            None => self.first_position()?,
        };
        while position.chunk < wanted {
            let passed = position.chunk;
            let buffer = self.decode_chunk(&mut position, &mut positions)?;
            if passed + KEPT_ON_THE_WAY >= wanted {
                memory.put_block(self.key(passed), buffer);
            }
        }
        let block = self.decode_chunk(&mut position, &mut positions)?;
        positions.live.insert(0, position);
        positions.live.truncate(LIVE_DECODERS);
        Ok(block)
    }

    fn first_position(&self) -> Result<DecoderPosition> {
        let decoder = Decoder::new(self.scheme).map_err(|fault| self.fault(fault))?;
        Ok(DecoderPosition {
            decoder,
            chunk: 0,
            offset: self.stored.start,
        })
    }

    /// Decodes the chunk at `position`, moves on to the next, and now and then leaves a restart point.
    fn decode_chunk(
        &self,
        position: &mut DecoderPosition,
        positions: &mut Positions,
    ) -> Result<Buffer> {
        let source = &self.container.source;
        let mut out =
            Buffer::zeroed(CHUNK_BYTES.min(self.len - position.chunk * CHUNK_BYTES) as usize)?;
        source.expect_stream(self.stored.clone())?;
        let mut input = vec![0; INPUT_BYTES as usize];
        let mut filled = 0;
        while filled < out.len() {
            let input = &mut input[..INPUT_BYTES.min(self.stored.end - position.offset) as usize];
            source.read_at(position.offset, input)?;
            let (consumed, produced) = position
                .decoder
                .unpack(input, &mut out[filled..])
                .map_err(|fault| self.fault(fault))?;
            if consumed + produced == 0 {
                return Err(self.fault(TOO_FEW.into()));
            }
            position.offset += consumed as u64;
            filled += produced;
        }
        position.chunk += 1;
        if position.chunk * CHUNK_BYTES >= self.len {
            let rest = source
                .read_vec(position.offset..self.stored.end.min(position.offset + INPUT_BYTES))?;
            position
                .decoder
                .end(&rest)
                .map_err(|fault| self.fault(fault))?;
        }
        position.decoder.settle(&mut out);
        self.runtime().counters.count_decoded_block(out.len());

        let spacing = self.len.div_ceil(CHUNK_BYTES * RESTART_POINTS);
        if position.chunk.is_multiple_of(spacing)
            && let Some(restart) = position.fork()
        {
            positions.restarts.insert(position.chunk, restart);
        }
        Ok(out)
    }

    fn read_plain(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.checked_long_vector()?;
        let Scheme { word, order, .. } = self.scheme;
        in_whole_units(word, offset, out, |first, words| {
            self.container
                .source
                .read_at(self.stored.start + first * word as u64, words)?;
            order.to_little(words, word);
            Ok(())
        })
    }
}

impl Samples for Payload {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        if self.is_one_block() {
            out.copy_from_slice(&self.whole()?[offset as usize..][..out.len()]);
            return Ok(());
        }
        if self.scheme.is_plain() {
            return self.read_plain(offset, out);
        }
        for_strides(CHUNK_BYTES, offset, out, |chunk, offset, out| {
            out.copy_from_slice(&self.chunk(chunk)?[offset as usize..][..out.len()]);
            Ok(())
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        let runtime = self.runtime();
        let is_one_block = self.is_one_block();
        // Plain samples need no decoding, so all that can be saved is a wait for the storage.
        let is_worth_it = !self.scheme.is_plain() || (is_one_block && runtime.latency.is_high());
        if !is_worth_it || range.is_empty() {
            return;
        }
        let (chunks, threads) = if is_one_block {
            (0..1, Threads::AsLatencyNeeds)
        } else {
            // The chunks of one vector are decoded in turn, so no extra thread should be spent on them.
            (
                range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES),
                Threads::OnePerCore,
            )
        };
        for chunk in chunks {
            if !runtime.memory.expects_block(self.key(chunk)) {
                let payload = self.clone();
                let load = move || {
                    if is_one_block {
                        payload.whole()
                    } else {
                        payload.chunk(chunk)
                    }
                };
                runtime
                    .background
                    .prepare(self.key(chunk), threads, move || load().map(drop));
            }
        }
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.is_verified()
    }
}

/// Zero suppression stores all the real parts first, and then all the imaginary parts.
struct ComplexPlanes {
    payload: Payload,
    word: usize,
}

impl Samples for ComplexPlanes {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let word = self.word;
        in_whole_units(2 * word, offset, out, |first, out| {
            let mut plane = vec![0; out.len() / 2];
            for part in 0..2 {
                self.payload.read(
                    part as u64 * self.payload.len / 2 + first * word as u64,
                    &mut plane,
                )?;
                for (sample, value) in out.chunks_exact_mut(2 * word).zip(plane.chunks_exact(word))
                {
                    sample[part * word..][..word].copy_from_slice(value);
                }
            }
            Ok(())
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        for plane_start in [0, self.payload.len / 2] {
            self.payload
                .prefetch(plane_start + range.start / 2..plane_start + range.end / 2);
        }
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.payload.verified(kind)
    }
}
