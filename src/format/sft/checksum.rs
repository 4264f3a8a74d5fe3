//! The CRC-64 of a block.

use crc_fast::{CrcAlgorithm, Digest};

use super::header::CRC_FIELD;

/// CRC-64/GO-ISO without its final xor.
pub struct Crc64(Digest);

impl Crc64 {
    /// Starts with a header and comment, in which the checksum's own field counts as zero.
    pub fn after(preamble: &[u8]) -> Self {
        let mut crc = Self(Digest::new(CrcAlgorithm::Crc64GoIso));
        for part in [
            &preamble[..CRC_FIELD.start],
            &[0; 8],
            &preamble[CRC_FIELD.end..],
        ] {
            crc.update(part);
        }
        crc
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        !self.0.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REFERENCE: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::Algorithm {
        xorout: 0,
        ..crc::CRC_64_GO_ISO
    });

    #[test]
    fn the_fast_path_equals_the_definition() {
        assert_eq!(REFERENCE.checksum(b"123456789"), 0x46F6_A938_8A5B_EFFE);
        let mut random = fastrand::Rng::with_seed(3);
        for len in [48, 49, 300, 70_001] {
            let mut block: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            let mut crc = Crc64::after(&block[..48]);
            crc.update(&block[48..]);
            block[CRC_FIELD].fill(0);
            assert_eq!(crc.value(), REFERENCE.checksum(&block));
        }
    }
}
