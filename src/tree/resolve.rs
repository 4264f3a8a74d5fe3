//! Following a path through symbolic links, as realpath(3) does, by way of [`Storage`].

use std::io;
use std::path::{Component, Path, PathBuf};

use gwfs_base::error::{Error, Result};
use gwfs_storage::url::{is_url, shown};
use gwfs_storage::{EntryKind, Stat, Storage, explain_denial};

/// The most symbolic links in one path, as in Linux.
const MOST_LINKS: usize = 40;

pub struct Resolved {
    /// Absolute, and free of symbolic links.
    pub real: PathBuf,
    pub stat: Stat,
}

/// Follows a path as the user gave it, from the working directory.
pub fn resolve(storage: &dyn Storage, path: &Path) -> Result<Resolved> {
    let absolute = if is_url(path) {
        path.into()
    } else {
        std::path::absolute(path).map_err(|error| Error::io(path.display(), error))?
    };
    PathResolver {
        storage,
        avoided: None,
        label: &shown(path),
    }
    .follow(PathBuf::from("/"), &absolute, &mut Vec::new())
}

pub struct PathResolver<'a> {
    pub storage: &'a dyn Storage,
    /// Our own mount point. A request to it could wait for ever on the request that made it.
    pub avoided: Option<&'a Path>,
    /// The path that messages give.
    pub label: &'a Path,
}

impl PathResolver<'_> {
    /// Follows `path` from the folder `real`, which is free of symbolic links.
    ///
    /// `turns` gets each folder where the way stops going down: at a link, at `..`, or at a failure. Those and
    /// the folders above them have been searched, as have the folders above the result.
    pub fn follow(
        &self,
        mut real: PathBuf,
        path: &Path,
        turns: &mut Vec<PathBuf>,
    ) -> Result<Resolved> {
        // A server has no links, and need not show the folders on the way.
        if is_url(path) || is_url(&real) {
            let real = if is_url(path) {
                path.into()
            } else {
                real.join(path)
            };
            let stat = self
                .storage
                .stat(&real)
                .map_err(|error| self.failure(&real, error))?;
            return Ok(Resolved { real, stat });
        }
        let mut rest = path.to_owned();
        let mut links = 0;
        loop {
            let mut components = rest.components();
            match components.next() {
                Some(Component::ParentDir) => {
                    turns.push(real.clone());
                    real.pop();
                }
                Some(Component::CurDir) | None => {}
                Some(component) => real.push(component),
            }
            let later = components.as_path();
            if self.avoided == Some(&real) || links > MOST_LINKS {
                return Err(Error::not_found(self.label.display()));
            }
            let stat = match self.storage.stat(&real) {
                Ok(stat) => stat,
                Err(error) => {
                    turns.extend(real.parent().map(Path::to_owned));
                    return Err(self.failure(&real, error));
                }
            };
            if stat.kind == EntryKind::Link {
                let target = self
                    .storage
                    .read_link(&real)
                    .map_err(|error| self.failure(&real, error))?;
                real.pop();
                turns.push(real.clone());
                links += 1;
                rest = target.join(later);
            } else if later.as_os_str().is_empty() {
                return Ok(Resolved { real, stat });
            } else {
                rest = later.to_owned();
            }
        }
    }

    /// A look-up of `real` is denied by the folder that it is in.
    pub fn failure(&self, real: &Path, error: io::Error) -> Error {
        let error = Error::io(self.label.display(), error);
        match real.parent() {
            Some(folder) => explain_denial(self.storage, folder, error),
            None => error,
        }
    }
}
