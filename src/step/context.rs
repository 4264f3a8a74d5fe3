//! What a step is given besides its input, and the work that all steps on single channels share.

use std::sync::Arc;

use super::group;
use super::input::{require_true_gaps, unfit};
use super::lookup::Lookup;
use gwfs_base::error::{Error, Result};
use gwfs_model::{ChannelGroup, Series, Span};
use gwfs_runtime::Runtime;

/// What the input of a step is.
#[derive(Clone, Copy, PartialEq)]
pub enum InputKind {
    /// A whole series whose layout is known, such as a slice or a channel of one file.
    Loaded,
    /// A window of a joined channel.
    Window,
    /// A template of a joined channel.
    Template,
}

pub struct Context<'a> {
    pub runtime: &'a Arc<Runtime>,
    /// The way to other channels and flags. None where no other channel can be reached.
    pub lookup: Option<&'a dyn Lookup>,
    /// The step's name in the path.
    pub name: &'a str,
    /// A digest of the names of this step and of all steps before it.
    pub steps_key: u64,
    pub input_kind: InputKind,
    /// The times that the path asks for. Names of other channels are resolved by the files of these times.
    pub requested: &'a Span,
    /// The times that the input is sure to cover, as far as it has data.
    pub input_span: &'a Span,
}

impl Context<'_> {
    pub fn require_lookup(&self) -> Result<&dyn Lookup> {
        self.lookup
            .ok_or_else(|| unfit("no name can be looked for from here"))
    }

    /// The error of this step on the series or group `subject`.
    pub fn failure(&self, subject: &str, cause: &Error) -> Error {
        cause.of_entry(subject, self.name)
    }

    /// Has `make` take the step on each channel, and cuts the results to the times that they share.
    pub fn each_channel(
        &self,
        input: ChannelGroup,
        make: impl Fn(&Arc<Series>) -> Result<Series>,
    ) -> Result<ChannelGroup> {
        let group_name = input.name();
        let mut channels = Vec::new();
        for channel in input.channels {
            let channel = Arc::new(channel);
            let output = self.on_channel(&channel, &make);
            channels.push(output.map_err(|cause| self.failure(channel.name(), &cause))?);
        }
        group::after_step(self.runtime, channels).map_err(|cause| self.failure(&group_name, &cause))
    }

    fn on_channel(
        &self,
        input: &Arc<Series>,
        make: impl Fn(&Arc<Series>) -> Result<Series>,
    ) -> Result<Series> {
        if self.input_kind == InputKind::Window {
            require_true_gaps(input)?;
        }
        match make(input) {
            Err(error) if error.has_no_samples() => Err(self.with_nearest_gap(input, error)),
            output => self.finish(output?),
        }
    }

    /// Adds to the failure of a step on a window where that has the gap or the end that is nearest to the slice.
    fn with_nearest_gap(&self, input: &Series, error: Error) -> Error {
        let gaps = input.covered_times().gaps_in(self.input_span);
        let distance = |gap: &&Span| {
            let after = gap.start.since(self.requested.end);
            after.max(self.requested.start.since(gap.end))
        };
        let Some(gap) = gaps
            .iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
        else {
            return error;
        };
        // A gap that reaches the edge of the window may go on beyond it.
        let (start, end) = (gap.start.short(), gap.end.short());
        let place = match (
            gap.start > self.input_span.start,
            gap.end < self.input_span.end,
        ) {
            (true, true) => format!("has no data from {start} to {end}"),
            (true, false) => format!("has a gap or its end at {start}"),
            (false, true) => format!("begins, or has a gap that ends, at {end}"),
            (false, false) => "has no data at these times".into(),
        };
        Error::no_samples(format_args!("{error}; its input {place}"))
    }

    /// Checks the output of a step against the limits, and records the step's name for info.json.
    pub fn finish(&self, mut output: Series) -> Result<Series> {
        // A template is far longer than the data that it stands for.
        if self.input_kind != InputKind::Template {
            output.check_limits()?;
            self.runtime
                .memory
                .require_memory_for(output.working_bytes())?;
        }
        output.name_last_step(self.name);
        Ok(output)
    }
}
