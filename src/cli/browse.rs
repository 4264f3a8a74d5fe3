//! `ls`, `tree` and `cat`: the tree without FUSE.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::locate::{ListAs, LocatedPath, locate};
use super::mount_cause::mount_point_above;
use super::outcome::Outcome;
use super::progress::Progress;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::text::printable;
use gwfs_model::{GpsTime, Kind};
use gwfs_tree::{Entry, FILES, File, Metadata, Options, STATUS_DIR, Tree};

/// `cat` reads this little at first, so that `| head` has little decoded.
const FIRST_READ: u64 = 64 << 10;
const LARGEST_READ: u64 = 1 << 20;

/// Inside a data file an error knows only the last name, so the whole path is put in.
pub fn with_path(path: &Path, error: Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => error.of_whole_path(path.display()),
        ErrorKind::NotADirectory => Error::not_a_directory(path.display()),
        ErrorKind::IsADirectory => Error::new(
            error.kind(),
            format_args!("{}: it is a directory; try gwfs ls", path.display()),
        ),
        _ => error,
    }
}

/// A directory in a mount is a tree of gwfs already. It is listed as it is, with nothing added or decoded again.
fn locate_directory(argument: &Path, options: &Options) -> Result<LocatedPath> {
    let mut located = locate(argument, options, ListAs::Directory)?;
    let mirror = &located.tree.namespace.mirror;
    if located.inner.as_os_str().is_empty()
        && mount_point_above(&mirror.root_path).is_some()
        && mirror.root()?.is_directory
    {
        located.inner = FILES.into();
    }
    Ok(located)
}

/// `.gwfs` is left out, as there is no daemon to tell of.
fn entries(tree: &Tree, path: &Path) -> Result<Vec<Entry>> {
    let mut entries = tree.list(path)?;
    if path.as_os_str().is_empty() || path == FILES {
        entries.retain(|entry| entry.name != STATUS_DIR);
    }
    Ok(entries)
}

fn shown(name: &OsStr) -> String {
    printable(&name.to_string_lossy())
}

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Names,
    Long,
}

pub fn ls(argument: &Path, options: &Options, detail: Detail, out: &mut dyn Write) -> Outcome {
    let LocatedPath { path, tree, inner } = locate_directory(argument, options)?;
    let metadata = tree.stat(&inner).map_err(|error| with_path(&path, error))?;
    if metadata.kind == Kind::File {
        let columns = if detail == Detail::Long {
            long_columns(&metadata)
        } else {
            String::new()
        };
        return Ok(writeln!(out, "{columns}{}", shown(path.as_os_str()))?);
    }
    // An entry that fails does not stop the others.
    let mut outcome = Ok(());
    for entry in entries(&tree, &inner)? {
        if detail == Detail::Names {
            writeln!(out, "{}", shown(&entry.name))?;
            continue;
        }
        match tree.stat(inner.join(&entry.name)) {
            Ok(metadata) => writeln!(out, "{}{}", long_columns(&metadata), shown(&entry.name))?,
            Err(error) => outcome = Err(error.into()),
        }
    }
    outcome
}

/// Kind, permissions, size and time.
fn long_columns(metadata: &Metadata) -> String {
    let mut mode = String::from(if metadata.kind == Kind::File {
        "-"
    } else {
        "d"
    });
    for (index, letter) in "rwxrwxrwx".chars().enumerate() {
        let is_set = metadata.mode & (0o400 >> index) != 0;
        mode.push(if is_set { letter } else { '-' });
    }
    let unix_seconds = match metadata.modified.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_secs() as i64,
        Err(before) => -(before.duration().as_secs() as i64),
    };
    let utc = GpsTime::from_unix(unix_seconds).utc();
    format!("{mode} {:>12} {utc:.16}Z ", metadata.len)
}

pub fn tree(argument: &Path, options: &Options, depth: usize, out: &mut dyn Write) -> Outcome {
    let LocatedPath { path, tree, inner } = locate_directory(argument, options)?;
    let metadata = tree.stat(&inner).map_err(|error| with_path(&path, error))?;
    writeln!(out, "{}", shown(path.as_os_str()))?;
    let mut printer = TreePrinter {
        tree,
        out,
        first_failure: None,
    };
    if metadata.kind == Kind::Directory {
        printer.print_below(&inner, "", depth)?;
    }
    match printer.first_failure {
        Some(error) => Err(error.into()),
        None => Ok(()),
    }
}

struct TreePrinter<'a> {
    tree: Tree,
    out: &'a mut dyn Write,
    /// A directory that fails does not stop the others.
    first_failure: Option<Error>,
}

impl TreePrinter<'_> {
    fn print_below(&mut self, path: &Path, indent: &str, depth: usize) -> io::Result<()> {
        if depth == 0 {
            return Ok(());
        }
        let entries = match entries(&self.tree, path) {
            Ok(entries) => entries,
            Err(error) => {
                self.first_failure.get_or_insert(error);
                return Ok(());
            }
        };
        for (index, entry) in entries.iter().enumerate() {
            let is_last = index + 1 == entries.len();
            let (branch, trunk) = if is_last {
                ("└── ", "    ")
            } else {
                ("├── ", "│   ")
            };
            writeln!(self.out, "{indent}{branch}{}", shown(&entry.name))?;
            // What a link leads to is shown in its own place.
            if entry.kind == Kind::Directory && !entry.is_link {
                self.print_below(
                    &path.join(&entry.name),
                    &format!("{indent}{trunk}"),
                    depth - 1,
                )?;
            }
        }
        Ok(())
    }
}

pub fn cat(argument: &Path, options: &Options, out: &mut dyn Write) -> Outcome {
    Progress::shown_during(|progress| {
        let file = progress.wait_for("looking up", 0.0..1.0, || {
            let LocatedPath { path, tree, inner } = locate(argument, options, ListAs::File)?;
            tree.file(inner).map_err(|error| with_path(&path, error))
        })?;
        write_from(&file, 0, progress, out)
    })
}

pub fn write_from(
    file: &File,
    mut offset: u64,
    progress: &Progress,
    out: &mut dyn Write,
) -> Outcome {
    let shares_terminal = io::stdout().is_terminal();
    let mut whole_buffer = vec![0; file.len().clamp(FIRST_READ, LARGEST_READ) as usize];
    while offset < file.len() {
        let buffer = &mut whole_buffer[..offset.clamp(FIRST_READ, LARGEST_READ) as usize];
        let end = file.len().min(offset + buffer.len() as u64);
        let share = offset as f64 / file.len() as f64..end as f64 / file.len() as f64;
        let len = progress.wait_for("reading", share, || file.read_at(offset, buffer))?;
        if shares_terminal {
            progress.clear();
        }
        out.write_all(&buffer[..len])?;
        offset += len as u64;
    }
    Ok(())
}
