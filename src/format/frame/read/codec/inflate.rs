//! zlib streams: whole ones through libdeflate, long ones through a decoder whose state can be copied.
//!
//! flate2 can neither copy a decoder nor stop one between blocks, so this goes to its backend's C-style interface.

use std::cell::RefCell;

use libdeflater::{DecompressionError, Decompressor};
use libz_rs_sys as z;
use serde::{Deserialize, Serialize};

use super::{DecodeFault, TOO_FEW, TOO_MANY};

const CORRUPT: &str = "the zlib stream is corrupt";
const WINDOW_BITS: i32 = 15;
const WINDOW_BYTES: usize = 1 << WINDOW_BITS;
/// Noting a boundary copies the window, so after one the next is passed over for so many bytes.
const BETWEEN_BOUNDARIES: u64 = 16 << 10;
/// The bit that `inflate` sets in `data_type` when it stops between two blocks.
const AT_BOUNDARY: i32 = 128;
const IN_LAST_BLOCK: i32 = 64;
const UNUSED_BITS: i32 = 63;

thread_local! {
    /// Making one takes a good part of the time that a slow channel's vector does.
    static DECOMPRESSOR: RefCell<Decompressor> = RefCell::new(Decompressor::new());
}

pub fn whole(input: &[u8], out: &mut [u8]) -> Result<(), DecodeFault> {
    match DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.zlib_decompress(input, out)) {
        Ok(len) if len == out.len() => Ok(()),
        Ok(_) => Err(TOO_FEW.into()),
        Err(DecompressionError::InsufficientSpace) => Err(TOO_MANY.into()),
        Err(DecompressionError::BadData) => Err(CORRUPT.into()),
    }
}

/// All that a decoder knows between two blocks. It is part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct BlockBoundary {
    /// The last byte that was consumed, and how many of its high bits belong to the next block.
    last_byte: u8,
    unused_bits: u8,
    adler: u32,
    #[serde(with = "serde_bytes")]
    window: Vec<u8>,
}

/// zlib takes up only a bare deflate stream in the middle, and so leaves the checksum at its end to us.
#[derive(Clone)]
struct OwnChecksum {
    adler: u32,
    /// The bytes of the stored checksum that have come so far. None before the last block has ended.
    trailer: Option<Vec<u8>>,
}

pub struct Inflate {
    /// Initialised from construction to drop, and boxed because zlib may keep its address.
    stream: Box<z::z_stream>,
    pub ended: bool,
    pub notes_boundaries: bool,
    pub last_boundary: Option<BlockBoundary>,
    /// The bytes consumed and produced.
    pub since_boundary: (u64, u64),
    last_byte: u8,
    own_checksum: Option<OwnChecksum>,
}

// SAFETY: the stream owns its state, and its buffer pointers are followed only during `inflate_once`.
unsafe impl Send for Inflate {}

impl Inflate {
    pub fn new() -> Result<Self, DecodeFault> {
        Self::with_window_bits(WINDOW_BITS).ok_or_else(|| "no memory to inflate with".into())
    }

    fn with_window_bits(bits: i32) -> Option<Self> {
        let mut stream = Box::<z::z_stream>::default();
        let size = size_of::<z::z_stream>() as i32;
        // SAFETY: the stream is a valid default one, and version and size are the library's own.
        let status = unsafe { z::inflateInit2_(&raw mut *stream, bits, z::zlibVersion(), size) };
        (status == z::Z_OK).then(|| Self::around(stream))
    }

    fn around(stream: Box<z::z_stream>) -> Self {
        Self {
            stream,
            ended: false,
            notes_boundaries: false,
            last_boundary: None,
            since_boundary: (0, 0),
            last_byte: 0,
            own_checksum: None,
        }
    }

    pub fn resume(boundary: &BlockBoundary) -> Option<Self> {
        if boundary.unused_bits > 7 || boundary.window.len() > WINDOW_BYTES {
            return None;
        }
        let mut inflate = Self::with_window_bits(-WINDOW_BITS)?;
        let stream = &raw mut *inflate.stream;
        let bits = i32::from(boundary.unused_bits);
        let value = i32::from(boundary.last_byte) >> (8 - bits);
        let window = &boundary.window;
        // SAFETY: the stream is initialised, and the window is valid for its length.
        let statuses = unsafe {
            [
                z::inflatePrime(stream, bits, value),
                z::inflateSetDictionary(stream, window.as_ptr(), window.len() as u32),
            ]
        };
        inflate.notes_boundaries = true;
        inflate.last_byte = boundary.last_byte;
        inflate.own_checksum = Some(OwnChecksum {
            adler: boundary.adler,
            trailer: None,
        });
        (statuses == [z::Z_OK; 2]).then_some(inflate)
    }

    /// The copy has no last boundary, which would nearly double its size.
    pub fn fork(&self) -> Option<Self> {
        let mut stream = Box::<z::z_stream>::default();
        // SAFETY: the source is initialised, and the destination is writable and owns nothing yet.
        let status = unsafe { z::inflateCopy(&raw mut *stream, &raw const *self.stream) };
        let mut copy = (status == z::Z_OK).then(|| Self::around(stream))?;
        copy.ended = self.ended;
        copy.notes_boundaries = self.notes_boundaries;
        copy.last_byte = self.last_byte;
        copy.own_checksum = self.own_checksum.clone();
        Some(copy)
    }

    /// Goes on until `input` or `out` is used up, and gives the bytes consumed and produced.
    pub fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<(usize, usize), DecodeFault> {
        let (mut consumed, mut produced) = (0, 0);
        while !self.ended {
            if let Some(own) = &mut self.own_checksum
                && let Some(trailer) = &mut own.trailer
            {
                let len = (4 - trailer.len()).min(input.len() - consumed);
                trailer.extend(&input[consumed..][..len]);
                self.ended = trailer.len() == 4;
                if self.ended && *trailer != own.adler.to_be_bytes() {
                    return Err(CORRUPT.into());
                }
                return Ok((consumed + len, produced));
            }
            let (step, may_go_on) = self.inflate_once(&input[consumed..], &mut out[produced..])?;
            consumed += step.0;
            produced += step.1;
            if !may_go_on {
                break;
            }
        }
        Ok((consumed, produced))
    }

    /// Calls `inflate` once. Gives the bytes that it took and made, and whether it has stopped only because a block or
    /// the stream has ended.
    fn inflate_once(
        &mut self,
        input: &[u8],
        out: &mut [u8],
    ) -> Result<((usize, usize), bool), DecodeFault> {
        let [offered, room] = [input.len(), out.len()].map(|len| len.min(1 << 30) as u32);
        (self.stream.next_in, self.stream.avail_in) = (input.as_ptr(), offered);
        (self.stream.next_out, self.stream.avail_out) = (out.as_mut_ptr(), room);
        let flush = match self.notes_boundaries {
            true => z::Z_BLOCK,
            false => z::Z_NO_FLUSH,
        };
        // SAFETY: the stream is initialised, and both buffers are valid for the lengths just set.
        let status = unsafe { z::inflate(&raw mut *self.stream, flush) };
        if !matches!(status, z::Z_OK | z::Z_BUF_ERROR | z::Z_STREAM_END) {
            return Err(CORRUPT.into());
        }
        let consumed = (offered - self.stream.avail_in) as usize;
        let produced = (room - self.stream.avail_out) as usize;
        self.since_boundary.0 += consumed as u64;
        self.since_boundary.1 += produced as u64;
        if let Some(byte) = input[..consumed].last() {
            self.last_byte = *byte;
        }
        let has_ended = status == z::Z_STREAM_END;
        match &mut self.own_checksum {
            Some(own) => {
                // SAFETY: so many bytes have just been written there.
                let adler = unsafe { z::adler32_z(own.adler.into(), out.as_ptr(), produced) };
                own.adler = adler as u32;
                own.trailer = has_ended.then(Vec::new);
            }
            None => self.ended = has_ended,
        }
        let is_at_boundary = self.notes_boundaries && self.stream.data_type & AT_BOUNDARY != 0;
        if is_at_boundary {
            self.note_boundary();
        }
        Ok(((consumed, produced), is_at_boundary || has_ended))
    }

    fn note_boundary(&mut self) {
        let unused_bits = self.stream.data_type & UNUSED_BITS;
        let is_too_soon =
            self.last_boundary.is_some() && self.since_boundary.1 < BETWEEN_BOUNDARIES;
        if is_too_soon || unused_bits > 7 || self.stream.data_type & IN_LAST_BLOCK != 0 {
            return;
        }
        let (mut window, mut len) = (vec![0; WINDOW_BYTES], 0);
        // SAFETY: the stream is initialised, and no window is larger than this buffer.
        let status = unsafe {
            z::inflateGetDictionary(&raw const *self.stream, window.as_mut_ptr(), &raw mut len)
        };
        if status != z::Z_OK {
            return;
        }
        window.truncate(len as usize);
        let adler_by_zlib = self.stream.adler as u32;
        self.last_boundary = Some(BlockBoundary {
            last_byte: self.last_byte,
            unused_bits: unused_bits as u8,
            adler: self
                .own_checksum
                .as_ref()
                .map_or(adler_by_zlib, |own| own.adler),
            window,
        });
        self.since_boundary = (0, 0);
    }
}

impl Drop for Inflate {
    fn drop(&mut self) {
        // SAFETY: the stream is initialised and is not used again.
        unsafe { z::inflateEnd(&raw mut *self.stream) };
    }
}
