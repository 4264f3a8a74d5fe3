//! data.txt: a row for each point.
//!
//! All rows have one width, so the size is known at once, and an offset is a row number.

use std::ops::Range;
use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_model::{Axis, Dtype, GpsTime, Node, Series, computed, read_f64s};

/// Listed coordinates are read this many at a time.
const BATCH: u64 = 4096;

/// The name of each column.
pub fn columns(series: &Series) -> Vec<String> {
    let mut columns: Vec<String> = series
        .axes()
        .iter()
        .map(|axis| axis.label().to_owned())
        .collect();
    let labels = &series.components().labels;
    if labels.is_empty() && series.dtype().is_complex() {
        columns.extend(["re".into(), "im".into()]);
    } else if labels.is_empty() {
        columns.push("value".into());
    } else if series.dtype().is_complex() {
        columns.extend(
            labels
                .iter()
                .flat_map(|label| [format!("{label}_re"), format!("{label}_im")]),
        );
    } else {
        columns.extend_from_slice(labels);
    }
    columns
}

fn coordinate_width(axis: &Axis) -> usize {
    match axis {
        Axis::Sampled(axis) => time_width(
            axis.segments()
                .iter()
                .flat_map(|segment| [segment.start, segment.end]),
        ),
        Axis::Stamps(axis) => time_width(axis.times.iter().copied()),
        Axis::Grid(_) | Axis::Listed(_) => Dtype::F64.text_width(),
        Axis::Index(len) => len.saturating_sub(1).to_string().len(),
    }
}

/// The longest text is that of the time furthest from 0, on one side or the other.
fn time_width(times: impl Iterator<Item = GpsTime>) -> usize {
    let mut least = GpsTime(0);
    let mut most = GpsTime(0);
    for time in times {
        least = least.min(time);
        most = most.max(time);
    }
    least.to_string().len().max(most.to_string().len())
}

pub fn file(series: &Arc<Series>) -> Node {
    let coordinates_width: usize = series
        .axes()
        .iter()
        .map(|axis| coordinate_width(axis) + 1)
        .sum();
    let values = series.components().count() as usize * series.dtype().parts();
    let width = coordinates_width + values * (series.dtype().text_width() + 1);
    let len = series.points() * width as u64;
    let series = series.clone();
    Node::sized(
        len,
        computed(width as u64, move |first, out| {
            render(&series, width, first, out)
        }),
    )
}

/// All the padding goes at the start of the line, since a blank before `nan` would make pandas read text.
pub fn put_row(row: &mut [u8], text: &[u8]) {
    let (padding, rest) = row.split_at_mut(row.len() - text.len() - 1);
    padding.fill(b' ');
    rest[..text.len()].copy_from_slice(text);
    rest[text.len()] = b'\n';
}

fn render(series: &Series, width: usize, first: u64, out: &mut [u8]) -> Result<()> {
    let point_bytes = series.point_bytes() as usize;
    let mut values = vec![0; out.len() / width * point_bytes];
    series
        .samples()
        .read(first * point_bytes as u64, &mut values)?;
    let (inner, outer) = series.axes().split_last().expect("a series has an axis");
    let mut rows = out
        .chunks_exact_mut(width)
        .zip(values.chunks_exact(point_bytes));
    let mut point = first;
    let mut line = Vec::new();
    while rows.len() > 0 {
        // The outer coordinates stay as they are while the innermost axis runs.
        line.clear();
        let mut period = series.points();
        for axis in outer {
            period /= axis.len();
            let index = point / period % axis.len();
            write_coordinates(axis, index..index + 1, &mut line, |line| line.push(b' '))?;
        }
        let outer_len = line.len();
        let index = point % inner.len();
        let count = (inner.len() - index).min(rows.len() as u64).min(BATCH);
        write_coordinates(inner, index..index + count, &mut line, |line| {
            let Some((row, value)) = rows.next() else {
                return;
            };
            line.push(b' ');
            series.dtype().write_text(value, b' ', line);
            put_row(row, line);
            line.truncate(outer_len);
        })?;
        point += count;
    }
    Ok(())
}

/// Appends each coordinate in `range` to `line`, and calls `then` after each.
#[inline]
fn write_coordinates(
    axis: &Axis,
    range: Range<u64>,
    line: &mut Vec<u8>,
    mut then: impl FnMut(&mut Vec<u8>),
) -> Result<()> {
    match axis {
        Axis::Sampled(axis) => {
            for time in axis
                .times_from(range.start)
                .take((range.end - range.start) as usize)
            {
                time.write(line);
                then(line);
            }
        }
        Axis::Stamps(axis) => {
            for time in &axis.times[range.start as usize..range.end as usize] {
                time.write(line);
                then(line);
            }
        }
        Axis::Grid(grid) => {
            for index in range {
                write_real(grid.value(index), line);
                then(line);
            }
        }
        Axis::Listed(list) => {
            for value in read_f64s(&*list.values, Dtype::F64, range)? {
                write_real(value, line);
                then(line);
            }
        }
        Axis::Index(_) => {
            for index in range {
                line.extend(itoa::Buffer::new().format(index).bytes());
                then(line);
            }
        }
    }
    Ok(())
}

pub fn write_real(value: f64, line: &mut Vec<u8>) {
    Dtype::F64.write_text(&value.to_le_bytes(), b' ', line);
}
