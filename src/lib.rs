//! Gravitational-wave and radio-astronomy files as directories.
//!
//! The `gwfs` program mounts a [`Tree`]. This library offers the same tree, by path, with no mount:
//!
//! ```
//! let tree = gwfs::Tree::open("examples/archive", gwfs::Options::default())?;
//! let slice = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000010..+2";
//! assert_eq!(tree.stat(format!("{slice}/data.bin"))?.len, 2 * 2048 * 8);
//! let first_row = tree.read(format!("{slice}/data.txt"))?.split(|byte| *byte == b'\n').next().map(<[u8]>::to_vec);
//! assert!(first_row.unwrap().trim_ascii_start().starts_with(b"1400000010.000000000 "));
//! # Ok::<(), gwfs::Error>(())
//! ```

mod archive;
mod cache;
mod cli;
mod context;
mod daemon;
mod error;
#[cfg(fuzzing)]
pub mod exercise;
#[cfg(all(test, not(fuzzing)))]
mod exercise;
mod format;
mod fuse;
mod limits;
mod log;
mod model;
mod options;
mod parallel;
mod simd;
mod source;
mod text;
mod tree;
mod view;

#[doc(hidden)]
pub use cli::main;
pub use error::{Error, ErrorKind, Result};
pub use model::Kind;
pub use options::Options;
pub use tree::{Entry, File, Metadata, Tree};
