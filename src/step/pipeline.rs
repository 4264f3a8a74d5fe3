//! The names of a path from the first that refers to another channel or a flag.
//!
//! On a joined channel they are taken as [`Stepped`](super::Stepped) takes one step: on an excerpt, with enough to spare at
//! both ends. For `A/with=B/resample=16/100..110`, the pipeline asks its finder for some 80..130 of A and of B, cuts both
//! to the times that they share, resamples each, and slices that. On a series that is at hand there is nothing to spare.

use std::sync::Arc;

use super::Step;
use super::finder::{NameFinder, channels_covering};
use super::group::{self, companions_of_group, slice_of_group};
use super::input::{ordered_time, require_true_gaps_in, unfit};
use super::name::Operation;
use super::segments::Selector;
use super::stepped::{ExcerptStep, newest};
use super::trend::STATISTICS;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{ChannelGroup, GpsTime, Node, Series, SeriesKind, Span, SpanSet, widened};
use gwfs_runtime::Runtime;
use gwfs_slice::{Name, Slice};

const ALL_TIME: Span = GpsTime::MIN..GpsTime::MAX;

enum Stage {
    /// Those that follow each other are looked for together, so that each file is surveyed once.
    With(Vec<String>),
    Step(Step),
    Statistic(String),
}

pub struct Pipeline<'a> {
    runtime: &'a Arc<Runtime>,
    finder: &'a dyn NameFinder,
    stages: Vec<Stage>,
    /// For messages.
    first_name: String,
}

impl<'a> Pipeline<'a> {
    /// Each name is a step or a statistic of a trend. There is at least one.
    pub fn new(
        runtime: &'a Arc<Runtime>,
        finder: &'a dyn NameFinder,
        names: &[String],
    ) -> Result<Self> {
        let mut stages = Vec::new();
        for name in names {
            let step = Step::named(&Name::parse(name)?)?;
            match (step.as_ref().map(|step| &step.operation), stages.last_mut()) {
                (Some(Operation::With(channel)), Some(Stage::With(earlier))) => {
                    earlier.push(channel.clone())
                }
                (Some(Operation::With(channel)), _) => {
                    stages.push(Stage::With(vec![channel.clone()]))
                }
                _ => stages.push(step.map_or_else(|| Stage::Statistic(name.clone()), Stage::Step)),
            }
        }
        Ok(Self {
            runtime,
            finder,
            stages,
            first_name: names[0].clone(),
        })
    }

    /// Whether a name after these could be a further stage, which a slice may follow.
    pub fn could_take(&self, name: &str) -> Result<bool> {
        if let Some(step) = Step::named(&Name::parse(name)?)? {
            return Ok(!step.is_spectrum());
        }
        let is_trend = |outline: &Series| matches!(outline.kind(), SeriesKind::Trend);
        Ok(STATISTICS.contains(&name) && self.outlines(&self.stages)?.iter().all(is_trend))
    }

    /// Fails if the last name could not be taken even on channels without gaps.
    pub fn check_last(&self) -> Result<()> {
        match self.stages.last() {
            Some(Stage::With(names)) => self
                .finder
                .require_channel(&names[names.len() - 1], self.span_at_hand()?.as_ref()),
            Some(Stage::Step(step)) if let Some(selector) = step.selector() => {
                selector.require_name(self.finder)
            }
            _ => self.outlines(&self.stages).map(drop),
        }
    }

    pub fn whole(&self) -> Result<Node> {
        let span = self.span_at_hand()?.unwrap_or(ALL_TIME);
        Ok(self.finished(self.excerpt(&self.stages, &span)?))
    }

    /// The channels after all the stages. Only what lies in `span` is sure to be as in the whole.
    pub fn channels_in(&self, span: &Span) -> Result<ChannelGroup> {
        self.excerpt(&self.stages, span)
    }

    /// Stand-ins for those channels, with their types and rates. Their samples must not be read.
    pub fn outline(&self) -> Result<ChannelGroup> {
        let channels = self.outlines(&self.stages)?;
        Ok(ChannelGroup { channels })
    }

    /// None for a joined channel.
    fn span_at_hand(&self) -> Result<Option<Span>> {
        if self.finder.subject_is_joined() {
            return Ok(None);
        }
        let subject = self.finder.subject(None)?;
        let no_time =
            || unfit("it is for a series in time").of_entry(&subject.name(), &self.first_name);
        subject.span().map(Some).ok_or_else(no_time)
    }

    /// None if it takes the whole to tell where `+S` counts from, or what grid to pad on.
    pub fn slice(&self, slice: &Slice) -> Result<Option<Node>> {
        let slice = match slice.counted_from(|| self.first_time()) {
            Err(error) if error.kind() == ErrorKind::NoData => return Ok(None),
            outcome => outcome?,
        };
        let group = match self.excerpt(&self.stages, &slice.reach()) {
            Err(error) if error.kind() == ErrorKind::NoData && slice.is_padded() => {
                return Ok(None);
            }
            outcome => outcome?,
        };
        Ok(Some(self.finished(slice_of_group(&group, &slice)?)))
    }

    /// Where the newest data end that all its channels have.
    pub fn end(&self) -> Result<GpsTime> {
        let last_claimed = span_of(&self.finder.subject(None)?).end;
        let newest = newest(last_claimed, |span| self.excerpt(&self.stages, span))?;
        let ends = newest.channels.iter().filter_map(Series::span);
        Ok(ends.map(|span| span.end).fold(GpsTime::MAX, GpsTime::min))
    }

    /// Fails with `NoData` if the first sample is not where channels without gaps would have it.
    fn first_time(&self) -> Result<GpsTime> {
        let outlines = self.outlines(&self.stages)?;
        let starts = outlines
            .iter()
            .filter_map(Series::span)
            .map(|span| span.start);
        let expected = starts.fold(GpsTime::MIN, GpsTime::max);
        let beginning = self.excerpt(&self.stages, &(GpsTime::MIN..expected.plus(1.0)))?;
        Ok(span_of(&beginning).start)
    }

    fn finished(&self, mut group: ChannelGroup) -> Node {
        for channel in &mut group.channels {
            channel.forget_surroundings();
        }
        match group.channels.len() {
            1 => group.channels.remove(0).into(),
            _ => group.into(),
        }
    }

    fn outlines(&self, stages: &[Stage]) -> Result<Vec<Series>> {
        let mut group = self.finder.subject(None)?;
        for stage in stages {
            group.channels = match stage {
                Stage::With(names) => {
                    let names = Vec::from_iter(names.iter().map(String::as_str));
                    group::joined_by(group.clone(), &names, self.finder.channels(&names, None)?)?
                }
                Stage::Step(step) if step.selector().is_some() => continue,
                Stage::Step(step) => {
                    let steps = self.for_each_channel(step, group.channels)?;
                    steps.into_iter().map(|step| step.outline).collect()
                }
                Stage::Statistic(name) => statistic(&group, name)?.channels,
            };
        }
        Ok(group.channels)
    }

    fn for_each_channel(&self, step: &Step, outlines: Vec<Series>) -> Result<Vec<ExcerptStep>> {
        let prepare = |outline| ExcerptStep::new(self.runtime, step.clone(), outline);
        outlines.into_iter().map(prepare).collect()
    }

    /// Only what lies in `span` is sure to be as in the whole.
    fn excerpt(&self, stages: &[Stage], span: &Span) -> Result<ChannelGroup> {
        let Some((last, before)) = stages.split_last() else {
            let subject = self.finder.subject(Some(span))?;
            if self.finder.subject_is_joined() {
                require_true_gaps_in(&subject.channels[0], &SpanSet::from_iter([span.clone()]))?;
            }
            return Ok(subject);
        };
        match last {
            Stage::With(names) => self.with_more(before, names, span),
            Stage::Step(step) => match step.selector() {
                Some(selector) => self.in_segments(before, selector, span),
                None => self.stepped(before, step, span),
            },
            Stage::Statistic(name) => statistic(&self.excerpt(before, span)?, name),
        }
    }

    fn with_more(&self, before: &[Stage], names: &[String], span: &Span) -> Result<ChannelGroup> {
        let names = Vec::from_iter(names.iter().map(String::as_str));
        // These are asked for first, as the finder surveys the subject along with them.
        let added = channels_covering(self.finder, &names, span)?;
        let own = self.excerpt(before, span)?;
        let own_name = own.name();
        let failure =
            |error: Error| error.of_entry(&own_name, &format!("with={}", names[names.len() - 1]));
        let wanted = own
            .shared_times()
            .within(&SpanSet::from_iter([span.clone()]));
        for channel in added.iter().flatten() {
            require_true_gaps_in(channel, &wanted).map_err(failure)?;
        }
        let channels = group::joined_by(own, &names, added).map_err(failure)?;
        group::over_shared_times(self.runtime, channels).map_err(failure)
    }

    fn in_segments(
        &self,
        before: &[Stage],
        selector: Selector,
        span: &Span,
    ) -> Result<ChannelGroup> {
        let mut input = self.excerpt(before, span)?;
        // The criterion is read at all times that the input has, and a file may be much longer than a slice.
        for channel in &mut input.channels {
            if let Ok(time) = ordered_time(channel) {
                *channel = gwfs_slice::rows(channel, time.rows_lasting_into(span));
            }
        }
        selector.apply(self.runtime, self.finder, &input)
    }

    fn stepped(&self, before: &[Stage], step: &Step, span: &Span) -> Result<ChannelGroup> {
        let outlines = self.outlines(before)?;
        let each = self.for_each_channel(step, outlines)?;
        let reaches = each.iter().map(|own| own.usual_reach.input_for(span));
        let mut wanted = SpanSet::from_iter(reaches).extent().unwrap_or(span.clone());
        let mut input = self.excerpt(before, &wanted)?;
        // A pattern may match other channels at this time than at the start.
        let is_same =
            |(own, channel): (&ExcerptStep, &Series)| own.outline.name() == channel.name();
        if each.len() != input.channels.len() || !each.iter().zip(&input.channels).all(is_same) {
            let cause = Error::no_data(
                "the pattern matches other channels at other times; put the slice before the step",
            );
            return Err(step.failure(&input.name(), &cause));
        }
        let mut margin = 0.0;
        for (own, channel) in each.iter().zip(&input.channels) {
            margin = own
                .further_margin(channel)?
                .map_or(margin, |own| own.max(margin));
        }
        if margin > 0.0 {
            wanted = widened(&wanted, margin);
            input = self.excerpt(before, &wanted)?;
        }
        let name = input.name();
        let apply =
            |(own, channel): (&ExcerptStep, Series)| own.apply(self.runtime, channel, &wanted);
        let channels = each.iter().zip(input.channels).map(apply);
        group::after_step(self.runtime, channels.collect::<Result<_>>()?)
            .map_err(|error| step.failure(&name, &error))
    }
}

fn statistic(trends: &ChannelGroup, name: &str) -> Result<ChannelGroup> {
    companions_of_group(trends, name).ok_or_else(|| Error::not_found(name))
}

fn span_of(group: &ChannelGroup) -> Span {
    group
        .span()
        .expect("a step has a series in time, and gives samples")
}
