//! A progress bar on stderr, once a command has waited for the tree for two seconds.
//!
//! The time that it waits for its own reader does not count, so a pager is not scribbled on.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use gwfs_base::job::Job;

const SHOWN_AFTER: Duration = Duration::from_secs(2);
const DRAWN_EVERY: Duration = Duration::from_millis(100);
const BAR_STEPS: u64 = 1000;

#[derive(Default)]
pub struct Progress {
    job: Arc<Job>,
    state: Mutex<Drawing>,
}

#[derive(Default)]
struct Drawing {
    waited_before: Duration,
    current: Option<Wait>,
    bar: Option<ProgressBar>,
}

struct Wait {
    since: Instant,
    activity: &'static str,
    /// The part of the bar that it stands for.
    share: Range<f64>,
}

impl Progress {
    pub fn shown_during<T>(work: impl FnOnce(&Self) -> T) -> T {
        let progress = &Self::default();
        if !io::stderr().is_terminal() {
            return work(progress);
        }
        let (running, ended) = mpsc::channel::<()>();
        let outcome = thread::scope(|scope| {
            let draw_until_ended = move || {
                while ended.recv_timeout(DRAWN_EVERY) == Err(mpsc::RecvTimeoutError::Timeout) {
                    progress.draw();
                }
            };
            // Without a thread there is only no bar.
            thread::Builder::new()
                .spawn_scoped(scope, draw_until_ended)
                .ok();
            let _running = running;
            work(progress)
        });
        progress.clear();
        outcome
    }

    pub fn wait_for<T>(
        &self,
        activity: &'static str,
        share: Range<f64>,
        work: impl FnOnce() -> T,
    ) -> T {
        let since = Instant::now();
        self.state.lock().current = Some(Wait {
            since,
            activity,
            share,
        });
        let outcome = self.job.run(work);
        let mut state = self.state.lock();
        state.current = None;
        state.waited_before += since.elapsed();
        outcome
    }

    /// Takes the bar away, and begins to count anew.
    pub fn clear(&self) {
        if let Some(bar) = std::mem::take(&mut *self.state.lock()).bar {
            bar.finish_and_clear();
        }
    }

    fn draw(&self) {
        let Drawing {
            waited_before,
            current,
            bar,
        } = &mut *self.state.lock();
        let Some(wait) = current else {
            return;
        };
        if *waited_before + wait.since.elapsed() < SHOWN_AFTER {
            return;
        }
        let bar = bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{spinner} {msg} {wide_bar} {percent}%");
            ProgressBar::new(BAR_STEPS).with_style(style.expect("the template is well formed"))
        });
        // Between two passes, nothing of this wait is known to be done.
        let within = self.job.progress().unwrap_or(0.0);
        let done = wait.share.start + within * (wait.share.end - wait.share.start);
        bar.set_position((done * BAR_STEPS as f64) as u64);
        bar.set_message(wait.activity);
        bar.tick();
    }
}
