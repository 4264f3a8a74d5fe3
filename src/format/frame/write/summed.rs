//! The samples of a vector that is being written, with their checksum.
//!
//! The checksum of the vector and that of the whole file both cover the samples. So that the samples are made only once,
//! the CRC of every range that is read is kept, and only the ranges that nobody has read are made for the checksum.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::frame::read::checksum::Checksum;
use gwfs_base::error::Result;
use gwfs_base::job;
use gwfs_base::single_flight::SingleFlight;
use gwfs_model::Samples;

/// What nobody has read is made this many bytes at a time.
const BATCH_BYTES: u64 = 1 << 20;

/// A reader who jumps about would leave ranges without end. The ranges past this number are made again when needed.
const MOST_RANGES: usize = 32;

pub struct SummedSamples {
    samples: Arc<dyn Samples>,
    len: u64,
    /// The checksums of the ranges that have been read, by their offsets. No two of the ranges touch.
    summed: Mutex<BTreeMap<u64, Checksum>>,
    /// One thread at a time makes what is missing.
    completing: SingleFlight,
}

impl SummedSamples {
    pub fn new(samples: Arc<dyn Samples>, len: u64) -> Self {
        Self {
            samples,
            len,
            summed: Mutex::default(),
            completing: SingleFlight::default(),
        }
    }

    /// The checksum of all the samples. If this is interrupted, the next call goes on from where it stopped.
    pub fn checksum(&self) -> Result<Checksum> {
        let _only_thread = self.completing.lock()?;
        let mut buffer = Vec::new();
        loop {
            let summed = self.summed.lock();
            let from_start = summed.get(&0).copied().unwrap_or_else(Checksum::new);
            let missing = first_gap(&summed, from_start.len()..self.len);
            drop(summed);
            if missing.is_empty() {
                return Ok(from_start);
            }
            job::check()?;
            buffer.resize((missing.end - missing.start).min(BATCH_BYTES) as usize, 0);
            self.read(missing.start, &mut buffer)?;
        }
    }

    /// Takes in the bytes that have been read at `offset`, as far as they are new.
    fn add(&self, offset: u64, bytes: &[u8]) {
        let mut summed = self.summed.lock();
        let end = offset + bytes.len() as u64;
        let mut gap = first_gap(&summed, offset..end);
        while !gap.is_empty() {
            let before = summed.range(..gap.start).next_back();
            let (start, mut sum) = match before {
                Some((start, sum)) if start + sum.len() == gap.start => (*start, *sum),
                _ if gap.start > 0 && summed.len() >= MOST_RANGES => return,
                _ => (gap.start, Checksum::new()),
            };
            sum = sum.with(&bytes[(gap.start - offset) as usize..(gap.end - offset) as usize]);
            if let Some(after) = summed.remove(&gap.end) {
                sum = sum.followed_by(after);
            }
            summed.insert(start, sum);
            gap = first_gap(&summed, gap.end..end);
        }
    }
}

/// The first part of `range` that none of the `summed` ranges covers. It is empty if they cover all of it.
fn first_gap(summed: &BTreeMap<u64, Checksum>, range: Range<u64>) -> Range<u64> {
    let covering = summed.range(..=range.start).next_back();
    let start = covering.map_or(range.start, |(start, sum)| {
        range.start.max(start + sum.len())
    });
    let next = summed.range(start..).next();
    start..next.map_or(range.end, |(next, _)| range.end.min(*next))
}

impl Samples for SummedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.samples.read(offset, out)?;
        self.add(offset, out);
        Ok(())
    }

    fn prefetch(&self, range: Range<u64>) {
        self.samples.prefetch(range);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_in_any_order_leave_the_checksum_that_cksum_prints() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes = Vec::from_iter((0..5000).map(|_| random.u8(..)));
        let table = crc::Crc::<u32>::new(&crc::CRC_32_CKSUM);
        let expected = table.checksum(&[&bytes[..], &5000u16.to_le_bytes()].concat());
        for reads in [0, 1, 5, 50, 500] {
            let samples = SummedSamples::new(Arc::new(bytes.clone()), 5000);
            for _ in 0..reads {
                let len = random.usize(1..=if reads == 5 { 2000 } else { 40 });
                let offset = random.u64(0..=5000 - len as u64);
                samples.read(offset, &mut vec![0; len]).unwrap();
            }
            assert!(samples.summed.lock().len() <= MOST_RANGES + 1);
            assert_eq!(
                samples.checksum().unwrap().finish(),
                expected,
                "{reads} reads"
            );
        }
    }
}
