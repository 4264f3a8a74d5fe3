//! The samples of one vector, decoded through the cache.
//!
//! A vector that fits is one block. A longer one is decoded in chunks, with restart points for seeks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checksum::Checksum;
use super::codec::{DecodeFault, Decoder, Packing, Scheme, TOO_FEW};
use super::container::{Container, StructureHead, matching};
use super::layout::Structure;
use crate::base::error::{Error, Result};
use crate::memory::{Block, BlockKey, Buffer, Charge, ObjectKey};
use crate::model::{Dtype, Samples, computed, for_strides, in_whole_units};
use crate::runtime::Runtime;
use crate::runtime::options::Verify;

const CHUNK: u64 = 2 << 20;
/// The allocator has this much at hand.
const SMALL: usize = 256 << 10;
const INPUT_PIECE: u64 = 128 << 10;
const RESTART_POINTS: u64 = 64;
const RESTART_POINT_BYTES: u64 = 48 << 10;
/// Decoders kept where they stopped, one for each reader that is going through the vector.
const LIVE_DECODERS: usize = 4;
/// The kernel's reads arrive out of order, so the last chunks passed on the way to another are kept.
const KEPT_ON_THE_WAY: u64 = 3;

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

/// A decoder that stands at the start of a chunk.
struct DecoderPosition {
    decoder: Decoder,
    offset: u64,
}

/// What is remembered of a long vector.
struct LongVector {
    checksum: Result<()>,
    positions: Mutex<Positions>,
    _charge: Charge,
}

#[derive(Default)]
struct Positions {
    restarts: BTreeMap<u64, DecoderPosition>,
    live: Vec<(u64, DecoderPosition)>,
}

impl Payload {
    pub fn into_samples(self, dtype: Dtype) -> Arc<dyn Samples> {
        if !(dtype.is_complex() && self.scheme.packing == Packing::ZeroSuppression) {
            return Arc::new(self);
        }
        // All the real parts are stored first, then all the imaginary parts.
        let word = dtype.word();
        computed(dtype.size(), self.verified(false), move |first, out| {
            let mut plane = vec![0; out.len() / 2];
            for part in 0..2 {
                self.read(part as u64 * self.len / 2 + first * word as u64, &mut plane)?;
                for (sample, value) in out.chunks_exact_mut(2 * word).zip(plane.chunks_exact(word)) {
                    sample[part * word..][..word].copy_from_slice(value);
                }
            }
            Ok(())
        })
    }

    fn runtime(&self) -> &Runtime {
        &self.container.source.runtime
    }

    fn fault(&self, cause: DecodeFault) -> Error {
        self.container.damaged(&self.head, cause)
    }

    fn key(&self, chunk: u64) -> BlockKey {
        (self.container.source.id, self.stored.start, chunk)
    }

    fn is_one_block(&self) -> bool {
        // Plain samples need no decoding, so only small ones are worth a copy in the cache.
        let limit = if self.scheme.is_plain() { 1 << 20 } else { self.runtime().cache.max_block_bytes() };
        self.len <= limit && self.head.length <= 2 * limit
    }

    fn whole(&self) -> Result<Block> {
        let cache = &self.runtime().cache;
        cache.block(self.key(0), || {
            let _room = cache.reserve(self.head.length + self.len);
            let len = self.head.length as usize;
            if len < SMALL {
                self.decode(&mut vec![0; len])
            } else {
                cache.inputs.lend(len, |structure| self.decode(structure))?
            }
        })
    }

    /// Reads the whole FrVect into `structure`, and decodes it.
    fn decode(&self, structure: &mut [u8]) -> Result<Buffer> {
        self.container.source.read_at(self.head.offset, structure)?;
        if self.verified(false) {
            let (covered, stored) = structure.split_at(structure.len() - 4);
            matching(self.container.order.unsigned(stored) as u32, Checksum::of(covered))
                .map_err(|fault| self.fault(fault))?;
        }
        let stored =
            (self.stored.start - self.head.offset) as usize..(self.stored.end - self.head.offset) as usize;
        let mut samples = Buffer::zeroed(self.len as usize)?;
        self.scheme.decode(&structure[stored], &mut samples).map_err(|fault| self.fault(fault))?;
        self.runtime().counters.decoded(samples.len());
        Ok(samples)
    }

    /// The checksum is compared once, before any sample is served. That is a pass over the stored bytes,
    /// but some fifty times quicker than inflating them.
    fn progress(&self) -> Result<Arc<LongVector>> {
        let (cache, source) = (&self.runtime().cache, &self.container.source);
        let progress = cache.object(&ObjectKey::Numbered(source.id, "vector", self.stored.start), || {
            let compare = || {
                self.container.compare_checksum(
                    &mut self.container.cursor(source, 4),
                    &self.head,
                    Structure::FrVect,
                )
            };
            let checksum = match self.verified(false).then(compare) {
                Some(Err(error)) => Err(error.into_damage()?),
                _ => Ok(()),
            };
            let points = if self.scheme.packing == Packing::Zlib {
                RESTART_POINTS.min(self.len / CHUNK + 1)
            } else {
                0
            };
            Ok(LongVector {
                checksum,
                positions: Mutex::default(),
                _charge: cache.charge((points * RESTART_POINT_BYTES) as usize),
            })
        })?;
        progress.checksum.clone().map(|()| progress)
    }

    fn chunk(&self, wanted: u64) -> Result<Block> {
        let cache = &self.runtime().cache;
        let progress = self.progress()?;
        if let Some(block) = cache.cached_block(self.key(wanted)) {
            return Ok(block);
        }
        let mut positions = progress.positions.lock();
        if let Some(block) = cache.cached_block(self.key(wanted)) {
            return Ok(block);
        }
        let spacing = self.len.div_ceil(CHUNK * RESTART_POINTS);
        let (mut chunk, mut position) = match positions.nearest(wanted) {
            Some(nearest) => nearest,
            None => (
                0,
                DecoderPosition {
                    decoder: Decoder::new(self.scheme).map_err(|f| self.fault(f))?,
                    offset: self.stored.start,
                },
            ),
        };
        loop {
            let buffer = self.decode_chunk(chunk, &mut position)?;
            let block = (chunk + KEPT_ON_THE_WAY >= wanted).then(|| cache.put_block(self.key(chunk), buffer));
            chunk += 1;
            if chunk % spacing == 0
                && let Some(decoder) = position.decoder.fork()
            {
                positions.restarts.insert(chunk, DecoderPosition { decoder, offset: position.offset });
            }
            if let Some(block) = block.filter(|_| chunk > wanted) {
                positions.live.insert(0, (chunk, position));
                positions.live.truncate(LIVE_DECODERS);
                // Whoever waits for the chunk just made goes before whoever wants the next.
                parking_lot::MutexGuard::unlock_fair(positions);
                return Ok(block);
            }
        }
    }

    fn decode_chunk(&self, chunk: u64, position: &mut DecoderPosition) -> Result<Buffer> {
        let mut out = Buffer::zeroed(CHUNK.min(self.len - chunk * CHUNK) as usize)?;
        let mut piece = vec![0; INPUT_PIECE as usize];
        let mut filled = 0;
        loop {
            let input = &mut piece[..INPUT_PIECE.min(self.stored.end - position.offset) as usize];
            self.container.source.read_at(position.offset, input)?;
            let (consumed, produced) =
                position.decoder.unpack(input, &mut out[filled..]).map_err(|f| self.fault(f))?;
            (position.offset, filled) = (position.offset + consumed as u64, filled + produced);
            if filled == out.len() {
                break;
            }
            if consumed + produced == 0 {
                return Err(self.fault(TOO_FEW.into()));
            }
        }
        if (chunk + 1) * CHUNK >= self.len {
            let rest = self
                .container
                .source
                .read_vec(position.offset..self.stored.end.min(position.offset + INPUT_PIECE))?;
            position.decoder.end(&rest).map_err(|fault| self.fault(fault))?;
        }
        position.decoder.settle(&mut out);
        self.runtime().counters.decoded(out.len());
        Ok(out)
    }
}

impl Positions {
    /// The last position that is not past `chunk`.
    fn nearest(&mut self, chunk: u64) -> Option<(u64, DecoderPosition)> {
        let restart = self.restarts.range(..=chunk).next_back();
        let floor = restart.map_or(0, |(at, _)| *at);
        let live = self.live.iter().enumerate().filter(|(_, (at, _))| (floor..=chunk).contains(at));
        if let Some((index, _)) = live.max_by_key(|(_, (at, _))| *at) {
            return Some(self.live.remove(index));
        }
        let (at, position) = restart?;
        Some((*at, DecoderPosition { decoder: position.decoder.fork()?, offset: position.offset }))
    }
}

impl Samples for Payload {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        if self.is_one_block() {
            out.copy_from_slice(&self.whole()?[offset as usize..][..out.len()]);
            Ok(())
        } else if self.scheme.is_plain() {
            self.progress()?;
            in_whole_units(self.scheme.word, offset, out, |first, words| {
                self.container.source.read_at(self.stored.start + first * self.scheme.word as u64, words)?;
                self.scheme.order.to_little(words, self.scheme.word);
                Ok(())
            })
        } else {
            for_strides(CHUNK, offset, out, |chunk, offset, out| {
                out.copy_from_slice(&self.chunk(chunk)?[offset as usize..][..out.len()]);
                Ok(())
            })
        }
    }

    fn prefetch(&self, range: Range<u64>) {
        if self.scheme.is_plain() || range.is_empty() {
            return;
        }
        let whole = self.is_one_block();
        let chunks = if whole { 0..1 } else { range.start / CHUNK..range.end.div_ceil(CHUNK) };
        for chunk in chunks.filter(|chunk| !self.runtime().cache.expects_block(self.key(*chunk))) {
            let payload = self.clone();
            self.runtime()
                .in_background(move || drop(if whole { payload.whole() } else { payload.chunk(chunk) }));
        }
    }

    fn verified(&self, _gathered: bool) -> bool {
        self.head.checksummed && self.container.verify() != Verify::Never
    }
}
