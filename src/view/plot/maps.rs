//! Pictures of two-dimensional series, and of histograms.

use std::sync::Arc;

use super::canvas::{Canvas, Panel};
use super::ruler::{Marks, Ruler, value_label, with_unit};
use super::scale::{Extent, Scale, Spacing};
use super::trace::{COLUMNS, Curve, Image, Pixel, ROWS, pixels};
use gwfs_base::error::Result;
use gwfs_model::{Dtype, Samples, Series, read_f64s};

/// An image with the scales along its edges.
pub struct Map {
    pub image: Image,
    pub x: Scale,
    pub y: Scale,
}

/// The mean of `value(point)` on each pixel. Time runs to the right.
pub fn map(series: &Series, value: impl Fn(&[f64]) -> f64) -> Result<Map> {
    let outer = Ruler::new(&series.axes()[0], Marks::Cells)?;
    let inner = Ruler::new(&series.axes()[1], Marks::Cells)?;
    let is_turned = series.axes()[1].is_time();
    let (outer_pixels, inner_pixels) = if is_turned {
        (ROWS, COLUMNS)
    } else {
        (COLUMNS, ROWS)
    };
    let row_len = series.axes()[1].len();
    let values_per_point = series.components().count() as usize * series.dtype().parts();
    let place = inner.placer(0);
    let mut image = Image::new();
    for row in series.stretches().into_iter().flatten() {
        // Neighbours on one pixel are averaged first, so that a wide row costs little more than a narrow one.
        let mut line = vec![Pixel::EMPTY; inner_pixels];
        series.stream(row * row_len..(row + 1) * row_len, |first, values| {
            for (point, index) in values
                .chunks_exact(values_per_point)
                .zip(first - row * row_len..)
            {
                let value = value(point);
                for pixel in &mut line[pixels(inner.cell(place(index)), inner_pixels)] {
                    pixel.add(value);
                }
            }
        })?;
        let across = pixels(outer.cell(outer.placer(row)(row)), outer_pixels);
        for (pixel, mean) in line.iter().map(Pixel::mean).enumerate() {
            if is_turned {
                image.add(pixel..pixel + 1, across.clone(), mean);
            } else {
                image.add(across.clone(), pixel..pixel + 1, mean);
            }
        }
    }
    let (x, y) = if is_turned {
        (&inner, &outer)
    } else {
        (&outer, &inner)
    };
    Ok(Map {
        image,
        x: x.scale.clone(),
        y: y.scale.clone(),
    })
}

pub fn power(point: &[f64]) -> f64 {
    point.iter().map(|part| part * part).sum()
}

pub fn draw(canvas: &mut Canvas, series: &Series) -> Result<()> {
    let is_one_number = series.point_bytes() == series.dtype().word() as u64;
    let Map { image, x, y } = map(series, |point| {
        if is_one_number {
            point[0]
        } else {
            power(point).sqrt()
        }
    })?;
    let extent = Extent::covering(image.values());
    let label = match is_one_number {
        true => value_label(series),
        false => with_unit("Magnitude", series.unit()),
    };
    canvas.axes(Panel::WHOLE, &x, &y);
    canvas.map(
        &Scale::new(extent, extent.spacing(Spacing::Logarithmic, 1e3), label),
        &image,
    );
    Ok(())
}

/// One dimension of a histogram.
struct BinEdges {
    /// The edges of the bins, as fractions of the scale.
    edges: Vec<f64>,
    scale: Scale,
}

/// Steps for one dimension and a map for two. A third is summed over. `edges` go from x on.
pub fn draw_histogram(
    canvas: &mut Canvas,
    series: &Series,
    edges: &[(String, Arc<dyn Samples>)],
) -> Result<()> {
    let lens: Vec<u64> = series.shape().into_iter().rev().collect();
    let mut dimensions = Vec::new();
    for ((label, edges), len) in edges.iter().zip(&lens).take(2) {
        let edges = read_f64s(&**edges, Dtype::F64, 0..len - 1)?;
        let scale = Scale::new(
            Extent::covering(edges.iter().copied()),
            Spacing::Linear,
            label,
        );
        dimensions.push(BinEdges {
            edges: edges.iter().map(|edge| scale.fraction(*edge)).collect(),
            scale,
        });
    }
    let sheet_len: u64 = lens.iter().take(2).product();
    let mut counts = vec![0.0; sheet_len as usize];
    series.stream(0..series.points(), |first, values| {
        for (value, point) in values.iter().zip(first..) {
            counts[(point % sheet_len) as usize] += value;
        }
    })?;
    let label = if series.unit().is_empty() {
        "Contents"
    } else {
        series.unit()
    };
    match &dimensions[..] {
        [x] => draw_steps(canvas, x, &counts, label),
        [x, y] if lens.len() > 2 => {
            draw_cells(canvas, x, y, &counts, &format!("{label}, summed over z"))
        }
        [x, y] => draw_cells(canvas, x, y, &counts, label),
        _ => {}
    }
    Ok(())
}

/// The first and the last count are underflow and overflow, and have no place.
fn draw_steps(canvas: &mut Canvas, x: &BinEdges, counts: &[f64], label: &str) {
    let mut trace = Curve::new("");
    for (bin, count) in x.edges.windows(2).zip(&counts[1..]) {
        trace.add(bin[0], *count);
        trace.add(bin[1], *count);
    }
    let y = Scale::new(
        Extent::covering([0.0, trace.extent.least, trace.extent.most]),
        Spacing::Linear,
        label,
    )
    .with_margin();
    canvas.axes(Panel::WHOLE, &x.scale, &y);
    canvas.traces(Panel::WHOLE, &y, &[trace.unmarked()]);
}

fn draw_cells(canvas: &mut Canvas, x: &BinEdges, y: &BinEdges, counts: &[f64], label: &str) {
    let mut image = Image::new();
    for (y_bin, row) in y
        .edges
        .windows(2)
        .zip(counts.chunks_exact(x.edges.len() + 1).skip(1))
    {
        for (x_bin, count) in x.edges.windows(2).zip(&row[1..]) {
            image.add(
                pixels(x_bin[0]..x_bin[1], COLUMNS),
                pixels(y_bin[0]..y_bin[1], ROWS),
                *count,
            );
        }
    }
    canvas.axes(Panel::WHOLE, &x.scale, &y.scale);
    canvas.map(
        &Scale::new(Extent::covering(image.values()), Spacing::Linear, label),
        &image,
    );
}
