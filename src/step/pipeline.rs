//! The evaluator: it runs the stages of a path, one after another.
//!
//! On a joined channel it takes three passes. For `A/with=B/resample=16/100..110`:
//!
//! 1. Forward, with templates, to learn the channels and the rates that go into each stage.
//! 2. Backward, to learn the times that each stage needs: here some 80..130 of A and of B.
//! 3. Forward, with windows of those times. It cuts A and B to the times that they share, and resamples each.
//!
//! The slice is taken last. A series that is already loaded needs the third pass alone.

use std::sync::Arc;

use super::context::{Context, InputKind};
use super::group::slice_of_group;
use super::input::require_true_gaps_in;
use super::lookup::Lookup;
use super::{Reference, Stage};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_model::{
    ALL_TIME, ChannelGroup, ChannelSource, GpsTime, Series, Span, SpanSet, Surroundings, Windows,
};
use gwfs_runtime::Runtime;
use gwfs_slice::Slice;

/// The newest run may be too short for a filter. So its output is looked for ever further back, by these seconds.
const LOOK_BACK: [f64; 4] = [1.0, 64.0, 4096.0, 86_400.0];

/// The stages of one path, with all that stays the same from one pass to the next.
struct Pass<'a> {
    runtime: &'a Arc<Runtime>,
    lookup: Option<&'a dyn Lookup>,
    stages: &'a [Stage],
    requested: &'a Span,
    input_kind: InputKind,
}

impl<'a> Pass<'a> {
    fn context(&self, number: usize, input_span: &'a Span) -> Context<'a> {
        let names = self.stages[..=number].iter().map(|stage| &stage.name);
        Context {
            runtime: self.runtime,
            lookup: self.lookup,
            name: &self.stages[number].name,
            steps_key: digest(Vec::from_iter(names)),
            input_kind: self.input_kind,
            requested: self.requested,
            input_span,
        }
    }

    /// Takes every stage. `input_spans` has the times that each is given.
    fn apply(&self, mut group: ChannelGroup, input_spans: &'a [Span]) -> Result<ChannelGroup> {
        for (number, stage) in self.stages.iter().enumerate() {
            group = stage
                .step
                .apply(&self.context(number, &input_spans[number]), group)?;
        }
        // Samples that another channel has picked cannot be whitened by what lies around them.
        if has_references(self.stages) {
            for channel in &mut group.channels {
                channel.forget_surroundings();
            }
        }
        Ok(group)
    }

    /// The templates of what goes into each stage, for this template of the first input.
    fn inputs(&self, first: ChannelGroup) -> Result<Vec<ChannelGroup>> {
        let mut inputs = vec![first];
        for number in 1..self.stages.len() {
            inputs.push(self.output_of(number - 1, inputs[number - 1].clone())?);
        }
        Ok(inputs)
    }

    /// The templates of what comes out of one stage.
    fn output_of(&self, number: usize, input: ChannelGroup) -> Result<ChannelGroup> {
        let context = self.context(number, self.requested);
        self.stages[number].step.templates(&context, input)
    }

    /// The time before which the output of the last stage is final. `inputs` are from [`Self::inputs`].
    fn final_until(&self, inputs: &[ChannelGroup], mut until: GpsTime) -> Result<GpsTime> {
        for (number, stage) in self.stages.iter().enumerate() {
            let context = self.context(number, self.requested);
            // A step that names others cuts all channels alike, so one channel answers for the group.
            let channels = match stage.step.reference() {
                Some(_) => &inputs[number].channels[..1],
                None => &inputs[number].channels,
            };
            let input_final = until;
            for channel in channels {
                let own = stage.step.final_until(&context, channel, input_final);
                until = until.min(own.map_err(|cause| stage.failure(channel.name(), &cause))?);
            }
        }
        Ok(until)
    }
}

fn has_references(stages: &[Stage]) -> bool {
    stages.iter().any(|stage| stage.step.reference().is_some())
}

/// Takes the stages on channels that are loaded. With no `lookup`, a stage that names another channel fails.
pub fn apply_to_loaded(
    runtime: &Arc<Runtime>,
    lookup: Option<&dyn Lookup>,
    stages: &[Stage],
    input: ChannelGroup,
) -> Result<ChannelGroup> {
    // Only a series with no time axis has no span, and every step refuses that.
    let span = input.span().unwrap_or(GpsTime::MIN..GpsTime::MIN);
    let pass = Pass {
        runtime,
        lookup,
        stages,
        requested: &span,
        input_kind: InputKind::Loaded,
    };
    pass.apply(input, &vec![span.clone(); stages.len()])
}

/// The time before which the output of the stages is final, for loaded channels that are still growing.
pub fn final_until_of_loaded(
    runtime: &Arc<Runtime>,
    lookup: &dyn Lookup,
    stages: &[Stage],
    input: ChannelGroup,
) -> Result<GpsTime> {
    let span = input
        .span()
        .ok_or_else(|| Error::no_data("the series has no time axis"))?;
    let pass = Pass {
        runtime,
        lookup: Some(lookup),
        stages,
        requested: &span,
        input_kind: InputKind::Template,
    };
    pass.final_until(&pass.inputs(input)?, span.end)
}

/// A joined channel and the stages that are taken on it. There may be none.
#[derive(Clone)]
pub struct Pipeline {
    runtime: Arc<Runtime>,
    source: Arc<dyn ChannelSource>,
    stages: Arc<[Stage]>,
}

/// A pipeline after its first pass.
struct Plan {
    pipeline: Pipeline,
    requested: Span,
    /// The templates of what goes into each stage.
    inputs: Vec<ChannelGroup>,
}

impl Pipeline {
    pub fn new(
        runtime: &Arc<Runtime>,
        source: &Arc<dyn ChannelSource>,
        stages: Vec<Stage>,
    ) -> Self {
        Self {
            runtime: runtime.clone(),
            source: source.clone(),
            stages: stages.into(),
        }
    }

    pub fn has_stages(&self) -> bool {
        !self.stages.is_empty()
    }

    fn pass<'a>(
        &'a self,
        lookup: Option<&'a dyn Lookup>,
        requested: &'a Span,
        input_kind: InputKind,
    ) -> Pass<'a> {
        Pass {
            runtime: &self.runtime,
            lookup,
            stages: &self.stages,
            requested,
            input_kind,
        }
    }

    fn plan(&self, lookup: &dyn Lookup, requested: &Span) -> Result<Plan> {
        for names in self.stages.iter().filter_map(Stage::added_channels) {
            lookup.prepare(names, requested)?;
        }
        let pass = self.pass(Some(lookup), requested, InputKind::Template);
        let inputs = match self.has_stages() {
            true => pass.inputs(self.source.template(requested)?.into())?,
            false => Vec::new(),
        };
        Ok(Plan {
            pipeline: self.clone(),
            requested: requested.clone(),
            inputs,
        })
    }

    /// Fails if the last stage could not be taken at any time. The channels that `with=` adds are not tried, since
    /// only a slice tells which they are.
    pub fn check_last_stage(&self, lookup: &dyn Lookup) -> Result<()> {
        let last = self.stages.last().expect("the caller has asked for stages");
        match last.step.reference() {
            Some(Reference::Channels(names)) => lookup.require_channel(&names[names.len() - 1]),
            Some(Reference::Segments(segments)) => match segments.require_name(lookup) {
                Err(error) if error.kind() == ErrorKind::NotFound => Err(error.about(&last.name)),
                outcome => outcome,
            },
            None => self.template_of_own_channel().map(drop),
        }
    }

    /// The template of the joined channel after all the stages that name no others.
    pub fn template_of_own_channel(&self) -> Result<ChannelGroup> {
        let pass = self.pass(None, &ALL_TIME, InputKind::Template);
        let mut group = self.source.template(&ALL_TIME)?.into();
        for (number, stage) in self.stages.iter().enumerate() {
            if stage.step.reference().is_none() {
                group = pass.output_of(number, group)?;
            }
        }
        Ok(group)
    }

    /// The channels after all the stages. Only their samples in `span` are sure to have the right values.
    pub fn window(&self, lookup: &dyn Lookup, span: &Span) -> Result<ChannelGroup> {
        self.plan(lookup, span)?.evaluate(Some(lookup), span)
    }

    /// A slice of the output. None if only the full view can tell where `+S` counts from, or what grid to pad on.
    pub fn slice(&self, lookup: &dyn Lookup, slice: &Slice) -> Result<Option<ChannelGroup>> {
        let slice = match slice.counted_from(|| self.first_time(lookup)) {
            Err(error) if error.has_no_samples() => return Ok(None),
            outcome => outcome?,
        };
        let plan = self.plan(lookup, &slice.reach())?;
        let window = match plan.evaluate(Some(lookup), &slice.reach()) {
            Err(error) if error.has_no_samples() && slice.is_padded() => return Ok(None),
            outcome => outcome?,
        };
        let mut sliced = slice_of_group(&window, &slice)?;
        if has_references(&self.stages) {
            for channel in &mut sliced.channels {
                channel.forget_surroundings();
            }
            return Ok(Some(sliced));
        }
        let only = sliced.channels.remove(0);
        Ok(Some(
            only.cut_from(Surroundings::Joined(Arc::new(plan))).into(),
        ))
    }

    /// The time of the first sample of the output. It finds no samples if that is later than for channels without gaps.
    fn first_time(&self, lookup: &dyn Lookup) -> Result<GpsTime> {
        let input_start = start_of(&self.source.template(&ALL_TIME)?.into());
        let plan = self.plan(lookup, &(GpsTime::MIN..input_start.plus(1.0)))?;
        let last = self.stages.len() - 1;
        let pass = self.pass(Some(lookup), &plan.requested, InputKind::Template);
        let templates = pass.output_of(last, plan.inputs[last].clone())?;
        let starts = templates.channels.iter().filter_map(Series::span);
        let expected = starts
            .map(|span| span.start)
            .fold(GpsTime::MIN, GpsTime::max);
        let beginning = plan.evaluate(Some(lookup), &(GpsTime::MIN..expected.plus(1.0)))?;
        Ok(start_of(&beginning))
    }

    /// The time before which the output is final, with the files that have arrived so far.
    pub fn final_until(&self, lookup: &dyn Lookup) -> Result<GpsTime> {
        let input_end = self.source.end()?;
        self.plan_at_end(lookup, input_end)?
            .final_until(lookup, input_end)
    }

    /// Where the newest final sample ends, for `last=`. If none is final yet, the newest sample counts.
    pub fn end(&self, lookup: &dyn Lookup) -> Result<GpsTime> {
        let input_end = self.source.end()?;
        if !self.has_stages() {
            return Ok(input_end);
        }
        let plan = self.plan_at_end(lookup, input_end)?;
        match plan.end_before(lookup, plan.final_until(lookup, input_end)?) {
            Err(error) if error.has_no_samples() => plan.end_before(lookup, input_end),
            end => end,
        }
    }

    fn plan_at_end(&self, lookup: &dyn Lookup, input_end: GpsTime) -> Result<Plan> {
        self.plan(lookup, &(input_end.plus(-LOOK_BACK[0])..GpsTime::MAX))
    }
}

impl Plan {
    /// The times that each stage needs of its input, for the output in `span`. The last is `span` itself.
    fn input_spans(&self, span: &Span) -> Result<Vec<Span>> {
        let mut spans = vec![span.clone()];
        for (stage, input) in self.pipeline.stages.iter().zip(&self.inputs).rev() {
            let output = spans[0].clone();
            let mut widest = output.clone();
            for channel in &input.channels {
                let own = stage.step.input_span(channel, &output);
                let own = own.map_err(|cause| stage.failure(channel.name(), &cause))?;
                widest = widest.start.min(own.start)..widest.end.max(own.end);
            }
            spans.insert(0, widest);
        }
        Ok(spans)
    }

    /// The second and the third pass.
    fn evaluate(&self, lookup: Option<&dyn Lookup>, span: &Span) -> Result<ChannelGroup> {
        let pipeline = &self.pipeline;
        let spans = self.input_spans(span)?;
        let window = match pipeline.stages.first() {
            Some(first) => self
                .window_for_steps(&spans[0])
                .map_err(|cause| first.failure(&self.inputs[0].name(), &cause))?,
            None => pipeline.source.window(span)?,
        };
        let pass = pipeline.pass(lookup, &self.requested, InputKind::Window);
        pass.apply(window.into(), &spans)
    }

    fn window_for_steps(&self, span: &Span) -> Result<Series> {
        let window = self.pipeline.source.window(span)?;
        require_true_gaps_in(&window, &SpanSet::from_iter([span.clone()]))?;
        Ok(window)
    }

    fn final_until(&self, lookup: &dyn Lookup, input_end: GpsTime) -> Result<GpsTime> {
        let pass = self
            .pipeline
            .pass(Some(lookup), &self.requested, InputKind::Template);
        pass.final_until(&self.inputs, input_end)
    }

    /// Where the last sample ends that starts before `limit`, in the channel in which that is earliest.
    fn end_before(&self, lookup: &dyn Lookup, limit: GpsTime) -> Result<GpsTime> {
        let within = |seconds: f64| {
            let window = self.evaluate(Some(lookup), &(limit.plus(-seconds)..limit))?;
            let mut end = GpsTime::MAX;
            for channel in &window.channels {
                end = end.min(end_of_samples_before(channel, limit)?);
            }
            Ok(end)
        };
        let mut end: Result<GpsTime> = within(LOOK_BACK[0]);
        for seconds in &LOOK_BACK[1..] {
            if end.as_ref().is_err_and(Error::has_no_samples) {
                end = within(*seconds);
            }
        }
        end
    }
}

/// The samples around a slice, from which its picture takes its noise. No stage names another channel.
impl Windows for Plan {
    fn window(&self, span: &Span) -> Result<Series> {
        Ok(self.evaluate(None, span)?.channels.remove(0))
    }

    fn include_files_of(&self, span: &Span) -> Result<()> {
        self.pipeline
            .source
            .include_files_of(&self.input_spans(span)?[0])
    }
}

fn start_of(group: &ChannelGroup) -> GpsTime {
    group.span().expect("a step gives samples in time").start
}

fn end_of_samples_before(channel: &Series, limit: GpsTime) -> Result<GpsTime> {
    let time = channel
        .sampled()
        .expect("a step gives evenly sampled series");
    match time.rows_before(limit) {
        0 => Err(Error::no_samples(format_args!(
            "{} has no sample before {limit}",
            channel.name()
        ))),
        rows => Ok(time.span_of(rows - 1..rows).end),
    }
}
