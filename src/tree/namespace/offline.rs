//! The directory of a data file that is on tape.
//!
//! What is in it cannot be known, so it lists only offline.txt and `original`. Any path below it is taken on trust, until it ends in a
//! file of samples. The kernel asks for that file's size before it reads, and so that look-up recalls the file.

use std::ffi::OsStr;
use std::sync::Arc;

use super::{Names, Namespace, ShownAs};
use crate::item::{Body, OfflinePath, TreeItem};
use gwfs_base::error::{Error, Result};
use gwfs_base::job;
use gwfs_dataset::OFFLINE;

const OF_SAMPLES: [&str; 8] = ["npy", "png", "wav", "fil", "h5", "gwf", "sft", "raw"];
const OF_DESCRIPTIONS: [&str; 4] = ["json", "txt", "tsv", "csv"];
const ADVICE: &str =
    "Read one of its channels by its full path, such as channels/NAME/data.npy, to bring it back.";

impl Namespace {
    pub(super) fn offline_child(
        &self,
        parent: &TreeItem,
        path: &OfflinePath,
        name: &str,
    ) -> Result<TreeItem> {
        let offline = Error::offline(path.file.name());
        if name == OFFLINE {
            return Ok(parent.snapshot_child(format!("{offline}.\n{ADVICE}\n").into_bytes()));
        }
        let mut below = path.clone();
        below.names.push(name.into());
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        if name.starts_with('.') {
            Err(Error::not_found(name))
        } else if name.starts_with("data.") || OF_SAMPLES.contains(&extension) {
            job::with_recall(true, || self.recalled(parent, &below))
        } else if OF_DESCRIPTIONS.contains(&extension) {
            Err(offline)
        } else {
            Ok(parent.child_with_body(Body::Offline(Arc::new(below))))
        }
    }

    fn recalled(&self, parent: &TreeItem, path: &OfflinePath) -> Result<TreeItem> {
        let directory = TreeItem {
            depth: parent.depth + 1 - path.names.len(),
            ..parent.clone()
        };
        let names = Vec::from_iter(path.names.iter().map(OsStr::new));
        let item = self.walk_on(
            self.with_file_node(directory, &path.file, ShownAs::Decoded)?,
            &names,
            Names::LookUp,
        )?;
        self.size(&item)?;
        Ok(item)
    }
}
