//! The step from an entry to its child, and the caches that make it quick.
//!
//! This is the one owner of all that is cached above the blocks: nodes, catalogs, the list that is the
//! source, and what the formats keep. None of them holds the namespace, so dropping it frees them all.

mod channels;
mod evaluate;
mod files;
mod finality;
mod info;
mod joined;
mod lookup;
mod name_scope;
mod named_flags;
mod offline;
mod referring;
mod wanted_name;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::all::{IndexingWatcher, Joins};
use super::freshness::{Freshness, FreshnessCutoff};
use super::item::{Body, File, TreeItem};
use super::list_reader::{RemoteEntries, list_problems};
use super::mirror::{Mirror, SourceEntry};
use super::nodes::{CachedNode, NodeCache, NodeKey};
use super::options::Options;
use super::reserved::{
    ALL, CHANNELS, FILES, HELP, INFO_DIR, STATUS_DIR, STATUS_FILE, is_joined, source_name,
};
use super::root_list::RootList;
use super::{fingerprint, status};
use files::ShownAs;
pub use files::{ORIGINAL, data_file_source};
pub use finality::Finality;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_base::limits;
use gwfs_dataset::ERRORS;
use gwfs_format::FormatCaches;
use gwfs_memory::{BoundedCache, Weighed};
use gwfs_model::{Kind, NAME_MAX, Node, spelling};
use gwfs_runtime::{Runtime, Visibility};
use gwfs_view::OpenedDirectory;
pub use info::{DATASETS_TSV, FILES_TSV};

/// How often a request starts, if it keeps finding files that have just changed.
const MOST_STARTS: usize = 3;
const ENTRY_BYTES: u64 = 512;
const ALL_ENTRIES_BYTES: u64 = 4 << 20;
/// `@help.txt`, where SOURCE is a folder or a list, and where it is one data file.
const HELP_OF_FOLDER: &str = include_str!("help_of_folder.txt");
const HELP_OF_FILE: &str = include_str!("help_of_file.txt");

/// A folder's identity and label.
type FolderKey = (u64, PathBuf);

#[derive(Clone)]
struct RecentEntry {
    entry: Arc<SourceEntry>,
    seen: Instant,
}

/// Whether a name in the source may be taken from a recent look-up.
#[derive(Clone, Copy, PartialEq)]
enum Names {
    LookUp,
    /// Names are trusted until the cutoff. That is for the way to `@all`, where all else is as old. Otherwise each read
    /// of a join would pay for each folder.
    Recent,
}

pub struct Namespace {
    pub mirror: Arc<Mirror>,
    pub options: Options,
    pub freshness: Freshness,
    /// The warning for whoever opens a list that has lines that cannot be used.
    pub list_warning: Option<String>,
    pub(super) joins: Joins,
    /// The list, if the source is one.
    pub(super) root_list: Arc<RootList>,
    nodes: Arc<NodeCache>,
    /// Look-ups in the source, by the parent's identity and the entry's label.
    recent_entries: BoundedCache<FolderKey, RecentEntry>,

    format_caches: Arc<FormatCaches>,
}

impl Namespace {
    /// Fails if the source cannot be shown.
    pub fn new(mirror: Mirror, options: Options) -> Result<Self> {
        let mirror = Arc::new(mirror);
        let nodes = Arc::new(NodeCache::new(&mirror.runtime));
        let root_list = Arc::new(RootList::new(&mirror));
        let format_caches = FormatCaches::new(&mirror.runtime);
        let mut namespace = Self {
            list_warning: None,
            freshness: Freshness::new(options.settings.refresh),
            joins: Joins::new(&mirror, &format_caches, &nodes, &root_list),
            recent_entries: BoundedCache::new(ALL_ENTRIES_BYTES),

            nodes,
            root_list,
            format_caches,
            mirror,
            options,
        };
        if let Body::Folder(root) = namespace.walk(&[])?.body
            && let Some(problem) = root.list.as_ref().and_then(|list| list.problems.first())
        {
            namespace.list_warning = Some(format!("not all of the list could be used: {problem}"));
        }
        Ok(namespace)
    }

    pub fn runtime(&self) -> &Arc<Runtime> {
        &self.mirror.runtime
    }

    pub fn forget_idle_nodes(&self) {
        self.nodes.forget_idle();
    }

    /// Runs a request that begins at the root, and runs it again if a file changes under it.
    pub fn starting_over<T>(&self, mut request: impl FnMut() -> Result<T>) -> Result<T> {
        let mut outcome = request();
        for _ in 1..MOST_STARTS {
            if !outcome.as_ref().is_err_and(|error| self.learn_from(error)) {
                break;
            }
            outcome = request();
        }
        outcome
    }

    /// Tells whether a failure shows that something has changed that was still trusted. It is then trusted no more.
    pub fn learn_from(&self, failure: &Error) -> bool {
        let is_news = failure.kind() == ErrorKind::Changed && !failure.is_routine();
        if is_news {
            self.freshness.invalidate();
        }
        is_news
    }

    /// Finds the item at a path, and follows symbolic links.
    pub fn walk(&self, names: &[&OsStr]) -> Result<TreeItem> {
        let leads_to_all = names.iter().any(|name| is_joined(name));
        let source_names = if leads_to_all {
            Names::Recent
        } else {
            Names::LookUp
        };
        let root = self.root(self.freshness.cutoff(), source_names)?;
        self.walk_on(root, names, source_names)
    }

    /// A link that leads upward lies only in `@channels`, to which `names` then lead from the root.
    fn walk_on(
        &self,
        mut item: TreeItem,
        names: &[&OsStr],
        source_names: Names,
    ) -> Result<TreeItem> {
        for (number, name) in names.iter().enumerate() {
            let child = self.step(&item, name, source_names);
            let child =
                child.map_err(|error| fingerprint::stale_if_absent(error, &names[number + 1..]))?;
            let Some(target) = child.link_target() else {
                item = child;
                continue;
            };
            let target = Vec::from_iter(Path::new(target));
            let levels_up = target.iter().take_while(|name| **name == "..").count();
            if levels_up > 0 {
                let start = &names[..number.saturating_sub(levels_up)];
                return self.walk(&[start, &target[levels_up..], &names[number + 1..]].concat());
            }
            item = self.walk_on(item, &target, source_names)?;
        }
        self.joins.trim();
        Ok(item)
    }

    pub fn child(&self, parent: &TreeItem, name: &OsStr) -> Result<TreeItem> {
        self.step(parent, name, Names::LookUp)
    }

    /// An item that has been kept, for a request that begins now.
    pub(super) fn anew(&self, item: &TreeItem) -> TreeItem {
        TreeItem {
            cutoff: self.freshness.cutoff(),
            ..item.clone()
        }
    }

    /// As [`Self::child`]. None if the name is to be looked for in the [whole](Self::full_view) of a joined directory.
    pub fn child_unless_in_full_view(
        &self,
        parent: &TreeItem,
        name: &OsStr,
    ) -> Result<Option<TreeItem>> {
        self.find_child(parent, name, Names::LookUp)
    }

    fn root(&self, cutoff: FreshnessCutoff, names: Names) -> Result<TreeItem> {
        let entry = self.recent_entry((0, PathBuf::new()), cutoff, names, || self.mirror.root())?;
        let mut item = self.source_item(&entry, cutoff, ShownAs::Decoded)?;
        // A file that is no data file has to be a list.
        if item.kind() == Kind::File {
            let list = self.root_list.known(cutoff)?.value;
            let folder = Arc::new(entry.as_list(list, &self.mirror.label));
            item = self.source_item(&folder, cutoff, ShownAs::Decoded)?;
        }
        // Whoever can read status.json has passed the root.
        item.visibility = Visibility::Public;
        Ok(item)
    }

    fn step(&self, parent: &TreeItem, name: &OsStr, names: Names) -> Result<TreeItem> {
        match self.find_child(parent, name, names)? {
            Some(child) => Ok(child),
            None => self.step(&self.full_view(parent)?, name, names),
        }
    }

    fn find_child(
        &self,
        parent: &TreeItem,
        name: &OsStr,
        names: Names,
    ) -> Result<Option<TreeItem>> {
        if parent.depth >= limits::PATH_DEPTH {
            let cause = format!("the path passes the limit of {} levels", limits::PATH_DEPTH);
            return Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{}: {cause}", name.display()),
            ));
        }
        match self.child_by_body(parent, name, names) {
            Err(error) if error.kind() == ErrorKind::NotFound && name.len() > NAME_MAX => {
                Err(Error::routine(
                    ErrorKind::NameTooLong,
                    format_args!("{}: the name is too long", name.display()),
                ))
            }
            other => other,
        }
    }

    fn child_by_body(
        &self,
        parent: &TreeItem,
        name: &OsStr,
        names: Names,
    ) -> Result<Option<TreeItem>> {
        if parent.depth == 0 && name == STATUS_DIR {
            return Ok(Some(parent.child_with_body(Body::StatusDir)));
        }
        let is_folder = matches!(parent.body, Body::Folder(_));
        if parent.depth == 0 && name == HELP {
            let text = if is_folder {
                HELP_OF_FOLDER
            } else {
                HELP_OF_FILE
            };
            return Ok(Some(parent.text_child(text.into())));
        }
        if parent.depth == 0 && name == INFO_DIR && !is_folder {
            return Ok(Some(parent.child_with_body(Body::Info(None))));
        }
        if name == ORIGINAL
            && let Some(source) = data_file_source(&self.mirror, parent)
        {
            return Ok(Some(parent.child_with_body(Body::Original(source))));
        }
        let missing = || Error::not_found(name.display());
        let text = || name.to_str().map(spelling::restored).ok_or_else(missing);
        let child = match &parent.body {
            Body::Folder(folder) => self.folder_child(parent, folder, name, names),
            Body::Files(folder) => {
                self.source_child(parent, folder, name, names, ShownAs::Original)
            }
            Body::Original(source) => self.original_child(parent, source, name),
            Body::Info(folder) => self.info_child(parent, folder.as_ref(), &text()?),
            Body::All(folder) => self.all_child(parent, folder, &text()?),
            Body::Channels(folder) => self.channels_child(parent, folder, &text()?),
            Body::Channel(channel) => self.channel_child(parent, channel, &text()?),
            Body::Offline(path) => self.offline_child(parent, path, &text()?),
            Body::Joined | Body::Referring(_) => return self.part(parent, &text()?),
            Body::Node(node) => self.node_child(parent, node, &text()?),
            Body::StatusDir if name == STATUS_FILE => {
                Ok(parent.snapshot_child(status::text(&self.mirror, &self.options)))
            }
            Body::StatusDir => Err(missing()),
            Body::Snapshot(_) | Body::Placeholder(_) => Err(Error::not_a_directory(name.display())),
        };
        child.map(Some)
    }

    fn folder_child(
        &self,
        parent: &TreeItem,
        folder: &Arc<SourceEntry>,
        name: &OsStr,
        names: Names,
    ) -> Result<TreeItem> {
        let body = match name.to_str() {
            Some(ALL) => Body::All(folder.clone()),
            Some(CHANNELS) => Body::Channels(folder.clone()),
            Some(FILES) => Body::Files(folder.clone()),
            Some(INFO_DIR) => Body::Info(Some(folder.clone())),
            _ => {
                let name = source_name(parent.depth, name);
                return self.source_child(parent, folder, name, names, ShownAs::Decoded);
            }
        };
        Ok(parent.child_with_body(body))
    }

    /// The entry of the source that has this name in `folder`.
    fn source_child(
        &self,
        parent: &TreeItem,
        folder: &Arc<SourceEntry>,
        name: &OsStr,
        names: Names,
        shown_as: ShownAs,
    ) -> Result<TreeItem> {
        let folder = &self.root_list.refreshed(folder, parent.cutoff)?;
        if let Some(list) = &folder.list
            && name == ERRORS
            && list.entry(name).is_none()
        {
            let problems = list_problems(&self.mirror, folder, list, RemoteEntries::Trust)?;
            return if problems.is_empty() {
                Err(Error::not_found(ERRORS))
            } else {
                Ok(parent.snapshot_child(problems.text()))
            };
        }

        let look_up = |name: &OsStr| {
            let key = (folder.identity, folder.label.join(name));
            self.recent_entry(key, parent.cutoff, names, || {
                self.mirror.child(folder, name)
            })
        };
        // A file of the source may really have `%3A` in its name, so that is tried first.
        let entry = match (look_up(name), name.to_str().map(spelling::restored)) {
            (Err(error), Some(restored)) if error.is_absence() && *restored != *name => {
                look_up(restored.as_ref())?
            }
            (Err(error), _) if gwfs_format::by_name(&name.to_string_lossy()).is_some() => {
                return Err(folder.explain_absence(error));
            }
            (found, _) => found?,
        };
        let mut child = self.source_item(&entry, parent.cutoff, shown_as)?;
        child.depth = parent.depth + 1;
        child.path_identity = digest((parent.path_identity, child.path_identity));
        if parent.visibility == Visibility::Private {
            child.visibility = Visibility::Private;
        }
        Ok(child)
    }

    fn recent_entry(
        &self,
        key: FolderKey,
        cutoff: FreshnessCutoff,
        names: Names,
        look_up: impl FnOnce() -> Result<SourceEntry>,
    ) -> Result<Arc<SourceEntry>> {
        let takes_recent = names == Names::Recent || self.freshness.is_relaxed();
        if takes_recent
            && let Some(recent) = self.recent_entries.get(&key)
            && cutoff.trusts(recent.seen)
        {
            return Ok(recent.entry);
        }
        let seen = Instant::now();
        let entry = look_up().map(Arc::new);
        match &entry {
            Ok(entry) if takes_recent || entry.is_directory || entry.parent.is_none() => {
                let recent = Weighed {
                    value: RecentEntry {
                        entry: entry.clone(),
                        seen,
                    },
                    bytes: ENTRY_BYTES,
                };
                self.recent_entries.put(key, recent);
            }
            _ => self.recent_entries.remove(&key),
        }
        entry
    }

    fn node_child(
        &self,
        parent: &TreeItem,
        node: &Arc<CachedNode>,
        name: &str,
    ) -> Result<TreeItem> {
        if let Some(child) = self.referring_child(parent, node, name)? {
            return Ok(child);
        }
        // A table may have a column of that name, and the cut on it comes first.
        let child = match (
            self.cached_child(parent, node, name),
            fingerprint::asked_by(name),
        ) {
            (Err(error), Some(asked)) if error.kind() == ErrorKind::NotFound => {
                fingerprint::require(asked, parent.fingerprint)?;
                return Ok(parent.child_with_body(parent.body.clone()));
            }
            (found, _) => found?,
        };
        if let Node::NeedsMoreFiles(_) = child.node {
            return self.reaching_file(parent, name);
        }
        Ok(TreeItem {
            place: parent.place.as_ref().map(|place| place.child(name)),
            ..parent.child_with_body(Body::Node(child))
        })
    }

    pub(super) fn cached_child(
        &self,
        parent: &TreeItem,
        node: &Arc<CachedNode>,
        name: &str,
    ) -> Result<Arc<CachedNode>> {
        let directory = self.directory(parent, node)?;
        let key = NodeKey::Child {
            parent: node.id,
            name: name.into(),
        };
        let make = || {
            let child = match directory.entries.child(name)? {
                Node::File(info) if name == fingerprint::INFO => {
                    fingerprint::added_to(info, parent.fingerprint, parent.choice_of_dataset())
                }
                other => other,
            };
            Ok(CachedNode::new(
                self.runtime(),
                child,
                node.path.join(name),
                None,
                Some(node),
            ))
        };
        self.nodes.get_or_make(key, |_| true, make)
    }

    pub fn directory<'a>(
        &self,
        item: &TreeItem,
        node: &'a Arc<CachedNode>,
    ) -> Result<&'a OpenedDirectory> {
        let directory = node.directory(self.runtime(), item.visibility)?;
        self.nodes.touch(node);
        Ok(directory)
    }

    /// The series, the table or whatever else a directory shows. None outside the data files and data sets.
    pub fn model_of(&self, item: &TreeItem) -> Result<Option<Node>> {
        match &item.body {
            Body::Joined | Body::Referring(_) => self.model_of(&self.full_view(item)?),
            Body::Node(node) if item.kind() == Kind::Directory => {
                Ok(Some(self.directory(item, node)?.model.clone()))
            }
            _ => Ok(None),
        }
    }

    /// Fills the saved index with all of the source.
    pub fn fill_index(&self, watcher: &dyn IndexingWatcher) -> Result<()> {
        if let Body::Folder(top) = self.walk(&[])?.body {
            return self
                .joins
                .index_archive(&top, self.freshness.cutoff(), watcher);
        }
        let format = gwfs_format::detect(&self.mirror.source(&self.mirror.root()?))?;
        let format = format.ok_or_else(|| Error::changed(self.mirror.source_name()))?;
        self.joins.index_root_file(format, watcher)
    }

    /// A file's exact size, or 0 for a directory.
    pub fn size(&self, item: &TreeItem) -> Result<u64> {
        let Some(content) = item.content() else {
            return Ok(item.link_target().map_or(0, |target| target.len() as u64));
        };
        let size = content.len()?;
        if let Body::Node(node) = &item.body {
            self.nodes.touch(node);
        }
        Ok(size)
    }

    /// Opens a file, and logs its warning if it has one. None for a directory.
    pub fn open_file(&self, item: &TreeItem) -> Result<Option<File>> {
        let len = self.size(item)?;
        if let Some(warning) = item.warning() {
            self.runtime().log.warn(&warning, item.visibility);
        }
        Ok(item.content().map(|content| File::new(item, content, len)))
    }
}

impl Drop for Namespace {
    /// Reading ahead may hold the runtime until after the process has ended.
    fn drop(&mut self) {
        self.runtime().close_index();
    }
}
