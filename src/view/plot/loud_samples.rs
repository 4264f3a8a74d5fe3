//! Keeping a loud event to its own time in a Q-scan.
//!
//! A tile has weak tails beside its main lobe, and a lock loss would fill a whole picture through
//! them. So the samples are scanned in passes. Each pass clips them at a higher limit, and draws the tiles that the
//! passes before have left out, unless a sample in their main lobe is still clipped. So no tile that is drawn has a
//! clipped sample in it, and none meets the full height of an event that is far away.
//!
//! An event outside the picture is not drawn at all, or it would pick the Q and the colours of the picture.

use std::ops::Range;

/// The limit of the first pass, in standard deviations of the noise. Quiet data need no other pass.
const FIRST_LIMIT: f64 = 16.0;
/// Each pass has this many times the limit of the one before.
const LIMIT_RATIO: f64 = 100.0;
/// The last pass clips what is louder still. That is far beyond the top of the colour bar.
const MOST_PASSES: usize = 5;
/// Loud samples that are at most this many rows apart are one run.
const NEAR_ROWS: usize = 16;

pub struct ScanPass {
    pub limit: f64,
    /// The runs of samples that the pass before has clipped. The first pass has one run of all samples.
    clipped_before: Vec<Range<usize>>,
    /// The runs of samples that this pass clips, and leaves to the next.
    clipped: Vec<Range<usize>>,
}

impl ScanPass {
    /// The passes for values whose noise has this standard deviation.
    pub fn all_for(values: &[f64], deviation: f64) -> Vec<Self> {
        let mut passes = Vec::new();
        let mut limit = FIRST_LIMIT * deviation;
        let all_rows = 0..values.len();
        let mut clipped_before = vec![all_rows];
        while !clipped_before.is_empty() {
            let clipped = match passes.len() + 1 < MOST_PASSES {
                true => runs_above(values, limit),
                false => Vec::new(),
            };
            passes.push(Self {
                limit,
                clipped_before,
                clipped: clipped.clone(),
            });
            clipped_before = clipped;
            limit *= LIMIT_RATIO;
        }
        passes
    }

    /// Whether the pass may draw any tile in `rows`, if no main lobe reaches further than `tile_rows`.
    pub fn reaches(&self, rows: &Range<usize>, tile_rows: usize) -> bool {
        let is_near = |run: &Range<usize>| {
            run.start < rows.end + tile_rows && rows.start < run.end + tile_rows
        };
        self.clipped_before.iter().any(is_near)
    }

    /// Tells for each of `count` tiles whether this pass draws it. `tile_at` gives the tile of a row, up to `count`.
    pub fn own_tiles(
        &self,
        count: usize,
        tile_rows: usize,
        tile_at: impl Fn(usize) -> usize,
    ) -> Vec<bool> {
        let mut is_own = vec![false; count];
        for (runs, verdict) in [(&self.clipped_before, true), (&self.clipped, false)] {
            let mut done = 0;
            for run in runs {
                let start = done.max(tile_at(run.start.saturating_sub(tile_rows)));
                done = tile_at(run.end + tile_rows);
                is_own[start..done].fill(verdict);
            }
        }
        is_own
    }
}

/// Sets to 0 the runs of loud samples that lie outside the rows `shown`, and gives those runs.
pub fn gate_outside(values: &mut [f64], deviation: f64, shown: &Range<usize>) -> Vec<Range<usize>> {
    let mut runs = runs_above(values, FIRST_LIMIT * deviation);
    runs.retain(|run| run.end <= shown.start || shown.end <= run.start);
    for run in &runs {
        values[run.clone()].fill(0.0);
    }
    runs
}

fn runs_above(values: &[f64], limit: f64) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (row, value) in values.iter().enumerate() {
        match runs.last_mut() {
            _ if value.abs() <= limit => {}
            Some(last) if row <= last.end + NEAR_ROWS => last.end = row + 1,
            _ => runs.push(row..row + 1),
        }
    }
    runs
}
