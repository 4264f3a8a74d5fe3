//! Slices: a stretch of time or a band of a series, which is itself a series.
//!
//! Making a slice reads no samples. `name` tells it from other names, `grammar` parses it, `select` turns it into a
//! range, `selection` works out which rows that is, and `sliced` maps each byte of the result to the uncut series.
//!
//! This crate is internal to gwfs: any release may change it.

mod bounds;
mod grammar;
mod name;
mod select;
mod selection;
mod sliced;

pub use bounds::{ValueBounds, WantedNumbers};
pub use grammar::{PADDED, parse_band, parse_duration, parse_frequency};
pub use name::{Name, NameHelp, Pair, SLICES};
pub use select::Slice;
pub use sliced::{
    padded, padded_over, picked_rows, rows, without_other_blocks, without_other_rows,
};
