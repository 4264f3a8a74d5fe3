//! Taking rows out of a series along one axis, with or without filling gaps.

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::model::{
    Axis, Grid, ListedFrequencies, RowTimes, Run, SampledTime, Samples, Series, Ticks, for_spans, for_strides,
};

/// Rows of the result that come from one place.
#[derive(Clone, Copy)]
struct Stretch {
    /// The first row in the source; `None` for padding.
    from: Option<u64>,
    rows: u64,
}

pub struct Cut {
    pub axis: Axis,
    stretches: Vec<Stretch>,
}

impl Cut {
    pub fn rows(axis: &Axis, rows: Range<u64>) -> Self {
        let len = rows.end - rows.start;
        let axis = match axis {
            Axis::Sampled(axis) => {
                let runs =
                    axis.runs_from(rows.start).iter().take_while(|run| run.first_row < rows.end).map(|run| {
                        let first = run.first_row.max(rows.start);
                        (
                            axis.step.after(run.start, (first - run.first_row).into()),
                            run.row_range().end.min(rows.end) - first,
                        )
                    });
                Axis::Sampled(SampledTime::new(axis.step, runs))
            }
            Axis::Stamps(axis) => Axis::Stamps(RowTimes {
                times: axis.times[rows.start as usize..rows.end as usize].into(),
                span: axis.span,
            }),
            Axis::Grid(grid) => Axis::Grid(Grid { skip: grid.skip + rows.start as i64, len, ..grid.clone() }),
            Axis::Listed(list) => Axis::Listed(ListedFrequencies {
                values: crate::model::window(&list.values, 8 * rows.start),
                len,
                ..*list
            }),
            Axis::Index(_) => Axis::Index(len),
        };
        Self { axis, stretches: vec![Stretch { from: Some(rows.start), rows: len }] }
    }

    pub fn picked(list: &ListedFrequencies, frequencies: &[f64], wanted: impl Fn(f64) -> bool) -> Self {
        let (mut values, mut stretches) = (Vec::new(), Vec::<Stretch>::new());
        for (value, row) in frequencies.iter().zip(0..).filter(|(value, _)| wanted(**value)) {
            values.extend(value.to_le_bytes());
            match stretches.last_mut() {
                Some(last) if last.from == Some(row - last.rows) => last.rows += 1,
                _ => stretches.push(Stretch { from: Some(row), rows: 1 }),
            }
        }
        Self {
            axis: Axis::Listed(ListedFrequencies {
                len: values.len() as u64 / 8,
                values: Arc::new(values),
                ..*list
            }),
            stretches,
        }
    }

    pub fn holds_samples(&self) -> bool {
        self.stretches.iter().any(|stretch| stretch.from.is_some())
    }
}

/// The runs with samples in `range`.
pub fn overlaps<'a>(axis: &'a SampledTime, range: &'a Range<Ticks>) -> impl Iterator<Item = &'a Run> {
    axis.runs.iter().filter(|run| {
        let row = |instant| axis.step.steps_to(run.start, instant).clamp(0, run.rows.into());
        row(range.start) < row(range.end)
    })
}

pub fn in_time(axis: &SampledTime, range: Range<Ticks>, padded: bool) -> Result<Cut> {
    let (step, runs) = (axis.step, overlaps(axis, &range).collect::<Vec<_>>());
    // The result lies on the grid of its first run or, inside a gap, of the run before.
    let before = || axis.runs.iter().rfind(|run| run.start <= range.start).or(axis.runs.first());
    let anchor =
        runs.first().copied().or_else(before).ok_or_else(|| Error::no_data("the series is empty"))?;
    // segments.txt rounds a run's end to a nanosecond; that must not count as passing it.
    let ends = runs.last().map(|last| axis.end_of(last));
    let end = ends.filter(|end| (0..step.nanosecond()).contains(&(range.end - end))).unwrap_or(range.end);
    let wanted = step.steps_to(anchor.start, range.start)..step.steps_to(anchor.start, end);

    let place = |run: &&Run| {
        let off_grid = || {
            Error::no_data(format_args!(
                "the samples from {} on are out of step with those before",
                step.time(run.start)
            ))
        };
        Ok((step.whole_steps(anchor.start, run.start).ok_or_else(off_grid)?, run.row_range()))
    };
    let stretches = lay_out(wanted.clone(), runs.iter().map(place), padded)?;
    let rows = stretches.iter().map(|stretch| stretch.rows).sum();
    Ok(Cut {
        axis: Axis::Sampled(SampledTime::new(step, [(step.after(anchor.start, wanted.start), rows)])),
        stretches,
    })
}

pub fn on_grid(grid: &Grid, wanted: Range<i64>, padded: bool) -> Result<Cut> {
    let stretches =
        lay_out(wanted.start.into()..wanted.end.into(), [Ok((0, 0..grid.len))].into_iter(), padded)?;
    let len = stretches.iter().map(|stretch| stretch.rows).sum();
    Ok(Cut { axis: Axis::Grid(Grid { skip: grid.skip + wanted.start, len, ..grid.clone() }), stretches })
}

/// Fills the positions `wanted` from sources, each given as its first position and its rows.
fn lay_out(
    wanted: Range<i128>,
    sources: impl Iterator<Item = Result<(i128, Range<u64>)>>,
    padded: bool,
) -> Result<Vec<Stretch>> {
    let (mut stretches, mut next, mut filled) = (Vec::new(), wanted.start, 0);
    let mut pad = |stretches: &mut Vec<Stretch>, rows: i128| {
        filled += rows.max(0);
        match rows {
            ..=0 => {}
            _ if !padded => {
                return Err(Error::no_data(
                    "it holds a gap or passes an end; add .padded to have that filled",
                ));
            }
            _ if filled > limits::GAP_FILL.into() => {
                return Err(Error::no_data("its gaps pass the limit of 2^36 samples"));
            }
            _ => stretches.push(Stretch { from: None, rows: rows as u64 }),
        }
        Ok(())
    };
    for source in sources {
        let (position, rows) = source?;
        let (first, end) =
            (position.max(wanted.start), wanted.end.min(position + i128::from(rows.end - rows.start)));
        if first >= end {
            continue;
        }
        if first < next {
            return Err(Error::no_data("the source holds some of its samples twice"));
        }
        pad(&mut stretches, first - next)?;
        stretches
            .push(Stretch { from: Some(rows.start + (first - position) as u64), rows: (end - first) as u64 });
        next = end;
    }
    pad(&mut stretches, wanted.end - next)?;
    Ok(stretches)
}

/// Some rows of the first axis.
pub fn rows(series: &Series, rows: Range<u64>) -> Series {
    apply(series, 0, &Cut::rows(&series.axes[0], rows))
}

/// An evenly sampled series with its gaps filled.
pub fn padded(series: &Series) -> Result<Series> {
    let Some(axis) = series.sampled().filter(|axis| axis.runs.len() > 1) else { return Ok(series.clone()) };
    let end = axis.runs.iter().map(|run| axis.end_of(run)).max().unwrap_or(0);
    let start = axis.runs.iter().map(|run| run.start).min().unwrap_or(0);
    let cut = in_time(axis, start..end, true)
        .map_err(|error| Error::damaged(format_args!("{}: {error}", series.name)))?;
    Ok(apply(series, 0, &cut))
}

pub fn apply(series: &Series, axis: usize, cut: &Cut) -> Series {
    let (stride, source_rows) = (series.stride(axis), series.axes[axis].len());
    let ends = cut.stretches.iter().scan(0u64, |end, stretch| {
        *end = end.saturating_add(stretch.rows.saturating_mul(stride));
        Some(*end)
    });
    let taken: u64 =
        cut.stretches.iter().filter(|stretch| stretch.from.is_some()).map(|stretch| stretch.rows).sum();
    let samples = SlicedSamples {
        source: series.samples.clone(),
        starts: cut.stretches.iter().map(|stretch| stretch.from.map(|row| row * stride)).collect(),
        ends: ends.collect(),
        source_sheet: source_rows * stride,
        is_one_sheet: series.axes[..axis].iter().all(|axis| axis.len() == 1),
        narrow: series.axes[axis].is_frequency() && taken < source_rows,
        filler: series.dtype.filler(),
    };
    let mut sliced = Series { samples: Arc::new(samples), extras: Vec::new(), ..series.clone() };
    sliced.axes[axis] = cut.axis.clone();
    sliced.padded |= taken < cut.axis.len();
    if axis == 0 {
        sliced.filled_rows = filled_rows(&series.filled_rows, &cut.stretches);
    }
    sliced.companions.iter_mut().for_each(|(_, companion)| *companion = apply(companion, axis, cut));
    sliced
}

/// The padding that is added now, and what is inherited.
fn filled_rows(inherited: &[Range<u64>], stretches: &[Stretch]) -> Vec<Range<u64>> {
    let (mut filled, mut row) = (Vec::new(), 0);
    for &Stretch { from, rows } in stretches {
        match from {
            None => filled.push(row..row + rows),
            Some(from) => {
                let moved = |at: u64| at.clamp(from, from + rows) - from + row;
                filled.extend(
                    inherited
                        .iter()
                        .map(|old| moved(old.start)..moved(old.end))
                        .filter(|rows| !rows.is_empty()),
                );
            }
        }
        row += rows;
    }
    filled
}

/// A *sheet* is all that lies at one position of the axes before the cut one. Each sheet is cut alike.
struct SlicedSamples {
    source: Arc<dyn Samples>,
    /// For each stretch, its byte offset in a source sheet, and its end in a sheet of the result.
    starts: Vec<Option<u64>>,
    ends: Vec<u64>,
    source_sheet: u64,
    is_one_sheet: bool,
    narrow: bool,
    filler: Vec<u8>,
}

impl SlicedSamples {
    fn sheet(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Where `offset` lies in the source, if the cut is one plain stretch.
    fn mapped(&self, offset: u64) -> Option<u64> {
        let [Some(start)] = self.starts[..] else { return None };
        Some(offset / self.sheet() * self.source_sheet + start + offset % self.sheet())
    }

    fn fill(&self, offset: u64, out: &mut [u8], gathered: bool) -> Result<()> {
        for_strides(self.sheet(), offset, out, |sheet, offset, out| {
            for_spans(&self.ends, offset, out, |stretch, offset, out| match self.starts[stretch] {
                Some(start) if gathered => {
                    self.source.gather(sheet * self.source_sheet + start + offset, out.len(), 0, out)
                }
                Some(start) => self.source.read(sheet * self.source_sheet + start + offset, out),
                None => {
                    let pattern = self.filler.iter().cycle().skip(offset as usize % self.filler.len());
                    out.iter_mut().zip(pattern).for_each(|(byte, filler)| *byte = *filler);
                    Ok(())
                }
            })
        })
    }
}

impl Samples for SlicedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let sheet = self.sheet();
        if out.is_empty() || !self.narrow || (out.len() as u64) < 2 * sheet {
            return self.fill(offset, out, self.narrow);
        }
        // The whole sheets in the middle are fetched in one call.
        let (head, rest) = out.split_at_mut((offset.next_multiple_of(sheet) - offset) as usize);
        let (middle, tail) = rest.split_at_mut(rest.len() / sheet as usize * sheet as usize);
        let from = offset + head.len() as u64;
        self.fill(offset, head, true)?;
        self.gather(from, sheet as usize, sheet, middle)?;
        self.fill(from + middle.len() as u64, tail, true)
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        match self.mapped(offset) {
            Some(from) if self.is_one_sheet => self.source.gather(from, width, stride, out),
            Some(from) if stride == self.sheet() && offset % stride + width as u64 <= stride => {
                self.source.gather(from, width, self.source_sheet, out)
            }
            _ => out
                .chunks_mut(width)
                .zip(0..)
                .try_for_each(|(part, row)| self.fill(offset + row * stride, part, true)),
        }
    }

    fn prefetch(&self, range: Range<u64>) {
        if let Some(from) = self.mapped(range.start).filter(|_| self.is_one_sheet && !self.narrow) {
            self.source.prefetch(from..from + (range.end - range.start));
        }
    }

    fn verified(&self, gathered: bool) -> bool {
        self.source.verified(gathered || self.narrow)
    }
}
