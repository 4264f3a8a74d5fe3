//! SOURCE as it is on the disk now: which entries exist, where they really lie, and who may read them.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::fs::{FileType, RawDir};

use super::access::Access;
use super::list::List;
use super::route::{self, Route};
use crate::base::error::{Error, ErrorKind, Result};
use crate::runtime::Runtime;
use crate::storage::{FileVersion, Source, digest, open_real};

/// As in Linux.
const MOST_LINKS: usize = 40;

/// A regular file or a directory of the source, or the list that stands for one.
pub struct SourceEntry {
    /// Free of symbolic links.
    pub real: PathBuf,
    /// The path that messages give.
    pub label: PathBuf,
    pub stamp: FileVersion,
    pub is_directory: bool,
    pub modified: SystemTime,
    pub access: Access,
    /// With allow_other, the way to it from `/`. Otherwise empty.
    route: Route,
    /// It stays the same while this is the same file or folder and, with allow_other, as open as it was.
    pub identity: u64,
    pub list: Option<Arc<List>>,
    pub parent: Option<Arc<SourceEntry>>,
}

/// What reading a directory tells of an entry.
#[derive(Clone, Copy, PartialEq)]
pub enum Hint {
    File,
    Directory,
    Unknown,
}

pub struct Mirror {
    pub runtime: Arc<Runtime>,
    root: PathBuf,
    label: PathBuf,
    /// It is never touched: a request to our own mount could wait for ever on the request that made it.
    mount_point: Option<PathBuf>,
    /// The daemon leaves the directory that it was started in.
    pub started_in: PathBuf,
    list: Mutex<Option<Arc<List>>>,
}

impl SourceEntry {
    /// Whether all that was found out about `self` also holds for `other`.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.stamp == other.stamp && self.real == other.real && self.route == other.route
    }
    pub fn source(&self, runtime: &Arc<Runtime>) -> Arc<Source> {
        Source::new(runtime, self.real.clone(), self.name(), self.stamp)
    }

    pub fn name(&self) -> String {
        if self.label.as_os_str().is_empty() { ".".into() } else { self.label.to_string_lossy().into() }
    }

    pub fn is_open_to_all(&self) -> bool {
        self.access.is_open_to_all(self.is_directory)
    }
}

impl Mirror {
    /// `label` goes before every path in messages.
    pub fn new(
        runtime: &Arc<Runtime>,
        source: &Path,
        label: &Path,
        mount_point: Option<&Path>,
    ) -> Result<Self> {
        let root = source.canonicalize().map_err(|error| Error::io(source.display(), error))?;
        Ok(Self {
            runtime: runtime.clone(),
            root,
            label: label.into(),
            mount_point: mount_point.map(Into::into),
            started_in: std::env::current_dir().unwrap_or_default(),
            list: Mutex::default(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    /// The size and use of the filesystem that SOURCE is on.
    pub fn space(&self) -> Result<rustix::fs::StatVfs> {
        rustix::fs::statvfs(&self.root).map_err(|error| Error::io(self.root.display(), error))
    }

    pub fn root(&self) -> Result<SourceEntry> {
        let metadata =
            fs::symlink_metadata(&self.root).map_err(|error| Error::io(self.root.display(), error))?;
        let unnamed_file = !metadata.is_dir() && self.label.as_os_str().is_empty();
        let label =
            if unnamed_file { self.root.file_name().unwrap_or_default().into() } else { self.label.clone() };
        self.place(self.root.clone(), label, &metadata, None)
    }

    /// The root, which is a file, taken for a list of files.
    pub fn as_list(&self, file: SourceEntry) -> Result<SourceEntry> {
        let mut known = self.list.lock();
        if known.as_ref().is_none_or(|list| list.stamp != file.stamp) {
            *known = Some(Arc::new(List::read(self, &file)?));
        }
        Ok(SourceEntry {
            is_directory: true,
            label: self.label.clone(),
            access: file.access.directory(),
            list: known.clone(),
            ..file
        })
    }

    pub fn child(&self, parent: &Arc<SourceEntry>, name: &OsStr) -> Result<SourceEntry> {
        let label = parent.label.join(name);
        let hidden = || Error::not_found(label.display());
        let (real, metadata) = match &parent.list {
            Some(list) => self.follow(&list.entry(name).ok_or_else(hidden)?.path, PathBuf::from("/")),
            None => self.follow(Path::new(name), parent.real.clone()),
        }
        .map_err(|error| Error::io(label.display(), error))?;
        let options = &self.runtime.options;
        let confined = options.allow_other && !options.follow_symlinks && parent.list.is_none();
        // A link to a directory above itself would make the tree endless.
        let mut above = std::iter::successors(Some(&**parent), |place| place.parent.as_deref());
        let loops =
            metadata.is_dir() && above.any(|place| place.list.is_some() || place.real.starts_with(&real));
        if loops || (confined && !real.starts_with(&self.root)) {
            return Err(hidden());
        }
        self.place(real, label, &metadata, Some(parent))
    }

    /// A file that a list names.
    pub fn listed(&self, path: &Path) -> Result<SourceEntry> {
        let (real, metadata) =
            self.follow(path, PathBuf::from("/")).map_err(|error| Error::io(path.display(), error))?;
        self.place(real, path.into(), &metadata, None)
    }

    fn place(
        &self,
        real: PathBuf,
        label: PathBuf,
        metadata: &Metadata,
        parent: Option<&Arc<SourceEntry>>,
    ) -> Result<SourceEntry> {
        let (mut metadata, mut route) = (metadata.clone(), Route::new());
        if self.runtime.options.allow_other {
            let known = parent.map(|parent| (&*parent.real, &parent.route));
            (metadata, route) =
                route::examine(&real, known).map_err(|error| Error::io(label.display(), error))?;
        }
        let is_directory = metadata.is_dir();
        if !is_directory && !metadata.is_file() {
            return Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{}: it is neither a regular file nor a directory", label.display()),
            ));
        }
        let stamp = FileVersion::of(&metadata);
        // An inode number can be used again, so the time of birth counts too, on filesystems that keep it.
        let mut identity = digest((stamp.identity, metadata.created().ok()));
        let mut access = route::mode_bits(&metadata);
        if self.runtime.options.allow_other {
            // The kernel checks the folders on the way through the mount. Any others are left to us.
            let passed = parent.map_or(&[][..], |parent| &parent.route);
            access = route::access_by(&route, passed, is_directory);
            identity = digest((identity, access));
        }
        let modified = metadata.modified().map_err(|error| Error::io(label.display(), error))?;
        let parent = parent.cloned();
        Ok(SourceEntry {
            real,
            label,
            stamp,
            is_directory,
            modified,
            access,
            route,
            identity,
            list: None,
            parent,
        })
    }

    /// As realpath(3) from the directory `real`, but it does not step into the mount point.
    fn follow(&self, path: &Path, mut real: PathBuf) -> io::Result<(PathBuf, Metadata)> {
        let (mut rest, mut links) = (path.to_owned(), 0);
        loop {
            let mut components = rest.components();
            match components.next() {
                Some(Component::ParentDir) => drop(real.pop()),
                Some(Component::CurDir) | None => {}
                Some(component) => real.push(component),
            }
            if self.mount_point.as_ref() == Some(&real) || links > MOST_LINKS {
                return Err(io::ErrorKind::NotFound.into());
            }
            let (metadata, later) = (fs::symlink_metadata(&real)?, components.as_path());
            rest = if metadata.is_symlink() {
                let target = fs::read_link(&real)?.join(later);
                real.pop();
                links += 1;
                target
            } else if later.as_os_str().is_empty() {
                return Ok((real, metadata));
            } else {
                later.to_owned()
            };
        }
    }

    /// The entries by name. Some may turn out to be hidden.
    pub fn entries(&self, directory: &SourceEntry) -> Result<Vec<(OsString, Hint)>> {
        if let Some(list) = &directory.list {
            return Ok(list.names().map(|name| (name.into(), Hint::File)).collect());
        }
        self.runtime.counters.directories_read.add(1);
        let read = || -> io::Result<_> {
            let (file, mut buffer, mut entries) =
                (open_real(&directory.real)?, vec![MaybeUninit::uninit(); 64 << 10], Vec::new());
            if FileVersion::of(&file.metadata()?).identity != directory.stamp.identity {
                return Err(io::ErrorKind::NotFound.into());
            }
            let mut reader = RawDir::new(&file, &mut buffer);
            while let Some(entry) = reader.next().transpose()? {
                let name = OsStr::from_bytes(entry.file_name().to_bytes());
                match entry.file_type() {
                    _ if name == "." || name == ".." => {}
                    FileType::RegularFile => entries.push((name.to_owned(), Hint::File)),
                    FileType::Directory => entries.push((name.to_owned(), Hint::Directory)),
                    FileType::Symlink | FileType::Unknown => entries.push((name.to_owned(), Hint::Unknown)),
                    _ => {}
                }
            }
            Ok(entries)
        };
        let mut entries: Vec<(OsString, Hint)> =
            read().map_err(|error| Error::io(directory.name(), error))?;
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Ok(entries)
    }
}
