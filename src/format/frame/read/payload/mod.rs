//! The samples of one vector, decoded through the cache.
//!
//! A vector that fits is one block, and a longer one is decoded in chunks. In either case no sample is served before a
//! checksum over it has been compared.

mod long;
mod stretches;

use std::ops::Range;
use std::sync::Arc;

pub use long::LongVectors;

use super::checksum::Checksum;
use super::codec::{DecodeFault, Packing, Scheme};
use super::container::{Container, matching};
use super::record::StructureHead;
use gwfs_base::error::{Error, Result};
use gwfs_memory::{BlockKey, Buffer, CachedBlock, MemoryNeed};
use gwfs_model::{Dtype, ReadKind, Samples, for_strides, in_whole_units};
use gwfs_runtime::{Runtime, Threads, Verify};

/// Plain samples need no decoding, so only a vector up to this size is worth a copy in the cache.
const PLAIN_BLOCK_BYTES: u64 = 1 << 20;
/// The most bytes that are decoded sooner than they are handed to another thread.
const SLIGHT_BYTES: u64 = 8 << 10;
/// The saved index keeps restart points and checksums of vectors that are longer than this when decoded.
const LONG_FOR_INDEX: u64 = 8 << 20;

#[derive(Clone)]
pub struct Payload {
    pub container: Arc<Container>,
    /// The head of the FrVect, whose checksum covers the payload.
    pub head: StructureHead,
    pub stored: Range<u64>,
    pub scheme: Scheme,
    /// Bytes when decoded.
    pub len: u64,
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

    /// Whether [`Self::moved_to`] makes the one of the other.
    pub fn differs_only_in_place(&self, other: &Self) -> bool {
        let moved = self.moved_to(other.stored.clone());
        let kind =
            |head: &StructureHead| (head.offset, head.length, head.checksummed, head.id.class);
        (kind(&moved.head), self.scheme, self.len) == (kind(&other.head), other.scheme, other.len)
    }

    /// The payload of a like vector, which is stored there.
    pub fn moved_to(&self, stored: Range<u64>) -> Self {
        let before = self.stored.start - self.head.offset;
        let after = self.head.end() - self.stored.end;
        let head = StructureHead {
            offset: stored.start.saturating_sub(before),
            length: before + (stored.end - stored.start) + after,
            ..self.head
        };
        Self {
            head,
            stored,
            ..self.clone()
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
        self.len <= limit && self.head.length <= 2 * limit && !self.is_for_index()
    }

    pub fn is_for_index(&self) -> bool {
        self.len > LONG_FOR_INDEX && self.runtime().index().is_some()
    }

    /// `stored` is the field as it is in the file.
    fn compare_checksums(&self, stored: &[u8], computed: u32) -> Result<()> {
        let stored = self.container.order.unsigned(stored) as u32;
        matching(stored, computed).map_err(|fault| self.fault(fault))
    }

    fn whole(&self) -> Result<CachedBlock> {
        let memory = &self.runtime().memory;
        let need = MemoryNeed::Reading(self.head.length + self.len);
        memory.block(self.key(0), need, || {
            memory
                .input_buffers
                .with_one(self.head.length as usize, |structure| {
                    self.decode(structure)
                })?
        })
    }

    /// Reads the whole FrVect into `structure`, and decodes it.
    fn decode(&self, structure: &mut [u8]) -> Result<Buffer> {
        self.container.source.read_at(self.head.offset, structure)?;
        let mut samples = Buffer::zeroed(self.len as usize)?;
        self.decode_into(structure, &mut samples)?;
        Ok(samples)
    }

    /// `structure` is the whole FrVect.
    fn decode_into(&self, structure: &[u8], samples: &mut [u8]) -> Result<()> {
        if self.is_verified() {
            let (covered, stored) = structure.split_at(structure.len() - 4);
            self.compare_checksums(stored, Checksum::compute(covered))?;
        }
        let start = (self.stored.start - self.head.offset) as usize;
        let end = (self.stored.end - self.head.offset) as usize;
        self.scheme
            .decode(&structure[start..end], samples)
            .map_err(|fault| self.fault(fault))?;
        self.runtime().counters.count_decoded_block(samples.len());
        Ok(())
    }

    fn read_plain(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let vector = self.long_vector()?;
        let sums = vector.sums()?;
        let Scheme { word, order, .. } = self.scheme;
        in_whole_units(word, offset, out, |first, words| {
            self.read_stored(sums, self.stored.start + first * word as u64, words)?;
            order.to_little(words, word);
            Ok(())
        })
    }
}

impl Samples for Payload {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        // Decoding a slight vector that is in memory costs less than caching it does.
        if self.len <= SLIGHT_BYTES && out.len() as u64 == self.len {
            let structure = self.head.offset..self.head.end();
            let decode = |structure: &[u8]| self.decode_into(structure, out);
            if let Some(outcome) = self.container.source.with_excerpt(structure, decode) {
                return outcome;
            }
        }
        if self.is_one_block() {
            out.copy_from_slice(&self.whole()?[offset as usize..][..out.len()]);
            return Ok(());
        }
        if self.scheme.is_plain() {
            return self.read_plain(offset, out);
        }
        for_strides(self.chunk_bytes(), offset, out, |chunk, offset, out| {
            out.copy_from_slice(&self.chunk(chunk)?[offset as usize..][..out.len()]);
            Ok(())
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        let runtime = self.runtime();
        let is_one_block = self.is_one_block();
        // If decoding is next to no work, all that can be saved is a wait for the storage.
        let takes_work = !self.scheme.is_plain() && self.len > SLIGHT_BYTES;
        let is_worth_it = takes_work || (is_one_block && runtime.latency.is_high());
        if !is_worth_it || range.is_empty() {
            return;
        }
        let (chunks, threads) = if is_one_block {
            (0..1, Threads::AsLatencyNeeds)
        } else {
            // The chunks of one vector may have to be decoded in turn, so no extra thread should be spent on them.
            (
                range.start / self.chunk_bytes()..range.end.div_ceil(self.chunk_bytes()),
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

/// Complex samples from a zero-suppressed vector, which stores all the real parts first, and then all the imaginary
/// parts.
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
