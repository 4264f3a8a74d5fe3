//! Descriptions to nodes: a file, its frames, its channels and its tables as directories.

pub mod block;
pub mod channel;
pub mod concatenated;
mod description;
pub mod file;
pub mod header;
pub mod tables;
mod validity;
