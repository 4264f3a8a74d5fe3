//! Surveying files for several channels at once, so that each file's channels are fetched together.
//!
//! The files are fetched side by side. Parsing what has been fetched is little but allocating, at which threads hold
//! each other up, so one thread does that afterwards.

use std::sync::Arc;

use super::archive::Archive;
use super::hinted::HintedFile;
use super::survey::FileSurvey;
use gwfs_base::error::Result;
use gwfs_base::job;
use gwfs_base::once::OnceResult;
use gwfs_dataset::NominalSpan;

/// A file whose channels have been fetched, and are yet to be parsed.
struct FetchedFile<'a> {
    nominal: &'a NominalSpan,
    entries: Arc<[String]>,
    file: HintedFile,
}

/// Surveys each file for the channels that `entries_in` gives for it. The surveys go into the cache.
pub fn survey_group(
    archive: &Archive,
    nominal_spans: &[&NominalSpan],
    entries_in: impl Fn(&NominalSpan) -> Result<Arc<[String]>> + Sync,
) -> Result<()> {
    let runtime = archive.members().runtime();
    let fetched = runtime.map_io(nominal_spans, |nominal| {
        survey_or_fetch(archive, nominal, entries_in(nominal)?)
    })?;
    for FetchedFile {
        nominal,
        entries,
        file,
    } in fetched.into_iter().flatten()
    {
        job::check()?;
        for entry in entries.iter() {
            FileSurvey::read_by(archive, nominal, entry, &|| Ok(Some(file.clone())))?;
        }
    }
    Ok(())
}

/// Surveys one file, unless it is quick to parse once it has been fetched. Such a file is left to the caller.
fn survey_or_fetch<'a>(
    archive: &Archive,
    nominal: &'a NominalSpan,
    entries: Arc<[String]>,
) -> Result<Option<FetchedFile<'a>>> {
    let fetch = || match entries.len() {
        1 => HintedFile::open(archive, nominal),
        _ => HintedFile::open_and_fetch(archive, nominal, &entries),
    };
    // Nothing is fetched until a survey is missing from both the cache and the saved index.
    let opened = OnceResult::default();
    let open = || opened.get_or_make(fetch).cloned();
    for entry in entries.iter() {
        FileSurvey::read_by(archive, nominal, entry, &open)?;
        if let Some(Some(file)) = opened.peek()
            && is_quick_to_parse(archive, file)
        {
            return Ok(Some(FetchedFile {
                nominal,
                entries: entries.clone(),
                file: file.clone(),
            }));
        }
    }
    Ok(None)
}

/// Parsing may have to read more than was fetched, such as the end of a long vector. With slow storage or many frames,
/// that is worth threads.
fn is_quick_to_parse(archive: &Archive, file: &HintedFile) -> bool {
    file.outline.frames.len() == 1 && !archive.members().runtime().latency.is_high()
}
