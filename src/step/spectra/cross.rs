//! `coherence=` and `transfer=`: the spectra of a pair of channels.
//!
//! Neither channel is resampled. Each is transformed at its own rate over the same seconds, which gives bins of the same
//! width, and the slower one decides how many count. The segments start at samples of the slower. Where the other has no
//! sample at that very time, its next one is taken, and its phases are turned back by the delay.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use rustfft::num_complex::Complex64;

use super::Cross;
use super::layout::{lay_out, segment_len};

use super::{as_factor, computed_once, method, note_short_runs, sum_over_segments, summing_bytes};
use crate::input::{ordered_time, segment_reader, time_of, unfit};
use gwfs_base::error::Result;
use gwfs_dsp::{SegmentLayout, SegmentReader, Segmentation, Signal};
use gwfs_model::{
    Axis, Description, Dtype, Facts, Grid, NANOS, SampledTime, Scope, Series, SeriesKind, object,
};
use gwfs_runtime::Runtime;

/// The number of sums for each bin: the power of the slower channel, that of the faster, and both parts of conj(slower)
/// times faster.
const SUMS_PER_BIN: usize = 4;

struct PairedChannel {
    series: Series,
    signal: Signal,
    /// The number of the channel's samples in a segment.
    len: usize,
}

impl PairedChannel {
    fn new(series: &Series, attoseconds: i128) -> Result<Self> {
        let interval = ordered_time(series)?.interval;
        if series.dtype().is_complex() || series.components().count() > 1 {
            return Err(unfit("the step is for real series with one value a sample"));
        }
        Ok(Self {
            series: series.clone(),
            signal: Signal::real(interval, series.stretches()),
            len: segment_len(series, attoseconds)?,
        })
    }

    fn time(&self) -> &SampledTime {
        time_of(&self.series)
    }

    fn reader<'a>(&'a self, runtime: &'a Runtime) -> Result<SegmentReader<'a>> {
        segment_reader(
            runtime,
            &self.series,
            &self.signal,
            Segmentation::hann(self.len),
        )
    }

    fn reader_bytes(&self) -> u64 {
        SegmentReader::working_bytes(&self.series, &self.signal, self.len)
    }
}

struct CrossPlan {
    runtime: Arc<Runtime>,
    slower: PairedChannel,
    faster: PairedChannel,
    is_first_slower: bool,
    /// The segments, in the rows of the slower channel.
    layout: SegmentLayout,
    grid: Grid,
    quantity: Cross,
}

pub fn cross(
    runtime: &Arc<Runtime>,
    [first, second]: [&Series; 2],
    attoseconds: i128,
    quantity: Cross,
) -> Result<Series> {
    let mut pair = [
        PairedChannel::new(first, attoseconds)?,
        PairedChannel::new(second, attoseconds)?,
    ];
    let is_first_slower = pair[0].len <= pair[1].len;
    if !is_first_slower {
        pair.reverse();
    }
    let [slower, faster] = pair;
    let layout = lay_out(
        Segmentation::hann(slower.len),
        &shared_stretches(&slower, &faster),
    )?;
    let bins = slower.signal.bins(slower.len);
    let grid = Grid::hertz(
        0.0,
        slower.time().interval.rate() / slower.len as f64,
        bins as u64,
    );

    let (word, dtype, kind) = match quantity {
        Cross::Coherence => ("coherence", Dtype::F64, SeriesKind::Coherence),
        Cross::Transfer => ("transfer", Dtype::C128, SeriesKind::Plain),
    };
    let mut values = first.values().summed_up(dtype, method(&layout, "mean"));
    values.kind = kind;
    values.unit = match quantity == Cross::Coherence || first.unit() == second.unit() {
        true => String::new(),
        false => format!("{} / {}", as_factor(second.unit()), as_factor(first.unit())),
    };
    note_short_runs(&mut values, slower.time(), &layout);
    let facts = object!("quantity": format!("{word} vs {}", first.name()), "channels": [first.name(), second.name()]);
    let description = Description::new(second.name(), Facts::new(Scope::Channel, facts));
    let description = description.at(slower.series.span().map(|span| span.start));

    let plan = CrossPlan {
        runtime: runtime.clone(),
        slower,
        faster,
        is_first_slower,
        layout,
        grid: grid.clone(),
        quantity,
    };
    let need = plan.task_bytes() + summing_bytes(SUMS_PER_BIN * bins);
    let supply = computed_once(
        runtime,
        &[first, second],
        need,
        Box::new(move || plan.values()),
    );
    Ok(Series::new(
        description,
        values,
        vec![Axis::Grid(grid)],
        supply,
    ))
}

/// The rows of the slower in which every segment has one of the faster, with no gap in either.
fn shared_stretches(slower: &PairedChannel, faster: &PairedChannel) -> Vec<Range<u64>> {
    let own_stretches = slower.series.stretches();
    let mut shared = Vec::new();
    for other in faster.series.stretches() {
        let mut rows = slower.time().rows_in(&faster.time().span_of(other.clone()));
        // The last sample of the slower may last beyond the end of the faster.
        while let Some(last_start) = rows
            .end
            .checked_sub(slower.len as u64)
            .filter(|row| *row >= rows.start)
            && matching_row(slower, faster, last_start) + faster.len as u64 > other.end
        {
            rows.end -= 1;
        }
        let later = &own_stretches[own_stretches.partition_point(|own| own.end <= rows.start)..];
        for own in later.iter().take_while(|own| own.start < rows.end) {
            shared.push(own.start.max(rows.start)..own.end.min(rows.end));
        }
    }
    shared.retain(|rows| !rows.is_empty());
    shared
}

/// The first row of the faster that is not before this one of the slower.
fn matching_row(slower: &PairedChannel, faster: &PairedChannel, row: u64) -> u64 {
    faster
        .time()
        .rows_before(slower.time().span_of(row..row + 1).start)
}

/// The whole nanoseconds of a row's time, and the fraction of one that is left.
fn exact_time(time: &SampledTime, row: u64) -> (i128, f64) {
    let (instant, nanosecond) = (time.instant_of(row), time.interval.nanosecond());
    let fraction = instant.rem_euclid(nanosecond) as f64 / nanosecond as f64;
    (instant.div_euclid(nanosecond), fraction)
}

impl CrossPlan {
    fn task_bytes(&self) -> u64 {
        self.slower.reader_bytes() + self.faster.reader_bytes()
    }

    /// Adds the terms of one segment.
    fn add(
        &self,
        (slower, faster): &mut (SegmentReader, SegmentReader),
        segment: u64,
        sums: &mut [f64],
    ) -> Result<()> {
        let own_row = self.layout.first_row(segment);
        let other_row = matching_row(&self.slower, &self.faster, own_row);
        let (own_time, other_time) = (
            exact_time(self.slower.time(), own_row),
            exact_time(self.faster.time(), other_row),
        );
        let delay =
            ((other_time.0 - own_time.0) as f64 + (other_time.1 - own_time.1)) / NANOS as f64;
        // A transform grows with its number of samples.
        let scale = self.slower.len as f64 / self.faster.len as f64;
        let bins = slower
            .fourier_bins(own_row)?
            .iter()
            .zip(faster.fourier_bins(other_row)?);
        for ((sums, (own, other)), bin) in sums.chunks_exact_mut(SUMS_PER_BIN).zip(bins).zip(0..) {
            let mut other = other * scale;
            if delay != 0.0 {
                other *= Complex64::cis(-TAU * self.grid.value(bin) * delay);
            }
            let product = own.conj() * other;
            sums[0] += own.norm_sqr();
            sums[1] += other.norm_sqr();
            sums[2] += product.re;
            sums[3] += product.im;
        }
        Ok(())
    }

    fn values(&self) -> Result<Vec<f64>> {
        let runtime = &*self.runtime;
        let sizes = (SUMS_PER_BIN * self.grid.len as usize, self.task_bytes());
        let new_readers = || Ok((self.slower.reader(runtime)?, self.faster.reader(runtime)?));
        let add = |readers: &mut _, segment, sums: &mut _| self.add(readers, segment, sums);
        let all_sums = sum_over_segments(runtime, &self.layout, sizes, new_readers, add)?;
        let mut values = Vec::new();
        for &[of_slower, of_faster, re, im] in all_sums.as_chunks().0 {
            match (self.quantity, self.is_first_slower) {
                // Dividing twice keeps the fourth power of a small signal from underflowing.
                (Cross::Coherence, _) => {
                    values.push(re.hypot(im) / of_slower * (re.hypot(im) / of_faster))
                }
                (Cross::Transfer, true) => values.extend([re / of_slower, im / of_slower]),
                (Cross::Transfer, false) => values.extend([re / of_faster, -im / of_faster]),
            }
        }
        Ok(values)
    }
}
