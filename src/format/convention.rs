//! The LIGO and Virgo convention for file names: `<data set>-<gps>-<seconds>`.

use super::Membership;
use gwfs_model::{GpsTime, Span};

/// The data set and the span in a name without its extension.
pub fn membership(stem: &str) -> Option<Membership> {
    let (dataset, span) = split_span(stem)?;
    Some(Membership {
        dataset: dataset.to_owned(),
        span: Some(span),
    })
}

/// Splits a name without its extension into all that comes before the times, and the times.
pub fn split_span(stem: &str) -> Option<(&str, Span)> {
    let (rest, duration) = stem.rsplit_once('-')?;
    let (prefix, start) = rest.rsplit_once('-')?;
    if is_date(prefix, start, duration) {
        return None;
    }
    let mut start = GpsTime::parse(start)?;
    // In `X-TYPE--2-4` the second hyphen is the sign of a time before GPS zero. In `X--2-4` the type is empty.
    let mut prefix = prefix;
    if let Some(unsigned) = prefix.strip_suffix('-').filter(|rest| rest.contains('-')) {
        prefix = unsigned;
        start = GpsTime(-start.0);
    }
    let duration = GpsTime::parse(duration)?;
    Some((prefix, start..start.plus_nanos(duration.0)))
}

/// Whether the last fields are a date, as in `strain-2019-08`, `strain-2019-08-14` or `strain-20190814-01`.
///
/// As GPS times these would lie in 1980, before any detector took data.
fn is_date(prefix: &str, second_last: &str, last: &str) -> bool {
    let is_year =
        |field: &str| field.len() == 4 && (field.starts_with("19") || field.starts_with("20"));
    let is_two_digits_up_to = |field: &str, most: u8| {
        field.len() == 2
            && field
                .parse()
                .is_ok_and(|number: u8| (1..=most).contains(&number))
    };
    let year_and_month = is_year(second_last) && is_two_digits_up_to(last, 12);
    let third_last = prefix.rsplit(['-', '_']).next().unwrap_or(prefix);
    let full_date = is_year(third_last)
        && is_two_digits_up_to(second_last, 12)
        && is_two_digits_up_to(last, 31);
    let packed_date = second_last.len() == 8
        && second_last.is_ascii()
        && is_year(&second_last[..4])
        && is_two_digits_up_to(&second_last[4..6], 12)
        && is_two_digits_up_to(&second_last[6..], 31);
    // A name with a site and a type has all four fields of the convention, and is taken at its word.
    full_date || packed_date || (year_and_month && (!prefix.contains('-') || last.starts_with('0')))
}

/// The warning for a file whose name gives other times than it holds. A name may be rounded to whole seconds.
pub fn belied_name(label: &str, named: &Span, held: &Span) -> Option<String> {
    let is_near = |named: GpsTime, held: GpsTime| named.since(held).abs() < 1.0;
    if is_near(named.start, held.start) && is_near(named.end, held.end) {
        return None;
    }
    let words = |span: &Span| format!("{}..{}", span.start.short(), span.end.short());
    Some(format!(
        "{label}: its name says {}, but it holds {}",
        words(named),
        words(held)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_no_gps_time() {
        for stem in [
            "strain-2019-08",
            "strain-2019-11",
            "H1-x-2019-08",
            "x_2019-08-14",
            "x-20190814-01",
            "x-+1-2",
        ] {
            assert!(split_span(stem).is_none(), "{stem}");
        }
        for (stem, prefix, start) in [
            ("X-R-2019-10", "X-R", 2019),
            ("X1-CAL-C00-1400000400-1", "X1-CAL-C00", 1400000400),
        ] {
            let (found, span) = split_span(stem).unwrap();
            assert_eq!((found, span.start.seconds()), (prefix, start));
        }
    }
}
