//! The file formats. Each turns bytes into the model, and knows nothing of the others.
//!
//! A format may note damage in a file and carry on. It hands any other failure to its caller, so that
//! nothing is ever built from a read that failed.
//!
//! This crate is internal to gwfs: any release may change it.

mod convention;
mod frame;
mod ligolw;
mod raw;
mod sft;

use std::sync::Arc;

pub use frame::exercise_codecs;

use gwfs_base::error::{Problems, Result};
use gwfs_dataset::{Dataset, DatasetSummary, Members, NamedChannels, NamedFlags};
use gwfs_model::{FixedDirectory, Joined, Span};
use gwfs_runtime::Runtime;
use gwfs_storage::Source;

/// A new format is one folder and one entry here.
pub const FORMATS: &[&dyn Format] = &[&frame::Frames, &sft::Sfts, &raw::GuppiRaw, &ligolw::LigoLw];

/// The bytes that [`Format::recognises`] is given.
const HEAD_BYTES: u64 = 512;

pub type OpenChannels = fn(&Arc<dyn Dataset>, &Arc<FormatCaches>) -> Box<dyn NamedChannels>;
pub type OpenFlags = fn(&Arc<dyn Dataset>) -> Box<dyn NamedFlags>;

pub trait Format: Sync {
    fn name(&self) -> &'static str;

    /// Whether a file of this name, given in lower case, is taken for data without being opened.
    fn claims(&self, name: &str) -> bool;

    /// Whether a file of this name, given in lower case, is of this format if a list says that it is data.
    fn has_extension(&self, name: &str) -> bool {
        self.claims(name)
    }

    /// Whether a file that starts with `head` is of this format. It may read on if `head` looks right.
    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool>;

    /// Examines a file that no format recognises. Fails if its name suggests this format, and damage hides what it is.
    fn check_unrecognised(&self, _source: &Arc<Source>) -> Result<()> {
        Ok(())
    }

    /// The file's directory.
    fn open(&self, source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<FixedDirectory>;

    /// Tests every checksum and rule.
    fn check(
        &self,
        source: &Arc<Source>,
        caches: &Arc<FormatCaches>,
        report: &mut Report,
    ) -> Result<()>;

    /// The data set in `@all` that a file belongs to by its name.
    fn membership(&self, name: &str) -> Option<Membership>;

    /// Whether a file of this name may be of this format, but only its contents can tell its data set. It never
    /// holds of a name that gives a [`Self::membership`].
    fn needs_contents_to_join(&self, _name: &str) -> bool {
        false
    }

    fn membership_by_contents(
        &self,
        _name: &str,
        _source: &Arc<Source>,
    ) -> Result<Option<Membership>> {
        Ok(None)
    }

    /// Whether the file begins as one of this format does, and lacks its end. It is not empty.
    fn is_cut_short(&self, source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<bool>;

    /// The directory of a data set. Making it reads nothing.
    fn join(&self, dataset: &Arc<dyn Dataset>, caches: &Arc<FormatCaches>) -> Joined;

    /// Sums up the files of a data set. `is_wider` tells one of [`Self::wider_dataset`]. By default only their names count.
    fn summarise(&self, members: &Arc<dyn Members>, _is_wider: bool) -> Result<DatasetSummary> {
        let spans = (0..members.len()).filter_map(|member| members.span(member));
        Ok(DatasetSummary {
            times: spans.collect(),
            ..DatasetSummary::default()
        })
    }

    /// Reads all that the saved index can keep of the file, and saves it. Fails with any damage that it meets.
    fn fill_index(&self, source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<()>;

    /// Whether the files of a data set are parts of one recording, whose whole has `channels` as one file would.
    fn joins_one_recording(&self) -> bool {
        false
    }

    /// The way to find channels by name, for a format whose data sets count in `@channels`.
    fn named_channels(&self) -> Option<OpenChannels> {
        None
    }

    /// The way to find flags by name, for a format whose data sets may have flags.
    fn named_flags(&self) -> Option<OpenFlags> {
        None
    }

    /// Whether a file that overlaps others can only repeat what they hold. A slice that is complete then need not wait
    /// for a check of every folder. The files of a table, or the bands of SFTs, add to each other instead.
    fn overlaps_are_copies(&self) -> bool {
        false
    }

    /// Whether files that share a data set by their names may be of several, by their contents.
    fn may_divide(&self) -> bool {
        false
    }

    /// Divides files of one name into data sets. Fewer than two divisions leave the files as they are.
    fn divide(&self, _members: &dyn Members) -> Result<Vec<Division>> {
        Ok(Vec::new())
    }

    /// The name of a further data set that all the files of this one are part of, with those of others.
    fn wider_dataset<'a>(&self, _dataset: &'a str) -> Option<&'a str> {
        None
    }

    /// The directory of such a data set.
    fn join_wider(&self, dataset: &Arc<dyn Dataset>, caches: &Arc<FormatCaches>) -> Joined {
        self.join(dataset, caches)
    }
}

/// What the formats keep under one limit for all the files of a tree.
pub struct FormatCaches {
    long_vectors: frame::LongVectors,
    latest_names: frame::LatestNames,
    latest_dictionary: frame::LatestDictionary,
    shared_values: frame::SharedValues,
    toc_hints: frame::TocHints,
}

impl FormatCaches {
    pub fn new(runtime: &Runtime) -> Arc<Self> {
        Arc::new(Self {
            long_vectors: frame::LongVectors::new(runtime.memory.index_budget() / 2),
            latest_names: frame::LatestNames::default(),
            latest_dictionary: frame::LatestDictionary::default(),
            shared_values: frame::SharedValues::default(),
            toc_hints: frame::TocHints::new(runtime.memory.index_budget() / 4),
        })
    }
}

#[derive(Default)]
pub struct Report {
    pub errors: Problems,
    /// Oddities that do no harm to the file's own data.
    pub warnings: Vec<String>,
}

pub struct Membership {
    pub dataset: String,
    /// What the name says that the file covers.
    pub span: Option<Span>,
}

/// Some files of a data set, which form one of their own.
pub struct Division {
    /// The text that is added to the name of the data set.
    pub suffix: String,
    pub members: Vec<usize>,
}

pub fn by_name(name: &str) -> Option<&'static dyn Format> {
    let name = name.to_ascii_lowercase();
    FORMATS.iter().copied().find(|format| format.claims(&name))
}

/// The number in [`FORMATS`] of the format of a file that a list names.
pub fn number_by_extension(name: &str) -> Option<usize> {
    let name = name.to_ascii_lowercase();
    FORMATS
        .iter()
        .position(|format| format.has_extension(&name))
}

/// A file's format by its name, or else by its first bytes.
pub fn detect(source: &Arc<Source>) -> Result<Option<&'static dyn Format>> {
    if let Some(format) = by_name(source.file_name()) {
        return Ok(Some(format));
    }
    let head = source.read_head(HEAD_BYTES)?;
    for format in FORMATS {
        if format.recognises(&head, source)? {
            return Ok(Some(*format));
        }
    }
    Ok(None)
}
