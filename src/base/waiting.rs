//! The locks and threads of the waits that are made by hand. The model checker puts its own in their place.

use std::io;
use std::thread::Builder;
pub use std::thread::sleep;
pub use std::thread_local;

pub use parking_lot::{Condvar, Mutex, MutexGuard};

/// Starts a thread that nobody joins.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    Builder::new().name(name.into()).spawn(work).map(drop)
}
