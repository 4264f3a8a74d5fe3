//! A series as an SFT file of its own.
//!
//! Its checksums are fresh, so each comment says, after the source's own, whether those of the source were compared.
//! Padding is never written, since an SFT has no way to mark it.

use std::sync::Arc;

use super::checksum::Crc64;
use super::header::{self, CRC_FIELD, SftHeader};
use super::name::{NamedBand, SftName};
use super::rows::BlockRows;
use gwfs_base::error::Result;
use gwfs_base::parallel::chunks;
use gwfs_model::{
    Axis, GpsTime, NativeFormat, Node, NodePath, ReadKind, Samples, Series, SizedBytes, for_spans,
};

/// LAL's programs hold a description in 256 bytes, and a name has to fit the rest too.
const DESCRIPTION_BYTES: usize = 150;
/// Bins are checksummed this many bytes at a time.
const BATCH_BYTES: u64 = 1 << 20;

/// A function from the start of a block and the number of a bin to the file and the row in it that hold them.
pub type Origins = Arc<dyn Fn(GpsTime, i64) -> (Arc<BlockRows>, usize) + Send + Sync>;

pub struct NativeSft {
    pub origins: Origins,
    pub header: SftHeader,
    pub name: Option<SftName>,
}

impl NativeSft {
    /// `lalpulsar_splitSFTs` takes only new-style names.
    fn file_name(&self, blocks: &NativeSfts) -> String {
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

    /// The blocks of a native file. None if the series would break the format's rules.
    fn blocks(&self, series: &Series) -> Option<NativeSfts> {
        let (times, grid): (Arc<[GpsTime]>, _) = match series.axes() {
            [Axis::Stamps(stamps), Axis::Grid(grid)] => (stamps.times.clone(), grid),
            [Axis::Grid(grid)] => ([(*series.epoch())?].into(), grid),
            _ => return None,
        };
        let (Ok(first_frequency_index), Ok(nsamples)) = (grid.skip.try_into(), grid.len.try_into())
        else {
            return None;
        };
        let compared = if series.samples().verified(ReadKind::WholeRows) {
            "were"
        } else {
            "were NOT"
        };
        let remark = format!("Made by gwfs. The checksums of the source {compared} compared.");
        let header = SftHeader {
            first_frequency_index,
            nsamples,
            comment_length: 0,
            ..starting(&self.header, *times.first()?)
        };
        let is_valid = header.has_checksum()
            && header.faults(&[]).next().is_none()
            && times.is_sorted_by(|a, b| a < b);
        (is_valid && !series.is_padded()).then(|| NativeSfts {
            header,
            remark,
            origins: self.origins.clone(),
            times,
            samples: series.samples().clone(),
        })
    }
}

impl NativeFormat for NativeSft {
    fn native_file(&self, series: &Series, _path: &NodePath) -> Result<Option<(String, Node)>> {
        let Some(blocks) = self.blocks(series) else {
            return Ok(None);
        };
        let name = self.file_name(&blocks);
        let blocks = Arc::new(blocks);
        let file = Node::measured(move || {
            let mut ends = Vec::new();
            let mut len = 0;
            for row in 0..blocks.times.len() {
                len += blocks.preamble_len(row) + blocks.header.data_len();
                ends.push(len);
            }
            Ok(SizedBytes::new(
                len,
                Arc::new(NativeFile {
                    blocks: blocks.clone(),
                    ends,
                }),
            ))
        });
        Ok(Some((name, file)))
    }
}

fn starting(header: &SftHeader, time: GpsTime) -> SftHeader {
    SftHeader {
        gps_sec: time.seconds() as i32,
        gps_nsec: time.nanos() as i32,
        ..*header
    }
}

struct NativeSfts {
    header: SftHeader,
    remark: String,
    origins: Origins,
    times: Arc<[GpsTime]>,
    samples: Arc<dyn Samples>,
}

impl NativeSfts {
    /// Where a band is joined from several files, its comment is that of the lowest.
    fn origin(&self, row: usize) -> (Arc<BlockRows>, usize) {
        (self.origins)(self.times[row], self.header.first_frequency_index.into())
    }

    /// The length of a block's header and comment, which is known without a read. It has space for the source's
    /// comment, a line end, the remark and a NUL.
    fn preamble_len(&self, row: usize) -> u64 {
        let (file, own_row) = self.origin(row);
        let room = file.comment_room(own_row);
        header::LEN as u64
            + (room + u64::from(room > 0) + self.remark.len() as u64 + 1).next_multiple_of(8)
    }

    /// Header and comment. The checksum precedes what it covers, so whatever follows `first_data` is read for it.
    fn preamble(&self, row: u64, first_data: &[u8]) -> Result<Vec<u8>> {
        let len = self.preamble_len(row as usize) as usize;
        let header = SftHeader {
            comment_length: (len - header::LEN) as i32,
            ..starting(&self.header, self.times[row as usize])
        };
        let mut bytes = header.encode();
        let (file, own_row) = self.origin(row as usize);
        let comment = file.comment(own_row)?;
        bytes.extend(&comment);
        if !comment.is_empty() {
            bytes.push(b'\n');
        }
        bytes.extend(self.remark.bytes());
        bytes.resize(len, 0);
        let mut crc = Crc64::after(&bytes);
        crc.update(first_data);
        let data_len = self.header.data_len();
        let mut batch = Vec::new();
        for range in chunks(first_data.len() as u64..data_len, BATCH_BYTES) {
            batch.resize((range.end - range.start) as usize, 0);
            self.samples
                .read(row * data_len + range.start, &mut batch)?;
            crc.update(&batch);
        }
        bytes[CRC_FIELD].copy_from_slice(&crc.value().to_le_bytes());
        Ok(bytes)
    }
}

struct NativeFile {
    blocks: Arc<NativeSfts>,
    /// The byte at which each block ends.
    ends: Vec<u64>,
}

impl Samples for NativeFile {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let blocks = &*self.blocks;
        let data_len = blocks.header.data_len();
        for_spans(&self.ends, offset, out, |row, offset, out| {
            let preamble_len = blocks.preamble_len(row);
            let row = row as u64;
            let (head, data) =
                out.split_at_mut((preamble_len.saturating_sub(offset) as usize).min(out.len()));
            blocks
                .samples
                .read(row * data_len + offset.saturating_sub(preamble_len), data)?;
            if !head.is_empty() {
                head.copy_from_slice(&blocks.preamble(row, data)?[offset as usize..][..head.len()]);
            }
            Ok(())
        })
    }
}
