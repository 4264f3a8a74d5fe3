//! A semaphore of bytes, from which work reserves its memory.
//!
//! Work says beforehand how many bytes it needs, and is let in, first come first served, when they are free. Work that
//! needs more than the capacity is let in when nothing else runs. Small work may take a lane of its own, so that it is
//! not held up by large work that is long or stuck.
//!
//! One rule prevents deadlocks. Semaphores have [levels](Level), and a thread waits only for a semaphore above its own
//! level. A thread that holds a [single-flight lock](super::single_flight) inherits the level of its waiters. So if A
//! has a reservation and wants the block that B is about to make, B is let in at once. A has reserved enough to make
//! that block itself.

use std::collections::VecDeque;

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::error::Result;
use super::job::{self, Context, Level};
use super::waiting::{Condvar, Mutex};

pub const SMALL_LANE_BYTES: u64 = 8 << 20;

pub struct MemorySemaphore {
    level: Level,
    occupancy: Mutex<Occupancy>,
    changed: Condvar,
}

#[derive(Default)]
struct Occupancy {
    bytes: u64,
    small_bytes: u64,
    /// The tickets of those who wait.
    queue: VecDeque<u64>,
    tickets_given: u64,
}

#[derive(Clone, Copy)]
enum Lane {
    Main,
    Small,
}

impl Occupancy {
    fn bytes_in(&mut self, lane: Lane) -> &mut u64 {
        match lane {
            Lane::Main => &mut self.bytes,
            Lane::Small => &mut self.small_bytes,
        }
    }

    /// The lane that has space for the waiter with this ticket, or for a newcomer.
    fn space_for(&self, ticket: Option<&u64>, bytes: u64, capacity: u64) -> Option<Lane> {
        let fits = self.bytes == 0 || self.bytes + bytes <= capacity;
        if fits && self.queue.front() == ticket {
            return Some(Lane::Main);
        }
        (self.small_bytes + bytes <= SMALL_LANE_BYTES).then_some(Lane::Small)
    }
}

/// Reserved bytes, which are free again when the reservation is dropped.
pub struct Reservation<'a> {
    semaphore: &'a MemorySemaphore,
    lane: Lane,
    bytes: u64,
}

/// A [`Reservation`] that this thread works in. It must be dropped on that thread.
pub struct ActiveReservation<'a> {
    _reservation: Reservation<'a>,
    earlier: Level,
}

impl MemorySemaphore {
    pub fn new(level: Level) -> Self {
        Self {
            level,
            occupancy: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    pub fn bytes_taken(&self) -> u64 {
        let occupancy = self.occupancy.lock();
        occupancy.bytes + occupancy.small_bytes
    }

    pub fn waiting_threads(&self) -> usize {
        self.occupancy.lock().queue.len()
    }

    /// Reserves the bytes if they are free now. None if the thread would have to wait.
    pub fn try_take(&self, bytes: u64, capacity: u64) -> Option<Reservation<'_>> {
        let mut occupancy = self.occupancy.lock();
        let lane = occupancy.space_for(None, bytes, capacity)?;
        Some(self.occupy(&mut occupancy, lane, bytes))
    }

    /// Fails only if the job is cancelled meanwhile.
    pub fn take(&self, bytes: u64, capacity: u64) -> Result<Reservation<'_>> {
        let mut occupancy = self.occupancy.lock();
        let ticket = occupancy.tickets_given;
        occupancy.tickets_given += 1;
        occupancy.queue.push_back(ticket);
        let outcome = loop {
            if let Some(lane) = occupancy.space_for(Some(&ticket), bytes, capacity) {
                break Ok(lane);
            }
            if job::level() >= self.level {
                break Ok(Lane::Main);
            }
            if let Err(cancelled) = job::check() {
                break Err(cancelled);
            }
            self.changed.wait_for(&mut occupancy, job::POLL);
        };
        occupancy.queue.retain(|other| *other != ticket);
        self.changed.notify_all();
        Ok(self.occupy(&mut occupancy, outcome?, bytes))
    }

    fn occupy(&self, occupancy: &mut Occupancy, lane: Lane, bytes: u64) -> Reservation<'_> {
        *occupancy.bytes_in(lane) += bytes;
        Reservation {
            semaphore: self,
            lane,
            bytes,
        }
    }
}

impl<'a> Reservation<'a> {
    pub fn enter(self) -> ActiveReservation<'a> {
        let earlier = Context::change(|context| context.level);
        Context::change(|context| context.level = earlier.max(self.semaphore.level));
        ActiveReservation {
            _reservation: self,
            earlier,
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        *self.semaphore.occupancy.lock().bytes_in(self.lane) -= self.bytes;
        self.semaphore.changed.notify_all();
    }
}

impl Drop for ActiveReservation<'_> {
    fn drop(&mut self) {
        Context::change(|context| context.level = self.earlier);
    }
}
