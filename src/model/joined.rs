//! Directories that are joined from many files, and whose entries each need only some of them.

use std::sync::Arc;

use super::{GpsTime, Node, Samples, Series, Span};
use crate::base::error::Result;

type PartResolver = Box<dyn Fn(&str) -> Result<Option<Node>> + Send + Sync>;

/// A data set, its `channels` or `tables`, one channel or table, or a step on a channel.
///
/// A *part* is an entry that is made from its own files alone, such as a slice. So it stays as it is while other files
/// come and go. The listing, and every other entry, is of the *whole*.
pub struct Joined {
    /// It is not opened on the way to a part.
    pub whole: Node,
    /// Makes the part of this name. None if the name is of the whole.
    pub part: PartResolver,
    /// With these, its steps are parts too.
    pub excerpts: Option<Arc<dyn Excerpts>>,
    /// Fails if there is no such directory, and is false if the name is of its parent's whole. It is asked when the
    /// directory itself is looked up, and not again on the way to each part.
    pub is_part: Box<dyn Fn() -> Result<bool> + Send + Sync>,
}

impl Joined {
    pub fn new(
        whole: Node,
        part: impl Fn(&str) -> Result<Option<Node>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            whole,
            part: Box::new(part),
            excerpts: None,
            is_part: Box::new(|| Ok(true)),
        }
    }
}

/// A time series of which any stretch can be had without the rest.
pub trait Excerpts: Send + Sync {
    /// A stand-in with its type and rate, and one run from its start to its end. Its samples must not be read.
    fn outline(&self) -> Result<Series>;

    /// All that it has in `span`, and perhaps more. Only the values in `span` are sure to be those of the whole.
    fn excerpt(&self, span: &Span) -> Result<Series>;

    /// Makes the files of that excerpt part of the look-up that is under way, so that it can be taken later. It
    /// opens none.
    fn include_files_of(&self, span: &Span) -> Result<()>;

    /// Where its newest sample ends.
    fn end(&self) -> Result<GpsTime>;

    /// For samples that are computed from the excerpts taken so far: those that are in use for the same `purpose` and
    /// from the same files, with what they have cached, or else `samples`.
    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>>;
}
