//! Power over time and frequency, each frequency divided by its median.

use std::collections::BTreeMap;
use std::ops::Range;

use super::canvas::{COLUMNS, Canvas, Panel, ROWS};
use super::maps::{self, Map};
use super::q_scan::QScan;
use super::ruler::{Marks, Ruler, frequency_scale};
use super::scale::{Extent, Scale, Spacing};
use super::trace::{Image, pixels};
use crate::base::error::Result;
use crate::model::{Segment, Series};
use crate::slice;
use crate::view::spectrum::{SHORTEST, Segmentation, Signal, Window};

/// On a log axis a segment holds at least this many cycles of its frequency. That follows a chirp as it quickens.
const CYCLES: f64 = 10.0;
const LONGEST_SEGMENT: u64 = 1 << 16;

pub fn draw(canvas: &mut Canvas, series: &Series) -> Result<()> {
    let Map { mut image, x, y } = match Signal::from_series(series) {
        Some(signal) => match QScan::new(series, &signal)? {
            Some(scan) => return scan.draw(canvas),
            None => transform(series, &signal)?,
        },
        None => blocks_side_by_side(series)?,
    };
    image.normalise_rows();
    canvas.axes(Panel::WHOLE, &x, &y);
    // One glitch must not turn all else black.
    let brightest = Extent::covering(image.values()).most.clamp(2.0, 30.0);
    canvas.map(
        &Scale::linear(0.0, brightest, "Power / median at that frequency"),
        &image,
    );
    if series.axes.len() > 1 && series.stretches().len() > 1 {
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
    let mut map = maps::map(&slice::picked_rows(series, &stretches), maps::power)?;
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
    fn new(signal: &Signal, samples_per_column: u64) -> Self {
        let rate = signal.step.rate();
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
            let len = segment_len(((CYCLES * rate / frequency) as u64).max(2 * samples_per_column));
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

fn transform(series: &Series, signal: &Signal) -> Result<Map> {
    let ruler = Ruler::new(&series.axes[0], Marks::Cells)?;
    let sample_width = ruler.cell(0.0).end;
    let samples_per_column = (1.0 / sample_width / COLUMNS as f64).clamp(1.0, 1e12) as u64;
    let y = FrequencyAxis::new(signal, samples_per_column);
    let mut image = Image::new();
    for (&len, rows) in &y.pixel_rows {
        let bins: Vec<Range<f64>> = rows
            .clone()
            .map(|row| y.bin_at(signal, len, row)..y.bin_at(signal, len, row + 1))
            .collect();
        let hop = (samples_per_column as usize).clamp(len / 16, len / 4);
        signal.periodograms(
            series,
            Segmentation {
                window: Window::BlackmanHarris,
                len,
                hop,
                removes_mean: true,
            },
            |start, power| {
                let centre = ruler.placer(start)(start) + sample_width * len as f64 / 2.0;
                // This is a little over half a hop, so that rounding leaves no column between two segments.
                let reach = sample_width * hop as f64 * 0.501;
                let columns = pixels(centre - reach..centre + reach, COLUMNS);
                for (row, bins) in rows.clone().zip(&bins) {
                    image.add(columns.clone(), row..row + 1, level(power, bins));
                }
            },
        )?;
    }
    Ok(Map {
        image,
        x: ruler.scale.clone(),
        y: y.scale,
    })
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
