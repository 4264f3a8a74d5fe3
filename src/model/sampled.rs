//! Evenly sampled time, in exact integers.
//!
//! A step is a fraction `num / den` of a second, and times are counted in *ticks* of `1 / den` nanoseconds.
//! Every GPS time and every sample time is then a whole number, even at 16384 Hz.

use std::ops::Range;
use std::sync::Arc;

use super::{GpsTime, NANOS, Span};

/// A time in the ticks of some [`SampleInterval`].
pub type Ticks = i128;

const GIGA: i128 = NANOS as i128;

/// Seconds per sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SampleInterval {
    num: u64,
    den: u64,
}

impl SampleInterval {
    pub const SECOND: Self = Self { num: 1, den: 1 };

    /// The simplest fraction that agrees with `seconds` to the 15 digits that writers keep: files hold
    /// 0.1 or 3.41333333333333E-07 and mean 1/10 and 2/5859375.
    pub fn from_seconds(seconds: f64) -> Option<Self> {
        if !(1e-12..1e9).contains(&seconds) {
            return None;
        }
        // The continued fraction of the float's exact value.
        let mut dividend = (seconds * 2f64.powi(96)) as u128;
        let mut divisor = 1u128 << 96;
        let (mut previous_num, mut previous_den) = (0, 1);
        let (mut num, mut den) = (1, 0);
        loop {
            let whole = dividend / divisor;
            (dividend, divisor) = (divisor, dividend % divisor);
            (previous_num, num) = (num, whole * num + previous_num);
            (previous_den, den) = (den, whole * den + previous_den);
            if divisor == 0 || (num as f64 / den as f64 - seconds).abs() <= 5e-15 * seconds {
                return Self::from_fraction(num, den);
            }
        }
    }

    /// This times `times / over`. None if that passes the bounds that keep time exact.
    pub fn scaled(self, times: u64, over: u64) -> Option<Self> {
        let (num, den) = in_lowest_terms(
            u128::from(self.num) * u128::from(times),
            u128::from(self.den) * u128::from(over),
        );
        Self::from_fraction(num, den)
    }

    /// The numerator and the denominator.
    pub fn fraction(self) -> (u64, u64) {
        (self.num, self.den)
    }

    /// An interval of `num / den` seconds. None past the bounds that keep all products below inside 128 bits.
    pub fn from_fraction(num: u128, den: u128) -> Option<Self> {
        ((1..1 << 48).contains(&num) && (1..1 << 56).contains(&den)).then_some(Self {
            num: num as u64,
            den: den as u64,
        })
    }

    /// This divided by `other`, as a fraction in its lowest terms.
    pub fn ratio_to(self, other: Self) -> (u128, u128) {
        in_lowest_terms(
            u128::from(self.num) * u128::from(other.den),
            u128::from(self.den) * u128::from(other.num),
        )
    }

    pub fn seconds(self) -> f64 {
        self.num as f64 / self.den as f64
    }

    pub fn rate(self) -> f64 {
        self.den as f64 / self.num as f64
    }

    pub fn whole_rate(self) -> Option<u64> {
        (self.num == 1).then_some(self.den)
    }

    /// Ticks per sample.
    pub fn ticks(self) -> i128 {
        i128::from(self.num) * GIGA
    }

    /// Ticks per nanosecond.
    pub fn nanosecond(self) -> i128 {
        self.den.into()
    }

    /// How far a sample may lie before a time, and still be printed as that time. It is nothing where samples lie
    /// too close to be told apart in print.
    pub fn printing_slack(self) -> Ticks {
        if self.ticks() > self.nanosecond() {
            self.nanosecond() / 2
        } else {
            0
        }
    }

    pub fn instant(self, time: GpsTime) -> Ticks {
        i128::from(time.0) * self.nanosecond()
    }

    /// The first tick that is not before `attos` attoseconds.
    pub fn ticks_in(self, attos: i128) -> i128 {
        let part = attos.rem_euclid(GIGA) * self.nanosecond();
        attos.div_euclid(GIGA) * self.nanosecond() + (part + GIGA - 1) / GIGA
    }

    /// `samples` steps after `start`, held within twice the range of [`GpsTime`].
    pub fn after(self, start: Ticks, samples: i128) -> Ticks {
        let limit = self.nanosecond() << 64;
        start
            .saturating_add(samples.saturating_mul(self.ticks()))
            .clamp(-limit, limit)
    }

    /// The GPS time of an instant, to the nearest nanosecond.
    pub fn time(self, instant: Ticks) -> GpsTime {
        GpsTime::from_nanos((instant + self.nanosecond() / 2).div_euclid(self.nanosecond()))
    }

    pub fn time_below(self, instant: Ticks) -> GpsTime {
        GpsTime::from_nanos(instant.div_euclid(self.nanosecond()))
    }

    /// How many steps from `start` the first sample at or after `instant` lies.
    pub fn steps_to(self, start: Ticks, instant: Ticks) -> i128 {
        -(start - instant).div_euclid(self.ticks())
    }

    /// The whole number of steps from `start` to `instant`, if it is one. Files round their start times
    /// to nanoseconds, so that much is forgiven.
    pub fn whole_steps(self, start: Ticks, instant: Ticks) -> Option<i128> {
        let steps = (instant - start + self.ticks() / 2).div_euclid(self.ticks());
        let error = instant - start - steps * self.ticks();
        (error.abs() < self.nanosecond().min(self.ticks() / 4)).then_some(steps)
    }
}

fn in_lowest_terms(numerator: u128, denominator: u128) -> (u128, u128) {
    let divisor = greatest_common_divisor(numerator, denominator);
    (numerator / divisor, denominator / divisor)
}

pub fn greatest_common_divisor(a: u128, b: u128) -> u128 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

/// Rows without a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub start: Ticks,
    pub first_row: u64,
    pub rows: u64,
}

impl Run {
    pub fn row_range(&self) -> Range<u64> {
        self.first_row..self.first_row + self.rows
    }
}

/// A line of segments.txt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub start: GpsTime,
    pub end: GpsTime,
    pub first_row: u64,
    pub rows: u64,
}

impl Segment {
    pub fn row_range(&self) -> Range<u64> {
        self.first_row..self.first_row + self.rows
    }

    /// The times of some segments, from the earliest start to the latest end. None if there are no segments.
    pub fn overall_span(segments: &[Self]) -> Option<Span> {
        let start = segments.iter().map(|segment| segment.start).min()?;
        let end = segments.iter().map(|segment| segment.end).max()?;
        Some(start..end)
    }

    /// The contents of spans.txt.
    pub fn spans_text(segments: &[Self]) -> Vec<u8> {
        super::spans_text(segments.iter().map(|segment| segment.start..segment.end))
    }

    /// The contents of segments.txt.
    pub fn text(segments: &[Self]) -> Vec<u8> {
        let mut text = String::new();
        for Self {
            start,
            end,
            first_row,
            rows,
        } in segments
        {
            text += &format!("{start} {end} {first_row} {rows}\n");
        }
        text.into_bytes()
    }
}

/// A time axis of evenly spaced samples, perhaps with gaps.
#[derive(Clone, Debug)]
pub struct SampledTime {
    pub interval: SampleInterval,
    pub runs: Arc<[Run]>,
}

impl SampledTime {
    /// Makes the axis from stretches of (start, rows), in row order. Those that touch become one run.
    pub fn new(
        interval: SampleInterval,
        stretches: impl IntoIterator<Item = (Ticks, u64)>,
    ) -> Self {
        let mut runs: Vec<Run> = Vec::new();
        for (start, rows) in stretches.into_iter().filter(|(_, rows)| *rows > 0) {
            match runs.last_mut() {
                Some(last) if interval.whole_steps(last.start, start) == Some(last.rows.into()) => {
                    last.rows += rows
                }
                last => {
                    let first_row = last.map_or(0, |last| last.row_range().end);
                    runs.push(Run {
                        start,
                        first_row,
                        rows,
                    });
                }
            }
        }
        Self {
            interval,
            runs: runs.into(),
        }
    }

    pub fn starting(start: GpsTime, interval: SampleInterval, rows: u64) -> Self {
        Self::new(interval, [(interval.instant(start), rows)])
    }

    pub fn len(&self) -> u64 {
        self.runs.last().map_or(0, |run| run.row_range().end)
    }

    pub fn end_of(&self, run: &Run) -> Ticks {
        self.interval.after(run.start, run.rows.into())
    }

    /// The times of the axis, from the earliest sample to the end of the latest. None if there is none.
    pub fn extent(&self) -> Option<Range<Ticks>> {
        Some(
            self.runs.iter().map(|run| run.start).min()?
                ..self.runs.iter().map(|run| self.end_of(run)).max()?,
        )
    }

    /// Whether the runs follow each other in time. False if a run begins before the one before it has ended.
    pub fn is_in_order(&self) -> bool {
        let follows =
            |pair: &[Run]| pair[1].start + self.interval.ticks() / 2 >= self.end_of(&pair[0]);
        self.runs.windows(2).all(follows)
    }

    /// The rows in `span`, and the one before if that lasts into it.
    pub fn rows_lasting_into(&self, span: &Span) -> Range<u64> {
        let rows = self.rows_in(span);
        let lasts_into = |row: &u64| self.span_of(*row..*row + 1).end > span.start;
        let earlier = rows.start.checked_sub(1).filter(lasts_into);
        earlier.unwrap_or(rows.start)..rows.end
    }

    pub fn instant_of(&self, row: u64) -> Ticks {
        let run = &self.runs_from(row)[0];
        self.interval.after(run.start, (row - run.first_row).into())
    }

    /// The number of rows before `time`. A sample that is printed as that time is not before it, as in a slice.
    pub fn rows_before(&self, time: GpsTime) -> u64 {
        let instant = self.interval.instant(time) - self.interval.printing_slack();
        match self.runs[..self.runs.partition_point(|run| run.start < instant)].last() {
            Some(run) => {
                run.first_row
                    + self
                        .interval
                        .steps_to(run.start, instant)
                        .min(run.rows.into()) as u64
            }
            None => 0,
        }
    }

    /// The rows whose times are in `span`.
    pub fn rows_in(&self, span: &Span) -> Range<u64> {
        self.rows_before(span.start)..self.rows_before(span.end)
    }

    /// The time that some rows of one run cover.
    pub fn span_of(&self, rows: Range<u64>) -> Span {
        let start = self.instant_of(rows.start);
        let end = self.interval.after(start, (rows.end - rows.start).into());
        self.interval.time(start)..self.interval.time(end)
    }

    /// The runs from the one that holds `row` on.
    pub fn runs_from(&self, row: u64) -> &[Run] {
        &self.runs[self.runs.partition_point(|run| run.row_range().end <= row)..]
    }

    /// The times of the rows from `row` on, with no division after the first of each run.
    pub fn times_from(&self, row: u64) -> impl Iterator<Item = GpsTime> + '_ {
        self.runs_from(row).iter().flat_map(move |run| {
            let skipped = row.saturating_sub(run.first_row);
            let first = self.interval.after(run.start, skipped.into());
            SampleTimes::new(self.interval, first).take((run.rows - skipped) as usize)
        })
    }

    pub fn segments(&self) -> Vec<Segment> {
        let segment = |run: &Run| Segment {
            start: self.interval.time(run.start),
            end: self.interval.time(self.end_of(run)),
            first_row: run.first_row,
            rows: run.rows,
        };
        self.runs.iter().map(segment).collect()
    }
}

/// The times of successive samples, each rounded to the nearest nanosecond.
struct SampleTimes {
    next: GpsTime,
    /// The ticks by which the next sample lies after `next`, with half a nanosecond added for the rounding.
    spare_ticks: u64,
    ticks_per_nano: u64,
    /// One step is this many nanoseconds, and this many ticks more.
    step_nanos: i64,
    step_ticks: u64,
}

impl SampleTimes {
    fn new(interval: SampleInterval, first: Ticks) -> Self {
        let rounded = first + interval.nanosecond() / 2;
        Self {
            next: interval.time_below(rounded),
            spare_ticks: rounded.rem_euclid(interval.nanosecond()) as u64,
            ticks_per_nano: interval.den,
            step_nanos: (interval.ticks() / interval.nanosecond()) as i64,
            step_ticks: (interval.ticks() % interval.nanosecond()) as u64,
        }
    }
}

impl Iterator for SampleTimes {
    type Item = GpsTime;

    #[inline]
    fn next(&mut self) -> Option<GpsTime> {
        let time = self.next;
        self.next = time.plus_nanos(self.step_nanos);
        self.spare_ticks += self.step_ticks;
        if self.spare_ticks >= self.ticks_per_nano {
            self.spare_ticks -= self.ticks_per_nano;
            self.next = self.next.plus_nanos(1);
        }
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_the_fractions_that_writers_mean() {
        for (seconds, num, den) in [
            (1.0 / 16384.0, 1, 16384),
            (0.1, 1, 10),
            (60.0, 60, 1),
            (1.0 / 3.0, 1, 3),
            (3.41333333333333E-07, 2, 5859375),
            (2.13333333333333E-08, 1, 46875000),
        ] {
            assert_eq!(
                SampleInterval::from_seconds(seconds),
                Some(SampleInterval { num, den })
            );
        }
        for seconds in [0.0, -1.0, f64::NAN, f64::INFINITY, 1e300] {
            assert_eq!(SampleInterval::from_seconds(seconds), None);
        }
    }

    #[test]
    fn any_step_is_kept_to_fourteen_digits() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let seconds = 10f64.powf(random.f64() * 20.0 - 11.5);
            assert!(
                (SampleInterval::from_seconds(seconds).unwrap().seconds() / seconds - 1.0).abs()
                    < 1e-14
            );
        }
    }

    #[test]
    fn times_round_to_the_nearest_nanosecond_without_drift() {
        let axis = SampledTime::starting(
            GpsTime::new(7, 0),
            SampleInterval::from_seconds(1.0 / 16384.0).unwrap(),
            1 << 40,
        );
        let nanos = |row| {
            axis.times_from(row)
                .take(5)
                .map(|time| time.0 % NANOS)
                .collect::<Vec<_>>()
        };
        assert_eq!(nanos(0), [0, 61035, 122070, 183105, 244141]);
        assert_eq!(nanos(1 << 39), nanos(0));
    }
}
