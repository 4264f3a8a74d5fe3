//! Units of time and frequency, as people and files spell them.

/// What ends the unit of an amplitude density, as astropy spells it.
pub const PER_ROOT_HERTZ: &str = " / Hz(1/2)";

/// A unit of time, as a whole number of nanoseconds. Letter case does not matter.
pub fn nanoseconds_in(unit: &str) -> Option<u64> {
    const SECOND: u64 = 1_000_000_000;
    match unit.to_lowercase().as_str() {
        "ns" | "nsec" | "nanosecond" | "nanoseconds" => Some(1),
        // Both the micro sign and the Greek letter are in use.
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "microsecond" | "microseconds" => Some(1_000),
        "ms" | "msec" | "millisecond" | "milliseconds" => Some(1_000_000),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(SECOND),
        "min" | "mins" | "minute" | "minutes" => Some(60 * SECOND),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(3600 * SECOND),
        "d" | "day" | "days" => Some(86_400 * SECOND),
        _ => None,
    }
}

/// A unit of frequency, as a power of ten of hertz.
///
/// Letter case does not matter, with one exception: `mHz`, spelt exactly so, is millihertz.
pub fn hertz_exponent(unit: &str) -> Option<i32> {
    if unit == "mHz" {
        return Some(-3);
    }
    match unit.to_lowercase().as_str() {
        "hz" | "hertz" | "s^-1" | "s-1" | "1/s" => Some(0),
        "khz" => Some(3),
        "mhz" => Some(6),
        "ghz" => Some(9),
        _ => None,
    }
}

/// What the unit of an axis in a file says of its numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AxisUnit {
    Time { nanoseconds: u64 },
    Frequency { exponent: i32 },
    Other,
}

impl AxisUnit {
    const SECONDS: Self = Self::Time {
        nanoseconds: 1_000_000_000,
    };

    /// Files hold free text here: `s`, `Seconds`, `time (min)`, `Frequency [kHz]`.
    pub fn parse(text: &str) -> Self {
        // Nearly all files say this, and a raw frame file says it 150,000 times.
        if text == "s" {
            return Self::SECONDS;
        }
        let is_separator = |c: char| c.is_whitespace() || "()[]".contains(c);
        let words: Vec<&str> = text.split(is_separator).collect();
        let has_word = |wanted: &str| words.iter().any(|word| word.eq_ignore_ascii_case(wanted));
        if let Some(exponent) = words.iter().find_map(|word| hertz_exponent(word)) {
            Self::Frequency { exponent }
        } else if has_word("frequency") {
            Self::Frequency { exponent: 0 }
        } else if let Some(nanoseconds) = words.iter().find_map(|word| nanoseconds_in(word)) {
            Self::Time { nanoseconds }
        } else if has_word("time") {
            Self::SECONDS
        } else {
            Self::Other
        }
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::Time { .. })
    }

    pub fn is_frequency(self) -> bool {
        matches!(self, Self::Frequency { .. })
    }

    /// A value in this unit as seconds or hertz. One in an unknown unit stays as it is.
    pub fn to_si(self, value: f64) -> f64 {
        // Small units divide, because 1000 is an exact float and 0.001 is not.
        match self {
            Self::Time {
                nanoseconds: small @ ..1_000_000_000,
            } => value / (1e9 / small as f64),
            Self::Time { nanoseconds } => value * (nanoseconds as f64 / 1e9),
            Self::Frequency {
                exponent: negative @ ..0,
            } => value / 10f64.powi(-negative),
            Self::Frequency { exponent } => value * 10f64.powi(exponent),
            Self::Other => value,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_text_gives_the_unit_that_it_names() {
        for (text, si) in [
            ("Time (sec)", 2.0),
            ("GPS time", 2.0),
            ("time [min]", 120.0),
            ("H", 7200.0),
            ("ms", 0.002),
            ("\u{b5}s", 2e-6),
            ("Frequency (kHz)", 2000.0),
            ("MHz", 2e6),
            ("mHz", 0.002),
            ("s^-1", 2.0),
        ] {
            assert_ne!(AxisUnit::parse(text), AxisUnit::Other, "{text}");
            assert_eq!(AxisUnit::parse(text).to_si(2.0), si, "{text}");
        }
        assert_eq!(AxisUnit::parse("m"), AxisUnit::Other);
    }
}
