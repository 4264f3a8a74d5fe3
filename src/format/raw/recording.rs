//! The blocks of a file, or of a sequence of files, put in time order as channels.
//!
//! A dropped block is a gap. Samples that a block repeats from the one before, by OVERLAP, are shown once.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::cards::Cards;
use super::clock::Clock;
use super::shape::BlockShape;
use super::walk::{RawBlock, RawFile};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_model::{
    Axis, GpsTime, MOST_HINTED_PIECES, SampledTime, Span, Ticks, common_span, for_spans,
    for_strides,
};
use gwfs_runtime::Runtime;

pub struct Recording {
    /// The blocks, in file order.
    pub blocks: Vec<RawBlock>,
    /// The block that the others are held to.
    pub template: RawBlock,
    /// The cards of the template.
    pub cards: Cards,
    pub clock: Clock,
    /// The pieces of the blocks, in time order.
    pieces: Vec<BlockPiece>,
    /// The byte of a channel at which each piece ends.
    piece_ends: Vec<u64>,
    pub time: SampledTime,
    pub problems: Problems,
    pub padding_refusal: Option<Error>,
    _charge: Charge,
}

/// What one block adds to each channel.
struct BlockPiece {
    block: usize,
    /// The rows at its start that the block before has already.
    skipped_rows: u64,
}

/// A block that is part of the channels.
struct TimedBlock {
    number: usize,
    start: Ticks,
}

impl Recording {
    /// `files` are in the order of their sequence, and there is at least one.
    pub fn new(
        files: Vec<RawFile>,
        mut problems: Problems,
        padding_refusal: Option<Error>,
    ) -> Result<Arc<Self>> {
        let first_header = files[0].first.clone();
        let mut blocks = Vec::new();
        for file in files {
            problems.extend(&file.problems);
            blocks.extend(file.blocks);
        }
        let template = most_usual(&blocks).unwrap_or(&first_header).clone();
        let cards = template.cards()?;
        let shape = template.shape;
        let alike = blocks_like(&template, &blocks, &mut problems);
        let mut time_cards: Vec<_> = alike
            .iter()
            .map(|number| blocks[*number].time_cards)
            .collect();
        if time_cards.is_empty() {
            time_cards.push(template.time_cards);
        }
        let clock = Clock::new(&cards, shape, &time_cards);

        let mut pieces = Vec::new();
        let mut piece_ends = Vec::new();
        let mut stretches: Vec<(Ticks, u64)> = Vec::new();
        let mut total_rows = 0;
        for TimedBlock { number, start } in in_time_order(&blocks, &alike, &clock, &mut problems) {
            let previous_end = stretches
                .last()
                .map(|(start, rows)| clock.interval.after(*start, (*rows).into()));
            let skipped_rows = match previous_end
                .and_then(|end| clock.interval.whole_steps(start, end))
            {
                Some(repeated) if (0..=shape.overlap.into()).contains(&repeated) => repeated as u64,
                _ => 0,
            };
            let rows = blocks[number].shape.ntime - skipped_rows;
            total_rows += rows;
            stretches.push((clock.interval.after(start, skipped_rows.into()), rows));
            pieces.push(BlockPiece {
                block: number,
                skipped_rows,
            });
            piece_ends.push(total_rows * shape.row_bytes());
        }
        let time = SampledTime::new(clock.interval, stretches);
        if shape.tbin.is_none() && time.runs.len() > 1 {
            problems.push(template.damaged(
                "blocks are missing, and without TBIN there is no time axis to show where",
            ));
        }
        let footprint =
            size_of_val(&blocks[..]) + size_of_val(&pieces[..]) + size_of_val(&piece_ends[..]);
        let _charge = template
            .source
            .runtime
            .memory
            .charge(footprint + cards.byte_len() as usize);
        Ok(Arc::new(Self {
            blocks,
            template,
            cards,
            clock,
            pieces,
            piece_ends,
            time,
            problems,
            padding_refusal,
            _charge,
        }))
    }

    pub fn runtime(&self) -> &Arc<Runtime> {
        &self.template.source.runtime
    }

    /// The stem of the recording's first file.
    pub fn stem(&self) -> &str {
        self.template.stem()
    }

    pub fn shape(&self) -> &BlockShape {
        &self.template.shape
    }

    pub fn axis(&self) -> Axis {
        if self.shape().tbin.is_some() {
            Axis::Sampled(self.time.clone())
        } else {
            Axis::Index(self.time.len())
        }
    }

    /// A block's first sample, where there is a time axis and the block is on it.
    pub fn instant(&self, block: &RawBlock, number: usize) -> Option<Ticks> {
        let is_on_axis = block.fits(self.shape()) && block.shape.tbin.is_some();
        is_on_axis.then(|| self.clock.start(block.time_cards, number))
    }

    /// The time at which a block starts. It is as `instant`, where the header also says when the scan began.
    pub fn start(&self, block: &RawBlock, number: usize) -> Option<GpsTime> {
        block.time_cards.origin?;
        Some(self.clock.interval.time(self.instant(block, number)?))
    }

    /// The times of a block. None for a block that is not on the time axis.
    pub fn span_of_block(&self, number: usize) -> Option<Span> {
        let block = &self.blocks[number];
        let start = self.instant(block, number)?;
        let interval = self.clock.interval;
        Some(interval.time(start)..interval.time(interval.after(start, block.shape.ntime.into())))
    }

    /// Whether it has samples, and they have times and frequencies.
    pub fn is_on_sky(&self) -> bool {
        self.time.len() > 0 && self.shape().tbin.is_some() && self.template.band.is_some()
    }

    /// The sum of NDROP over the blocks with any sample in `span`, or over all. None if none has that card.
    pub fn dropped_packets(&self, span: Option<&Span>) -> Option<u64> {
        let is_wanted = |number: usize| match (span, self.span_of_block(number)) {
            (Some(span), Some(own)) => !common_span(span, &own).is_empty(),
            _ => true,
        };
        let wanted = self
            .blocks
            .iter()
            .enumerate()
            .filter(|(number, _)| is_wanted(*number));
        wanted
            .filter_map(|(_, block)| block.dropped_packets)
            .reduce(u64::saturating_add)
    }

    /// The names of the antennas, from ANTNMS00, ANTNMS01 and so on, each of which has some names with commas between
    /// them.
    pub fn antenna_names(&self) -> Vec<String> {
        let cards = (0..100).map(|number| self.cards.text(&format!("ANTNMS{number:02}")));
        let lists: Vec<String> = cards.take_while(|names| !names.is_empty()).collect();
        lists
            .iter()
            .flat_map(|names| names.split(','))
            .map(|name| name.trim().to_owned())
            .filter(|name| !name.is_empty())
            .collect()
    }

    pub fn assumptions(&self) -> Vec<Value> {
        let mut assumptions = self.shape().assumptions(&self.cards);
        assumptions.extend(
            self.clock
                .notes
                .iter()
                .map(|note| json!({ "assumed": note, "option": null })),
        );
        assumptions
    }

    /// Whole rows of a channel.
    pub fn read_channel(&self, channel: u64, first_row: u64, out: &mut [u8]) -> Result<()> {
        let row_bytes = self.shape().row_bytes();
        let mut parts = Vec::new();
        for_spans(
            &self.piece_ends,
            first_row * row_bytes,
            out,
            |piece, offset, out| {
                parts.push((&self.pieces[piece], offset, out));
                Ok(())
            },
        )?;
        self.runtime().read_parts(parts, |(piece, offset, out)| {
            let block = &self.blocks[piece.block];
            let row = piece.skipped_rows + offset / row_bytes;
            block
                .source
                .read_many(|read| block.shape.read_rows(read, block.data, channel, row, out))
        })
    }

    /// `bytes` are those of the channel.
    pub fn prefetch_channel(&self, channel: u64, bytes: Range<u64>) {
        let first = self.piece_ends.partition_point(|end| *end <= bytes.start);
        for (piece, end) in self
            .pieces
            .iter()
            .zip(&self.piece_ends)
            .skip(first)
            .take(MOST_HINTED_PIECES)
        {
            let block = &self.blocks[piece.block];
            let shape = &block.shape;
            // Rows are counted back from the end of the block, where the piece ends.
            let row_at = |byte: u64| {
                shape
                    .ntime
                    .saturating_sub(end.saturating_sub(byte) / shape.row_bytes())
            };
            let rows = row_at(bytes.start).max(piece.skipped_rows)..row_at(bytes.end);
            let Some(stored) = shape
                .stored_range(channel, rows)
                .filter(|stored| !stored.is_empty())
            else {
                return;
            };
            block
                .source
                .prefetch(block.data + stored.start..block.data + stored.end);
        }
    }

    /// Whole rows of a block, channel after channel.
    pub fn read_block(&self, number: usize, first_row: u64, out: &mut [u8]) -> Result<()> {
        let RawBlock {
            source,
            shape,
            data,
            ..
        } = &self.blocks[number];
        let row_bytes = shape.row_bytes();
        source.read_many(|read| {
            for_strides(
                shape.ntime * row_bytes,
                first_row * row_bytes,
                out,
                |channel, offset, out| {
                    shape.read_rows(read, *data, channel, offset / row_bytes, out)
                },
            )
        })
    }
}

/// A recorder's first block can be the odd one, so the commonest shape counts.
fn most_usual(blocks: &[RawBlock]) -> Option<&RawBlock> {
    let mut counts: HashMap<BlockShape, usize> = HashMap::new();
    for block in blocks {
        *counts.entry(block.shape).or_default() += 1;
    }
    blocks.iter().rev().max_by_key(|block| counts[&block.shape])
}

/// The numbers of the blocks that can be part of the template's channels.
fn blocks_like(template: &RawBlock, blocks: &[RawBlock], problems: &mut Problems) -> Vec<usize> {
    let mut alike = Vec::new();
    for (number, block) in blocks.iter().enumerate() {
        let mut report = |cause: &str| problems.push_with(|| block.damaged(cause));
        if !block.fits(&template.shape) {
            report(
                "its size, layout or TBIN is not that of the others; it is left out of the channels",
            );
        } else if block.band == template.band {
            alike.push(number);
        } else if block.is_in_file_of(template) {
            report("its OBSFREQ or OBSBW is not the one that the channels give");
            alike.push(number);
        } else {
            report("it is of another band; it is left out of the channels");
        }
    }
    alike
}

/// Where files overlap, the first in path order wins.
fn in_time_order(
    blocks: &[RawBlock],
    numbers: &[usize],
    clock: &Clock,
    problems: &mut Problems,
) -> Vec<TimedBlock> {
    let timed = |&number: &usize| TimedBlock {
        number,
        start: clock.start(blocks[number].time_cards, number),
    };
    let mut timed: Vec<TimedBlock> = numbers.iter().map(timed).collect();
    let are_in_one_file =
        |a: &TimedBlock, b: &TimedBlock| blocks[a.number].is_in_file_of(&blocks[b.number]);
    for pair in timed
        .windows(2)
        .filter(|pair| are_in_one_file(&pair[0], &pair[1]))
    {
        let later = &blocks[pair[1].number];
        let hop = blocks[pair[0].number].shape.hop();
        let rows_apart = clock.interval.whole_steps(pair[0].start, pair[1].start);
        if !rows_apart.is_some_and(|rows| rows > 0 && rows % i128::from(hop) == 0) {
            problems.push_with(|| {
                later.damaged("it does not start a whole number of blocks after the one before")
            });
        }
    }
    timed.sort_by_key(|block| block.start);
    timed.dedup_by(|later, earlier| {
        later.start == earlier.start && !are_in_one_file(later, earlier)
    });
    timed
}
