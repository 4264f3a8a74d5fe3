//! The bounds-checked cursor through which binary structures are parsed.
//!
//! No length that comes from a file can make it read past the end of the structure that it is in.

use std::fmt::Display;
use std::ops::Range;
use std::rc::Rc;

use super::Source;
use gwfs_base::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    pub fn name(self) -> &'static str {
        match self {
            Self::Little => "little",
            Self::Big => "big",
        }
    }

    /// Turns words of this order into little-endian ones.
    pub fn to_little(self, bytes: &mut [u8], word: usize) {
        fn reverse<const N: usize>(bytes: &mut [u8]) {
            for word in bytes.as_chunks_mut::<N>().0 {
                word.reverse();
            }
        }
        match (self, word) {
            (Self::Big, 2) => reverse::<2>(bytes),
            (Self::Big, 4) => reverse::<4>(bytes),
            (Self::Big, 8) => reverse::<8>(bytes),
            _ => {}
        }
    }

    /// An unsigned number of up to eight bytes.
    #[inline(always)]
    pub fn unsigned(self, bytes: &[u8]) -> u64 {
        let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        match self {
            Self::Little => bytes.iter().rev().fold(0, append),
            Self::Big => bytes.iter().fold(0, append),
        }
    }
}

/// Reads one structure at a time. Its buffer outlives the structure, so neighbours share a read.
#[derive(Clone)]
pub struct Cursor<'a> {
    pub source: &'a Source,
    pub order: ByteOrder,
    structure: &'a str,
    bounds: Range<u64>,
    position: u64,
    /// Shared with clones until either moves on.
    buffer: Rc<Vec<u8>>,
    buffered_from: u64,
    pub read_size: u64,
}

impl<'a> Cursor<'a> {
    pub fn new(source: &'a Source, order: ByteOrder, read_size: u64) -> Self {
        let bounds = 0..source.len();
        Self {
            source,
            order,
            structure: "file",
            bounds,
            position: 0,
            buffer: Rc::default(),
            buffered_from: 0,
            read_size,
        }
    }

    /// Moves to the start of a structure. Errors name it, and reading stops at its end.
    pub fn enter(&mut self, structure: &'a str, bounds: Range<u64>) {
        self.structure = structure;
        self.position = bounds.start;
        self.bounds = bounds.start..bounds.end.min(self.source.len());
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn remaining(&self) -> u64 {
        self.bounds.end.saturating_sub(self.position)
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        self.source
            .damaged(self.structure, self.bounds.start, cause)
    }

    #[inline(always)]
    pub fn skip(&mut self, len: u64) -> Result<()> {
        if len > self.remaining() {
            return Err(self.overrun(len));
        }
        self.position += len;
        Ok(())
    }

    #[cold]
    fn overrun(&self, len: u64) -> Error {
        let whose = if self.bounds.end == self.source.len() {
            "the file"
        } else {
            "the structure"
        };
        self.damaged(format_args!(
            "{len} bytes are needed at byte {}, but {whose} ends first",
            self.position
        ))
    }

    /// The caller bounds `len` if it comes from the file.
    #[inline(always)]
    pub fn take(&mut self, len: u64) -> Result<&[u8]> {
        let start = self.position;
        self.skip(len)?;
        if start < self.buffered_from
            || self.position > self.buffered_from + self.buffer.len() as u64
        {
            self.refill(start, len)?;
        }
        Ok(&self.buffer[(start - self.buffered_from) as usize..][..len as usize])
    }

    #[cold]
    fn refill(&mut self, start: u64, len: u64) -> Result<()> {
        let buffer = Rc::make_mut(&mut self.buffer);
        buffer.resize(
            len.max(self.read_size)
                .min(self.source.len().saturating_sub(start)) as usize,
            0,
        );
        self.buffered_from = start;
        let result = self.source.read_at(start, buffer);
        if result.is_err() {
            // What a failed read has left must not be served later.
            buffer.clear();
        }
        result
    }

    #[inline(always)]
    pub fn unsigned(&mut self, bytes: u64) -> Result<u64> {
        let order = self.order;
        Ok(order.unsigned(self.take(bytes)?))
    }

    #[inline(always)]
    pub fn u16(&mut self) -> Result<u16> {
        self.unsigned(2).map(|value| value as u16)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.unsigned(4).map(|value| value as u32)
    }

    #[inline(always)]
    pub fn u64(&mut self) -> Result<u64> {
        self.unsigned(8)
    }

    pub fn f64(&mut self) -> Result<f64> {
        self.u64().map(f64::from_bits)
    }
}
