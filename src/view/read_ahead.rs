//! Decoding ahead of a reader who is going straight through a series.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::error::Result;
use crate::model::{Samples, Series};
use crate::runtime::Runtime;

/// Reading this much in a row is more than `head` or a look at a header does.
const STREAK: u64 = 192 << 10;
/// The kernel's own read-ahead arrives on several threads, and so out of order by up to this much.
const JITTER: u64 = 8 << 20;

#[derive(Default)]
struct Reader {
    position: u64,
    streak: u64,
    hinted: u64,
}

pub struct ReadAhead {
    samples: Arc<dyn Samples>,
    len: u64,
    distance: u64,
    reader: Mutex<Reader>,
}

impl ReadAhead {
    pub fn around(runtime: &Runtime, series: &Series) -> Arc<dyn Samples> {
        let distance = runtime.cache.max_block_bytes().min(crate::base::parallel::cores() as u64 * (6 << 20));
        Arc::new(Self {
            samples: series.samples.clone(),
            len: series.byte_len(),
            distance,
            reader: Mutex::default(),
        })
    }

    fn next_hint(&self, read: Range<u64>) -> Range<u64> {
        let mut reader = self.reader.lock();
        if read.start.abs_diff(reader.position) > JITTER {
            *reader = Reader::default();
        }
        reader.position = reader.position.max(read.end);
        reader.streak += read.end - read.start;
        if reader.streak < STREAK {
            return 0..0;
        }
        let end = self.len.min(reader.position + self.distance);
        std::mem::replace(&mut reader.hinted, end).max(read.end)..end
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

    fn verified(&self, gathered: bool) -> bool {
        self.samples.verified(gathered)
    }
}
