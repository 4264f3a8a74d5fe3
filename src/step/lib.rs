//! Steps: a filter, a trend, a spectrum or some of the times of a series, which is itself a series.
//!
//! As with a slice, making one reads no samples: its axis follows from that of its input. `finite` is the exception, and
//! `during=` and `outside=` read the channel that they name. Samples are computed when they are read, in `blocks`.
//!
//! A step that names another channel or a flag cannot be taken on its input alone. The tree runs a `pipeline` for it, and is
//! the `finder` of those names.
//!
//! This crate is internal to gwfs: any release may change it.

mod bit;
mod blocks;
mod columns;
mod design;
mod filtered;
mod finder;
mod group;
mod input;
mod name;
mod noise;
mod pipeline;
mod reach;
mod runs;
mod segments;
mod spectra;
mod stepped;
mod table_segments;
mod trend;
mod whiten;

use std::sync::Arc;

pub use columns::as_columns;
pub use finder::NameFinder;
pub use group::{companions_of_group, slice_of_group};
pub use input::require_true_gaps;
pub use name::{help_on_steps, is_reference, unknown_word};
pub use pipeline::Pipeline;
pub use runs::runs_where;
pub use segments::{Selector, Verdicts};
pub use stepped::{Statistic, Stepped};
pub use table_segments::{UNKNOWN_ROWS, rows_in_segments};

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{ChannelGroup, Node, SampledTime, Series, object};
use gwfs_runtime::Runtime;
use gwfs_slice::{Name, Pair};
use input::{ONE_VALUE, unfit};
use name::Operation;
use whiten::AsdSource;

#[derive(Clone)]
pub struct Step {
    name: String,
    operation: Operation,
}

impl Step {
    /// None if the name is not meant as a step.
    pub fn named(name: &Name) -> Result<Option<Self>> {
        let (name, parsed) = match *name {
            Name::Pair(Pair { key, value }) => {
                (format!("{key}={value}"), Operation::parse(key, Some(value)))
            }
            Name::Word(word) => (word.into(), Operation::parse(word, None)),
            Name::Slice(_) | Name::Last(_) => return Ok(None),
        };
        match parsed {
            Ok(operation) => Ok(operation.map(|operation| Self { name, operation })),
            Err(cause) => Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{name}: not a step: {cause}"),
            )),
        }
    }

    /// Whether it sums up all of its input, so that no slice in time can follow.
    pub fn is_spectrum(&self) -> bool {
        matches!(
            self.operation,
            Operation::Asd { .. } | Operation::Cross { .. }
        )
    }

    /// Some for `during=` and `outside=`.
    pub fn selector(&self) -> Option<Selector<'_>> {
        let Operation::Segments(keeping, criterion) = &self.operation else {
            return None;
        };
        Some(Selector {
            name: &self.name,
            keeping: *keeping,
            criterion,
        })
    }

    /// The spectrum of a pair, or else the step on each channel.
    pub fn apply_to_group(&self, runtime: &Arc<Runtime>, group: &ChannelGroup) -> Result<Node> {
        let failure = |error| self.failure(&group.name(), &error);
        if let (
            Operation::Cross {
                attoseconds,
                quantity,
            },
            [first, second],
        ) = (&self.operation, &group.channels[..])
        {
            let made = spectra::cross(runtime, [first, second], *attoseconds, *quantity);
            return Ok(self.finished(runtime, made).map_err(failure)?.into());
        }
        let apply = |channel: &Series| self.apply(runtime, &Arc::new(channel.clone()));
        let channels = group.channels.iter().map(apply).collect::<Result<_>>()?;
        Ok(group::after_step(runtime, channels)
            .map_err(failure)?
            .into())
    }

    pub fn apply(&self, runtime: &Arc<Runtime>, input: &Arc<Series>) -> Result<Series> {
        self.apply_with(runtime, input, AsdSource::for_series(input))
    }

    fn apply_with(
        &self,
        runtime: &Arc<Runtime>,
        input: &Arc<Series>,
        asd_source: AsdSource,
    ) -> Result<Series> {
        let made = self.make(runtime, input, asd_source);
        self.finished(runtime, made)
            .map_err(|error| self.failure(input.name(), &error))
    }

    fn finished(&self, runtime: &Runtime, made: Result<Series>) -> Result<Series> {
        let mut series = made?;
        series.check_limits()?;
        runtime.memory.require_room_for(series.working_bytes())?;
        series.name_last_step(&self.name);
        Ok(series)
    }

    pub fn failure(&self, series_name: &str, error: &Error) -> Error {
        error.of_entry(series_name, &self.name)
    }

    /// Fails unless the series is of a kind that has this step.
    fn check(&self, input: &Series) -> Result<()> {
        match self.time_axis(input) {
            Ok(_) => Ok(()),
            Err(error) => Err(self.failure(input.name(), &error)),
        }
    }

    fn make(
        &self,
        runtime: &Arc<Runtime>,
        input: &Arc<Series>,
        asd_source: AsdSource,
    ) -> Result<Series> {
        let time = self.time_axis(input)?;
        let rate = time.interval.rate();
        match &self.operation {
            Operation::Pass(pass) => filtered::apply(runtime, input, design::pass(rate, *pass)?),
            Operation::Notch(frequencies) => {
                filtered::apply(runtime, input, design::notch(rate, frequencies)?)
            }
            Operation::Resample(wanted) => {
                filtered::apply(runtime, input, design::resample(time.interval, *wanted)?)
            }
            Operation::Whiten => whiten::apply(runtime, input, asd_source),
            Operation::Trend { nanoseconds } => trend::apply(runtime, input, *nanoseconds),
            Operation::Bit(number) => bit::apply(input, *number),
            Operation::Value(bounds) => bit::where_value_is(input, bounds),
            Operation::Finite => finite(runtime, input),
            Operation::Asd {
                attoseconds,
                average,
            } => spectra::asd(runtime, input, *attoseconds, *average),
            Operation::Cross { .. } => Err(unfit(&format!(
                "it takes exactly two channels, as in A/with=B/{}",
                self.name
            ))),
            Operation::Segments(..) | Operation::With(_) => {
                Err(unfit("no name can be looked for from here"))
            }
        }
    }

    fn time_axis<'a>(&self, input: &'a Series) -> Result<&'a SampledTime> {
        let time = input::ordered_time(input)?;
        // A spectrum takes the mean of the polarisations, and says itself what else it cannot take.
        if self.is_spectrum() {
            return Ok(time);
        }
        if input.components().count() > 1 {
            return Err(unfit(ONE_VALUE));
        }
        if input.dtype().is_complex()
            && !matches!(self.operation, Operation::Resample(_) | Operation::Finite)
        {
            return Err(unfit(
                "this step is for real series; a complex one has resample=, finite and asd=",
            ));
        }
        Ok(time)
    }
}

fn finite(runtime: &Runtime, input: &Series) -> Result<Series> {
    // An integer is always finite, so only its padding goes, and no sample has to be read.
    let rows = match input.dtype().is_integer() {
        true => input.stretches(),
        false => runs_where(runtime, input, |parts| {
            parts.iter().all(|part| part.is_finite())
        })?,
    };
    if rows.is_empty() {
        return Err(Error::no_data("it has no finite sample"));
    }
    let mut series = gwfs_slice::without_other_rows(input, &rows);
    series.add_step(&object!());
    Ok(series)
}
