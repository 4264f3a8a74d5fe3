//! Working memory that threads wait for.
//!
//! Work says beforehand how many bytes it needs, and enters in the order of its coming when they are free. Work that
//! needs more than the whole room enters when that is empty. Small work may go to an annex, so that it is not held
//! up by large work that is long or stuck.
//!
//! No deadlock can come of it, by one rule. Rooms have [levels](Level), and a thread waits only for a room above its
//! own level. That level is also the one of whoever waits for its [turn](super::turn). So if A is in a room and wants
//! the block that B is about to make, B enters at once. A has asked for enough to make that block itself.

use std::collections::VecDeque;

// The model checker compiles this file a second time, beside locks and threads of its own.
use super::error::Result;
use super::job::{self, Context, Level};
use super::waiting::{Condvar, Mutex};

pub const ANNEX_BYTES: u64 = 8 << 20;

pub struct Room {
    level: Level,
    occupancy: Mutex<Occupancy>,
    changed: Condvar,
}

#[derive(Default)]
struct Occupancy {
    bytes: u64,
    annex_bytes: u64,
    /// The tickets of those who wait.
    queue: VecDeque<u64>,
    tickets_given: u64,
}

#[derive(Clone, Copy)]
enum Wing {
    Main,
    Annex,
}

impl Occupancy {
    fn bytes_in(&mut self, wing: Wing) -> &mut u64 {
        match wing {
            Wing::Main => &mut self.bytes,
            Wing::Annex => &mut self.annex_bytes,
        }
    }

    /// Where there is space for whoever has this ticket, or for a newcomer.
    fn space_for(&self, ticket: Option<&u64>, bytes: u64, capacity: u64) -> Option<Wing> {
        let fits = self.bytes == 0 || self.bytes + bytes <= capacity;
        if fits && self.queue.front() == ticket {
            return Some(Wing::Main);
        }
        (self.annex_bytes + bytes <= ANNEX_BYTES).then_some(Wing::Annex)
    }
}

/// Bytes in a room, which are free again when it is dropped.
pub struct Grant<'a> {
    room: &'a Room,
    wing: Wing,
    bytes: u64,
}

/// A [`Grant`] that this thread works in. It must be dropped on that thread.
pub struct Inside<'a> {
    _space: Grant<'a>,
    earlier: Level,
}

impl Room {
    pub fn new(level: Level) -> Self {
        Self {
            level,
            occupancy: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    pub fn bytes_taken(&self) -> u64 {
        let occupancy = self.occupancy.lock();
        occupancy.bytes + occupancy.annex_bytes
    }

    pub fn waiting_threads(&self) -> usize {
        self.occupancy.lock().queue.len()
    }

    /// None if it would have to wait.
    pub fn try_take(&self, bytes: u64, capacity: u64) -> Option<Grant<'_>> {
        let mut occupancy = self.occupancy.lock();
        let wing = occupancy.space_for(None, bytes, capacity)?;
        Some(self.occupy(&mut occupancy, wing, bytes))
    }

    /// Fails only if the job is cancelled meanwhile.
    pub fn take(&self, bytes: u64, capacity: u64) -> Result<Grant<'_>> {
        let mut occupancy = self.occupancy.lock();
        let ticket = occupancy.tickets_given;
        occupancy.tickets_given += 1;
        occupancy.queue.push_back(ticket);
        let outcome = loop {
            if let Some(wing) = occupancy.space_for(Some(&ticket), bytes, capacity) {
                break Ok(wing);
            }
            if job::level() >= self.level {
                break Ok(Wing::Main);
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

    fn occupy(&self, occupancy: &mut Occupancy, wing: Wing, bytes: u64) -> Grant<'_> {
        *occupancy.bytes_in(wing) += bytes;
        Grant {
            room: self,
            wing,
            bytes,
        }
    }
}

impl<'a> Grant<'a> {
    pub fn enter(self) -> Inside<'a> {
        let earlier = Context::change(|context| context.room);
        Context::change(|context| context.room = earlier.max(self.room.level));
        Inside {
            _space: self,
            earlier,
        }
    }
}

impl Drop for Grant<'_> {
    fn drop(&mut self) {
        *self.room.occupancy.lock().bytes_in(self.wing) -= self.bytes;
        self.room.changed.notify_all();
    }
}

impl Drop for Inside<'_> {
    fn drop(&mut self) {
        Context::change(|context| context.room = self.earlier);
    }
}
