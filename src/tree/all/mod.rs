//! `@all`: from the files below a folder to the versions of the entries that are joined from them.
//!
//! A `catalog` is kept up to date from a `scan` of each folder. It has a record of each `dataset`, whose `timeline`
//! holds its files, the `member`s, in order. `joins` answers a look-up by running the format's join on a `basis`, which
//! notes the files that the answer is made from. `files` looks at those, and keeps what was read of them.
//!
//! With a saved index, a scan may come from a `saved_listing`, and until there is a catalog an `archive_map` lets a data
//! set be `partly_read`. `indexing` fills that index ahead.

mod archive_map;
mod basis;
mod catalog;
mod catalogs;
mod dataset;
mod divisions;
mod files;
mod folder_walk;
mod indexing;
mod joins;
mod located;
mod member;
mod origin;
mod partly_read;
mod saved_listing;
mod scan;
mod selection;
mod shared_samples;
mod timeline;
mod verdict;

pub use folder_walk::require_few_remote_folders;
pub use indexing::{Indexed, IndexingWatcher};
pub use joins::Joins;
pub use origin::{AllFolder, Goal, JoinPath, JoinPlace, Origin, Role, joint_fingerprint};
pub use verdict::file_name;
