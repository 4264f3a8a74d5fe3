//! The bytes that are being fetched, so that readers who want the same ones wait and do not fetch them again.

use std::ops::Range;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Claims {
    /// By the key of the file. There are no more than there are threads.
    held: Mutex<Vec<(u64, Range<u64>)>>,
    released: Condvar,
}

pub struct Claim<'a> {
    claims: &'a Claims,
    file: u64,
    pub range: Range<u64>,
}

impl Claims {
    /// Claims the start of `range`, as far as nobody else has. If somebody has its first byte, this waits for them
    /// and gives None.
    pub fn claim(&self, file: u64, mut range: Range<u64>) -> Option<Claim<'_>> {
        let mut held = self.held.lock();
        let is_taken = |held: &mut Vec<(u64, Range<u64>)>| {
            held.iter()
                .any(|(other, taken)| *other == file && taken.contains(&range.start))
        };
        if is_taken(&mut held) {
            self.released.wait_while(&mut held, is_taken);
            return None;
        }
        for (other, taken) in held.iter() {
            if *other == file && range.contains(&taken.start) {
                range.end = taken.start;
            }
        }
        held.push((file, range.clone()));
        Some(Claim {
            claims: self,
            file,
            range,
        })
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.claims
            .held
            .lock()
            .retain(|(file, range)| *file != self.file || *range != self.range);
        self.claims.released.notify_all();
    }
}
