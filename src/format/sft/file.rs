//! The blocks of one file: found by walking the headers, and read past the cache.

use std::sync::Arc;

use parking_lot::Mutex;

use super::checksum::Crc64;
use super::header::{self, SftHeader};
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;
use crate::memory::Charge;
use crate::model::{Samples, for_strides};
use crate::runtime::options::Verify;
use crate::storage::{ReadAt, Source, decode_text};

/// A join holds every file of its data set, with a series and a name for each.
const FILE_WEIGHT: usize = 1 << 10;
const LONG_BLOCK: u64 = 2 << 20;

pub struct SftBlock {
    pub offset: u64,
    pub header: SftHeader,
    /// A source cannot change while it is open, so a checksum is compared once.
    verified: Mutex<bool>,
}

impl SftBlock {
    fn data(&self) -> u64 {
        self.offset + self.header.preamble()
    }

    fn end(&self) -> u64 {
        self.data() + self.header.data_len()
    }
}

pub struct SftFile {
    pub source: Arc<Source>,
    pub blocks: Vec<SftBlock>,
    /// The header that the others are held to.
    pub template: SftHeader,
    pub template_number: usize,
    pub problems: Problems,
    _charge: Charge,
}

impl SftFile {
    pub fn open(source: &Arc<Source>) -> Result<Arc<Self>> {
        let mut problems = Problems::default();
        let blocks = source.read_many(|read| walk(source, read, &mut problems))?;
        let template = match blocks.first() {
            Some(block) => block.header,
            // A file that is cut inside its first block still shows the header.
            None => {
                let head = source.read_vec(0..source.len().min(header::LEN as u64))?;
                SftHeader::parse(&head).map_err(|cause| damaged(source, 0, 0, cause))?
            }
        };
        let _charge = source.runtime.cache.charge(FILE_WEIGHT + blocks.len() * (size_of::<SftBlock>() + 16));
        let mut file =
            Self { source: source.clone(), blocks, template, template_number: 0, problems, _charge };
        file.compare_blocks()?;
        Ok(Arc::new(file))
    }

    /// The rules between blocks.
    fn compare_blocks(&mut self) -> Result<()> {
        // A flipped bit in the first header must not disown all the others.
        if let Some(other) =
            self.blocks.iter().position(|block| self.template.difference(&block.header).is_some())
            && self.template.version > 1
            && let Err(error) = self.examine(0, |_| ())
        {
            self.problems.push(error.into_damage()?);
            (self.template_number, self.template) = (other, self.blocks[other].header);
        }
        let template = self.template_number;
        for (number, SftBlock { offset, header, .. }) in self.blocks.iter().enumerate() {
            let mut report =
                |cause| self.problems.push_with(|| damaged(&self.source, number, *offset, cause));
            if let Some(field) = self.template.difference(header) {
                report(format!(
                    "its {field} differs from that of block {template}; it is left out of the channel"
                ));
            }
            if number > 0 && header.start() <= self.blocks[number - 1].header.start() {
                report(format!("its time {} is not after that of the block before", header.start()));
            }
        }
        Ok(())
    }

    pub fn comment(&self, number: usize) -> Result<String> {
        let block = &self.blocks[number];
        let bytes = self.source.read_vec(block.offset + block.header.len()..block.data())?;
        Ok(decode_text(&bytes).trim_end_matches('\0').to_owned())
    }

    pub fn damaged(&self, number: usize, cause: impl std::fmt::Display) -> Error {
        damaged(&self.source, number, self.blocks[number].offset, cause)
    }

    /// Passes a block's data, as stored, through `each`, and compares its checksum if it has one.
    pub fn examine(&self, number: usize, mut each: impl FnMut(&mut [u8])) -> Result<()> {
        let block = &self.blocks[number];
        if block.header.version == 1 {
            return self.source.stream(block.data()..block.end(), each);
        }
        let mut crc = Crc64::after(&self.source.read_vec(block.offset..block.data())?);
        self.source.stream(block.data()..block.end(), |bytes| {
            crc.update(bytes);
            each(bytes);
        })?;
        self.compare(number, &crc)
    }

    fn compare(&self, number: usize, crc: &Crc64) -> Result<()> {
        let (stored, found) = (self.blocks[number].header.crc64, crc.value());
        self.source.runtime.counters.decoded(self.blocks[number].header.data_len() as usize);
        if stored == found {
            return Ok(());
        }
        Err(self.damaged(
            number,
            format_args!("checksum mismatch: crc64 is {stored:016x}, but the bytes give {found:016x}"),
        ))
    }

    fn read(&self, read: ReadAt, number: usize, offset: u64, out: &mut [u8], verify: bool) -> Result<()> {
        let block = &self.blocks[number];
        read(block.data() + offset, out)?;
        if let Some(mut verified) = verify.then(|| block.verified.lock()).filter(|verified| !**verified) {
            if out.len() as u64 == block.header.data_len() {
                let mut preamble = vec![0; block.header.preamble() as usize];
                read(block.offset, &mut preamble)?;
                let mut crc = Crc64::after(&preamble);
                crc.update(out);
                self.compare(number, &crc)?;
            } else {
                self.examine(number, |_| ())?;
            }
            *verified = true;
        }
        block.header.order.to_little(out, 4);
        Ok(())
    }
}

fn damaged(source: &Source, number: usize, offset: u64, cause: impl std::fmt::Display) -> Error {
    source.damaged(format_args!("block {number}"), offset, cause)
}

fn walk(source: &Source, read: ReadAt, problems: &mut Problems) -> Result<Vec<SftBlock>> {
    let (mut blocks, mut bytes, mut offset) = (Vec::new(), Vec::new(), 0);
    // Comments are mostly of one length, so one read gets header and comment.
    let mut expected = header::LEN as u64;
    while offset < source.len() {
        let (number, left) = (blocks.len(), source.len() - offset);
        bytes.resize(expected.min(left) as usize, 0);
        read(offset, &mut bytes)?;
        let whole = SftHeader::parse(&bytes).and_then(|header| match header.preamble() + header.data_len() {
            len if len > left => Err(format!("it needs {len} bytes, but the file ends after {left}")),
            _ if header.preamble() > limits::SFT_COMMENT => {
                Err("its comment passes the limit of 16 MiB".into())
            }
            _ if number == limits::BLOCKS => Err("the file passes the limit of 2^22 blocks".into()),
            _ => Ok(header),
        });
        let Some(header) = problems.absorb(whole.map_err(|cause| damaged(source, number, offset, cause)))?
        else {
            break;
        };
        let preamble = header.preamble() as usize;
        if preamble > bytes.len() {
            bytes.resize(preamble, 0);
            read(offset, &mut bytes)?;
        }
        for fault in header.faults(&bytes[header.len() as usize..preamble]) {
            problems.push_with(|| damaged(source, number, offset, fault));
        }
        expected = preamble.max(header::LEN) as u64;
        blocks.push(SftBlock { offset, header, verified: Mutex::new(false) });
        offset = blocks[number].end();
    }
    blocks.shrink_to_fit();
    Ok(blocks)
}

/// Blocks of one shape, as rows.
pub struct BlockRows {
    pub file: Arc<SftFile>,
    pub header: SftHeader,
    pub blocks: Vec<u32>,
}

impl BlockRows {
    fn fill(&self, read: ReadAt, offset: u64, out: &mut [u8], verify: bool) -> Result<()> {
        // Swapping bytes needs whole numbers.
        crate::model::in_whole_units(4, offset, out, |first, out| {
            for_strides(self.header.data_len(), 4 * first, out, |row, offset, out| {
                self.file.read(read, self.blocks[row as usize] as usize, offset, out, verify)
            })
        })
    }
}

impl Samples for BlockRows {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.file.source.read_many(|read| self.fill(read, offset, out, self.verified(false)))
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        let verify = self.verified(true);
        self.file.source.read_many(|read| {
            out.chunks_mut(width)
                .zip(0..)
                .try_for_each(|(part, row)| self.fill(read, offset + row * stride, part, verify))
        })
    }

    /// A long block has to be read once more for its checksum; that can be done before the reader gets to it.
    fn prefetch(&self, range: std::ops::Range<u64>) {
        let len = self.header.data_len();
        for row in (range.start.div_ceil(len)..range.end.div_ceil(len))
            .filter(|_| len > LONG_BLOCK && self.verified(false))
        {
            let (file, number) = (self.file.clone(), self.blocks[row as usize] as usize);
            self.file.source.runtime.in_background(move || {
                drop(file.source.read_many(|read| file.read(read, number, 0, &mut [], true)))
            });
        }
    }

    fn verified(&self, gathered: bool) -> bool {
        let verify = self.file.source.runtime.options.verify;
        self.header.version > 1 && (verify == Verify::Always || (verify == Verify::Auto && !gathered))
    }
}
