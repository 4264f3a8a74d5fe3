//! The noise of a stretch of samples: its median ASD, and its level in each part.
//!
//! Only *live* samples count. Gaps, padding, NaN and constant stretches are left out, and divide the rest into parts.

use std::ops::Range;

use super::design::Baseline;
use super::input::{read_input, segment_reader, time_of};
use gwfs_base::error::Result;
use gwfs_base::job::{self, Pass};
use gwfs_base::parallel::{self, chunks};
use gwfs_dsp::{
    BandPowers, Lasting, SegmentLayout, Segmentation, Signal, Window, mean, median, median_bias,
    rounding_floor, shortest_constant, steady_stretches, takeover_row,
};
use gwfs_model::Series;
use gwfs_runtime::Runtime;

/// A median needs all its values at once. So at a very high rate, only evenly spaced segments are taken.
const MOST_VALUES: u64 = 1 << 24;
const LEAST_SEGMENTS: u64 = 8;
const SEGMENTS_PER_TASK: usize = 8;
const SCAN_SAMPLES: u64 = 1 << 18;
/// A segment's level is an outlier if it is so many times further from the median than is usual.
const OUTLIER: f64 = 10.0;
/// Noise must be louder for 12 to 14 s, or quieter for 8 to 10 s, to have an ASD of its own.
const LASTING: Lasting = Lasting {
    louder: 8,
    quieter: 3,
};

/// The noise of a steady stretch of samples.
pub struct Noise {
    /// The row from which this noise counts, until the next one takes over.
    pub from_row: u64,
    /// The amplitude of each bin, such that white noise of unit variance has 1. It is 0 where there is only rounding
    /// error.
    pub amplitudes: Vec<f64>,
    pub levels: Vec<Baseline>,
}

/// A live part, or a constant stretch.
struct NoisePart {
    rows: Range<u64>,
    constant: Option<f64>,
}

struct Measured {
    /// The upper half of each float64. The power of strain underflows in float32, and these sort as the powers do.
    powers: Vec<u32>,
    /// Unlike a plain mean, this is weighted by the window, and so takes nothing from a strong line.
    level: f64,
    variance: f64,
}

impl Measured {
    fn power(&self, bin: usize) -> f64 {
        f64::from_bits(u64::from(self.powers[bin]) << 32)
    }
}

/// The parts of some rows, and the first row and the periodogram of each live segment.
struct Survey {
    parts: Vec<NoisePart>,
    starts: Vec<u64>,
    periodograms: Vec<Measured>,
}

/// Measures the noise of a series by Welch's method, with segments of `len` rows.
pub struct NoiseMeter<'a> {
    pub runtime: &'a Runtime,
    pub series: &'a Series,
    pub len: u64,
}

impl NoiseMeter<'_> {
    /// The memory that the noise of so many rows takes.
    pub fn working_bytes(&self, rows: u64) -> u64 {
        let values = rows.min(MOST_VALUES.max(LEAST_SEGMENTS * self.len / 2));
        values * size_of::<u32>() as u64 + self.task_bytes()
    }

    fn task_bytes(&self) -> u64 {
        let reading = 24 * SCAN_SAMPLES + self.series.working_bytes();
        reading + self.signal(Vec::new()).working_bytes(self.len as usize)
    }

    fn signal(&self, stretches: Vec<Range<u64>>) -> Signal {
        Signal::real(time_of(self.series).interval, stretches)
    }

    /// Measures the noise of all the rows as one. None if they have no live segment.
    pub fn noise(&self, rows: &Range<u64>) -> Result<Option<Noise>> {
        let survey = self.survey(rows)?;
        let all = 0..survey.starts.len();
        match all.is_empty() {
            true => Ok(None),
            false => self.noise_of(&survey, all, rows).map(Some),
        }
    }

    /// Measures the noise on each side of every lasting change of its level in `rows`. Gives the noises that count
    /// for any of the `wanted` rows, in order. There are none if no segment is live.
    pub fn steady_noises(&self, rows: &Range<u64>, wanted: &Range<u64>) -> Result<Vec<Noise>> {
        let survey = self.survey(rows)?;
        if survey.starts.is_empty() {
            return Ok(Vec::new());
        }
        let mut bands = BandPowers::new(self.len as usize / 2 + 1);
        for segment in &survey.periodograms {
            bands.push(|bin| segment.power(bin));
        }
        let stretches = steady_stretches(&bands.levels(), LASTING);
        let mut edges = vec![rows.start];
        for stretch in &stretches[1..] {
            edges.push(takeover_row(
                &survey.starts,
                self.len,
                stretch.segments.start,
            ));
        }
        edges.push(rows.end);
        let mut noises = Vec::new();
        for (stretch, edges) in stretches.into_iter().zip(edges.windows(2)) {
            let own_rows = edges[0]..edges[1];
            if own_rows.start < wanted.end && wanted.start < own_rows.end {
                noises.push(self.noise_of(&survey, stretch.segments, &own_rows)?);
            }
        }
        Ok(noises)
    }

    fn survey(&self, rows: &Range<u64>) -> Result<Survey> {
        let parts = self.parts(rows)?;
        let live = parts.iter().filter(|part| part.constant.is_none());
        let signal = self.signal(live.map(|part| part.rows.clone()).collect());
        let starts = self.segments(signal.stretches());
        let tasks = starts.chunks(SEGMENTS_PER_TASK);
        let measure = |starts| self.periodograms(&signal, starts);
        let found = self
            .runtime
            .map_computing(self.task_bytes(), tasks, measure)?;
        Ok(Survey {
            periodograms: found.into_iter().flatten().collect(),
            parts,
            starts,
        })
    }

    /// The noise of some segments, which counts for `rows`.
    fn noise_of(
        &self,
        survey: &Survey,
        segments: Range<usize>,
        rows: &Range<u64>,
    ) -> Result<Noise> {
        let (starts, periodograms) = (
            &survey.starts[segments.clone()],
            &survey.periodograms[segments],
        );
        let before = |row| starts.partition_point(|start| *start < row);
        let mut levels = Vec::new();
        for part in &survey.parts {
            let own_rows = part.rows.start.max(rows.start)..part.rows.end.min(rows.end);
            if own_rows.is_empty() {
                continue;
            }
            let own = &periodograms[before(part.rows.start)..before(part.rows.end)];
            let part = NoisePart {
                rows: own_rows,
                ..*part
            };
            levels.push(Baseline {
                from_row: part.rows.start,
                value: self.level(&part, own)?,
            });
        }
        Ok(Noise {
            from_row: rows.start,
            amplitudes: self.median_amplitudes(periodograms)?,
            levels,
        })
    }

    pub fn layout(&self, stretches: &[Range<u64>]) -> SegmentLayout {
        SegmentLayout::new(Segmentation::hann(self.len as usize), stretches)
    }

    /// The first row of each segment in these stretches.
    pub fn segments(&self, stretches: &[Range<u64>]) -> Vec<u64> {
        let layout = self.layout(stretches);
        let most = (MOST_VALUES / (self.len / 2)).max(LEAST_SEGMENTS);
        let spacing = layout.count().div_ceil(most).max(1);
        let taken = (0..layout.count()).step_by(spacing as usize);
        taken.map(|segment| layout.first_row(segment)).collect()
    }

    /// The live and the constant parts of some rows, in order. A live part that is far shorter than the filter is left
    /// out, since it gives no output of its own.
    fn parts(&self, rows: &Range<u64>) -> Result<Vec<NoisePart>> {
        let shortest_constant = shortest_constant((self.len / 4) as f64);
        let shortest_part = (self.len / 16).max(1);
        let mut parts = Vec::new();
        let mut add = |rows: Range<u64>, constant| {
            if rows.end - rows.start >= shortest_part {
                parts.push(NoisePart { rows, constant });
            }
        };
        let pass = Pass::over(rows.end - rows.start);
        for stretch in self.series.stretches() {
            let stretch = stretch.start.max(rows.start)..stretch.end.min(rows.end);
            let mut live_from = stretch.start;
            let mut equal_from = stretch.start;
            let mut last = f64::NAN;
            let mut take = |row: u64, value: f64| {
                if value == last && value.is_finite() {
                    return;
                }
                if row - equal_from >= shortest_constant {
                    add(live_from..equal_from, None);
                    add(equal_from..row, Some(last));
                    live_from = row;
                }
                if !value.is_finite() {
                    add(live_from..row, None);
                    live_from = row + 1;
                }
                (equal_from, last) = (row, value);
            };
            for batch in chunks(stretch.clone(), SCAN_SAMPLES) {
                job::check()?;
                pass.advance(batch.end - batch.start);
                let values = read_input(self.runtime, self.series, batch.clone())?;
                for (row, value) in batch.zip(values) {
                    take(row, value);
                }
            }
            // The end of a stretch closes its last part, as a NaN would.
            take(stretch.end.max(stretch.start), f64::NAN);
        }
        Ok(parts)
    }

    fn periodograms(&self, signal: &Signal, starts: &[u64]) -> Result<Vec<Measured>> {
        let mut reader = segment_reader(
            self.runtime,
            self.series,
            signal,
            Segmentation::hann(self.len as usize),
        )?;
        let nyquist = signal.interval.rate() / 2.0;
        let mut found = Vec::new();
        for &start in starts {
            let powers = reader
                .power_density(start)?
                .iter()
                .map(|density| density * nyquist);
            let variance = powers.clone().sum::<f64>() / (self.len / 2) as f64;
            let powers = powers.map(|power| (power.to_bits() >> 32) as u32).collect();
            let (values, weights) = reader.values_and_weights();
            found.push(Measured {
                variance,
                powers,
                level: weighted_mean(values, weights),
            });
        }
        Ok(found)
    }

    fn level(&self, part: &NoisePart, own: &[Measured]) -> Result<f64> {
        if let Some(constant) = part.constant {
            return Ok(constant);
        }
        if !own.is_empty() {
            return Ok(mean_without_outliers(
                own.iter().map(|one| one.level).collect(),
            ));
        }
        let rows = part.rows.start..part.rows.end.min(part.rows.start + self.len);
        let values = read_input(self.runtime, self.series, rows)?;
        // The first weight of the window is 0, and would leave a part of one sample with none.
        Ok(weighted_mean(
            &values,
            &Window::Hann.values(values.len() + 1)[1..],
        ))
    }

    fn median_amplitudes(&self, periodograms: &[Measured]) -> Result<Vec<f64>> {
        let floor_of =
            |one: &Measured| rounding_floor(self.series.dtype(), one.level, one.variance);
        let floor = median(&mut Vec::from_iter(periodograms.iter().map(floor_of)));
        let bias = median_bias(periodograms.len());
        let last_bin = self.len / 2;
        let amplitudes = parallel::map(chunks(0..last_bin + 1, 1 << 10), |bins| {
            let mut amplitudes = Vec::new();
            let mut powers = Vec::new();
            for bin in bins {
                powers.clear();
                powers.extend(periodograms.iter().map(|one| one.power(bin as usize)));
                let amplitude = (median(&mut powers) / bias).sqrt();
                let is_noise = amplitude.is_normal() && amplitude > floor;
                amplitudes.push(if is_noise { amplitude } else { 0.0 });
            }
            Ok(amplitudes)
        })?;
        Ok(amplitudes.concat())
    }
}

/// One huge glitch must not give all of its part an offset.
fn mean_without_outliers(mut values: Vec<f64>) -> f64 {
    let middle = median(&mut values);
    let distance = |value: &f64| (value - middle).abs();
    let usual = median(&mut Vec::from_iter(values.iter().map(distance)));
    values.retain(|value| distance(value) <= OUTLIER * usual);
    if values.is_empty() {
        middle
    } else {
        mean(&values)
    }
}

fn weighted_mean(values: &[f64], weights: &[f64]) -> f64 {
    let pairs = values.iter().zip(weights);
    let excess: f64 = pairs
        .map(|(value, weight)| (value - values[0]) * weight)
        .sum();
    values[0] + excess / weights.iter().sum::<f64>()
}
