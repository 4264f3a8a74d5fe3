//! A data set as a format's join sees it, and what all joins have in common.
//!
//! A join treats a file in one of three ways. A sound file counts. A file that is damaged, missing or closed to
//! us is *unusable*: the join says so, and another copy may take its place. Any other failure may pass, so it
//! fails the request, and nothing is built on it.
//!
//! This crate is internal to gwfs: any release may change it.

mod directories;
mod members;
mod named_channels;
mod nominal_spans;
mod open_members;
mod shortfalls;
mod summary;

pub use directories::{
    ERRORS, MemberSpans, OFFLINE, add_coverage, dataset_directory, listing_of_joins, spans_by_names,
};
pub use members::{AnyValue, Dataset, KindOf, Members, NEARBY_SECONDS, Priority, ValueKey, Which};
pub use named_channels::{
    CHANNELS_TSV, CHANNELS_TSV_HEADER, FEW_FILES, NamedChannels, NamedFlags, Pick, Search, Sighting,
};
pub use nominal_spans::{NominalSpan, NominalSpans, first_and_copies};
pub use open_members::{End, OpenMembers, TRIES};
pub use shortfalls::Shortfalls;
pub use summary::DatasetSummary;

use gwfs_base::error::Result;

/// Separates the two ways to fail: why a file is unusable is in the inner result, and any other failure in the outer.
pub fn catch_unusable<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(error) if !error.is_damage() && !error.is_permanently_denied() => Err(error),
        lasting => Ok(lasting),
    }
}
