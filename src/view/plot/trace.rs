//! Reducing any number of samples to what a picture can show.

use std::ops::Range;

use super::scale::Extent;
use gwfs_dsp::{mean, median};

/// The pixels inside a panel.
pub const COLUMNS: usize = 800;
pub const ROWS: usize = 396;
const HAIRLINE_ROWS: u64 = 1 << 18;
/// A row with less than this share of the power of the loudest may hold only rounding error, and stays dark.
const ROUNDING: f64 = 1e-13;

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
pub struct Curve {
    pub label: String,
    pub extent: Extent,
    buckets: Vec<Option<Bucket>>,
    last: Option<(usize, f64)>,
    count: u64,
}

impl Curve {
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

/// The mean and the greatest of the finite values that it is given.
#[derive(Clone, Copy)]
pub struct Pixel {
    sum: f64,
    count: f64,
    peak: f64,
}

impl Pixel {
    pub const EMPTY: Self = Self {
        sum: 0.0,
        count: 0.0,
        peak: f64::NEG_INFINITY,
    };

    fn of(value: f64) -> Self {
        let mut pixel = Self::EMPTY;
        pixel.add(value);
        pixel
    }

    #[inline]
    pub fn add(&mut self, value: f64) {
        if value.is_finite() {
            self.sum += value;
            self.count += 1.0;
            self.peak = self.peak.max(value);
        }
    }

    /// NaN if there was none.
    pub fn mean(&self) -> f64 {
        self.sum / self.count
    }
}

/// The values that fall on each pixel, of which the mean is shown. Row 0 is at the bottom.
pub struct Image {
    pixels: Vec<Pixel>,
    /// What to say if nothing falls on any.
    pub if_blank: &'static str,
}

impl Image {
    pub fn new() -> Self {
        Self {
            pixels: vec![Pixel::EMPTY; COLUMNS * ROWS],
            if_blank: "no finite samples",
        }
    }

    #[inline]
    pub fn add(&mut self, columns: Range<usize>, rows: Range<usize>, value: f64) {
        for row in rows {
            self.merge(columns.clone(), row, Pixel::of(value));
        }
    }

    #[inline]
    pub fn merge(&mut self, columns: Range<usize>, row: usize, more: Pixel) {
        for pixel in &mut self.pixels[row * COLUMNS..][columns] {
            pixel.sum += more.sum;
            pixel.count += more.count;
            pixel.peak = pixel.peak.max(more.peak);
        }
    }

    /// NaN where nothing fell.
    pub fn mean(&self, column: usize, row: usize) -> f64 {
        self.pixels[row * COLUMNS + column].mean()
    }

    pub fn values(&self) -> impl Iterator<Item = f64> + '_ {
        self.pixels.iter().map(Pixel::mean)
    }

    /// Replaces each pixel's mean by a function of it.
    pub fn convert(&mut self, function: fn(f64) -> f64) {
        for pixel in &mut self.pixels {
            *pixel = Pixel::of(function(pixel.mean()));
        }
    }

    /// Makes each peak two pixels wide, if the picture has so many rows of a series that an event is a hairline.
    pub fn widen_peaks_of(&mut self, rows: u64) {
        if rows < HAIRLINE_ROWS {
            return;
        }
        for row in self.pixels.chunks_exact_mut(COLUMNS) {
            for column in 1..COLUMNS {
                if row[column].mean() > row[column - 1].mean() {
                    row[column - 1] = row[column];
                }
            }
        }
    }

    /// Replaces each pixel's mean by its peak over the median of its row, so that no brief event is averaged away.
    pub fn show_peaks_over_medians(&mut self) {
        let levels: Vec<f64> = self.pixels.chunks_exact(COLUMNS).map(usual_level).collect();
        let least = ROUNDING * levels.iter().copied().fold(0.0, f64::max);
        for (row, level) in self.pixels.chunks_exact_mut(COLUMNS).zip(levels) {
            for pixel in row {
                *pixel = Pixel::of(pixel.peak / level.max(least).max(f64::MIN_POSITIVE));
            }
        }
    }
}

/// The median of a row's means or, if that is 0, their mean.
fn usual_level(row: &[Pixel]) -> f64 {
    let means = row.iter().map(Pixel::mean);
    let mut means: Vec<f64> = means.filter(|mean| mean.is_finite()).collect();
    if means.is_empty() {
        return 0.0;
    }
    match median(&mut means) {
        0.0 => mean(&means),
        level => level,
    }
}
