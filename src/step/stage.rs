//! The names of a path as steps.

use std::sync::Arc;

use super::input::require_time;
use super::name::parse_step;
use super::trend::Statistic;
use super::with::With;
use super::{Lookup, Reference, Step};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::ChannelGroup;
use gwfs_slice::{Name, Pair};

/// A step with its name in the path.
#[derive(Clone)]
pub struct Stage {
    pub(super) name: String,
    pub(super) step: Arc<dyn Step>,
}

impl Stage {
    /// Gives None if the name is not meant as a step, and fails if it is a malformed one.
    pub fn parse(name: &Name) -> Result<Option<Self>> {
        let (name, parsed) = match *name {
            Name::Pair(Pair { key, value }) => {
                (format!("{key}={value}"), parse_step(key, Some(value)))
            }
            Name::Word(word) => (word.into(), parse_step(word, None)),
            Name::Slice(_) | Name::Last(_) => return Ok(None),
        };
        match parsed {
            Ok(step) => Ok(step.map(|step| Self { name, step })),
            Err(cause) => Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{name}: not a step: {cause}"),
            )),
        }
    }

    /// Parses names for as long as they are steps that a slice in time may follow, or statistics of a trend. Also
    /// gives the names that are left.
    pub fn parse_leading(mut names: &[String]) -> Result<(Vec<Self>, &[String])> {
        let mut stages: Vec<Self> = Vec::new();
        while let [name, rest @ ..] = names {
            let statistic = Statistic::named(name).filter(|_| !stages.is_empty());
            let stage = match statistic {
                Some(statistic) => Self {
                    name: name.clone(),
                    step: Arc::new(statistic),
                },
                None => match Self::parse(&Name::parse(name)?)? {
                    Some(stage) if stage.step.keeps_time_axis() => stage,
                    _ => break,
                },
            };
            stages.push(stage);
            names = rest;
        }
        let runs = stages.chunk_by(|a, b| a.added_channels().and(b.added_channels()).is_some());
        Ok((runs.map(Self::merged).collect(), names))
    }

    /// One stage for a run of `with=`, so that each file is surveyed once for all its channels. Any other run is one stage.
    fn merged(run: &[Self]) -> Self {
        let mut stage = run[run.len() - 1].clone();
        if run.len() > 1 {
            let names = run.iter().filter_map(Self::added_channels).flatten();
            stage.step = Arc::new(With(names.cloned().collect()));
        }
        stage
    }

    /// The names and patterns of `with=`. None for any other step.
    pub fn added_channels(&self) -> Option<&[String]> {
        match self.step.reference()? {
            Reference::Channels(names) => Some(names),
            Reference::Segments(_) => None,
        }
    }

    /// Fails if this `with=` could not be taken on these channels. This looks at names alone.
    pub fn check_on_loaded(&self, lookup: &dyn Lookup, input: &ChannelGroup) -> Result<()> {
        require_time(input).map_err(|cause| self.failure(&input.name(), &cause))?;
        for name in self.added_channels().into_iter().flatten() {
            lookup.require_channel(name)?;
        }
        Ok(())
    }

    /// The error of this step on the series `subject`.
    pub fn failure(&self, subject: &str, cause: &Error) -> Error {
        cause.of_entry(subject, &self.name)
    }
}
