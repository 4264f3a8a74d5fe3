//! Directories that are joined from many files, and whose entries each need only some of those files.

use std::sync::Arc;

use super::{ChannelSource, Node};
use gwfs_base::error::Result;

type PartResolver = Box<dyn Fn(&str) -> Result<Option<Node>> + Send + Sync>;

/// A joined directory: a data set, its `channels` or `tables`, or one channel or table.
///
/// A *part* is an entry that is made from its own files alone, such as a slice. So a part stays as it is while other
/// files come and go. The listing and all other entries make up the *full view*, which is made from all the files.
pub struct Joined {
    /// The directory with the listing and all entries that are no parts. It is not opened on the way to a part.
    pub full_view: Node,
    /// Makes the part of this name. Gives None if the name is to be looked for in the full view.
    pub part: PartResolver,
    /// The channel, if it can be read a window at a time. Slices of the steps on such a channel are parts too.
    pub channel: Option<Arc<dyn ChannelSource>>,
    /// Fails if there is no such directory, and gives false if its name belongs to the full view of its parent. It is
    /// called when the directory itself is looked up, and not again on the way to each part.
    pub is_part: Box<dyn Fn() -> Result<bool> + Send + Sync>,
}

impl Joined {
    pub fn new(
        full_view: Node,
        part: impl Fn(&str) -> Result<Option<Node>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            full_view,
            part: Box::new(part),
            channel: None,
            is_part: Box::new(|| Ok(true)),
        }
    }
}
