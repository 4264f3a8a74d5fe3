//! A file or folder of the source as an item: a data file as a directory or, in `@files` and `original`, as its own bytes.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Instant;

use super::Namespace;
use crate::freshness::{FreshnessCutoff, source_is_current};
use crate::item::{Body, OfflinePath, TreeItem};
use crate::mirror::{Mirror, SourceEntry};
use crate::nodes::{CachedNode, NodeKey, NodeSource};
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::digest;
use gwfs_model::{Kind, Node, NodePath, computed, spelling};
use gwfs_runtime::Visibility;
use gwfs_storage::Source;

/// The entry of a data file's directory that holds the file itself.
pub const ORIGINAL: &str = "original";

#[derive(Clone, Copy, PartialEq)]
pub enum ShownAs {
    /// A data file is a directory.
    Decoded,
    /// Every file is a plain file, and is not opened until it is read.
    Original,
}

/// The data file whose own directory `item` is. None for any other item.
pub fn data_file_source(mirror: &Mirror, item: &TreeItem) -> Option<Arc<Source>> {
    match &item.body {
        Body::Node(node) if item.kind() == Kind::Directory => {
            Some(node.file.as_ref()?.source.clone())
        }
        Body::Offline(path) if path.names.is_empty() => Some(mirror.source(&path.file)),
        _ => None,
    }
}

impl Namespace {
    /// The item of a file or folder of the source, as if it were the root.
    pub(super) fn source_item(
        &self,
        entry: &Arc<SourceEntry>,
        cutoff: FreshnessCutoff,
        shown_as: ShownAs,
    ) -> Result<TreeItem> {
        let item = TreeItem {
            body: match shown_as {
                ShownAs::Decoded => Body::Folder(entry.clone()),
                ShownAs::Original => Body::Files(entry.clone()),
            },
            access: entry.access,
            lookup_access: entry.lookup_access,
            modified: entry.modified,
            visibility: if self.mirror.is_public(entry) {
                Visibility::Public
            } else {
                Visibility::Private
            },
            depth: 0,
            path_identity: entry.identity,
            content_version: 0,
            cutoff,
            place: None,
            join_result: None,
            fingerprint: None,
        };
        if entry.is_directory {
            return Ok(item);
        }
        let is_named_as_data =
            |name: &OsStr| gwfs_format::by_name(&name.to_string_lossy()).is_some();
        if shown_as == ShownAs::Decoded
            && entry.version.is_offline
            && entry.label.file_name().is_some_and(is_named_as_data)
        {
            let path = OfflinePath {
                file: entry.clone(),
                names: Vec::new(),
            };
            return Ok(TreeItem {
                body: Body::Offline(Arc::new(path)),
                access: entry.access.directory(),
                ..item
            });
        }
        self.with_file_node(item, entry, shown_as)
    }

    pub(super) fn with_file_node(
        &self,
        mut item: TreeItem,
        entry: &SourceEntry,
        shown_as: ShownAs,
    ) -> Result<TreeItem> {
        let node = self.file_node(entry, shown_as)?;
        let source = &node
            .file
            .as_ref()
            .expect("a file's node has its source")
            .source;
        item.content_version = digest(source.version);
        item.fingerprint = Some(source.version.key());
        if node.node.kind() == Kind::Directory {
            item.access = entry.access.directory();
        }
        item.body = Body::Node(node);
        Ok(item)
    }

    fn file_node(&self, file: &SourceEntry, shown_as: ShownAs) -> Result<Arc<CachedNode>> {
        let key = match shown_as {
            ShownAs::Decoded => NodeKey::File(file.label.clone()),
            ShownAs::Original => NodeKey::Original(file.label.clone()),
        };
        let is_current = |node: &CachedNode| {
            node.file.as_ref().is_some_and(|known| {
                known.source.path == file.real
                    && source_is_current(&known.source, known.since, &file.version)
            })
        };
        self.nodes
            .get_or_make(key, is_current, || self.new_file_node(file, shown_as))
    }

    fn new_file_node(&self, file: &SourceEntry, shown_as: ShownAs) -> Result<Arc<CachedNode>> {
        let source = self.mirror.source(file);
        let node = match shown_as {
            ShownAs::Decoded => self.decoded(&source)?,
            ShownAs::Original => plain_file(&source),
        };
        let path = NodePath::top(source.file_name(), self.mirror.path_in_tree(file));
        let since = Instant::now();
        Ok(CachedNode::new(
            self.runtime(),
            node,
            path,
            Some(NodeSource { source, since }),
            None,
        ))
    }

    /// A data file becomes a directory. Any other is served unchanged.
    fn decoded(&self, source: &Arc<Source>) -> Result<Node> {
        let format = match gwfs_format::detect(source) {
            Ok(Some(format)) => format,
            Ok(None) => return Ok(plain_file(source)),
            // A file that we may not read is listed all the same, and reading it gives the reason.
            Err(denial) if denial.is_permanently_denied() => return Ok(plain_file(source)),
            Err(failure) => return Err(failure),
        };
        let (source, caches) = (source.clone(), self.format_caches.clone());
        Ok(Node::lazy(move || {
            format.open(&source, &caches).map(Node::from)
        }))
    }

    /// The one entry of `original`.
    pub(super) fn original_child(
        &self,
        parent: &TreeItem,
        source: &Arc<Source>,
        name: &OsStr,
    ) -> Result<TreeItem> {
        let name = name.to_string_lossy();
        if name != source.file_name() && spelling::restored(&name) != source.file_name() {
            return Err(Error::not_found(name));
        }
        let node = CachedNode::new(
            self.runtime(),
            plain_file(source),
            NodePath::default(),
            None,
            None,
        );
        Ok(TreeItem {
            content_version: digest(source.version),
            ..parent.child_with_body(Body::Node(node))
        })
    }
}

fn plain_file(source: &Arc<Source>) -> Node {
    let shared = source.clone();
    Node::sized(
        source.len(),
        computed(1, move |offset, out| shared.read_at(offset, out)),
    )
}
