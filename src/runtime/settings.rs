//! The settings that change how sources are read. `Options` parses them from words.

use std::path::{Path, PathBuf};
use std::time::Duration;

use gwfs_base::error::{Error, Result};

/// When checksums are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verify {
    /// Whenever the bytes that a checksum covers are wanted anyway.
    Auto,
    Always,
    Never,
}

/// When a join of frame files reads the indexes of all the files that it touches, before it states anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survey {
    /// Up to a bound.
    Auto,
    Always,
    Never,
}

/// How often the source is asked whether it has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    Every(Duration),
    Never,
}

/// What tells one version of a local file from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// `Times` on CVMFS, and `Inode` elsewhere.
    Auto,
    /// The inode number, the size, and the times of modification and of change.
    Inode,
    /// The size and the modification time, which are the same on every host.
    Times,
}

/// Where the saved index is.
#[derive(Clone, Debug)]
pub struct IndexFolder {
    /// Absolute.
    pub path: PathBuf,
    /// Whether the folder is from GWFS_INDEX, and so was not chosen for this source.
    pub is_from_environment: bool,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub cache_size: u64,
    /// Requests that may be in flight while the storage is slow.
    pub io_depth: usize,
    pub refresh: Refresh,
    pub survey: Survey,
    pub verify: Verify,
    pub identity: Identity,
    pub index: Option<IndexFolder>,
    /// The most that the saved index keeps of fetched pages.
    pub index_size: u64,
    /// Whether a file with a size and no blocks is taken to be on tape.
    pub avoids_offline: bool,
    /// The views to list. None for all of them.
    pub views: Option<Vec<&'static str>>,
    /// Whether listings also leave out the originals, and the columns and times of a table: `views=lean`.
    pub is_lean: bool,
    /// Whether listings spell a colon `%3A`.
    pub portable_names: bool,
    /// Whether the tree is shown in a mount.
    pub is_mounted: bool,
    /// The absolute path at which programs find the root of the tree, if that is known.
    pub mounted_at: Option<PathBuf>,
    pub allow_other: bool,
    pub follow_symlinks: bool,
    /// Whether the URLs in a list are fetched.
    pub remote: bool,
    /// Absolute.
    pub token_file: Option<PathBuf>,
    /// The time within which a request to a server succeeds or is given up.
    pub timeout: Duration,
    pub raw_npol2_one: bool,
    pub raw_2bit_high: bool,
    pub raw_real: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cache_size: 512 << 20,
            io_depth: 64,
            refresh: Refresh::Every(Duration::from_secs(1)),
            survey: Survey::Auto,
            verify: Verify::Auto,
            identity: Identity::Auto,
            index: None,
            index_size: 4 << 30,
            avoids_offline: false,
            views: None,
            is_lean: false,
            portable_names: false,
            is_mounted: false,
            mounted_at: None,
            allow_other: false,
            follow_symlinks: false,
            remote: false,
            token_file: None,
            timeout: Duration::from_secs(30),
            raw_npol2_one: false,
            raw_2bit_high: false,
            raw_real: false,
        }
    }
}

impl Settings {
    /// The mount point, which the absolute paths in the list of this name start with.
    pub fn mount_point_for(&self, list: &str) -> Result<&Path> {
        let cause = match self.is_mounted {
            true => "gwfs does not know its mount point; tell it with mounted-at=DIR",
            false => "there is no mount; read it in one, or say where one is with mounted-at=DIR",
        };
        let unknown =
            || Error::no_data(format_args!("{list}: it holds absolute paths, and {cause}"));
        self.mounted_at.as_deref().ok_or_else(unknown)
    }

    /// A view that is not listed still resolves by name.
    pub fn is_listed(&self, view: &str) -> bool {
        self.views
            .as_ref()
            .is_none_or(|views| views.contains(&view))
    }
}
