//! The spectrogram of a short real series: whitened, at constant Q, as gwpy's `q_transform` draws it.
//!
//! The series is transformed, with a margin at each end. Each row of pixels is then the inverse transform of a
//! window around its frequency. Of a few values of Q, the one that finds the strongest tile is shown.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use rustfft::FftDirection;
use rustfft::num_complex::Complex64;

use super::canvas::{Canvas, Panel};
use super::loud_samples::ScanPass;
use super::ruler::{Marks, Ruler};
use super::scale::{Extent, Scale, Spacing, significant};
use super::scan_input::{SAMPLES, ScanInput, fade};
use super::trace::{COLUMNS, Image, ROWS};
use gwfs_base::error::Result;
use gwfs_dsp::{Signal, fft, mean, median};
use gwfs_model::Series;
use gwfs_runtime::Runtime;

pub const STANDS_STILL: &str = "no finite samples that change";
/// The quality factors of gwpy's default range, 4 to 64.
const QS: [f64; 4] = [4.0 * SQRT_2, 8.0 * SQRT_2, 16.0 * SQRT_2, 32.0 * SQRT_2];
/// A bisquare window of quality Q reaches this share of its frequency, over Q, to either side: the root of 11.
const REACH: f64 = 3.316_624_790_355_4;
/// The main lobe of a tile reaches this share of Q cycles to either side.
const MAIN_LOBE: f64 = 0.277;
/// The cycles that the lowest frequency has in the whole series, and the most by which the highest may pass it.
const LEAST_CYCLES: f64 = 12.0;
const WIDEST_RATIO: f64 = 100.0;
/// The rows that are tried for each Q.
const SEARCH_ROWS: usize = 132;
/// The range in which the colour bar ends. It ends higher above the noise of a long series. One glitch must not turn
/// all else black.
const BRIGHTEST: Range<f64> = 15.0..100.0;
/// A margin makes the median of each row steadier. It is so many times the series, up to so many samples.
const MARGIN_RATIO: usize = 4;
const MOST_MARGIN: usize = 1 << 15;
/// Whitened samples need only this share of them faded, at each end.
const TAPER_SHARE: usize = 100;
/// A row with less than about this share of the energy of white noise holds only leakage, which must not be scaled up.
const EMPTY_ROW: f64 = 0.01;
/// The number of tiles of a row that give its median.
const MEDIAN_TILES: usize = 1 << 12;

/// The highest row has about a tile for each sample, with its scratch space and its energy.
const ROW_BYTES_PER_SAMPLE: u64 = 40;

pub struct QScan<'a> {
    runtime: &'a Runtime,
    series: &'a Series,
    input: ScanInput,
    /// The samples of the input that are transformed, and those of them that have not been faded.
    scanned: Range<usize>,
    unfaded: Range<usize>,
    /// The samples that are faded at each end before the transform.
    taper: usize,
    /// The samples that a row of tiles spans. Those past the scanned ones are zeros.
    period: usize,
    /// The passes that have tiles in the picture. Their rows count from the first scanned sample.
    passes: Vec<ScanPass>,
    rate: f64,
    frequencies: Scale,
}

/// One row of a scan.
struct ScanRow {
    /// The median energy of a tile.
    level: f64,
    /// The greatest energy in each part of the picture, over that median.
    peaks: Vec<f64>,
}

impl<'a> QScan<'a> {
    /// Prepares the scan of a series. None unless the series is real and short, and has no gap and no NaN.
    pub fn new(runtime: &'a Runtime, series: &'a Series, signal: &Signal) -> Result<Option<Self>> {
        let len = series.points();
        if signal.is_complex()
            || signal.is_on_sky()
            || !SAMPLES.contains(&len)
            || signal.longest() < len
        {
            return Ok(None);
        }
        let rate = signal.interval.rate();
        let pass_band = &series.derivation().pass_band;
        let highest = (rate / 2.0 / (1.0 + REACH / QS[0])).min(pass_band.end * 1.25);
        let lowest = (LEAST_CYCLES * rate / len as f64)
            .max(highest / WIDEST_RATIO)
            .max(pass_band.start * 0.8);
        if lowest >= highest {
            return Ok(None);
        }
        let Some(input) = ScanInput::new(&runtime.memory, series, rate, lowest)? else {
            return Ok(None);
        };
        let shown = input.shown.clone();
        let margin = (MARGIN_RATIO * shown.len()).min(MOST_MARGIN);
        let scanned =
            shown.start.saturating_sub(margin)..input.values.len().min(shown.end + margin);
        let taper = (shown.len() / TAPER_SHARE).min(input.ample_taper);
        let unfaded = input.unfaded.start.max(scanned.start + taper)
            ..input.unfaded.end.min(scanned.end - taper);
        let highest_q = qs_for(lowest * len as f64 / rate).fold(QS[0], f64::max);
        let longest_tile = (MAIN_LOBE * highest_q / lowest * rate).ceil() as usize;
        let in_scan = shown.start - scanned.start..shown.end - scanned.start;
        // The transform joins the two ends, and zeros keep a tile at one end from reaching the other.
        let zeros = longest_tile.saturating_sub(in_scan.start.min(scanned.len() - in_scan.end));
        let period = fft::easy_len(scanned.len() + zeros);
        let mut passes = ScanPass::all_for(&input.values[scanned.clone()], input.deviation);
        passes.retain(|pass| pass.reaches(&in_scan, longest_tile));
        let frequencies = Scale::new(
            Extent::covering([lowest, highest]),
            Spacing::Logarithmic,
            "Frequency [Hz]",
        );
        Ok(Some(Self {
            runtime,
            series,
            input,
            scanned,
            unfaded,
            taper,
            period,
            passes,
            rate,
            frequencies,
        }))
    }

    /// The transform of the scanned samples, clipped at `limit`.
    fn spectrum(&self, limit: f64) -> Result<Vec<Complex64>> {
        let mut values = Vec::with_capacity(self.period);
        let scanned = &self.input.values[self.scanned.clone()];
        values.extend(scanned.iter().map(|value| value.clamp(-limit, limit)));
        let mean = mean(&values);
        fade(&mut values, mean, self.taper);
        values.resize(self.period, 0.0);
        let forward = fft::real_forward(&self.runtime.memory, self.period)?;
        let mut spectrum = forward.make_output_vec();
        forward
            .process(&mut values, &mut spectrum)
            .expect("the lengths fit the plan");
        Ok(spectrum)
    }

    /// The energy over time of the bins within `reach` of `centre`. At least `least_shown` tiles are in the picture.
    fn energies(
        &self,
        spectrum: &[Complex64],
        centre: f64,
        reach: f64,
        least_shown: usize,
    ) -> Result<Vec<f64>> {
        let bins =
            (centre - reach).ceil() as usize..spectrum.len().min((centre + reach) as usize + 1);
        let least_len = least_shown * self.period / self.input.shown.len();
        let mut tiles = vec![Complex64::ZERO; (2 * bins.len()).max(least_len).next_power_of_two()];
        for (tile, bin) in tiles.iter_mut().zip(bins) {
            let offset = (bin as f64 - centre) / reach;
            *tile = spectrum[bin] * (1.0 - offset * offset).powi(2);
        }
        fft::complex_f64(&self.runtime.memory, tiles.len(), FftDirection::Inverse)?
            .process(&mut tiles);
        Ok(tiles.iter().map(Complex64::norm_sqr).collect())
    }

    /// The energy that a row is divided by: the median of its tiles of noise. If it has none, the strongest tile is made
    /// the brightest. `is_quiet` tells which tiles have no loud sample.
    fn level(&self, energies: &[f64], is_quiet: &[bool], reach: f64) -> f64 {
        let of_noise = &self.input.of_noise;
        let rows = self.unfaded.start.max(of_noise.start)..self.unfaded.end.min(of_noise.end);
        let tile_at =
            |row: usize| row.saturating_sub(self.scanned.start) * energies.len() / self.period;
        let tiles = tile_at(rows.start)..tile_at(rows.end);
        let spacing = tiles.len().div_ceil(MEDIAN_TILES).max(1);
        let is_live = |tile: &usize| {
            let row = self.scanned.start + tile * self.period / energies.len();
            self.input.is_live(row)
        };
        let mut live = Vec::from_iter(tiles.step_by(spacing).filter(is_live));
        if live.iter().any(|tile| is_quiet[*tile]) {
            live.retain(|tile| is_quiet[*tile]);
        }
        let level = match live.is_empty() {
            true => energies.iter().copied().fold(0.0, f64::max) / BRIGHTEST.end,
            false => median(&mut Vec::from_iter(live.iter().map(|tile| energies[*tile]))),
        };
        match self.input.is_white {
            true => level.max(EMPTY_ROW * reach * self.scanned.len() as f64),
            false => level.max(f64::MIN_POSITIVE),
        }
    }

    /// The greatest of the energies in each of `count` equal parts of the picture.
    fn peaks(&self, energies: &[f64], count: usize) -> Vec<f64> {
        let shown = &self.input.shown;
        let tiles_per_row = energies.len() as f64 / self.period as f64;
        let edge = |part: usize| {
            let row = (shown.start - self.scanned.start) as f64
                + (part * shown.len()) as f64 / count as f64;
            energies.len().min((row * tiles_per_row).round() as usize)
        };
        let peak = |part| {
            energies[edge(part)..edge(part + 1)]
                .iter()
                .copied()
                .fold(0.0, f64::max)
        };
        (0..count).map(peak).collect()
    }

    /// Scans `count` rows, from the lowest frequency up, each with the peaks of so many `parts` of the picture.
    fn rows(&self, q: f64, count: usize, parts: usize) -> Result<Vec<ScanRow>> {
        let mut rows: Vec<ScanRow> = Vec::new();
        for pass in &self.passes {
            let spectrum = self.spectrum(pass.limit)?;
            let bytes = ROW_BYTES_PER_SAMPLE * self.period as u64;
            rows = self.runtime.map_computing(bytes, 0..count, |row| {
                let frequency = self.frequencies.value((row as f64 + 0.5) / count as f64);
                self.row((pass, &spectrum), (frequency, q), parts, rows.get(row))
            })?;
        }
        Ok(rows)
    }

    /// What one pass makes of a row, together with what the `earlier` passes have.
    fn row(
        &self,
        (pass, spectrum): (&ScanPass, &[Complex64]),
        (frequency, q): (f64, f64),
        parts: usize,
        earlier: Option<&ScanRow>,
    ) -> Result<ScanRow> {
        let centre = frequency * self.period as f64 / self.rate;
        let reach = (centre * REACH / q).max(2.0);
        let mut energies = self.energies(spectrum, centre, reach, 2 * parts)?;
        let count = energies.len();
        let tile_rows = (MAIN_LOBE * q / frequency * self.rate).ceil() as usize;
        let is_own = pass.own_tiles(count, tile_rows, |row| count.min(row * count / self.period));
        let level = earlier.map_or_else(|| self.level(&energies, &is_own, reach), |row| row.level);
        for (energy, is_own) in energies.iter_mut().zip(is_own) {
            *energy = if is_own { *energy / level } else { 0.0 };
        }
        let mut peaks = self.peaks(&energies, parts);
        for (peak, earlier) in peaks
            .iter_mut()
            .zip(earlier.iter().flat_map(|row| &row.peaks))
        {
            *peak = peak.max(*earlier);
        }
        Ok(ScanRow { level, peaks })
    }

    fn best_q(&self) -> Result<f64> {
        let mut best = (0.0, QS[0]);
        let seconds = self.input.shown.len() as f64 / self.rate;
        for q in qs_for(self.frequencies.value(0.0) * seconds) {
            let rows = self.rows(q, SEARCH_ROWS, 1)?;
            let peak = rows.iter().map(|row| row.peaks[0]).fold(0.0, f64::max);
            if peak > best.0 {
                best = (peak, q);
            }
        }
        Ok(best.1)
    }

    pub fn draw(&self, canvas: &mut Canvas) -> Result<()> {
        let q = self.best_q()?;
        let rows = self.rows(q, ROWS, COLUMNS)?;
        let shown = &self.input.shown;
        let mut image = Image::new();
        image.if_blank = STANDS_STILL;
        for column in 0..COLUMNS {
            let start = shown.start + column * shown.len() / COLUMNS;
            let end = shown.start + ((column + 1) * shown.len()).div_ceil(COLUMNS);
            if self.input.stands_still(&(start..end)) {
                continue;
            }
            for (row, ScanRow { peaks, .. }) in rows.iter().enumerate() {
                image.add(column..column + 1, row..row + 1, peaks[column]);
            }
        }
        image.widen_peaks_of(self.series.points());
        canvas.axes(
            Panel::WHOLE,
            &Ruler::new(&self.series.axes()[0], Marks::Cells)?.scale,
            &self.frequencies,
        );
        // Among so many tiles of noise, the strongest has about the binary logarithm of their number.
        let above_noise = BRIGHTEST.start.max(2.0 * (shown.len() as f64).log2());
        let most = Extent::covering(image.values()).most;
        let colours = Scale::linear(
            0.0,
            most.clamp(above_noise, BRIGHTEST.end),
            "Normalised energy",
        );
        canvas.map(&colours, &image);
        canvas.caption(&self.caption(q));
        Ok(())
    }

    fn caption(&self, q: f64) -> String {
        let seconds = |rows: usize| significant(rows as f64 / self.rate);
        let mut caption = match self.series.derivation().is_white {
            true => format!("at Q = {q:.1}"),
            false => format!(
                "whitened by {} s of data, at Q = {q:.1}",
                seconds(self.input.of_noise.len())
            ),
        };
        let shown = &self.input.shown;
        let faded = [
            ("first", self.unfaded.start.saturating_sub(shown.start)),
            ("last", shown.end.saturating_sub(self.unfaded.end)),
        ];
        for (end, rows) in faded.into_iter().filter(|(_, rows)| *rows > 0) {
            caption += &format!("; the {end} {} s fade", seconds(rows.min(shown.len())));
        }
        caption
    }
}

/// The values of Q for a series in which the lowest frequency has so many cycles. A tile must be short beside the series,
/// or its row would have no median to speak of.
fn qs_for(lowest_cycles: f64) -> impl Iterator<Item = f64> {
    QS.into_iter().filter(move |q| *q < 2.0 * lowest_cycles)
}
