//! What a step that names another channel or a flag asks of the tree.

use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_model::{ChannelGroup, Flag, Series, Span};

/// Where a span is optional, None asks for [outlines](gwfs_model::Excerpts::outline). An excerpt has all that there
/// is in its span, and perhaps more or nothing.
pub trait NameFinder {
    /// If not, it is at hand, and is given whole whatever is asked for.
    fn subject_is_joined(&self) -> bool;

    /// The channels that the step is taken on.
    fn subject(&self, span: Option<&Span>) -> Result<ChannelGroup>;

    /// For each name, the channel that it stands for. One with `*` stands for all that match, which are at least one.
    fn channels(&self, names: &[&str], span: Option<&Span>) -> Result<Vec<Vec<Series>>>;

    /// It is sure to be complete only in `span`.
    fn flag(&self, name: &str, span: &Span) -> Result<Arc<Flag>>;

    /// Fails if there is no such channel. It looks at names alone.
    fn require_channel(&self, name: &str, span: Option<&Span>) -> Result<()>;

    fn require_flag(&self, name: &str) -> Result<()>;
}

/// As [`NameFinder::channels`], and each with the sample that starts before `span` and lasts into it.
pub fn channels_covering(
    finder: &dyn NameFinder,
    names: &[&str],
    span: &Span,
) -> Result<Vec<Vec<Series>>> {
    let found = finder.channels(names, Some(span))?;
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
        true => finder.channels(names, Some(&(earlier..span.end))),
        false => Ok(found),
    }
}
