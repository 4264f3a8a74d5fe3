//! Decoding ahead of readers who go straight through a series.
//!
//! A read does not say who makes it, so readers are told apart by where they are.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use gwfs_base::error::Result;
use gwfs_base::parallel;
use gwfs_model::{ReadKind, Samples, Series};
use gwfs_runtime::Runtime;

/// The bytes in a row from which a reader counts as going through a file. That is more than `head` reads, or a program
/// that wants a header.
const STREAK_BYTES: u64 = 192 << 10;
/// The kernel's own read-ahead arrives on several threads, and so out of order by up to this much.
const JITTER_BYTES: u64 = 8 << 20;
const AHEAD_BYTES_PER_CORE: u64 = 6 << 20;
const MOST_READERS: usize = 8;

#[derive(Default)]
struct Reader {
    position: u64,
    bytes_read: u64,
    hinted_up_to: u64,
}

pub struct ReadAhead {
    samples: Arc<dyn Samples>,
    len: u64,
    distance: u64,
    /// The one who read last comes first.
    readers: Mutex<Vec<Reader>>,
}

impl ReadAhead {
    /// The same series, read through one of these.
    pub fn with(runtime: &Runtime, series: &Series) -> Series {
        let mut distance = runtime.memory.max_block_bytes();
        if !runtime.latency.is_high() {
            distance = distance.min(parallel::cores() as u64 * AHEAD_BYTES_PER_CORE);
        }
        let samples = Arc::new(Self {
            samples: series.samples().clone(),
            len: series.byte_len(),
            distance,
            readers: Mutex::default(),
        });
        series
            .clone()
            .supplied_by(series.supply().converted(samples))
    }

    /// What to prepare after this read. It is empty as a rule.
    fn next_hint(&self, read: Range<u64>) -> Range<u64> {
        let mut readers = self.readers.lock();
        let mut reader = match readers
            .iter()
            .position(|reader| read.start.abs_diff(reader.position) <= JITTER_BYTES)
        {
            Some(index) => readers.remove(index),
            None => Reader::default(),
        };
        reader.position = reader.position.max(read.end);
        reader.bytes_read += read.end - read.start;
        let mut hint = 0..0;
        if reader.bytes_read >= STREAK_BYTES {
            hint = reader.hinted_up_to.max(read.end)..self.len.min(reader.position + self.distance);
            reader.hinted_up_to = hint.end;
        }
        readers.insert(0, reader);
        readers.truncate(MOST_READERS);
        hint
    }
}

impl Samples for ReadAhead {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let hint = self.next_hint(offset..offset + out.len() as u64);
        if !hint.is_empty() {
            self.samples.prefetch(hint);
        }
        self.samples.read(offset, out)
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        self.samples.gather(offset, width, stride, out)
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.samples.verified(kind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_readers_far_apart_are_both_read_ahead_of() {
        const PIECE: u64 = 128 << 10;
        let ahead = ReadAhead {
            samples: Arc::new(Vec::new()),
            len: 1 << 30,
            distance: 1 << 20,
            readers: Mutex::default(),
        };
        for number in 0..6 {
            for start in [0, 500 << 20] {
                let end = start + (number + 1) * PIECE;
                let hint = ahead.next_hint(end - PIECE..end);
                assert_eq!(hint.end, if number == 0 { 0 } else { end + (1 << 20) });
            }
        }
    }
}
