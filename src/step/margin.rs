//! The input that a step needs around a stretch of its output.

use gwfs_model::{GpsTime, Span, widened};

/// `output` with at least `seconds` more at each end.
///
/// It is first rounded out to a grid about as coarse as the margin. Slices that follow each other then need the same
/// input, and share the work on it.
pub fn with_margin(output: &Span, seconds: f64) -> Span {
    let grid = (seconds.ceil().clamp(1.0, 1e9) as u64).next_power_of_two() as i64;
    widened(&rounded_out(output, grid), seconds)
}

/// `span` with both ends moved outward to multiples of `grid` GPS seconds.
pub fn rounded_out(span: &Span, grid: i64) -> Span {
    let below = |seconds: i64| seconds.div_euclid(grid) * grid;
    let start = GpsTime::new(below(span.start.seconds()), 0);
    let end = GpsTime::new(-below(-span.end.seconds_up()), 0);
    start..end
}
