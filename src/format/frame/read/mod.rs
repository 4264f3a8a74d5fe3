//! Bytes to descriptions: the structures of a file, its index, and the samples of one vector.

pub mod availability;
pub mod checksum;
pub mod codec;
pub mod container;
pub mod hint;
pub mod index;
pub mod layout;
pub mod payload;
pub mod piece;
pub mod record;
pub mod run;
pub mod shared_names;
pub mod suspect;
pub mod time;
pub mod toc;
pub mod vector;
pub mod walk;
