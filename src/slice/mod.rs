//! Slices: a stretch of time or a band of a series, which is itself a series.
//!
//! Making a slice reads no samples. It only works out new axes, and where each row lies in the whole.

mod cut;
mod name;
mod select;

pub use cut::{padded, rows};
pub use select::Slice;
