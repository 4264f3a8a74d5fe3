//! Frame files joined in time.
//!
//! Names tell which files a slice touches. A *survey* then reads the indexes of those files, and the slice is
//! built from what they hold, by the same code as a channel of one file. Only when a survey would be too large, or a
//! file is on tape, is a slice laid out by the names, and then it says so.

mod archive;
mod channel;
mod ends;
mod group_survey;
mod hinted;
mod lists;
mod named_channels;
mod names;
mod overview;
mod survey;
mod unsurveyed;

use std::sync::Arc;

use crate::FormatCaches;
use archive::Archive;
use channel::JoinedChannel;
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_dataset::{CHANNELS_TSV, Dataset, ERRORS, End, Which};
use gwfs_model::{FixedDirectory, GpsTime, Joined, Node, Offered, Span};
use gwfs_runtime::Survey;

pub fn join(dataset: &Arc<dyn Dataset>, caches: &Arc<FormatCaches>) -> Joined {
    let frames = Arc::new(FrameDataset::new(dataset, caches));
    let mut entries = FixedDirectory::default();
    gwfs_dataset::add_coverage(&mut entries, dataset, gwfs_dataset::spans_by_names);
    lists::add_lists(&mut entries, dataset);
    entries.add_problems(dataset.left_out());
    let overview = Node::text_from(&frames, FrameDataset::channels_tsv);
    entries.offer(Offered::Tsv, CHANNELS_TSV, overview);
    let listing = Node::lazy_from(&frames, |frames| frames.channel_listing());
    let channel = move |name: &str| match name {
        ERRORS if !frames.has_channel_at(End::Oldest, name)? => Ok(None),
        _ => Ok(Some(JoinedChannel::directory(&frames, name))),
    };
    entries.add("channels", Joined::new(listing, channel));
    gwfs_dataset::dataset_directory(entries)
}

#[derive(Clone)]
pub struct FrameDataset {
    dataset: Arc<dyn Dataset>,
    caches: Arc<FormatCaches>,
}

impl FrameDataset {
    pub fn new(dataset: &Arc<dyn Dataset>, caches: &Arc<FormatCaches>) -> Self {
        Self {
            dataset: dataset.clone(),
            caches: caches.clone(),
        }
    }

    fn select(&self, which: Which) -> Result<Arc<Archive>> {
        Ok(Archive::new(&self.dataset.select(which)?, &self.caches))
    }

    fn files_around(&self, span: &Span) -> Result<Arc<Archive>> {
        self.select(Which::Around(span.clone()))
    }

    /// The files that overlap `span`.
    fn files_in(&self, span: &Span) -> Result<Arc<Archive>> {
        Ok(Archive::new(&self.dataset.covering(span)?, &self.caches))
    }

    /// The files in which a template for `span` is looked for. A result takes only a rate from a template, and any
    /// file that could change that rate is also a file of the result's window. So these files do not count for it.
    fn files_for_templates(&self, span: &Span) -> Result<Arc<Archive>> {
        let which = match span.start {
            GpsTime::MIN => End::Oldest.files(),
            _ => Which::Around(span.clone()),
        };
        let archive = self.select(which)?;
        archive.members().use_only(&[])?;
        archive.members().mark_complete();
        Ok(archive)
    }

    fn may_survey(&self, file_count: usize) -> bool {
        match self.dataset.runtime().settings.survey {
            Survey::Always => true,
            Survey::Never => false,
            Survey::Auto => file_count <= limits::SURVEY_FILES,
        }
    }

    /// All the files, unless they are too many to survey.
    fn all_to_survey(&self) -> Result<Option<Arc<Archive>>> {
        let may_survey = self.may_survey(self.dataset.file_count()?);
        may_survey.then(|| self.select(Which::All)).transpose()
    }
}
