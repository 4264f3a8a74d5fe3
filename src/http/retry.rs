//! Trying a request again, within the time that `timeout=` allows.

use std::time::{Duration, Instant};

use super::failure::Attempt;
use gwfs_base::job;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How long a server may be silent before a try is given up.
pub fn longest_silence(timeout: Duration) -> Duration {
    timeout / 3
}

/// The last moment at which a try may begin.
#[derive(Clone, Copy)]
pub struct Deadline(Instant);

impl Deadline {
    pub fn has_passed(self) -> bool {
        Instant::now() > self.0
    }
}

/// Repeats `try_once` while its failure may pass, with pauses that grow.
pub fn with_retries<T>(
    timeout: Duration,
    mut try_once: impl FnMut(Deadline) -> Attempt<T>,
) -> Attempt<T> {
    let started = Instant::now();
    let deadline = Deadline(started + timeout - longest_silence(timeout));
    let mut pause = FIRST_PAUSE;
    let mut tries = 0;
    loop {
        job::check()?;
        let failure = match try_once(deadline) {
            Err(failure) if failure.may_pass => failure,
            outcome => return outcome,
        };
        tries += 1;
        let time_left = deadline.0.saturating_duration_since(Instant::now());
        // Many requests fail together, and must not all come back together.
        let mut wait = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        if let Some(asked) = failure.wait {
            if asked > time_left {
                let seconds = asked.as_secs();
                return Err(failure.with_note(format_args!(
                    "it asks for a wait of {seconds} s, which timeout= does not allow"
                )));
            }
            wait = wait.max(asked);
        }
        if wait > time_left {
            let note = if tries == 1 {
                "gwfs gave up"
            } else {
                "gwfs tried again, and gave up"
            };
            return Err(
                failure.with_note(format_args!("{note} at timeout={}", timeout.as_secs_f64()))
            );
        }
        std::thread::sleep(wait);
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
