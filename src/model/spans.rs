//! A set of times, kept as spans that neither touch nor overlap.

use rangemap::RangeSet;

use super::{GpsTime, Span};

/// Unlike the set that it is made of, it takes empty spans too.
#[derive(Default)]
pub struct SpanSet(RangeSet<GpsTime>);

impl SpanSet {
    pub fn insert(&mut self, span: Span) {
        if !span.is_empty() {
            self.0.insert(span);
        }
    }

    pub fn overlaps(&self, span: &Span) -> bool {
        !span.is_empty() && self.0.overlaps(span)
    }

    pub fn covers(&self, span: &Span) -> bool {
        self.gaps_in(span).is_empty()
    }

    /// The parts of `span` that are not in the set, in order.
    pub fn gaps_in(&self, span: &Span) -> Vec<Span> {
        self.0.gaps(span).collect()
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.0.iter().cloned()
    }
}

impl Extend<Span> for SpanSet {
    fn extend<I: IntoIterator<Item = Span>>(&mut self, spans: I) {
        for span in spans {
            self.insert(span);
        }
    }
}

/// A line for each span, with its start and its end, as segment lists have them.
pub fn spans_text(spans: impl IntoIterator<Item = Span>) -> Vec<u8> {
    let lines = spans
        .into_iter()
        .map(|span| format!("{} {}\n", span.start.short(), span.end.short()));
    lines.collect::<String>().into_bytes()
}

/// With so many more seconds at each end.
pub fn widened(span: &Span, seconds: f64) -> Span {
    span.start.plus(-seconds)..span.end.plus(seconds)
}

/// The times that are in both. It is empty if there are none.
pub fn common_span(a: &Span, b: &Span) -> Span {
    a.start.max(b.start)..a.end.min(b.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_flag_for_each_nanosecond() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..500 {
            let mut set = SpanSet::default();
            let mut flags = [false; 40];
            for _ in 0..6 {
                let (start, len) = (random.usize(0..30), random.usize(0..10));
                let span = GpsTime(start as i64)..GpsTime((start + len) as i64);
                let missing: Vec<i64> = set
                    .gaps_in(&span)
                    .iter()
                    .flat_map(|gap| gap.start.0..gap.end.0)
                    .collect();
                let expected: Vec<i64> = (span.start.0..span.end.0)
                    .filter(|time| !flags[*time as usize])
                    .collect();
                assert_eq!(missing, expected);
                assert_eq!(set.overlaps(&span), expected.len() < len);
                set.insert(span);
                flags[start..start + len].fill(true);
            }
        }
    }
}
