//! GPS time in whole nanoseconds, and its relation to UTC.
//!
//! A float64 resolves today's GPS times only to 240 ns, so no absolute time is ever held in one. Leap seconds
//! are a table here, and a new one needs a new release.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use time::{Date, Month};

use gwfs_base::text::strip_suffix_in_any_case;

pub const NANOS: i64 = 1_000_000_000;
pub const ATTOS_PER_NANO: i128 = 1_000_000_000;
const MINUTES_PER_DAY: i64 = 1440;
const DAY: i64 = 86_400;
/// 1980-01-06, where GPS time starts.
const EPOCH_MJD: i64 = 44_244;
const UNIX_EPOCH_MJD: i64 = 40_587;
const MJD_TO_JULIAN_DAY: i64 = 2_400_001;

/// The MJD of each day that followed a leap second, from 1981-07-01 to 2017-01-01.
const AFTER_LEAP: [i64; 18] = [
    44786, 45151, 45516, 46247, 47161, 47892, 48257, 48804, 49169, 49534, 50083, 50630, 51179,
    53736, 54832, 56109, 57204, 57754,
];

/// The times from a start up to, and not including, an end.
pub type Span = std::ops::Range<GpsTime>;

/// Nanoseconds since 1980-01-06. Arithmetic saturates, some 290 years from 1980.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GpsTime(pub i64);

impl GpsTime {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);
    pub fn new(seconds: i64, nanos: i64) -> Self {
        Self::from_nanos(i128::from(seconds) * i128::from(NANOS) + i128::from(nanos))
    }

    pub fn from_nanos(nanos: i128) -> Self {
        Self(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    pub fn now() -> Self {
        // A clock that is set before 1970 gives 1970. The time only dates lines of the log.
        let since = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        Self::from_unix(since.as_secs() as i64).plus_nanos(since.subsec_nanos().into())
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(NANOS)
    }

    pub fn seconds_up(self) -> i64 {
        if self.nanos() > 0 {
            self.seconds() + 1
        } else {
            self.seconds()
        }
    }

    pub fn nanos(self) -> i64 {
        self.0.rem_euclid(NANOS)
    }

    /// The time as a float64, for the formats that have nothing finer than a float64.
    pub fn as_seconds(self) -> f64 {
        self.seconds() as f64 + self.nanos() as f64 / 1e9
    }

    pub fn attos(self) -> i128 {
        i128::from(self.0) * ATTOS_PER_NANO
    }

    pub fn plus_nanos(self, nanos: i64) -> Self {
        Self(self.0.saturating_add(nanos))
    }

    /// This time plus some seconds, to the nearest nanosecond. Whole seconds are split off first, so a large offset
    /// loses nothing.
    pub fn plus(self, seconds: f64) -> Self {
        self.plus_nanos(
            Self::new(
                seconds.trunc() as i64,
                (seconds.fract() * 1e9).round() as i64,
            )
            .0,
        )
    }

    pub fn since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0) as f64 / 1e9
    }

    /// Midnight UTC at the start of a modified Julian day.
    pub fn from_mjd(day: i64) -> Self {
        let leaps = AFTER_LEAP.partition_point(|&after| after <= day) as i64;
        Self::new(
            day.saturating_sub(EPOCH_MJD)
                .saturating_mul(DAY)
                .saturating_add(leaps),
            0,
        )
    }

    pub fn from_unix(seconds: i64) -> Self {
        Self::from_mjd(UNIX_EPOCH_MJD + seconds.div_euclid(DAY))
            .plus_nanos(seconds.rem_euclid(DAY) * NANOS)
    }

    /// The UTC day as an MJD, and the nanoseconds into it: over 86400 s during a leap second.
    pub fn mjd(self) -> (i64, i64) {
        let guess = EPOCH_MJD + self.seconds().div_euclid(DAY);
        let day = if Self::from_mjd(guess) > self {
            guess - 1
        } else {
            guess
        };
        (day, self.0 - Self::from_mjd(day).0)
    }

    /// GPS minus UTC, in seconds.
    pub fn leap_seconds(self) -> i64 {
        AFTER_LEAP.partition_point(|&after| Self::from_mjd(after) <= self) as i64
    }

    /// `2015-09-14T09:50:45.391000000Z`
    pub fn utc(self) -> String {
        let (day, nanos) = self.mjd();
        let date = Date::from_julian_day((day + MJD_TO_JULIAN_DAY) as i32)
            .expect("every GPS time has a date");
        let minutes = (nanos / NANOS / 60).min(DAY / 60 - 1);
        let hour = minutes / 60;
        let minute = minutes % 60;
        // In a leap second this is 60.
        let second = nanos / NANOS - 60 * minutes;
        let date = format!(
            "{:04}-{:02}-{:02}",
            date.year(),
            u8::from(date.month()),
            date.day()
        );
        format!(
            "{date}T{hour:02}:{minute:02}:{second:02}.{:09}Z",
            nanos % NANOS
        )
    }

    /// Decimal GPS seconds, to the nearest nanosecond.
    pub fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix('-') {
            Some(digits) => Self::from_attos(-parse_decimal(digits)?),
            None => Self::from_attos(parse_decimal(text)?),
        }
    }

    pub fn from_attos(attos: i128) -> Option<Self> {
        i64::try_from((attos + i128::from(NANOS / 2)).div_euclid(NANOS.into()))
            .ok()
            .map(Self)
    }

    /// `2015-09-14`, with any of `T09:50`, `:45.39` and a zone, as attoseconds of GPS time.
    /// The zone is `Z`, `UTC`, `GMT` or an offset such as `+02:00`; without one, the time is UTC.
    pub fn parse_utc(text: &str) -> Option<i128> {
        let text = without_zone_name(text);
        let (date, clock) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
        let (clock, zone_minutes) = split_zone_offset(clock)?;
        let mut clock = clock.splitn(3, ':');
        let hour = digits(clock.next()?, 2)?;
        let minute = digits(clock.next()?, 2)?;
        let second = match clock.next() {
            Some(second) => parse_decimal(second)?,
            None => 0,
        };
        if hour >= 24 || minute >= 60 {
            return None;
        }
        let utc_minutes = parse_date(date)? * MINUTES_PER_DAY + hour * 60 + minute - zone_minutes;
        let day = utc_minutes.div_euclid(MINUTES_PER_DAY);
        let minute_of_day = utc_minutes.rem_euclid(MINUTES_PER_DAY);
        let has_leap_second =
            minute_of_day == MINUTES_PER_DAY - 1 && AFTER_LEAP.contains(&(day + 1));
        let seconds_in_minute = if has_leap_second { 61 } else { 60 };
        if second >= seconds_in_minute * ATTOS {
            return None;
        }
        Some(
            Self::from_mjd(day)
                .plus_nanos(minute_of_day * 60 * NANOS)
                .attos()
                + second,
        )
    }

    /// The time as text without trailing zeros, for names.
    pub fn short(self) -> String {
        self.to_string()
            .trim_end_matches('0')
            .trim_end_matches('.')
            .to_owned()
    }

    /// As [`fmt::Display`], but quick enough for a column of millions.
    #[inline]
    pub fn write(self, out: &mut Vec<u8>) {
        if self.0 < 0 {
            out.push(b'-');
        }
        let seconds = self.0.unsigned_abs() / NANOS as u64;
        let nanos = self.0.unsigned_abs() % NANOS as u64;
        out.extend_from_slice(itoa::Buffer::new().format(seconds).as_bytes());
        let point = out.len();
        // The added 1 pads the fraction with zeros, and then gives its place to the point.
        out.extend_from_slice(
            itoa::Buffer::new()
                .format((nanos + NANOS as u64) as u32)
                .as_bytes(),
        );
        out[point] = b'.';
    }
}

impl fmt::Display for GpsTime {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        f.pad(&String::from_utf8_lossy(&text))
    }
}

/// A line for each time, with its seconds and its nanoseconds, as lalpulsar reads them.
pub fn timestamps_text(times: impl IntoIterator<Item = GpsTime>) -> Vec<u8> {
    let lines = times
        .into_iter()
        .map(|time| format!("{} {}\n", time.seconds(), time.nanos()));
    lines.collect::<String>().into_bytes()
}

const ATTOS: i128 = 1_000_000_000_000_000_000;

/// A number of exactly `count` digits.
fn digits(text: &str, count: usize) -> Option<i64> {
    if text.len() != count || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(
        text.bytes()
            .fold(0, |value, digit| 10 * value + i64::from(digit - b'0')),
    )
}

/// `2015-09-14` as an MJD. The year must lie within the range of [`GpsTime`].
fn parse_date(text: &str) -> Option<i64> {
    let mut fields = text.splitn(3, '-');
    let year = digits(fields.next()?, 4)?;
    let month = digits(fields.next()?, 2)?;
    let day = digits(fields.next()?, 2)?;
    let Ok(month) = Month::try_from(month as u8) else {
        return None;
    };
    let Ok(date) = Date::from_calendar_date(year as i32, month, day as u8) else {
        return None;
    };
    (1700..2250)
        .contains(&year)
        .then(|| i64::from(date.to_julian_day()) - MJD_TO_JULIAN_DAY)
}

fn without_zone_name(text: &str) -> &str {
    let stripped = ["Z", "UTC", "GMT"]
        .iter()
        .find_map(|name| strip_suffix_in_any_case(text, name));
    stripped.unwrap_or(text).trim_end()
}

/// Splits `09:50+02:00` into the clock and the minutes by which its zone is ahead of UTC.
fn split_zone_offset(text: &str) -> Option<(&str, i64)> {
    let Some((clock, offset)) = text.split_once(['+', '-']) else {
        return Some((text, 0));
    };
    let (hours, minutes) = match offset.split_once(':') {
        Some(fields) => fields,
        None if offset.len() == 4 => offset.split_at_checked(2)?,
        None => (offset, "00"),
    };
    let hours = digits(hours, 2).or(digits(hours, 1))?;
    let minutes = digits(minutes, 2)?;
    if hours >= 24 || minutes >= 60 {
        return None;
    }
    let sign = if text.contains('-') { -1 } else { 1 };
    Some((
        without_zone_name(clock.trim_end()),
        sign * (60 * hours + minutes),
    ))
}

/// Unsigned decimal seconds as attoseconds, which hold any multiple of 2^-18 s exactly.
/// Further digits round up, which keeps `START <= t` and `t < END` exact for all such times.
pub fn parse_decimal(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if whole.trim_start_matches('0').len() > 10
        || digits().count() == 0
        || !digits().all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let places = fraction.bytes().chain(std::iter::repeat(b'0')).take(18);
    let attos = whole
        .bytes()
        .chain(places)
        .fold(0, |value, digit| value * 10 + i128::from(digit - b'0'));
    let has_more_digits = fraction.bytes().skip(18).any(|digit| digit != b'0');
    Some(if has_more_digits { attos + 1 } else { attos })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Times in both forms, from LAL's GPSToUTC. tests/peers compares every leap second with astropy.
    const KNOWN: [(i64, &str); 6] = [
        (0, "1980-01-06T00:00:00"),
        (46828800, "1981-06-30T23:59:60"),
        (1126259462, "2015-09-14T09:50:45"),
        (1167264016, "2016-12-31T23:59:59"),
        (1167264017, "2016-12-31T23:59:60"),
        (1167264018, "2017-01-01T00:00:00"),
    ];

    #[test]
    fn utc_both_ways_across_leap_seconds() {
        for (gps, utc) in KNOWN {
            assert_eq!(GpsTime::new(gps, 5).utc(), format!("{utc}.000000005Z"));
            assert_eq!(GpsTime::parse_utc(utc), Some(i128::from(gps) * ATTOS));
        }
        assert_eq!(GpsTime::from_unix(1502973664), GpsTime::new(1187008882, 0));
    }

    #[test]
    fn a_zone_moves_the_date_and_the_leap_second_with_it() {
        for text in [
            "2016-12-31 23:59:60 utc",
            "2016-12-31T23:59:60+00:00",
            "2017-01-01T05:29:60+0530",
            "2017-01-01 00:59:60 UTC+1",
            "2016-12-31T15:59:60-08",
        ] {
            assert_eq!(GpsTime::parse_utc(text), Some(1167264017 * ATTOS), "{text}");
        }
        assert_eq!(GpsTime::parse_utc("2016-12-31T23:59:60+01:00"), None);
    }

    #[test]
    fn impossible_dates_are_refused() {
        for text in [
            "2015-02-29",
            "2015-09-14T24:00",
            "2015-09-14T23:59:60",
            "2015-9-14",
            "2015-09-14T",
            "x",
        ] {
            assert_eq!(GpsTime::parse_utc(text), None, "{text}");
        }
    }

    #[test]
    fn decimals_keep_every_nanosecond() {
        for text in ["1126259462.000000001", "-0.250000000", "0.000000000"] {
            assert_eq!(GpsTime::parse(text).unwrap().to_string(), text);
        }
        assert_eq!(GpsTime::new(100, 0).short(), "100");
        assert_eq!(
            GpsTime::new(1300000000, 123456789).plus(-0.125).to_string(),
            "1299999999.998456789"
        );
    }

    #[test]
    fn the_ends_of_time_do_not_overflow() {
        assert!(GpsTime(i64::MAX).utc().starts_with("2272-"));
        assert!(GpsTime(i64::MIN).utc().starts_with("1687-"));
        assert_eq!(GpsTime::from_mjd(i64::MIN), GpsTime(i64::MIN));
    }
}
