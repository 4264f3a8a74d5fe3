//! The bytes of a file.
//!
//! A file's length is always exact. Where it takes work to know it, that work is done once, when the length is
//! first asked for.

use std::sync::Arc;

use super::{ConcatenatedSamples, Samples};
use gwfs_base::error::Result;
use gwfs_base::once::TryOnce;

/// The cost of a file whose every few bytes are made from very many. Reading ahead in it would waste more than it
/// saves.
#[derive(Clone, Copy)]
pub struct Cost {
    /// The number of bytes at the file's start that cost nothing.
    pub header_len: u64,
    /// The rest is made in pieces of this size...
    pub piece_len: u64,
    /// ...each from this many bytes of the source.
    pub input_per_piece: u64,
}

impl Cost {
    /// Work on so many bytes of the source is not worth avoiding.
    pub const SLIGHT_INPUT: u64 = 16 << 20;

    /// How much of a read to answer at once. One from the start may be meant for the header alone.
    pub fn affordable_len(self, offset: u64, len: u64) -> u64 {
        let pieces = (offset + len)
            .saturating_sub(self.header_len)
            .div_ceil(self.piece_len);
        let is_costly = pieces.saturating_mul(self.input_per_piece) > Self::SLIGHT_INPUT;
        if offset < self.header_len && is_costly {
            self.header_len - offset
        } else {
            len
        }
    }
}

pub trait Content: Send + Sync {
    fn cost(&self) -> Option<Cost> {
        None
    }

    fn len(&self) -> Result<u64>;

    /// The length, if it takes no work. A mere listing asks for no more.
    fn known_len(&self) -> Option<u64>;

    /// Fills `out` or fails. The caller stays within the length.
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()>;

    /// The bytes of memory that it holds and that nothing else has counted.
    fn footprint(&self) -> usize {
        0
    }
}

/// Bytes whose length is known.
pub struct SizedBytes {
    pub len: u64,
    pub bytes: Arc<dyn Samples>,
    pub cost: Option<Cost>,
    footprint: usize,
}

impl SizedBytes {
    pub fn new(len: u64, bytes: Arc<dyn Samples>) -> Self {
        Self {
            len,
            bytes,
            cost: None,
            footprint: 0,
        }
    }

    pub fn in_memory(mut bytes: Vec<u8>) -> Self {
        bytes.shrink_to_fit();
        Self {
            len: bytes.len() as u64,
            cost: None,
            footprint: bytes.len(),
            bytes: Arc::new(bytes),
        }
    }

    pub fn after_header(self, header: Vec<u8>) -> Self {
        let mut whole = ConcatenatedSamples::default();
        whole.push_bytes(header);
        whole.push(self.bytes, self.len);
        whole.into()
    }
}

impl From<ConcatenatedSamples> for SizedBytes {
    fn from(pieces: ConcatenatedSamples) -> Self {
        Self {
            len: pieces.len(),
            cost: None,
            footprint: pieces.footprint(),
            bytes: Arc::new(pieces),
        }
    }
}

impl Content for SizedBytes {
    fn cost(&self) -> Option<Cost> {
        self.cost
    }

    fn len(&self) -> Result<u64> {
        Ok(self.len)
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.bytes.read(offset, out)
    }

    fn footprint(&self) -> usize {
        self.footprint
    }
}

/// A file that is measured on first use.
impl Content for TryOnce<SizedBytes> {
    fn len(&self) -> Result<u64> {
        Ok(self.get()?.len)
    }

    fn known_len(&self) -> Option<u64> {
        self.peek().map(|measured| measured.len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.get()?.read(offset, out)
    }

    fn footprint(&self) -> usize {
        self.peek().map_or(0, Content::footprint)
    }
}
