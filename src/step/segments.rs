//! `during=X` and `outside=X`: the times at which a flag or the state of a channel holds, or is known not to.
//!
//! A sample of a state channel tells of the time until the next. Its gaps, its padding and its NaN tell nothing.

use std::ops::Range;
use std::sync::Arc;

use super::Step;
use super::finder::{NameFinder, channels_covering};
use super::input::{
    require_order, require_room_for_runs, require_true_gaps_in, rows_at, time_of, unfit,
};
use super::name::{Criterion, Keeping};
use super::runs::runs_where;
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    Axis, ChannelGroup, Flag, SampledTime, Series, SeriesKind, Span, SpanSet, object,
};
use gwfs_runtime::Runtime;
use gwfs_slice::Name;

#[derive(Clone, Copy)]
pub struct Selector<'a> {
    /// That of the step.
    pub name: &'a str,
    pub(super) keeping: Keeping,
    pub(super) criterion: &'a Criterion,
}

/// Both are sure only within the times that were asked about.
pub struct Verdicts {
    pub kept: SpanSet,
    pub known: SpanSet,
}

impl Selector<'_> {
    /// Reads the criterion at these times, and at no others.
    pub fn judge(
        self,
        runtime: &Arc<Runtime>,
        finder: &dyn NameFinder,
        times: &SpanSet,
    ) -> Result<Verdicts> {
        let flag = match (times.extent(), self.criterion) {
            (None, _) => self.require_name(finder).map(|()| Arc::default())?,
            (Some(span), Criterion::Flag(name)) => finder.flag(name, &span)?,
            (Some(span), Criterion::State(name, test)) => {
                let found = channels_covering(finder, &[name], &span)?;
                Arc::new(flag_of_state(runtime, &found[0][0], test, times)?)
            }
        };
        // A segment that is lost would pass for a time at which the flag does not hold.
        flag.problems.require_none()?;
        let kept = match self.keeping {
            Keeping::During => flag.known.within(&flag.active),
            Keeping::Outside => flag.known.without(&flag.active),
        };
        let known = flag.known.clone();
        Ok(Verdicts { kept, known })
    }

    pub(super) fn require_name(self, finder: &dyn NameFinder) -> Result<()> {
        match self.criterion {
            Criterion::Flag(name) => finder.require_flag(name),
            Criterion::State(name, _) => finder.require_channel(name, None),
        }
    }

    pub(super) fn apply(
        self,
        runtime: &Arc<Runtime>,
        finder: &dyn NameFinder,
        group: &ChannelGroup,
    ) -> Result<ChannelGroup> {
        let failure = |error: Error| error.of_entry(&group.name(), self.name);
        let mut times = SpanSet::default();
        for channel in &group.channels {
            times.extend(times_in_question(channel).map_err(failure)?.spans());
        }
        let verdicts = self.judge(runtime, finder, &times).map_err(failure)?;
        require_room_for_runs(runtime, group.channels.len(), &verdicts.kept.within(&times))
            .map_err(failure)?;
        let keep = |channel| self.keep(channel, &verdicts).map_err(failure);
        let channels = group.channels.iter().map(keep).collect::<Result<_>>()?;
        Ok(ChannelGroup { channels })
    }

    fn keep(self, series: &Series, verdicts: &Verdicts) -> Result<Series> {
        let unknown = times_in_question(series)?.without(&verdicts.known);
        let Some(mut kept) = only_in(series, &verdicts.kept) else {
            let seconds: f64 = unknown.spans().map(|span| span.end.since(span.start)).sum();
            let doubt = match seconds > 0.0 {
                true => format!("; for {seconds} s it is unknown whether that holds"),
                false => String::new(),
            };
            return Err(Error::no_data(format_args!("it keeps no sample{doubt}")));
        };
        kept.add_step(&object!("name": self.name));
        kept.note_unknown_times(&unknown);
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

/// `test` is the name of a step that gives 0 or 1.
fn flag_of_state(
    runtime: &Arc<Runtime>,
    state: &Series,
    test: &str,
    times: &SpanSet,
) -> Result<Flag> {
    let test = Step::named(&Name::parse(test)?)?.expect("it was made as a step");
    test.check(state)?;
    require_true_gaps_in(state, times)?;
    let mut known = rows_at(state, times, SampledTime::rows_lasting_into);
    let mut state = gwfs_slice::without_other_rows(state, &known);
    if !state.dtype().is_integer() {
        known = runs_where(runtime, &state, |parts| !parts[0].is_nan())?;
        state = gwfs_slice::without_other_rows(&state, &known);
    }
    let verdicts = test.apply(runtime, &Arc::new(state))?;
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
