//! A checksum for each stretch of a long vector, so that a later process can verify a part without the whole.
//!
//! They are taken in the pass that compares the vector's own checksum, and are saved only if that holds.

use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};

use super::Payload;
use crate::frame::read::checksum::Checksum;
use gwfs_base::error::Result;

/// Stretches count from the start of the FrVect.
pub const STRETCH_BYTES: u64 = 64 << 10;
/// The fields around a payload are read whole. Only a second payload can make them longer than this.
const LONGEST_FIELDS: u64 = 1 << 20;
const OWN_CHECKSUM_BYTES: u64 = 4;

#[derive(Serialize, Deserialize)]
pub struct StretchSums {
    /// The checksum of all of the structure but the payload: the type and the axes that have been parsed from it.
    fields: u32,
    stretches: Vec<u32>,
}

fn sum_of(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32IsoHdlc, bytes) as u32
}

impl Payload {
    fn topic_of_sums(&self) -> String {
        format!("sums {}", self.stored.start)
    }

    fn covered_len(&self) -> u64 {
        self.head.length - OWN_CHECKSUM_BYTES
    }

    pub(super) fn may_have_sums(&self) -> bool {
        let fields_len = self.head.length - (self.stored.end - self.stored.start);
        self.is_for_index() && self.is_verified() && fields_len <= LONGEST_FIELDS
    }

    fn sum_of_fields(&self) -> Result<u32> {
        let source = &self.container.source;
        let before = source.read_vec(self.head.offset..self.stored.start)?;
        let after = source.read_vec(self.stored.end..self.head.end())?;
        Ok(sum_of(&[before, after].concat()))
    }

    /// The checksums of the vector's stretches, from the saved index. None if there are none, or if the fields are no
    /// longer as they were. The vector's own checksum then tells why.
    pub(super) fn saved_sums(&self) -> Result<Option<StretchSums>> {
        let saved = self.container.source.saved(&self.topic_of_sums());
        let Some(sums): Option<StretchSums> = saved else {
            return Ok(None);
        };
        let fits = sums.stretches.len() as u64 == self.covered_len().div_ceil(STRETCH_BYTES);
        Ok((fits && sums.fields == self.sum_of_fields()?).then_some(sums))
    }

    /// Compares the vector's own checksum, and gives what is to be saved if that holds.
    pub(super) fn take_sums(&self) -> Result<StretchSums> {
        let container = &self.container;
        let covered = self.head.offset..self.head.offset + self.covered_len();
        let sums_in =
            |bytes: &[u8]| Vec::from_iter(bytes.chunks(STRETCH_BYTES as usize).map(sum_of));
        let (computed, sums) = Checksum::over_and(&container.source, covered.clone(), sums_in)?;
        let stored = container.source.read_vec(covered.end..self.head.end())?;
        self.compare_checksums(&stored, computed.finish())?;
        Ok(StretchSums {
            fields: self.sum_of_fields()?,
            stretches: sums.concat(),
        })
    }

    pub(super) fn save_sums(&self, sums: &StretchSums) {
        self.container.source.save(&self.topic_of_sums(), sums);
    }

    /// Reads some of the payload as it is stored. With `sums`, each stretch that it touches is read whole and compared.
    pub(super) fn read_stored(
        &self,
        sums: Option<&StretchSums>,
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        let source = &self.container.source;
        let Some(sums) = sums.filter(|_| !out.is_empty()) else {
            return source.read_at(offset, out);
        };
        let within = offset - self.head.offset;
        let first = within / STRETCH_BYTES;
        let start = first * STRETCH_BYTES;
        let end = (within + out.len() as u64).next_multiple_of(STRETCH_BYTES);
        let end = end.min(self.covered_len());
        let bytes = source.read_vec(self.head.offset + start..self.head.offset + end)?;
        for (stretch, number) in bytes.chunks(STRETCH_BYTES as usize).zip(first..) {
            if sum_of(stretch) != sums.stretches[number as usize] {
                let at = self.head.offset + number * STRETCH_BYTES;
                return Err(self.fault(format!(
                    "checksum mismatch: the stretch at byte {at} is not as it was when it was indexed"
                )));
            }
        }
        out.copy_from_slice(&bytes[(within - start) as usize..][..out.len()]);
        Ok(())
    }
}

impl StretchSums {
    pub fn footprint(&self) -> u64 {
        size_of_val(&self.stretches[..]) as u64
    }
}
