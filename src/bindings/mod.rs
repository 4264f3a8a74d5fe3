//! `gwfs._native`: what the Python package in `src/python` needs of Rust, and no more.

mod axis;
mod calls;
mod columns;
mod file;
mod per_process;
mod tree;

use std::ffi::OsString;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<tree::NativeTree>()?;
    module.add_class::<file::NativeReader>()?;
    module.add_function(wrap_pyfunction!(run_program, module)?)
}

/// Becomes the `gwfs` program. It does not go back to Python, which would not know that a daemon has forked.
#[pyfunction]
fn run_program(words: Vec<OsString>) {
    std::process::exit(crate::cli::run_program(words).into())
}
