//! What every other crate uses: errors, limits, text that is safe to show, and parallel loops.
//!
//! It also has *jobs*, by which work is cancelled, and the locks and quotas that a job can wait for and still be cancelled.
//!
//! This crate is internal to gwfs: any release may change it.

pub mod descriptor_limit;
pub mod error;
pub mod gauge;
pub mod ids;
pub mod job;
pub mod limits;
pub mod mount_table;
pub mod once;
pub mod parallel;
pub mod semaphore;
pub mod simd;
pub mod single_flight;
pub mod text;
pub mod waiting;
pub mod weak_map;
