//! Totals that many threads add to: counters, which only rise, and gauges, which also fall.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// The sum of all the charges that exist.
#[derive(Default)]
pub struct Gauge(Arc<AtomicU64>);

impl Gauge {
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub fn charge(&self, amount: u64) -> Charge {
        let mut charge = Charge {
            total: self.0.clone(),
            amount: 0,
        };
        charge.grow(amount);
        charge
    }
}

/// An amount that counts in a [`Gauge`] until it is dropped. It is stored beside the thing that it weighs.
pub struct Charge {
    total: Arc<AtomicU64>,
    amount: u64,
}

impl Charge {
    pub fn grow(&mut self, amount: u64) {
        self.total.fetch_add(amount, Ordering::Relaxed);
        self.amount += amount;
    }

    /// The sum of this and all the other charges of its gauge.
    pub fn total(&self) -> u64 {
        self.total.load(Ordering::Relaxed)
    }

    pub fn amount(&self) -> u64 {
        self.amount
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.total.fetch_sub(self.amount, Ordering::Relaxed);
    }
}
