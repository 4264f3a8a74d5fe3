//! Views: a series or a table as files.
//!
//! They know no format. Each knows its exact size before it reads a sample, or measures itself once when it is
//! first asked. [`VIEWS`] is the one list of them.
//!
//! This crate is internal to gwfs: any release may change it.

mod additions;
mod audio;
mod derivation;
mod flag;
mod frame_files;
mod group;
mod h5;
pub mod help;
mod info;
mod joined;
mod npy;
mod piecewise;
mod plot;
mod psd_xml;
mod read_ahead;
mod registry;
mod series;
mod sigmf;
mod spectrum;
mod table;
mod table_files;
mod table_text;
mod table_times;
mod text;
mod time_lists;
mod xml;
mod zarr;

use std::sync::Arc;

pub use frame_files::{FRAMES, FrameFiles};
pub use joined::JoinedDirectory;
pub use registry::{VIEWS, view_names};

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{Directory, Node, NodePath};
use gwfs_runtime::Runtime;

/// The files that a view adds to a directory, each with its name. There are none if it does not apply.
type Files = Vec<(String, Node)>;

pub struct OpenedDirectory {
    pub entries: Arc<dyn Directory>,
    /// The bytes of memory that it holds and that nothing else has counted.
    pub footprint: usize,
    /// What the entries are views of. It is never lazy.
    pub model: Node,
}

/// The entries of any node that is a directory.
pub fn directory(runtime: &Arc<Runtime>, node: Node, path: &NodePath) -> Result<OpenedDirectory> {
    let entries: Arc<dyn Directory> = match &node {
        Node::Lazy(open) => return directory(runtime, open()?, path),
        Node::File(_) | Node::NeedsMoreFiles(_) | Node::Link(_) => {
            return Err(Error::new(ErrorKind::NotADirectory, "not a directory"));
        }
        Node::Directory(entries) => entries.clone(),
        Node::Series(series) => Arc::new(series::directory(runtime, series, path)?),
        Node::Piecewise(series) => Arc::new(piecewise::directory(runtime, series, path)),
        Node::Joined(joined) => Arc::new(joined::FixedJoin::new(runtime, joined, path)?),
        Node::Group(group) => Arc::new(group::directory(runtime, group, path)?),
        Node::Table(table) => Arc::new(table::directory(runtime, table)),
        Node::Flag(flag) => Arc::new(flag::directory(runtime, flag)),
    };
    let entries = additions::with_views(runtime, entries)?;
    let model_footprint = if matches!(node, Node::Directory(_)) {
        0
    } else {
        node.footprint()
    };
    Ok(OpenedDirectory {
        footprint: model_footprint + entries.footprint(),
        entries,
        model: node,
    })
}
