//! Many small parts of one file, fetched together so that the reads of them cost no call to the storage.
//!
//! Their bytes are one block of the cache. Once that has been evicted, each part is read by itself again.

use std::ops::Range;
use std::sync::{Arc, Weak};

use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_base::ids::unique_id;
use gwfs_memory::{BlockKey, Buffer, Memory, MemoryNeed};

/// The bytes between two parts are read with them if they are no more than this, which costs less than another call.
const LONGEST_GAP: u64 = 8 << 10;

/// Bytes of the file that are fetched by one read, and their place in the block.
pub struct Stretch {
    pub offset: u64,
    pub in_block: Range<usize>,
}

pub struct Excerpts {
    block: Weak<Buffer>,
    /// The stretches, in the order of the file.
    stretches: Vec<Stretch>,
    _charge: Charge,
}

impl Excerpts {
    /// Has `fill` read the stretches that hold these parts of a file into their block. None if they would take too much
    /// of the cache.
    pub fn fetch(
        memory: &Memory,
        parts: Vec<Range<u64>>,
        fill: impl FnOnce(&[Stretch], &mut [u8]) -> Result<()>,
    ) -> Result<Option<Self>> {
        let mut stretches = Vec::new();
        let mut len = 0;
        for in_file in merged(parts) {
            let in_block = len..len + (in_file.end - in_file.start) as usize;
            len = in_block.end;
            stretches.push(Stretch {
                offset: in_file.start,
                in_block,
            });
        }
        if len == 0 || len as u64 > memory.max_block_bytes() {
            return Ok(None);
        }
        let key = BlockKey::new(unique_id(), 0);
        let block = memory.block(key, MemoryNeed::Reading(len as u64), || {
            let mut bytes = Buffer::zeroed(len)?;
            fill(&stretches, &mut bytes)?;
            Ok(bytes)
        })?;
        Ok(Some(Self {
            block: Arc::downgrade(&block),
            _charge: memory.charge(size_of_val(&stretches[..])),
            stretches,
        }))
    }

    /// Gives `work` some bytes of the file. None if they are not all here.
    pub fn with<T>(&self, part: Range<u64>, work: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let begun = self
            .stretches
            .partition_point(|stretch| stretch.offset <= part.start);
        let Stretch { offset, in_block } = self.stretches[..begun].last()?;
        let within = (part.start - offset) as usize..(part.end - offset) as usize;
        let block = self.block.upgrade()?;
        Some(work(block[in_block.clone()].get(within)?))
    }
}

/// The parts in order, with those that lie close together as one.
fn merged(mut parts: Vec<Range<u64>>) -> Vec<Range<u64>> {
    parts.retain(|part| !part.is_empty());
    parts.sort_unstable_by_key(|part| part.start);
    let mut all: Vec<Range<u64>> = Vec::new();
    for part in parts {
        match all.last_mut() {
            Some(last) if part.start <= last.end + LONGEST_GAP => last.end = last.end.max(part.end),
            _ => all.push(part),
        }
    }
    all
}
