//! Power over time and frequency, each frequency divided by its median.
//!
//! A pixel shows the loudest of the segments that fall on it, and a segment in which nothing changes is left blank.

use std::collections::BTreeMap;
use std::iter::repeat;
use std::ops::Range;

use parking_lot::Mutex;

use super::canvas::{Canvas, Panel};
use super::maps::{self, Map};
use super::q_scan::{QScan, STANDS_STILL};
use super::ruler::{Marks, Ruler, frequency_scale};
use super::scale::{Extent, Scale, Spacing};
use super::scan_input;
use super::trace::{COLUMNS, Image, Pixel, ROWS, pixels};
use crate::spectrum::SHORTEST;
use gwfs_base::error::Result;
use gwfs_base::parallel::chunks;
use gwfs_dsp::{Segmentation, Signal, Window, periodograms};
use gwfs_model::{Segment, Series};
use gwfs_runtime::Runtime;

/// The fewest cycles of its frequency that a segment holds on a log axis. That follows a chirp as it quickens.
const CYCLES: f64 = 10.0;
const LONGEST_SEGMENT: u64 = 1 << 16;
/// Each length of segment costs a pass over the samples. So a long series has only every other, from this one on.
const SHORTEST_IN_LONG_SERIES: u64 = 64;
const LONG_SERIES: u64 = 1 << 20;
/// One thread takes so many samples through all those passes, while they are still in the cache.
const TASK_SAMPLES: u64 = 1 << 19;
/// The colour bar ends in this range. Noise must stay dark, and one glitch must not turn all else black.
const BRIGHTEST_SEGMENT: Range<f64> = 25.0..40.0;
const BRIGHTEST_BLOCK: Range<f64> = 2.0..30.0;

pub fn working_bytes(series: &Series) -> u64 {
    let for_segments = Signal::from_series(series).map_or(0, |signal| task_bytes(series, &signal));
    for_segments.max(scan_input::working_bytes(series))
}

fn task_bytes(series: &Series, signal: &Signal) -> u64 {
    signal.working_bytes(LONGEST_SEGMENT as usize) + series.working_bytes()
}

pub fn draw(canvas: &mut Canvas, runtime: &Runtime, series: &Series) -> Result<()> {
    let (Map { mut image, x, y }, brightest) = match Signal::from_series(series) {
        Some(signal) => match QScan::new(runtime, series, &signal)? {
            Some(scan) => return scan.draw(canvas),
            None => (transform(runtime, series, &signal)?, BRIGHTEST_SEGMENT),
        },
        None => (blocks_side_by_side(series)?, BRIGHTEST_BLOCK),
    };
    image.show_peaks_over_medians();
    image.widen_peaks_of(series.axes()[0].len());
    canvas.axes(Panel::WHOLE, &x, &y);
    let most = Extent::covering(image.values()).most;
    let top = most.clamp(brightest.start, brightest.end);
    canvas.map(
        &Scale::linear(0.0, top, "Peak power / median at that frequency"),
        &image,
    );
    if series.axes().len() > 1 && series.stretches().len() > 1 {
        mark_gaps(canvas, series);
    }
    Ok(())
}

/// A detector is often off, so SFTs at their true times would be mostly white. With gaps, they are drawn by number.
fn blocks_side_by_side(series: &Series) -> Result<Map> {
    let stretches = series.stretches();
    let Some(span) = Segment::overall_span(&series.segments()).filter(|_| stretches.len() > 1)
    else {
        return maps::map(series, maps::power);
    };
    let mut map = maps::map(&gwfs_slice::picked_rows(series, &stretches), maps::power)?;
    map.x.label = format!(
        "Number of the block, from GPS {} to {}",
        span.start.short(),
        span.end.short()
    );
    Ok(map)
}

fn mark_gaps(canvas: &mut Canvas, series: &Series) {
    let lengths: Vec<u64> = series
        .stretches()
        .iter()
        .map(|rows| rows.end - rows.start)
        .collect();
    let total: u64 = lengths.iter().sum();
    let mut before = 0;
    for len in &lengths[..lengths.len() - 1] {
        before += len;
        canvas.mark(before as f64 / total as f64);
    }
    canvas.caption(&format!(
        "gaps in time are closed up, and marked below: {}",
        lengths.len() - 1
    ));
}

/// The vertical axis of a spectrogram.
struct FrequencyAxis {
    scale: Scale,
    hertz_per_unit: f64,
    /// The rows of pixels that each length of segment serves.
    pixel_rows: BTreeMap<usize, Range<usize>>,
}

impl FrequencyAxis {
    fn new(signal: &Signal) -> Self {
        let rate = signal.interval.rate();
        let longest = 1
            << (signal.longest() / 4)
                .clamp(SHORTEST, LONGEST_SEGMENT)
                .ilog2();
        let segment_len =
            |samples: u64| samples.next_power_of_two().clamp(SHORTEST, longest) as usize;
        let mut pixel_rows = BTreeMap::new();
        if signal.is_complex() {
            let len = segment_len(signal.longest().isqrt().min(512));
            pixel_rows.insert(len, 0..ROWS);
            let band =
                Extent::covering([0, signal.bins(len) - 1].map(|bin| signal.frequency(len, bin)));
            let (scale, hertz_per_unit) = frequency_scale(band, Spacing::Linear);
            return Self {
                scale,
                hertz_per_unit,
                pixel_rows,
            };
        }
        let band = Extent::covering([4.0 * rate / longest as f64, rate / 2.0]);
        let scale = Scale::new(band, Spacing::Logarithmic, "Frequency [Hz]");
        for row in 0..ROWS {
            let frequency = scale.value((row as f64 + 0.5) / ROWS as f64);
            let mut wanted = (CYCLES * rate / frequency) as u64;
            if signal.longest() > LONG_SERIES {
                let power = wanted
                    .max(SHORTEST_IN_LONG_SERIES)
                    .next_power_of_two()
                    .ilog2();
                wanted = 1 << power.next_multiple_of(2);
            }
            let len = segment_len(wanted);
            pixel_rows.entry(len).or_insert(row..row).end = row + 1;
        }
        Self {
            scale,
            hertz_per_unit: 1.0,
            pixel_rows,
        }
    }

    /// The bin, with its fraction, at the lower edge of a row of pixels.
    fn bin_at(&self, signal: &Signal, len: usize, row: usize) -> f64 {
        let lowest = signal.frequency(len, 0);
        let bin_width = signal.frequency(len, 1) - lowest;
        let frequency = self.scale.value(row as f64 / ROWS as f64) * self.hertz_per_unit;
        ((frequency - lowest) / bin_width).clamp(0.0, (signal.bins(len) - 1) as f64)
    }
}

fn transform(runtime: &Runtime, series: &Series, signal: &Signal) -> Result<Map> {
    let ruler = Ruler::new(&series.axes()[0], Marks::Cells)?;
    let sample_width = ruler.cell(0.0).end;
    let samples_per_column = (1.0 / sample_width / COLUMNS as f64).clamp(1.0, 1e12) as u64;
    let y = FrequencyAxis::new(signal);
    let image = Mutex::new(Image::new());
    let stretches = signal.stretches().iter();
    let tasks = stretches.flat_map(|rows| chunks(rows.clone(), TASK_SAMPLES).zip(repeat(rows.end)));
    runtime.map_computing(
        task_bytes(series, signal),
        Vec::from_iter(tasks),
        |(starts, stretch_end)| {
            for (&len, rows) in &y.pixel_rows {
                let bins: Vec<Range<f64>> = rows
                    .clone()
                    .map(|row| y.bin_at(signal, len, row)..y.bin_at(signal, len, row + 1))
                    .collect();
                let hop = 1
                    << (samples_per_column as usize)
                        .clamp(len / 16, len / 4)
                        .ilog2();
                let segmentation = Segmentation {
                    window: Window::BlackmanHarris,
                    len,
                    hop,
                    removes_mean: true,
                };
                let end = stretch_end.min(starts.end + (len - hop) as u64);
                let place = ruler.placer(starts.start);
                let mut column = PixelColumn::new(rows.clone());
                let own = signal.within(&(starts.start..end));
                periodograms(
                    &runtime.memory,
                    series,
                    &own,
                    segmentation,
                    |start, power| {
                        if power.iter().all(|power| *power == 0.0) {
                            return;
                        }
                        let centre = place(start) + sample_width * len as f64 / 2.0;
                        // This is a little over half a hop, so that rounding leaves no column between two segments.
                        let reach = sample_width * hop as f64 * 0.501;
                        column.move_to(pixels(centre - reach..centre + reach, COLUMNS), &image);
                        column.add(bins.iter().map(|bins| level(power, bins)));
                    },
                )?;
                column.move_to(0..0, &image);
            }
            Ok(())
        },
    )?;
    let mut image = image.into_inner();
    image.if_blank = STANDS_STILL;
    Ok(Map {
        image,
        x: ruler.scale.clone(),
        y: y.scale,
    })
}

/// Gathers the segments that fall on the same pixels, so that threads seldom wait for the image.
struct PixelColumn {
    columns: Range<usize>,
    rows: Range<usize>,
    pixels: Vec<Pixel>,
}

impl PixelColumn {
    fn new(rows: Range<usize>) -> Self {
        Self {
            columns: 0..0,
            pixels: vec![Pixel::EMPTY; rows.len()],
            rows,
        }
    }

    fn add(&mut self, values: impl Iterator<Item = f64>) {
        for (pixel, value) in self.pixels.iter_mut().zip(values) {
            pixel.add(value);
        }
    }

    fn move_to(&mut self, columns: Range<usize>, image: &Mutex<Image>) {
        if columns == self.columns {
            return;
        }
        let mut image = image.lock();
        for (row, pixel) in self.rows.clone().zip(&mut self.pixels) {
            image.merge(self.columns.clone(), row, *pixel);
            *pixel = Pixel::EMPTY;
        }
        self.columns = columns;
    }
}

/// The mean of the bins in a range or, if it is narrower than a bin, the value interpolated at its middle.
fn level(power: &[f64], bins: &Range<f64>) -> f64 {
    if bins.end - bins.start >= 1.0 {
        let inside = &power[bins.start.ceil() as usize..=bins.end as usize];
        return inside.iter().sum::<f64>() / inside.len() as f64;
    }
    let middle = bins.start.midpoint(bins.end);
    power[middle as usize] * (1.0 - middle.fract()) + power[middle.ceil() as usize] * middle.fract()
}
