//! Memory for blocks, and working memory that is used again.
//!
//! Fresh pages often cost more than what is done with them, so large buffers use huge pages or are reused.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use gwfs_base::error::{Error, Result};

const HUGE_PAGE: usize = 2 << 20;
/// The allocator serves less than this from memory that it has already, so pooling would gain nothing.
const POOLED_FROM: usize = 64 << 10;

/// Large buffers are mapped: they go back to the system when dropped, and huge pages spare most faults.
pub enum Buffer {
    Heap(Vec<u8>),
    Mapped { map: MmapMut, len: usize },
}

impl Buffer {
    pub fn zeroed(len: usize) -> Result<Self> {
        if len < HUGE_PAGE / 2 {
            return Ok(Self::Heap(vec![0; len]));
        }
        // The kernel aligns a map to huge pages only if its length is a whole number of them.
        let rounded = len.next_multiple_of(HUGE_PAGE);
        let size = if rounded - len <= len / 4 {
            rounded
        } else {
            len
        };
        let map = map(size)?;
        // A kernel without huge pages is only slower.
        map.advise(Advice::HugePage).ok();
        Ok(Self::Mapped { map, len })
    }

    pub fn footprint(&self) -> usize {
        match self {
            Self::Heap(bytes) => bytes.capacity(),
            Self::Mapped { map, .. } => map.len(),
        }
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(mut bytes: Vec<u8>) -> Self {
        bytes.shrink_to_fit();
        Self::Heap(bytes)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped { map, len } => &map[..*len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped { map, len } => &mut map[..*len],
        }
    }
}

/// Working memory that is handed from one job to the next.
pub struct BufferPool {
    /// The buffers that are not in use. Each is made when it is first needed.
    spare: Mutex<Vec<Option<Buffer>>>,
    len: usize,
}

impl BufferPool {
    /// Keeps up to `count` buffers of `len` bytes.
    pub fn new(count: usize, len: usize) -> Self {
        Self {
            spare: Mutex::new((0..count).map(|_| None).collect()),
            len,
        }
    }

    /// Lends `len` bytes, which hold whatever was last in them.
    pub fn with_one<T>(&self, len: usize, work: impl FnOnce(&mut [u8]) -> T) -> Result<T> {
        if len < POOLED_FROM || len > self.len {
            return Ok(work(&mut Buffer::zeroed(len)?));
        }
        let Some(spare) = self.spare.lock().pop() else {
            // Most of a crowd only waits, and these pages take no memory until they are written.
            return Ok(work(&mut map(len)?));
        };
        let mut buffer = spare.map_or_else(|| Buffer::zeroed(self.len), Ok)?;
        let result = work(&mut buffer[..len]);
        self.spare.lock().push(Some(buffer));
        Ok(result)
    }
}

fn map(len: usize) -> Result<MmapMut> {
    MmapMut::map_anon(len).map_err(|error| Error::io("memory for a block", error))
}
