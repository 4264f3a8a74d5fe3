//! A set of times, kept as spans that neither touch nor overlap.

use rangemap::RangeSet;

use super::{GpsTime, Span};
use gwfs_base::error::Problems;

/// The span with an open start and an open end.
pub const ALL_TIME: Span = GpsTime::MIN..GpsTime::MAX;

/// Unlike the set that it is made of, it takes empty spans too.
#[derive(Clone, Default, PartialEq)]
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

    /// The spans that have any time in `span`, uncut.
    pub fn spans_touching(&self, span: Span) -> impl Iterator<Item = Span> {
        self.0.overlapping(span).cloned()
    }

    /// The span from the set's first time to its last. None if the set is empty.
    pub fn extent(&self) -> Option<Span> {
        Some(self.0.first()?.start..self.0.last()?.end)
    }

    pub fn without(&self, other: &Self) -> Self {
        self.spans().flat_map(|span| other.gaps_in(&span)).collect()
    }

    pub fn within(&self, other: &Self) -> Self {
        self.0.intersection(&other.0).collect()
    }

    /// The bytes of memory that it takes, roughly.
    pub fn footprint(&self) -> usize {
        4 * size_of::<Span>() * self.0.len()
    }
}

impl FromIterator<Span> for SpanSet {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut set = Self::default();
        set.extend(spans);
        set
    }
}

/// What a segment_definer table calls a flag. Any of the three may be empty.
#[derive(Clone, Default, PartialEq)]
pub struct FlagName {
    pub ifos: String,
    pub name: String,
    pub version: String,
}

impl FlagName {
    /// The fields with colons between them, as in `H1:SCIENCE:1`.
    pub fn joined(&self) -> String {
        let mut fields = vec![&*self.ifos, &*self.name, &*self.version];
        fields.retain(|field| !field.is_empty());
        fields.join(":")
    }
}

/// When something holds, and when it is known whether it does.
#[derive(Clone, Default)]
pub struct Flag {
    pub name: FlagName,
    pub active: SpanSet,
    pub known: SpanSet,
    /// Why segments may be missing from either.
    pub problems: Problems,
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

/// The span with so many more seconds at each end.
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
