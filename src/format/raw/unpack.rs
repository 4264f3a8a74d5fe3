//! Stored values as int8, int16 or float32.

use gwfs_base::error::Result;
use gwfs_storage::ReadAt;

/// What a 2-bit value's stored 3 stands for.
pub const OUTER_LEVEL: f32 = 3.335_875;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SamplePacking {
    Two { high_first: bool },
    Four,
    Eight,
    Sixteen,
    Float16,
    Float32,
}

impl SamplePacking {
    /// Finds the packing from NBITS and DATATYPE. The latter is written by the ATA's beamformer, and is absent as a
    /// rule.
    pub fn from_cards(
        bits: u64,
        datatype: &str,
        high_first: bool,
    ) -> std::result::Result<Self, String> {
        match (datatype.to_ascii_uppercase().as_str(), bits) {
            ("" | "INTEGER", 2) => Ok(Self::Two { high_first }),
            ("" | "INTEGER", 4) => Ok(Self::Four),
            ("" | "INTEGER", 8) => Ok(Self::Eight),
            ("" | "INTEGER", 16) => Ok(Self::Sixteen),
            ("" | "INTEGER", _) => Err(format!("NBITS is {bits}, not 2, 4, 8 or 16")),
            ("FLOAT", 16) => Ok(Self::Float16),
            ("FLOAT", 32) => Ok(Self::Float32),
            ("FLOAT", _) => Err(format!(
                "NBITS is {bits}, and floats are read with 16 or 32"
            )),
            _ => Err(format!("DATATYPE is '{datatype}', not INTEGER or FLOAT")),
        }
    }
    pub fn bits(self) -> u64 {
        match self {
            Self::Two { .. } => 2,
            Self::Four => 4,
            Self::Eight => 8,
            Self::Sixteen | Self::Float16 => 16,
            Self::Float32 => 32,
        }
    }

    pub fn outer_level(self) -> Option<f32> {
        matches!(self, Self::Two { .. }).then_some(OUTER_LEVEL)
    }

    /// The greatest value that can be stored, as a channel shows it. None for floats.
    pub fn greatest_code(self) -> Option<f64> {
        match self {
            Self::Two { .. } => Some(3.0),
            Self::Four => Some(7.0),
            Self::Eight => Some(i8::MAX.into()),
            Self::Sixteen => Some(i16::MAX.into()),
            Self::Float16 | Self::Float32 => None,
        }
    }

    /// What a filterbank divides its input by.
    pub fn full_scale(self) -> f32 {
        match self {
            Self::Two { .. } => OUTER_LEVEL,
            // rawspec widens 4-bit values to 8 bits, and then scales them as such.
            Self::Four | Self::Eight => i8::MAX.into(),
            Self::Sixteen => i16::MAX.into(),
            Self::Float16 | Self::Float32 => 1.0,
        }
    }
}

/// The values from number `first` on, of those that start at byte `data`.
pub fn read_values(
    read: ReadAt,
    packing: SamplePacking,
    data: u64,
    first: u64,
    out: &mut [u8],
) -> Result<()> {
    if packing == SamplePacking::Float16 {
        let mut halves = vec![0; out.len() / 2];
        read(data + 2 * first, &mut halves)?;
        for (out, half) in out.as_chunks_mut().0.iter_mut().zip(halves.as_chunks().0) {
            *out = half::f16::from_le_bytes(*half).to_f32().to_le_bytes();
        }
        return Ok(());
    }
    if packing.bits() >= 8 {
        return read(data + first * (packing.bits() / 8), out);
    }
    let per_byte = 8 / packing.bits() as usize;
    gwfs_model::in_whole_units(per_byte, first, out, |byte, out| {
        let mut packed = vec![0; out.len() / per_byte];
        read(data + byte, &mut packed)?;
        unpack(packing, &packed, out);
        Ok(())
    })
}

/// The loops work on a whole word without a branch or a table, so that the compiler vectorises them.
fn unpack(packing: SamplePacking, packed: &[u8], out: &mut [u8]) {
    match packing {
        SamplePacking::Two { high_first: false } => {
            for (out, &byte) in out.as_chunks_mut().0.iter_mut().zip(packed) {
                *out = levels(byte).to_le_bytes();
            }
        }
        SamplePacking::Two { high_first: true } => {
            for (out, &byte) in out.as_chunks_mut().0.iter_mut().zip(packed) {
                *out = levels(byte).to_be_bytes();
            }
        }
        _ => {
            for (out, &byte) in out.as_chunks_mut().0.iter_mut().zip(packed) {
                let nibbles = u16::from(byte >> 4) | u16::from(byte & 15) << 8;
                // A set sign bit times 30 is the four bits above it.
                *out = (nibbles | ((nibbles & 0x0808) * 30)).to_le_bytes();
            }
        }
    }
}

/// Codes 0, 1, 2, 3 as 3, 1, -1, -3, with the lowest pair of bits in the lowest byte.
#[inline]
fn levels(byte: u8) -> u32 {
    let byte = u32::from(byte);
    let codes = (byte | byte << 6 | byte << 12 | byte << 18) & 0x0303_0303;
    // Each lane's top bit keeps a borrow from reaching the next.
    (0x8383_8383 - 2 * codes) ^ 0x8080_8080
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The table in the format's description, one value at a time.
    fn plain(packing: SamplePacking, byte: u8) -> Vec<i8> {
        let level = |shift: u8| [3, 1, -1, -3][usize::from(byte >> shift & 3)];
        match packing {
            SamplePacking::Two { high_first: false } => [0, 2, 4, 6].map(level).into(),
            SamplePacking::Two { high_first: true } => [6, 4, 2, 0].map(level).into(),
            _ => [byte >> 4, byte & 15]
                .map(|nibble| nibble as i8 - if nibble > 7 { 16 } else { 0 })
                .into(),
        }
    }

    #[test]
    fn every_byte_unpacks_as_the_plain_version_does() {
        let packed: Vec<u8> = (0..=255).collect();
        for packing in [
            SamplePacking::Two { high_first: false },
            SamplePacking::Two { high_first: true },
            SamplePacking::Four,
        ] {
            let want: Vec<u8> = packed
                .iter()
                .flat_map(|byte| plain(packing, *byte))
                .map(|value| value as u8)
                .collect();
            let mut out = vec![0; want.len()];
            unpack(packing, &packed, &mut out);
            assert_eq!(out, want, "{packing:?}");
        }
    }
}
