//! The path of a node, for the few files that name it: lists of frame files, and the history in a file that gwfs writes.

use std::path::PathBuf;
use std::sync::Arc;

/// A path inside a data file or inside `@all`. What is reached through `@channels` has its path in `@all`.
#[derive(Clone, Default)]
pub struct NodePath {
    top: Arc<PathTop>,
    /// The names below the top, each with a slash before it.
    below: String,
}

/// The data file or the `@all` that a path is inside.
#[derive(Default)]
struct PathTop {
    name: String,
    /// The path from the root of the tree. It is empty if the data file is the root.
    in_tree: PathBuf,
}

impl NodePath {
    /// The path of a data file or of an `@all` itself.
    pub fn top(name: &str, in_tree: PathBuf) -> Self {
        Self {
            top: Arc::new(PathTop {
                name: name.into(),
                in_tree,
            }),
            below: String::new(),
        }
    }

    pub fn join(&self, name: &str) -> Self {
        Self {
            top: self.top.clone(),
            below: format!("{}/{name}", self.below),
        }
    }

    /// The whole path, from the root of the tree.
    pub fn in_tree(&self) -> PathBuf {
        self.top.in_tree.join(self.below.trim_start_matches('/'))
    }

    /// The line by which a written file tells where it came from.
    ///
    /// The folders above the top are left out, so that the file has the same bytes whichever folder is the source.
    pub fn history(&self) -> String {
        format!(
            "gwfs {}: {}{}",
            env!("CARGO_PKG_VERSION"),
            self.top.name,
            self.below
        )
    }

    /// The bytes of memory that it holds by itself.
    pub fn footprint(&self) -> usize {
        self.below.len()
    }
}
