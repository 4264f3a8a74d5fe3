//! What steps ask of the tree: the other channels and the flags that they name.

use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_model::{Flag, GpsTime, Samples, Series, Span};

/// What is wanted of the channels that a step names.
#[derive(Clone, Copy)]
pub enum Fetch<'a> {
    /// The [templates](gwfs_model::ChannelSource::template) of the channels.
    Templates,
    /// The [windows](gwfs_model::Windows::window) of the channels at these times.
    Windows(&'a Span),
}

/// Finds names for one look-up, and records the files that they lead to as dependencies of its result.
///
/// `requested` is the time that the path asks for. The files of that time decide which channels a name or a pattern
/// stands for, and in which data set.
pub trait Lookup {
    /// Resolves the names, and surveys the files of that time for all those channels and for the joined channel that
    /// the steps are taken on. So no file's table of contents is read twice.
    fn prepare(&self, names: &[String], requested: &Span) -> Result<()>;

    /// The channels that each name stands for. A name with `*` stands for all that match, which are at least one.
    fn channels(
        &self,
        names: &[String],
        requested: &Span,
        fetch: Fetch,
    ) -> Result<Vec<Vec<Series>>>;

    /// The statistics of trends that the patterns match and do not stand for, because several data sets have them.
    fn ambiguous_matches(&self, names: &[String], requested: &Span) -> Result<Vec<String>>;

    /// The time up to which all those channels have arrived.
    fn end_of_channels(&self, names: &[String], requested: &Span) -> Result<GpsTime>;

    /// The flag, which is sure to be complete only in `span`. The name may also be `FLAG@DATASET` or `FLAG@PATH`, or
    /// `@PATH` for a text file of segments.
    fn flag(&self, name: &str, span: &Span) -> Result<Arc<Flag>>;

    /// The time up to which the documents of the flag have arrived.
    fn end_of_flag(&self, name: &str, requested: &Span) -> Result<GpsTime>;

    /// Fails if there is no such channel at any time. This looks at names alone.
    fn require_channel(&self, name: &str) -> Result<()>;

    /// Fails if there is no such flag.
    fn require_flag(&self, name: &str) -> Result<()>;

    /// The samples that another result has computed by the same `key` from the same files, with all that is cached of
    /// them. If there are none, it gives `samples`, and offers them to later results.
    fn share(&self, key: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>>;
}

/// The windows of some channels, each with the sample that starts before `span` and lasts into it.
pub fn windows_covering(
    lookup: &dyn Lookup,
    names: &[String],
    requested: &Span,
    span: &Span,
) -> Result<Vec<Vec<Series>>> {
    let found = lookup.channels(names, requested, Fetch::Windows(span))?;
    let first_moment = span.start..span.start.plus_nanos(1);
    let late = found
        .iter()
        .flatten()
        .filter(|own| !own.covered_times().covers(&first_moment));
    let intervals = late
        .filter_map(Series::sampled)
        .map(|time| time.interval.seconds());
    let earlier = span.start.plus(-intervals.fold(0.0, f64::max));
    match earlier < span.start {
        true => lookup.channels(names, requested, Fetch::Windows(&(earlier..span.end))),
        false => Ok(found),
    }
}
