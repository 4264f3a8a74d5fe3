//! The Fourier bins of some blocks of one file, as rows. They are read past the cache.
//!
//! A block's checksum is compared once, when it is first needed: a source cannot change while it is open. The
//! rows hold next to nothing for each block, since a join keeps those of every file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::checksum::Crc64;
use super::header::SftHeader;
use super::place::BlockPlace;
use super::preambles::blocks_per_turn;
use gwfs_base::error::Result;
use gwfs_base::single_flight::SingleFlight;
use gwfs_memory::BlockKey;
use gwfs_model::{MOST_HINTED_PIECES, ReadKind, Samples, for_strides, in_whole_units};
use gwfs_runtime::{Runtime, Threads, Verify};
use gwfs_storage::{ReadAt, Source};

/// A block of this size is read in several requests.
const LONG_BLOCK_BYTES: u64 = 2 << 20;
const FLOAT_BYTES: usize = 4;

enum Places {
    /// Successive blocks of one size, from this one on.
    Even(BlockPlace),
    Listed(Vec<BlockPlace>),
}

struct StoredRows {
    source: Arc<Source>,
    places: Places,
    /// A bit for each row whose checksum has passed.
    verified: Vec<AtomicU64>,
    /// Readers of one long block wait for each other here, and do not each read all of it.
    verifying: [SingleFlight; 8],
}

pub struct BlockRows {
    /// All the blocks agree with it, but for their times, comments and byte order.
    pub header: SftHeader,
    stored: Arc<StoredRows>,
}

impl BlockRows {
    /// The rows of some blocks of one file. There is at least one place.
    pub fn new(source: &Arc<Source>, header: SftHeader, places: Vec<BlockPlace>) -> Self {
        let verified = (0..places.len().div_ceil(64))
            .map(|_| AtomicU64::new(0))
            .collect();
        let is_even = places
            .iter()
            .enumerate()
            .all(|(row, place)| *place == places[0].later(row));
        let places = if is_even {
            Places::Even(places[0])
        } else {
            Places::Listed(places)
        };
        Self {
            header,
            stored: Arc::new(StoredRows {
                source: source.clone(),
                places,
                verified,
                verifying: Default::default(),
            }),
        }
    }

    pub fn file_name(&self) -> &str {
        self.stored.source.file_name()
    }

    /// The bytes that a row's comment takes, with the NULs after it.
    pub fn comment_room(&self, row: usize) -> u64 {
        self.stored.place(row).preamble_len - self.header.len()
    }

    /// Up to its first NUL.
    pub fn comment(&self, row: usize) -> Result<Vec<u8>> {
        let place = self.stored.place(row);
        let mut comment = self
            .stored
            .source
            .read_vec(place.offset + self.header.len()..place.data_start())?;
        comment.truncate(comment.iter().take_while(|byte| **byte != 0).count());
        Ok(comment)
    }

    pub fn runtime(&self) -> &Runtime {
        &self.stored.source.runtime
    }

    pub fn footprint(&self) -> usize {
        let listed = match &self.stored.places {
            Places::Even(_) => 0,
            Places::Listed(places) => size_of_val(&places[..]),
        };
        size_of::<Self>()
            + size_of::<StoredRows>()
            + listed
            + size_of_val(&self.stored.verified[..])
    }

    fn fill(&self, read: ReadAt, offset: u64, out: &mut [u8], kind: ReadKind) -> Result<()> {
        let is_verified = self.verified(kind);
        // Swapping bytes needs whole numbers.
        in_whole_units(FLOAT_BYTES, offset, out, |first, out| {
            for_strides(
                self.header.data_len(),
                FLOAT_BYTES as u64 * first,
                out,
                |row, offset, out| {
                    let place = self.stored.place(row as usize);
                    read(place.data_start() + offset, out)?;
                    if is_verified {
                        self.stored.verify(read, row as usize, out)?;
                    }
                    place.order.to_little(out, FLOAT_BYTES);
                    Ok(())
                },
            )
        })
    }
}

impl StoredRows {
    fn place(&self, row: usize) -> BlockPlace {
        match &self.places {
            Places::Even(first) => first.later(row),
            Places::Listed(places) => places[row],
        }
    }

    /// `just_read` is some of the row as it is stored. If it is all, the row is not read again.
    fn verify(&self, read: ReadAt, row: usize, just_read: &[u8]) -> Result<()> {
        let bit = 1 << (row % 64);
        let has_passed = || self.verified[row / 64].load(Ordering::Acquire) & bit != 0;
        if has_passed() {
            return Ok(());
        }
        let place = self.place(row);
        if just_read.len() as u64 == place.data_len {
            let mut preamble = vec![0; place.preamble_len as usize];
            read(place.offset, &mut preamble)?;
            let mut crc = Crc64::after(&preamble);
            crc.update(just_read);
            place.compare_checksum(&self.source, &preamble, &crc)?;
        } else {
            let _guard = self.verifying[row % self.verifying.len()].lock()?;
            if !has_passed() {
                place.stream_verified(&self.source, |_| ())?;
                self.verified[row / 64].fetch_or(bit, Ordering::Release);
            }
        }
        self.verified[row / 64].fetch_or(bit, Ordering::Release);
        Ok(())
    }
}

impl Samples for BlockRows {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.stored
            .source
            .read_many(|read| self.fill(read, offset, out, ReadKind::WholeRows))
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        let runtime = self.runtime();
        let rows_per_turn = blocks_per_turn(runtime);
        let turns = out.chunks_mut(rows_per_turn as usize * width).enumerate();
        runtime.map_io(turns, |(turn, out)| {
            let rows = turn as u64 * rows_per_turn..;
            self.stored.source.read_many(|read| {
                for (part, row) in out.chunks_mut(width).zip(rows) {
                    self.fill(read, offset + row * stride, part, ReadKind::PartsOfRows)?;
                }
                Ok(())
            })
        })?;
        Ok(())
    }

    /// A long block has to be read once more for its checksum. That can be done before the reader gets to it.
    /// On slow storage that is worth doing for any block, as it leaves the bytes in the kernel's cache.
    fn prefetch(&self, range: Range<u64>) {
        let row_bytes = self.header.data_len();
        let is_worth_it = row_bytes > LONG_BLOCK_BYTES || self.runtime().latency.is_high();
        if !is_worth_it || !self.verified(ReadKind::WholeRows) {
            return;
        }
        let source = &self.stored.source;
        let rows = range.start.div_ceil(row_bytes)..range.end.div_ceil(row_bytes);
        for row in rows.take(MOST_HINTED_PIECES) {
            let stored = self.stored.clone();
            let key = BlockKey::new(source.id, stored.place(row as usize).offset);
            source
                .runtime
                .background
                .prepare(key, Threads::AsLatencyNeeds, move || {
                    stored
                        .source
                        .read_many(|read| stored.verify(read, row as usize, &[]))
                });
        }
    }

    fn verified(&self, kind: ReadKind) -> bool {
        let is_wanted = match self.stored.source.runtime.settings.verify {
            Verify::Always => true,
            Verify::Auto => kind == ReadKind::WholeRows,
            Verify::Never => false,
        };
        is_wanted && self.header.has_checksum()
    }
}
