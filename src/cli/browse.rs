//! `ls`, `tree` and `cat`: the tree without FUSE.

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::Outcome;
use crate::base::error::{Error, ErrorKind};
use crate::base::text::printable;
use crate::model::{GpsTime, Kind};
use crate::runtime::options::Options;
use crate::tree::{Entry, OWN, Tree};

/// The tree of the last directory or list on the disk in `path`, and the rest of the path.
fn locate(path: &Path, options: &Options, enter_list: bool) -> crate::Result<(Tree, PathBuf)> {
    let on_disk = |part: &Path| if part.as_os_str().is_empty() { PathBuf::from(".") } else { part.into() };
    let open = |part: &Path| {
        let rest = path.strip_prefix(part).unwrap_or(path).to_owned();
        Ok((Tree::new(&on_disk(part), part, None, options.clone())?, rest))
    };
    let existing = path.ancestors().find(|part| on_disk(part).exists()).unwrap_or(path);
    if on_disk(existing).is_dir() {
        return open(existing);
    }
    let (tree, rest) = open(existing.parent().unwrap_or(existing))?;
    if (enter_list || existing != path)
        && tree.stat(existing.file_name().unwrap_or_default())?.kind == Kind::File
    {
        return open(existing).or_else(|error: Error| {
            if error.kind() == ErrorKind::Usage { Ok((tree, rest)) } else { Err(error) }
        });
    }
    Ok((tree, rest))
}

/// Inside a data file, an error knows only the last name.
fn at(path: &Path) -> impl Fn(Error) -> Error {
    move |error| match error.kind() {
        ErrorKind::NotFound if error.is_routine() => Error::not_found(path.display()),
        ErrorKind::NotADirectory => {
            Error::new(error.kind(), format_args!("{}: not a directory", path.display()))
        }
        ErrorKind::IsADirectory => {
            Error::new(error.kind(), format_args!("{}: it is a directory; try gwfs ls", path.display()))
        }
        _ => error,
    }
}

fn entries(tree: &Tree, path: &Path) -> crate::Result<Vec<Entry>> {
    let mut entries = tree.list(path)?;
    entries.retain(|entry| entry.name != OWN || !path.as_os_str().is_empty());
    Ok(entries)
}

fn shown(name: &OsStr) -> String {
    printable(&name.to_string_lossy())
}

pub fn ls(path: &Path, options: &Options, long: bool, out: &mut dyn Write) -> Outcome {
    let (tree, rest) = locate(path, options, true)?;
    let names = match tree.stat(&rest).map_err(at(path))?.kind {
        Kind::File => vec![(path.as_os_str().to_owned(), rest)],
        Kind::Directory => entries(&tree, &rest)?
            .into_iter()
            .map(|entry| (entry.name.clone(), rest.join(entry.name)))
            .collect(),
    };
    let mut failure = Ok(());
    for (name, path) in names {
        match long.then(|| tree.stat(path)) {
            None => writeln!(out, "{}", shown(&name))?,
            Some(Err(error)) => failure = Err(error.into()),
            Some(Ok(metadata)) => {
                let bits = "rwxrwxrwx"
                    .chars()
                    .zip((0..9).rev())
                    .map(|(letter, bit)| if metadata.mode >> bit & 1 == 1 { letter } else { '-' });
                let seconds =
                    metadata.modified.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_secs();
                let (kind, utc) = (
                    if metadata.kind == Kind::File { '-' } else { 'd' },
                    GpsTime::from_unix(seconds as i64).utc(),
                );
                writeln!(
                    out,
                    "{kind}{} {:>12} {utc:.16}Z {}",
                    bits.collect::<String>(),
                    metadata.len,
                    shown(&name)
                )?;
            }
        }
    }
    failure
}

pub fn tree(path: &Path, options: &Options, depth: usize, out: &mut dyn Write) -> Outcome {
    let (tree, rest) = locate(path, options, true)?;
    let kind = tree.stat(&rest).map_err(at(path))?.kind;
    writeln!(out, "{}", shown(path.as_os_str()))?;
    let mut failure = None;
    if kind == Kind::Directory {
        branch(&tree, &rest, "", depth, out, &mut failure)?;
    }
    failure.map_or(Ok(()), |error| Err(error.into()))
}

fn branch(
    tree: &Tree,
    path: &Path,
    indent: &str,
    depth: usize,
    out: &mut dyn Write,
    failure: &mut Option<Error>,
) -> std::io::Result<()> {
    let entries = if depth == 0 { Ok(Vec::new()) } else { entries(tree, path) };
    let entries = entries.map_err(|error| failure.get_or_insert(error)).unwrap_or_default();
    for (number, Entry { name, kind }) in entries.iter().enumerate() {
        let (joint, below) =
            if number + 1 == entries.len() { ("└── ", "    ") } else { ("├── ", "│   ") };
        writeln!(out, "{indent}{joint}{}", shown(name))?;
        if *kind == Kind::Directory {
            branch(tree, &path.join(name), &format!("{indent}{below}"), depth - 1, out, failure)?;
        }
    }
    Ok(())
}

pub fn cat(path: &Path, options: &Options, out: &mut dyn Write) -> Outcome {
    let (tree, rest) = locate(path, options, false)?;
    let (file, mut buffer, mut offset) = (tree.file(rest).map_err(at(path))?, Vec::new(), 0);
    while offset < file.len() {
        // Little at first, so that `| head` has little decoded.
        buffer.resize(offset.clamp(64 << 10, 1 << 20) as usize, 0);
        let len = file.read_at(offset, &mut buffer)?;
        out.write_all(&buffer[..len])?;
        offset += len as u64;
    }
    Ok(())
}
