//! data.txt: a row per point, all of one width, so that an offset is a row number.

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::Result;
use crate::model::{Axis, Dtype, GpsTime, Node, Series, computed, read_f64s};

/// Listed coordinates are read this many at a time.
const BATCH: u64 = 4096;

pub fn columns(series: &Series) -> Vec<String> {
    let coordinates = series.axes.iter().map(|axis| axis.label().to_owned());
    let labels = &series.components.labels;
    let values: Vec<String> = match (labels.is_empty(), series.dtype.is_complex()) {
        (true, false) => vec!["value".into()],
        (true, true) => vec!["re".into(), "im".into()],
        (false, false) => labels.clone(),
        (false, true) => {
            labels.iter().flat_map(|label| [format!("{label}_re"), format!("{label}_im")]).collect()
        }
    };
    coordinates.chain(values).collect()
}

fn width_of(axis: &Axis) -> usize {
    let longest = |times: &mut dyn Iterator<Item = GpsTime>| {
        let (least, most) = times.fold((0, 0), |(least, most), time| (time.0.min(least), time.0.max(most)));
        GpsTime(least).to_string().len().max(GpsTime(most).to_string().len())
    };
    match axis {
        Axis::Sampled(axis) => {
            longest(&mut axis.segments().iter().flat_map(|segment| [segment.start, segment.end]))
        }
        Axis::Stamps(axis) => longest(&mut axis.times.iter().copied()),
        Axis::Grid(_) | Axis::Listed(_) => Dtype::F64.text_width(),
        Axis::Index(len) => len.saturating_sub(1).to_string().len(),
    }
}

pub fn file(series: &Arc<Series>) -> Node {
    let values = series.components.count() as usize * series.dtype.parts();
    let width = series.axes.iter().map(|axis| width_of(axis) + 1).sum::<usize>()
        + values * (series.dtype.text_width() + 1);
    let (len, series) = (series.points() * width as u64, series.clone());
    Node::sized(len, computed(width as u64, false, move |first, out| render(&series, width, first, out)))
}

/// All the padding goes at the start of the line: a blank before `nan` would make pandas read text.
pub fn put_row(row: &mut [u8], text: &[u8]) {
    let (padding, rest) = row.split_at_mut(row.len() - text.len() - 1);
    padding.fill(b' ');
    rest[..text.len()].copy_from_slice(text);
    rest[text.len()] = b'\n';
}

fn render(series: &Series, width: usize, first: u64, out: &mut [u8]) -> Result<()> {
    let size = series.point_bytes() as usize;
    let mut values = vec![0; out.len() / width * size];
    series.samples.read(first * size as u64, &mut values)?;
    let (mut rows, mut point, mut line) =
        (out.chunks_exact_mut(width).zip(values.chunks_exact(size)), first, Vec::new());
    let [outer @ .., inner] = &series.axes[..] else { return Ok(()) };
    while rows.len() > 0 {
        // The outer coordinates stay as they are while the innermost axis runs.
        line.clear();
        let mut period = series.points();
        for axis in outer {
            period /= axis.len();
            let index = point / period % axis.len();
            coordinates(axis, index..index + 1, &mut line, |line| line.push(b' '))?;
        }
        let (prefix, index) = (line.len(), point % inner.len());
        let count = (inner.len() - index).min(rows.len() as u64).min(BATCH);
        coordinates(inner, index..index + count, &mut line, |line| {
            let Some((row, value)) = rows.next() else { return };
            line.push(b' ');
            series.dtype.write_text(value, b' ', line);
            put_row(row, line);
            line.truncate(prefix);
        })?;
        point += count;
    }
    Ok(())
}

/// Appends each coordinate in `range` to `line`, and calls `then` after each.
#[inline]
fn coordinates(
    axis: &Axis,
    range: Range<u64>,
    line: &mut Vec<u8>,
    mut then: impl FnMut(&mut Vec<u8>),
) -> Result<()> {
    let mut each = |write: &dyn Fn(&mut Vec<u8>)| {
        write(line);
        then(line);
    };
    let real = |value: f64, line: &mut Vec<u8>| Dtype::F64.write_text(&value.to_le_bytes(), b' ', line);
    match axis {
        Axis::Sampled(axis) => {
            axis.times_from(range.start).zip(range).for_each(|(time, _)| each(&|line| time.write(line)))
        }
        Axis::Stamps(axis) => range.for_each(|row| each(&|line| axis.times[row as usize].write(line))),
        Axis::Grid(grid) => range.for_each(|index| each(&|line| real(grid.value(index), line))),
        Axis::Listed(list) => read_f64s(&*list.values, Dtype::F64, range)?
            .into_iter()
            .for_each(|value| each(&|line| real(value, line))),
        Axis::Index(_) => {
            range.for_each(|index| each(&|line| line.extend(itoa::Buffer::new().format(index).bytes())))
        }
    }
    Ok(())
}
