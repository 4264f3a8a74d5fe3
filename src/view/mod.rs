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

use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Group, Node};

/// The entries of any node that is a directory.
pub fn directory(context: &Arc<Context>, node: Node) -> Result<Arc<dyn Group>> {
    Ok(match node {
        Node::Group(group) => group,
        Node::Series(series) => Arc::new(series::directory(context, &series)?),
        Node::Patchwork(patchwork) => Arc::new(series::patchwork(&patchwork)),
        Node::Table(table) => Arc::new(table::directory(context, &table)),
        Node::Voltages(voltages) => Arc::new(filterbank::directory(context, &voltages)?),
        Node::Later(_) | Node::Unread(_) => return directory(context, node.open()?),
        Node::File(_) => return Err(Error::new(ErrorKind::NotADirectory, "not a directory")),
    })
}
