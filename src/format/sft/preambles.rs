//! Reading the header and comment of each block, ahead of the walk that needs them.
//!
//! Each header tells where the next one is, so a plain walk waits for the storage once for each block. But blocks
//! are nearly always of one size, and then many headers can be fetched side by side. A wrong guess is only wasted.

use std::ops::Range;

use gwfs_base::error::Result;
use gwfs_base::parallel::chunks;
use gwfs_runtime::Runtime;
use gwfs_storage::{ReadAt, Source};

/// The most that is fetched ahead at a time.
const BATCH_BYTES: u64 = 1 << 20;
/// Fewer blocks than this are simply walked.
const FEW_BLOCKS: u64 = 8;

/// The blocks that one thread takes at a time, to read a little of each. On fast storage, that is over in a microsecond.
pub fn blocks_per_turn(runtime: &Runtime) -> u64 {
    if runtime.latency.is_high() { 1 } else { 256 }
}

/// The starts of evenly spaced blocks.
#[derive(Default)]
struct Batch {
    offsets: Range<u64>,
    block_len: u64,
    /// The bytes that were fetched of each.
    width: usize,
    bytes: Vec<u8>,
}

pub struct Preambles<'a> {
    source: &'a Source,
    read: ReadAt<'a>,
    batch: Batch,
    has_guessed_wrong: bool,
}

impl<'a> Preambles<'a> {
    pub fn new(source: &'a Source, read: ReadAt<'a>) -> Self {
        Self {
            source,
            read,
            batch: Batch::default(),
            has_guessed_wrong: false,
        }
    }

    /// Fills `out` from the start of the block at `offset`.
    pub fn read(&mut self, offset: u64, out: &mut [u8]) -> Result<()> {
        let batch = &self.batch;
        if batch.offsets.contains(&offset) {
            let distance = offset - batch.offsets.start;
            if distance.is_multiple_of(batch.block_len) && out.len() <= batch.width {
                let start = (distance / batch.block_len) as usize * batch.width;
                out.copy_from_slice(&batch.bytes[start..][..out.len()]);
                return Ok(());
            }
            self.has_guessed_wrong = true;
        }
        (self.read)(offset, out)
    }

    /// Fetches `width` bytes of each of the next blocks, if from `offset` on the file looks like blocks of `block_len`.
    pub fn expect(&mut self, offset: u64, block_len: u64, width: u64) -> Result<()> {
        let bytes_left = self.source.len() - offset;
        let count = (bytes_left / block_len).min(BATCH_BYTES / width);
        let looks_even = bytes_left.is_multiple_of(block_len) && width <= block_len;
        let is_fetched = self.batch.offsets.contains(&offset);
        if self.has_guessed_wrong || is_fetched || !looks_even || count < FEW_BLOCKS {
            return Ok(());
        }
        let source = self.source;
        let turn_blocks = blocks_per_turn(&source.runtime);
        let mut bytes = vec![0; (count * width) as usize];
        let turns =
            chunks(0..count, turn_blocks).zip(bytes.chunks_mut((turn_blocks * width) as usize));
        source.runtime.map_io(turns, |(numbers, bytes)| {
            source.read_many(|read| {
                for (number, out) in numbers.zip(bytes.chunks_mut(width as usize)) {
                    read(offset + number * block_len, out)?;
                }
                Ok(())
            })
        })?;
        self.batch = Batch {
            offsets: offset..offset + count * block_len,
            block_len,
            width: width as usize,
            bytes,
        };
        Ok(())
    }
}
