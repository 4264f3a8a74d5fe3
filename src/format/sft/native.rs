//! A series as an SFT file of its own.

use std::sync::Arc;

use super::checksum::Crc64;
use super::header::{self, CRC_FIELD, SftHeader};
use super::name::SftName;
use crate::base::error::Result;
use crate::base::parallel::steps;
use crate::model::{Axis, GpsTime, NativeFormat, Node, Samples, Series, for_strides};

/// LAL's programs hold a description in 256 bytes, and a name has to fit the rest too.
const DESCRIPTION_BYTES: usize = 150;

pub struct NativeSft {
    pub header: SftHeader,
    pub name: Option<SftName>,
}

impl NativeSft {
    /// `lalpulsar_splitSFTs` takes only new-style names.
    fn name(&self, first: &SftHeader, times: &[GpsTime]) -> Option<SftName> {
        let mut name = SftName::of(first, times.len() as u64, *times.last()?);
        if let Some(source) =
            self.name.as_ref().filter(|source| source.description.len() <= DESCRIPTION_BYTES)
        {
            let public = source.public().is_some();
            name.description =
                source.description.replace(|c: char| !(c.is_ascii_alphanumeric() || public && c == '+'), "");
        }
        let narrow = self.header.difference(first).is_some()
            || self.name.as_ref().is_some_and(|name| name.band.is_some());
        name.band = narrow.then_some((first.first_frequency_index as u64, first.nsamples as u64));
        // It cannot parse a band that follows no description.
        if narrow && name.description.is_empty() {
            name.description = "gwfs".into();
        }
        Some(name)
    }
}

impl NativeFormat for NativeSft {
    fn native(&self, series: &Series) -> Option<(String, Node)> {
        let (times, grid): (Arc<[GpsTime]>, _) = match &series.axes[..] {
            [Axis::Stamps(stamps), Axis::Grid(grid)] => (stamps.times.clone(), grid),
            [Axis::Grid(grid)] => ([series.epoch?].into(), grid),
            _ => return None,
        };
        // A fresh checksum must not vouch for more than was checked.
        let compared = if series.samples.verified(false) { "were" } else { "were NOT" };
        let mut comment =
            format!("Made by gwfs. The checksums of the source {compared} compared.").into_bytes();
        comment.resize((comment.len() + 1).next_multiple_of(8), 0);
        let header = SftHeader {
            first_frequency_index: grid.skip.try_into().ok()?,
            nsamples: grid.len.try_into().ok()?,
            comment_length: comment.len() as i32,
            ..starting(&self.header, *times.first()?)
        };
        let valid = header.faults(&comment).next().is_none() && times.is_sorted_by(|a, b| a < b);
        if header.version == 1 || series.padded || !valid {
            return None;
        }
        let (name, len) =
            (self.name(&header, &times)?, times.len() as u64 * (header.preamble() + header.data_len()));
        Some((
            name.to_string(),
            Node::sized(
                len,
                Arc::new(NativeBlocks { header, comment, times, samples: series.samples.clone() }),
            ),
        ))
    }

    fn joined(self: Arc<Self>) -> Arc<dyn NativeFormat> {
        self
    }
}

fn starting(header: &SftHeader, time: GpsTime) -> SftHeader {
    SftHeader { gps_sec: time.seconds() as i32, gps_nsec: time.nanos() as i32, ..*header }
}

struct NativeBlocks {
    header: SftHeader,
    comment: Vec<u8>,
    times: Arc<[GpsTime]>,
    samples: Arc<dyn Samples>,
}

impl NativeBlocks {
    /// Header and comment. The checksum precedes what it covers, so unless `data` is all of that, it is read.
    fn preamble(&self, row: u64, data: &[u8]) -> Result<Vec<u8>> {
        let mut bytes = starting(&self.header, self.times[row as usize]).encode();
        bytes.extend(&self.comment);
        let (mut crc, len, mut rest) = (Crc64::after(&bytes), self.header.data_len(), Vec::new());
        crc.update(data);
        for piece in steps(data.len() as u64..len, 1 << 20) {
            rest.resize((piece.end - piece.start) as usize, 0);
            self.samples.read(row * len + piece.start, &mut rest)?;
            crc.update(&rest);
        }
        bytes[CRC_FIELD].copy_from_slice(&crc.value().to_le_bytes());
        Ok(bytes)
    }
}

impl Samples for NativeBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let (preamble, data_len) = ((header::LEN + self.comment.len()) as u64, self.header.data_len());
        for_strides(preamble + data_len, offset, out, |row, offset, out| {
            let (head, data) = out.split_at_mut((preamble.saturating_sub(offset) as usize).min(out.len()));
            self.samples.read(row * data_len + offset.saturating_sub(preamble), data)?;
            if !head.is_empty() {
                head.copy_from_slice(&self.preamble(row, data)?[offset as usize..][..head.len()]);
            }
            Ok(())
        })
    }
}
