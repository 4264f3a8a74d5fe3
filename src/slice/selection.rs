//! Which rows of one axis a slice takes, and where it has padding.
//!
//! A cut of evenly sampled time is one unbroken run on one grid. If the samples cannot be laid out so, it fails.

use std::ops::Range;
use std::sync::Arc;

use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_model::{
    Axis, Dtype, GpsTime, Grid, ListedFrequencies, RowTimes, Run, SampledTime, Ticks, window,
};

/// What to do where the series has no samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gaps {
    Refuse,
    Fill,
}

/// Rows of the result that come from one place.
#[derive(Clone, Copy)]
pub struct Stretch {
    /// The first row in the source. None for padding.
    pub from: Option<u64>,
    pub rows: u64,
}

pub struct Selection {
    /// The axis of the result.
    pub axis: Axis,
    pub stretches: Vec<Stretch>,
}

impl Selection {
    pub fn rows(axis: &Axis, rows: Range<u64>) -> Self {
        let len = rows.end - rows.start;
        let axis = match axis {
            Axis::Sampled(axis) => Axis::Sampled(sampled_rows(axis, &rows)),
            Axis::Stamps(axis) => {
                let times = axis.times[rows.start as usize..rows.end as usize].into();
                Axis::Stamps(RowTimes {
                    times,
                    span: axis.span,
                })
            }
            Axis::Grid(grid) => Axis::Grid(Grid {
                skip: grid.skip + rows.start as i64,
                len,
                ..grid.clone()
            }),
            Axis::Listed(list) => {
                let values = window(&list.values, rows.start * Dtype::F64.size());
                Axis::Listed(ListedFrequencies {
                    values,
                    len,
                    ..*list
                })
            }
            Axis::Index(_) => Axis::Index(len),
        };
        Self {
            axis,
            stretches: vec![Stretch {
                from: Some(rows.start),
                rows: len,
            }],
        }
    }

    /// The rows whose frequency is wanted. `frequencies` are the values of `list`.
    pub fn picked(
        list: &ListedFrequencies,
        frequencies: &[f64],
        is_wanted: impl Fn(f64) -> bool,
    ) -> Self {
        let mut values = Vec::new();
        let mut stretches: Vec<Stretch> = Vec::new();
        for (&frequency, row) in frequencies.iter().zip(0..) {
            if !is_wanted(frequency) {
                continue;
            }
            values.extend(frequency.to_le_bytes());
            match stretches.last_mut() {
                Some(last) if last.from == Some(row - last.rows) => last.rows += 1,
                _ => stretches.push(Stretch {
                    from: Some(row),
                    rows: 1,
                }),
            }
        }
        let list = ListedFrequencies {
            len: total_rows(&stretches),
            values: Arc::new(values),
            ..*list
        };
        Self {
            axis: Axis::Listed(list),
            stretches,
        }
    }

    /// The rows that are no padding.
    pub fn taken_rows(&self) -> u64 {
        self.stretches
            .iter()
            .filter(|stretch| stretch.from.is_some())
            .map(|stretch| stretch.rows)
            .sum()
    }

    pub fn holds_samples(&self) -> bool {
        self.taken_rows() > 0
    }

    pub fn has_padding(&self) -> bool {
        self.taken_rows() < self.axis.len()
    }
}

fn total_rows(stretches: &[Stretch]) -> u64 {
    stretches.iter().map(|stretch| stretch.rows).sum()
}

fn sampled_rows(axis: &SampledTime, rows: &Range<u64>) -> SampledTime {
    let mut stretches = Vec::new();
    for run in axis
        .runs_from(rows.start)
        .iter()
        .take_while(|run| run.first_row < rows.end)
    {
        let first = run.first_row.max(rows.start);
        let end = run.row_range().end.min(rows.end);
        stretches.push((
            axis.interval
                .after(run.start, (first - run.first_row).into()),
            end - first,
        ));
    }
    SampledTime::new(axis.interval, stretches)
}

/// The runs with samples in `range`.
pub fn runs_in<'a>(axis: &'a SampledTime, range: &Range<Ticks>) -> Vec<&'a Run> {
    let has_samples = |run: &&Run| {
        let row_at = |instant| {
            axis.interval
                .steps_to(run.start, instant)
                .clamp(0, run.rows.into())
        };
        row_at(range.start) < row_at(range.end)
    };
    axis.runs.iter().filter(has_samples).collect()
}

/// `trimmed_seconds` is what filters have taken from each end of each run. It only explains a gap.
pub fn in_time(
    axis: &SampledTime,
    mut range: Range<Ticks>,
    gaps: Gaps,
    trimmed_seconds: f64,
) -> Result<Selection> {
    let interval = axis.interval;
    let runs = runs_in(axis, &range);
    // The result lies on the grid of its first run or, inside a gap, of the run before.
    let run_before = || axis.runs.iter().rfind(|run| run.start <= range.start);
    let Some(anchor) = runs
        .first()
        .copied()
        .or_else(run_before)
        .or(axis.runs.first())
    else {
        return Err(Error::no_samples("the series is empty"));
    };
    // segments.txt rounds a run's end to a nanosecond, and that must not count as passing it.
    if let Some(last) = runs.last()
        && (0..interval.nanosecond()).contains(&(range.end - axis.end_of(last)))
    {
        range.end = axis.end_of(last);
    }
    let wanted =
        interval.steps_to(anchor.start, range.start)..interval.steps_to(anchor.start, range.end);
    let start = interval.after(anchor.start, wanted.start);
    let time_at = |position| {
        interval
            .time(interval.after(anchor.start, position))
            .short()
    };
    let is_all_gap = runs.is_empty();
    let describe = |gap: Range<i128>| {
        let mut words = format!("from {} to {}", time_at(gap.start), time_at(gap.end));
        if is_all_gap {
            words += &nearest_data(axis, &range);
        }
        if trimmed_seconds > 0.0 {
            let seconds = GpsTime(0)
                .plus((1e4 * trimmed_seconds).ceil() / 1e4)
                .short();
            words += &format!(
                "; filtering takes {seconds} s from each end of the data, and from each side of a gap"
            );
        }
        words
    };
    let mut layout = GridFiller::new(wanted, gaps, &describe);
    for run in runs {
        let Some(position) = interval.whole_steps(anchor.start, run.start) else {
            let time = interval.time(run.start);
            return Err(Error::no_data(format_args!(
                "the samples from {time} on are out of step with those before"
            )));
        };
        layout.place(position, run.row_range())?;
    }
    let stretches = layout.finish()?;
    Ok(Selection {
        axis: Axis::Sampled(SampledTime::new(
            interval,
            [(start, total_rows(&stretches))],
        )),
        stretches,
    })
}

/// Tells where the data end before a range that has none of them, and where they begin after it.
fn nearest_data(axis: &SampledTime, range: &Range<Ticks>) -> String {
    let time = |instant| axis.interval.time(instant).short();
    let mut words = String::new();
    if let Some(run) = axis.runs.iter().rfind(|run| run.start < range.start) {
        words += &format!("; the data before that end at {}", time(axis.end_of(run)));
    }
    if let Some(run) = axis.runs.iter().find(|run| run.start >= range.start) {
        words += &format!("; the data after that begin at {}", time(run.start));
    }
    words
}

pub fn on_grid(grid: &Grid, wanted: Range<i64>, gaps: Gaps) -> Result<Selection> {
    let frequency_at = |bin| {
        let from_bin = Grid {
            skip: grid.skip + bin as i64,
            ..grid.clone()
        };
        format!("{} Hz", from_bin.value(0))
    };
    let describe = |gap: Range<i128>| {
        format!(
            "from {} to {}",
            frequency_at(gap.start),
            frequency_at(gap.end)
        )
    };
    let mut layout = GridFiller::new(wanted.start.into()..wanted.end.into(), gaps, &describe);
    layout.place(0, 0..grid.len)?;
    let stretches = layout.finish()?;
    let grid = Grid {
        skip: grid.skip + wanted.start,
        len: total_rows(&stretches),
        ..grid.clone()
    };
    Ok(Selection {
        axis: Axis::Grid(grid),
        stretches,
    })
}

/// Fills a range of positions on a grid, from the first to the last, with rows of the source and with padding.
struct GridFiller<'a> {
    wanted: Range<i128>,
    /// Tells in words where a gap is.
    describe: &'a dyn Fn(Range<i128>) -> String,
    gaps: Gaps,
    /// The first position that is not filled yet.
    next: i128,
    padded_rows: i128,
    stretches: Vec<Stretch>,
}

impl<'a> GridFiller<'a> {
    fn new(wanted: Range<i128>, gaps: Gaps, describe: &'a dyn Fn(Range<i128>) -> String) -> Self {
        Self {
            describe,
            next: wanted.start,
            wanted,
            gaps,
            padded_rows: 0,
            stretches: Vec::new(),
        }
    }

    /// Takes what is wanted of some rows of the source, of which the first lies at `position`.
    fn place(&mut self, position: i128, rows: Range<u64>) -> Result<()> {
        let first = position.max(self.wanted.start);
        let end = (position + i128::from(rows.end - rows.start)).min(self.wanted.end);
        if first >= end {
            return Ok(());
        }
        if first < self.next {
            return Err(Error::no_data("the source holds some of its samples twice"));
        }
        self.pad_up_to(first)?;
        self.stretches.push(Stretch {
            from: Some(rows.start + (first - position) as u64),
            rows: (end - first) as u64,
        });
        self.next = end;
        Ok(())
    }

    fn pad_up_to(&mut self, position: i128) -> Result<()> {
        let rows = position - self.next;
        if rows <= 0 {
            return Ok(());
        }
        if self.gaps == Gaps::Refuse {
            let place = (self.describe)(self.next..position);
            return Err(Error::no_data(format_args!(
                "there are no data {place}; add .padded to have that gap filled"
            )));
        }
        self.padded_rows += rows;
        if self.padded_rows > limits::GAP_FILL.into() {
            let limit = limits::as_power(limits::GAP_FILL);
            return Err(Error::no_data(format_args!(
                "its gaps pass the limit of {limit} samples"
            )));
        }
        self.stretches.push(Stretch {
            from: None,
            rows: rows as u64,
        });
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<Stretch>> {
        self.pad_up_to(self.wanted.end)?;
        Ok(self.stretches)
    }
}
