//! The blocks of a file, or of a sequence of files, put in time order as channels.

use std::sync::Arc;

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::cards::Cards;
use super::clock::Clock;
use super::shape::BlockShape;
use super::walk::{RawBlock, RawFile};
use crate::base::error::{Problems, Result};
use crate::memory::Charge;
use crate::model::{Axis, GpsTime, SampledTime, Ticks, for_spans, for_strides};

pub struct Recording {
    /// In file order.
    pub blocks: Vec<RawBlock>,
    /// The block that the others are held to, and its cards.
    pub template: RawBlock,
    pub cards: Cards,
    pub clock: Clock,
    /// For each piece of a channel, its block and the samples that it skips there; and the byte at which it ends.
    pieces: Vec<(usize, u64)>,
    ends: Vec<u64>,
    pub time: SampledTime,
    pub problems: Problems,
    _charge: Charge,
}

impl Recording {
    /// `files` are in path order, and there is at least one.
    pub fn new(files: Vec<RawFile>, mut problems: Problems) -> Result<Arc<Self>> {
        let first = files[0].first.clone();
        let mut blocks = Vec::new();
        for file in files {
            problems.extend(&file.problems);
            blocks.extend(file.blocks);
        }
        let template = most_usual(&blocks).unwrap_or(&first).clone();
        let (cards, shape) = (template.cards()?, template.shape);
        let mut kept = alike(&blocks, &template, &mut problems);
        let time_cards: Vec<_> = if kept.is_empty() {
            vec![template.time_cards]
        } else {
            kept.iter().map(|number| blocks[*number].time_cards).collect()
        };
        let clock = Clock::new(&cards, shape, &time_cards);
        let start = |number: usize| clock.start(blocks[number].time_cards, number);
        for pair in
            kept.windows(2).filter(|pair| Arc::ptr_eq(&blocks[pair[0]].source, &blocks[pair[1]].source))
        {
            let samples = clock.step.whole_steps(start(pair[0]), start(pair[1]));
            if !samples.is_some_and(|samples| samples > 0 && samples % i128::from(shape.hop()) == 0) {
                problems.push_with(|| {
                    blocks[pair[1]].damaged("it does not start a whole number of blocks after the one before")
                });
            }
        }
        kept.sort_by_key(|number| start(*number));
        // Where files overlap, the first in path order wins.
        kept.dedup_by(|later, earlier| {
            start(*later) == start(*earlier) && !Arc::ptr_eq(&blocks[*later].source, &blocks[*earlier].source)
        });

        let (mut pieces, mut ends, mut stretches) =
            (Vec::new(), Vec::<u64>::new(), Vec::<(Ticks, u64)>::new());
        for number in kept {
            let end = stretches.last().map(|(start, rows)| clock.step.after(*start, (*rows).into()));
            let repeated = end.and_then(|end| clock.step.whole_steps(start(number), end));
            let skip = repeated.filter(|samples| (0..=shape.overlap.into()).contains(samples)).unwrap_or(0);
            let rows = shape.ntime - skip as u64;
            stretches.push((clock.step.after(start(number), skip), rows));
            pieces.push((number, skip as u64));
            ends.push(ends.last().unwrap_or(&0) + rows * shape.row_bytes());
        }
        let time = SampledTime::new(clock.step, stretches);
        if shape.tbin.is_none() && time.runs.len() > 1 {
            problems.push(
                template.damaged("blocks are missing, and without TBIN there is no time axis to show where"),
            );
        }
        let _charge = first
            .source
            .runtime
            .cache
            .charge(blocks.len() * (size_of::<RawBlock>() + 24) + cards.byte_len() as usize);
        Ok(Arc::new(Self { blocks, template, cards, clock, pieces, ends, time, problems, _charge }))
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
        (block.shape == *self.shape() && block.shape.tbin.is_some())
            .then(|| self.clock.start(block.time_cards, number))
    }

    /// As `instant`, where the header also says when the scan began.
    pub fn start(&self, block: &RawBlock, number: usize) -> Option<GpsTime> {
        block.time_cards.origin.and(self.instant(block, number)).map(|instant| self.clock.step.time(instant))
    }

    pub fn assumptions(&self) -> Vec<Value> {
        let notes = self.clock.notes.iter().map(|note| json!({ "assumed": note, "option": null }));
        self.shape().assumptions(&self.cards).into_iter().chain(notes).collect()
    }

    /// Whole rows of a channel.
    pub fn read_channel(&self, channel: u64, first: u64, out: &mut [u8]) -> Result<()> {
        let row = self.shape().row_bytes();
        for_spans(&self.ends, first * row, out, |piece, offset, out| {
            let (number, skip) = self.pieces[piece];
            let block = &self.blocks[number];
            block
                .source
                .read_many(|read| block.shape.read_rows(read, block.data, channel, skip + offset / row, out))
        })
    }

    /// Whole rows of a block, channel after channel.
    pub fn read_block(&self, number: usize, first: u64, out: &mut [u8]) -> Result<()> {
        let RawBlock { source, shape, data, .. } = &self.blocks[number];
        let row = shape.row_bytes();
        source.read_many(|read| {
            for_strides(shape.ntime * row, first * row, out, |channel, offset, out| {
                shape.read_rows(read, *data, channel, offset / row, out)
            })
        })
    }
}

/// A recorder's first block can be the odd one, so the commonest shape counts.
fn most_usual(blocks: &[RawBlock]) -> Option<&RawBlock> {
    let mut counts: HashMap<BlockShape, usize> = HashMap::new();
    blocks.iter().for_each(|block| *counts.entry(block.shape).or_default() += 1);
    blocks.iter().rev().max_by_key(|block| counts[&block.shape])
}

/// The blocks that can be part of the model's channels.
fn alike(blocks: &[RawBlock], template: &RawBlock, problems: &mut Problems) -> Vec<usize> {
    let is_alike = |number: &usize| {
        let block = &blocks[*number];
        let mut report = |cause: &str| problems.push_with(|| block.damaged(cause));
        match (
            block.shape == template.shape,
            block.band == template.band,
            Arc::ptr_eq(&block.source, &template.source),
        ) {
            (true, true, _) => return true,
            (true, false, true) => {
                report("its OBSFREQ or OBSBW is not the one that the channels give");
                return true;
            }
            (true, false, false) => report("it is of another band; it is left out of the channels"),
            (false, ..) => {
                report("its size, layout or TBIN is not that of the others; it is left out of the channels")
            }
        }
        false
    };
    (0..blocks.len()).filter(is_alike).collect()
}
