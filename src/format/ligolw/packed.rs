//! A base64 Stream. Its characters are counted once, so that any part can be decoded alone.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::Simd;
use base64::engine::general_purpose::NO_PAD;

use super::markup::StreamData;
use super::tokens::is_space;
use gwfs_base::error::{Problems, Result};
use gwfs_base::ids::unique_id;
use gwfs_base::parallel;
use gwfs_memory::{BlockKey, MemoryNeed};
use gwfs_model::{Samples, for_strides};
use gwfs_storage::ByteOrder;

/// Characters of text that are counted together.
const PIECE: u64 = 64 << 10;
/// Decoded bytes in a block: whole groups of three, and whole numbers.
const BLOCK: u64 = 384 << 10;

static ENGINE: LazyLock<Simd> =
    LazyLock::new(|| Simd::standard(NO_PAD.with_decode_allow_trailing_bits(true)));

pub struct Base64Stream {
    data: StreamData,
    title: String,
    order: ByteOrder,
    word: usize,
    /// The base64 digits up to the end of each piece.
    ends: Vec<u64>,
    id: u64,
}

fn is_digit(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() | (byte == b'+') | (byte == b'/')
}

/// Counts the bytes that pass the test. It has no branch, so that the compiler vectorises it.
#[inline(always)]
fn count(bytes: &[u8], test: impl Fn(u8) -> bool) -> usize {
    bytes.iter().map(|byte| u32::from(test(*byte))).sum::<u32>() as usize
}

/// How many bytes at the start are digits or white space.
fn clean_len(bytes: &[u8]) -> usize {
    let is_clean = |byte| is_digit(byte) | is_space(byte);
    if count(bytes, is_clean) == bytes.len() {
        return bytes.len();
    }
    bytes.iter().take_while(|byte| is_clean(**byte)).count()
}

impl Base64Stream {
    pub fn open(
        data: StreamData,
        title: String,
        order: ByteOrder,
        word: usize,
        problems: &mut Problems,
    ) -> Result<Self> {
        let mut ends = Vec::new();
        let mut digits = 0;
        let mut has_ended = false;
        for piece in parallel::chunks(data.range.clone(), PIECE) {
            let bytes = data.text.read(piece.clone())?;
            let good = if has_ended { 0 } else { clean_len(&bytes) };
            has_ended |= good < bytes.len();
            digits += count(&bytes[..good], is_digit) as u64;
            ends.push(digits);
            if let Some(stray) = bytes[good..]
                .iter()
                .position(|byte| *byte != b'=' && !is_space(*byte))
            {
                problems.push(data.text.damaged(
                    &title,
                    piece.start + (good + stray) as u64,
                    "this is not base64, or follows its end",
                ));
                break;
            }
        }
        Ok(Self {
            data,
            title,
            order,
            word,
            ends,
            id: unique_id(),
        })
    }

    fn digits(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    pub fn len(&self) -> u64 {
        self.digits() * 3 / 4
    }

    fn decode(&self, block: u64) -> Result<Vec<u8>> {
        let start = self.data.range.start;
        let first = block * BLOCK / 3 * 4;
        let count = (BLOCK.min(self.len() - block * BLOCK) * 4).div_ceil(3) as usize;
        let piece = self.ends.partition_point(|end| *end <= first);
        let skip = (first - piece.checked_sub(1).map_or(0, |before| self.ends[before])) as usize;
        let mut digits = Vec::with_capacity(skip + count + PIECE as usize);
        for range in parallel::chunks(start + piece as u64 * PIECE..self.data.range.end, PIECE) {
            let bytes = self.data.text.read(range)?;
            for line in bytes.split(|byte| is_space(*byte)) {
                digits.extend_from_slice(line);
            }
            if digits.len() >= skip + count {
                break;
            }
        }
        let wanted = digits
            .get(skip..skip + count)
            .ok_or_else(|| self.data.text.source.changed())?;
        let mut bytes = ENGINE
            .decode(wanted)
            .map_err(|error| self.data.text.damaged(&self.title, start, error))?;
        self.order.to_little(&mut bytes, self.word);
        self.data
            .text
            .runtime()
            .counters
            .count_decoded_block(bytes.len());
        Ok(bytes)
    }
}

impl Samples for Base64Stream {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_strides(BLOCK, offset, out, |number, offset, out| {
            let memory = &self.data.text.runtime().memory;
            let block = memory.block(
                BlockKey::new(self.id, number),
                MemoryNeed::Reading(3 * BLOCK),
                || Ok(self.decode(number)?.into()),
            )?;
            out.copy_from_slice(&block[offset as usize..][..out.len()]);
            Ok(())
        })
    }
}
