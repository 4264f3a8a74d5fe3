//! Finding the blocks of one file.

use std::sync::Arc;

use super::cards::{CARD, Cards, starts_with_card};
use super::clock::TimeCards;
use super::shape::BlockShape;
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;
use crate::storage::Source;

const SECTOR: u64 = 512;

#[derive(Clone)]
pub struct RawBlock {
    pub source: Arc<Source>,
    /// Within its file.
    pub number: usize,
    pub offset: u64,
    pub data: u64,
    pub shape: BlockShape,
    pub time_cards: TimeCards,
    /// OBSFREQ and OBSBW, in Hz.
    pub band: Option<(f64, f64)>,
}

impl RawBlock {
    fn of(
        source: &Arc<Source>,
        number: usize,
        offset: u64,
        cards: &Cards,
        faults: &mut Vec<String>,
    ) -> std::result::Result<(Self, bool), String> {
        let [centre, width] = ["OBSFREQ", "OBSBW"].map(|key| Cards::optional(cards.real(key), faults));
        let band = centre.zip(width).map(|(centre, width)| (centre * 1e6, width * 1e6));
        let band = band.filter(|(centre, width)| centre.is_finite() && width.is_normal());
        let (shape, time_cards) =
            (BlockShape::of(cards, &source.runtime.options, faults)?, TimeCards::from_cards(cards, faults));
        let block = Self {
            source: source.clone(),
            number,
            offset,
            data: offset + cards.byte_len(),
            shape,
            time_cards,
            band,
        };
        Ok((block, cards.integer("DIRECTIO")?.is_some_and(|flag| flag != 0)))
    }

    pub fn cards(&self) -> Result<Cards> {
        Cards::read(&self.source, self.number, self.offset)
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        self.source.damaged(format_args!("block {}", self.number), self.offset, cause)
    }

    /// The centre and signed width of a channel.
    pub fn tuning(&self, channel: u64) -> Option<(f64, f64)> {
        let count = self.shape.channels / self.shape.nants;
        let place = (channel % count) as f64 - (count - 1) as f64 / 2.0;
        self.band.map(|(centre, width)| (centre + place * width / count as f64, width / count as f64))
    }
}

/// What writers round up to 512 bytes when DIRECTIO is set.
#[derive(Clone, Copy, PartialEq)]
enum Padding {
    HeaderAndData,
    HeaderLength,
    FileOffset,
    /// setigen adds 512 bytes to a header that needs none.
    AlwaysSome,
}

impl Padding {
    /// Where the data and the next header start, for a block whose `data` is still the end of its cards.
    fn place(self, block: &RawBlock) -> (u64, u64) {
        let (header, size) = (block.data - block.offset, block.shape.blocsize);
        let data = match self {
            Self::HeaderAndData | Self::HeaderLength => block.offset + header.next_multiple_of(SECTOR),
            Self::FileOffset => block.data.next_multiple_of(SECTOR),
            Self::AlwaysSome => block.offset + (header + 1).next_multiple_of(SECTOR),
        };
        (data, data + if self == Self::HeaderAndData { size.next_multiple_of(SECTOR) } else { size })
    }
}

/// Keeps the rules that put the next header, or the end of the file, where it is.
fn narrow_down(rules: &mut Vec<Padding>, block: &RawBlock) -> Result<()> {
    let source = &block.source;
    let bytes_at = |at: u64, len: u64| source.read_vec(at.min(source.len())..source.len().min(at + len));
    let mut ends: Vec<u64> = rules.iter().map(|rule| rule.place(block).1).collect();
    // A later candidate can hit a later card of the same header, so the earliest counts.
    ends.sort_unstable();
    ends.dedup();
    for &end in ends.iter().filter(|_| ends.len() > 1) {
        if end == source.len() || starts_with_card(&bytes_at(end, CARD as u64)?) {
            rules.retain(|rule| rule.place(block).1 == end);
            return Ok(());
        }
    }
    let aligned = (block.data - block.offset).is_multiple_of(SECTOR);
    if aligned && rules.len() > 1 && bytes_at(block.data, SECTOR)?.iter().any(|byte| !b"\0 ".contains(byte)) {
        rules.retain(|rule| *rule != Padding::AlwaysSome);
    }
    Ok(())
}

pub struct RawFile {
    pub blocks: Vec<RawBlock>,
    /// The first header, if it can be read, though its block may not be whole.
    pub first: RawBlock,
    pub problems: Problems,
}

pub fn walk(source: &Arc<Source>) -> Result<RawFile> {
    let mut rules =
        vec![Padding::HeaderAndData, Padding::HeaderLength, Padding::FileOffset, Padding::AlwaysSome];
    let header_at = |number, offset, problems: &mut Problems| {
        let damaged = |cause| source.damaged(format_args!("header {number}"), offset, cause);
        let mut faults = Vec::new();
        let block = RawBlock::of(source, number, offset, &Cards::read(source, number, offset)?, &mut faults);
        faults.into_iter().for_each(|fault| problems.push_with(|| damaged(fault)));
        block.map_err(damaged)
    };
    let mut problems = Problems::default();
    let first = header_at(0, 0, &mut problems)?;
    let mut walk = RawFile { blocks: Vec::new(), first: first.0.clone(), problems };
    let mut next = Some(first);
    while let Some((mut block, padded)) = next {
        let (mut end, mut certain) = (block.data + block.shape.blocsize, true);
        if padded {
            narrow_down(&mut rules, &block)?;
            certain = rules.iter().all(|rule| rule.place(&block).0 == rules[0].place(&block).0);
            (block.data, end) = rules[0].place(&block);
        }
        let (size, left) = (block.shape.blocsize, source.len().saturating_sub(block.data));
        let fault = match block.number {
            _ if left < size => {
                Some(format!("BLOCSIZE is {size}, but the file ends after {left} bytes of data"))
            }
            _ if !certain => Some("no header follows it, so its DIRECTIO padding cannot be told".into()),
            limits::BLOCKS => Some("the file passes the limit of 2^22 blocks".into()),
            _ => None,
        };
        if let Some(fault) = fault {
            walk.problems.push(block.damaged(fault));
            break;
        }
        walk.blocks.push(block);
        let header = (end < source.len()).then(|| header_at(walk.blocks.len(), end, &mut walk.problems));
        next = walk.problems.absorb(header.transpose())?.flatten();
    }
    Ok(walk)
}
