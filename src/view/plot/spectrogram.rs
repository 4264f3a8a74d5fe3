//! Power over time and frequency, each frequency divided by its median.

use std::collections::BTreeMap;
use std::ops::Range;

use super::canvas::{COLUMNS, Canvas, Panel, ROWS};
use super::maps;
use super::ruler::{Ruler, frequency_scale};
use super::scale::{Extent, Scale};
use super::trace::{Image, pixels};
use crate::base::error::Result;
use crate::model::Series;
use crate::view::spectrum::{SHORTEST, Signal, Window};

/// On a log axis a segment holds at least this many cycles of its frequency. That follows a chirp as it quickens.
const CYCLES: f64 = 10.0;
const LONGEST_SEGMENT: u64 = 1 << 16;

pub fn draw(canvas: &mut Canvas, series: &Series) -> Result<()> {
    let (mut image, x, y) = match Signal::of(series) {
        Some(signal) => of_signal(series, &signal)?,
        None => maps::image(series, maps::power)?,
    };
    image.normalise_rows();
    canvas.axes(Panel::WHOLE, &x, &y);
    // One glitch must not turn all else black.
    let brightest = Extent::of(image.values()).most.clamp(2.0, 30.0);
    canvas.map(&Scale::linear(0.0, brightest, "Power / median at that frequency"), |column, row| {
        image.mean(column, row)
    });
    Ok(())
}

fn of_signal(series: &Series, signal: &Signal) -> Result<(Image, Scale, Scale)> {
    let (ruler, rate) = (Ruler::new(&series.axes[0], true)?, signal.step.rate());
    let row_width = ruler.cell(0.0).end;
    let per_column = (1.0 / row_width / COLUMNS as f64).clamp(1.0, 1e12) as u64;
    let longest = 1 << (signal.longest() / 4).clamp(SHORTEST, LONGEST_SEGMENT).ilog2();
    let fit = |rows: u64| rows.next_power_of_two().clamp(SHORTEST, longest) as usize;

    // The rows of pixels that each segment length serves.
    let mut bands: BTreeMap<usize, Range<usize>> = BTreeMap::new();
    let (y, unit) = if signal.complex || signal.is_on_sky() {
        let len = fit(signal.longest().isqrt().min(512));
        bands.insert(len, 0..ROWS);
        frequency_scale(Extent::of([0, signal.bins(len) - 1].map(|bin| signal.frequency(len, bin))), false)
    } else {
        let y = Scale::new(Extent::of([4.0 * rate / longest as f64, rate / 2.0]), true, "Frequency [Hz]");
        for row in 0..ROWS {
            let len =
                fit(((CYCLES * rate / y.value((row as f64 + 0.5) / ROWS as f64)) as u64).max(2 * per_column));
            bands.entry(len).or_insert(row..row).end = row + 1;
        }
        (y, 1.0)
    };

    let mut image = Image::new();
    for (len, rows) in bands {
        let (first, step) = (signal.frequency(len, 0), signal.frequency(len, 1) - signal.frequency(len, 0));
        let bin_at = |row: usize| {
            ((y.value(row as f64 / ROWS as f64) * unit - first) / step)
                .clamp(0.0, (signal.bins(len) - 1) as f64)
        };
        let bins: Vec<Range<f64>> = rows.clone().map(|row| bin_at(row)..bin_at(row + 1)).collect();
        let hop = (per_column as usize).clamp(len / 16, len / 4);
        signal.periodograms(series, Window::BlackmanHarris, len, hop, |start, power| {
            let centre = ruler.placer(start)(start) + row_width * len as f64 / 2.0;
            // A little over half a hop, so that rounding leaves no column between two segments.
            let reach = row_width * hop as f64 * 0.501;
            let columns = pixels(centre - reach..centre + reach, COLUMNS);
            rows.clone()
                .zip(&bins)
                .for_each(|(row, bins)| image.add(columns.clone(), row..row + 1, level(power, bins)));
        })?;
    }
    Ok((image, ruler.scale.clone(), y))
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
