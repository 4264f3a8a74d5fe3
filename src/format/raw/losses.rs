//! How much of the source's blocks the recorder missed, for the card DROPBLK of each block of a native file.

use super::recording::Recording;
use super::walk::RawBlock;
use gwfs_model::{Series, Span, common_span};

/// A block of the source that lost packets.
struct LossyBlock {
    span: Span,
    /// The fraction that was lost, of all that the native file holds of that time.
    fraction: f64,
}

/// The blocks that lost packets, in the order of their starts.
#[derive(Default)]
pub struct Losses(Vec<LossyBlock>);

impl Losses {
    /// The losses for a series that is of one block alone.
    pub fn of_block(block: &RawBlock, series: &Series) -> Self {
        let lost = block.dropped_fraction.filter(|fraction| *fraction > 0.0);
        let lossy = series
            .span()
            .zip(lost)
            .map(|(span, fraction)| LossyBlock { span, fraction });
        Self(Vec::from_iter(lossy))
    }

    /// Adds the blocks that have samples in `span`, of a recording that gives `share` of the native file's channels.
    pub fn add(&mut self, recording: &Recording, span: &Span, share: f64) {
        for (number, block) in recording.blocks.iter().enumerate() {
            if let Some(fraction) = block.dropped_fraction.filter(|fraction| *fraction > 0.0)
                && let Some(own) = recording.span_of_block(number)
                && !common_span(span, &own).is_empty()
            {
                self.0.push(LossyBlock {
                    span: own,
                    fraction: share * fraction,
                });
            }
        }
        self.0.sort_by_key(|block| block.span.start);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The fraction of `span` that was lost. No header tells where in its block a loss lies, so it counts as spread evenly.
    pub fn fraction_of(&self, span: &Span) -> f64 {
        let seconds = |span: &Span| span.end.since(span.start).max(0.0);
        let started = &self.0[..self.0.partition_point(|block| block.span.start < span.end)];
        let mut lost = 0.0;
        for block in started.iter().filter(|block| block.span.end > span.start) {
            lost += block.fraction * (seconds(&common_span(span, &block.span)) / seconds(span));
        }
        lost.min(1.0)
    }
}
