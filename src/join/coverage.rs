//! Joining channels across files whose names tell what they cover. A file is opened when its samples are read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::{Members, Span, dataset};
use crate::base::error::{Error, ErrorKind, Problems, Result};
use crate::memory::{Charge, ObjectKey};
use crate::model::{
    Axis, EntryNames, LazyDirectories, NANOS, Node, PiecewiseSeries, SampledTime, Samples, Series, Ticks,
    for_spans, object,
};
use crate::runtime::unique_id;

/// How many files at either end are tried for one that opens.
const TRIES: usize = 8;

/// Which file answers for which time: disjoint spans, in order.
struct Coverage {
    members: Arc<dyn Members>,
    spans: Vec<(Span, usize)>,
    _charge: Charge,
}

pub fn join_by_coverage(members: &Arc<dyn Members>) -> Result<Node> {
    let (named, all) = (members.clone(), members.clone());
    let mut folder = dataset(members, move |member| Ok(named.span(member)));
    folder.add("channels", Node::lazy(move || Coverage::new(&all).channels()));
    Ok(folder.into())
}

impl Coverage {
    /// Where files overlap, the first in path order wins.
    fn new(members: &Arc<dyn Members>) -> Arc<Self> {
        let mut files: Vec<(Span, usize)> =
            (0..members.len()).filter_map(|member| Some((members.span(member)?, member))).collect();
        files.sort_by_key(|(span, _)| span.start);
        let mut edges: Vec<_> = files.iter().flat_map(|(span, _)| [span.start, span.end]).collect();
        edges.sort();
        edges.dedup();
        let (mut files, mut open, mut spans) =
            (files.into_iter().peekable(), BinaryHeap::new(), Vec::<(Span, usize)>::new());
        for pair in edges.windows(2) {
            while let Some((span, member)) = files.next_if(|(span, _)| span.start <= pair[0]) {
                open.push(Reverse((member, span.end)));
            }
            while open.peek().is_some_and(|Reverse((_, end))| *end <= pair[0]) {
                open.pop();
            }
            match (open.peek(), spans.last_mut()) {
                (Some(Reverse((member, _))), Some((span, last))) if member == last => span.end = pair[1],
                (Some(Reverse((member, _))), _) => spans.push((pair[0]..pair[1], *member)),
                (None, _) => {}
            }
        }
        let _charge = members.runtime().cache.charge(size_of_val(&spans[..]));
        Arc::new(Self { members: members.clone(), spans, _charge })
    }

    fn channels_at(&self, place: usize) -> Result<Node> {
        self.members.open(self.spans[place].1)?.child("channels")
    }

    /// The channels of the first and of the last file.
    fn channels(self: Arc<Self>) -> Result<Node> {
        let all = 0..self.spans.len();
        let readable = |place: &usize| self.channels_at(*place).is_ok();
        let (first, last) = (all.clone().take(TRIES).find(readable), all.rev().take(TRIES).find(readable));
        let Some(ends) = first.or(last).zip(last.or(first)) else {
            let cause = self.spans.first().and_then(|_| self.channels_at(0).err());
            return Err(
                cause.map_or_else(|| Error::damaged("the names of the files cover no time"), as_damage)
            );
        };
        let mut names = EntryNames::default();
        for place in [ends.0, ends.1] {
            self.channels_at(place)?.names()?.iter().for_each(|name| names.include_entry(name));
        }
        let (charge, names) = (self.members.runtime().cache.charge(names.footprint()), Arc::new(names));
        Ok(LazyDirectories::named(names.clone(), move |number| {
            let _held = &charge;
            self.channel(names.get(number), ends)
        }))
    }

    /// A channel in one file, as its uniform parts.
    fn parts_in(&self, member: usize, channel: &str) -> Result<Vec<Series>> {
        let lacks =
            |cause: &str| Error::damaged(format_args!("{}: {channel}: {cause}", self.members.path(member)));
        let channels =
            self.members.open(member).and_then(|file| file.child("channels")).map_err(as_damage)?;
        let parts =
            match channels.child(channel).map_err(|_| lacks("the file has no such channel"))?.open()? {
                Node::Series(series) => vec![(*series).clone()],
                Node::Piecewise(patchwork) => patchwork.parts.clone(),
                _ => Vec::new(),
            };
        let even = |part: &Series| part.sampled().is_some_and(|axis| axis.len() > 0);
        let parts: Vec<Series> = parts.into_iter().filter(even).collect();
        if parts.is_empty() {
            return Err(lacks("only evenly sampled numbers are joined; look for this channel in each file"));
        }
        Ok(parts)
    }

    fn channel(self: &Arc<Self>, channel: &str, (first, last): (usize, usize)) -> Result<Node> {
        let model = |place: usize| {
            self.parts_in(self.spans[place].1, channel).map(|mut parts| (place, parts.swap_remove(0)))
        };
        let (mut current, last) = match (model(first), model(last)) {
            (Ok(first), Ok(last)) => (first, last),
            (Ok(only), Err(_)) | (Err(_), Ok(only)) => (only.clone(), only),
            (Err(error), Err(_)) => return Err(error),
        };
        // If type or rate differs between the ends, bisection finds where it changes.
        let (mut parts, mut from) = (Vec::new(), 0);
        while !current.1.same_layout(&last.1) {
            let (mut low, mut high) = (current.0, last.clone());
            while high.0 - low > 1 {
                let middle = low.midpoint(high.0);
                match model(middle) {
                    Ok(found) if !found.1.same_layout(&current.1) => high = found,
                    _ => low = middle,
                }
            }
            parts.extend(self.part(channel, &current, from..high.0));
            (from, current) = (high.0, high);
        }
        parts.extend(self.part(channel, &current, from..self.spans.len()));
        let mut info = object!("name": current.1.name);
        info.extend(current.1.info.get("kind").map(|kind| ("kind".into(), kind.clone())));
        Ok(Node::Piecewise(Arc::new(PiecewiseSeries { info, parts, problems: Problems::default() })))
    }

    /// The spans numbered `places` as one series like `model`.
    fn part(
        self: &Arc<Self>,
        channel: &str,
        (place, model): &(usize, Series),
        places: Range<usize>,
    ) -> Option<Series> {
        let (own, member) = (model.sampled()?, self.spans[*place].1);
        let (step, named) = (own.step, self.members.span(member)?);
        // A channel may lag its frames by a constant. Anything else would be a file that belies its name.
        let lag = own.runs[0].start - step.instant(named.start);
        let fills_file =
            step.whole_steps(step.instant(named.start), step.instant(named.end)) == Some(own.len().into());
        let lag = if fills_file && lag.abs() < step.nanosecond() * i128::from(NANOS) {
            lag
        } else {
            lag.rem_euclid(step.ticks())
        };
        let runs = self.spans[places].chunk_by(|a, b| a.0.end == b.0.start).map(|run| {
            let (start, end) = (step.instant(run[0].0.start), step.instant(run[run.len() - 1].0.end));
            (start + lag, step.steps_to(start + lag.rem_euclid(step.ticks()), end).clamp(0, 1 << 50) as u64)
        });
        let mut total = 0;
        let fits = |(_, rows): &(Ticks, u64)| {
            total += rows;
            total < 1 << 60
        };
        let axis = SampledTime::new(step, runs.take_while(fits));
        let joined = |model: &Series, companion| {
            let mut series = Series { extras: Vec::new(), companions: Vec::new(), ..model.clone() };
            let ends =
                axis.runs.iter().map(|run| run.row_range().end.saturating_mul(model.stride(0))).collect();
            let (coverage, channel, id) = (self.clone(), channel.to_owned(), unique_id());
            let reader = Joined {
                coverage,
                channel,
                companion,
                model: series.clone(),
                axis: axis.clone(),
                ends,
                lag,
                id,
            };
            (series.axes[0], series.samples) = (Axis::Sampled(axis.clone()), Arc::new(reader));
            series.origin = series.origin.map(|origin| origin.joined());
            // Validity is told by each file for itself.
            series.info.shift_remove("validity");
            series.info.insert("described_by".into(), self.members.path(member).into());
            series
        };
        let mut series = joined(model, None);
        series.companions =
            model.companions.iter().map(|(name, model)| (*name, joined(model, Some(*name)))).collect();
        Some(series)
    }
}

/// A member that is gone or closed is a failure of the join, not a missing entry of it.
fn as_damage(error: Error) -> Error {
    if error.kind() == ErrorKind::NotFound { Error::damaged(error) } else { error }
}

struct Joined {
    coverage: Arc<Coverage>,
    channel: String,
    companion: Option<&'static str>,
    model: Series,
    axis: SampledTime,
    /// The byte at which each run ends.
    ends: Vec<u64>,
    lag: i128,
    id: u64,
}

impl Joined {
    fn parts(&self, member: usize) -> Result<Arc<Vec<Series>>> {
        self.coverage.members.runtime().cache.object(
            &ObjectKey::Numbered(self.id, "member", member as u64),
            || {
                let parts = self.coverage.parts_in(member, &self.channel)?;
                let Some(name) = self.companion else { return Ok(parts) };
                Ok(parts.iter().filter_map(|part| part.companion(name).cloned()).collect())
            },
        )
    }

    /// The samples that hold `instant`, its row in them, and how many rows they give from there.
    fn locate(&self, instant: Ticks) -> Result<(Arc<dyn Samples>, u64, u64)> {
        let (step, Coverage { spans, members, .. }) = (self.axis.step, &*self.coverage);
        let place = spans
            .partition_point(|(span, _)| step.instant(span.end) + self.lag <= instant)
            .min(spans.len() - 1);
        let find = |(span, member): &(Span, usize)| -> Result<Option<_>> {
            let in_span = step.steps_to(instant, step.instant(span.end) + self.lag).max(1);
            Ok(self.parts(*member)?.iter().filter(|part| part.same_layout(&self.model)).find_map(|part| {
                let runs = &part.sampled()?.runs;
                let run =
                    runs[..runs.partition_point(|run| run.start < instant + step.nanosecond())].last()?;
                let row =
                    step.whole_steps(run.start, instant).filter(|row| (0..run.rows.into()).contains(row))?;
                Some((
                    part.samples.clone(),
                    run.first_row + row as u64,
                    (i128::from(run.rows) - row).min(in_span) as u64,
                ))
            }))
        };
        // Names are rounded outward to whole seconds, so the next file may be the one that has it.
        let covers = |(_, member): &&(Span, usize)| {
            members.span(*member).is_some_and(|span| step.instant(span.start) <= instant)
        };
        let found = match (find(&spans[place])?, spans.get(place + 1).filter(covers)) {
            (None, Some(next)) => find(next)?,
            (found, _) => found,
        };
        found.ok_or_else(|| {
            let (path, rate, dtype) = (members.path(spans[place].1), step.rate(), self.model.dtype.name());
            let (channel, time) = (&self.channel, step.time(instant));
            Error::damaged(format_args!("{path}: {channel}: the name covers {time}, but the file has no {dtype} sample at {rate} Hz there"))
        })
    }

    /// Calls `each(samples, offset in them, length)` for the pieces of `len` bytes at `offset` in a run.
    fn pieces(
        &self,
        run: usize,
        offset: u64,
        len: u64,
        mut each: impl FnMut(&dyn Samples, u64, u64) -> Result<()>,
    ) -> Result<()> {
        let (stride, mut at) = (self.model.stride(0), offset);
        while at < offset + len {
            let (samples, row, rows) =
                self.locate(self.axis.step.after(self.axis.runs[run].start, (at / stride).into()))?;
            let taken = (rows * stride - at % stride).min(offset + len - at);
            each(&*samples, row * stride + at % stride, taken)?;
            at += taken;
        }
        Ok(())
    }
}

impl Samples for Joined {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_spans(&self.ends, offset, out, |run, offset, mut out| {
            self.pieces(run, offset, out.len() as u64, |samples, from, len| {
                samples.read(from, out.split_off_mut(..len as usize).unwrap_or_default())
            })
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        let run = self.ends.partition_point(|&end| end <= range.start);
        let (Some(&end), start) =
            (self.ends.get(run), run.checked_sub(1).map_or(0, |before| self.ends[before]))
        else {
            return;
        };
        // Opening many small files would hold up the reader whom this is meant to speed.
        let mut files = 0..TRIES;
        let hint = |samples: &dyn Samples, from, len| {
            samples.prefetch(from..from + len);
            files.next().map(drop).ok_or_else(|| Error::no_data("enough"))
        };
        self.pieces(run, range.start - start, range.end.min(end) - range.start, hint).ok();
    }

    fn verified(&self, gathered: bool) -> bool {
        self.model.samples.verified(gathered)
    }
}
