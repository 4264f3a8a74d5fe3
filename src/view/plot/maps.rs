//! Pictures of two-dimensional series, and of histograms.

use std::sync::Arc;

use super::canvas::{COLUMNS, Canvas, Panel, ROWS};
use super::ruler::{Ruler, with_unit};
use super::scale::{Extent, Scale};
use super::trace::{Image, Trace, pixels};
use crate::base::error::Result;
use crate::model::{Dtype, Samples, Series, read_f64s};

/// The mean of `value(point)` on each pixel, with time running to the right, and the two scales.
pub fn image(series: &Series, value: impl Fn(&[f64]) -> f64) -> Result<(Image, Scale, Scale)> {
    let (outer, inner) = (Ruler::new(&series.axes[0], true)?, Ruler::new(&series.axes[1], true)?);
    let turned = series.axes[1].is_time();
    let (outer_pixels, inner_pixels) = if turned { (ROWS, COLUMNS) } else { (COLUMNS, ROWS) };
    let (len, width, place) =
        (series.axes[1].len(), series.components.count() as usize * series.dtype.parts(), inner.placer(0));
    let mut image = Image::new();
    for row in series.stretches().into_iter().flatten() {
        let across = pixels(outer.cell(outer.placer(row)(row)), outer_pixels);
        // Neighbours on one pixel are averaged first, so that a wide row costs little more than a narrow one.
        let mut line = vec![(0.0, 0.0); inner_pixels];
        series.stream(row * len..(row + 1) * len, |first, values| {
            for (value, index) in values
                .chunks_exact(width)
                .map(&value)
                .zip(first - row * len..)
                .filter(|(value, _)| value.is_finite())
            {
                line[pixels(inner.cell(place(index)), inner_pixels)]
                    .iter_mut()
                    .for_each(|(sum, count)| (*sum, *count) = (*sum + value, *count + 1.0));
            }
        })?;
        for (pixel, (sum, count)) in line.into_iter().enumerate() {
            let (columns, rows) =
                if turned { (pixel..pixel + 1, across.clone()) } else { (across.clone(), pixel..pixel + 1) };
            image.add(columns, rows, sum / count);
        }
    }
    let (outer, inner) = (outer.scale.clone(), inner.scale.clone());
    Ok(if turned { (image, inner, outer) } else { (image, outer, inner) })
}

pub fn power(point: &[f64]) -> f64 {
    point.iter().map(|part| part * part).sum()
}

pub fn draw(canvas: &mut Canvas, series: &Series) -> Result<()> {
    let single = series.point_bytes() == series.dtype.word() as u64;
    let (image, x, y) = image(series, |point| if single { point[0] } else { power(point).sqrt() })?;
    let extent = Extent::of(image.values());
    canvas.axes(Panel::WHOLE, &x, &y);
    let colours = Scale::new(
        extent,
        extent.suits_log(1e3),
        with_unit(if single { "Value" } else { "Magnitude" }, &series.unit),
    );
    canvas.map(&colours, |column, row| image.mean(column, row));
    Ok(())
}

/// Steps for one dimension and a map for two; a third is summed over. `edges` go from x on.
pub fn draw_histogram(
    canvas: &mut Canvas,
    series: &Series,
    edges: &[(String, Arc<dyn Samples>)],
) -> Result<()> {
    let lens: Vec<u64> = series.shape().into_iter().rev().collect();
    let mut rulers = Vec::new();
    for ((label, edges), len) in edges.iter().zip(&lens).take(2) {
        let edges = read_f64s(&**edges, Dtype::F64, 0..len - 1)?;
        let scale = Scale::new(Extent::of(edges.iter().copied()), false, label);
        rulers.push((edges.iter().map(|edge| scale.fraction(*edge)).collect::<Vec<_>>(), scale));
    }
    let (columns, sheet) = (lens[0] as usize, lens.iter().take(2).product::<u64>());
    let mut counts = vec![0.0; sheet as usize];
    series.stream(0..series.points(), |first, values| {
        values.iter().zip(first..).for_each(|(value, at)| counts[(at % sheet) as usize] += value)
    })?;
    let label = if series.unit.is_empty() { "Contents" } else { &series.unit };
    // The first and last bin of each dimension are underflow and overflow, and have no place.
    match &rulers[..] {
        [(edges, x)] => {
            let mut trace = Trace::new("");
            edges
                .windows(2)
                .zip(&counts[1..])
                .for_each(|(bin, count)| bin.iter().for_each(|edge| trace.add(*edge, *count)));
            let y = Scale::new(Extent::of([0.0, trace.extent.least, trace.extent.most]), false, label)
                .with_margin();
            canvas.axes(Panel::WHOLE, x, &y);
            canvas.traces(Panel::WHOLE, &y, &[trace.unmarked()]);
        }
        [(x_edges, x), (y_edges, y)] => {
            let mut image = Image::new();
            for (y_bin, counts) in y_edges.windows(2).zip(counts.chunks_exact(columns).skip(1)) {
                for (x_bin, count) in x_edges.windows(2).zip(&counts[1..]) {
                    image.add(pixels(x_bin[0]..x_bin[1], COLUMNS), pixels(y_bin[0]..y_bin[1], ROWS), *count);
                }
            }
            let label = if lens.len() > 2 { format!("{label}, summed over z") } else { label.into() };
            canvas.axes(Panel::WHOLE, x, y);
            canvas.map(&Scale::new(Extent::of(image.values()), false, label), |column, row| {
                image.mean(column, row)
            });
        }
        _ => {}
    }
    Ok(())
}
