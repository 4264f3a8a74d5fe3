//! The channels of a data set by name: for `@channels`, and for the steps that name other channels.
//!
//! The TOCs of a day of raw frames are far more than the cache holds. Channel after channel, each TOC would be read once
//! for every channel. So each file is first surveyed for all the channels, and each channel then finds its surveys cached.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::FrameDataset;
use super::archive::Archive;
use super::channel::JoinedChannel;
use super::group_survey::survey_group;
use super::survey::{FILE_BYTES, FileSurvey};
use crate::frame::read::piece::Piece;
use crate::frame::read::shared_names::ChannelNames;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_dataset::{FEW_FILES, NamedChannels, NominalSpan, Pick, Search, Sighting, Which};
use gwfs_model::{ChannelSource, EntryNames, GpsTime, Series, Span};
use gwfs_slice::Slice;

/// Looks at some files of an archive, and gives what it has found there.
type Visit<'a, T> = &'a dyn Fn(&Archive, &[&NominalSpan]) -> Result<Option<T>>;

impl FrameDataset {
    /// Has `visit` look at the files of a search, one batch after another, until it finds anything.
    fn search<T>(&self, search: &Search, visit: Visit<T>) -> Result<Option<T>> {
        let (archive, most) = match search {
            Search::Few | Search::Indexed => (self.select(Which::Spread(FEW_FILES))?, usize::MAX),
            Search::FewIn(span) => (self.files_in(span)?, FEW_FILES),
            Search::AllIn(span) => (self.files_in(span)?, usize::MAX),
        };
        let found = visit(&archive, &self.spread_files(&archive, most))?;
        if found.is_none()
            && *search == Search::Indexed
            && let Some(archive) = self.files_for_index()?
        {
            return visit(&archive, &self.one_of_each_saved_table(&archive)?);
        }
        Ok(found)
    }

    /// About `most` of the files at even steps, and the last. If a survey may not take so many, a few stand for them.
    fn spread_files<'a>(&self, archive: &'a Archive, most: usize) -> Vec<&'a NominalSpan> {
        let all = &archive.nominal_spans.all;
        let most = match self.may_survey(all.len().min(most)) {
            true => most,
            false => FEW_FILES,
        };
        let stride = all.len().div_ceil(most).max(1);
        let mut spread = Vec::from_iter(all.iter().step_by(stride).chain(all.last()));
        spread.dedup_by_key(|nominal| nominal.member);
        spread
    }

    fn channel(&self, entry: &str) -> JoinedChannel {
        JoinedChannel {
            frames: Arc::new(self.clone()),
            entry: entry.into(),
        }
    }

    /// Surveys each file of that time for all these channels at once, if so many files may be surveyed.
    fn survey_together(&self, archive: &Archive, names: &[String], span: &Span) -> Result<()> {
        let nominal_spans = archive.nominal_spans.overlapping(span);
        if !self.may_survey(nominal_spans.len()) {
            return Ok(());
        }
        self.require_memory_for_surveys(names.len(), nominal_spans.len())?;
        let names: Arc<[String]> = names.into();
        survey_group(archive, &nominal_spans, |_| Ok(names.clone()))
    }

    /// Fails unless the surveys fit in memory. Surveys that are in use are never dropped.
    fn require_memory_for_surveys(&self, channels: usize, files: usize) -> Result<()> {
        let bytes = files * channels * (FILE_BYTES + Piece::FOOTPRINT);
        let outcome = self
            .dataset
            .runtime()
            .memory
            .require_memory_for(bytes as u64);
        outcome.map_err(|refusal: Error| {
            refusal.about(format_args!("{channels} channels in {files} files"))
        })
    }
}

/// The channels of a file. An unusable file has no say, since whoever reads its time is told of it.
fn usable_names(archive: &Archive, nominal: &NominalSpan) -> Result<Option<Arc<ChannelNames>>> {
    Ok(archive.names_in(nominal)?.ok())
}

/// Runs a [`Pick`] once for each distinct list of names. Most files share their list, which may have 150,000 names.
struct CachedPick<'a> {
    pick: Pick<'a>,
    by_list_id: Mutex<HashMap<u64, Arc<[String]>>>,
}

impl<'a> CachedPick<'a> {
    fn new(pick: Pick<'a>) -> Self {
        let by_list_id = Mutex::default();
        Self { pick, by_list_id }
    }

    /// The wanted channels of one file.
    fn in_file(&self, archive: &Archive, nominal: &NominalSpan) -> Result<Arc<[String]>> {
        let Some(names) = usable_names(archive, nominal)? else {
            return Ok(Arc::default());
        };
        let mut by_list_id = self.by_list_id.lock();
        let picked = by_list_id.entry(names.id);
        Ok(picked
            .or_insert_with(|| (self.pick)(&names.entries).into())
            .clone())
    }
}

impl NamedChannels for FrameDataset {
    fn add_names_to(&self, all: &mut EntryNames, search: &Search) -> Result<()> {
        let found = Mutex::new((all, HashSet::new()));
        self.search::<()>(search, &|archive, nominal_spans| {
            for batch in nominal_spans.chunks(FEW_FILES) {
                let read = |nominal: &&NominalSpan| usable_names(archive, nominal);
                let lists = self.dataset.runtime().map_io(batch, read)?;
                let (all, seen_lists) = &mut *found.lock();
                for names in lists.into_iter().flatten() {
                    if seen_lists.insert(names.id) {
                        all.include_all(&names.entries);
                    }
                }
            }
            Ok(None)
        })?;
        Ok(())
    }

    fn has(&self, pick: Pick, search: &Search) -> Result<bool> {
        let pick = CachedPick::new(pick);
        let found = self.search(search, &|archive, nominal_spans| {
            archive.first_found(nominal_spans, |nominal| {
                Ok(pick.in_file(archive, nominal)?.first().cloned())
            })
        })?;
        Ok(found.is_some())
    }

    fn sighting(&self, name: &str, search: &Search) -> Result<Option<Sighting>> {
        self.search(search, &|archive, nominal_spans| {
            archive.first_found(nominal_spans, |nominal| {
                let names = usable_names(archive, nominal)?;
                let Some(names) = names.filter(|names| names.entries.position(name).is_some())
                else {
                    return Ok(None);
                };
                let survey = FileSurvey::read(archive, nominal, name)?;
                let interval = survey.pieces.first().and_then(|piece| piece.interval);
                Ok(Some(Sighting {
                    rate: interval.map_or(0.0, |interval| interval.rate()),
                    channels_in_file: names.entries.len(),
                }))
            })
        })
    }

    fn survey(&self, pick: Pick, span: &Span) -> Result<BTreeSet<String>> {
        let archive = self.files_in(span)?;
        let nominal_spans = self.spread_files(&archive, usize::MAX);
        let pick = CachedPick::new(pick);
        survey_group(&archive, &nominal_spans, |nominal| {
            let picked = pick.in_file(&archive, nominal)?;
            // The caller refuses a larger group by its number of channels.
            if picked.len() > limits::GROUP_CHANNELS {
                return Ok(Arc::default());
            }
            self.require_memory_for_surveys(picked.len(), nominal_spans.len())?;
            Ok(picked)
        })?;
        let lists = pick.by_list_id.into_inner();
        Ok(lists
            .values()
            .flat_map(|picked| picked.iter().cloned())
            .collect())
    }

    fn prepare(&self, names: &[String], span: &Span) -> Result<()> {
        self.survey_together(&*self.files_in(span)?, names, span)
    }

    fn templates(&self, names: &[String], span: &Span) -> Result<Vec<Series>> {
        let archive = self.files_for_templates(span)?;
        let template = |name: &String| self.channel(name).template_in(&archive, span);
        names.iter().map(template).collect()
    }

    fn windows(&self, names: &[String], span: &Span) -> Result<Vec<Series>> {
        let archive = self.files_around(span)?;
        self.survey_together(&archive, names, span)?;
        let slice = Slice::over(span);
        // The surveys are cached by now, and more threads would only wait for the allocator.
        let windows = self.dataset.runtime().map_lookups(names, |name| {
            let channel = self.channel(name);
            let layout = channel.layout(&slice, &archive)?;
            Ok((channel.only_part(layout.parts)?, layout.is_complete))
        })?;
        if windows.iter().all(|(_, is_complete)| *is_complete) {
            archive.members().mark_complete();
        }
        Ok(windows.into_iter().map(|(window, _)| window).collect())
    }

    fn end(&self, names: &[String]) -> Result<GpsTime> {
        let mut end = GpsTime::MAX;
        for name in names {
            end = end.min(self.channel(name).end()?);
        }
        Ok(end)
    }
}
