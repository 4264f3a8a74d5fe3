//! What a Q-scan works on: the samples of a short series and some around them, whitened.
//!
//! A fraction of a second tells too little of the noise, and whitening by it alone draws blobs that are not there.
//! So a slice is whitened by what it was cut from.

use std::ops::Range;
use std::sync::Arc;

use rustfft::num_complex::Complex64;

use gwfs_base::error::{ErrorKind, Result};
use gwfs_base::job;
use gwfs_dsp::{
    Segmentation, Signal, Window, amplitude_between_bins, constant_runs, fft, mean, median,
    periodograms, planck_taper, rounding_floor, shortest_constant,
};
use gwfs_memory::Memory;
use gwfs_model::{NeedsMoreFiles, Node, Series, Span, Surroundings, read_f64s, widened};

/// The lengths that are scanned. A longer series has too many tiles for a pixel, and a shorter one too few.
pub const SAMPLES: Range<u64> = 256..(1 << 20) + 1;
/// The noise is taken from so many seconds on each side, as far as that lies within these numbers of samples.
const SURROUNDING_SECONDS: f64 = 16.0;
const SURROUNDING_SAMPLES: Range<f64> = 1024.0..(1 << 18) as f64;
/// The transform joins the two ends. Raw strain is 10,000 times louder below its band, so that takes a long taper.
const TAPER_SECONDS: f64 = 0.5;
const TAPER_SHARE: Range<f64> = 0.05..0.2;
/// No event may be faded needlessly. It is enough if a taper lasts this long, and so many cycles of any frequency.
const AMPLE_SECONDS: f64 = 2.0;
const AMPLE_CYCLES: f64 = 8.0;

/// The most that a sample takes at one time: as a value, in a transform, and in that one's plan and scratch space.
const BYTES_PER_SAMPLE: u64 = 48;

pub struct ScanInput {
    pub values: Vec<f64>,
    /// The rows that are the series' own.
    pub shown: Range<usize>,
    /// The rows that have not been faded to make the ends meet.
    pub unfaded: Range<usize>,
    /// The stretches in which the samples did not change before they were whitened.
    constants: Vec<Range<usize>>,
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
            is_white: series.derivation().is_white,
            ample_taper: (AMPLE_SECONDS.max(AMPLE_CYCLES / lowest_frequency) * rate) as usize,
        };
        if !input.is_white {
            input.whiten(
                memory,
                &gwfs_slice::rows(&wide, start as u64..end as u64),
                rate,
            )?;
        }
        Ok(Some(input))
    }

    /// Divides by the median ASD of `series`, which has the same samples.
    fn whiten(&mut self, memory: &Memory, series: &Series, rate: f64) -> Result<()> {
        let len = self.values.len();
        let share = |share: f64, len: usize| (share * len as f64) as usize;
        let least_taper = ((TAPER_SECONDS * rate) as usize)
            .min(share(TAPER_SHARE.end, len))
            .max(share(TAPER_SHARE.start, self.shown.len()));
        let room = self.shown.start.min(len - self.shown.end);
        let taper = room.min(share(TAPER_SHARE.start, len)).max(least_taper);
        let taper = taper.min(self.ample_taper);
        // With longer segments the filter would ring for longer than the taper lasts, at every line in the spectrum.
        let segment_len = 1 << (taper * 3 / 2).ilog2();
        let amplitudes = self.amplitudes(memory, series, segment_len, rate)?;
        let mut spectrum = faded_spectrum(memory, std::mem::take(&mut self.values), taper)?;
        let period = period_of(&spectrum);
        self.unfaded = taper..len - taper;
        // A lone glitch in silence has no noise to divide by, and is shown as it is.
        if let Some(amplitudes) = amplitudes {
            self.is_white = true;
            for (bin, value) in spectrum.iter_mut().enumerate() {
                let position = (bin * segment_len) as f64 / period as f64;
                let amplitude = amplitude_between_bins(&amplitudes, position);
                *value = amplitude.map_or(Complex64::ZERO, |amplitude| {
                    *value / (amplitude * period as f64)
                });
            }
        }
        let inverse = fft::real_inverse(memory, period)?;
        self.values = inverse.make_output_vec();
        if inverse.process(&mut spectrum, &mut self.values).is_err() {
            // Only an overflow makes a spectrum that no real series has.
            self.values.fill(f64::NAN);
        }
        self.values.truncate(len);
        Ok(())
    }

    /// The median amplitude of each bin. It is 0 where there is only rounding error. None if no segment lies outside
    /// the constant stretches.
    fn amplitudes(
        &self,
        memory: &Memory,
        series: &Series,
        len: usize,
        rate: f64,
    ) -> Result<Option<Vec<f64>>> {
        let signal = Signal::from_series(series).expect("only a signal is scanned");
        let segmentation = Segmentation {
            window: Window::BlackmanHarris,
            len,
            hop: len / 4,
            removes_mean: true,
        };
        // A segment after another, each with all its bins.
        let mut powers =
            Vec::with_capacity(self.values.len() / segmentation.hop * signal.bins(len));
        let mut floors = Vec::new();
        periodograms(memory, series, &signal, segmentation, |start, power| {
            let rows = start as usize..start as usize + len;
            if self.touches_constant(&rows) {
                return;
            }
            // White noise of unit variance has 1 in these units.
            let per_sample = |density: f64| density * rate / 2.0;
            powers.extend(power.iter().map(|density| per_sample(*density)));
            let level = mean(&self.values[rows]);
            floors.push(rounding_floor(
                series.dtype(),
                level,
                per_sample(mean(power)),
            ));
        })?;
        if floors.is_empty() {
            return Ok(None);
        }
        let floor = median(&mut floors);
        let bins = signal.bins(len);
        let of_bin = |bin: usize| Vec::from_iter(powers[bin..].iter().step_by(bins).copied());
        let amplitudes = (0..bins).map(|bin| median(&mut of_bin(bin)).sqrt());
        let above_floor = |amplitude: f64| if amplitude > floor { amplitude } else { 0.0 };
        Ok(Some(amplitudes.map(above_floor).collect()))
    }

    pub fn touches_constant(&self, rows: &Range<usize>) -> bool {
        self.constant_after(rows.start)
            .is_some_and(|run| run.start < rows.end)
    }

    /// Whether these rows lie inside one constant stretch.
    pub fn stands_still(&self, rows: &Range<usize>) -> bool {
        self.constant_after(rows.start)
            .is_some_and(|run| run.start <= rows.start && rows.end <= run.end)
    }

    /// The first that ends after `row`.
    fn constant_after(&self, row: usize) -> Option<&Range<usize>> {
        let before = self.constants.partition_point(|run| run.end <= row);
        self.constants.get(before)
    }
}

/// The transform of the values less their mean, with `taper` of them faded at each end.
///
/// A few zeros may follow them, since an awkward length would take many times the memory.
pub fn faded_spectrum(
    memory: &Memory,
    mut values: Vec<f64>,
    taper: usize,
) -> Result<Vec<Complex64>> {
    let (len, mean) = (values.len(), mean(&values));
    for (index, value) in values.iter_mut().enumerate() {
        let from_end = index.min(len - 1 - index);
        *value = (*value - mean) * planck_taper(from_end as f64 / taper as f64);
    }
    values.resize(fft::easy_len(len), 0.0);
    let forward = fft::real_forward(memory, values.len())?;
    let mut spectrum = forward.make_output_vec();
    forward
        .process(&mut values, &mut spectrum)
        .expect("the lengths fit the plan");
    Ok(spectrum)
}

/// The samples that a spectrum stands for, with those zeros.
pub fn period_of(spectrum: &[Complex64]) -> usize {
    2 * (spectrum.len() - 1)
}
