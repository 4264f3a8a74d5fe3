//! How a call from Python runs: without the GIL, until Ctrl-C, and with an `OSError` if it fails.

use std::sync::{Arc, mpsc};
use std::thread;

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::job::{self, Job};

/// Python picks the subclass by the number.
pub fn os_error(error: Error) -> PyErr {
    let number = match error.kind() {
        ErrorKind::Usage => libc::EINVAL,
        _ => gwfs_fuse::errno(&error).code(),
    };
    PyOSError::new_err((number, error.to_string()))
}

/// Runs `work` on a thread of its own, so that this one can run Python's signal handlers.
///
/// If a handler raises, the work is cancelled. It is waited for even so, since it may be writing to Python's memory.
pub fn interruptibly<T: Send>(
    python: Python<'_>,
    work: impl FnOnce() -> Result<T> + Send,
) -> PyResult<T> {
    let job = Arc::new(Job::default());
    python.detach(|| {
        thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let worker = thread::Builder::new().spawn_scoped(scope, || {
                let _running = running;
                job.run(work)
            });
            let worker =
                worker.map_err(|error| os_error(Error::io("cannot start a thread", error)))?;
            let waited = handle_signals_until(&ended);
            if waited.is_err() {
                job.cancel();
            }
            let outcome = worker.join();
            waited?;
            outcome
                .unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
                .map_err(os_error)
        })
    })
}

fn handle_signals_until(ended: &mpsc::Receiver<()>) -> PyResult<()> {
    while ended.recv_timeout(job::POLL) == Err(mpsc::RecvTimeoutError::Timeout) {
        // An interpreter that is shutting down runs no more handlers.
        if let Some(handled) = Python::try_attach(|python| python.check_signals()) {
            handled?;
        }
    }
    Ok(())
}
