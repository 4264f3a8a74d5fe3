//! What `@channels` asks of a data set, and what a step does that names a channel or a flag.

use gwfs_base::error::Result;
use gwfs_model::{EntryNames, Flag, Series, Span};

pub const CHANNELS_TSV: &str = "channels.tsv";
pub const CHANNELS_TSV_HEADER: &str =
    "name\tdataset\trate\tdtype\tunit\tgps_start\tgps_end\tbased_on\n";
/// Without an index, a data set is judged by no more than so many files, which are spread over its time.
pub const FEW_FILES: usize = 8;

/// Which files are looked at.
#[derive(PartialEq)]
pub enum Search {
    Few,
    /// Those, and first a few of that time.
    During(Span),
    /// Those, and all whose channels the saved index has.
    Indexed,
}

/// A channel as one file has it.
pub struct Sighting {
    /// 0 if it is not evenly sampled.
    pub rate: f64,
    pub channels_in_file: usize,
}

pub trait NamedChannels {
    /// By the files of [`Search::Indexed`].
    fn add_names_to(&self, all: &mut EntryNames) -> Result<()>;

    fn has(&self, name: &str, search: &Search) -> Result<bool>;

    /// None if no file that is looked at has the channel.
    fn sighting(&self, name: &str, search: &Search) -> Result<Option<Sighting>>;

    /// An [excerpt](gwfs_model::Excerpts) of each of these channels, or with no span its outline. Each file is
    /// surveyed for all of them at once.
    fn excerpts(self: Box<Self>, names: &[String], span: Option<&Span>) -> Result<Vec<Series>>;
}

pub trait NamedFlags {
    /// Those that a few files define: some of that time, and one at each end.
    fn names(&self, span: Option<&Span>) -> Result<EntryNames>;

    /// What the files of that time say of it.
    fn flag(&self, name: &str, span: &Span) -> Result<Flag>;
}
