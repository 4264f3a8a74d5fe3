//! How many threads wait for the storage at once.
//!
//! On a fast disk, more threads than cores only get in each other's way. Over a network, nearly all the time
//! is spent waiting, and many requests should be in flight. gwfs tells the two apart by timing its own calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use crate::base::gauge::{Charge, Gauge};

/// A call that the kernel answers from its cache takes far less than this, besides the time to copy its bytes.
const SLOW_CALL: Duration = Duration::from_micros(250);
const NANOSECONDS_PER_BYTE: u64 = 4;
/// A slow call adds this to the score, and a quick one takes 1 off. So one slow call in thirty keeps it up.
const SLOW_CALL_POINTS: u32 = 32;
/// From this score on the storage counts as slow. It takes two slow calls, since any one may have been preempted.
const SLOW_SCORE: u32 = 48;
const HIGHEST_SCORE: u32 = 512;

/// Whether the storage has been slow of late.
#[derive(Default)]
pub struct Latency {
    score: AtomicU32,
}

impl Latency {
    pub fn is_high(&self) -> bool {
        self.score.load(Ordering::Relaxed) >= SLOW_SCORE
    }

    /// Makes a call to the storage that moves `bytes`, and learns from how long it takes.
    pub fn measure<T>(&self, bytes: usize, call: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let answer = call();
        let allowed = SLOW_CALL + Duration::from_nanos(bytes as u64 * NANOSECONDS_PER_BYTE);
        // Threads may overwrite each other's updates, which does no harm to an estimate.
        let score = self.score.load(Ordering::Relaxed);
        if started.elapsed() > allowed {
            self.note_slow_call();
        } else if score > 0 {
            self.score.store(score - 1, Ordering::Relaxed);
        }
        answer
    }

    pub fn note_slow_call(&self) {
        let raised = self.score.load(Ordering::Relaxed) + SLOW_CALL_POINTS;
        self.score
            .store(raised.min(HIGHEST_SCORE), Ordering::Relaxed);
    }
}

/// Permits for threads beyond one for each core. Their number is bounded, and so is the memory that they hold.
pub struct ExtraThreads {
    latency: Arc<Latency>,
    budget: u64,
    /// Each thread counts for at least this much, which is what bounds their number.
    least_share: u64,
    taken: Gauge,
}

impl ExtraThreads {
    pub fn new(latency: &Arc<Latency>, most_threads: usize, budget: u64) -> Self {
        Self {
            latency: latency.clone(),
            budget,
            least_share: budget
                .checked_div(most_threads as u64)
                .unwrap_or(budget + 1),
            taken: Gauge::default(),
        }
    }

    /// A permit for a thread whose work holds `bytes` at a time. None if the storage is fast, or all are taken.
    pub fn permit(&self, bytes: u64) -> Option<Charge> {
        if !self.latency.is_high() {
            return None;
        }
        let permit = self.taken.charge(bytes.max(self.least_share));
        (self.taken.get() <= self.budget).then_some(permit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slow_latency() -> Arc<Latency> {
        let latency = Arc::new(Latency::default());
        for _ in 0..2 {
            assert!(!latency.is_high());
            latency.measure(0, || std::thread::sleep(2 * SLOW_CALL));
        }
        latency
    }

    #[test]
    fn extra_threads_are_bounded_in_number_and_in_bytes() {
        let threads = ExtraThreads::new(&slow_latency(), 8, 800);
        let granted = |bytes| Vec::from_iter((0..20).map_while(|_| threads.permit(bytes))).len();
        assert_eq!([granted(0), granted(300), granted(801)], [8, 2, 0]);
        assert!(
            ExtraThreads::new(&slow_latency(), 0, 800)
                .permit(0)
                .is_none()
        );
    }

    #[test]
    fn there_are_none_once_the_storage_is_quick_again() {
        let latency = slow_latency();
        for _ in 0..HIGHEST_SCORE {
            latency.measure(1 << 30, || ());
        }
        assert!(ExtraThreads::new(&latency, 8, 800).permit(0).is_none());
    }
}
