//! Finding the blocks of one file, by walking from each header to the next.
//!
//! With DIRECTIO, writers pad in four different ways and the header does not say which. The walk starts with
//! all four, and drops each that does not lead to the next header. It never guesses between those that are left.

use std::fmt::Display;
use std::sync::Arc;

use super::RawName;
use super::cards::{CARD, Cards, HEADER_READ_BYTES, starts_with_card};
use super::clock::TimeCards;
use super::observation::Observation;
use super::saved::{SavedHeaders, first_cards};
use super::shape::BlockShape;
use gwfs_base::error::{Error, Problems, Result, catch_damage};
use gwfs_base::limits;
use gwfs_model::SkyBand;
use gwfs_storage::Source;

const SECTOR: u64 = 512;
const HEADERS_AHEAD: usize = 64;

#[derive(Clone)]
pub struct RawBlock {
    pub source: Arc<Source>,
    /// Within its file.
    pub number: usize,
    /// The offset of the block's header.
    pub offset: u64,
    /// The offset of its samples.
    pub data: u64,
    pub shape: BlockShape,
    pub time_cards: TimeCards,
    /// OBSFREQ and OBSBW.
    pub band: Option<SkyBand>,
    /// NDROP: the packets that the recorder missed inside this block.
    pub dropped_packets: Option<u64>,
    /// The fraction of this block that the recorder missed, if its header tells.
    pub dropped_fraction: Option<f64>,
    is_padded: bool,
    /// Whether PKTSTOP says that it holds the last samples of a file whose packets are samples, as gwfs writes them.
    ends_at_stop: bool,
}

/// DROPBLK, or else what NPKT and NDROP give. These cards only describe, so one that is no number counts as missing.
fn dropped_fraction(cards: &Cards) -> Option<f64> {
    let number = |key| cards.real(key).ok().flatten().filter(|value| *value >= 0.0);
    let counted = || {
        let (received, missed) = (number("NPKT")?, number("NDROP")?);
        Some(missed / (received + missed))
    };
    number("DROPBLK")
        .or_else(counted)
        .filter(|fraction| fraction.is_finite())
}

impl RawBlock {
    /// The name of its file, less the number and the extension.
    pub fn stem(&self) -> &str {
        let name = self.source.file_name();
        RawName::parse(name).map_or(name, |name| name.stem)
    }

    /// Reads a header, and gives its cards too. `data` is set to the end of those, whatever padding may follow.
    fn read(
        source: &Arc<Source>,
        number: usize,
        offset: u64,
        problems: &mut Problems,
    ) -> Result<(Self, Cards)> {
        let cards = Cards::read(source, number, offset)?;
        Ok((
            Self::from_cards(source, number, offset, &cards, problems)?,
            cards,
        ))
    }

    fn from_cards(
        source: &Arc<Source>,
        number: usize,
        offset: u64,
        cards: &Cards,
        problems: &mut Problems,
    ) -> Result<Self> {
        let damaged = |cause| source.damaged(format_args!("header {number}"), offset, cause);
        let mut faults = Vec::new();
        let band = band(cards, &mut faults);
        let shape = BlockShape::from_cards(cards, &source.runtime.settings, &mut faults);
        let time_cards = TimeCards::from_cards(cards, &mut faults);
        for fault in faults {
            problems.push_with(|| damaged(fault));
        }
        let shape = shape.map_err(damaged)?;
        let end = time_cards
            .pktidx
            .map(|first| first.saturating_add(shape.ntime as i64));
        Ok(Self {
            ends_at_stop: end.is_some() && cards.integer("PKTSTOP") == Ok(end),
            source: source.clone(),
            number,
            offset,
            data: offset + cards.byte_len(),
            shape,
            time_cards,
            band,
            // The card only describes, and header.txt shows it whatever it holds.
            dropped_packets: match cards.integer("NDROP") {
                Ok(Some(count @ 0..)) => Some(count as u64),
                _ => None,
            },
            dropped_fraction: dropped_fraction(cards),
            is_padded: cards
                .integer("DIRECTIO")
                .map_err(damaged)?
                .is_some_and(|flag| flag != 0),
        })
    }

    pub fn cards(&self) -> Result<Cards> {
        match self.number {
            0 => first_cards(&self.source),
            number => Cards::read(&self.source, number, self.offset),
        }
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        self.source
            .damaged(format_args!("block {}", self.number), self.offset, cause)
    }

    /// Whether it has this shape, or differs only in being the short last block of its recording.
    pub fn fits(&self, usual: &BlockShape) -> bool {
        let at_full_length = BlockShape {
            blocsize: usual.blocsize,
            ntime: usual.ntime,
            ..self.shape
        };
        let is_short_end = self.ends_at_stop && self.shape.ntime < usual.ntime;
        self.shape == *usual || (is_short_end && at_full_length == *usual)
    }

    pub fn is_in_file_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.source, &other.source)
    }

    pub fn channel_band(&self, channel: u64) -> Option<SkyBand> {
        let whole = self.band?;
        let count = self.shape.channels_per_antenna();
        let channels_from_centre = (channel % count) as f64 - (count - 1) as f64 / 2.0;
        Some(SkyBand {
            centre: whole.centre + channels_from_centre * whole.width / count as f64,
            width: whole.width / count as f64,
        })
    }
}

pub fn band(cards: &Cards, faults: &mut Vec<String>) -> Option<SkyBand> {
    let centre_mhz = Cards::optional(cards.real("OBSFREQ"), faults);
    let width_mhz = Cards::optional(cards.real("OBSBW"), faults);
    let band = SkyBand {
        centre: centre_mhz? * 1e6,
        width: width_mhz? * 1e6,
    };
    (band.centre.is_finite() && band.width.is_normal()).then_some(band)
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

/// The two ways to find a block's padding. Both take a block whose `data` is still the end of its cards.
impl Padding {
    fn data_start(self, block: &RawBlock) -> u64 {
        let header_len = block.data - block.offset;
        match self {
            Self::HeaderAndData | Self::HeaderLength => {
                block.offset + header_len.next_multiple_of(SECTOR)
            }
            Self::FileOffset => block.data.next_multiple_of(SECTOR),
            Self::AlwaysSome => block.offset + (header_len + 1).next_multiple_of(SECTOR),
        }
    }

    fn next_header(self, block: &RawBlock) -> u64 {
        let size = block.shape.blocsize;
        self.data_start(block)
            + if self == Self::HeaderAndData {
                size.next_multiple_of(SECTOR)
            } else {
                size
            }
    }
}

/// Keeps the rules that put the next header, or the end of the file, where it is.
fn narrow_down(rules: &mut Vec<Padding>, block: &RawBlock) -> Result<()> {
    let source = &block.source;
    let bytes_at =
        |at: u64, len: u64| source.read_vec(at.min(source.len())..source.len().min(at + len));
    let mut ends: Vec<u64> = rules.iter().map(|rule| rule.next_header(block)).collect();
    // A later candidate can hit a later card of the same header, so the earliest counts.
    ends.sort_unstable();
    ends.dedup();
    if ends.len() > 1 {
        for end in ends {
            if end == source.len() || starts_with_card(&bytes_at(end, CARD as u64)?) {
                rules.retain(|rule| rule.next_header(block) == end);
                return Ok(());
            }
        }
    }
    let is_aligned = (block.data - block.offset).is_multiple_of(SECTOR);
    if is_aligned
        && rules.len() > 1
        && bytes_at(block.data, SECTOR)?
            .iter()
            .any(|byte| !b"\0 ".contains(byte))
    {
        rules.retain(|rule| *rule != Padding::AlwaysSome);
    }
    Ok(())
}

#[derive(Clone)]
pub struct RawFile {
    pub blocks: Vec<RawBlock>,
    /// The first header. Its block may not be whole.
    pub first: RawBlock,
    /// What the file observed, by its first header and by its last.
    pub observations: [Observation; 2],
    pub problems: Problems,
}

/// Fails if not even the first header can be read.
pub fn walk(source: &Arc<Source>) -> Result<RawFile> {
    if let Some(file) = saved_walk(source) {
        return Ok(file);
    }
    let mut headers = SavedHeaders::for_saving(source);
    let mut rules = vec![
        Padding::HeaderAndData,
        Padding::HeaderLength,
        Padding::FileOffset,
        Padding::AlwaysSome,
    ];
    let mut problems = Problems::default();
    let (first, mut cards) = RawBlock::read(source, 0, 0, &mut problems)?;
    let first_observation = Observation::from_cards(&cards);
    let mut blocks = Vec::new();
    let mut block = first.clone();
    while let Some(next_header) = problems.absorb(place_data(&mut block, &mut rules))? {
        if block.number.is_multiple_of(HEADERS_AHEAD / 2) {
            prefetch_headers(source, next_header, next_header - block.offset);
        }
        headers.add(block.offset, block.data, &cards);
        blocks.push(block);
        if next_header >= source.len() {
            break;
        }
        let next = RawBlock::read(source, blocks.len(), next_header, &mut problems);
        let Some(next) = problems.absorb(next)? else {
            break;
        };
        (block, cards) = next;
    }
    if problems.is_empty() {
        headers.save(source);
    }
    Ok(RawFile {
        blocks,
        first,
        observations: [first_observation, Observation::from_cards(&cards)],
        problems,
    })
}

/// The file as the saved index has it. None also if the cards have a fault under these options, and the walk then tells
/// of it.
fn saved_walk(source: &Arc<Source>) -> Option<RawFile> {
    let headers = SavedHeaders::find(source)?;
    let mut problems = Problems::default();
    let mut blocks = Vec::with_capacity(headers.len());
    for (number, header) in headers.iter().enumerate() {
        let cards = header.cards();
        let block = RawBlock::from_cards(source, number, header.offset, &cards, &mut problems);
        blocks.push(RawBlock {
            data: header.data,
            ..block.ok()?
        });
    }
    let ends = [headers.first()?, headers.last()?];
    problems.is_empty().then(|| RawFile {
        first: blocks[0].clone(),
        blocks,
        observations: ends.map(|header| Observation::from_cards(&header.cards())),
        problems,
    })
}

/// Whether the file ends inside a header or a block.
pub fn is_cut_short(source: &Arc<Source>) -> Result<bool> {
    let Ok(file) = catch_damage(walk(source))? else {
        let head = source.read_head(CARD as u64)?;
        return Ok(
            source.len() < HEADER_READ_BYTES && (head.len() < CARD || starts_with_card(&head))
        );
    };
    Ok(file.blocks.last().is_none_or(|last| {
        let padding = if last.is_padded { SECTOR } else { 0 };
        last.data + last.shape.blocsize + padding < source.len()
    }))
}

/// Blocks are nearly always of one size, so a server can be asked for the next headers side by side.
fn prefetch_headers(source: &Arc<Source>, next_header: u64, block_len: u64) {
    for number in 1..=HEADERS_AHEAD as u64 {
        let offset = next_header + number * block_len;
        source.prefetch(offset..offset + HEADER_READ_BYTES);
    }
}

/// Moves the block's `data` past any padding, and gives the offset of the next header.
fn place_data(block: &mut RawBlock, rules: &mut Vec<Padding>) -> Result<u64> {
    let size = block.shape.blocsize;
    let mut next_header = block.data + size;
    let mut is_certain = true;
    if block.is_padded {
        narrow_down(rules, block)?;
        is_certain = rules
            .iter()
            .all(|rule| rule.data_start(block) == rules[0].data_start(block));
        next_header = rules[0].next_header(block);
        block.data = rules[0].data_start(block);
    }
    let bytes_left = block.source.len().saturating_sub(block.data);
    if bytes_left < size {
        return Err(block.damaged(format_args!(
            "BLOCSIZE is {size}, but the file ends after {bytes_left} bytes of data"
        )));
    }
    if !is_certain {
        return Err(block.damaged("no header follows it, so its DIRECTIO padding cannot be told"));
    }
    if block.number == limits::BLOCKS {
        let limit = limits::as_power(limits::BLOCKS as u64);
        return Err(block.damaged(format_args!("the file passes the limit of {limit} blocks")));
    }
    Ok(next_header)
}
