//! Values that are made once, on first use, by work that may fail.
//!
//! Damage in a file's bytes will not go away, so it is remembered like a value. Any other failure may pass,
//! so it is never remembered, and the next use tries again.

use std::sync::OnceLock;

use super::error::{Error, Result};
use super::single_flight::SingleFlight;

/// The work is given at each use. Threads that come while it runs wait for it.
pub struct OnceResult<T> {
    value: OnceLock<Result<T>>,
    making: SingleFlight,
}

impl<T> Default for OnceResult<T> {
    fn default() -> Self {
        Self {
            value: OnceLock::new(),
            making: SingleFlight::default(),
        }
    }
}

impl<T> OnceResult<T> {
    pub fn made(value: T) -> Self {
        Self {
            value: OnceLock::from(Ok(value)),
            making: SingleFlight::default(),
        }
    }

    pub fn get_or_make(&self, make: impl FnOnce() -> Result<T>) -> Result<&T> {
        if let Some(known) = self.value.get() {
            return known.as_ref().map_err(Error::clone);
        }
        let _only_maker = self.making.lock()?;
        let known = match self.value.get() {
            Some(known) => known,
            None => match make() {
                Err(error) if !error.is_damage() => return Err(error),
                lasting => self.value.get_or_init(|| lasting),
            },
        };
        known.as_ref().map_err(Error::clone)
    }

    /// The value, if it has been made.
    pub fn peek(&self) -> Option<&T> {
        match self.value.get() {
            Some(Ok(value)) => Some(value),
            _ => None,
        }
    }
}

/// The work is given beforehand.
pub struct TryOnce<T> {
    result: OnceResult<T>,
    make: Box<dyn Fn() -> Result<T> + Send + Sync>,
}

impl<T> TryOnce<T> {
    pub fn new(make: impl Fn() -> Result<T> + Send + Sync + 'static) -> Self {
        Self {
            result: OnceResult::default(),
            make: Box::new(make),
        }
    }

    pub fn get(&self) -> Result<&T> {
        self.result.get_or_make(&self.make)
    }

    /// The value, if it has been made.
    pub fn peek(&self) -> Option<&T> {
        self.result.peek()
    }
}
