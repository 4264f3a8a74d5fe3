//! Where one block lies in its file, and comparing its checksum.

use std::fmt::Display;

use super::checksum::Crc64;
use super::header::CRC_FIELD;
use gwfs_base::error::{Error, Result};
use gwfs_storage::{ByteOrder, Source};

/// All that is needed to read one block.
#[derive(Clone, Copy, PartialEq)]
pub struct BlockPlace {
    pub number: usize,
    pub offset: u64,
    /// The bytes of its header and its comment.
    pub preamble_len: u64,
    pub data_len: u64,
    pub order: ByteOrder,
}

impl BlockPlace {
    pub fn data_start(&self) -> u64 {
        self.offset + self.preamble_len
    }

    pub fn end(&self) -> u64 {
        self.data_start() + self.data_len
    }

    /// The place `count` blocks on, if all are of this size.
    pub fn later(&self, count: usize) -> Self {
        Self {
            number: self.number + count,
            offset: self.offset + count as u64 * (self.end() - self.offset),
            ..*self
        }
    }

    pub fn damaged(&self, source: &Source, cause: impl Display) -> Error {
        damaged(source, self.number, self.offset, cause)
    }

    /// Passes the data, as stored, through `each`, and compares the checksum.
    pub fn stream_verified(&self, source: &Source, mut each: impl FnMut(&mut [u8])) -> Result<()> {
        let preamble = source.read_vec(self.offset..self.data_start())?;
        let mut crc = Crc64::after(&preamble);
        source.stream(self.data_start()..self.end(), |bytes| {
            crc.update(bytes);
            each(bytes);
        })?;
        self.compare_checksum(source, &preamble, &crc)
    }

    pub fn compare_checksum(&self, source: &Source, preamble: &[u8], crc: &Crc64) -> Result<()> {
        source
            .runtime
            .counters
            .count_decoded_block(self.data_len as usize);
        let stored = self.order.unsigned(&preamble[CRC_FIELD]);
        let found = crc.value();
        if stored == found {
            return Ok(());
        }
        Err(self.damaged(
            source,
            format_args!(
                "checksum mismatch: crc64 is {stored:016x}, but the bytes give {found:016x}"
            ),
        ))
    }
}

pub fn damaged(source: &Source, number: usize, offset: u64, cause: impl Display) -> Error {
    source.damaged(format_args!("block {number}"), offset, cause)
}
