//! What `@channels` asks of a data set, and what a step asks that names a channel or a flag.

use std::collections::BTreeSet;

use gwfs_base::error::Result;
use gwfs_model::{EntryNames, Flag, GpsTime, Series, Span};

pub const CHANNELS_TSV: &str = "channels.tsv";
pub const CHANNELS_TSV_HEADER: &str =
    "name\tdataset\trate\tdtype\tunit\tgps_start\tgps_end\tbased_on\n";
/// The most files by which a data set is judged without an index. They are spread over its time.
pub const FEW_FILES: usize = 8;

/// Which files of a data set are searched for a name.
#[derive(Clone, PartialEq)]
pub enum Search {
    /// A few files that are spread over all its time.
    Few,
    /// The same few, and all files whose channels the saved index has. Only `@channels` searches so.
    Indexed,
    /// A few files of this time.
    FewIn(Span),
    /// All files of this time, as far as a survey may go.
    AllIn(Span),
}

/// Picks the wanted names from those that one file has.
pub type Pick<'a> = &'a (dyn Fn(&EntryNames) -> Vec<String> + Sync);

/// A channel as one file has it.
pub struct Sighting {
    /// The samples in a second, or 0 if the channel is not evenly sampled.
    pub rate: f64,
    pub channels_in_file: usize,
}

/// The channels of one data set, by their entry names.
pub trait NamedChannels {
    /// Adds the name of every channel of the files that are searched.
    fn add_names_to(&self, all: &mut EntryNames, search: &Search) -> Result<()>;

    /// Whether `pick` finds any name in one of the files. The search stops at the first such file.
    fn has(&self, pick: Pick, search: &Search) -> Result<bool>;

    /// The channel in the first of the files that has it.
    fn sighting(&self, name: &str, search: &Search) -> Result<Option<Sighting>>;

    /// The names that `pick` finds in any file of that time. Each file is surveyed for those channels while its table
    /// of contents is in memory, so that their windows need not read that again.
    fn survey(&self, pick: Pick, span: &Span) -> Result<BTreeSet<String>>;

    /// Surveys each file of that time for all these channels at once, for the same reason.
    fn prepare(&self, names: &[String], span: &Span) -> Result<()>;

    /// The [template](gwfs_model::ChannelSource::template) of each of these channels.
    fn templates(&self, names: &[String], span: &Span) -> Result<Vec<Series>>;

    /// A [window](gwfs_model::Windows::window) of each of these channels.
    fn windows(&self, names: &[String], span: &Span) -> Result<Vec<Series>>;

    /// The time up to which all these channels have arrived.
    fn end(&self, names: &[String]) -> Result<GpsTime>;
}

/// The flags of one data set of documents.
pub trait NamedFlags {
    /// The flags that a few files define: files of that time or, with no span, files spread over all the time.
    fn names(&self, span: Option<&Span>) -> Result<EntryNames>;

    /// What the files of that time say of the flag.
    fn flag(&self, name: &str, span: &Span) -> Result<Flag>;

    /// The time up to which documents have arrived.
    fn end(&self) -> Result<GpsTime>;
}
