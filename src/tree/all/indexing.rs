//! Filling the saved index ahead: every listing, and every data file below a folder.
//!
//! Each file is marked once all of it has been saved. So the work can stop anywhere, and is taken up at the files that
//! lack the mark or have changed.

use std::ffi::OsString;
use std::sync::Arc;

use hashbrown::HashMap;

use super::catalog::Catalog;
use super::files::MemberFiles;
use super::saved_listing;
use super::scan::FolderContents;
use super::verdict::file_name;
use crate::mirror::SourceEntry;
use gwfs_base::error::{Error, ErrorKind, Result, catch_damage};
use gwfs_format::{FORMATS, Format};
use gwfs_model::Kind;
use gwfs_storage::COARSE_TICK;

/// The topic that marks a file as indexed. Its value tells whether the file was found sound.
const MARK: &str = "indexed";
const FILES_AT_A_TIME: usize = 4096;

/// What has become of one file.
pub enum Indexed {
    Now,
    Before,
    /// A damaged file, with the cause unless that was told when it was indexed. What is sound of it has been saved.
    Damaged(Option<Error>),
    Offline,
    Failed(Error),
}

pub trait IndexingWatcher: Sync {
    fn expect_files(&self, count: usize);

    /// Is told of each file. A failure of this method ends the work.
    fn file_done(&self, outcome: Indexed) -> Result<()>;
}

struct FileToIndex {
    folder: Arc<SourceEntry>,
    name: OsString,
    format: &'static dyn Format,
}

pub fn index_archive(
    files: &MemberFiles,
    catalog: &Catalog,
    watcher: &dyn IndexingWatcher,
) -> Result<()> {
    let mirror = &files.mirror;
    // The listings that the walk has saved are read back below.
    mirror.runtime.close_index();
    let scans = catalog.scans();
    watcher.expect_files(scans.iter().map(|scan| scan.found.members.len()).sum());
    let mut waiting = Vec::new();
    for (number, scan) in scans.iter().enumerate() {
        let found = data_files_in(files, scan)?;
        watcher.expect_files(found.len().saturating_sub(scan.found.members.len()));
        waiting.extend(found);
        if waiting.len() >= FILES_AT_A_TIME || number + 1 == scans.len() {
            mirror
                .runtime
                .map_io(std::mem::take(&mut waiting), |file| {
                    let look_up = || mirror.child(&file.folder, &file.name);
                    watcher.file_done(index_file(files, file.format, &look_up))
                })?;
        }
    }
    Ok(())
}

/// The files of a folder that are joined, and those that are data by their names.
fn data_files_in(files: &MemberFiles, scan: &FolderContents) -> Result<Vec<FileToIndex>> {
    let folder = &scan.folder;
    let entries = match saved_listing::find(&files.mirror, folder) {
        Some(entries) => entries,
        None => saved_listing::read_and_save(&files.mirror, folder, COARSE_TICK)?,
    };
    let members = scan.found.members.iter();
    let joined: HashMap<_, _> = members
        .map(|member| (&*member.name, FORMATS[member.dataset.format]))
        .collect();
    let mut found = Vec::new();
    for entry in entries
        .into_iter()
        .filter(|entry| entry.kind != Some(Kind::Directory))
    {
        let format = joined.get(&*entry.name).copied();
        if let Some(format) =
            format.or_else(|| gwfs_format::by_name(&file_name(folder, &entry.name)))
        {
            found.push(FileToIndex {
                folder: folder.clone(),
                name: entry.name,
                format,
            });
        }
    }
    Ok(found)
}

pub fn index_file(
    files: &MemberFiles,
    format: &dyn Format,
    look_up: &dyn Fn() -> Result<SourceEntry>,
) -> Indexed {
    let outcome = || {
        let mut file = look_up()?;
        let settles_in = file.version.settles_in(&file.real);
        if !settles_in.is_zero() && settles_in <= COARSE_TICK {
            std::thread::sleep(settles_in);
            file = look_up()?;
        }
        if file.version.is_offline {
            return Ok(Indexed::Offline);
        }
        let source = files.mirror.source(&file);
        match source.saved(MARK) {
            Some(true) => return Ok(Indexed::Before),
            Some(false) => return Ok(Indexed::Damaged(None)),
            None if source.can_save() => {}
            None => {
                let cause = "it cannot be indexed: it is being written, has no time to go by, or has a query or password in its URL";
                return Err(Error::new(
                    ErrorKind::Io,
                    format_args!("{}: {cause}", source.label),
                ));
            }
        }
        let verdict = catch_damage(format.fill_index(&source, &files.format_caches))?;
        source.save(MARK, &verdict.is_ok());
        Ok(verdict.map_or_else(|damage| Indexed::Damaged(Some(damage)), |()| Indexed::Now))
    };
    outcome().unwrap_or_else(Indexed::Failed)
}
