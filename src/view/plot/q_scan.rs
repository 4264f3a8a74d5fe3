//! The spectrogram of a short real series: whitened, at constant Q, as gwpy's `q_transform` draws it.
//!
//! The series is transformed once, with a margin at each end. Each row of pixels is then the inverse transform of a
//! window around its frequency. Of a few values of Q, the one that finds the strongest tile is shown.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use rustfft::FftDirection;
use rustfft::num_complex::Complex64;

use super::canvas::{Canvas, Panel};
use super::ruler::{Marks, Ruler};
use super::scale::{Extent, Scale, Spacing, significant};
use super::scan_input::{SAMPLES, ScanInput, faded_spectrum, period_of};
use super::trace::{COLUMNS, Image, ROWS};
use gwfs_base::error::Result;
use gwfs_dsp::{Signal, fft, median};
use gwfs_model::Series;
use gwfs_runtime::Runtime;

pub const STANDS_STILL: &str = "no finite samples that change";
/// The quality factors of gwpy's default range, 4 to 64.
const QS: [f64; 4] = [4.0 * SQRT_2, 8.0 * SQRT_2, 16.0 * SQRT_2, 32.0 * SQRT_2];
/// A bisquare window of quality Q reaches this share of its frequency, over Q, to either side: the root of 11.
const REACH: f64 = 3.316_624_790_355_4;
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
    /// The samples of the input that `spectrum` is made from, and those of them that have not been faded.
    scanned: Range<usize>,
    unfaded: Range<usize>,
    spectrum: Vec<Complex64>,
    rate: f64,
    frequencies: Scale,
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
        let spectrum =
            faded_spectrum(&runtime.memory, input.values[scanned.clone()].into(), taper)?;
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
            spectrum,
            rate,
            frequencies,
        }))
    }

    /// The samples that a row of tiles spans. Those past the scanned ones are zeros.
    fn period(&self) -> usize {
        period_of(&self.spectrum)
    }

    /// The energy over time at one frequency, divided by its median. At least `least_shown` tiles are in the picture.
    fn energies(&self, frequency: f64, q: f64, least_shown: usize) -> Result<Vec<f64>> {
        let centre = frequency * self.period() as f64 / self.rate;
        let reach = (centre * REACH / q).max(2.0);
        let bins = (centre - reach).ceil() as usize
            ..self.spectrum.len().min((centre + reach) as usize + 1);
        let least_len = least_shown * self.period() / self.input.shown.len();
        let mut tiles = vec![Complex64::ZERO; (2 * bins.len()).max(least_len).next_power_of_two()];
        for (tile, bin) in tiles.iter_mut().zip(bins) {
            let offset = (bin as f64 - centre) / reach;
            *tile = self.spectrum[bin] * (1.0 - offset * offset).powi(2);
        }
        fft::complex_f64(&self.runtime.memory, tiles.len(), FftDirection::Inverse)?
            .process(&mut tiles);
        let least_level = match self.input.is_white {
            true => EMPTY_ROW * reach * self.period() as f64,
            false => f64::MIN_POSITIVE,
        };
        let level = self.median_energy(&tiles).max(least_level);
        Ok(tiles.iter().map(|tile| tile.norm_sqr() / level).collect())
    }

    /// The median energy of the tiles outside the constant stretches. If there are none, the strongest tile is made the
    /// brightest.
    fn median_energy(&self, tiles: &[Complex64]) -> f64 {
        let unfaded = self.tiles_of(&self.unfaded, tiles.len());
        let spacing = unfaded.len().div_ceil(MEDIAN_TILES).max(1);
        let is_live = |tile: &usize| {
            let row = self.scanned.start + tile * self.period() / tiles.len();
            !self.input.touches_constant(&(row..row + 1))
        };
        let live = unfaded.step_by(spacing).filter(is_live);
        let mut energies: Vec<f64> = live.map(|tile| tiles[tile].norm_sqr()).collect();
        if energies.is_empty() {
            return tiles.iter().map(Complex64::norm_sqr).fold(0.0, f64::max) / BRIGHTEST.end;
        }
        median(&mut energies)
    }

    /// Which of the `count` tiles of a row lie on these samples of the input.
    fn tiles_of(&self, rows: &Range<usize>, count: usize) -> Range<usize> {
        let tile = |row: usize| (row - self.scanned.start) * count / self.period();
        tile(rows.start)..tile(rows.end)
    }

    /// The greatest of the energies in each of `count` equal parts of the picture.
    fn peaks(&self, energies: &[f64], count: usize) -> Vec<f64> {
        let shown = &self.input.shown;
        let tiles_per_row = energies.len() as f64 / self.period() as f64;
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

    /// `reduce` of the energies of each of `count` rows, from the lowest frequency up.
    fn rows<T: Send>(
        &self,
        count: usize,
        q: f64,
        least_shown: usize,
        reduce: impl Fn(Vec<f64>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let bytes = ROW_BYTES_PER_SAMPLE * self.period() as u64;
        self.runtime.map_computing(bytes, 0..count, |row| {
            let frequency = self.frequencies.value((row as f64 + 0.5) / count as f64);
            Ok(reduce(self.energies(frequency, q, least_shown)?))
        })
    }

    fn best_q(&self) -> Result<f64> {
        let mut best = (0.0, QS[0]);
        // A tile must be short beside the series, or its row would have no median to speak of.
        let seconds = self.input.shown.len() as f64 / self.rate;
        let lowest_cycles = self.frequencies.value(0.0) * seconds;
        for q in QS.into_iter().filter(|q| *q < 2.0 * lowest_cycles) {
            let peaks = self.rows(SEARCH_ROWS, q, 0, |energies| self.peaks(&energies, 1)[0])?;
            let peak = peaks.into_iter().fold(0.0, f64::max);
            if peak > best.0 {
                best = (peak, q);
            }
        }
        Ok(best.1)
    }

    pub fn draw(&self, canvas: &mut Canvas) -> Result<()> {
        let q = self.best_q()?;
        let rows = self.rows(ROWS, q, 2 * COLUMNS, |energies| {
            self.peaks(&energies, COLUMNS)
        })?;
        let shown = &self.input.shown;
        let mut image = Image::new();
        image.if_blank = STANDS_STILL;
        for column in 0..COLUMNS {
            let start = shown.start + column * shown.len() / COLUMNS;
            let end = shown.start + ((column + 1) * shown.len()).div_ceil(COLUMNS);
            if self.input.stands_still(&(start..end)) {
                continue;
            }
            for (row, peaks) in rows.iter().enumerate() {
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
                seconds(self.input.values.len())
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
