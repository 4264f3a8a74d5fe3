//! The compression schemes of vector payloads.

mod inflate;
mod zero_suppression;

use serde::{Deserialize, Serialize};

use gwfs_storage::ByteOrder;
use inflate::{BlockBoundary, Inflate};
use zero_suppression::{BitPosition, ZeroSuppression};

/// Why a payload cannot be decoded. The caller adds the file and the byte.
pub type DecodeFault = String;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Raw,
    Zlib,
    Zstd,
    ZeroSuppression,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scheme {
    pub packing: Packing,
    /// The words are differences, to be summed. Zero suppression does that itself.
    pub differences: bool,
    pub order: ByteOrder,
    /// Bytes in a sample, or in one part of a complex sample.
    pub word: usize,
}

impl Scheme {
    pub fn from_code(
        code: u16,
        version: u8,
        file_order: ByteOrder,
        word: usize,
        integer: bool,
    ) -> Result<Self, DecodeFault> {
        // Little-endian writers of version 3 stored the code with its bytes swapped.
        let code = if version == 3 && code > 0x1ff {
            256 + (code >> 8)
        } else {
            code
        };
        let little = if version >= 9 { 0x8000 } else { 0x100 };
        let (packing, differences) = match (version >= 9, code & !little, word) {
            (_, 0, _) => (Packing::Raw, false),
            (false, 1, _) | (true, 2, _) => (Packing::Zlib, false),
            (false, 2, _) if version <= 4 => (Packing::Raw, true),
            (false, 3, _) | (true, 4, _) => (Packing::Zlib, true),
            (false, 5, 2) | (false, 8, 4) | (false, 10, 8) | (true, 1, _) => {
                (Packing::ZeroSuppression, false)
            }
            (false, 6, 2) if version <= 4 => (Packing::ZeroSuppression, false),
            (false, 6, _) if version <= 4 && !integer => (Packing::Zlib, false),
            (true, 8, _) => (Packing::Zstd, false),
            (true, 16, _) => (Packing::Zstd, true),
            _ => {
                return Err(format!(
                    "compression code {code} is not known for {word}-byte words in version {version}"
                ));
            }
        };
        if differences && !integer {
            return Err(format!(
                "compression code {code} takes differences, which are defined only for integers"
            ));
        }
        let order = match (packing, differences, code & little) {
            // Old FrameL did not set the bit for raw data.
            (Packing::Raw, false, _) => file_order,
            (.., 0) => ByteOrder::Big,
            _ => ByteOrder::Little,
        };
        Ok(Self {
            packing,
            differences,
            order,
            word,
        })
    }

    pub fn is_plain(&self) -> bool {
        self.packing == Packing::Raw && !self.differences
    }

    pub fn name(&self) -> &'static str {
        match (self.packing, self.differences) {
            (Packing::Raw, false) => "raw",
            (Packing::Raw, true) => "differences",
            (Packing::Zlib, false) => "gzip",
            (Packing::Zlib, true) => "differences, gzip",
            (Packing::Zstd, false) => "zstd",
            (Packing::Zstd, true) => "differences, zstd",
            (Packing::ZeroSuppression, _) => "zero suppression",
        }
    }

    /// Whether `stored` bytes can hold `decoded` ones at all.
    pub fn can_hold(&self, stored: u64, decoded: u64) -> bool {
        match self.packing {
            Packing::Raw => stored == decoded,
            Packing::Zlib => decoded <= stored.saturating_mul(1032),
            Packing::Zstd | Packing::ZeroSuppression => decoded <= stored.saturating_mul(1 << 20),
        }
    }

    /// Decodes a whole payload. Zero-suppressed complex values come out as all real, then all imaginary parts.
    pub fn decode(&self, input: &[u8], out: &mut [u8]) -> Result<(), DecodeFault> {
        if self.packing == Packing::Zlib {
            inflate::whole(input, out)?;
            // A decoder for zlib would set up a window that is far larger than a slow channel's vector.
            let unpacked = Self {
                packing: Packing::Raw,
                ..*self
            };
            Decoder::new(unpacked)?.settle(out);
            return Ok(());
        }
        let mut decoder = Decoder::new(*self)?;
        let (consumed, produced) = decoder.unpack(input, out)?;
        if produced < out.len() {
            return Err(TOO_FEW.into());
        }
        decoder.settle(out);
        decoder.end(&input[consumed..])
    }
}

pub const TOO_FEW: &str = "the payload holds fewer samples than nData";
const TOO_MANY: &str = "the payload holds more samples than nData";

enum DecoderState {
    Raw,
    Zlib(Inflate),
    Zstd {
        decoder: zstd::stream::raw::Decoder<'static>,
        ended: bool,
    },
    ZeroSuppression(ZeroSuppression),
}

/// What it takes to go on decoding in another process. It is part of the stored format.
#[derive(Serialize, Deserialize)]
pub struct RestartPoint {
    /// The offset of the next input.
    pub input: u64,
    /// The bytes to unpack and drop first, since a zlib stream can be taken up only between its blocks.
    pub skipped_output: u64,
    sum: u64,
    state: RestartState,
}

#[derive(Serialize, Deserialize)]
enum RestartState {
    Raw,
    Zlib(BlockBoundary),
    ZeroSuppression(BitPosition),
}

/// Decodes a payload piece by piece.
pub struct Decoder {
    scheme: Scheme,
    state: DecoderState,
    sum: u64,
}

impl Decoder {
    pub fn new(scheme: Scheme) -> Result<Self, DecodeFault> {
        let state = match scheme.packing {
            Packing::Raw => DecoderState::Raw,
            Packing::Zlib => DecoderState::Zlib(Inflate::new()?),
            Packing::Zstd => DecoderState::Zstd {
                decoder: zstd::stream::raw::Decoder::new().map_err(|e| e.to_string())?,
                ended: false,
            },
            Packing::ZeroSuppression => {
                DecoderState::ZeroSuppression(ZeroSuppression::new(scheme.word, scheme.order))
            }
        };
        Ok(Self {
            scheme,
            state,
            sum: 0,
        })
    }

    /// Has the decoder keep restart points. Without this, a decoder for zlib has none to give.
    pub fn keep_restart_points(&mut self) {
        if let DecoderState::Zlib(inflate) = &mut self.state {
            inflate.notes_boundaries = true;
        }
    }

    /// `input` is the offset that this decoder has come to. Zstandard has no restart points.
    pub fn restart_point(&self, input: u64) -> Option<RestartPoint> {
        let (state, (consumed_since, produced_since)) = match &self.state {
            DecoderState::Raw => (RestartState::Raw, (0, 0)),
            DecoderState::Zlib(inflate) => {
                let boundary = inflate.last_boundary.clone()?;
                (RestartState::Zlib(boundary), inflate.since_boundary)
            }
            DecoderState::Zstd { .. } => return None,
            DecoderState::ZeroSuppression(state) => {
                (RestartState::ZeroSuppression(state.position()), (0, 0))
            }
        };
        Some(RestartPoint {
            input: input - consumed_since,
            skipped_output: produced_since,
            sum: self.sum,
            state,
        })
    }

    /// A decoder that goes on from a restart point. None if the point cannot be one of this scheme.
    pub fn resume(scheme: Scheme, point: &RestartPoint) -> Option<Self> {
        let state = match (&point.state, scheme.packing) {
            (RestartState::Raw, Packing::Raw) => DecoderState::Raw,
            (RestartState::Zlib(boundary), Packing::Zlib) => {
                DecoderState::Zlib(Inflate::resume(boundary)?)
            }
            (RestartState::ZeroSuppression(position), Packing::ZeroSuppression) => {
                let start = ZeroSuppression::new(scheme.word, scheme.order);
                DecoderState::ZeroSuppression(start.moved_to(position)?)
            }
            _ => return None,
        };
        Some(Self {
            scheme,
            state,
            sum: point.sum,
        })
    }

    /// A restart point for this process. Zstandard's state cannot be copied.
    pub fn fork(&self) -> Option<Self> {
        let state = match &self.state {
            DecoderState::Raw => DecoderState::Raw,
            DecoderState::Zlib(inflate) => DecoderState::Zlib(inflate.fork()?),
            DecoderState::Zstd { .. } => return None,
            DecoderState::ZeroSuppression(state) => DecoderState::ZeroSuppression(state.clone()),
        };
        Some(Self {
            scheme: self.scheme,
            state,
            sum: self.sum,
        })
    }

    /// Goes on until `input` or `out` is used up, and gives the bytes consumed and produced.
    pub fn unpack(&mut self, input: &[u8], out: &mut [u8]) -> Result<(usize, usize), DecodeFault> {
        match &mut self.state {
            DecoderState::Raw => {
                let len = input.len().min(out.len());
                out[..len].copy_from_slice(&input[..len]);
                Ok((len, len))
            }
            DecoderState::Zlib(inflate) => inflate.run(input, out),
            DecoderState::Zstd { decoder, ended } => {
                let mut consumed = 0;
                let mut produced = 0;
                loop {
                    let run = zstd::stream::raw::Operation::run_on_buffers(
                        decoder,
                        &input[consumed..],
                        &mut out[produced..],
                    );
                    let status = run.map_err(|error| format!("zstd: {error}"))?;
                    if status.bytes_read + status.bytes_written == 0 {
                        return Ok((consumed, produced));
                    }
                    *ended = status.remaining == 0;
                    consumed += status.bytes_read;
                    produced += status.bytes_written;
                }
            }
            DecoderState::ZeroSuppression(state) => state.run(input, out),
        }
    }

    /// Turns whole words from `unpack` into little-endian samples.
    pub fn settle(&mut self, words: &mut [u8]) {
        fn running_sum<const W: usize>(words: &mut [u8], mut sum: u64) -> u64 {
            for word in words.as_chunks_mut::<W>().0 {
                let mut wide = [0; 8];
                wide[..W].copy_from_slice(word);
                sum = sum.wrapping_add(u64::from_le_bytes(wide));
                word.copy_from_slice(&sum.to_le_bytes()[..W]);
            }
            sum
        }
        if self.scheme.packing != Packing::ZeroSuppression {
            self.scheme.order.to_little(words, self.scheme.word);
        }
        self.sum = match (self.scheme.differences, self.scheme.word) {
            (false, _) => 0,
            (_, 1) => running_sum::<1>(words, self.sum),
            (_, 2) => running_sum::<2>(words, self.sum),
            (_, 4) => running_sum::<4>(words, self.sum),
            _ => running_sum::<8>(words, self.sum),
        };
    }

    /// Checks that the stream ends after the last sample, and compares the stream's own checksum.
    pub fn end(&mut self, rest: &[u8]) -> Result<(), DecodeFault> {
        if matches!(
            self.state,
            DecoderState::Raw | DecoderState::ZeroSuppression(_)
        ) {
            return Ok(());
        }
        let (_, produced) = self.unpack(rest, &mut [0])?;
        match &self.state {
            _ if produced > 0 => Err(TOO_MANY.into()),
            DecoderState::Zlib(inflate) if inflate.ended => Ok(()),
            DecoderState::Zstd { ended: true, .. } => Ok(()),
            _ => Err("the compressed stream is cut short".into()),
        }
    }
}

/// Decodes `input` whole and in pieces, with a restart in the middle. Both must agree.
pub fn exercise_codecs(data: &[u8]) {
    let [code, word, words, piece, input @ ..] = data else {
        return;
    };
    let (version, code) = [
        (8, 257),
        (8, 3),
        (4, 2),
        (9, 1),
        (9, 0x8001),
        (9, 0x8008),
        (9, 16),
    ][usize::from(*code) % 7];
    let scheme = Scheme::from_code(code, version, ByteOrder::Little, 1 << (word % 4), true)
        .expect("a known code");
    let mut whole = vec![0; usize::from(*words) * scheme.word];
    if scheme.decode(input, &mut whole).is_err() {
        return;
    }
    let (mut decoder, mut consumed) = (Decoder::new(scheme).expect("a decoder"), 0);
    for expected in whole.chunks((usize::from(*piece) + 1) * scheme.word) {
        let mut out = vec![0; expected.len()];
        // libdeflate forgives some malformed streams that zlib refuses.
        let Ok((used, produced)) = decoder.unpack(&input[consumed..], &mut out) else {
            return;
        };
        decoder.settle(&mut out);
        assert_eq!(&out[..produced], expected);
        (consumed, decoder) = (consumed + used, decoder.fork().unwrap_or(decoder));
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn zlib(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    fn decode(code: u16, version: u8, input: &[u8], len: usize) -> Result<Vec<u8>, DecodeFault> {
        let mut out = vec![0; len];
        Scheme::from_code(code, version, ByteOrder::Little, 2, true)?
            .decode(input, &mut out)
            .map(|()| out)
    }

    #[test]
    fn differences_wrap_in_either_byte_order_and_every_packing() {
        let (little, big, sums) = (
            [0xff, 0x7f, 1, 0, 0, 0x80],
            [0x7f, 0xff, 0, 1, 0x80, 0],
            [0xff, 0x7f, 0, 0x80, 0, 0],
        );
        assert_eq!(decode(259, 8, &zlib(&little), 6).unwrap(), sums);
        assert_eq!(decode(3, 8, &zlib(&big), 6).unwrap(), sums);
        assert_eq!(decode(258, 4, &little, 6).unwrap(), sums);
        assert_eq!(decode(0x0300, 3, &zlib(&little), 6).unwrap(), sums);
        assert_eq!(decode(0x8004, 9, &zlib(&little), 6).unwrap(), sums);
        assert_eq!(
            decode(16, 9, &zstd::encode_all(&big[..], 1).unwrap(), 6).unwrap(),
            sums
        );
    }

    #[test]
    fn a_stream_must_hold_exactly_its_samples() {
        for (code, version, input) in [
            (257, 8, zlib(&[1; 64])),
            (0x8008, 9, zstd::encode_all(&[1; 64][..], 1).unwrap()),
        ] {
            assert_eq!(decode(code, version, &input, 64).unwrap(), [1; 64]);
            assert_eq!(decode(code, version, &input, 62).unwrap_err(), TOO_MANY);
            assert_eq!(decode(code, version, &input, 66).unwrap_err(), TOO_FEW);
            assert!(decode(code, version, &input[..input.len() - 1], 64).is_err());
        }
    }

    #[test]
    fn codes_that_mean_nothing_for_the_word_or_version_are_refused() {
        for (code, version) in [
            (264, 8),
            (262, 8),
            (265, 8),
            (258, 8),
            (257, 9),
            (0x8003, 9),
        ] {
            assert!(
                decode(code, version, &[0; 8], 8)
                    .unwrap_err()
                    .contains("not known"),
                "{code}"
            );
        }
    }

    /// Noise, runs and stored blocks give boundaries at every bit, and long matches across them.
    #[test]
    fn a_saved_restart_point_gives_the_rest_and_still_checks_the_stream() {
        let mut random = fastrand::Rng::with_seed(9);
        let mut plain = Vec::new();
        while plain.len() < 3 << 20 {
            let (len, spread) = (random.usize(1..90_000), [1, 4, 255][random.usize(0..3)]);
            plain.extend((0..len).map(|_| random.u8(0..=spread)));
        }
        let mut stream = flate2::write::ZlibEncoder::new(Vec::new(), Default::default());
        stream.write_all(&plain).unwrap();
        let input = stream.finish().unwrap();
        let mut wrong_adler = input.clone();
        *wrong_adler.last_mut().unwrap() ^= 1;
        let scheme = Scheme::from_code(257, 8, ByteOrder::Little, 1, true).unwrap();

        let mut decoder = Decoder::new(scheme).unwrap();
        decoder.keep_restart_points();
        let (mut consumed, mut produced) = (0, 0);
        while produced + 200_000 < plain.len() {
            let piece = &input[consumed..input.len().min(consumed + random.usize(1..50_000))];
            let step = decoder.unpack(piece, &mut vec![0; 100_000]).unwrap();
            (consumed, produced) = (consumed + step.0, produced + step.1);
            let point = decoder.restart_point(consumed as u64).unwrap();
            let from = produced - point.skipped_output as usize;
            let rest_of = |input: &[u8]| {
                let mut resumed = Decoder::resume(scheme, &point).unwrap();
                let (input, mut out) =
                    (&input[point.input as usize..], vec![0; plain.len() - from]);
                let (used, _) = resumed.unpack(input, &mut out)?;
                resumed.end(&input[used..]).map(|()| out)
            };
            assert!(rest_of(&input).unwrap() == plain[from..]);
            assert!(rest_of(&wrong_adler).is_err());
            assert!(rest_of(&input[..input.len() - 1]).is_err());
        }
    }

    #[test]
    fn inflating_in_pieces_from_restart_points_equals_the_whole() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..100 {
            let (word, words) = (random.u8(0..4), random.u8(..));
            let bytes: Vec<u8> = (0..usize::from(words) << word)
                .map(|_| random.u8(0..4))
                .collect();
            exercise_codecs(
                &[
                    &[random.u8(0..2), word, words, random.u8(0..20)],
                    &zlib(&bytes)[..],
                ]
                .concat(),
            );
        }
    }
}
