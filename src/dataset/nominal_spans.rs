//! The *nominal spans* of files: the times that their names or a list give them. Finding those opens no file.

use std::sync::Arc;

use super::{Dataset, Members, Which};
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_model::{GpsTime, Span};

pub struct NominalSpan {
    pub member: usize,
    /// The times that the file's name or a list gives it. It is never empty.
    pub span: Span,
}

pub struct NominalSpans {
    /// The nominal spans of all the files that have one, in order of their starts.
    pub all: Vec<NominalSpan>,
    /// For each span, the latest end of that span and all before it. Unlike the ends themselves, these can be bisected.
    latest_ends: Vec<GpsTime>,
    _charge: Charge,
}

impl NominalSpans {
    pub fn new(members: &dyn Members) -> Self {
        let mut nominal_spans = Vec::with_capacity(members.len());
        for member in 0..members.len() {
            if let Some(Span { start, end }) = members.span(member) {
                nominal_spans.push(NominalSpan {
                    member,
                    span: start..end.max(start.plus_nanos(1)),
                });
            }
        }
        nominal_spans.sort_by_key(|nominal| nominal.span.start);
        let mut latest_ends = Vec::with_capacity(nominal_spans.len());
        let mut latest = GpsTime::MIN;
        for nominal in &nominal_spans {
            latest = latest.max(nominal.span.end);
            latest_ends.push(latest);
        }
        let _charge = members
            .runtime()
            .memory
            .charge(size_of_val(&nominal_spans[..]) + size_of_val(&latest_ends[..]));
        Self {
            all: nominal_spans,
            latest_ends,
            _charge,
        }
    }

    /// The latest end of any file. None if no file has a nominal span.
    pub fn end(&self) -> Option<GpsTime> {
        self.latest_ends.last().copied()
    }

    /// Whether every time in `span` lies in the nominal span of some file.
    pub fn cover(&self, span: &Span) -> bool {
        let mut covered_until = span.start;
        for nominal in self.overlapping(span) {
            if nominal.span.start > covered_until {
                return false;
            }
            covered_until = covered_until.max(nominal.span.end);
        }
        covered_until >= span.end
    }

    /// The nominal spans that have any time in `span`, in order of their starts.
    pub fn overlapping(&self, span: &Span) -> Vec<&NominalSpan> {
        let end = self
            .all
            .partition_point(|nominal| nominal.span.start < span.end);
        let first = self
            .latest_ends
            .partition_point(|latest| *latest <= span.start)
            .min(end);
        self.all[first..end]
            .iter()
            .filter(|nominal| nominal.span.end > span.start)
            .collect()
    }

    /// The nearest nominal spans on either side of `span`.
    pub fn next_to(&self, span: &Span) -> Vec<&NominalSpan> {
        let starting_before = |time| {
            self.all
                .partition_point(|nominal| nominal.span.start < time)
        };
        let started = self.all[..starting_before(span.start)].iter().rev();
        let ended = started.filter(|nominal| nominal.span.end <= span.start);
        let later = self.all[starting_before(span.end)..].iter();
        let start_of = |nominal: &&NominalSpan| nominal.span.start;
        let mut nearest = first_and_copies(ended, start_of);
        nearest.extend(first_and_copies(later, start_of));
        nearest
    }
}

/// The first file, and those after it that start at the same time.
pub fn first_and_copies<T>(files: impl Iterator<Item = T>, start_of: fn(&T) -> GpsTime) -> Vec<T> {
    let mut files = files.peekable();
    let start = files.peek().map(start_of);
    files
        .take_while(|file| Some(start_of(file)) == start)
        .collect()
}

impl dyn Dataset + '_ {
    /// The files that overlap `span`. They count as complete if their nominal spans leave no gap in it.
    pub fn covering(&self, span: &Span) -> Result<Arc<dyn Members>> {
        let members = self.select(Which::Overlapping(span.clone()))?;
        if NominalSpans::new(&*members).cover(span) {
            members.mark_complete();
        }
        Ok(members)
    }
}
