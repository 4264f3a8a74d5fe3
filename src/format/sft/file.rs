//! The blocks of one file, found by walking from each header to the next.
//!
//! A block that breaks a rule is noted and kept. The walk ends at the first whose size cannot be told.

use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::header::{self, SftHeader};
use super::place::{BlockPlace, damaged};
use super::preambles::Preambles;
use super::rows::BlockRows;
use gwfs_base::error::{Problems, Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_model::{GpsTime, Span};
use gwfs_storage::{ReadAt, Source};

/// What an open file takes besides its blocks.
const FILE_BYTES: usize = 1 << 10;
/// The topic in the saved index for the stored headers of a file in which the walk has found no fault.
const TOPIC: &str = "sft headers";

pub struct SftBlock {
    pub offset: u64,
    pub header: SftHeader,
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

/// The blocks of a file that agree with its template, in time order.
#[derive(Clone)]
pub struct FileChannel {
    pub rows: Arc<BlockRows>,
    pub times: Arc<[GpsTime]>,
}

impl SftFile {
    pub fn open(source: &Arc<Source>) -> Result<Arc<Self>> {
        let mut problems = Problems::default();
        let blocks = match saved_blocks(source) {
            Some(blocks) => blocks,
            None => walk_and_save(source, &mut problems)?,
        };
        let template = match blocks.first() {
            Some(block) => block.header,
            // A file that is cut inside its first block still shows the header.
            None => SftHeader::parse(&source.read_head(header::LEN as u64)?)
                .map_err(|cause| damaged(source, 0, 0, cause))?,
        };
        let _charge = source
            .runtime
            .memory
            .charge(FILE_BYTES + size_of_val(&blocks[..]));
        let mut file = Self {
            source: source.clone(),
            blocks,
            template,
            template_number: 0,
            problems,
            _charge,
        };
        file.choose_template()?;
        file.compare_blocks();
        Ok(Arc::new(file))
    }

    /// A flipped bit in the first header must not disown all the others.
    fn choose_template(&mut self) -> Result<()> {
        let differing = self
            .blocks
            .iter()
            .position(|block| self.template.difference(&block.header).is_some());
        if let Some(other) = differing
            && let Err(damage) = catch_damage(self.stream_block(0, |_| ()))?
        {
            self.problems.push(damage);
            self.template_number = other;
            self.template = self.blocks[other].header;
        }
        Ok(())
    }

    /// The rules between blocks.
    fn compare_blocks(&mut self) {
        let template = self.template_number;
        for (number, SftBlock { offset, header }) in self.blocks.iter().enumerate() {
            let mut report = |cause| {
                self.problems
                    .push_with(|| damaged(&self.source, number, *offset, cause))
            };
            if let Some(field) = self.template.difference(header) {
                report(format!(
                    "its {field} differs from that of block {template}; it is left out of the channel"
                ));
            }
            if number > 0 && header.start() <= self.blocks[number - 1].header.start() {
                report(format!(
                    "its time {} is not after that of the block before",
                    header.start()
                ));
            }
        }
    }

    pub fn place(&self, number: usize) -> BlockPlace {
        let SftBlock { offset, header } = &self.blocks[number];
        BlockPlace {
            number,
            offset: *offset,
            preamble_len: header.preamble(),
            data_len: header.data_len(),
            order: header.order,
        }
    }

    /// Whether the walk has reached the end of the file.
    pub fn is_whole(&self) -> bool {
        !self.blocks.is_empty() && self.place(self.blocks.len() - 1).end() == self.source.len()
    }

    /// The times of the blocks, from the earliest start to the latest end. None if there is no block.
    pub fn span(&self) -> Option<Span> {
        let starts = || self.blocks.iter().map(|block| block.header.start());
        Some(starts().min()?..starts().max()?.plus(self.template.tbase))
    }

    /// The file's channel. None if there is no block.
    pub fn channel(&self) -> Option<FileChannel> {
        let header = |number: &usize| &self.blocks[*number].header;
        let mut numbers: Vec<usize> = (0..self.blocks.len())
            .filter(|number| self.template.difference(header(number)).is_none())
            .collect();
        if numbers.is_empty() {
            return None;
        }
        numbers.sort_by_key(|number| header(number).start());
        let places = numbers.iter().map(|number| self.place(*number)).collect();
        Some(FileChannel {
            rows: Arc::new(BlockRows::new(&self.source, self.template, places)),
            times: numbers
                .iter()
                .map(|number| header(number).start())
                .collect(),
        })
    }

    pub fn comment(&self, number: usize) -> Result<String> {
        let block = &self.blocks[number];
        let bytes = self
            .source
            .read_vec(block.offset + block.header.len()..self.place(number).data_start())?;
        Ok(decode_text(&bytes).trim_end_matches('\0').to_owned())
    }

    /// Passes a block's data, as stored, through `each`, and compares its checksum if it has one.
    pub fn stream_block(&self, number: usize, each: impl FnMut(&mut [u8])) -> Result<()> {
        let place = self.place(number);
        if self.blocks[number].header.has_checksum() {
            place.stream_verified(&self.source, each)
        } else {
            self.source.stream(place.data_start()..place.end(), each)
        }
    }
}

fn saved_blocks(source: &Source) -> Option<Vec<SftBlock>> {
    let headers: ByteBuf = source.saved(TOPIC)?;
    let (mut rest, mut offset) = (&headers[..], 0);
    let mut blocks = Vec::new();
    while !rest.is_empty() {
        // If a later release finds fault with one, the walk says so.
        let header = whole_block_header(rest, blocks.len(), source.len() - offset).ok()?;
        blocks.push(SftBlock { offset, header });
        offset += header.preamble() + header.data_len();
        rest = &rest[header.len() as usize..];
    }
    blocks.shrink_to_fit();
    (offset == source.len()).then_some(blocks)
}

fn walk_and_save(source: &Source, problems: &mut Problems) -> Result<Vec<SftBlock>> {
    let mut headers = source.can_save().then(Vec::new);
    let blocks = source.read_many(|read| walk(source, read, problems, &mut headers))?;
    if let Some(headers) = headers.filter(|_| problems.is_empty()) {
        source.save(TOPIC, &ByteBuf::from(headers));
    }
    Ok(blocks)
}

fn walk(
    source: &Source,
    read: ReadAt,
    problems: &mut Problems,
    headers: &mut Option<Vec<u8>>,
) -> Result<Vec<SftBlock>> {
    let mut preambles = Preambles::new(source, read);
    let mut blocks = Vec::new();
    let mut bytes = Vec::new();
    let mut offset = 0;
    // Comments are mostly of one length, so one read gets header and comment.
    let mut expected_len = header::LEN as u64;
    while offset < source.len() {
        let number = blocks.len();
        let bytes_left = source.len() - offset;
        bytes.resize(expected_len.min(bytes_left) as usize, 0);
        preambles.read(offset, &mut bytes)?;
        let header = match whole_block_header(&bytes, number, bytes_left) {
            Ok(header) => header,
            Err(cause) => {
                problems.push(damaged(source, number, offset, cause));
                break;
            }
        };
        let preamble_len = header.preamble() as usize;
        if preamble_len > bytes.len() {
            bytes.resize(preamble_len, 0);
            preambles.read(offset, &mut bytes)?;
        }
        for fault in header.faults(&bytes[header.len() as usize..preamble_len]) {
            problems.push_with(|| damaged(source, number, offset, fault));
        }
        if let Some(headers) = headers {
            headers.extend(&bytes[..header.len() as usize]);
        }
        expected_len = preamble_len.max(header::LEN) as u64;
        blocks.push(SftBlock { offset, header });
        let block_len = header.preamble() + header.data_len();
        offset += block_len;
        preambles.expect(offset, block_len, expected_len)?;
    }
    blocks.shrink_to_fit();
    Ok(blocks)
}

/// The header at the start of `bytes`, if its block fits the file and the limits.
fn whole_block_header(
    bytes: &[u8],
    number: usize,
    bytes_left: u64,
) -> std::result::Result<SftHeader, String> {
    let header = SftHeader::parse(bytes)?;
    let len = header.preamble() + header.data_len();
    if len > bytes_left {
        return Err(format!(
            "it needs {len} bytes, but the file ends after {bytes_left}"
        ));
    }
    if header.preamble() > limits::SFT_COMMENT {
        return Err(format!(
            "its comment passes the limit of {}",
            limits::in_bytes(limits::SFT_COMMENT)
        ));
    }
    if number == limits::BLOCKS {
        return Err(format!(
            "the file passes the limit of {} blocks",
            limits::as_power(limits::BLOCKS as u64)
        ));
    }
    Ok(header)
}
