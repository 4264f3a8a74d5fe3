//! Slices: a stretch of time or a band of a series, which is itself a series.
//!
//! Making a slice reads no samples. `name` parses it, `select` turns it into a range, `cut` works out which
//! rows that is, and `sliced` maps each byte of the result to the whole.

mod cut;
mod last;
mod name;
mod select;
mod sliced;

pub use last::Last;
pub use name::{parse_band, parse_duration, parse_frequency};
pub use select::Slice;
pub use sliced::{padded, padded_over, picked_rows, rows, without_other_rows};
