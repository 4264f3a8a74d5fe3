//! A series as a frame file of its own.

pub mod native;
pub mod writer;
