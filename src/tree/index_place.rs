//! The saved index is never in the source.

use super::mirror::Mirror;
use gwfs_base::error::{Error, Result};
use gwfs_storage::real_path_so_far;

impl Mirror {
    /// Call it before the tree is used. An index that was named for this source is refused. One that the environment
    /// names for all sources is only set aside.
    pub fn keep_index_outside(&self) -> Result<()> {
        let (Some(index), Some(folder)) = (self.runtime.index(), &self.runtime.settings.index)
        else {
            return Ok(());
        };
        let real = real_path_so_far(&folder.path);
        let cause = if real.starts_with(&self.root_path) {
            "it lies in the source, to which gwfs writes nothing"
        } else if self
            .mount_point
            .as_ref()
            .is_some_and(|point| real.starts_with(point))
        {
            "it lies in the mount"
        } else {
            return Ok(());
        };
        if !folder.is_from_environment {
            return Err(Error::usage(format_args!(
                "index={}: {cause}",
                folder.path.display()
            )));
        }
        index.set_aside(cause);
        Ok(())
    }
}
