//! The step from an entry to its child, and the caches that make it quick.
//!
//! This is the one owner of all that is cached above the blocks: nodes, catalogs, the list that is the
//! source, and what the formats keep. None of them holds the namespace, so dropping it frees them all.

use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::catalog::Catalog;
use super::colons;
use super::dataset::Touched;
use super::file_list::FileList;
use super::freshness::{Freshness, Rechecked, source_is_current};
use super::item::{Body, File, TreeItem};
use super::list_reader::{
    RemoteEntries, check_inner_lists, list_is_current, list_problems, read_list,
};
use super::mirror::{Mirror, SourceEntry};
use super::nodes::{CachedNode, NodeCache, NodeKey, NodeSource};
use super::options::Options;
use super::status;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::ids::digest;
use crate::base::limits;
use crate::format::{self, FORMATS, Format, FormatCaches};
use crate::memory::{BoundedCache, LoadingLru, Weighed};
use crate::model::{Group, Kind, NAME_MAX, Node, computed};
use crate::runtime::{Runtime, Visibility};
use crate::view::Directory;

pub const ALL: &str = "@all";
pub const STATUS_DIR: &str = ".gwfs";
pub const STATUS_FILE: &str = "status.json";
pub const ERRORS: &str = "errors.txt";
/// It is added to a name in the source that one of ours has taken.
const YIELD_SUFFIX: &str = "~2";

/// The latest two catalogs are kept whatever they weigh, since they cost a walk over the whole archive.
const MIN_CATALOGS: usize = 2;
/// A catalog's folders carry their own charges. This is for the rest, and bounds the number of empty ones.
const CATALOG_BYTES: u64 = 4 << 10;
const ALL_CATALOGS_BYTES: u64 = 1 << 20;
/// How often a request starts, if it keeps finding files that have just been closed.
const MOST_STARTS: usize = 3;
const ENTRY_BYTES: u64 = 512;
const ALL_ENTRIES_BYTES: u64 = 4 << 20;

/// A folder's identity and label.
type FolderKey = (u64, PathBuf);

#[derive(Clone)]
struct RecentEntry {
    entry: Arc<SourceEntry>,
    seen: Instant,
}

pub struct Namespace {
    pub mirror: Arc<Mirror>,
    pub options: Options,
    pub freshness: Freshness,
    /// For whoever opens a list that has lines that cannot be used.
    pub list_warning: Option<String>,
    nodes: NodeCache,
    catalogs: LoadingLru<FolderKey, Arc<Rechecked<Arc<Catalog>>>>,
    /// Look-ups in the source, by the parent's identity and the entry's label. Only a long refresh time uses it.
    recent_entries: BoundedCache<FolderKey, RecentEntry>,
    /// For a source that is a list.
    root_list: Rechecked<Arc<FileList>>,
    format_caches: Arc<FormatCaches>,
}

impl Namespace {
    /// Fails if the source cannot be shown.
    pub fn new(mirror: Mirror, options: Options) -> Result<Self> {
        let mut namespace = Self {
            list_warning: None,
            freshness: Freshness::new(options.settings.refresh),
            nodes: NodeCache::new(&mirror.runtime),
            catalogs: LoadingLru::new(),
            recent_entries: BoundedCache::new(ALL_ENTRIES_BYTES),
            root_list: Rechecked::default(),
            format_caches: FormatCaches::new(&mirror.runtime),
            mirror: Arc::new(mirror),
            options,
        };
        if let Body::Folder(root) = namespace.root()?.body
            && let Some(problem) = root.list.as_ref().and_then(|list| list.problems.first())
        {
            namespace.list_warning = Some(format!("not all of the list could be used: {problem}"));
        }
        Ok(namespace)
    }

    pub fn runtime(&self) -> &Arc<Runtime> {
        &self.mirror.runtime
    }

    fn is_shared(&self) -> bool {
        self.runtime().settings.allow_other
    }

    pub fn walk(&self, names: &[&OsStr]) -> Result<TreeItem> {
        self.starting_over(|| {
            let mut item = self.root()?;
            for name in names {
                item = self.step(&item, name)?;
            }
            self.require_open_entry(item)
        })
    }

    pub fn child(&self, parent: &TreeItem, name: &OsStr) -> Result<TreeItem> {
        self.require_open_entry(self.step(parent, name)?)
    }

    /// Runs a request that begins at the root, and runs it again if it finds that a joined file has been closed.
    pub fn starting_over<T>(&self, mut request: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 1..MOST_STARTS {
            match request() {
                Err(error) if error.kind() == ErrorKind::Changed && self.is_shared() => {}
                outcome => return outcome,
            }
        }
        request()
    }

    /// With allow_other, fails unless everyone may still read these files of the data set that `item` is in.
    fn require_open(&self, item: &TreeItem, touched: Touched) -> Result<()> {
        match &item.edition {
            Some(edition) if self.is_shared() => edition.require_open(touched, self.freshness),
            _ => Ok(()),
        }
    }

    /// A file that does not say what it is made from is taken to be made from all of its data set.
    fn require_open_entry(&self, item: TreeItem) -> Result<TreeItem> {
        let touched = match (&item.made_from, item.kind()) {
            (Some(files), _) => Touched::These(&files.members),
            (None, Kind::File) => Touched::All,
            (None, Kind::Directory) => Touched::Witnesses,
        };
        self.require_open(&item, touched)?;
        Ok(item)
    }

    /// With allow_other, fails unless everyone may still read the files that the names in `group` come from.
    pub fn require_open_listing(&self, directory: &TreeItem, group: &dyn Group) -> Result<()> {
        if !self.is_shared()
            || directory.edition.is_none()
            || directory.files_of_entries().is_some()
        {
            return Ok(());
        }
        // A group reads its files when it gives its first name.
        let listed = group.list(0, &mut |_, _| ControlFlow::Break(()));
        self.require_open(directory, Touched::Pinned)?;
        listed
    }

    fn root(&self) -> Result<TreeItem> {
        let entry = self.recent_entry((0, PathBuf::new()), || self.mirror.root())?;
        let mut item = self.source_item(&entry)?;
        // A file that is no data file has to be a list.
        if item.kind() == Kind::File {
            let list = self.current_root_list(&entry)?;
            item = self.source_item(&Arc::new(entry.as_list(list, &self.mirror.label)))?;
        }
        // Whoever can read status.json has passed the root.
        item.visibility = Visibility::Public;
        Ok(item)
    }

    fn current_root_list(&self, file: &Arc<SourceEntry>) -> Result<Arc<FileList>> {
        let recent_list = || {
            let mirror = self.mirror.clone();
            let file = file.clone();
            let check = move |last: Option<Arc<FileList>>| match last {
                Some(last) if list_is_current(&mirror, &file, &last)? => Ok(last),
                _ => read_list(&mirror, &file),
            };
            self.root_list
                .get(self.freshness, |list| list.is_withdrawn(), check)
        };
        let list = recent_list()?;
        if self.is_shared() {
            check_inner_lists(
                &self.mirror,
                file,
                &list,
                self.freshness.permission_lifetime(),
            )?;
        }
        if list.is_withdrawn() {
            recent_list()
        } else {
            Ok(list)
        }
    }

    /// The child as the caches have it.
    fn step(&self, parent: &TreeItem, name: &OsStr) -> Result<TreeItem> {
        if parent.depth >= limits::PATH_DEPTH {
            let cause = format!("the path passes the limit of {} levels", limits::PATH_DEPTH);
            return Err(Error::new(
                ErrorKind::NotFound,
                format_args!("{}: {cause}", name.display()),
            ));
        }
        match self.find_child(parent, name) {
            Err(error) if error.kind() == ErrorKind::NotFound && name.len() > NAME_MAX => {
                Err(Error::routine(
                    ErrorKind::NameTooLong,
                    format_args!("{}: the name is too long", name.display()),
                ))
            }
            // The cause could quote any file that has been read.
            Err(error) if !error.is_routine() => {
                self.require_open(parent, Touched::Pinned)?;
                Err(error)
            }
            other => other,
        }
    }

    fn find_child(&self, parent: &TreeItem, name: &OsStr) -> Result<TreeItem> {
        if parent.depth == 0 && name == STATUS_DIR {
            return Ok(parent.child_with_body(Body::StatusDir));
        }
        let missing = || Error::not_found(name.display());
        match &parent.body {
            Body::Folder(folder) => self.folder_child(parent, folder, name),
            Body::All(folder) => self.all_child(parent, folder, name.to_str().ok_or_else(missing)?),
            Body::Node(node) => self.node_child(parent, node, name.to_str().ok_or_else(missing)?),
            Body::StatusDir if name == STATUS_FILE => {
                Ok(parent.snapshot_child(status::text(&self.mirror, &self.options)))
            }
            Body::StatusDir => Err(missing()),
            Body::Snapshot(_) | Body::Placeholder(_) => Err(Error::not_a_directory(name.display())),
        }
    }

    fn folder_child(
        &self,
        parent: &TreeItem,
        folder: &Arc<SourceEntry>,
        name: &OsStr,
    ) -> Result<TreeItem> {
        if name == ALL {
            return Ok(parent.child_with_body(Body::All(folder.clone())));
        }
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
        let name = source_name(parent, name);
        let look_up = |name: &OsStr| {
            self.recent_entry((folder.identity, folder.label.join(name)), || {
                self.mirror.child(folder, name)
            })
        };
        // A file of the source may really have `%3A` in its name, so that is tried first.
        let entry = match (look_up(name), name.to_str().map(colons::restored)) {
            (Err(error), Some(restored)) if error.is_absence() && *restored != *name => {
                look_up(restored.as_ref())?
            }
            (Err(error), _) if format::by_name(&name.to_string_lossy()).is_some() => {
                return Err(folder.explain_absence(error));
            }
            (found, _) => found?,
        };
        let mut child = self.source_item(&entry)?;
        child.depth = parent.depth + 1;
        child.lineage = digest((parent.lineage, child.lineage));
        if parent.visibility == Visibility::Private {
            child.visibility = Visibility::Private;
        }
        Ok(child)
    }

    fn recent_entry(
        &self,
        key: FolderKey,
        look_up: impl FnOnce() -> Result<SourceEntry>,
    ) -> Result<Arc<SourceEntry>> {
        let Some(lifetime) = self.freshness.entry_lifetime() else {
            return look_up().map(Arc::new);
        };
        if let Some(recent) = self.recent_entries.get(&key)
            && recent.seen.elapsed() < lifetime
        {
            return Ok(recent.entry);
        }
        let seen = Instant::now();
        let entry = Arc::new(look_up()?);
        self.recent_entries.put(
            key,
            Weighed {
                value: RecentEntry {
                    entry: entry.clone(),
                    seen,
                },
                bytes: ENTRY_BYTES,
            },
        );
        Ok(entry)
    }

    /// The item of a file or folder of the source, as if it were the root.
    fn source_item(&self, entry: &Arc<SourceEntry>) -> Result<TreeItem> {
        let mut item = TreeItem {
            body: Body::Folder(entry.clone()),
            access: entry.access,
            gate: entry.gate,
            modified: entry.modified,
            visibility: if self.mirror.is_public(entry) {
                Visibility::Public
            } else {
                Visibility::Private
            },
            depth: 0,
            lineage: entry.identity,
            content_version: 0,
            edition: None,
            made_from: None,
        };
        if entry.is_directory {
            return Ok(item);
        }
        let node = self.file_node(entry)?;
        let source = &node
            .file
            .as_ref()
            .expect("a file's node has its source")
            .source;
        item.content_version = digest(source.version);
        if node.node.kind() == Kind::Directory {
            item.access = entry.access.directory();
        }
        item.body = Body::Node(node);
        Ok(item)
    }

    fn file_node(&self, file: &SourceEntry) -> Result<Arc<CachedNode>> {
        let is_current = |node: &CachedNode| {
            node.file.as_ref().is_some_and(|known| {
                known.source.path == file.real
                    && source_is_current(&known.source, known.since, &file.version)
            })
        };
        self.nodes
            .get_or_make(NodeKey::File(file.label.clone()), is_current, || {
                self.new_file_node(file)
            })
    }

    /// A data file becomes a directory. Any other is served unchanged.
    fn new_file_node(&self, file: &SourceEntry) -> Result<Arc<CachedNode>> {
        let source = self.mirror.source(file);
        let format = match format::detect(&source).map_err(|error| self.mirror.explain(file, error))
        {
            Ok(format) => format,
            // A file that we may not read is listed all the same, and reading it gives the reason.
            Err(denial) if denial.is_shut_out() => None,
            Err(failure) => return Err(failure),
        };
        let shared = source.clone();
        let node = match format {
            Some(format) => {
                let caches = self.format_caches.clone();
                Node::lazy(move || format.open(&shared, &caches).map(Node::from))
            }
            None => Node::sized(
                source.len(),
                computed(1, move |offset, out| shared.read_at(offset, out)),
            ),
        };
        Ok(CachedNode::new(
            self.runtime(),
            node,
            Some(NodeSource {
                source,
                since: Instant::now(),
            }),
            None,
        ))
    }

    pub fn catalog(&self, folder: &Arc<SourceEntry>) -> Result<Arc<Catalog>> {
        let key = (folder.identity, folder.label.clone());
        let slot = self.catalogs.get_or_load(&key, || {
            Ok(Weighed {
                value: Arc::default(),
                bytes: CATALOG_BYTES,
            })
        })?;
        self.catalogs.trim(|usage| {
            let is_heavy =
                usage.bytes > ALL_CATALOGS_BYTES || self.runtime().memory.indexes_are_too_heavy();
            usage.entries > MIN_CATALOGS && is_heavy
        });
        let mirror = self.mirror.clone();
        let top = folder.clone();
        let is_withdrawn =
            |catalog: &Arc<Catalog>| self.is_shared() && catalog.is_withdrawn(folder);
        slot.get(self.freshness, is_withdrawn, move |last| {
            Catalog::update(&mirror, &top, last)
        })
    }

    fn all_child(
        &self,
        parent: &TreeItem,
        folder: &Arc<SourceEntry>,
        name: &str,
    ) -> Result<TreeItem> {
        let catalog = self.catalog(folder)?;
        if name == ERRORS && !catalog.left_out.is_empty() {
            return Ok(parent.snapshot_child(catalog.left_out.text()));
        }
        let dataset = catalog.dataset(&colons::restored(name), self.freshness);
        let dataset = dataset.map_err(|absence| folder.explain_absence(absence))?;
        let edition = dataset.edition(self.freshness)?;
        let key = NodeKey::Dataset {
            edition: edition.id,
            revision: edition.revision(),
        };
        let content_version = digest(&key);
        let make = || {
            let format = FORMATS[dataset.key.format];
            let members = edition.members();
            let caches = self.format_caches.clone();
            let join = if dataset.key.is_wider {
                Format::join_wider
            } else {
                Format::join
            };
            Ok(CachedNode::new(
                self.runtime(),
                Node::lazy(move || join(format, &members, &caches)),
                None,
                None,
            ))
        };
        let node = self.nodes.get_or_make(key, |_| true, make)?;
        Ok(TreeItem {
            content_version,
            modified: dataset.modified,
            edition: Some(edition),
            ..parent.child_with_body(Body::Node(node))
        })
    }

    fn node_child(
        &self,
        parent: &TreeItem,
        node: &Arc<CachedNode>,
        name: &str,
    ) -> Result<TreeItem> {
        let directory = self.directory(parent, node)?;
        let name = colons::restored(name);
        let key = NodeKey::Child {
            parent: node.id,
            name: name.clone(),
        };
        let make = || {
            Ok(CachedNode::new(
                self.runtime(),
                directory.group.child(&name)?,
                None,
                Some(node),
            ))
        };
        let child = self.nodes.get_or_make(key, |_| true, make)?;
        let made_from = child.made_from.as_ref().or(directory.made_from.as_ref());
        let made_from = made_from.or(parent.files_of_entries()).cloned();
        Ok(TreeItem {
            modified: parent.modified_with(made_from.as_ref()),
            made_from,
            ..parent.child_with_body(Body::Node(child))
        })
    }

    pub fn directory<'a>(
        &self,
        item: &TreeItem,
        node: &'a Arc<CachedNode>,
    ) -> Result<&'a Directory> {
        let directory = node.directory(self.runtime(), item.visibility)?;
        self.nodes.touch(node);
        Ok(directory)
    }

    /// A file's exact size, or 0 for a directory.
    pub fn size(&self, item: &TreeItem) -> Result<u64> {
        let Some(content) = item.content() else {
            return Ok(0);
        };
        let size = content.len()?;
        if let Body::Node(node) = &item.body {
            self.nodes.touch(node);
        }
        Ok(size)
    }

    /// None for a directory.
    pub fn open_file(&self, item: &TreeItem) -> Result<Option<File>> {
        let len = self.size(item)?;
        Ok(item.content().map(|content| File::new(item, content, len)))
    }
}

/// Whether a name is one of ours, or one of ours followed by any number of `~2`.
fn is_reserved(folder: &TreeItem, name: &OsStr) -> bool {
    let mut stem = name.as_bytes();
    while let Some(shorter) = stem.strip_suffix(YIELD_SUFFIX.as_bytes()) {
        stem = shorter;
    }
    stem == ALL.as_bytes() || (folder.depth == 0 && stem == STATUS_DIR.as_bytes())
}

/// The name under which an entry of the source is shown. One that has a name of ours gives way.
pub fn shown_name(folder: &TreeItem, mut name: OsString) -> OsString {
    if is_reserved(folder, &name) {
        name.push(YIELD_SUFFIX);
    }
    name
}

/// The inverse of [`shown_name`].
fn source_name<'a>(folder: &TreeItem, name: &'a OsStr) -> &'a OsStr {
    match name.as_bytes().strip_suffix(YIELD_SUFFIX.as_bytes()) {
        Some(shorter) if is_reserved(folder, name) => OsStr::from_bytes(shorter),
        _ => name,
    }
}
