//! What the tests of several crates share: storage that can be made slow or faulty, writers of sample files, and seeds.
//!
//! This crate is internal to gwfs: any release may change it.

mod faulty;
pub mod triggers;
pub mod write;

use std::sync::Arc;

use gwfs_runtime::{Runtime, Settings};
use gwfs_storage::{LocalStorage, Source, Storage};
use proptest::test_runner::{Config, RngSeed};

pub use faulty::*;

/// The top of the checkout.
pub const TOP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
pub const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/archive");

/// A temporary file with these bytes, and a source for it.
pub fn source_of(bytes: &[u8]) -> (tempfile::NamedTempFile, Arc<Source>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let path = file.path().canonicalize().unwrap();
    let runtime = Runtime::new(Settings::default());
    let storage: Arc<dyn Storage> = Arc::new(LocalStorage::new(&runtime));
    let version = storage.stat(&path).unwrap().version;
    let source = Source::new(&runtime, &storage, path, "sample".into(), version);
    (file, Arc::new(source))
}

/// The configuration for a property test that tries the same cases in each run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
