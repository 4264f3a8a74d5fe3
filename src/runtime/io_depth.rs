//! How many threads wait for the storage at once.
//!
//! On a fast disk, more threads than cores only get in each other's way. Over a network, nearly all the time
//! is spent waiting, and many requests should be in flight. gwfs tells the two apart by timing its own calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use gwfs_base::gauge::{Charge, Gauge};

/// A call that the kernel answers from its cache takes far less than this, besides the time to copy its bytes.
const SLOW_CALL: Duration = Duration::from_micros(250);
const NANOSECONDS_PER_BYTE: u64 = 4;
/// A slow call adds this to the score, and a quick one takes 1 off. So one slow call in thirty keeps it up.
const SLOW_CALL_POINTS: u32 = 32;
/// The score from which the storage counts as slow. It takes two slow calls, since any one may have been preempted.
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

/// Permits for the threads of all loops beyond one for each core.
pub struct ExtraThreads {
    latency: Arc<Latency>,
    most: u64,
    taken: Gauge,
}

impl ExtraThreads {
    pub fn new(latency: &Arc<Latency>, most: usize) -> Self {
        Self {
            latency: latency.clone(),
            most: most as u64,
            taken: Gauge::default(),
        }
    }

    /// The permit for one more thread. None if the storage is fast, or all permits are taken.
    pub fn permit(&self) -> Option<Charge> {
        if !self.latency.is_high() {
            return None;
        }
        let permit = self.taken.charge(1);
        (self.taken.get() <= self.most).then_some(permit)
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
    fn extra_threads_are_bounded_in_number() {
        for most in [0, 8] {
            let threads = ExtraThreads::new(&slow_latency(), most);
            assert_eq!(
                Vec::from_iter((0..20).map_while(|_| threads.permit())).len(),
                most
            );
        }
    }

    #[test]
    fn there_are_none_once_the_storage_is_quick_again() {
        let latency = slow_latency();
        for _ in 0..HIGHEST_SCORE {
            latency.measure(1 << 30, || ());
        }
        assert!(ExtraThreads::new(&latency, 8).permit().is_none());
    }
}
