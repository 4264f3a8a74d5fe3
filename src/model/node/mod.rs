//! A file or directory, before it has a path. Each kind of directory holds nodes again.

mod directory;
mod group;
mod joined;
mod series;

use std::sync::Arc;

use serde_json::Value;

pub use directory::{Directory, FixedDirectory, LazyDirectories, Offered, Visitor};
pub use group::ChannelGroup;
pub use joined::Joined;
pub use series::{
    BandSet, ChannelSource, Companion, NativeFormat, PiecewiseSeries, Selected, Series, Supply,
    Surroundings, Windows,
};

use super::Omissions;
use super::{Content, Flag, Json, Samples, SizedBytes, Table};
use gwfs_base::error::{Problems, Result};
use gwfs_base::once::TryOnce;
use gwfs_base::text::printable_json;

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A directory, whose entries can be listed.
    Directory,
    /// A file, whose bytes can be read.
    File,
}

#[derive(Clone)]
pub enum Node {
    File(Arc<dyn Content>),
    Directory(Arc<dyn Directory>),
    Series(Arc<Series>),
    Piecewise(Arc<PiecewiseSeries>),
    Joined(Arc<Joined>),
    Group(Arc<ChannelGroup>),
    Table(Arc<Table>),
    Flag(Arc<Flag>),
    /// A directory that is worked out only when it is entered, and not when its parent is listed.
    Lazy(Arc<dyn Fn() -> Result<Node> + Send + Sync>),
    /// A file in a joined slice that is made from more files than the slice is.
    NeedsMoreFiles(Arc<NeedsMoreFiles>),
    /// A symbolic link to a path from its directory.
    Link(String),
}

pub struct NeedsMoreFiles {
    pub file: Node,
    /// Makes those further files part of the look-up that is under way.
    pub include_files: Box<dyn Fn() -> Result<()> + Send + Sync>,
}

impl Node {
    /// What steps have left out of a series, a group or a table. None for any other node.
    pub fn omissions(&self) -> Option<&Omissions> {
        match self {
            Self::Series(series) => Some(series.omissions()),
            Self::Group(group) => Some(group.channels[0].omissions()),
            Self::Table(table) => Some(&table.omissions),
            _ => None,
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::File(_) | Self::NeedsMoreFiles(_) | Self::Link(_) => Kind::File,
            _ => Kind::Directory,
        }
    }

    pub fn file(content: impl Content + 'static) -> Self {
        Self::File(Arc::new(content))
    }

    pub fn directory(directory: impl Directory + 'static) -> Self {
        Self::Directory(Arc::new(directory))
    }

    pub fn lazy(open: impl Fn() -> Result<Self> + Send + Sync + 'static) -> Self {
        Self::Lazy(Arc::new(open))
    }

    /// A lazy directory that is made from something shared.
    pub fn lazy_from<T: Send + Sync + 'static>(
        shared: &Arc<T>,
        open: fn(&Arc<T>) -> Result<Self>,
    ) -> Self {
        let shared = shared.clone();
        Self::lazy(move || open(&shared))
    }

    /// A file of known length.
    pub fn sized(len: u64, bytes: Arc<dyn Samples>) -> Self {
        Self::file(SizedBytes::new(len, bytes))
    }

    /// A file whose length is worked out when it is first asked for.
    pub fn measured(make: impl Fn() -> Result<SizedBytes> + Send + Sync + 'static) -> Self {
        Self::file(TryOnce::new(make))
    }

    /// A file that is made whole, in memory, when its length is first asked for.
    pub fn text(make: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Self {
        Self::measured(move || make().map(SizedBytes::in_memory))
    }

    /// As [`Self::text`], from something shared.
    pub fn text_from<T: Send + Sync + 'static>(
        shared: &Arc<T>,
        make: fn(&T) -> Result<Vec<u8>>,
    ) -> Self {
        let shared = shared.clone();
        Self::text(move || make(&shared))
    }

    pub fn json(make: impl Fn() -> Result<Json> + Send + Sync + 'static) -> Self {
        Self::text(move || {
            let text = printable_json(&Value::Object(make()?)) + "\n";
            Ok(text.into_bytes())
        })
    }

    /// As [`Self::json`], from something shared.
    pub fn json_from<T: Send + Sync + 'static>(
        shared: &Arc<T>,
        make: fn(&T) -> Result<Json>,
    ) -> Self {
        let shared = shared.clone();
        Self::json(move || make(&shared))
    }

    pub fn fixed_json(json: Json) -> Self {
        Self::json(move || Ok(json.clone()))
    }

    pub fn errors_txt(problems: &Problems) -> Self {
        Self::file(SizedBytes::in_memory(problems.text()))
    }

    /// The bytes of memory that it holds and that nothing else has counted.
    pub fn footprint(&self) -> usize {
        match self {
            Self::File(content) => content.footprint(),
            Self::Directory(directory) => directory.footprint(),
            Self::Series(series) => series.footprint(),
            Self::Piecewise(piecewise) => piecewise.parts.iter().map(Series::footprint).sum(),
            Self::Group(group) => group.channels.iter().map(Series::footprint).sum(),
            Self::Table(table) => table.footprint(),
            Self::Flag(flag) => flag.active.footprint() + flag.known.footprint(),
            Self::Joined(_) | Self::Lazy(_) | Self::NeedsMoreFiles(_) | Self::Link(_) => 0,
        }
    }
}

impl From<Series> for Node {
    fn from(series: Series) -> Self {
        Self::Series(Arc::new(series))
    }
}

impl From<PiecewiseSeries> for Node {
    fn from(piecewise: PiecewiseSeries) -> Self {
        Self::Piecewise(Arc::new(piecewise))
    }
}

impl From<Joined> for Node {
    fn from(joined: Joined) -> Self {
        Self::Joined(Arc::new(joined))
    }
}

/// A group of one channel is shown as that channel.
impl From<ChannelGroup> for Node {
    fn from(mut group: ChannelGroup) -> Self {
        match group.channels.len() {
            1 => group.channels.remove(0).into(),
            _ => Self::Group(Arc::new(group)),
        }
    }
}

impl From<Flag> for Node {
    fn from(flag: Flag) -> Self {
        Self::Flag(Arc::new(flag))
    }
}

impl From<Table> for Node {
    fn from(table: Table) -> Self {
        Self::Table(Arc::new(table))
    }
}

impl From<FixedDirectory> for Node {
    fn from(entries: FixedDirectory) -> Self {
        Self::directory(entries)
    }
}
