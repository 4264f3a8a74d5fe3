//! Directories and files, before they have paths.

use std::sync::{Arc, OnceLock};

use serde_json::Value;

use super::{EntryNames, Json, PiecewiseSeries, Samples, Series, Table, UnreadTable, Voltages, after_header};
use crate::base::error::{Error, Problems, Result};

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// It can be listed.
    Directory,
    /// It can be read.
    File,
}

#[derive(Clone)]
pub enum Node {
    File(Arc<dyn Content>),
    Group(Arc<dyn Group>),
    Series(Arc<Series>),
    Piecewise(Arc<PiecewiseSeries>),
    Table(Arc<Table>),
    Voltages(Voltages),
    /// A table whose rows have not been looked at yet.
    Unread(Arc<UnreadTable>),
    /// A directory that is worked out only when it is entered, not when its parent is listed.
    Lazy(Arc<dyn Fn() -> Result<Node> + Send + Sync>),
}

/// A file's bytes.
pub trait Content: Send + Sync {
    /// Always exact.
    fn len(&self) -> Result<u64>;

    /// False if `len` may have much work to do, so that a mere listing should not ask.
    fn len_is_cheap(&self) -> bool {
        true
    }

    /// Fills `out` or fails. The caller stays within `len`.
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()>;
}

/// Takes an entry, and says whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&str, Kind) -> bool;

/// Named children, which never change.
pub trait Group: Send + Sync {
    /// Visits the entries from number `from` on.
    fn list(&self, from: usize, visit: Visitor) -> Result<()>;

    fn child(&self, name: &str) -> Result<Node>;
}

impl Node {
    pub fn kind(&self) -> Kind {
        if matches!(self, Self::File(_)) { Kind::File } else { Kind::Directory }
    }

    pub fn file(content: impl Content + 'static) -> Self {
        Self::File(Arc::new(content))
    }

    pub fn group(group: impl Group + 'static) -> Self {
        Self::Group(Arc::new(group))
    }

    pub fn lazy(open: impl Fn() -> Result<Self> + Send + Sync + 'static) -> Self {
        Self::Lazy(Arc::new(open))
    }

    /// A small file, made when its size is first asked.
    pub fn text(make: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Self {
        Self::measured(move || make().map(|text| (text.len() as u64, Arc::new(text) as _)))
    }

    /// A file whose length and source of bytes are worked out when its size is first asked.
    pub fn measured(make: impl Fn() -> Result<(u64, Arc<dyn Samples>)> + Send + Sync + 'static) -> Self {
        Self::file(Measured(TryOnce::new(make)))
    }

    pub fn json(make: impl Fn() -> Result<Json> + Send + Sync + 'static) -> Self {
        Self::text(move || {
            Ok((crate::base::text::printable_json(&Value::Object(make()?)) + "\n").into_bytes())
        })
    }

    /// A file of known length whose bytes come from `samples`.
    pub fn sized(len: u64, samples: Arc<dyn Samples>) -> Self {
        Self::file(Known(len, samples))
    }

    pub fn with_header(header: Vec<u8>, len: u64, body: Arc<dyn Samples>) -> Self {
        let (len, samples) = after_header(header, len, body);
        Self::sized(len, samples)
    }

    /// Does the work that [`Node::Lazy`] put off.
    pub fn open(self) -> Result<Self> {
        match self {
            Self::Lazy(open) => open()?.open(),
            Self::Unread(table) => table.table.get().cloned().map(Self::Table),
            node => Ok(node),
        }
    }

    /// A child of a group. Other nodes have children only once a view has rendered them.
    pub fn child(&self, name: &str) -> Result<Self> {
        match self {
            Self::Group(group) => group.child(name),
            _ => Err(Error::not_found(name)),
        }
    }

    /// The entry names of a group.
    pub fn names(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        if let Self::Group(group) = self {
            group.list(0, &mut |name, _| {
                names.push(name.to_owned());
                true
            })?;
        }
        Ok(names)
    }
}

impl From<Series> for Node {
    fn from(series: Series) -> Self {
        Self::Series(Arc::new(series))
    }
}

impl From<Table> for Node {
    fn from(table: Table) -> Self {
        Self::Table(Arc::new(table))
    }
}

impl From<Folder> for Node {
    fn from(folder: Folder) -> Self {
        Self::group(folder)
    }
}

/// A value made once, on first use. Damage is remembered too; after any other failure the next use tries again.
pub struct TryOnce<T> {
    value: OnceLock<Result<T>>,
    making: parking_lot::Mutex<()>,
    make: Box<dyn Fn() -> Result<T> + Send + Sync>,
}

impl<T> TryOnce<T> {
    pub fn new(make: impl Fn() -> Result<T> + Send + Sync + 'static) -> Self {
        Self { value: OnceLock::new(), making: parking_lot::Mutex::new(()), make: Box::new(make) }
    }

    pub fn get(&self) -> Result<&T> {
        if !self.is_made() {
            let _alone = self.making.lock();
            if !self.is_made() {
                let value = match (self.make)() {
                    Err(error) => Err(error.into_damage()?),
                    made => made,
                };
                self.value.set(value).ok();
            }
        }
        self.value.wait().as_ref().map_err(Error::clone)
    }

    pub fn is_made(&self) -> bool {
        self.value.get().is_some()
    }
}

struct Measured(TryOnce<(u64, Arc<dyn Samples>)>);

impl Content for Measured {
    fn len(&self) -> Result<u64> {
        Ok(self.0.get()?.0)
    }

    fn len_is_cheap(&self) -> bool {
        self.0.is_made()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.0.get()?.1.read(offset, out)
    }
}

struct Known(u64, Arc<dyn Samples>);

impl Content for Known {
    fn len(&self) -> Result<u64> {
        Ok(self.0)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.1.read(offset, out)
    }
}

type Resolver = Box<dyn Fn(&str) -> Result<Node> + Send + Sync>;

/// A group whose entries are at hand.
#[derive(Default)]
pub struct Folder {
    names: EntryNames,
    nodes: Vec<Node>,
    unlisted: Vec<(String, Node)>,
    resolver: Option<Resolver>,
}

impl Folder {
    /// What is left of a directory that cannot be opened.
    pub fn broken(error: Error) -> Self {
        let mut folder = Self::default();
        folder.add_problems(&error.into());
        folder
    }

    /// `name` is a true name; it is made safe and distinct.
    pub fn add(&mut self, name: &str, node: impl Into<Node>) {
        self.names.push(name);
        self.nodes.push(node.into());
    }

    /// An entry that always resolves, and is listed only if `listed`. `name` is a new entry name.
    pub fn add_view(&mut self, listed: bool, name: &str, node: Node) {
        if !listed {
            return self.unlisted.push((name.to_owned(), node));
        }
        self.names.include_entry(name);
        self.nodes.resize(self.names.len(), node);
    }

    /// Directories with nothing to show are left out.
    pub fn add_unless_empty(&mut self, name: &str, folder: Self) {
        if !folder.is_empty() {
            self.add(name, folder);
        }
    }

    pub fn add_problems(&mut self, problems: &Problems) {
        if !problems.is_empty() {
            self.add("errors.txt", Self::errors_txt(problems));
        }
    }

    pub fn errors_txt(problems: &Problems) -> Node {
        let text = problems.text();
        Node::sized(text.len() as u64, Arc::new(text))
    }

    /// Answers for the names that no entry has.
    pub fn resolve_with(&mut self, resolver: impl Fn(&str) -> Result<Node> + Send + Sync + 'static) {
        self.resolver = Some(Box::new(resolver));
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }
}

impl<S: AsRef<str>> FromIterator<(S, Node)> for Folder {
    fn from_iter<I: IntoIterator<Item = (S, Node)>>(entries: I) -> Self {
        let mut folder = Self::default();
        entries.into_iter().for_each(|(name, node)| folder.add(name.as_ref(), node));
        folder
    }
}

impl Group for Folder {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        (from..self.nodes.len()).all(|index| visit(self.names.get(index), self.nodes[index].kind()));
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let unlisted = || self.unlisted.iter().find(|(known, _)| known == name).map(|(_, node)| node);
        match (self.names.position(name).map(|index| &self.nodes[index]).or_else(unlisted), &self.resolver) {
            (Some(node), _) => Ok(node.clone()),
            (None, Some(resolve)) => resolve(name),
            (None, None) => Err(Error::not_found(name)),
        }
    }
}

enum Naming {
    Numbers { count: usize, digits: usize },
    Names(Arc<EntryNames>),
}

/// Many directories, each made from its number when it is entered.
pub struct LazyDirectories {
    naming: Naming,
    open: Arc<dyn Fn(usize) -> Result<Node> + Send + Sync>,
}

impl LazyDirectories {
    pub fn numbered(
        count: usize,
        digits: usize,
        open: impl Fn(usize) -> Result<Node> + Send + Sync + 'static,
    ) -> Node {
        Node::group(Self { naming: Naming::Numbers { count, digits }, open: Arc::new(open) })
    }

    pub fn named(
        names: Arc<EntryNames>,
        open: impl Fn(usize) -> Result<Node> + Send + Sync + 'static,
    ) -> Node {
        Node::group(Self { naming: Naming::Names(names), open: Arc::new(open) })
    }
}

impl Group for LazyDirectories {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        match self.naming {
            Naming::Numbers { count, digits } => {
                (from..count).all(|n| visit(&format!("{n:0digits$}"), Kind::Directory))
            }
            Naming::Names(ref names) => {
                (from..names.len()).all(|index| visit(names.get(index), Kind::Directory))
            }
        };
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let index = match self.naming {
            Naming::Numbers { count, digits } => {
                name.parse().ok().filter(|n| *n < count && format!("{n:0digits$}") == name)
            }
            Naming::Names(ref names) => names.position(name),
        };
        let (index, open) = (index.ok_or_else(|| Error::not_found(name))?, self.open.clone());
        Ok(Node::lazy(move || open(index)))
    }
}
