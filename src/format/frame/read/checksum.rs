//! The CRC that POSIX `cksum` prints.

use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest, checksum_combine};

use gwfs_base::error::Result;
use gwfs_base::parallel;
use gwfs_storage::Source;

/// The specification's CRC, before the length is fed in.
const CKSUM: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_CKSUM);
/// Below this the table is as quick as the vector code.
const SMALL: usize = 64;
const PER_THREAD: u64 = 8 << 20;

/// The CRC of some bytes, to which more can be added.
#[derive(Clone, Copy)]
pub struct Checksum {
    /// The CRC as it would be if it ended here, without the length.
    crc: u32,
    len: u64,
}

impl Checksum {
    pub fn new() -> Self {
        Self { crc: !0, len: 0 }
    }

    /// The number of bytes so far.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn compute(bytes: &[u8]) -> u32 {
        if bytes.len() < SMALL {
            return by_table(bytes);
        }
        Self::new().with(bytes).finish()
    }

    /// Started on a range of a file, which is never held whole.
    pub fn over(source: &Source, range: Range<u64>) -> Result<Self> {
        Ok(Self::over_and(source, range, |_| ())?.0)
    }

    /// The checksum of a range, and what `observe` makes of each piece of it. All pieces but the last are of 256 KiB.
    pub fn over_and<T: Send>(
        source: &Source,
        range: Range<u64>,
        observe: impl Fn(&[u8]) -> T + Sync,
    ) -> Result<(Self, Vec<T>)> {
        source.expect_stream(range.clone())?;
        let parts = parallel::map(parallel::chunks(range, PER_THREAD), |part| {
            let (mut sum, mut observed) = (Self::new(), Vec::new());
            source.stream(part, |bytes| {
                sum = sum.with(bytes);
                observed.push(observe(bytes));
            })?;
            Ok((sum, observed))
        })?;
        let mut parts = parts.into_iter();
        let Some((mut whole, mut all_observed)) = parts.next() else {
            return Ok((Self::new(), Vec::new()));
        };
        for (part, observed) in parts {
            whole = whole.followed_by(part);
            all_observed.extend(observed);
        }
        Ok((whole, all_observed))
    }

    pub fn with(self, bytes: &[u8]) -> Self {
        let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Cksum, (!self.crc).into());
        digest.update(bytes);
        Self {
            crc: digest.finalize() as u32,
            len: self.len + bytes.len() as u64,
        }
    }

    /// The checksum of these bytes and then those of `next`. It needs neither's bytes.
    pub fn followed_by(self, next: Self) -> Self {
        let (first, second) = (self.crc.into(), next.crc.into());
        Self {
            crc: checksum_combine(CrcAlgorithm::Crc32Cksum, first, second, next.len) as u32,
            len: self.len + next.len,
        }
    }

    pub fn finish(self) -> u32 {
        self.with(&length_bytes(self.len)).crc
    }
}

fn by_table(bytes: &[u8]) -> u32 {
    let mut digest = CKSUM.digest();
    digest.update(bytes);
    digest.update(&length_bytes(bytes.len() as u64));
    digest.finalize()
}

/// Low byte first, and no more bytes than it needs.
fn length_bytes(length: u64) -> Vec<u8> {
    length.to_le_bytes()[..8 - length.leading_zeros() as usize / 8].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_check_value_of_cksum() {
        assert_eq!(Checksum::compute(b"123456789"), 930766865);
    }

    #[test]
    fn the_bulk_path_equals_the_table_across_threads() {
        let mut bytes = vec![0; 2 * PER_THREAD as usize + 12_345];
        fastrand::Rng::with_seed(3).fill(&mut bytes);
        for len in [0, 63, 64, 255, 256, 70_000] {
            assert_eq!(
                Checksum::new().with(&bytes[..len]).finish(),
                by_table(&bytes[..len])
            );
        }
        let (_file, source) = gwfs_testing::source_of(&bytes);
        assert_eq!(
            Checksum::over(&source, 5..source.len()).unwrap().finish(),
            by_table(&bytes[5..])
        );
    }
}
