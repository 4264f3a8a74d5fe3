//! The entries of a directory, as they were when it was opened.
//!
//! Each entry keeps its number for as long as the listing lives, so a reader can go on from any of them.

use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::sync::Arc;

use hashbrown::HashSet;

use super::all::file_name;

use super::fingerprint::INFO;
use super::item::{Body, TreeItem};
use super::mirror::{SourceEntry, is_too_long, too_long};
use super::namespace::{DATASETS_TSV, FILES_TSV, Namespace, ORIGINAL, data_file_source};
use super::reserved::{
    FILES, HELP, IN_EVERY_FOLDER, INFO_DIR, STATUS_DIR, STATUS_FILE, shown_name,
};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_dataset::{CHANNELS_TSV, ERRORS, OFFLINE, listing_of_joins};
use gwfs_model::{Directory, Kind, Node, spelling};
use gwfs_view::help;

/// An entry whose name is known beforehand.
struct NamedEntry {
    name: OsString,
    /// The kind of the entry. None if the entry has to be looked up, and may then turn out to be hidden.
    kind: Option<Kind>,
    /// Whether looking it up takes a request to a server.
    is_remote: bool,
}

pub struct ListedEntry<'a> {
    pub number: usize,
    pub name: &'a OsStr,
    /// The kind of the entry, or for a link that of its target.
    pub kind: Kind,
    pub is_link: bool,
}

pub struct Listing {
    pub directory: TreeItem,
    /// The entries that come first.
    named: Vec<NamedEntry>,
    /// The names in the source that have `%3A` in them. No other entry may be listed under one of those.
    encoded_names: HashSet<OsString>,
    /// The entries inside a data file or data set.
    entries: Option<Arc<dyn Directory>>,
}

impl Listing {
    pub fn open(namespace: &Namespace, directory: TreeItem) -> Result<Self> {
        let mut listing = Self {
            directory: directory.clone(),
            named: Vec::new(),
            encoded_names: HashSet::new(),
            entries: None,
        };
        if directory.depth == 0 {
            listing.add(STATUS_DIR, Some(Kind::Directory));
            listing.add(HELP, Some(Kind::File));
            if !matches!(directory.body, Body::Folder(_)) {
                listing.add(INFO_DIR, Some(Kind::Directory));
            }
        }
        let is_lean = namespace.runtime().settings.is_lean;
        if !is_lean && data_file_source(&namespace.mirror, &directory).is_some() {
            listing.add(ORIGINAL, Some(Kind::Directory));
        }
        match &directory.body {
            Body::StatusDir => listing.add(STATUS_FILE, Some(Kind::File)),
            Body::Info(folder) => {
                if folder.is_some() {
                    listing.add(DATASETS_TSV, Some(Kind::File));
                    listing.add(FILES_TSV, Some(Kind::File));
                }
                listing.add(ERRORS, Some(Kind::File));
            }
            Body::Original(source) => listing.add(source.file_name(), Some(Kind::File)),
            Body::Folder(folder) | Body::Files(folder) => {
                let folder = namespace.root_list.refreshed(folder, directory.cutoff)?;
                listing.add_folder(namespace, &folder)?;
            }
            Body::All(folder) => {
                for name in namespace
                    .joins
                    .catalogs
                    .dataset_names(folder, directory.cutoff)?
                {
                    listing.add(name, Some(Kind::Directory));
                }
                listing.add_left_out(namespace, folder)?;
            }
            Body::Channels(folder) => {
                if namespace.runtime().settings.is_listed("tsv") {
                    listing.add(CHANNELS_TSV, Some(Kind::File));
                }
                listing.add_left_out(namespace, folder)?;
                let names = namespace.channel_names(&directory, folder)?;
                if let Node::Directory(channels) = listing_of_joins(names, &Problems::default()) {
                    listing.entries = Some(channels);
                }
            }
            Body::Channel(channel) if channel.names.len() == 1 => {
                listing.add(INFO, Some(Kind::File));
                listing.add(help::NAME, Some(Kind::File));
                for dataset in namespace.datasets_having(&directory, channel)? {
                    listing.add(dataset, Some(Kind::Directory));
                }
            }
            Body::Channel(step) => {
                listing.entries =
                    Self::open(namespace, namespace.full_view_of_step(&directory, step)?)?.entries
            }
            Body::Offline(_) => listing.add(OFFLINE, Some(Kind::File)),
            Body::Joined | Body::Referring(_) => {
                listing.entries = Self::open(namespace, namespace.full_view(&directory)?)?.entries
            }
            Body::Node(node) => {
                listing.entries = Some(namespace.directory(&directory, node)?.entries.clone())
            }
            Body::Snapshot(_) | Body::Placeholder(_) => {
                return Err(Error::not_a_directory("the entry"));
            }
        }
        Ok(listing)
    }

    fn add(&mut self, name: impl Into<OsString>, kind: Option<Kind>) {
        self.named.push(NamedEntry {
            name: name.into(),
            kind,
            is_remote: false,
        });
    }

    fn add_left_out(&mut self, namespace: &Namespace, folder: &Arc<SourceEntry>) -> Result<()> {
        let catalogs = &namespace.joins.catalogs;
        if !catalogs.left_out(folder, self.directory.cutoff)?.is_empty() {
            self.add(ERRORS, Some(Kind::File));
        }
        Ok(())
    }

    fn add_folder(&mut self, namespace: &Namespace, folder: &SourceEntry) -> Result<()> {
        if self.directory.depth == 0 {
            let is_lean = namespace.runtime().settings.is_lean;
            for name in IN_EVERY_FOLDER
                .into_iter()
                .filter(|name| !is_lean || *name != FILES)
            {
                self.add(name, Some(Kind::Directory));
            }
        }
        if folder
            .list
            .as_ref()
            .is_some_and(|list| list.entry(ERRORS.as_ref()).is_none())
        {
            self.add(ERRORS, None);
        }
        for entry in namespace.mirror.entries(folder)? {
            if is_too_long(folder, &entry.name) {
                let cause = too_long(&folder.label.join(&entry.name));
                namespace
                    .runtime()
                    .warn(&format!("{cause}; it is left out"));
                continue;
            }

            if entry
                .name
                .to_str()
                .is_some_and(|name| name.contains(spelling::ENCODED_COLON))
            {
                self.encoded_names.insert(entry.name.clone());
            }
            let is_remote = folder.has_remote_entry(&entry.name);
            let shows_originals = matches!(self.directory.body, Body::Files(_));
            // A file whose name tells its format is a directory, and need not be looked at for that.
            let name = file_name(folder, &entry.name);
            let is_listed_data = is_remote
                && folder.list.is_some()
                && gwfs_format::number_by_extension(&name).is_some();
            let kind = match entry.kind {
                Some(Kind::Directory) => is_remote.then_some(Kind::Directory),
                Some(Kind::File) if shows_originals => Some(Kind::File),
                None if shows_originals => is_listed_data.then_some(Kind::File),
                Some(Kind::File) => gwfs_format::by_name(&name).map(|_| Kind::Directory),
                None => is_listed_data.then_some(Kind::Directory),
            };
            let name = match shows_originals {
                true => entry.name,
                false => shown_name(self.directory.depth, entry.name),
            };
            self.named.push(NamedEntry {
                name,
                kind,
                is_remote,
            });
        }
        self.look_up_remote_kinds(namespace)
    }

    /// One after another, as `visit` goes, each would wait for its own requests.
    fn look_up_remote_kinds(&mut self, namespace: &Namespace) -> Result<()> {
        let unknown = self
            .named
            .iter_mut()
            .filter(|entry| entry.is_remote && entry.kind.is_none());
        namespace.runtime().map_lookups(unknown, |entry| {
            entry.kind = kind_of(namespace, &self.directory, entry)?;
            Ok(())
        })?;
        Ok(())
    }

    /// Visits the entries from number `from` on.
    pub fn visit(
        &self,
        namespace: &Namespace,
        from: usize,
        mut visit: impl FnMut(ListedEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        let is_portable = namespace.runtime().settings.portable_names;
        let mut visit = |entry: ListedEntry| {
            let encoded = entry
                .name
                .to_str()
                .filter(|_| is_portable)
                .and_then(spelling::portable);
            match encoded.filter(|name| !self.encoded_names.contains(OsStr::new(name))) {
                Some(name) => visit(ListedEntry {
                    name: name.as_ref(),
                    ..entry
                }),
                None => visit(entry),
            }
        };
        let has_links = matches!(self.directory.body, Body::Channel(_));
        for (number, entry) in self.named.iter().enumerate().skip(from) {
            let Some(kind) = kind_of(namespace, &self.directory, entry)? else {
                continue;
            };
            if visit(ListedEntry {
                number,
                name: &entry.name,
                kind,
                is_link: has_links && kind == Kind::Directory,
            })
            .is_break()
            {
                return Ok(());
            }
        }
        let Some(entries) = &self.entries else {
            return Ok(());
        };
        let mut next_number = from.max(self.named.len());
        entries.list(next_number - self.named.len(), &mut |name, kind| {
            let number = next_number;
            next_number += 1;
            visit(ListedEntry {
                number,
                name: name.as_ref(),
                kind,
                is_link: false,
            })
        })
    }

    /// One of the entries, enough to tell its attributes. None if those would take a request to a server, or a join of
    /// further files.
    pub fn entry_attributes(
        &self,
        namespace: &Namespace,
        entry: &ListedEntry,
    ) -> Result<Option<TreeItem>> {
        if self
            .named
            .get(entry.number)
            .is_some_and(|named| named.is_remote)
        {
            return Ok(None);
        }
        let is_shared = namespace.runtime().settings.allow_other;
        let has_only_joins = self
            .entries
            .as_ref()
            .is_some_and(|entries| entries.lists_only_joins());
        match &self.directory.body {
            Body::Joined if is_shared || !has_only_joins => return Ok(None),
            Body::Referring(_) | Body::Info(_) => return Ok(None),
            Body::Channels(_) if is_shared || entry.kind == Kind::File => return Ok(None),
            Body::Channel(_) if !entry.is_link => return Ok(None),
            Body::Node(node) if entry.kind == Kind::File => {
                let name = spelling::restored(&entry.name.to_string_lossy());
                if let Node::NeedsMoreFiles(_) =
                    namespace.cached_child(&self.directory, node, &name)?.node
                {
                    return Ok(None);
                }
            }
            _ => {}
        }
        // A directory inside a data file need not be looked up.
        if self.entries.is_some() && entry.kind == Kind::Directory {
            return Ok(Some(
                self.directory
                    .child_with_body(Body::Placeholder(Kind::Directory)),
            ));
        }
        namespace
            .child(&namespace.anew(&self.directory), entry.name)
            .map(Some)
    }
}

/// The kind of a listed entry. None for an entry that is hidden or gone.
fn kind_of(
    namespace: &Namespace,
    directory: &TreeItem,
    entry: &NamedEntry,
) -> Result<Option<Kind>> {
    if entry.kind.is_some() {
        return Ok(entry.kind);
    }
    match namespace.child(&namespace.anew(directory), &entry.name) {
        Ok(child) => Ok(Some(child.kind())),
        Err(error) if error.is_absence() => Ok(None),
        // It is listed, and gives its reason when it is used.
        Err(error) if error.is_permanently_denied() => Ok(Some(Kind::File)),
        // A folder that passed for a file would be skipped by `find`, with no word.
        Err(error) => Err(error),
    }
}
