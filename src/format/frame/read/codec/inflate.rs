//! zlib streams: whole ones through libdeflate, long ones through a decoder whose state can be copied.
//!
//! flate2 cannot copy a decoder, so this goes to its backend's C-style interface for `inflateCopy`.

use libdeflater::{DecompressionError, Decompressor};
use libz_rs_sys as z;

use super::{DecodeFault, TOO_FEW, TOO_MANY};

const CORRUPT: &str = "the zlib stream is corrupt";

pub fn whole(input: &[u8], out: &mut [u8]) -> Result<(), DecodeFault> {
    match Decompressor::new().zlib_decompress(input, out) {
        Ok(len) if len == out.len() => Ok(()),
        Ok(_) => Err(TOO_FEW.into()),
        Err(DecompressionError::InsufficientSpace) => Err(TOO_MANY.into()),
        Err(DecompressionError::BadData) => Err(CORRUPT.into()),
    }
}

pub struct Inflate {
    /// Initialised from construction to drop, and boxed because zlib may keep its address.
    stream: Box<z::z_stream>,
    pub ended: bool,
}

// SAFETY: the stream owns its state, and its buffer pointers are followed only during `run`.
unsafe impl Send for Inflate {}

impl Inflate {
    pub fn new() -> Result<Self, DecodeFault> {
        let mut stream = Box::<z::z_stream>::default();
        // SAFETY: the stream is a valid default one, and version and size are the library's own.
        let status = unsafe {
            z::inflateInit_(
                &raw mut *stream,
                z::zlibVersion(),
                size_of::<z::z_stream>() as i32,
            )
        };
        (status == z::Z_OK)
            .then(|| Self {
                stream,
                ended: false,
            })
            .ok_or_else(|| "no memory to inflate with".into())
    }

    pub fn fork(&self) -> Option<Self> {
        let mut stream = Box::<z::z_stream>::default();
        // SAFETY: the source is initialised, and the destination is writable and owns nothing yet.
        let status = unsafe { z::inflateCopy(&raw mut *stream, &raw const *self.stream) };
        (status == z::Z_OK).then(|| Self {
            stream,
            ended: self.ended,
        })
    }

    pub fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<(usize, usize), DecodeFault> {
        if self.ended {
            return Ok((0, 0));
        }
        let [offered, room] = [input.len(), out.len()].map(|len| len.min(1 << 30) as u32);
        (self.stream.next_in, self.stream.avail_in) = (input.as_ptr(), offered);
        (self.stream.next_out, self.stream.avail_out) = (out.as_mut_ptr(), room);
        // SAFETY: the stream is initialised, and both buffers are valid for the lengths just set.
        match unsafe { z::inflate(&raw mut *self.stream, z::Z_NO_FLUSH) } {
            z::Z_OK | z::Z_BUF_ERROR => {}
            z::Z_STREAM_END => self.ended = true,
            _ => return Err(CORRUPT.into()),
        }
        Ok((
            (offered - self.stream.avail_in) as usize,
            (room - self.stream.avail_out) as usize,
        ))
    }
}

impl Drop for Inflate {
    fn drop(&mut self) {
        // SAFETY: the stream is initialised and is not used again.
        unsafe { z::inflateEnd(&raw mut *self.stream) };
    }
}
