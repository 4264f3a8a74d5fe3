//! The mean, extremes, root mean square and count of the samples in each bin of time.
//!
//! Bins lie on multiples of their length in GPS time. One pass gives all five, which share their blocks.

use std::ops::Range;
use std::sync::Arc;

use super::blocks::{BlockPlan, Recipe, in_blocks};
use super::context::InputKind;
use super::group::companions_of_group;
use super::input::{read_input, real_signal, time_of, unfit, without_padding};
use super::margin::with_margin;
use super::{Context, Step};
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::digest;
use gwfs_base::job::Pass;
use gwfs_base::parallel::chunks;
use gwfs_base::simd::with_avx2;
use gwfs_model::{
    Axis, ChannelGroup, Companion, Components, Dtype, GpsTime, NANOS, SampleInterval, SampledTime,
    Samples, Scope, Series, SeriesKind, Span, Supply, Ticks, derived, object,
};
use gwfs_runtime::Runtime;

const STATISTICS: [&str; 5] = ["mean", "min", "max", "rms", "n"];
const ROW_BYTES: u64 = 8 * STATISTICS.len() as u64;
/// About so many samples go into a block, or into one thread's share of a longer bin.
const BLOCK_SAMPLES: u64 = 1 << 20;
const MOST_BINS_PER_BLOCK: u64 = 1 << 14;
/// The number of samples that are read at a time. They stay in a core's cache.
const BATCH_SAMPLES: u64 = 1 << 15;
/// A batch, and the sums of a block's bins.
const TASK_BYTES: u64 = 3 << 20;
/// The sums of so many shares are held at a time. A name can ask for a bin of any length.
const SHARES_PER_ROUND: usize = 256;
const LANES: usize = 8;
/// The sizes whose squares can be summed in float64.
const SQUARABLE: Range<f64> = 1e-140..1e140;

/// `trend=SECONDS`.
pub struct TrendStep {
    /// The length of a bin.
    pub nanoseconds: i64,
}

impl Step for TrendStep {
    fn input_span(&self, input: &Series, output: &Span) -> Result<Span> {
        let bin = self.nanoseconds as f64 / NANOS as f64;
        Ok(with_margin(
            output,
            bin + real_signal(input)?.interval.seconds(),
        ))
    }

    /// A bin is final once its input is, up to its end.
    fn final_until(&self, _: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        Ok(input_final.plus_nanos(-input_final.0.rem_euclid(self.nanoseconds)))
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        let is_one_window = context.input_kind == InputKind::Window && input.channels.len() == 1;
        context.each_channel(input, |channel| {
            let trend = trend_of(context.runtime, channel, self.nanoseconds)?;
            let Some(lookup) = context.lookup.filter(|_| is_one_window) else {
                return Ok(trend);
            };
            // Each statistic is a result of its own, and one pass over the input has to serve them all.
            let key = digest((context.steps_key, context.input_span));
            let samples = lookup.share(key, trend.samples().clone())?;
            Ok(with_samples(trend, samples))
        })
    }
}

/// One of the five statistics of a trend, such as `mean`.
pub struct Statistic(&'static str);

impl Statistic {
    pub fn named(name: &str) -> Option<Self> {
        STATISTICS.into_iter().find(|own| *own == name).map(Self)
    }
}

impl Step for Statistic {
    fn input_span(&self, _: &Series, output: &Span) -> Result<Span> {
        Ok(output.clone())
    }

    fn final_until(&self, _: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        Ok(input_final)
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        let cause =
            unfit("it is a statistic of a trend; take trend=SECONDS first, on every channel");
        companions_of_group(&input, self.0).ok_or_else(|| context.failure(&input.name(), &cause))
    }
}

/// The recipe for the samples of a trend.
struct Trend {
    runtime: Arc<Runtime>,
    input: Arc<Series>,
    bins: SampledTime,
    nanoseconds: i64,
}

fn trend_of(runtime: &Arc<Runtime>, input: &Arc<Series>, nanoseconds: i64) -> Result<Series> {
    let time = real_signal(input)?;
    let bin_ticks = time.interval.instant(GpsTime(nanoseconds));
    if bin_ticks < time.interval.ticks() {
        return Err(Error::no_data(format_args!(
            "a bin is shorter than a sample, of {} s",
            time.interval.seconds()
        )));
    }
    let interval = SampleInterval::SECOND.scaled(nanoseconds as u64, NANOS as u64);
    let interval =
        interval.ok_or_else(|| Error::no_data("times with that step cannot be kept exact"))?;
    let bins = bins_with_samples(time, interval, bin_ticks);
    let samples_per_bin = (bin_ticks / time.interval.ticks()).min(1 << 48) as u64;
    let rows_per_block = (BLOCK_SAMPLES / samples_per_bin).clamp(1, MOST_BINS_PER_BLOCK);
    let shape = BlockPlan {
        total_rows: bins.len(),
        row_bytes: ROW_BYTES,
        rows_per_block,
        input_rows: rows_per_block * samples_per_bin,
        read_bytes: BATCH_SAMPLES * input.point_bytes(),
        held_bytes: TASK_BYTES,
        peak_bytes: 0,
    };
    let trend = Trend {
        runtime: runtime.clone(),
        input: input.clone(),
        bins: bins.clone(),
        nanoseconds,
    };
    let facts = object!("samples_per_bin": bin_ticks as f64 / time.interval.ticks() as f64);
    let values = input.values().summed_up(Dtype::F64, facts);
    let supply = in_blocks(runtime, input, shape, trend);
    let plain = input.with_values(Scope::Channel, values, supply);
    let plain = plain.laid_out(vec![Axis::Sampled(bins)], Vec::new());
    let companions = (0..STATISTICS.len())
        .map(|number| statistic(&plain, number))
        .collect();
    let mut values = plain.values().clone();
    values.kind = SeriesKind::Trend;
    values.components = Components {
        shape: vec![STATISTICS.len() as u64],
        labels: STATISTICS.map(String::from).into(),
    };
    let all = plain.with_values(Scope::Stored, values, plain.supply().clone());
    Ok(all.with_native(None).with_companions(companions))
}

/// A trend, and its statistics, with other samples that have the same values.
fn with_samples(trend: Series, samples: Arc<dyn Samples>) -> Series {
    let supply = trend.supply().converted(samples);
    let resupplied = |(number, own): (usize, &Companion)| Companion {
        series: own
            .series
            .clone()
            .supplied_by(statistic_supply(&supply, number)),
        ..*own
    };
    let companions = trend
        .companions()
        .iter()
        .enumerate()
        .map(resupplied)
        .collect();
    trend.with_companions(companions).supplied_by(supply)
}

fn is_count(statistic: usize) -> bool {
    STATISTICS[statistic] == "n"
}

fn statistic_supply(all: &Supply, number: usize) -> Supply {
    let is_count = is_count(number);
    all.converted(derived(&all.samples, ROW_BYTES, 8, move |rows, out| {
        let values = rows
            .as_chunks::<8>()
            .0
            .iter()
            .skip(number)
            .step_by(STATISTICS.len());
        for (out, value) in out.as_chunks_mut().0.iter_mut().zip(values) {
            *out = if is_count {
                (f64::from_le_bytes(*value) as i64).to_le_bytes()
            } else {
                *value
            };
        }
    }))
}

fn statistic(all: &Series, number: usize) -> Companion {
    let entry_name = STATISTICS[number];
    let mut values = all.values().clone();
    if is_count(number) {
        values.dtype = Dtype::I64;
        values.unit.clear();
    }
    let step = values
        .derivation
        .steps
        .last_mut()
        .expect("the trend is a step");
    Arc::make_mut(step).insert("statistic".into(), entry_name.into());
    let series = all.with_values(
        Scope::Stored,
        values,
        statistic_supply(all.supply(), number),
    );
    Companion {
        entry_name,
        is_listed: true,
        series,
    }
}

fn bins_with_samples(
    time: &SampledTime,
    interval: SampleInterval,
    bin_ticks: Ticks,
) -> SampledTime {
    // A sample that is printed as the start of a bin lies in that bin, as it would in a slice.
    let bin_of = |instant: Ticks| (instant + time.interval.printing_slack()).div_euclid(bin_ticks);
    let mut stretches = Vec::new();
    let mut next = i128::MIN;
    for run in time.runs.iter() {
        // A gap inside one bin leaves one bin.
        let first = bin_of(run.start).max(next);
        next = bin_of(time.interval.after(run.start, i128::from(run.rows) - 1)) + 1;
        stretches.push((interval.after(0, first), (next - first).max(0) as u64));
    }
    SampledTime::new(interval, stretches)
}

#[derive(Clone, Copy)]
struct Sums {
    sum: f64,
    squares: f64,
    /// The root of the sum of those squares that float64 cannot hold, and that are therefore not in `squares`.
    root_of_extreme_squares: f64,
    least: f64,
    most: f64,
    count: f64,
}

impl Sums {
    const EMPTY: Self = Self {
        sum: 0.0,
        squares: 0.0,
        root_of_extreme_squares: 0.0,
        least: f64::INFINITY,
        most: f64::NEG_INFINITY,
        count: 0.0,
    };

    /// Sums some values up. It has a lane for each sum and no branch, so that the compiler vectorises it.
    #[inline(always)]
    fn over(values: &[f64]) -> Self {
        let (mut sum, mut squares, mut count) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
        let (mut least, mut most) = ([f64::INFINITY; LANES], [f64::NEG_INFINITY; LANES]);
        let (whole, rest) = values.as_chunks::<LANES>();
        let mut last = [f64::NAN; LANES];
        last[..rest.len()].copy_from_slice(rest);
        for values in whole.iter().chain([&last]) {
            for lane in 0..LANES {
                let value = values[lane];
                let counted = if value.is_nan() { 0.0 } else { value };
                sum[lane] += counted;
                squares[lane] += counted * counted;
                count[lane] += if value.is_nan() { 0.0 } else { 1.0 };
                least[lane] = if value < least[lane] {
                    value
                } else {
                    least[lane]
                };
                most[lane] = if value > most[lane] {
                    value
                } else {
                    most[lane]
                };
            }
        }
        let lane = |lane: usize| Self {
            sum: sum[lane],
            squares: squares[lane],
            root_of_extreme_squares: 0.0,
            least: least[lane],
            most: most[lane],
            count: count[lane],
        };
        let mut sums = (0..LANES).map(lane).fold(Self::EMPTY, Self::plus);
        let size = sums.most.max(-sums.least);
        if size.is_normal() && !SQUARABLE.contains(&size) {
            let numbers = values.iter().filter(|value| !value.is_nan());
            let squares: f64 = numbers.map(|value| (value / size).powi(2)).sum();
            sums.root_of_extreme_squares = size * squares.sqrt();
            sums.squares = 0.0;
        }
        sums
    }

    fn plus(self, other: Self) -> Self {
        Self {
            sum: self.sum + other.sum,
            squares: self.squares + other.squares,
            root_of_extreme_squares: match other.root_of_extreme_squares {
                0.0 => self.root_of_extreme_squares,
                root => root.hypot(self.root_of_extreme_squares),
            },
            least: self.least.min(other.least),
            most: self.most.max(other.most),
            count: self.count + other.count,
        }
    }

    /// The statistics of a bin, in the order of [`STATISTICS`].
    fn statistics(self) -> [f64; 5] {
        if self.count == 0.0 {
            return [f64::NAN, f64::NAN, f64::NAN, f64::NAN, 0.0];
        }
        let mut mean = self.sum / self.count;
        if mean.is_finite() {
            // Rounding must not move the mean of a constant.
            mean = mean.clamp(self.least, self.most);
        }
        let extreme_rms = self.root_of_extreme_squares / self.count.sqrt();
        [
            mean,
            self.least,
            self.most,
            (self.squares / self.count).sqrt().hypot(extreme_rms),
            self.count,
        ]
    }
}

impl Trend {
    /// The number of input rows before `time`.
    fn rows_before(&self, time: GpsTime) -> u64 {
        time_of(&self.input).rows_before(time)
    }

    /// The sums of some input rows, for each bin that they touch: its number among `ends`, and its sums.
    fn sums_by_bin(&self, rows: Range<u64>, ends: &[u64]) -> Result<Vec<(usize, Sums)>> {
        let mut found = Vec::new();
        for batch in chunks(rows, BATCH_SAMPLES) {
            let values = read_input(&self.runtime, &self.input, batch.clone())?;
            let mut row = batch.start;
            while row < batch.end {
                let bin = ends.partition_point(|end| *end <= row);
                let end = ends[bin].min(batch.end);
                let own = &values[(row - batch.start) as usize..(end - batch.start) as usize];
                found.push((
                    bin,
                    with_avx2(
                        #[inline(always)]
                        || Sums::over(own),
                    ),
                ));
                row = end;
            }
        }
        Ok(found)
    }
}

impl Recipe for Trend {
    fn compute(&self, rows: Range<u64>, out: &mut [u8]) -> Result<()> {
        let starts: Vec<GpsTime> = self
            .bins
            .times_from(rows.start)
            .take((rows.end - rows.start) as usize)
            .collect();
        let ends: Vec<u64> = starts
            .iter()
            .map(|start| self.rows_before(start.plus_nanos(self.nanoseconds)))
            .collect();
        let input_rows = self.rows_before(starts[0])..ends[ends.len() - 1];
        let pass = Pass::over(input_rows.end - input_rows.start);
        let live_rows = without_padding(&self.input, input_rows).into_iter();
        let mut shares = live_rows
            .flat_map(|rows| chunks(rows, BLOCK_SAMPLES))
            .peekable();
        let bytes = TASK_BYTES + self.input.working_bytes();
        let mut sums = vec![Sums::EMPTY; ends.len()];
        while shares.peek().is_some() {
            let round = Vec::from_iter(shares.by_ref().take(SHARES_PER_ROUND));
            let found = self.runtime.map_computing(bytes, round, |rows| {
                pass.advance(rows.end - rows.start);
                self.sums_by_bin(rows, &ends)
            })?;
            for (bin, part) in found.into_iter().flatten() {
                sums[bin] = sums[bin].plus(part);
            }
        }
        for (out, value) in out
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(sums.into_iter().flat_map(Sums::statistics))
        {
            *out = value.to_le_bytes();
        }
        Ok(())
    }
}
