//! What `@channels` asks of a data set.

use crate::base::error::Result;
use crate::model::{EntryNames, Span};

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
}
