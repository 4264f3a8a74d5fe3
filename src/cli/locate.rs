//! Splitting a PATH into a source and a path in its tree.
//!
//! A PATH starts in the real filesystem or on a server, and may run on through a data file, a list or `@all`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_http::Router;
use gwfs_model::Kind;
use gwfs_runtime::{Runtime, Sink};
use gwfs_storage::url::{is_url, shown, top_of};
use gwfs_storage::{EntryKind, Storage, path_of_argument};
use gwfs_tree::{HELP, Mirror, Options, Tree, is_in_every_folder, resolve};

/// What a PATH that ends at a list stands for.
#[derive(PartialEq)]
pub enum ListAs {
    Directory,
    File,
}

pub struct LocatedPath {
    /// The whole PATH, as it may be shown.
    pub path: PathBuf,
    pub tree: Tree,
    /// The part of it that is in the tree.
    pub inner: PathBuf,
}

impl LocatedPath {
    /// Whether it is the root, or its `@all` or the like. Further in, a name that is missing tells what a list lacks.
    fn ends_at_top(&self) -> bool {
        self.inner.as_os_str().is_empty() || is_in_every_folder(self.inner.as_os_str())
    }
}

/// Opens the tree of the last folder or list in `argument` that really exists.
pub fn locate(argument: &Path, options: &Options, list_as: ListAs) -> Result<LocatedPath> {
    let runtime = Runtime::new(options.settings.clone());
    runtime.log.direct_to(Sink::Warnings);
    let storage = Router::shared(&runtime);
    let locator = Locator {
        path: path_of_argument(&*storage, argument)?,
        runtime,
        storage,
        options,
        list_as,
    };
    if is_url(&locator.path) {
        return locator.on_server();
    }
    let (prefix, kind) = on_this_machine(&*locator.storage, &locator.path)?;
    locator.enter(prefix, kind)
}

struct Locator<'a> {
    runtime: Arc<Runtime>,
    storage: Arc<dyn Storage>,
    options: &'a Options,
    list_as: ListAs,
    path: PathBuf,
}

impl Locator<'_> {
    fn open_at(&self, prefix: &Path) -> Result<LocatedPath> {
        let mut mirror = Mirror::new(&self.runtime, self.storage.clone(), or_dot(prefix))?;
        mirror.label = shown(prefix);
        Ok(LocatedPath {
            path: shown(&self.path),
            tree: Tree::with_mirror(mirror, self.options.clone())?,
            inner: self
                .path
                .strip_prefix(prefix)
                .expect("it is a prefix")
                .into(),
        })
    }

    /// Opens a folder that is the source itself, and does not merely hold the source.
    fn open_folder(&self, prefix: &Path) -> Result<LocatedPath> {
        let located = self.open_at(prefix)?;
        located.tree.namespace.mirror.keep_index_outside()?;
        Ok(located)
    }

    /// `prefix` is a start of the path that exists. If the path goes on through a plain file, this is `NotADirectory`.
    fn enter(&self, prefix: &Path, kind: EntryKind) -> Result<LocatedPath> {
        let (Some(folder), Some(name)) = (prefix.parent(), prefix.file_name()) else {
            return self.open_folder(prefix);
        };
        if kind == EntryKind::Directory {
            return self.open_folder(prefix);
        }
        let in_folder = self.open_at(folder)?;
        let goes_on = prefix != self.path;
        if !goes_on && self.list_as == ListAs::File {
            return Ok(in_folder);
        }
        let metadata = in_folder.tree.stat(name)?;
        if metadata.kind == Kind::Directory {
            return Ok(in_folder);
        }
        let why_no_list = match self.open_at(prefix) {
            Err(error) if error.kind() == ErrorKind::Usage => error,
            Ok(list) => {
                if let Some(warning) = list
                    .tree
                    .namespace
                    .list_warning
                    .as_ref()
                    .filter(|_| list.ends_at_top())
                {
                    self.runtime.warn(warning);
                }
                return Ok(list);
            }
            Err(error) => return Err(error),
        };
        // It is just a file in its folder.
        match (goes_on, why_no_list.is_routine()) {
            (true, _) if metadata.len == 0 => {
                let cause = format!("{}: it is empty", shown(prefix).display());
                return Err(Error::new(ErrorKind::NotADirectory, cause));
            }
            (true, true) => return Err(Error::not_a_directory(in_folder.path.display())),
            (true, false) => return Err(Error::new(ErrorKind::NotADirectory, why_no_list)),
            (false, true) => {}
            (false, false) => self.runtime.warn(&why_no_list.to_string()),
        }
        Ok(in_folder)
    }

    /// Enters the first data file or list on the way, or else the place where the way ends or meets `@all`.
    ///
    /// A server need not show the folders above its files, and may answer for them with anything. So a name that
    /// tells a format is tried first, and then the others from the top down.
    fn on_server(&self) -> Result<LocatedPath> {
        let top = top_of(&self.path);
        let ancestors = self.path.ancestors();
        let mut prefixes: Vec<&Path> = ancestors.take_while(|prefix| *prefix != top).collect();
        prefixes.reverse();
        if let Some(position) = prefixes.iter().position(|prefix| {
            prefix.file_name().is_some_and(is_in_every_folder) || prefix.ends_with(HELP)
        }) {
            prefixes.truncate(position);
        }
        let kind_of = |prefix| resolve(&*self.storage, prefix).map(|resolved| resolved.stat.kind);
        let is_named_as_data = |prefix: &Path| {
            let name = prefix.file_name().expect("it is below the top");
            gwfs_format::by_name(&name.to_string_lossy()).is_some()
        };
        // XRootD answers a path that runs through a file as if it were failing.
        let may_be_list = |prefix: &Path| {
            prefixes.contains(&prefix) && prefix.extension().is_some() && !is_named_as_data(prefix)
        };
        if let Some(file) = prefixes.iter().find(|prefix| is_named_as_data(prefix))
            && !file.ancestors().any(may_be_list)
        {
            match kind_of(file) {
                Ok(EntryKind::File) => return self.enter(file, EntryKind::File),
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                // It may be an entry of a list. If not, the way from the top comes to it again.
                _ => {}
            }
        }
        let last = prefixes.pop().unwrap_or(top);
        // What is told if the end of the way is not found.
        let mut likely_cause = None;
        for prefix in prefixes {
            match kind_of(prefix) {
                Ok(EntryKind::File) => match self.enter(prefix, EntryKind::File) {
                    Err(error) if error.kind() == ErrorKind::NotADirectory => {
                        likely_cause = Some(error)
                    }
                    located => return located,
                },
                Ok(_) => likely_cause = None,
                // A name with an extension may be the file.
                Err(error) if error.is_absence() || error.kind() == ErrorKind::Denied => {
                    if prefix.extension().is_some() {
                        likely_cause.get_or_insert(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        match kind_of(last) {
            Ok(kind) => self.enter(last, kind),
            Err(error) => Err(likely_cause.unwrap_or(error)),
        }
    }
}

/// The longest start of `path` that exists, and what it is.
///
/// It goes from the top down, since a file server is asked anew for each name that is missing.
fn on_this_machine<'a>(storage: &dyn Storage, path: &'a Path) -> Result<(&'a Path, EntryKind)> {
    let mut longest = None;
    for prefix in Vec::from_iter(path.ancestors()).into_iter().rev() {
        match resolve(storage, or_dot(prefix)) {
            Ok(resolved) => longest = Some((prefix, resolved.stat.kind)),
            Err(error) if error.is_absence() => break,
            Err(error) => return Err(error),
        }
    }
    longest.ok_or_else(|| Error::not_found(path.display()))
}

fn or_dot(path: &Path) -> &Path {
    if path.as_os_str().is_empty() {
        Path::new(".")
    } else {
        path
    }
}
