//! Files that are compressed whole, with gzip, bzip2, xz or zstd.
//!
//! Such a file is a run of members, each with its own checksum. Tape and block devices pad files with
//! zeros, so zeros after a member are passed over, as gzip(1) does.

use std::io::{self, BufRead, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;

/// The most memory that an xz member may ask for. `xz -9` needs 65 MiB.
const XZ_MEMORY: u64 = 256 << 20;
/// Few documents shrink by more than this.
const HIGH_RATIO: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Compression {
    /// The usual endings of the names of such files.
    pub const EXTENSIONS: [&str; 4] = [".gz", ".bz2", ".xz", ".zst"];

    /// Tells by the first bytes of a file.
    pub fn detect(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [b'B', b'Z', b'h', ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // The second form is a skippable frame, with which pzstd begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    /// What messages call the compressed bytes.
    pub fn stream_name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip stream",
            Self::Bzip2 => "bzip2 stream",
            Self::Xz => "xz stream",
            Self::Zstd => "zstd stream",
        }
    }

    /// The memory that expanding a file of this size takes, roughly. A window is touched only as far as the text reaches.
    pub fn working_bytes(self, stored_len: u64) -> u64 {
        let largest_usual_window = match self {
            Self::Gzip => 0,
            Self::Bzip2 => 4 << 20,
            Self::Xz => 64 << 20,
            Self::Zstd => 128 << 20,
        };
        stored_len
            .saturating_mul(HIGH_RATIO)
            .min(largest_usual_window)
    }

    pub fn reader<R: BufRead>(self, input: R) -> io::Result<Decompressor<R>> {
        Ok(Decompressor {
            compression: self,
            member: Some(CompressedMember::start(self, input)?),
        })
    }
}

/// Expands a small gzip file in one step. None unless it is one sound member of at most `most_bytes`.
///
/// A streaming decoder takes longer to set up than such a file takes to expand, and thousands of them in a row
/// leave the heap in pieces. It remains the one that judges every other file, and tells what is wrong with it.
pub fn gunzip_at_once(stored: &[u8], most_bytes: usize) -> Option<Vec<u8>> {
    let trailer = stored.last_chunk::<8>()?;
    let len = u32::from_le_bytes(*trailer.last_chunk()?) as usize;
    if len > most_bytes {
        return None;
    }
    let mut expanded = vec![0; len];
    let outcome = libdeflater::Decompressor::new().gzip_decompress(stored, &mut expanded);
    if outcome != Ok(len) {
        return None;
    }
    // Only the first member was read. It is the last too if its trailer is found nowhere but at the end.
    let mut checksum = flate2::Crc::new();
    checksum.update(&expanded);
    let is_own_trailer = trailer.starts_with(&checksum.sum().to_le_bytes());
    let is_only_at_end =
        memchr::memmem::find(stored, trailer) == Some(stored.len() - trailer.len());
    (is_own_trailer && is_only_at_end).then_some(expanded)
}

/// A decoder for one member. It consumes no byte past that member's end.
enum CompressedMember<R: BufRead> {
    Gzip(Box<GzDecoder<R>>),
    Bzip2(BzDecoder<R>),
    Xz(XzDecoder<R>),
    Zstd(zstd::Decoder<'static, R>),
}

impl<R: BufRead> CompressedMember<R> {
    fn start(compression: Compression, input: R) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(Box::new(GzDecoder::new(input))),
            Compression::Bzip2 => Self::Bzip2(BzDecoder::new(input)),
            Compression::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY, 0)?;
                Self::Xz(XzDecoder::new_stream(input, stream))
            }
            Compression::Zstd => Self::Zstd(zstd::Decoder::with_buffer(input)?.single_frame()),
        })
    }

    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Gzip(decoder) => decoder.read(out),
            Self::Bzip2(decoder) => decoder.read(out),
            Self::Xz(decoder) => decoder.read(out),
            Self::Zstd(decoder) => decoder.read(out),
        }
    }

    fn into_input(self) -> R {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
        }
    }
}

/// Reads all the members of a file, one after another.
pub struct Decompressor<R: BufRead> {
    compression: Compression,
    /// The member of the stream that is being expanded. None after the last member.
    member: Option<CompressedMember<R>>,
}

impl<R: BufRead> Read for Decompressor<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(mut member) = self.member.take() {
            let result = member.read(out);
            if !matches!(result, Ok(0)) || out.is_empty() {
                self.member = Some(member);
                return result;
            }
            let mut input = member.into_input();
            skip_zeros(&mut input)?;
            if !input.fill_buf()?.is_empty() {
                self.member = Some(CompressedMember::start(self.compression, input)?);
            }
        }
        Ok(0)
    }
}

fn skip_zeros(input: &mut impl BufRead) -> io::Result<()> {
    loop {
        let zeros = input
            .fill_buf()?
            .iter()
            .take_while(|byte| **byte == 0)
            .count();
        if zeros == 0 {
            return Ok(());
        }
        input.consume(zeros);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn gzip(text: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn only_a_single_sound_member_is_expanded_at_once() {
        let member = gzip(b"first");
        assert_eq!(gunzip_at_once(&member, 5).unwrap(), b"first");
        assert_eq!(gunzip_at_once(&member, 4), None);
        assert_eq!(gunzip_at_once(&member[..member.len() - 1], 1 << 20), None);
        for rest in [gzip(b"first"), gzip(b"other"), gzip(b""), vec![0; 8]] {
            assert_eq!(gunzip_at_once(&[&member[..], &rest].concat(), 99), None);
        }
    }
}
