//! A value that a forked child must neither use nor drop: its threads are gone, and their locks may be held.

use std::process;

use crate::base::error::{Error, ErrorKind, Result};

pub struct PerProcess<T> {
    /// It is None only while it is dropped.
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

    pub fn get(&self) -> Result<&T> {
        match &self.value {
            Some(value) if !self.is_inherited() => Ok(value),
            _ => Err(Error::new(
                ErrorKind::Changed,
                "this file was opened before the process forked; open it again",
            )),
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
