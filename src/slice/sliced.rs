//! The series that a selection gives, whose samples are read from the whole on demand.
//!
//! A selection is a list of stretches along one axis, each from the whole or of padding. A band of SFTs, say, has one stretch
//! on the second axis. Each block is then a *sheet*, of which that stretch is read.

use std::ops::Range;
use std::sync::Arc;

use super::selection::{self, Gaps, Selection, Stretch};
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    Axis, ReadKind, RowTimes, SampledTime, Samples, Selected, Series, Ticks, for_spans, for_strides,
};

/// Some rows of the first axis.
pub fn rows(series: &Series, rows: Range<u64>) -> Series {
    apply(series, 0, &Selection::rows(&series.axes()[0], rows))
}

/// An evenly sampled series in which all but these rows are gaps. They are in order, and none of them is padding.
pub fn without_other_rows(series: &Series, kept: &[Range<u64>]) -> Series {
    let time = series.sampled().expect("it is evenly sampled");
    let runs = kept
        .iter()
        .map(|rows| (time.instant_of(rows.start), rows.end - rows.start));
    with_only(
        series,
        kept,
        Axis::Sampled(SampledTime::new(time.interval, runs)),
    )
}

/// The same for rows that each have a time of their own, which are these `blocks`.
pub fn without_other_blocks(series: &Series, blocks: &RowTimes, kept: &[Range<u64>]) -> Series {
    let rows = kept.iter().cloned().flatten();
    let times = rows.map(|row| blocks.times[row as usize]).collect();
    with_only(series, kept, Axis::Stamps(RowTimes { times, ..*blocks }))
}

/// Some rows of the first axis, one after another. They are in order, and none of them is padding.
pub fn picked_rows(series: &Series, kept: &[Range<u64>]) -> Series {
    with_only(
        series,
        kept,
        Axis::Index(kept.iter().map(|rows| rows.end - rows.start).sum()),
    )
}

fn with_only(series: &Series, kept: &[Range<u64>], axis: Axis) -> Series {
    let stretch = |rows: &Range<u64>| Stretch {
        from: Some(rows.start),
        rows: rows.end - rows.start,
    };
    let cut = Selection {
        axis,
        stretches: kept.iter().map(stretch).collect(),
    };
    series.selected(&Selected {
        axis: (0, &cut.axis),
        is_padded: false,
        filled_rows: &[],
        samples: &|series| Arc::new(SlicedSamples::new(series, 0, &cut)),
    })
}

/// An evenly sampled series with its gaps filled.
pub fn padded(series: &Series) -> Result<Series> {
    match series.sampled().and_then(SampledTime::extent) {
        Some(extent) => padded_over(series, extent),
        None => Ok(series.clone()),
    }
}

/// As [`padded`], from the start of `extent` to its end.
pub fn padded_over(series: &Series, extent: Range<Ticks>) -> Result<Series> {
    let axis = series.sampled().expect("it is evenly sampled");
    if axis.runs.len() == 1 && axis.extent().as_ref() == Some(&extent) {
        return Ok(series.clone());
    }
    let cut = selection::in_time(axis, extent, Gaps::Fill, 0.0);
    let cut = cut.map_err(|error| Error::damaged(format_args!("{}: {error}", series.name())))?;
    apply_unless_refused(series, 0, &cut)
}

/// Fails if the cut has padding, and the series may have samples there that cannot be read.
pub fn apply_unless_refused(series: &Series, axis: usize, cut: &Selection) -> Result<Series> {
    match series.padding_refusal() {
        Some(refusal) if cut.has_padding() => Err(Error::damaged(format_args!(
            "gaps are not filled, as their samples may be out of reach: {refusal}"
        ))),
        _ => Ok(apply(series, axis, cut)),
    }
}

fn apply(series: &Series, axis: usize, cut: &Selection) -> Series {
    let filled_rows = match axis {
        0 => &filled_rows(series.filled_rows(), &cut.stretches),
        _ => series.filled_rows(),
    };
    series.selected(&Selected {
        axis: (axis, &cut.axis),
        is_padded: series.is_padded() || cut.has_padding(),
        filled_rows,
        samples: &|series| Arc::new(SlicedSamples::new(series, axis, cut)),
    })
}

/// The padding that is added now, and what is inherited.
fn filled_rows(inherited: &[Range<u64>], stretches: &[Stretch]) -> Vec<Range<u64>> {
    let mut filled = Vec::new();
    let mut row = 0;
    for &Stretch { from, rows } in stretches {
        if let Some(from) = from {
            let moved = |old_row: u64| old_row.clamp(from, from + rows) - from + row;
            let moved_ranges = inherited.iter().map(|old| moved(old.start)..moved(old.end));
            filled.extend(moved_ranges.filter(|rows| !rows.is_empty()));
        } else {
            filled.push(row..row + rows);
        }
        row += rows;
    }
    filled
}

/// A *sheet* is all that lies at one position of the axes before the cut one. Each sheet is cut alike.
struct SlicedSamples {
    source: Arc<dyn Samples>,
    /// The byte at which each stretch starts in a sheet of the source. None for padding.
    starts: Vec<Option<u64>>,
    /// The byte at which each stretch ends in a sheet of the result.
    ends: Vec<u64>,
    sheet_bytes: u64,
    source_sheet_bytes: u64,
    is_one_sheet: bool,
    /// A narrower band wants only parts of the source's rows.
    kind: ReadKind,
    filler: Vec<u8>,
}

impl SlicedSamples {
    fn new(series: &Series, axis: usize, cut: &Selection) -> Self {
        let stride = series.stride(axis);
        let source_rows = series.axes()[axis].len();
        let mut starts = Vec::new();
        let mut ends = Vec::new();
        let mut sheet_bytes = 0u64;
        for stretch in &cut.stretches {
            sheet_bytes = sheet_bytes.saturating_add(stretch.rows.saturating_mul(stride));
            starts.push(stretch.from.map(|row| row * stride));
            ends.push(sheet_bytes);
        }
        let is_narrower_band = series.axes()[axis].is_frequency() && cut.taken_rows() < source_rows;
        Self {
            source: series.samples().clone(),
            starts,
            ends,
            sheet_bytes,
            source_sheet_bytes: source_rows * stride,
            is_one_sheet: series.axes()[..axis].iter().all(|axis| axis.len() == 1),
            kind: if is_narrower_band {
                ReadKind::PartsOfRows
            } else {
                ReadKind::WholeRows
            },
            filler: series.dtype().filler(),
        }
    }

    /// Where `offset` lies in the source, if the cut is one plain stretch.
    fn offset_in_source(&self, offset: u64) -> Option<u64> {
        let [Some(start)] = self.starts[..] else {
            return None;
        };
        Some(
            offset / self.sheet_bytes * self.source_sheet_bytes + start + offset % self.sheet_bytes,
        )
    }

    fn fill(&self, offset: u64, out: &mut [u8], kind: ReadKind) -> Result<()> {
        for_strides(self.sheet_bytes, offset, out, |sheet, offset, out| {
            for_spans(&self.ends, offset, out, |stretch, offset, out| {
                let Some(start) = self.starts[stretch] else {
                    self.pad(offset, out);
                    return Ok(());
                };
                let from = sheet * self.source_sheet_bytes + start + offset;
                match kind {
                    ReadKind::WholeRows => self.source.read(from, out),
                    ReadKind::PartsOfRows => self.source.gather(from, out.len(), 0, out),
                }
            })
        })
    }

    fn pad(&self, offset: u64, out: &mut [u8]) {
        let pattern = self
            .filler
            .iter()
            .cycle()
            .skip(offset as usize % self.filler.len());
        for (byte, filler) in out.iter_mut().zip(pattern) {
            *byte = *filler;
        }
    }
}

impl Samples for SlicedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let sheet = self.sheet_bytes;
        if out.is_empty() || self.kind == ReadKind::WholeRows || (out.len() as u64) < 2 * sheet {
            return self.fill(offset, out, self.kind);
        }
        // The whole sheets in the middle are fetched in one call.
        let (head, rest) = out.split_at_mut((offset.next_multiple_of(sheet) - offset) as usize);
        let (middle, tail) = rest.split_at_mut(rest.len() / sheet as usize * sheet as usize);
        let middle_offset = offset + head.len() as u64;
        self.fill(offset, head, self.kind)?;
        self.gather(middle_offset, sheet as usize, sheet, middle)?;
        self.fill(middle_offset + middle.len() as u64, tail, self.kind)
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        if let Some(from) = self.offset_in_source(offset) {
            if self.is_one_sheet {
                return self.source.gather(from, width, stride, out);
            }
            let is_part_of_each_sheet =
                stride == self.sheet_bytes && offset % stride + width as u64 <= stride;
            if is_part_of_each_sheet {
                return self
                    .source
                    .gather(from, width, self.source_sheet_bytes, out);
            }
        }
        for (part, row) in out.chunks_mut(width).zip(0..) {
            self.fill(offset + row * stride, part, ReadKind::PartsOfRows)?;
        }
        Ok(())
    }

    fn prefetch(&self, range: Range<u64>) {
        if !self.is_one_sheet || self.kind == ReadKind::PartsOfRows {
            return;
        }
        let first = self.ends.partition_point(|&end| end <= range.start);
        for stretch in first..self.ends.len() {
            let own_start = if stretch == 0 {
                0
            } else {
                self.ends[stretch - 1]
            };
            if own_start >= range.end {
                break;
            }
            if let Some(start) = self.starts[stretch] {
                let end = range.end.min(self.ends[stretch]);
                self.source.prefetch(
                    start + range.start.saturating_sub(own_start)..start + end - own_start,
                );
            }
        }
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.source.verified(if kind == ReadKind::WholeRows {
            self.kind
        } else {
            kind
        })
    }
}
