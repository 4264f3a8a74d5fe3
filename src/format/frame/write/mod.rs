//! A series, or several, as a frame file of their own.

mod file;
mod frames;
pub mod native;
mod summed;
pub mod writer;
