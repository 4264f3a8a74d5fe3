//! Parts of a remote file, at their own offsets in an unlinked temporary file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::Memory;
use super::spill::failed;
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_base::limits;

pub struct PartialCopy {
    file: File,
    written: Mutex<Written>,
}

struct Written {
    ranges: RangeSet<u64>,
    bytes: Charge,
}

impl Written {
    /// Where the bytes that are here from `offset` on end.
    fn end_from(&self, offset: u64) -> u64 {
        self.ranges.get(&offset).map_or(offset, |range| range.end)
    }
}

impl PartialCopy {
    pub fn new(memory: &Memory) -> Result<Self> {
        let written = Written {
            ranges: RangeSet::new(),
            bytes: memory.copied_bytes.charge(0),
        };
        Ok(Self {
            file: tempfile::tempfile().map_err(failed)?,
            written: Mutex::new(written),
        })
    }

    pub fn has(&self, offset: u64) -> bool {
        self.written.lock().end_from(offset) > offset
    }

    /// Fills as much of the start of `out` as is here, and gives its length.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        let here = self.written.lock().end_from(offset) - offset;
        let len = here.min(out.len() as u64) as usize;
        self.file
            .read_exact_at(&mut out[..len], offset)
            .map_err(failed)?;
        Ok(len)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        if self.written.lock().bytes.total() + bytes.len() as u64 > limits::COPIED_BYTES {
            let limit = limits::in_bytes(limits::COPIED_BYTES);
            return Err(failed(format_args!(
                "downloads pass the limit of {limit} in all"
            )));
        }
        self.file.write_all_at(bytes, offset).map_err(failed)?;
        let mut written = self.written.lock();
        written.bytes.grow(bytes.len() as u64);
        if !bytes.is_empty() {
            written.ranges.insert(offset..offset + bytes.len() as u64);
        }
        Ok(())
    }
}
