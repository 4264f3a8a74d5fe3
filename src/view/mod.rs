//! Views: a series or table as files. They know no format.

mod audio;
mod filterbank;
mod npy;
mod plot;
mod read_ahead;
mod series;
mod spectrum;
mod table;
mod text;
mod zarr;

use std::sync::Arc;

use crate::base::error::{Error, ErrorKind, Result};
use crate::model::{Group, Node};
use crate::runtime::Runtime;

/// The entries of any node that is a directory.
pub fn directory(runtime: &Arc<Runtime>, node: Node) -> Result<Arc<dyn Group>> {
    Ok(match node {
        Node::Group(group) => group,
        Node::Series(series) => Arc::new(series::directory(runtime, &series)?),
        Node::Piecewise(patchwork) => Arc::new(series::patchwork(&patchwork)),
        Node::Table(table) => Arc::new(table::directory(runtime, &table)),
        Node::Voltages(voltages) => Arc::new(filterbank::directory(runtime, &voltages)?),
        Node::Lazy(_) | Node::Unread(_) => return directory(runtime, node.open()?),
        Node::File(_) => return Err(Error::new(ErrorKind::NotADirectory, "not a directory")),
    })
}
