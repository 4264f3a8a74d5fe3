//! A value that a forked child must neither use nor drop: its threads are gone, and their locks may be held.

use std::process;

use gwfs_base::error::{Error, ErrorKind};
use pyo3::PyResult;

use super::calls::os_error;

pub struct PerProcess<T> {
    /// The value. It is None only while it is dropped.
    value: Option<T>,
    owner: u32,
}

impl<T> PerProcess<T> {
    pub fn new(value: T) -> Self {
        Self {
            value: Some(value),
            owner: process::id(),
        }
    }

    pub fn is_inherited(&self) -> bool {
        self.owner != process::id()
    }

    pub fn get(&self) -> PyResult<&T> {
        match &self.value {
            Some(value) if !self.is_inherited() => Ok(value),
            _ => Err(os_error(Error::new(
                ErrorKind::Changed,
                "this file was opened before the process forked; open it again",
            ))),
        }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.value.take());
        }
    }
}
