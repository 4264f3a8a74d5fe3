//! Splitting a PATH into a source and a path in its tree.
//!
//! A PATH starts in the real filesystem or on a server, and may run on through a data file, a list or `@all`.

use std::path::{Path, PathBuf};

use crate::base::error::{Error, ErrorKind, Result};
use crate::model::Kind;
use crate::runtime::{Runtime, Sink};
use crate::storage::url::{is_url, site_of};
use crate::storage::{EntryKind, Router, Storage, path_of_argument};
use crate::tree::{ALL, Mirror, Options, Tree, resolve};

/// What a PATH that ends at a list stands for.
#[derive(PartialEq)]
pub enum ListAs {
    Directory,
    File,
}

pub struct Located {
    /// The whole PATH, as it may be shown.
    pub path: PathBuf,
    pub tree: Tree,
    /// The part of it that is in the tree.
    pub inner: PathBuf,
}

/// Opens the tree of the last folder or list in `argument` that really exists.
pub fn locate(argument: &Path, options: &Options, list_as: ListAs) -> Result<Located> {
    let runtime = Runtime::new(options.settings.clone());
    runtime.log.direct_to(Sink::Warnings);
    let storage = Router::shared(&runtime);
    let path = &path_of_argument(&*storage, argument)?;
    let open_at = |prefix: &Path| -> Result<Located> {
        let mut mirror = Mirror::new(&runtime, storage.clone(), or_dot(prefix))?;
        mirror.label = prefix.into();
        Ok(Located {
            path: path.clone(),
            tree: Tree::with_mirror(mirror, options.clone())?,
            inner: path.strip_prefix(prefix).expect("it is a prefix").into(),
        })
    };
    let (prefix, kind) = if is_url(path) {
        on_server(&*storage, path)?
    } else {
        on_this_machine(&*storage, path)?
    };
    let (Some(folder), Some(name)) = (prefix.parent(), prefix.file_name()) else {
        return open_at(prefix);
    };
    if kind == EntryKind::Directory {
        return open_at(prefix);
    }
    let in_folder = open_at(folder)?;
    let is_entered = prefix != path || list_as == ListAs::Directory;
    if !is_entered || in_folder.tree.stat(name)?.kind == Kind::Directory {
        return Ok(in_folder);
    }
    match open_at(prefix) {
        // It is no list, and so just a file in its folder.
        Err(error) if error.kind() == ErrorKind::Usage => Ok(in_folder),
        as_list => as_list,
    }
}

/// The longest start of `path` that exists, and what it is.
fn on_this_machine<'a>(storage: &dyn Storage, path: &'a Path) -> Result<(&'a Path, EntryKind)> {
    for prefix in path.ancestors() {
        match resolve(storage, or_dot(prefix)) {
            Ok(resolved) => return Ok((prefix, resolved.stat.kind)),
            Err(error) if error.is_absence() => continue,
            Err(error) => return Err(error),
        }
    }
    Err(Error::not_found(path.display()))
}

/// The first file on the way, or else the folder where the way ends or meets `@all`.
///
/// This goes from the top down, because XRootD answers a path that runs through a file as if it were failing.
fn on_server<'a>(storage: &dyn Storage, path: &'a Path) -> Result<(&'a Path, EntryKind)> {
    let site = site_of(path);
    let mut prefixes: Vec<&Path> = path
        .ancestors()
        .take_while(|prefix| *prefix != site)
        .collect();
    prefixes.reverse();
    if let Some(position) = prefixes.iter().position(|prefix| prefix.ends_with(ALL)) {
        prefixes.truncate(position);
    }
    let last = prefixes.pop().unwrap_or(site);
    let mut hidden_file = None;
    for prefix in prefixes {
        match resolve(storage, prefix) {
            Ok(resolved) if resolved.stat.kind == EntryKind::File => {
                return Ok((prefix, EntryKind::File));
            }
            Ok(_) => hidden_file = None,
            // A server need not show the folders above its files. But a name with an extension may be the file.
            Err(error) if error.is_absence() || error.kind() == ErrorKind::Denied => {
                if prefix.extension().is_some() {
                    hidden_file.get_or_insert(error);
                }
            }
            Err(error) => return Err(error),
        }
    }
    match resolve(storage, last) {
        Ok(resolved) => Ok((last, resolved.stat.kind)),
        Err(error) => Err(hidden_file.unwrap_or(error)),
    }
}

fn or_dot(path: &Path) -> &Path {
    if path.as_os_str().is_empty() {
        Path::new(".")
    } else {
        path
    }
}
