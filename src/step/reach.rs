//! How much of its input a step needs for a stretch of its output.

use gwfs_model::{GpsTime, Span, widened};

#[derive(Clone, Copy, PartialEq)]
pub struct Reach {
    /// A stretch is first rounded out to multiples of so many GPS seconds. Slices that follow each other then need
    /// the same input, and share the work on it.
    pub grid: i64,
    /// It then needs so many more seconds at each end.
    pub margin: f64,
}

impl Reach {
    pub fn of(margin: f64) -> Self {
        let grid = (margin.ceil().clamp(1.0, 1e9) as u64).next_power_of_two() as i64;
        Self { grid, margin }
    }

    pub fn input_for(self, span: &Span) -> Span {
        let below = |seconds: i64| seconds.div_euclid(self.grid) * self.grid;
        let start = GpsTime::new(below(span.start.seconds()), 0);
        let end = GpsTime::new(-below(-span.end.seconds_up()), 0);
        widened(&(start..end), self.margin)
    }
}
