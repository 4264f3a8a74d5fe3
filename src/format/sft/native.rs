//! A series as an SFT file of its own.
//!
//! Its checksums are fresh, so its comment says whether those of the source were compared. Padding is never
//! written, since an SFT has no way to mark it.

use std::sync::Arc;

use super::checksum::Crc64;
use super::header::{self, CRC_FIELD, SftHeader};
use super::name::{NamedBand, SftName};
use crate::base::error::Result;
use crate::base::parallel::steps;
use crate::model::{Axis, GpsTime, NativeFormat, Node, ReadKind, Samples, Series, for_strides};

/// LAL's programs hold a description in 256 bytes, and a name has to fit the rest too.
const DESCRIPTION_BYTES: usize = 150;
/// Bins are checksummed this many bytes at a time.
const BATCH_BYTES: u64 = 1 << 20;

pub struct NativeSft {
    pub header: SftHeader,
    pub name: Option<SftName>,
}

impl NativeSft {
    /// `lalpulsar_splitSFTs` takes only new-style names.
    fn file_name(&self, blocks: &NativeBlocks) -> String {
        let first = &blocks.header;
        let mut name = SftName::for_blocks(
            first,
            blocks.times.len() as u64,
            blocks.times[blocks.times.len() - 1],
        );
        if let Some(source) = &self.name
            && source.description.len() <= DESCRIPTION_BYTES
        {
            let is_public = source.public_fields().is_some();
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || (is_public && c == '+');
            name.description = source.description.replace(|c| !is_allowed(c), "");
        }
        let was_narrow = self.name.as_ref().is_some_and(|name| name.band.is_some());
        if was_narrow || self.header.difference(first).is_some() {
            name.band = Some(NamedBand {
                first_bin: first.first_frequency_index as u64,
                bins: first.nsamples as u64,
            });
            // It cannot parse a band that follows no description.
            if name.description.is_empty() {
                name.description = "gwfs".into();
            }
        }
        name.to_string()
    }

    /// None if the series would break the format's rules.
    fn blocks(&self, series: &Series) -> Option<NativeBlocks> {
        let (times, grid): (Arc<[GpsTime]>, _) = match &series.axes[..] {
            [Axis::Stamps(stamps), Axis::Grid(grid)] => (stamps.times.clone(), grid),
            [Axis::Grid(grid)] => ([series.epoch?].into(), grid),
            _ => return None,
        };
        let (Ok(first_frequency_index), Ok(nsamples)) = (grid.skip.try_into(), grid.len.try_into())
        else {
            return None;
        };
        let compared = if series.samples.verified(ReadKind::WholeRows) {
            "were"
        } else {
            "were NOT"
        };
        let mut comment =
            format!("Made by gwfs. The checksums of the source {compared} compared.").into_bytes();
        comment.resize((comment.len() + 1).next_multiple_of(8), 0);
        let header = SftHeader {
            first_frequency_index,
            nsamples,
            comment_length: comment.len() as i32,
            ..starting(&self.header, *times.first()?)
        };
        let is_valid = header.has_checksum()
            && header.faults(&comment).next().is_none()
            && times.is_sorted_by(|a, b| a < b);
        (is_valid && !series.padded).then(|| NativeBlocks {
            header,
            comment,
            times,
            samples: series.samples.clone(),
        })
    }
}

impl NativeFormat for NativeSft {
    fn native_file(&self, series: &Series) -> Result<Option<(String, Node)>> {
        let Some(blocks) = self.blocks(series) else {
            return Ok(None);
        };
        let len = blocks.times.len() as u64 * (blocks.header.preamble() + blocks.header.data_len());
        Ok(Some((
            self.file_name(&blocks),
            Node::sized(len, Arc::new(blocks)),
        )))
    }
}

fn starting(header: &SftHeader, time: GpsTime) -> SftHeader {
    SftHeader {
        gps_sec: time.seconds() as i32,
        gps_nsec: time.nanos() as i32,
        ..*header
    }
}

struct NativeBlocks {
    header: SftHeader,
    comment: Vec<u8>,
    times: Arc<[GpsTime]>,
    samples: Arc<dyn Samples>,
}

impl NativeBlocks {
    /// Header and comment. The checksum precedes what it covers, so whatever follows `first_data` is read for it.
    fn preamble(&self, row: u64, first_data: &[u8]) -> Result<Vec<u8>> {
        let mut bytes = starting(&self.header, self.times[row as usize]).encode();
        bytes.extend(&self.comment);
        let mut crc = Crc64::after(&bytes);
        crc.update(first_data);
        let data_len = self.header.data_len();
        let mut batch = Vec::new();
        for range in steps(first_data.len() as u64..data_len, BATCH_BYTES) {
            batch.resize((range.end - range.start) as usize, 0);
            self.samples
                .read(row * data_len + range.start, &mut batch)?;
            crc.update(&batch);
        }
        bytes[CRC_FIELD].copy_from_slice(&crc.value().to_le_bytes());
        Ok(bytes)
    }
}

impl Samples for NativeBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let preamble_len = (header::LEN + self.comment.len()) as u64;
        let data_len = self.header.data_len();
        for_strides(preamble_len + data_len, offset, out, |row, offset, out| {
            let (head, data) =
                out.split_at_mut((preamble_len.saturating_sub(offset) as usize).min(out.len()));
            self.samples
                .read(row * data_len + offset.saturating_sub(preamble_len), data)?;
            if !head.is_empty() {
                head.copy_from_slice(&self.preamble(row, data)?[offset as usize..][..head.len()]);
            }
            Ok(())
        })
    }
}
