//! `gwfs_base::waiting`, on the locks and threads of shuttle.

use std::cell::Cell;
use std::io;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use shuttle::rand::{Rng, thread_rng};
pub(crate) use shuttle::thread_local;
use shuttle::{sync, thread};

std::thread_local! {
    /// Whether a timed wait can end without a wake-up. All the threads of one model run on the thread of its test.
    pub static WAITS_TIME_OUT: Cell<bool> = const { Cell::new(true) };
}

#[derive(Default)]
pub struct Mutex<T>(sync::Mutex<T>);

pub struct MutexGuard<'a, T> {
    mutex: &'a sync::Mutex<T>,
    held: Option<sync::MutexGuard<'a, T>>,
}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard {
            mutex: &self.0,
            held: Some(self.0.lock().unwrap()),
        }
    }
}

impl<T> MutexGuard<'_, T> {
    pub fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        guard.held = None;
        let outcome = work();
        guard.held = Some(guard.mutex.lock().unwrap());
        outcome
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().unwrap()
    }
}

#[derive(Default)]
pub struct Condvar(sync::Condvar);

pub struct TimedWait(bool);

impl TimedWait {
    pub fn timed_out(&self) -> bool {
        self.0
    }
}

impl Condvar {
    pub fn new() -> Self {
        Self(sync::Condvar::new())
    }

    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    /// The model has no clock. So a wait either blocks until it is woken, or may end at any moment and for either reason.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<T>, time: Duration) -> TimedWait {
        if !WAITS_TIME_OUT.get() {
            guard.held = Some(self.0.wait(guard.held.take().unwrap()).unwrap());
            return TimedWait(false);
        }
        MutexGuard::unlocked(guard, || sleep(time));
        TimedWait(thread_rng().r#gen())
    }
}

pub fn sleep(_time: Duration) {
    thread::yield_now();
}

pub fn spawn(_name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::spawn(work);
    Ok(())
}
