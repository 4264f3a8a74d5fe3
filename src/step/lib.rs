//! Steps: a filter, a trend, a spectrum or some of the times of a series, which is itself a series.
//!
//! Each kind of step implements `Step`, and `name` has the table that turns a name into one. A [`Stage`] is a step with
//! its name, and a [`Pipeline`] runs the stages of a path. Steps that name other channels or flags find them through a
//! [`Lookup`], which the tree provides.
//!
//! As with a slice, taking a step reads no samples: its axis follows from that of its input. `finite` is the exception, and
//! `during=` and `outside=` read the channel that they name. Samples are computed when they are read, in `blocks`.
//!
//! This crate is internal to gwfs: any release may change it.

mod bit;
mod blocks;
mod columns;
mod context;
mod design;
mod filter;
mod filtered;
mod finite;
mod group;
mod input;
mod lookup;
mod margin;
mod name;
mod noise;
mod pipeline;
mod runs;
mod segments;
mod spectra;
mod stage;
mod table_segments;
mod trend;
mod whiten;
mod with;

pub use columns::as_columns;
pub use group::{companions_of_group, slice_of_group};
pub use input::require_true_gaps;
pub use lookup::{Fetch, Lookup};
pub use name::{help_on_steps, is_reference, step_names, unknown_word};
pub use pipeline::{Pipeline, apply_to_loaded, final_until_of_loaded};
pub use runs::runs_where;
pub use stage::Stage;
pub use table_segments::rows_in_segments;

use context::Context;
use gwfs_base::error::Result;
use gwfs_model::{ChannelGroup, GpsTime, Series, Span};
use segments::Segments;

/// One kind of step, with the values that its name gives.
///
/// On a joined channel a step is taken on a window of its input, and must give there what it would give on the whole
/// channel. The first two methods make that possible. Their `input` is a template: a series that has the type and the
/// rate of the input, and no samples.
trait Step: Send + Sync {
    /// The times of the input that the output in `output` is made from.
    fn input_span(&self, input: &Series, output: &Span) -> Result<Span>;

    /// The time before which the output is final, if the input is final before `input_final`. *Final* means that no
    /// sample that starts before that time will change, and none will be added, when later files arrive.
    fn final_until(
        &self,
        context: &Context,
        input: &Series,
        input_final: GpsTime,
    ) -> Result<GpsTime>;

    /// Takes the step.
    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup>;

    /// The templates of the output. A step that reads samples in [`Self::apply`] must make them in another way.
    fn templates(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        self.apply(context, input)
    }

    /// Whether the output has a time axis. False for a spectrum, which no slice in time can follow.
    fn keeps_time_axis(&self) -> bool {
        true
    }

    /// The other channels or the flag that the step names.
    fn reference(&self) -> Option<Reference<'_>> {
        None
    }
}

/// A step that names other channels or a flag.
enum Reference<'a> {
    /// `with=`, with its names and patterns.
    Channels(&'a [String]),
    /// `during=` or `outside=`.
    Segments(&'a Segments),
}
