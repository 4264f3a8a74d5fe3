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

#![warn(missing_docs)]

#[cfg(feature = "python")]
mod bindings;
mod cli;
mod public;

#[doc(hidden)]
pub use cli::main;
pub use public::error::{Error, ErrorKind, Result};
pub use public::tree::{Entry, File, Kind, Metadata, Options, Tree};
