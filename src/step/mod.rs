//! Steps: a filter, a trend or a bit of a time series, which is itself a series.
//!
//! As with a slice, making one reads no samples: its axis follows from that of its input. `finite` is the exception.
//! Samples are computed when they are read, in `blocks`.

mod bit;
mod blocks;
mod design;
mod filtered;
mod input;
mod name;
mod noise;
mod reach;
mod runs;
mod stepped;
mod trend;
mod whiten;

use std::sync::Arc;

pub use runs::runs_where;
pub use stepped::{Statistic, Stepped};

use crate::base::error::{Error, ErrorKind, Result};
use crate::model::{SampledTime, Series, object};
use crate::runtime::Runtime;
use crate::slice::{self, Name, Pair};
use name::Operation;
use whiten::AsdSource;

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

    pub fn apply(&self, runtime: &Arc<Runtime>, input: &Arc<Series>) -> Result<Series> {
        self.apply_with(runtime, input, AsdSource::for_series(input))
    }

    fn apply_with(
        &self,
        runtime: &Arc<Runtime>,
        input: &Arc<Series>,
        asd_source: AsdSource,
    ) -> Result<Series> {
        let outcome = self.make(runtime, input, asd_source).and_then(|made| {
            made.check_limits()?;
            runtime.memory.require_room_for(made.working_bytes())?;
            Ok(made)
        });
        let mut series = outcome.map_err(|error| self.failure(input.name(), &error))?;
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
            Operation::Finite => finite(runtime, input),
        }
    }

    fn time_axis<'a>(&self, input: &'a Series) -> Result<&'a SampledTime> {
        let unfit = |cause: &str| Error::new(ErrorKind::NotFound, cause);
        let Some(time) = input.sampled().filter(|_| input.axes().len() == 1) else {
            return Err(unfit("steps are for evenly sampled time series"));
        };
        if input.components().count() > 1 {
            return Err(unfit(
                "steps are for series with one value a sample; take one of those listed here",
            ));
        }
        if input.dtype().is_complex()
            && !matches!(self.operation, Operation::Resample(_) | Operation::Finite)
        {
            return Err(unfit(
                "of the steps, a complex series has only resample= and finite",
            ));
        }
        if time
            .runs
            .windows(2)
            .any(|pair| pair[1].start + time.interval.ticks() / 2 < time.end_of(&pair[0]))
        {
            return Err(Error::no_data("the source holds some of its samples twice"));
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
    let mut series = slice::without_other_rows(input, &rows);
    series.add_step(&object!());
    Ok(series)
}
