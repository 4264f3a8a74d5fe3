//! Reducing any number of samples to what a picture can show.

use std::ops::Range;

use super::canvas::{COLUMNS, ROWS};
use super::scale::Extent;

/// The samples in one column of pixels. Keeping both extremes means that no spike is lost.
#[derive(Clone, Copy)]
pub struct Bucket {
    pub least: f64,
    pub most: f64,
    pub first: f64,
    /// The column and value of the sample before the first, unless a gap lies between.
    pub joined: Option<(usize, f64)>,
}

#[derive(Clone)]
pub struct Trace {
    pub label: String,
    pub extent: Extent,
    buckets: Vec<Option<Bucket>>,
    last: Option<(usize, f64)>,
    count: u64,
}

impl Trace {
    pub fn new(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            extent: Extent::EMPTY,
            buckets: vec![None; COLUMNS],
            last: None,
            count: 0,
        }
    }

    /// `x` is a fraction of the width. A sample that is not finite is a gap.
    #[inline]
    pub fn add(&mut self, x: f64, value: f64) {
        if !(value.is_finite() && (-1e-9..=1.0 + 1e-9).contains(&x)) {
            return self.gap();
        }
        let column = (x * (COLUMNS - 1) as f64 + 0.5) as usize;
        let bucket = self.buckets[column].get_or_insert(Bucket {
            least: value,
            most: value,
            first: value,
            joined: self.last,
        });
        (bucket.least, bucket.most) = (bucket.least.min(value), bucket.most.max(value));
        self.extent.add(value);
        (self.last, self.count) = (Some((column, value)), self.count + 1);
    }

    pub fn gap(&mut self) {
        self.last = None;
    }

    pub fn buckets(&self) -> impl Iterator<Item = (usize, Bucket)> + '_ {
        self.buckets.iter().enumerate().filter_map(|(column, bucket)| Some((column, (*bucket)?)))
    }

    /// Whether the samples are few enough to be marked singly.
    pub fn is_sparse(&self) -> bool {
        self.count <= 100
    }

    /// Keeps the samples from being marked, for a line whose corners are no samples.
    pub fn unmarked(self) -> Self {
        Self { count: u64::MAX, ..self }
    }
}

/// The pixels, out of `count`, that the fractions `range` cover: at least one.
pub fn pixels(range: Range<f64>, count: usize) -> Range<usize> {
    let pixel = |fraction: f64| (fraction * count as f64).round().clamp(0.0, count as f64) as usize;
    let start = pixel(range.start.min(range.end)).min(count - 1);
    start..pixel(range.start.max(range.end)).max(start + 1)
}

/// The mean of the values that fall on each pixel.
pub struct Image(Vec<(f64, f64)>);

impl Image {
    pub fn new() -> Self {
        Self(vec![(0.0, 0.0); COLUMNS * ROWS])
    }

    #[inline]
    pub fn add(&mut self, columns: Range<usize>, rows: Range<usize>, value: f64) {
        if value.is_finite() {
            for row in rows {
                let cells = &mut self.0[row * COLUMNS..][columns.clone()];
                cells.iter_mut().for_each(|(sum, count)| (*sum, *count) = (*sum + value, *count + 1.0));
            }
        }
    }

    /// NaN where nothing fell.
    pub fn mean(&self, column: usize, row: usize) -> f64 {
        let (sum, count) = self.0[row * COLUMNS + column];
        sum / count
    }

    pub fn values(&self) -> impl Iterator<Item = f64> + '_ {
        self.0.iter().map(|(sum, count)| sum / count)
    }

    /// Divides each row by its median. A row whose median is zero is divided by its mean, or left at zero.
    pub fn normalise_rows(&mut self) {
        for row in self.0.chunks_exact_mut(COLUMNS) {
            let mut values: Vec<f64> =
                row.iter().map(|(sum, count)| sum / count).filter(|value| value.is_finite()).collect();
            values.sort_by(f64::total_cmp);
            let typical = [
                values.get(values.len() / 2).copied().unwrap_or(0.0),
                values.iter().sum::<f64>() / values.len() as f64,
            ];
            let level = typical.into_iter().find(|level| *level > 0.0).unwrap_or(1.0);
            row.iter_mut().for_each(|(sum, _)| *sum /= level);
        }
    }
}
