//! What one entry of a folder or a list is to `@all`: by its name where that tells, and otherwise by a stat or by its
//! first bytes.

use std::cell::Cell;
use std::ffi::OsStr;
use std::sync::Arc;

use super::member::{DatasetKey, Member};
use crate::freshness::Observed;
use crate::list_reader::uncompressed_name;
use crate::mirror::{FolderEntry, Mirror, SourceEntry, is_too_long, too_long};
use gwfs_base::error::{Error, Result};
use gwfs_format::{FORMATS, Membership};
use gwfs_model::{Kind, Span};

/// What became of one entry.
pub enum Verdict {
    /// A member that is as the earlier scan found it.
    Known(Arc<Member>),
    Subfolder,
    Data(DatasetKey, Option<Span>),
    PermanentlyDenied(Error),
    Other,
}

pub struct Examined {
    pub verdict: Verdict,
    /// What was seen of the entry, if the verdict holds only while the entry stays so.
    pub watch: Option<Observed>,
}

/// The verdict on an entry by its name alone. None if the entry has to be looked up.
pub fn judge_by_name(
    mirror: &Mirror,
    folder: &SourceEntry,
    entry: &FolderEntry,
) -> Option<Verdict> {
    if is_too_long(folder, &entry.name) {
        return Some(Verdict::PermanentlyDenied(too_long(
            &folder.label.join(&entry.name),
        )));
    }
    if entry.kind == Some(Kind::Directory) {
        return Some(Verdict::Subfolder);
    }
    // A listing does not give a link's target. A list names only files.
    let is_file = entry.kind == Some(Kind::File) || folder.list.is_some();
    if !is_file {
        return None;
    }
    if is_hidden(folder, &entry.name) {
        return Some(Verdict::Other);
    }
    let name = file_name(folder, &entry.name);
    let mut own = None;
    for (number, format) in FORMATS.iter().enumerate() {
        if let Some(membership) = format.membership(&name) {
            own = Some((number, membership));
            break;
        }
        if format.needs_contents_to_join(&name) {
            return None;
        }
    }
    match with_list_facts(folder, &entry.name, own) {
        // A listing does not give the permissions that allow_other needs.
        Verdict::Data(..) if mirror.runtime.settings.allow_other => None,
        verdict => Some(verdict),
    }
}

/// Whether a file is a dot file that no list names. Programs that copy files write under such names until they are done.
pub fn is_hidden(folder: &SourceEntry, name: &OsStr) -> bool {
    folder.list.is_none() && name.as_encoded_bytes().starts_with(b".")
}

pub fn examine(mirror: &Mirror, folder: &Arc<SourceEntry>, name: &OsStr) -> Result<Examined> {
    let lookup = mirror.child(folder, name);
    let observed = mirror.observe(&lookup)?;
    let entry = match lookup {
        Ok(entry) => entry,
        Err(error) => {
            let verdict = if error.is_permanently_denied() && !error.is_withheld() {
                Verdict::PermanentlyDenied(error)
            } else {
                Verdict::Other
            };
            return Ok(Examined {
                verdict,
                watch: Some(observed),
            });
        }
    };
    if entry.is_directory {
        return Ok(Examined {
            verdict: Verdict::Subfolder,
            watch: None,
        });
    }
    if is_hidden(folder, name) || !mirror.is_public(&entry) {
        return Ok(Examined {
            verdict: Verdict::Other,
            watch: Some(observed),
        });
    }
    let was_read = Cell::new(false);
    let verdict = match membership(mirror, &entry, &file_name(folder, name), &was_read) {
        Ok(membership) => with_list_facts(folder, name, membership),
        Err(denial) if denial.is_permanently_denied() => Verdict::PermanentlyDenied(denial),
        Err(failure) => return Err(failure),
    };
    Ok(Examined {
        verdict,
        watch: was_read.get().then_some(observed),
    })
}

/// The number of the file's format, and its data set.
fn membership(
    mirror: &Mirror,
    file: &SourceEntry,
    name: &str,
    was_read: &Cell<bool>,
) -> Result<Option<(usize, Membership)>> {
    for (number, format) in FORMATS.iter().enumerate() {
        let found = if format.needs_contents_to_join(name) {
            was_read.set(true);
            format.membership_by_contents(name, &mirror.source(file))?
        } else {
            format.membership(name)
        };
        if let Some(found) = found {
            return Ok(Some((number, found)));
        }
    }
    Ok(None)
}

/// The file's own name. In a list, the name of its entry may differ.
pub fn file_name(folder: &SourceEntry, entry_name: &OsStr) -> String {
    let listed = folder.list.as_ref().and_then(|list| list.entry(entry_name));
    let own_name = listed.as_ref().and_then(|entry| entry.path.file_name());
    own_name.unwrap_or(entry_name).to_string_lossy().into()
}

/// A list's times beat a file's name, and let a file join whose name tells nothing.
fn with_list_facts(
    folder: &SourceEntry,
    entry_name: &OsStr,
    own: Option<(usize, Membership)>,
) -> Verdict {
    let listed = folder.list.as_ref().and_then(|list| list.entry(entry_name));
    let listed_span = listed.as_ref().and_then(|entry| entry.span.clone());
    if let Some((format, Membership { dataset, span })) = own {
        return Verdict::Data(
            DatasetKey {
                is_wider: false,
                name: dataset,
                format,
            },
            listed_span.or(span),
        );
    }
    let (Some(listed), Some(span)) = (listed, listed_span) else {
        return Verdict::Other;
    };
    let Some(format) = gwfs_format::number_by_extension(&file_name(folder, entry_name)) else {
        return Verdict::Other;
    };
    let name = match &listed.dataset {
        Some(dataset) => dataset.to_string(),
        None => uncompressed_name(&folder.real)
            .with_extension("")
            .to_string_lossy()
            .into(),
    };
    Verdict::Data(
        DatasetKey {
            is_wider: false,
            name,
            format,
        },
        Some(span),
    )
}
