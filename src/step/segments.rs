//! `during=X` and `outside=X`: the times at which a flag or the state of a channel holds, or is known not to.
//!
//! A sample of a state channel tells of the time until the next. Its gaps, its padding and its NaN tell nothing.

use std::ops::Range;
use std::slice::from_ref;
use std::sync::Arc;

use super::bit::Test;
use super::context::InputKind;
use super::input::{
    ordered_time, real_signal, require_memory_for_runs, require_order, require_time,
    require_true_gaps_in, rows_at, time_of, unfit,
};
use super::lookup::{Lookup, windows_covering};
use super::runs::runs_where;
use super::{Context, Reference, Step};
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    ADVICE_ON_UNKNOWN_TIMES, ALL_TIME, Axis, ChannelGroup, Flag, GpsTime, SampledTime, Series,
    SeriesKind, Span, SpanSet, object,
};
use gwfs_runtime::Runtime;

/// `during=X` or `outside=X`.
pub struct Segments {
    pub keeping: Keeping,
    pub criterion: Criterion,
    pub padding: Padding,
}

#[derive(Clone, Copy)]
pub enum Keeping {
    During,
    Outside,
}

/// The X of `during=X`.
pub enum Criterion {
    /// A flag, as the [`Lookup`] finds it by this name.
    Flag(String, Known),
    /// A state channel, and the test that its samples must pass.
    State(String, Test),
}

/// The times at which a flag counts as known.
#[derive(Clone, Copy, PartialEq)]
pub enum Known {
    /// The times that its documents state.
    AsStated,
    /// All times, for `FLAG=active`.
    Always,
}

/// What `pad=` adds to the start and to the end of each segment.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Padding {
    pub start_nanos: i64,
    pub end_nanos: i64,
}

impl Padding {
    /// A segment that shrinks to nothing is dropped, and segments that come to overlap are joined.
    fn applied_to(self, segments: &SpanSet) -> SpanSet {
        let pad = |span: Span| {
            span.start.plus_nanos(self.start_nanos)..span.end.plus_nanos(self.end_nanos)
        };
        segments.spans().map(pad).collect()
    }

    /// The padding that turns some times into all those whose segments can reach them.
    fn reach(self) -> Self {
        Self {
            start_nanos: -self.start_nanos.max(self.end_nanos).max(0),
            end_nanos: -self.start_nanos.min(self.end_nanos).min(0),
        }
    }
}

/// What a criterion says of the times that were asked about. Of other times it may say anything.
pub struct Verdicts {
    /// The times that the step keeps.
    pub kept: SpanSet,
    /// The times at which the criterion is known.
    pub known: SpanSet,
}

impl Step for Segments {
    fn input_span(&self, _: &Series, output: &Span) -> Result<Span> {
        Ok(output.clone())
    }

    fn final_until(&self, context: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        let lookup = context.require_lookup()?;
        let criterion_end = match &self.criterion {
            Criterion::Flag(name, _) => lookup.end_of_flag(name, context.requested)?,
            Criterion::State(name, _) => {
                lookup.end_of_channels(from_ref(name), context.requested)?
            }
        };
        Ok(input_final.min(criterion_end.plus_nanos(-self.padding.reach().end_nanos)))
    }

    fn apply(&self, context: &Context, mut input: ChannelGroup) -> Result<ChannelGroup> {
        // The criterion is read at all times that the input has, and a window of whole files may be much longer than a slice.
        for channel in &mut input.channels {
            if context.input_kind == InputKind::Window
                && let Ok(time) = ordered_time(channel)
            {
                *channel = gwfs_slice::rows(channel, time.rows_lasting_into(context.input_span));
            }
        }
        self.keep_in_each(context, &input)
            .map_err(|cause| context.failure(&input.name(), &cause))
    }

    fn templates(&self, _: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        Ok(input)
    }

    fn reference(&self) -> Option<Reference<'_>> {
        Some(Reference::Segments(self))
    }
}

impl Segments {
    /// Reads the criterion at these times and as far around them as the padding reaches, and at no others.
    pub fn judge(
        &self,
        runtime: &Arc<Runtime>,
        lookup: &dyn Lookup,
        times: &SpanSet,
    ) -> Result<Verdicts> {
        let times = &self.padding.reach().applied_to(times);
        let flag = match (times.extent(), &self.criterion) {
            (None, _) => self.require_name(lookup).map(|()| Arc::default())?,
            (Some(span), Criterion::Flag(name, _)) => lookup.flag(name, &span)?,
            (Some(span), Criterion::State(name, test)) => {
                let found = windows_covering(lookup, from_ref(name), &span, &span)?;
                Arc::new(flag_of_state(runtime, &found[0][0], test, times)?)
            }
        };
        // A segment that is lost would pass for a time at which the flag does not hold.
        flag.problems.require_none()?;
        let mut known = match self.criterion {
            Criterion::Flag(_, Known::Always) => SpanSet::from_iter([ALL_TIME]),
            _ => flag.known.clone(),
        };
        let holding = self.padding.applied_to(&known.within(&flag.active));
        known.extend(holding.spans());
        let kept = match self.keeping {
            Keeping::During => holding,
            Keeping::Outside => known.without(&holding),
        };
        Ok(Verdicts { kept, known })
    }

    /// The words that end the error for a result of which nothing is left, if some of its times are `unknown`.
    pub fn remark_on(&self, unknown: &SpanSet) -> String {
        let Some(extent) = unknown.extent() else {
            return String::new();
        };
        let nanos = unknown
            .spans()
            .map(|span| i128::from(span.end.0) - i128::from(span.start.0));
        let seconds = GpsTime::from_nanos(nanos.sum()).short();
        let (start, end) = (extent.start.short(), extent.end.short());
        let advice = self.advice_on_unknown_times();
        format!(
            "; for {seconds} s it is unknown whether the segments hold, between {start} and {end}{advice}"
        )
    }

    /// The words that end an error about unknown times: how to keep those times, where there is a way.
    pub fn advice_on_unknown_times(&self) -> String {
        match self.criterion {
            Criterion::Flag(..) => format!("; {ADVICE_ON_UNKNOWN_TIMES}"),
            Criterion::State(..) => String::new(),
        }
    }

    /// Fails if there is no such flag or channel at any time.
    pub fn require_name(&self, lookup: &dyn Lookup) -> Result<()> {
        match &self.criterion {
            Criterion::Flag(name, _) => lookup.require_flag(name),
            Criterion::State(name, _) => lookup.require_channel(name),
        }
    }

    fn keep_in_each(&self, context: &Context, group: &ChannelGroup) -> Result<ChannelGroup> {
        if context.input_kind == InputKind::Loaded {
            require_time(group)?;
        }
        let mut times = SpanSet::default();
        for channel in &group.channels {
            times.extend(times_in_question(channel)?.spans());
        }
        let verdicts = self.judge(context.runtime, context.require_lookup()?, &times)?;
        let kept_times = verdicts.kept.within(&times);
        require_memory_for_runs(context.runtime, group.channels.len(), &kept_times)?;
        let keep = |channel| self.keep(context.name, channel, &verdicts);
        let channels = group.channels.iter().map(keep).collect::<Result<_>>()?;
        Ok(ChannelGroup { channels })
    }

    fn keep(&self, step_name: &str, series: &Series, verdicts: &Verdicts) -> Result<Series> {
        let unknown = times_in_question(series)?.without(&verdicts.known);
        let Some(mut kept) = only_in(series, &verdicts.kept) else {
            let remark = self.remark_on(&unknown);
            return Err(Error::no_samples(format_args!(
                "the step keeps no sample{remark}"
            )));
        };
        kept.add_step(&object!("name": step_name));
        kept.change_omissions(&|omissions| omissions.add_unknown_times(&unknown));
        Ok(kept)
    }
}

fn times_in_question(series: &Series) -> Result<SpanSet> {
    match &series.axes()[0] {
        Axis::Sampled(time) => require_order(time).map(|_| series.recorded_times()),
        Axis::Stamps(blocks) => {
            let spans = blocks
                .times
                .iter()
                .map(|start| *start..start.plus_nanos(blocks.span.max(1)));
            Ok(spans.collect())
        }
        _ => Err(unfit("segments are for a series in time, SFTs, or a table")),
    }
}

/// A sample counts by its own time, and a block only if all of it lies in `times`. None if nothing is left.
fn only_in(series: &Series, times: &SpanSet) -> Option<Series> {
    if let Axis::Stamps(blocks) = &series.axes()[0] {
        let numbered = blocks.times.iter().zip(0..);
        let kept = numbered
            .filter(|(start, _)| times.covers(&(**start..start.plus_nanos(blocks.span.max(1)))));
        let rows = Vec::from_iter(kept.map(|(_, row)| row..row + 1));
        return (!rows.is_empty()).then(|| gwfs_slice::without_other_blocks(series, blocks, &rows));
    }
    let rows = match series.kind() {
        // Padding has put the blocks on a grid.
        SeriesKind::FourierBins { .. } => rows_at(series, times, rows_wholly_in),
        _ => rows_at(series, times, SampledTime::rows_in),
    };
    (!rows.is_empty()).then(|| gwfs_slice::without_other_rows(series, &rows))
}

fn rows_wholly_in(time: &SampledTime, span: &Span) -> Range<u64> {
    let last_start = span.end.plus(-time.interval.seconds());
    time.rows_in(&(span.start..last_start.plus_nanos(1)))
}

/// The state channel at these times as a flag, which is active where the samples pass the test.
fn flag_of_state(
    runtime: &Arc<Runtime>,
    state: &Series,
    test: &Test,
    times: &SpanSet,
) -> Result<Flag> {
    real_signal(state).map_err(|cause| cause.about(state.name()))?;
    require_true_gaps_in(state, times)?;
    let mut known = rows_at(state, times, SampledTime::rows_lasting_into);
    let mut state = gwfs_slice::without_other_rows(state, &known);
    if !state.dtype().is_integer() {
        known = runs_where(runtime, &state, |parts| !parts[0].is_nan())?;
        state = gwfs_slice::without_other_rows(&state, &known);
    }
    let state = Arc::new(state);
    let verdicts = test
        .verdicts(&state)
        .map_err(|cause| cause.about(state.name()))?;
    let active = runs_where(runtime, &verdicts, |parts| parts[0] != 0.0)?;
    let spans = active
        .into_iter()
        .map(|rows| time_of(&verdicts).span_of(rows));
    Ok(Flag {
        active: spans.collect(),
        known: verdicts.covered_times(),
        ..Flag::default()
    })
}
