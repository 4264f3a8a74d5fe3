//! The bytes of a file.
//!
//! A file's length is always exact. Where it takes work to know it, that work is done once, when the length is
//! first asked for.

use std::sync::Arc;

use super::{ConcatenatedSamples, Samples};
use crate::base::error::Result;
use crate::base::once::TryOnce;

pub trait Content: Send + Sync {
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
    footprint: usize,
}

impl SizedBytes {
    pub fn new(len: u64, bytes: Arc<dyn Samples>) -> Self {
        Self {
            len,
            bytes,
            footprint: 0,
        }
    }

    pub fn in_memory(mut bytes: Vec<u8>) -> Self {
        bytes.shrink_to_fit();
        Self {
            len: bytes.len() as u64,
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
            footprint: pieces.footprint(),
            bytes: Arc::new(pieces),
        }
    }
}

impl Content for SizedBytes {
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
