//! SOURCE as it is in the storage now: which entries exist, where they really lie, and who may read them.
//!
//! No answer is cached here. Each call asks the storage, and a failure of the storage is handed on.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

use super::file_list::FileList;
use super::freshness::Observed;
use super::reserved::shown_path;
use super::resolve::{PathResolver, Resolved, resolve};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_base::limits;
use gwfs_base::weak_map::WeakMap;
use gwfs_model::Kind;
use gwfs_runtime::Runtime;
use gwfs_storage::url::{is_url, shown};
use gwfs_storage::{
    Access, EntryKind, FileIdentity, FileVersion, Route, Source, Storage, UnseenFolders,
    explain_denial,
};

/// A regular file or a folder of the source, or a list that stands for a folder.
#[derive(Clone)]
pub struct SourceEntry {
    /// Free of symbolic links.
    pub real: PathBuf,
    /// The path that messages give.
    pub label: PathBuf,
    pub version: FileVersion,
    /// The same for all paths that lead to the entry now, such as hard links.
    pub file_identity: FileIdentity,
    pub is_directory: bool,
    pub modified: SystemTime,
    pub access: Access,
    /// Who may pass the folders on the entry's way that the mount does not show, with allow_other. None for everyone.
    pub lookup_access: Option<Access>,
    /// A number that stays the same while this is the same file or folder and, with allow_other, as open as it was.
    pub identity: u64,
    pub list: Option<Arc<FileList>>,
    pub parent: Option<Arc<SourceEntry>>,
    /// The time by which the entry's version was there.
    pub seen: Instant,
    /// The way to the entry from `/`, with allow_other. Otherwise it is empty.
    route: Route,
}

impl SourceEntry {
    pub fn name(&self) -> String {
        if self.label.as_os_str().is_empty() {
            ".".into()
        } else {
            self.label.to_string_lossy().into()
        }
    }

    /// This file as the folder of the files that it lists.
    pub fn as_list(&self, list: Arc<FileList>, label: &Path) -> Self {
        Self {
            real: self.real.clone(),
            label: label.into(),
            version: self.version,
            file_identity: self.file_identity,
            is_directory: true,
            modified: list.modified,
            access: self.access.directory(),
            lookup_access: self.lookup_access,
            // A list is often replaced by a longer one, and its entries are no less the same files for that.
            identity: digest(self.access),
            list: Some(list),
            parent: None,
            seen: self.seen,
            route: self.route.clone(),
        }
    }

    /// The folder of a list, with another version of the list.
    pub fn with_list(&self, list: Arc<FileList>) -> Self {
        Self {
            modified: list.modified,
            list: Some(list),
            ..self.clone()
        }
    }

    /// The id of the folder's list, which rises with each version. 0 for a true folder.
    pub fn list_id(&self) -> u64 {
        self.list.as_ref().map_or(0, |list| list.id)
    }

    /// Whether it is the same folder or list as `other`, and is reached by the same permissions.
    pub fn is_same_folder_as(&self, other: &Self) -> bool {
        self.identity == other.identity
            && self.real == other.real
            && self.label == other.label
            && self.route == other.route
    }

    /// Whether it is on a server, which shows no permissions, links or folder times.
    pub fn is_remote(&self) -> bool {
        is_url(&self.real)
    }

    /// Whether looking up its entry of this name takes a request to a server.
    pub fn has_remote_entry(&self, name: &OsStr) -> bool {
        match &self.list {
            Some(list) => list.entry(name).is_some_and(|entry| is_url(&entry.path)),
            None => self.is_remote(),
        }
    }

    /// Adds to the error for a name that a list lacks, since the name may be on a line that could not be used.
    pub fn explain_absence(&self, absence: Error) -> Error {
        match self.list.as_ref().and_then(|list| list.problems.first()) {
            Some(problem) if absence.kind() == ErrorKind::NotFound => {
                let cause = format_args!("{absence}; not all of the list could be used: {problem}");
                Error::new(ErrorKind::NotFound, cause)
            }
            _ => absence,
        }
    }

    /// Itself, and the folders above it up to the root of the mirror.
    pub fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |entry| entry.parent.as_deref())
    }
}

/// A name in a folder. It may turn out to be hidden when it is looked up.
pub struct FolderEntry {
    pub name: OsString,
    /// What it is in the source. None for a link, or where the listing does not tell.
    pub kind: Option<Kind>,
}

pub struct Mirror {
    pub runtime: Arc<Runtime>,
    pub storage: Arc<dyn Storage>,
    /// SOURCE, free of symbolic links.
    pub root_path: PathBuf,
    /// What goes before every path in messages.
    pub label: PathBuf,
    pub mount_point: Option<PathBuf>,
    /// The daemon leaves the directory that it was started in, and lists may be relative to that.
    pub started_in: Option<PathBuf>,
    /// Each version of a file has one source, whichever path leads to it.
    sources: Mutex<WeakMap<u64, Source>>,
}

impl Mirror {
    /// `source` has been through [`path_of_argument`](gwfs_storage::path_of_argument).
    pub fn new(runtime: &Arc<Runtime>, storage: Arc<dyn Storage>, source: &Path) -> Result<Self> {
        Ok(Self {
            runtime: runtime.clone(),
            root_path: resolve(&*storage, source)?.real,
            storage,
            label: PathBuf::new(),
            mount_point: None,
            // A working directory that has been deleted holds no file that a list could mean.
            started_in: std::env::current_dir().ok(),
            sources: Mutex::default(),
        })
    }

    /// SOURCE as it may be shown.
    pub fn source_name(&self) -> String {
        shown(&self.root_path).to_string_lossy().into()
    }

    /// The path from the root of the source to the entry that has this label. The entry is not the root itself.
    pub fn below_root<'a>(&self, label: &'a Path) -> &'a Path {
        label
            .strip_prefix(&self.label)
            .expect("each label starts with that of the root")
    }

    /// The path from the root of the tree at which an entry is shown.
    pub fn path_in_tree(&self, entry: &SourceEntry) -> PathBuf {
        match entry.parent {
            Some(_) => shown_path(self.below_root(&entry.label)),
            None => PathBuf::new(),
        }
    }

    pub fn root(&self) -> Result<SourceEntry> {
        let stat = self
            .storage
            .stat(&self.root_path)
            .map_err(|error| Error::io(self.source_name(), error))?;
        let mut label = self.label.clone();
        if stat.kind != EntryKind::Directory
            && label.as_os_str().is_empty()
            && let Some(name) = self.root_path.file_name()
        {
            label = name.into();
        }
        let real = self.root_path.clone();
        self.describe(
            Resolved { real, stat },
            label,
            None,
            UnseenFolders::default(),
        )
    }

    pub fn child(&self, parent: &Arc<SourceEntry>, name: &OsStr) -> Result<SourceEntry> {
        let Some(list) = &parent.list else {
            return self.child_at(parent, name, Path::new(name));
        };
        match list.entry(name) {
            Some(listed) => self.child_at(parent, name, &listed.path),
            None => Err(Error::not_found(parent.label.join(name).display())),
        }
    }

    /// The entry `name`, which stands for `path`. In a true folder that is the name itself.
    pub fn child_at(
        &self,
        parent: &Arc<SourceEntry>,
        name: &OsStr,
        path: &Path,
    ) -> Result<SourceEntry> {
        let label = parent.label.join(name);
        if is_too_long(parent, name) {
            return Err(too_long(&label));
        }
        let is_hidden = |target: &Resolved| self.is_hidden(parent, target);
        let mut entry = self.follow(parent, path, label, is_hidden)?;
        entry.parent = Some(parent.clone());
        Ok(entry)
    }

    fn is_hidden(&self, parent: &SourceEntry, target: &Resolved) -> bool {
        let is_directory = target.stat.kind == EntryKind::Directory;
        if parent.list.is_some() {
            return is_directory;
        }
        // A link to a folder above itself would make the tree endless.
        let is_loop = is_directory
            && parent
                .ancestors()
                .any(|above| above.real.starts_with(&target.real));
        is_loop || self.is_out_of_bounds(parent, &target.real)
    }

    /// Whether a link in `parent` must not be followed to `target`. A list may name any file.
    fn is_out_of_bounds(&self, parent: &SourceEntry, target: &Path) -> bool {
        let settings = &self.runtime.settings;
        let is_list = parent.list.is_some() || !parent.is_directory;
        let may_leave_source = !settings.allow_other || settings.follow_symlinks || is_list;
        !may_leave_source && !target.starts_with(&self.root_path)
    }

    /// A file by the absolute path that is given in `list`, which is the source, or in a list within that.
    pub fn listed(&self, list: &SourceEntry, path: &Path) -> Result<SourceEntry> {
        self.follow(list, path, shown(path), |_| false)
    }

    /// Follows `path` from a folder or a list.
    fn follow(
        &self,
        start: &SourceEntry,
        path: &Path,
        label: PathBuf,
        is_hidden: impl Fn(&Resolved) -> bool,
    ) -> Result<SourceEntry> {
        let folder = if path.is_absolute() {
            Path::new("/")
        } else {
            &start.real
        };
        let mut turns = Vec::new();
        let follow = || {
            self.resolver(&label)
                .follow(folder.into(), path, &mut turns)
        };
        let absence = match self.runtime.latency.measure(0, follow) {
            Ok(target) if target.stat.kind != EntryKind::Special && !is_hidden(&target) => {
                let unseen = self.unseen_folders(start, &turns, &label)?;
                return self.describe(target, label, Some(start), unseen);
            }
            Ok(hidden) => {
                turns.extend(hidden.real.parent().map(Path::to_owned));
                Error::not_found(label.display())
            }
            Err(error) if error.is_absence() => error,
            Err(error) => return Err(error),
        };
        // That a name is missing is part of what a closed folder keeps secret.
        let ends_in_bounds = turns
            .last()
            .is_some_and(|end| !self.is_out_of_bounds(start, end));
        if ends_in_bounds
            && self
                .unseen_folders(start, &turns, &label)?
                .lookup_access()
                .is_some()
        {
            return Err(Error::withheld(label.display()));
        }
        Err(absence)
    }

    /// The folders that lead to `turns`, less those that lead to `start`. They count only with allow_other.
    fn unseen_folders(
        &self,
        start: &SourceEntry,
        turns: &[PathBuf],
        label: &Path,
    ) -> Result<UnseenFolders> {
        let mut unseen = UnseenFolders::default();
        if !self.runtime.settings.allow_other {
            return Ok(unseen);
        }
        for turn in turns.iter().filter(|turn| !start.real.starts_with(turn)) {
            let examined = self.storage.stat_with_route(turn, None);
            let (_, route) = examined.map_err(|error| self.resolver(label).failure(turn, error))?;
            unseen.add(&route, &start.route);
        }
        Ok(unseen)
    }

    fn resolver<'a>(&'a self, label: &'a Path) -> PathResolver<'a> {
        PathResolver {
            storage: &*self.storage,
            avoided: self.mount_point.as_deref(),
            label,
        }
    }

    fn describe(
        &self,
        resolved: Resolved,
        label: PathBuf,
        start: Option<&SourceEntry>,
        mut unseen: UnseenFolders,
    ) -> Result<SourceEntry> {
        let Resolved { real, mut stat } = resolved;
        let allow_other = self.runtime.settings.allow_other;
        let mut route = Route::new();
        if allow_other {
            let known = start.map(|start| (&*start.real, &start.route));
            let examined = self.storage.stat_with_route(&real, known);
            (stat, route) =
                examined.map_err(|error| self.resolver(&label).failure(&real, error))?;
        }
        let is_directory = stat.kind == EntryKind::Directory;
        if !is_directory && stat.kind != EntryKind::File {
            let cause = "it is neither a regular file nor a directory";
            return Err(Error::routine(
                ErrorKind::NotFound,
                format_args!("{}: {cause}", label.display()),
            ));
        }
        // An inode number can be used again, so the time of birth counts too.
        let mut identity = digest((real.as_os_str(), stat.version.serial, stat.born));
        let mut access = stat.access;
        if let Some((own, folders)) = route.split_last() {
            // The kernel checks the folders on the way through the mount. Any others are left to us.
            unseen.add(folders, start.map_or(&[], |start| &start.route));
            access = unseen.restrict(own.access, is_directory);
            identity = digest((identity, access));
        }
        Ok(SourceEntry {
            real,
            label,
            version: stat.version,
            file_identity: stat.identity,
            is_directory,
            modified: stat.version.modified,
            access,
            lookup_access: unseen.lookup_access(),
            identity,
            list: None,
            parent: None,
            seen: Instant::now(),
            route,
        })
    }

    /// The entries of a folder by name, or those of a list in its own order.
    pub fn entries(&self, folder: &SourceEntry) -> Result<Vec<FolderEntry>> {
        if let Some(list) = &folder.list {
            return Ok(list_entries(list, 0));
        }
        self.runtime.counters.directories_read.add(1);
        let listed = self.storage.list(&folder.real, &folder.version);
        let mut entries = Vec::new();
        for entry in
            listed.map_err(|error| self.explain(folder, Error::io(folder.name(), error)))?
        {
            let kind = match entry.kind {
                Some(EntryKind::File) => Some(Kind::File),
                Some(EntryKind::Directory) => Some(Kind::Directory),
                Some(EntryKind::Link) | None => None,
                Some(EntryKind::Special) => continue,
            };
            entries.push(FolderEntry {
                name: entry.name,
                kind,
            });
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// Marks a denial as lasting, if the entry's own permissions can account for it.
    pub fn explain(&self, entry: &SourceEntry, error: Error) -> Error {
        explain_denial(&*self.storage, &entry.real, error)
    }

    pub fn source(&self, file: &SourceEntry) -> Arc<Source> {
        self.source_at(file.real.clone(), file.name(), file.version)
    }

    pub fn source_at(&self, real: PathBuf, label: String, version: FileVersion) -> Arc<Source> {
        self.share(Source::new(
            &self.runtime,
            &self.storage,
            real,
            label,
            version,
        ))
    }

    /// The source with this id, if anything still holds it.
    pub fn living_source(&self, id: u64) -> Option<Arc<Source>> {
        self.sources.lock().get(&id)
    }

    fn share(&self, source: Source) -> Arc<Source> {
        // If there is one already, this one closes its file, and that must happen after the lock.
        let source = Arc::new(source);
        self.sources.lock().share(source.id, &source)
    }

    /// Looks up and opens a file in one step, which a join of thousands gains by. None if it takes [`Self::child`]
    /// to tell what the name leads to, who may read that, or whether it is to be opened at all.
    pub fn open_plain_file(&self, folder: &SourceEntry, name: &OsStr) -> Option<Arc<Source>> {
        let settings = &self.runtime.settings;
        let may_stay_denied = settings.avoids_offline || self.runtime.index().is_some();
        if folder.list.is_some() || folder.is_remote() || settings.allow_other || may_stay_denied {
            return None;
        }
        let path = folder.real.join(name);
        let open = || self.storage.open_latest(&path);
        // A link fails here, and so does a missing or closed file. The look-up that follows tells which it is.
        let Ok(Some(opened)) = self.runtime.latency.measure(0, open) else {
            return None;
        };
        let label = folder.label.join(name).to_string_lossy().into();
        let source = Source::new(&self.runtime, &self.storage, path, label, opened.version);
        Some(self.share(source.with_open_file(opened.file)))
    }

    /// What a look-up has found, for a join or a list, which can use only what is public.
    ///
    /// A failure that may pass is no observation, and is handed on.
    pub fn observe(&self, lookup: &Result<SourceEntry>) -> Result<Observed> {
        match lookup {
            Ok(entry) if self.is_public(entry) => Ok(Observed::Present(entry.version)),
            Ok(_) => Ok(Observed::Closed),
            Err(error) if error.is_absence() => Ok(Observed::Absent),
            Err(error) if error.is_permanently_denied() => Ok(Observed::Closed),
            Err(error) => Err(error.clone()),
        }
    }

    /// What is at the place of `folder` now.
    pub fn look_up_again(&self, folder: &SourceEntry) -> Result<SourceEntry> {
        match (&folder.parent, folder.label.file_name()) {
            (Some(parent), Some(name)) => self.child(parent, name),
            _ => self.root(),
        }
    }

    /// Whether the way from the root to this folder is still the same, and as open as it was.
    pub fn still_leads_to(&self, folder: &SourceEntry) -> Result<bool> {
        for step in folder.ancestors().filter(|step| step.parent.is_some()) {
            match self.look_up_again(step) {
                Ok(now) if now.is_same_folder_as(step) => {}
                Err(error) if !error.is_absence() && !error.is_permanently_denied() => {
                    return Err(error);
                }
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Whether everyone may read the entry who may use the mount. Only such entries are joined, or quoted in status.json.
    pub fn is_public(&self, entry: &SourceEntry) -> bool {
        !self.runtime.settings.allow_other || entry.access.is_open_to_all(entry.is_directory)
    }
}

/// The entries of a list, from the entry numbered `first` on.
pub fn list_entries(list: &FileList, first: usize) -> Vec<FolderEntry> {
    let entry = |name: String| FolderEntry {
        name: name.into(),
        kind: None,
    };
    list.names_from(first).into_iter().map(entry).collect()
}

/// Whether it is a name on a server that cannot be shown.
pub fn is_too_long(folder: &SourceEntry, name: &OsStr) -> bool {
    name.len() > limits::REMOTE_NAME_BYTES && folder.is_remote()
}

/// The error for a path that is too long. It lasts, as a denial does, and so is told in the same places.
pub fn too_long(label: &Path) -> Error {
    let cause = format!(
        "its name passes the limit of {} bytes",
        limits::REMOTE_NAME_BYTES
    );
    Error::new(
        ErrorKind::Io,
        format_args!("{:.200}...: {cause}", label.to_string_lossy()),
    )
    .into_permanent_denial()
}
