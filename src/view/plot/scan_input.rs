//! What a Q-scan works on: the samples of a short series and some around them, whitened.
//!
//! A fraction of a second tells too little of the noise, and whitening by it alone draws blobs that are not there.
//! So a slice is whitened by what it was cut from.

use std::ops::Range;
use std::sync::Arc;

use super::loud_samples::gate_outside;
use super::scan_noise::ScanNoise;
use gwfs_base::error::{ErrorKind, Result};
use gwfs_base::job;
use gwfs_dsp::{FastConvolution, constant_runs, mean, median, planck_taper, shortest_constant};
use gwfs_memory::Memory;
use gwfs_model::{NeedsMoreFiles, Node, Series, Span, Surroundings, read_f64s, widened};

/// The lengths that are scanned. A longer series has too many tiles for a pixel, and a shorter one too few.
pub const SAMPLES: Range<u64> = 256..(1 << 20) + 1;
/// The noise is taken from so many seconds on each side, as far as that lies within these numbers of samples.
const SURROUNDING_SECONDS: f64 = 16.0;
const SURROUNDING_SAMPLES: Range<f64> = 1024.0..(1 << 18) as f64;
/// The filter runs over the two ends. Raw strain is 10,000 times louder below its band, so that takes a long taper.
const TAPER_SECONDS: f64 = 0.5;
const TAPER_SHARE: Range<f64> = 0.05..0.2;
/// No event may be faded needlessly. It is enough if a taper lasts this long, and so many cycles of any frequency.
const AMPLE_SECONDS: f64 = 2.0;
const AMPLE_CYCLES: f64 = 8.0;
/// The whitening filter reaches this far to each side, or so many cycles of the lowest frequency if that is further.
const REACH_SECONDS: f64 = 1.0;
const REACH_CYCLES: f64 = 2.0;
/// The standard deviation is judged by so many samples.
const JUDGED_SAMPLES: usize = 1 << 12;
/// The median size of Gaussian noise, in standard deviations.
const MEDIAN_SIZE: f64 = 0.6745;

/// The most that a sample takes at one time: as a value, in a transform, and in that one's plan and scratch space.
const BYTES_PER_SAMPLE: u64 = 48;

pub struct ScanInput {
    pub values: Vec<f64>,
    /// The rows that are the series' own.
    pub shown: Range<usize>,
    /// The rows that have not been faded.
    pub unfaded: Range<usize>,
    /// The rows whose noise the values are whitened by.
    pub of_noise: Range<usize>,
    /// The stretches in which the samples did not change before they were whitened.
    constants: Vec<Range<usize>>,
    /// The loud stretches outside the picture, which have been set to 0.
    gated: Vec<Range<usize>>,
    /// The standard deviation of the whitened noise. It is at least 1, and infinite if there is no noise.
    pub deviation: f64,
    /// Whether their noise has a variance of 1. Without any noise, there is nothing to whiten by.
    pub is_white: bool,
    /// A longer taper gains nothing.
    pub ample_taper: usize,
}

/// The times that the noise of a slice is taken from.
fn surrounding_span(series: &Series) -> Option<Span> {
    let rate = series.sampled()?.interval.rate();
    let samples =
        (SURROUNDING_SECONDS * rate).clamp(SURROUNDING_SAMPLES.start, SURROUNDING_SAMPLES.end);
    let is_scanned = SAMPLES.contains(&series.points());
    is_scanned.then_some(widened(&series.span()?, samples / rate))
}

/// The memory that scanning the series takes. It is 0 if that is not scanned.
pub fn working_bytes(series: &Series) -> u64 {
    let (Some(time), Some(span)) = (series.sampled(), surrounding_span(series)) else {
        return 0;
    };
    let samples = (span.end.since(span.start) * time.interval.rate()) as u64;
    (BYTES_PER_SAMPLE * samples).max(8 * samples + series.working_bytes())
}

/// The picture of a scan. In a join it reaches into the files around the slice.
pub fn reaching_around(series: &Series, picture: Node) -> Node {
    let (Some(Surroundings::Joined(channel)), Some(span)) =
        (series.surroundings().cloned(), surrounding_span(series))
    else {
        return picture;
    };
    Node::NeedsMoreFiles(Arc::new(NeedsMoreFiles {
        file: picture,
        include_files: Box::new(move || channel.include_files_of(&span)),
    }))
}

/// The series with what adjoins it without a gap, and its own rows among those. None if that cannot be had.
fn with_surroundings(series: &Series) -> Result<Option<(Series, Range<u64>)>> {
    let (Some(surroundings), Some(span), Some(own)) = (
        series.surroundings(),
        surrounding_span(series),
        series.span(),
    ) else {
        return Ok(None);
    };
    let window = match surroundings {
        Surroundings::Loaded(whole) => Ok(Series::clone(whole)),
        Surroundings::Joined(channel) => channel.window(&span),
    };
    let wide = match window {
        Ok(wide) => wide,
        // The series itself is sound, and the caption says how much the picture was whitened by.
        Err(error) if matches!(error.kind(), ErrorKind::NoData | ErrorKind::Damaged) => {
            return Ok(None);
        }
        Err(error) => return Err(error),
    };
    let Some(time) = wide.sampled() else {
        return Ok(None);
    };
    let (shown, wanted) = (time.rows_in(&own), time.rows_in(&span));
    let holds_all = |rows: &Range<u64>| rows.start <= shown.start && shown.end <= rows.end;
    let stretch = wide.stretches().into_iter().find(holds_all);
    let Some(stretch) = stretch.filter(|_| shown.end - shown.start == series.points()) else {
        return Ok(None);
    };
    let rows = stretch.start.max(wanted.start)..stretch.end.min(wanted.end);
    let own_rows = shown.start - rows.start..shown.end - rows.start;
    Ok(Some((gwfs_slice::rows(&wide, rows), own_rows)))
}

/// The series with its surroundings, its own rows among those, and all their values.
fn read_with_surroundings(series: &Series) -> Result<(Series, Range<u64>, Vec<f64>)> {
    let read = |series: &Series| read_f64s(&**series.samples(), series.dtype(), 0..series.points());
    let read_wide = || match with_surroundings(series)? {
        Some((wide, own_rows)) => read(&wide).map(|values| Some((wide, own_rows, values))),
        None => Ok(None),
    };
    match job::with_recall(false, read_wide) {
        Ok(Some(wide)) => return Ok(wide),
        Ok(None) => {}
        // A picture is not worth a recall from tape, and its caption says how much it was whitened by.
        Err(error) if error.is_offline() => {}
        Err(error) => return Err(error),
    }
    Ok((series.clone(), 0..series.points(), read(series)?))
}

impl ScanInput {
    /// The series has no gap. None if it has a NaN.
    pub fn new(
        memory: &Memory,
        series: &Series,
        rate: f64,
        lowest_frequency: f64,
    ) -> Result<Option<Self>> {
        let (wide, shown, mut values) = read_with_surroundings(series)?;
        let shown = shown.start as usize..shown.end as usize;
        let count_finite = |values: &mut dyn Iterator<Item = &f64>| {
            values.take_while(|value| value.is_finite()).count()
        };
        let start = shown.start - count_finite(&mut values[..shown.start].iter().rev());
        let end = shown.start + count_finite(&mut values[shown.start..].iter());
        if end < shown.end {
            return Ok(None);
        }
        values.truncate(end);
        values.drain(..start);
        let mut input = Self {
            constants: constant_runs(&values, shortest_constant(rate) as usize),
            values,
            shown: shown.start - start..shown.end - start,
            unfaded: 0..end - start,
            of_noise: 0..end - start,
            gated: Vec::new(),
            deviation: f64::INFINITY,
            is_white: series.derivation().is_white,
            ample_taper: (AMPLE_SECONDS.max(AMPLE_CYCLES / lowest_frequency) * rate) as usize,
        };
        if !input.is_white {
            let reach = REACH_SECONDS.max(REACH_CYCLES / lowest_frequency);
            let finite = gwfs_slice::rows(&wide, start as u64..end as u64);
            input.whiten(memory, &finite, rate, (reach * rate) as usize)?;
        }
        if input.is_white {
            input.deviation = input.deviation_of_noise().max(1.0);
            input.gated = gate_outside(&mut input.values, input.deviation, &input.shown);
        }
        Ok(Some(input))
    }

    /// Divides by the median ASD of `series`, which has the same samples. The filter reaches at most `reach` rows.
    fn whiten(&mut self, memory: &Memory, series: &Series, rate: f64, reach: usize) -> Result<()> {
        let len = self.values.len();
        let share = |share: f64, len: usize| (share * len as f64) as usize;
        let least_taper = ((TAPER_SECONDS * rate) as usize)
            .min(share(TAPER_SHARE.end, len))
            .max(share(TAPER_SHARE.start, self.shown.len()));
        let room = self.shown.start.min(len - self.shown.end);
        let taper = room.min(share(TAPER_SHARE.start, len)).max(least_taper);
        let taper = taper.min(self.ample_taper);
        // With longer segments the filter would ring for longer than the taper lasts, at every line in the spectrum.
        let segment_len = 1 << (taper * 3 / 2).min(2 * reach).ilog2();
        let is_live = |rows: &Range<usize>| !self.touches_constant(rows);
        let noise = ScanNoise::measure(
            memory,
            (series, &self.values),
            &self.shown,
            segment_len,
            is_live,
        )?;
        self.unfaded = taper..len - taper;
        // A lone glitch in silence has no noise to divide by, and is shown as it is.
        let Some(noise) = noise else {
            let mean = mean(&self.values);
            fade(&mut self.values, mean, taper);
            return Ok(());
        };
        fade(&mut self.values, noise.mean, taper);
        let taps = noise.taps(memory)?;
        let zeros = vec![0.0; taps.len() / 2];
        let padded = [&zeros[..], &std::mem::take(&mut self.values), &zeros].concat();
        self.values =
            FastConvolution::new(memory, &taps, taps.iter().sum())?.apply(memory, &padded)?;
        self.is_white = true;
        self.of_noise = noise.rows;
        Ok(())
    }

    fn deviation_of_noise(&self) -> f64 {
        let spacing = self.of_noise.len().div_ceil(JUDGED_SAMPLES);
        let judged = self.values[self.of_noise.clone()].iter().step_by(spacing);
        median(&mut Vec::from_iter(judged.map(|value| value.abs()))) / MEDIAN_SIZE
    }

    /// Whether a row is neither in a constant stretch nor gated.
    pub fn is_live(&self, row: usize) -> bool {
        let holds_it = |runs| run_after(runs, row).is_some_and(|run| run.start <= row);
        !holds_it(&self.constants) && !holds_it(&self.gated)
    }

    fn touches_constant(&self, rows: &Range<usize>) -> bool {
        run_after(&self.constants, rows.start).is_some_and(|run| run.start < rows.end)
    }

    /// Whether these rows lie inside one constant stretch.
    pub fn stands_still(&self, rows: &Range<usize>) -> bool {
        run_after(&self.constants, rows.start)
            .is_some_and(|run| run.start <= rows.start && rows.end <= run.end)
    }
}

/// The first of the runs that ends after `row`.
fn run_after(runs: &[Range<usize>], row: usize) -> Option<&Range<usize>> {
    runs.get(runs.partition_point(|run| run.end <= row))
}

/// Takes `mean` from the values, and fades `taper` of them at each end.
pub fn fade(values: &mut [f64], mean: f64, taper: usize) {
    let len = values.len();
    for (index, value) in values.iter_mut().enumerate() {
        let from_end = index.min(len - 1 - index);
        *value = (*value - mean) * planck_taper(from_end as f64 / taper as f64);
    }
}
