//! Many small parts of one file, fetched together so that the reads of them cost no call to the storage.
//!
//! Their bytes are one block of the cache. Once that has been evicted, each part is read by itself again.

use std::ops::Range;
use std::sync::{Arc, Weak};

use super::Source;
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_base::ids::unique_id;
use gwfs_memory::{BlockKey, Buffer, MemoryNeed};

/// The bytes between two parts are read with them if they are no more than this, which costs less than another call.
const LONGEST_GAP: u64 = 8 << 10;

struct Stretch {
    in_file: Range<u64>,
    start_in_block: usize,
}

pub struct Excerpts {
    block: Weak<Buffer>,
    /// In the order of the file.
    stretches: Vec<Stretch>,
    _charge: Charge,
}

impl Excerpts {
    /// Fills `out` from an offset of the file. False if the excerpts lack any of those bytes.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> bool {
        let end = offset.saturating_add(out.len() as u64);
        let number = self
            .stretches
            .partition_point(|stretch| stretch.in_file.end < end);
        let stretch = self.stretches.get(number);
        let stretch = stretch.filter(|stretch| stretch.in_file.start <= offset);
        let (Some(stretch), Some(block)) = (stretch, self.block.upgrade()) else {
            return false;
        };
        let start = stretch.start_in_block + (offset - stretch.in_file.start) as usize;
        out.copy_from_slice(&block[start..][..out.len()]);
        true
    }
}

impl Source {
    /// Fetches these parts of the file, in place of any that were fetched before. They may overlap or pass its end.
    pub fn fetch_excerpts(&self, parts: Vec<Range<u64>>) -> Result<()> {
        let memory = &self.runtime.memory;
        let mut stretches = Vec::new();
        let mut len = 0;
        for in_file in merged(parts, self.len()) {
            let start_in_block = len;
            len += (in_file.end - in_file.start) as usize;
            stretches.push(Stretch {
                in_file,
                start_in_block,
            });
        }
        if len == 0 || len as u64 > memory.max_block_bytes() {
            return Ok(());
        }
        let fetch = || {
            let mut bytes = Buffer::zeroed(len)?;
            self.read_many(|read| {
                for Stretch {
                    in_file,
                    start_in_block,
                } in &stretches
                {
                    let count = (in_file.end - in_file.start) as usize;
                    read(in_file.start, &mut bytes[*start_in_block..][..count])?;
                }
                Ok(())
            })?;
            Ok(bytes)
        };
        let key = BlockKey::new(unique_id(), 0);
        let block = memory.block(key, MemoryNeed::Reading(len as u64), fetch)?;
        *self.excerpts.write() = Some(Box::new(Excerpts {
            block: Arc::downgrade(&block),
            _charge: memory.charge(size_of_val(&stretches[..])),
            stretches,
        }));
        Ok(())
    }
}

/// The parts in order and within the file, with those that lie close together as one.
fn merged(mut parts: Vec<Range<u64>>, file_len: u64) -> Vec<Range<u64>> {
    parts.retain(|part| part.start < file_len);
    parts.sort_unstable_by_key(|part| part.start);
    let mut all: Vec<Range<u64>> = Vec::new();
    for part in parts {
        let end = part.end.min(file_len);
        match all.last_mut() {
            Some(last) if part.start <= last.end + LONGEST_GAP => last.end = last.end.max(end),
            _ => all.push(part.start..end),
        }
    }
    all
}
