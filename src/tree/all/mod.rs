//! `@all`: from the files below a folder to the versions of the entries that are joined from them.
//!
//! A `catalog` is kept up to date from a `scan` of each folder. It has a record of each `dataset`, whose `timeline`
//! holds its files, the `member`s, in order. `joins` caches the results. Each is made in an `evaluation`, which
//! records its `dependencies`. `files` tells which version each file is now, and caches what was read of it.
//!
//! With a saved index, a scan may come from a `saved_listing`, and until there is a catalog an `archive_map` lets a data
//! set be `partly_read`. `indexing` fills that index ahead.

mod archive;
mod archive_map;
mod catalog;
mod catalogs;
mod dataset;
mod dependencies;
mod divisions;
mod evaluation;
mod files;
mod folder_walk;
mod indexing;
mod inventory;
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

pub use archive::DatasetAddress;
pub use catalogs::NameKind;
pub use dependencies::{Purpose, Role};
pub use evaluation::Evaluation;
pub use folder_walk::require_few_remote_folders;
pub use indexing::{Indexed, IndexingWatcher};
pub use inventory::{FileRow, Inventory};
pub use joins::{Joins, Outcome, Request};
pub use located::CatalogAge;
pub use origin::{AllFolder, Goal, JoinPath, JoinPlace, Origin};
pub use verdict::file_name;
