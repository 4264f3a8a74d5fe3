//! GPS times as frame files store them.
//!
//! The specification has unsigned seconds. But LAL, gwpy and pycbc write a time before GPS zero as a signed number,
//! which then looks like one near the year 2116. gwfs takes the last quarter of the range, from 2082 on, for such times.

use std::ops::Range;

use gwfs_model::GpsTime;

/// The GPS seconds that a frame file can hold.
pub const STORABLE_SECONDS: Range<i64> = -(1 << 30)..3 << 30;

/// The time that a structure's fields of seconds and nanoseconds stand for.
pub fn stored_time(seconds: i64, nanos: i64) -> GpsTime {
    match seconds < STORABLE_SECONDS.end {
        true => GpsTime::new(seconds, nanos),
        false => GpsTime::new(seconds - (1 << 32), nanos),
    }
}

/// The entry of `assumptions` for a frame that starts before GPS zero. None for any later frame.
pub fn negative_time_assumption(start: GpsTime) -> Option<String> {
    let seconds = start.seconds();
    let stored = seconds + (1 << 32);
    (seconds < 0)
        .then(|| format!("GTimeS, {stored}, is the signed number {seconds}, as LAL reads it"))
}
