//! `FLAG@PATH` and `@PATH`: the segments in a file that a step names by its path from the top of the mount.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path};
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::files::ShownAs;
use super::name_scope::NameScope;
use crate::all::NameKind;
use crate::item::Body;
use crate::mirror::SourceEntry;
use crate::reserved::shown_name;
use crate::segment_file;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_format::FORMATS;
use gwfs_model::{Flag, Kind, Node};

/// The search for the document of a flag that no data set has opens at most so many files, of at most so many bytes.
const MOST_SEARCHED_FILES: usize = 32;
const MOST_SEARCHED_BYTES: u64 = 4 << 20;

impl NameScope<'_> {
    /// The flag that `FLAG@PATH` or `@PATH` stands for. None for a plain name, and for `FLAG@DATASET`.
    pub fn flag_of_named_file(&self, text: &str) -> Result<Option<Arc<Flag>>> {
        let Some((name, encoded_path)) = text.split_once('@') else {
            return Ok(None);
        };
        let path = OsString::from_vec(percent_decode_str(encoded_path).collect());
        let path = Path::new(&path);
        let names = names_in_path(path)?;
        match self.evaluation.named_file(&names)? {
            Some(file) if name.is_empty() => {
                segment_file::read(&self.namespace.mirror.source(&file)).map(Some)
            }
            Some(file) => self.flag_in_document(&file, name).map(Some),
            None if !name.is_empty() && names.len() == 1 => Ok(None),
            None => {
                let readers = match self.namespace.runtime().settings.allow_other {
                    true => " that everyone may read",
                    false => "",
                };
                let source = self.namespace.mirror.source_name();
                let cause = format_args!(
                    "{}: there is no such file{readers} in {source}",
                    path.display()
                );
                Err(Error::new(ErrorKind::NotFound, cause))
            }
        }
    }

    fn flag_in_document(&self, file: &Arc<SourceEntry>, name: &str) -> Result<Arc<Flag>> {
        let namespace = self.namespace;
        let absence = |cause: String| {
            Error::new(
                ErrorKind::NotFound,
                format_args!("{}: {cause}", file.name()),
            )
        };
        let item = namespace.source_item(file, self.evaluation.cutoff(), ShownAs::Decoded)?;
        let document = match &item.body {
            Body::Node(node) if item.kind() == Kind::Directory => node,
            Body::Offline(_) => return Err(Error::offline(file.name())),
            _ => return Err(absence("the file is no document with flags; for a text file of segments, write @PATH alone".into())),
        };
        let flags = match namespace.cached_child(&item, document, NameKind::Flags.directory()) {
            Err(error) if error.is_absence() => {
                return Err(absence("the file has no flags".into()));
            }
            flags => flags?,
        };
        match namespace
            .cached_child(&item, &flags, name)
            .map(|flag| flag.node.clone())
        {
            Ok(Node::Flag(flag)) => Ok(flag),
            Err(error) if !error.is_absence() => Err(error),
            _ => Err(absence(format!(
                "the document has no flag {name}; its flags/ lists those that it has"
            ))),
        }
    }

    /// What to say of a flag that no data set has. It may be in a document whose name gives no times, and the few of
    /// those at the top of the mount are searched for it.
    pub fn advice_on_unjoined_documents(&self, flag: &str) -> Result<String> {
        for name in self.unjoined_documents()? {
            let file = self.evaluation.named_file(std::slice::from_ref(&name))?;
            let small_file = file.filter(|file| file.version.len <= MOST_SEARCHED_BYTES);
            // A document that cannot be read only goes unmentioned, in an error that is given anyway.
            if small_file.is_some_and(|file| self.flag_in_document(&file, flag).is_ok()) {
                let name = name.display();
                return Ok(format!(
                    "{name} has it, but is in no data set, since its name gives no times; write {flag}@{name}"
                ));
            }
        }
        Ok(format!(
            "a document is in a data set only if its name gives its times; for any other, write {flag}@PATH"
        ))
    }

    /// The first few documents at the top of the mount whose names give no times.
    fn unjoined_documents(&self) -> Result<Vec<OsString>> {
        let Some(root) = self.evaluation.root() else {
            return Ok(Vec::new());
        };
        let is_unjoined_document = |name: &OsString| {
            let name = name.to_string_lossy();
            let format = gwfs_format::number_by_extension(&name).map(|number| FORMATS[number]);
            format.is_some_and(|format| {
                NameKind::Flags.is_in(format) && format.membership(&name).is_none()
            })
        };
        let entries = self.namespace.mirror.entries(root)?.into_iter();
        let names = entries.map(|entry| shown_name(0, entry.name));
        Ok(names
            .filter(is_unjoined_document)
            .take(MOST_SEARCHED_FILES)
            .collect())
    }
}

/// The names from the top of the mount down to a file.
fn names_in_path(path: &Path) -> Result<Vec<OsString>> {
    let mut names = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(name) if !name.as_encoded_bytes().contains(&0) => {
                names.push(name.into())
            }
            Component::RootDir | Component::CurDir => {}
            _ => {
                let cause = format_args!(
                    "{}: a PATH counts from the top of the mount, and has no '..' and no NUL",
                    path.display()
                );
                return Err(Error::new(ErrorKind::NotFound, cause));
            }
        }
    }
    Ok(names)
}
