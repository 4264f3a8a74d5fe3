//! Zero suppression: differences, packed in blocks at the width that each block needs.

use serde::{Deserialize, Serialize};

use super::DecodeFault;
use gwfs_base::simd::with_avx2;
use gwfs_storage::ByteOrder;

/// Can stop after any value, and go on with more input.
#[derive(Clone)]
pub struct ZeroSuppression {
    word: usize,
    order: ByteOrder,
    /// Values per block; 0 until it has been read.
    block: usize,
    /// Bits of the first word of the input that are used up.
    bit: usize,
    left_in_block: usize,
    /// Bits per value in this block; 0 if all its differences are zero.
    width: usize,
    sum: u64,
}

/// The fields of a decoder that change as it goes. It is part of the stored format.
#[derive(Serialize, Deserialize)]
pub struct BitPosition {
    block: u16,
    bit: u8,
    left_in_block: u16,
    width: u8,
    sum: u64,
}

/// The input from `bit` on: at least 57 bits, with zeros past the end.
#[inline(always)]
fn peek(input: &[u8], bit: usize) -> u64 {
    let rest = input.get(bit / 8..).unwrap_or_default();
    let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
        let mut bytes = [0; 8];
        bytes[..rest.len()].copy_from_slice(rest);
        bytes
    });
    u64::from_le_bytes(bytes) >> (bit % 8)
}

impl ZeroSuppression {
    pub fn new(word: usize, order: ByteOrder) -> Self {
        Self {
            word,
            order,
            block: 0,
            bit: 0,
            left_in_block: 0,
            width: 0,
            sum: 0,
        }
    }

    pub fn position(&self) -> BitPosition {
        BitPosition {
            block: self.block as u16,
            bit: self.bit as u8,
            left_in_block: self.left_in_block as u16,
            width: self.width as u8,
            sum: self.sum,
        }
    }

    /// This decoder, at another position in its input. None if no decoder of such words can be there.
    pub fn moved_to(self, position: &BitPosition) -> Option<Self> {
        let (bit, width) = (position.bit.into(), position.width.into());
        (bit < 8 * self.word && width <= 8 * self.word).then_some(Self {
            block: position.block.into(),
            bit,
            left_in_block: position.left_in_block.into(),
            width,
            sum: position.sum,
            ..self
        })
    }

    /// Gives the bytes consumed and produced, both whole words.
    pub fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<(usize, usize), DecodeFault> {
        let mut swapped = Vec::new();
        if self.order == ByteOrder::Big {
            swapped.extend(&input[..input.len() / self.word * self.word]);
            self.order.to_little(&mut swapped, self.word);
        }
        let input = if self.order == ByteOrder::Big {
            &swapped
        } else {
            input
        };
        if self.block == 0 {
            if input.len() < 2 || out.is_empty() {
                return Ok((0, 0));
            }
            self.block = usize::from(u16::from_le_bytes([input[0], input[1]]));
            self.bit = 16;
            if self.block == 0 {
                return Err("the zero-suppression block size is 0".into());
            }
        }
        let values = match self.word {
            1 => self.words::<1>(input, out),
            2 => self.words::<2>(input, out),
            4 => self.words::<4>(input, out),
            _ => self.words::<8>(input, out),
        };
        let consumed = self.bit / 8 / self.word * self.word;
        self.bit -= 8 * consumed;
        Ok((consumed, values * self.word))
    }

    fn words<const W: usize>(&mut self, input: &[u8], out: &mut [u8]) -> usize {
        let out = out.as_chunks_mut::<W>().0;
        let header = 3 + W.ilog2() as usize;
        let end = 8 * input.len();
        let mut done = 0;
        while done < out.len() {
            if self.left_in_block == 0 {
                done += self.whole_blocks(input, &mut out[done..]);
                if done == out.len() || self.bit + header > end {
                    break;
                }
                self.width = width::<W>(peek(input, self.bit));
                self.left_in_block = self.block;
                self.bit += header;
            }
            // Values of no width take no input, so there is any number of them.
            let available = (end - self.bit)
                .checked_div(self.width)
                .unwrap_or(usize::MAX);
            let count = self.left_in_block.min(out.len() - done).min(available);
            if count == 0 {
                break;
            }
            for word in &mut out[done..done + count] {
                let wide = peek(input, self.bit) & 0xffff_ffff | peek(input, self.bit + 32) << 32;
                self.sum = self.sum.wrapping_add(difference(wide, self.width));
                word.copy_from_slice(&self.sum.to_le_bytes()[..W]);
                self.bit += self.width;
            }
            done += count;
            self.left_in_block -= count;
        }
        done
    }

    /// The fast path, for the block sizes that both libraries write, away from the ends of the buffers.
    fn whole_blocks<const W: usize>(&mut self, input: &[u8], out: &mut [[u8; W]]) -> usize {
        with_avx2(
            #[inline(always)]
            || match self.block {
                8 => self.blocks_of::<W, 8>(input, out),
                12 => self.blocks_of::<W, 12>(input, out),
                _ => 0,
            },
        )
    }

    #[inline(always)]
    fn blocks_of<const W: usize, const B: usize>(
        &mut self,
        input: &[u8],
        out: &mut [[u8; W]],
    ) -> usize {
        // No block is longer than 98 bytes. Masking offsets to 7 bits then spares every bounds check.
        const WINDOW: usize = 128 + 16;
        let Self {
            mut bit, mut sum, ..
        } = *self;
        let mut done = 0;
        // As many values as one 8-byte load is sure to hold.
        let per_load = if W <= 2 { 3 } else { 1 };
        for block in out.as_chunks_mut::<B>().0 {
            let Some(window) = input.get(bit / 8..).and_then(<[u8]>::first_chunk::<WINDOW>) else {
                break;
            };
            let load = |at: usize| {
                // At least 16 bytes are left, so the zeros below are never used.
                let bytes = &window[(at / 8) & 127..];
                match W {
                    8 => {
                        (u128::from_le_bytes(*bytes.first_chunk().unwrap_or(&[0; 16])) >> (at % 8))
                            as u64
                    }
                    _ => u64::from_le_bytes(*bytes.first_chunk().unwrap_or(&[0; 8])) >> (at % 8),
                }
            };
            let width = width::<W>(load(bit % 8));
            let first = bit % 8 + 3 + W.ilog2() as usize;
            let mut bits = 0;
            for (index, word) in block.iter_mut().enumerate() {
                bits = if index % per_load == 0 {
                    load(first + index * width)
                } else {
                    bits >> width
                };
                sum = sum.wrapping_add(difference(bits, width));
                word.copy_from_slice(&sum.to_le_bytes()[..W]);
            }
            bit = bit / 8 * 8 + first + B * width;
            done += B;
        }
        self.bit = bit;
        self.sum = sum;
        done
    }
}

/// The bits per value that a block header announces.
#[inline(always)]
fn width<const W: usize>(bits: u64) -> usize {
    let header = bits as usize % (8 * W);
    header + usize::from(header != 0)
}

#[inline(always)]
fn difference(bits: u64, width: usize) -> u64 {
    let mask = u64::MAX.unbounded_shr(64 - width as u32);
    (bits & mask).wrapping_sub(mask >> 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The specification, a bit at a time.
    fn reference(input: &[u8], word: usize, count: usize) -> Option<Vec<u8>> {
        let mut bits = input
            .iter()
            .flat_map(|byte| (0..8).map(move |bit| u64::from(byte >> bit & 1)));
        let mut take = |width: u64| {
            (0..width)
                .map(|bit| Some(bits.next()? << bit))
                .sum::<Option<u64>>()
        };
        let (block, mut sum, mut out) = (take(16)? as usize, 0u64, Vec::new());
        for start in (0..count).step_by(block) {
            let header = take(3 + u64::from(word.ilog2()))?;
            for _ in 0..block.min(count - start) {
                if header > 0 {
                    sum = sum
                        .wrapping_add(take(header + 1)?)
                        .wrapping_sub((1 << header) - 1);
                }
                out.extend(&sum.to_le_bytes()[..word]);
            }
        }
        Some(out)
    }

    #[test]
    fn the_example_of_the_specification_in_both_byte_orders() {
        let words: [u16; 5] = [0x0003, 0x2D17, 0x37F8, 0x2963, 0x0025];
        let samples: Vec<u8> = [82u16, 85, 85, 81, 80, 82, 84, 85]
            .into_iter()
            .flat_map(u16::to_le_bytes)
            .collect();
        for (order, input) in [
            (ByteOrder::Little, words.map(u16::to_le_bytes)),
            (ByteOrder::Big, words.map(u16::to_be_bytes)),
        ] {
            let mut out = [0; 16];
            ZeroSuppression::new(2, order)
                .run(input.as_flattened(), &mut out)
                .unwrap();
            assert_eq!(out[..], samples);
        }
    }

    proptest! {
        #![proptest_config(gwfs_testing::seeded(512))]

        /// Any bits are a valid stream, so random ones reach every width.
        #[test]
        fn any_stream_in_any_pieces_equals_the_reference(
            word in prop::sample::select(vec![1usize, 2, 4, 8]),
            block in prop::sample::select(vec![1u16, 3, 8, 12, 100]),
            body in prop::collection::vec(any::<u8>(), 2400),
            count in 0usize..260,
            input_piece in 16usize..900,
            output_piece in 1usize..200,
        ) {
            let input = [&block.to_le_bytes()[..], &body].concat();
            let (mut state, mut out) = (ZeroSuppression::new(word, ByteOrder::Little), vec![0; count * word]);
            let (mut consumed, mut produced) = (0, 0);
            while produced < out.len() {
                let (input_end, output_end) = (input.len().min(consumed + input_piece), out.len().min(produced + output_piece * word));
                let step = state.run(&input[consumed..input_end], &mut out[produced..output_end]).unwrap();
                prop_assert_ne!(step, (0, 0));
                (consumed, produced) = (consumed + step.0, produced + step.1);
            }
            prop_assert_eq!(Some(out), reference(&input, word, count));
        }
    }
}
