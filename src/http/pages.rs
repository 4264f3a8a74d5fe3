//! Fetched bytes. They are blocks in the one cache, or lie in a temporary file if they are too many for it.
//!
//! A file's key stands for its URL and its version, so all who open the same version share its pages.

use std::sync::Arc;

use gwfs_base::descriptor_limit;
use gwfs_base::error::Result;
use gwfs_base::ids::unique_id;
use gwfs_memory::{BlockKey, LoadingLru, PartialCopy, Weighed};
use gwfs_runtime::Runtime;

/// The least that is fetched. It is small, since a band or a slow channel is a few bytes in every large block.
pub const PAGE: u64 = 4 << 10;
/// Copies are dropped, oldest first, while together they take more of the disk than this.
const KEPT_COPY_BYTES: u64 = 4 << 30;
/// A reader who crosses from one file to the next has both.
const MIN_COPIES: usize = 2;
/// Each copy takes a descriptor, and all get this fraction of the limit.
const DESCRIPTORS_PER_COPY: usize = 8;

pub struct Pages {
    runtime: Arc<Runtime>,
    id: u64,
    copies: LoadingLru<u64, Arc<PartialCopy>>,
}

impl Pages {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self {
            runtime: runtime.clone(),
            id: unique_id(),
            copies: LoadingLru::new(),
        }
    }

    fn key(&self, file: u64, offset: u64) -> BlockKey {
        BlockKey {
            owner: self.id,
            part: file,
            number: offset / PAGE,
        }
    }

    /// Fills as much of the start of `out` as is here, and gives its length.
    pub fn read(&self, file: u64, offset: u64, out: &mut [u8]) -> Result<usize> {
        let mut done = match self.copies.get(&file) {
            Some(copy) => copy.read_at(offset, out)?,
            None => 0,
        };
        while done < out.len() {
            let at = offset + done as u64;
            let Some(page) = self.runtime.memory.cached_block(self.key(file, at)) else {
                break;
            };
            let bytes = &page[(at % PAGE) as usize..];
            let len = bytes.len().min(out.len() - done);
            out[done..done + len].copy_from_slice(&bytes[..len]);
            done += len;
        }
        Ok(done)
    }

    pub fn has(&self, file: u64, offset: u64) -> bool {
        self.runtime.memory.expects_block(self.key(file, offset))
            || self.copies.get(&file).is_some_and(|copy| copy.has(offset))
    }

    /// `bytes` start at a page, and end at a page or with the file.
    pub fn keep_in_memory(&self, file: u64, offset: u64, bytes: &[u8]) {
        for (number, page) in bytes.chunks(PAGE as usize).enumerate() {
            let key = self.key(file, offset + number as u64 * PAGE);
            self.runtime.memory.put_block(key, page.to_vec().into());
        }
    }

    pub fn keep_on_disk(&self, file: u64, offset: u64, bytes: &[u8]) -> Result<()> {
        let new_copy = || Ok(unweighed(Arc::new(PartialCopy::new(&self.runtime.memory)?)));
        let copy = self.copies.get_or_load(&file, new_copy)?;
        self.reserve();
        copy.write_at(offset, bytes)
    }

    /// A new copy on disk, for a file that is to be downloaded whole.
    pub fn new_copy(&self) -> Result<PartialCopy> {
        self.reserve();
        PartialCopy::new(&self.runtime.memory)
    }

    pub fn keep_copy(&self, file: u64, copy: PartialCopy) {
        self.copies.put(file, unweighed(Arc::new(copy)));
        self.reserve();
    }

    fn reserve(&self) {
        let most_copies = descriptor_limit::get() / DESCRIPTORS_PER_COPY;
        self.copies.trim(|usage| {
            let is_full =
                usage.entries > most_copies || self.runtime.memory.copied_bytes() > KEPT_COPY_BYTES;
            usage.entries > MIN_COPIES && is_full
        });
    }
}

/// A copy grows, so it counts its own bytes.
fn unweighed(value: Arc<PartialCopy>) -> Weighed<Arc<PartialCopy>> {
    Weighed { value, bytes: 0 }
}
