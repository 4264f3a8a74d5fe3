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
            self.gap();
            return;
        }
        let column = (x * (COLUMNS - 1) as f64 + 0.5) as usize;
        let bucket = self.buckets[column].get_or_insert(Bucket {
            least: value,
            most: value,
            first: value,
            joined: self.last,
        });
        bucket.least = bucket.least.min(value);
        bucket.most = bucket.most.max(value);
        self.extent.add(value);
        self.last = Some((column, value));
        self.count += 1;
    }

    pub fn gap(&mut self) {
        self.last = None;
    }

    pub fn buckets(&self) -> impl Iterator<Item = (usize, Bucket)> + '_ {
        self.buckets
            .iter()
            .enumerate()
            .filter_map(|(column, bucket)| Some((column, (*bucket)?)))
    }

    /// Whether the samples are few enough to be marked singly.
    pub fn is_sparse(&self) -> bool {
        self.count <= 100
    }

    /// Keeps the samples from being marked, for a line whose corners are no samples.
    pub fn unmarked(self) -> Self {
        Self {
            count: u64::MAX,
            ..self
        }
    }
}

/// The pixels, out of `count`, that the fractions `range` cover: at least one.
pub fn pixels(range: Range<f64>, count: usize) -> Range<usize> {
    let pixel = |fraction: f64| (fraction * count as f64).round().clamp(0.0, count as f64) as usize;
    let start = pixel(range.start.min(range.end)).min(count - 1);
    start..pixel(range.start.max(range.end)).max(start + 1)
}

/// The running mean of the finite values that it is given.
#[derive(Clone, Copy, Default)]
pub struct Mean {
    sum: f64,
    count: f64,
}

impl Mean {
    #[inline]
    pub fn add(&mut self, value: f64) {
        if value.is_finite() {
            self.sum += value;
            self.count += 1.0;
        }
    }

    /// NaN if there was none.
    pub fn value(&self) -> f64 {
        self.sum / self.count
    }
}

/// The mean of the values that fall on each pixel. Row 0 is at the bottom.
pub struct Image(Vec<Mean>);

impl Image {
    pub fn new() -> Self {
        Self(vec![Mean::default(); COLUMNS * ROWS])
    }

    #[inline]
    pub fn add(&mut self, columns: Range<usize>, rows: Range<usize>, value: f64) {
        for row in rows {
            for pixel in &mut self.0[row * COLUMNS..][columns.clone()] {
                pixel.add(value);
            }
        }
    }

    /// NaN where nothing fell.
    pub fn mean(&self, column: usize, row: usize) -> f64 {
        self.0[row * COLUMNS + column].value()
    }

    pub fn values(&self) -> impl Iterator<Item = f64> + '_ {
        self.0.iter().map(Mean::value)
    }

    /// Replaces each pixel's mean by a function of it.
    pub fn convert(&mut self, function: fn(f64) -> f64) {
        for pixel in &mut self.0 {
            *pixel = Mean {
                sum: function(pixel.value()),
                count: 1.0,
            };
        }
    }

    /// Divides each row by its median. A row whose median is zero is divided by its mean, or left at zero.
    pub fn normalise_rows(&mut self) {
        for row in self.0.chunks_exact_mut(COLUMNS) {
            let mut values: Vec<f64> = row
                .iter()
                .map(Mean::value)
                .filter(|value| value.is_finite())
                .collect();
            values.sort_by(f64::total_cmp);
            let Some(&median) = values.get(values.len() / 2) else {
                continue;
            };
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            let Some(level) = [median, mean].into_iter().find(|level| *level > 0.0) else {
                continue;
            };
            for pixel in row {
                pixel.sum /= level;
            }
        }
    }
}
