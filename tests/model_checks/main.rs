//! The waits that are made by hand, under many orders of their threads. shuttle fails a test that deadlocks.

#[allow(dead_code)]
#[path = "../../src/base/job.rs"]
mod job;
#[allow(dead_code)]
#[path = "../../src/tree/rechecked.rs"]
mod rechecked;
#[allow(dead_code)]
#[path = "../../src/base/semaphore.rs"]
mod semaphore;
#[allow(dead_code)]
#[path = "../../src/base/single_flight.rs"]
mod single_flight;
mod waiting;
#[path = "../../src/fuse/workers.rs"]
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use shuttle::scheduler::RandomScheduler;
use shuttle::sync::atomic::{AtomicBool, AtomicUsize};
use shuttle::sync::mpsc;
use shuttle::{Config, Runner, thread};

use gwfs_base::error::{self, Error, ErrorKind, Result};
use gwfs_tree::FreshnessCutoff;
use job::{Job, Level};
use rechecked::{Checked, Rechecked};
use semaphore::{MemorySemaphore, SMALL_LANE_BYTES};
use single_flight::SingleFlight;
use workers::Workers;

fn in_many_orders(test: impl Fn() + Send + Sync + 'static) {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    Runner::new(RandomScheduler::new_from_seed(1, 3000), config).run(test);
}

/// As [`in_many_orders`], and then with waits that never time out, where a lost wake-up is a deadlock.
fn also_without_time_outs(test: fn()) {
    for waits_time_out in [true, false] {
        waiting::WAITS_TIME_OUT.set(waits_time_out);
        in_many_orders(test);
    }
}

/// A count of files that only rises.
#[derive(Default)]
struct Archive {
    files: AtomicUsize,
    is_being_checked: AtomicBool,
    checks: AtomicUsize,
    failures: AtomicUsize,
    failures_told: AtomicUsize,
}

impl Archive {
    /// The second check fails.
    fn check(&self, last: Option<usize>) -> Result<Checked<usize>> {
        assert!(
            !self.is_being_checked.swap(true, SeqCst),
            "two checks at once"
        );
        let value = self.files.load(SeqCst);
        assert!(last <= Some(value));
        let fails = self.checks.fetch_add(1, SeqCst) == 1;
        self.failures.fetch_add(fails.into(), SeqCst);
        self.is_being_checked.store(false, SeqCst);
        match fails {
            true => Err(Error::new(ErrorKind::Io, "the storage fails")),
            false => Ok(Checked { value, calls: 0 }),
        }
    }
}

#[test]
fn a_current_value_has_all_that_came_before_and_no_failure_is_lost() {
    also_without_time_outs(|| {
        let (archive, slot) = (Arc::new(Archive::default()), Arc::new(Rechecked::default()));
        let (alive, all_checks_ended) = mpsc::channel::<()>();
        let mut readers = Vec::new();
        for reader in 0..4 {
            let (archive, slot, alive) = (archive.clone(), slot.clone(), alive.clone());
            readers.push(thread::spawn(move || {
                let own_file = archive.files.fetch_add(1, SeqCst) + 1;
                let (cutoff, checked, told) =
                    (FreshnessCutoff::now(), archive.clone(), archive.clone());
                let check = move |last| checked.check(last);
                let log = move |_: &Error| {
                    told.failures_told.fetch_add(1, SeqCst);
                    drop(alive);
                };
                let needs_current = reader % 2 == 0;
                let outcome = match needs_current {
                    true => slot.current(cutoff, |_| true, check),
                    false => slot.known(cutoff, |_| true, check, log),
                };
                match outcome {
                    Ok(found) => assert!(!needs_current || found.value >= own_file),
                    Err(_) => drop(archive.failures_told.fetch_add(1, SeqCst)),
                }
            }));
        }
        drop(alive);
        for reader in readers {
            reader.join().unwrap();
        }
        all_checks_ended.recv().unwrap_err();
        assert!(archive.failures_told.load(SeqCst) >= archive.failures.load(SeqCst));
    });
}

#[test]
fn whoever_can_do_with_the_known_value_gets_past_a_check_that_hangs() {
    in_many_orders(|| {
        let slot = Arc::new(Rechecked::default());
        let checked = |value| Ok(Checked { value, calls: 0 });
        slot.current(FreshnessCutoff::now(), |_| true, |_| checked(1))
            .unwrap();
        let (release, released) = mpsc::channel();
        let hanging = slot.clone();
        let waiter = thread::spawn(move || {
            let hang = |_| checked(released.recv().unwrap());
            hanging
                .current(FreshnessCutoff::now(), |value| *value == 3, hang)
                .unwrap()
                .value
        });
        let known = slot.known(
            FreshnessCutoff::now(),
            |_| true,
            move |_| checked(2),
            |_| (),
        );
        assert!(known.unwrap().value < 3);
        release.send(3).unwrap();
        assert_eq!(waiter.join().unwrap(), 3);
    });
}

#[test]
fn every_request_runs_though_all_before_it_are_stuck() {
    in_many_orders(|| {
        let workers = Workers::new(1, || 0);
        let (done, finished) = mpsc::channel();
        // Each request is stuck until the next has run.
        let mut requests: Vec<Box<dyn FnOnce() + Send>> = Vec::new();
        let mut frees_earlier = done;
        for number in 0..4 {
            let (frees_this, freed) = mpsc::channel();
            let earlier = std::mem::replace(&mut frees_earlier, frees_this);
            requests.push(Box::new(move || {
                if number < 3 {
                    freed.recv().unwrap();
                }
                earlier.send(()).unwrap();
            }));
        }
        let from_kernel = Arc::new(shuttle::sync::Mutex::new(requests.into_iter()));
        for _ in 0..workers.listener_count() {
            let (workers, from_kernel) = (workers.clone(), from_kernel.clone());
            thread::spawn(move || {
                let next = || from_kernel.lock().unwrap().next();
                while let Some(request) = next() {
                    workers.run(request);
                }
            });
        }
        finished.recv().unwrap();
    });
}

/// Too much for the small lane, and for two at once.
const LARGE: u64 = 2 * SMALL_LANE_BYTES;

/// Each thread makes a block as `Memory` does: it takes the block's lock, then its memory, and then the blocks below.
#[test]
fn work_that_waits_for_memory_and_for_other_work_never_deadlocks() {
    fn make(block: usize, locks: &[SingleFlight; 3], semaphores: &[MemorySemaphore; 2]) {
        let _guard = locks[block].lock().unwrap();
        let semaphore = &semaphores[usize::from(block == 0)];
        let _inside = semaphore.take(LARGE, LARGE).unwrap().enter();
        if block > 0 {
            make(block - 1, locks, semaphores);
        }
    }
    in_many_orders(|| {
        let semaphores = [Level::Computing, Level::Reading].map(MemorySemaphore::new);
        let shared = Arc::new((<[SingleFlight; 3]>::default(), semaphores));
        let spawn = |block| {
            let shared = shared.clone();
            thread::spawn(move || make(block, &shared.0, &shared.1))
        };
        for maker in [2, 1, 0, 1].map(spawn) {
            maker.join().unwrap();
        }
        assert_eq!(
            shared.1.each_ref().map(MemorySemaphore::bytes_taken),
            [0, 0]
        );
    });
}

#[test]
fn a_semaphore_is_never_overfull_and_a_cancelled_waiter_holds_up_nobody() {
    in_many_orders(|| {
        let semaphore = Arc::new(MemorySemaphore::new(Level::Computing));
        let jobs: [Arc<Job>; 4] = Default::default();
        let spawn = |job: Arc<Job>| {
            let semaphore = semaphore.clone();
            let work = move || {
                let _reservation = semaphore.take(LARGE, 2 * LARGE)?;
                assert!(semaphore.bytes_taken() <= 2 * LARGE);
                Ok(())
            };
            thread::spawn(move || -> Result<()> { job.run(work) })
        };
        let workers = jobs.clone().map(spawn);
        jobs[0].cancel();
        let outcomes = workers.map(|worker| worker.join().unwrap());
        assert!(outcomes[1..].iter().all(Result::is_ok));
    });
}

#[test]
fn a_cancelled_job_goes_on_only_while_somebody_waits_for_it() {
    in_many_orders(|| {
        let (single_flight, cancelled) =
            (Arc::new(SingleFlight::default()), Arc::new(Job::default()));
        cancelled.cancel();
        cancelled.run(|| {
            let guard = single_flight.lock().unwrap();
            assert!(job::check().is_err());
            let shared = single_flight.clone();
            let waiter = thread::spawn(move || drop(shared.lock().unwrap()));
            while job::check().is_err() {
                thread::yield_now();
            }
            for _ in 0..3 {
                thread::yield_now();
                job::check().unwrap();
            }
            drop(guard);
            assert!(job::check().is_err());
            waiter.join().unwrap();
        });
    });
}

#[test]
fn every_waiter_for_a_lock_or_for_memory_is_woken() {
    also_without_time_outs(|| {
        let shared = Arc::new((
            <[SingleFlight; 3]>::default(),
            MemorySemaphore::new(Level::Computing),
        ));
        let spawn = |block: usize| {
            let shared = shared.clone();
            thread::spawn(move || {
                let _guard = shared.0[block].lock().unwrap();
                let _reservation = shared.1.take(LARGE, 2 * LARGE).unwrap();
                assert!(shared.1.bytes_taken() <= 2 * LARGE);
            })
        };
        for maker in [0, 0, 0, 1, 2, 2].map(spawn) {
            maker.join().unwrap();
        }
    });
}
