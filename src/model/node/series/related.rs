//! What goes with a series: its companions, its format, and the wholes that it may be a part of.

use std::any::Any;
use std::sync::Arc;

use super::Series;
use crate::{GpsTime, Json, Node, NodePath, Span};
use gwfs_base::error::{Error, Problems, Result};

/// The longer series that a slice was cut from.
#[derive(Clone)]
pub enum Surroundings {
    /// A series whose layout is known in full, such as a channel of one file.
    Loaded(Arc<Series>),
    /// A channel of many files, or the steps on one.
    Joined(Arc<dyn Windows>),
}

/// A time series of which any stretch of time can be had without the rest.
pub trait Windows: Send + Sync {
    /// The samples in `span`, gaps and all. There may be more around them, but only those in `span` are sure to
    /// have their right values.
    fn window(&self, span: &Span) -> Result<Series>;

    /// Records the files of that window as dependencies of the look-up that is under way, so that the window can be
    /// taken after the look-up has ended. No file is opened.
    fn include_files_of(&self, span: &Span) -> Result<()>;
}

/// One channel of a data set, as the input of steps.
pub trait ChannelSource: Windows {
    /// A series with the type and the rate that the channel has in `span`, and one very long run. Steps are tried on it
    /// to learn their margins. Its samples must not be read. If `span` has an open start, the run starts at the
    /// channel's first sample.
    fn template(&self, span: &Span) -> Result<Series>;

    /// The time at which the channel's newest sample ends.
    fn end(&self) -> Result<GpsTime>;
}

/// A series on the same axes as another, which is sliced with it: `calibrated`, `pol0`.
#[derive(Clone)]
pub struct Companion {
    pub entry_name: &'static str,
    /// Whether the companion is listed. One that would add nothing still resolves by name, so that a path works for
    /// every stretch of time.
    pub is_listed: bool,
    pub series: Series,
}

/// Channels of voltages that lie side by side on the sky, and so can be drawn as one band.
pub struct BandSet {
    pub title: String,
    /// The number of channels. There is at least one.
    pub count: u64,
    /// Makes a channel by its number. Each is of the kind [`crate::SeriesKind::Baseband`], with a band and a time axis.
    pub channel: Box<dyn Fn(u64) -> Result<Series> + Send + Sync>,
}

/// The format that a series came from. Each method takes the series anew, since that may be a slice.
pub trait NativeFormat: Any + Send + Sync {
    /// The name and content of a file in that format that holds just `series`. None if it cannot hold it.
    /// `path` is that of the series, for a format that can tell where a file came from.
    fn native_file(&self, series: &Series, path: &NodePath) -> Result<Option<(String, Node)>>;

    /// The name that an earlier release gave that file, if it was another. That name still resolves.
    fn former_file_name(&self, _series: &Series) -> Option<String> {
        None
    }

    /// Likewise for several channels, of which the first is of this format. None if it cannot hold them all.
    fn file_of_channels(&self, _channels: &[Series], _path: &NodePath) -> Option<(String, Node)> {
        None
    }

    /// The start of the names of the files in `frames=`, such as `H-H1_STRAIN`. None unless all the channels came from
    /// frames.
    fn frame_dataset(&self, _channels: &[Series]) -> Option<String> {
        None
    }

    /// A file of `frames=`, which holds the channels, and whose frames run from the start of `span` to its end.
    fn frame_file(&self, _channels: &[Series], _span: &Span, _path: &NodePath) -> Option<Node> {
        None
    }

    /// The format for values that a step has computed, with nothing that held only for the stored ones. `is_signal`
    /// tells whether they are still the same signal. None if the format has no way to hold them.
    fn for_new_values(&self, _is_signal: bool) -> Option<Arc<dyn NativeFormat>> {
        None
    }

    /// The keys of info.json that depend on which part of the source the series is.
    fn describe(&self, _series: &Series) -> Json {
        Json::new()
    }

    /// A directory of what only this format can derive from the series, such as filterbanks.
    fn products(&self, _series: &Series) -> Option<Node> {
        None
    }
}

/// A channel that is no single array, because its type, rate, unit or band changes, or because it is joined
/// from many files. Its directory lists a slice for each run of each part.
pub struct PiecewiseSeries {
    pub info: Json,
    pub parts: Vec<Series>,
    pub problems: Problems,
}

impl PiecewiseSeries {
    /// A channel that is uniform can take a step as it is, gaps and all.
    pub fn only_part(&self) -> Result<&Series> {
        let [only] = &self.parts[..] else {
            return Err(Self::parts_differ());
        };
        // The time of a file that cannot be read would pass for a gap.
        match self.problems.first() {
            Some(problem) => Err(Error::damaged(format_args!(
                "slice it first, since {problem}"
            ))),
            None => Ok(only),
        }
    }

    pub fn parts_differ() -> Error {
        Error::no_data(
            "its parts differ in type, rate, unit or band; take the step in one of those listed",
        )
    }
}
