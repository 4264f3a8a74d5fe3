//! Which files claim which times, by their names or by a list. Making it opens no file.

use super::Members;
use crate::base::gauge::Charge;
use crate::model::{GpsTime, Span};

pub struct Claim {
    pub member: usize,
    /// It is never empty.
    pub span: Span,
}

pub struct Timeline {
    /// In order of their starts.
    pub claims: Vec<Claim>,
    /// The latest end of each claim and all before it. Unlike the ends themselves, these can be bisected.
    latest_ends: Vec<GpsTime>,
    _charge: Charge,
}

impl Timeline {
    pub fn new(members: &dyn Members) -> Self {
        let mut claims = Vec::with_capacity(members.len());
        for member in 0..members.len() {
            if let Some(Span { start, end }) = members.span(member) {
                claims.push(Claim {
                    member,
                    span: start..end.max(start.plus_nanos(1)),
                });
            }
        }
        claims.sort_by_key(|claim| claim.span.start);
        let mut latest_ends = Vec::with_capacity(claims.len());
        let mut latest = GpsTime::MIN;
        for claim in &claims {
            latest = latest.max(claim.span.end);
            latest_ends.push(latest);
        }
        let _charge = members
            .runtime()
            .memory
            .charge(size_of_val(&claims[..]) + size_of_val(&latest_ends[..]));
        Self {
            claims,
            latest_ends,
            _charge,
        }
    }

    /// The latest end of any claim.
    pub fn end(&self) -> GpsTime {
        self.latest_ends.last().map_or(GpsTime::MIN, |end| *end)
    }

    /// The claims on any time in `span`, in order of their starts.
    pub fn overlapping(&self, span: &Span) -> Vec<&Claim> {
        let end = self
            .claims
            .partition_point(|claim| claim.span.start < span.end);
        let first = self
            .latest_ends
            .partition_point(|latest| *latest <= span.start)
            .min(end);
        self.claims[first..end]
            .iter()
            .filter(|claim| claim.span.end > span.start)
            .collect()
    }

    /// The nearest claims that end before `time`: one file, and its copies.
    pub fn just_before(&self, time: GpsTime) -> Vec<&Claim> {
        let started = &self.claims[..self.claims.partition_point(|claim| claim.span.start < time)];
        let ended = started.iter().rev().filter(|claim| claim.span.end <= time);
        with_copies(ended)
    }

    /// The nearest claims that start at or after `time`: one file, and its copies.
    pub fn just_after(&self, time: GpsTime) -> Vec<&Claim> {
        let first = self.claims.partition_point(|claim| claim.span.start < time);
        with_copies(self.claims[first..].iter())
    }
}

fn with_copies<'a>(claims: impl Iterator<Item = &'a Claim>) -> Vec<&'a Claim> {
    let mut claims = claims.peekable();
    let Some(start) = claims.peek().map(|nearest| nearest.span.start) else {
        return Vec::new();
    };
    claims
        .take_while(|claim| claim.span.start == start)
        .collect()
}
