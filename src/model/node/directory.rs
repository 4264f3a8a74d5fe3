//! Directories: named children, which never change.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{BandSet, Kind, Node};
use crate::{EntryNames, NearestName};
use gwfs_base::error::{Error, Problems, Result};

/// What a listed node and its closure take, roughly.
const ENTRY_BYTES: usize = 256;

/// Takes an entry of a listing, and says whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&str, Kind) -> ControlFlow<()>;

/// What an entry is that a format makes by itself, though it belongs to a view. That view decides whether it is listed.
#[derive(Clone, Copy, PartialEq)]
pub enum Offered {
    Filterbanks,
    NativeFile,
    Spans,
    Timestamps,
    Tsv,
}

pub trait Directory: Send + Sync {
    /// Visits the entries from number `from` on.
    fn list(&self, from: usize, visit: Visitor) -> Result<()>;

    /// An entry by its name. Some names resolve without being listed.
    fn child(&self, name: &str) -> Result<Node>;

    /// The band whose pictures belong beside its entries.
    fn band(&self) -> Option<Arc<BandSet>> {
        None
    }

    /// The entries that it leaves to the views to list.
    fn offers(&self) -> &[(Offered, String)] {
        &[]
    }

    /// Whether each directory that it lists is a [`Joined`](super::Joined), and so has its parent's attributes.
    fn lists_only_joins(&self) -> bool {
        false
    }

    /// The bytes of memory that it holds and that nothing else has counted.
    fn footprint(&self) -> usize {
        0
    }
}

type Resolver = Box<dyn Fn(&str) -> Result<Node> + Send + Sync>;

/// A directory whose entries are at hand.
#[derive(Default)]
pub struct FixedDirectory {
    names: EntryNames,
    nodes: Vec<Node>,
    unlisted: Vec<(String, Node)>,
    offers: Vec<(Offered, String)>,
    resolver: Option<Resolver>,
    band: Option<Arc<BandSet>>,
}

impl FixedDirectory {
    /// What is left of a directory that is too damaged to be opened.
    pub fn broken(error: Error) -> Self {
        let mut folder = Self::default();
        folder.add_problems(&error.into());
        folder
    }

    /// `name` is a true name, which is made safe and distinct.
    pub fn add(&mut self, name: &str, node: impl Into<Node>) {
        self.names.push(name);
        self.nodes.push(node.into());
    }

    /// `name` is safe already, and is left as it is. If it is taken, the first entry stays.
    pub fn add_entry(&mut self, name: &str, node: Node) {
        if self.names.position(name).is_none() {
            self.names.include_entry(name);
            self.nodes.push(node);
        }
    }

    /// An entry that resolves by its name, and is not listed.
    pub fn add_unlisted(&mut self, name: &str, node: Node) {
        self.unlisted.push((name.to_owned(), node));
    }

    /// Adds an entry that the options may leave out of listings. `name` is safe already.
    pub fn add_listed_if(&mut self, is_listed: bool, name: &str, node: Node) {
        if is_listed {
            self.add_entry(name, node)
        } else {
            self.add_unlisted(name, node)
        }
    }

    /// `name` is safe already.
    pub fn offer(&mut self, what: Offered, name: &str, node: Node) {
        self.offers.push((what, name.to_owned()));
        self.add_unlisted(name, node);
    }

    pub fn show_band(&mut self, band: BandSet) {
        self.band = Some(Arc::new(band));
    }

    /// Directories with nothing to show are left out.
    pub fn add_unless_empty(&mut self, name: &str, folder: Self) {
        if !folder.is_empty() {
            self.add(name, folder);
        }
    }

    /// Adds errors.txt, if there is anything to tell.
    pub fn add_problems(&mut self, problems: &Problems) {
        if !problems.is_empty() {
            self.add("errors.txt", Node::errors_txt(problems));
        }
    }

    /// Sets what answers for the names that no entry has.
    pub fn resolve_with(
        &mut self,
        resolver: impl Fn(&str) -> Result<Node> + Send + Sync + 'static,
    ) {
        self.resolver = Some(Box::new(resolver));
    }

    /// The names of the entries that are listed.
    pub fn names(&self) -> EntryNames {
        let mut names = EntryNames::default();
        names.include_all(&self.names);
        names
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }
}

impl Directory for FixedDirectory {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        for (index, node) in self.nodes.iter().enumerate().skip(from) {
            if visit(self.names.get(index), node.kind()).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        if let Some(index) = self.names.position(name) {
            return Ok(self.nodes[index].clone());
        }
        if let Some((_, node)) = self.unlisted.iter().find(|(known, _)| known == name) {
            return Ok(node.clone());
        }
        match &self.resolver {
            Some(resolve) => resolve(name),
            None => Err(Error::not_found(name)),
        }
    }

    fn band(&self) -> Option<Arc<BandSet>> {
        self.band.clone()
    }

    fn offers(&self) -> &[(Offered, String)] {
        &self.offers
    }

    fn footprint(&self) -> usize {
        self.names.footprint() + ENTRY_BYTES * (self.nodes.len() + self.unlisted.len())
    }
}

enum Naming {
    /// `000000`, `000001` and so on.
    Numbers {
        count: usize,
        digits: usize,
    },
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
        Node::directory(Self {
            naming: Naming::Numbers { count, digits },
            open: Arc::new(open),
        })
    }

    /// The caller counts the memory of `names`, as they are often shared.
    pub fn named(
        names: Arc<EntryNames>,
        open: impl Fn(usize) -> Result<Node> + Send + Sync + 'static,
    ) -> Node {
        Node::directory(Self {
            naming: Naming::Names(names),
            open: Arc::new(open),
        })
    }

    fn absence_of(&self, name: &str) -> Error {
        let mut nearest = NearestName::to(name);
        if let Naming::Names(names) = &self.naming {
            nearest.consider(names);
        }
        nearest.not_found()
    }

    fn position(&self, name: &str) -> Option<usize> {
        match &self.naming {
            Naming::Names(names) => names.position(name),
            Naming::Numbers { count, digits } => match name.parse() {
                Ok(number) if number < *count && format!("{number:0digits$}") == name => {
                    Some(number)
                }
                _ => None,
            },
        }
    }
}

impl Directory for LazyDirectories {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let count = match &self.naming {
            Naming::Numbers { count, .. } => *count,
            Naming::Names(names) => names.len(),
        };
        for index in from..count {
            let flow = match &self.naming {
                Naming::Numbers { digits, .. } => {
                    visit(&format!("{index:0digits$}"), Kind::Directory)
                }
                Naming::Names(names) => visit(names.get(index), Kind::Directory),
            };
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let index = self.position(name).ok_or_else(|| self.absence_of(name))?;
        let open = self.open.clone();
        Ok(Node::lazy(move || open(index)))
    }
}
