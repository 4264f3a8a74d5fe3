//! All that the library exports, which is promised for ever.
//!
//! Each type wraps or mirrors one of an internal crate. So what those crates make public for each other stays internal.

pub mod error;
pub mod tree;
