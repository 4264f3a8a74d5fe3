//! Directories that are joined from many files, and whose entries each need only some of them.

use std::sync::Arc;

use super::{Excerpts, Node};
use gwfs_base::error::Result;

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
