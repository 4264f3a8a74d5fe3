//! The files of one data set in `@all`, as they were at one time.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::catalog::{Scan, may_join};
use super::files::{self, DetectedFile};
use super::mirror::{Mirror, SourceEntry};
use crate::base::error::{Error, ErrorKind, Result};
use crate::format::Format;
use crate::join::{Members, Span};
use crate::memory::Charge;
use crate::model::Node;
use crate::runtime::{Runtime, unique_id};
use crate::storage::Source;

const SOURCE_WEIGHT: usize = 512;

type Used = (Option<Arc<Source>>, Charge);

pub struct Member {
    pub scan: Arc<Scan>,
    pub entry: usize,
}

impl Member {
    fn name(&self) -> &OsString {
        &self.scan.entries[self.entry].0
    }

    fn span(&self) -> Option<Span> {
        self.scan.entries[self.entry].1.as_ref()?.1.clone()
    }
}

pub struct Dataset {
    pub id: u64,
    pub format: &'static dyn Format,
    pub name: String,
    pub modified: SystemTime,
    mirror: Arc<Mirror>,
    top: PathBuf,
    members: Vec<Member>,
    /// The version of each member that has been used, or none if it could not be found. It is never swapped
    /// for a later one: a change makes a new data set.
    used: Mutex<HashMap<usize, Used>>,
}

impl Dataset {
    pub fn new(
        mirror: &Arc<Mirror>,
        top: &SourceEntry,
        format: &'static dyn Format,
        name: &str,
        members: Vec<Member>,
    ) -> Arc<Self> {
        let modified = members.iter().map(|member| member.scan.place.modified).max().unwrap_or(top.modified);
        let (mirror, top) = (mirror.clone(), top.label.clone());
        Arc::new(Self {
            id: unique_id(),
            format,
            name: name.into(),
            modified,
            mirror,
            top,
            members,
            used: Mutex::default(),
        })
    }

    pub fn node(self: &Arc<Self>) -> Node {
        let (format, members) = (self.format, self.clone() as Arc<dyn Members>);
        Node::lazy(move || format.join(&members))
    }

    pub fn has_members(&self, others: &[Member]) -> bool {
        let same = |(a, b): (&Member, &Member)| {
            let (own, other) = (&a.scan.place, &b.scan.place);
            a.name() == b.name()
                && own.label == other.label
                && own.real == other.real
                && own.identity == other.identity
                && (own.list.is_none() || own.stamp == other.stamp)
        };
        self.members.len() == others.len() && self.members.iter().zip(others).all(same)
    }

    /// Whether every file that has been used is as it was.
    pub fn is_current(&self) -> bool {
        let used: Vec<_> = self
            .used
            .lock()
            .iter()
            .map(|(member, (source, _))| (*member, source.as_ref().map(|source| source.stamp)))
            .collect();
        used.into_iter().all(|(member, stamp)| self.place(member).ok().map(|place| place.stamp) == stamp)
    }

    fn place(&self, member: usize) -> Result<SourceEntry> {
        let member = &self.members[member];
        let place = self.mirror.child(&member.scan.place, member.name())?;
        if !may_join(&self.mirror, &place) {
            return Err(Error::new(
                ErrorKind::Denied,
                format_args!("{}: not everyone may read it any more", place.name()),
            ));
        }
        Ok(place)
    }
}

impl Members for Dataset {
    fn runtime(&self) -> &Arc<Runtime> {
        &self.mirror.runtime
    }

    fn len(&self) -> usize {
        self.members.len()
    }

    fn path(&self, member: usize) -> String {
        let member = &self.members[member];
        let folder = &member.scan.place.label;
        folder.strip_prefix(&self.top).unwrap_or(folder).join(member.name()).to_string_lossy().into()
    }

    fn span(&self, member: usize) -> Option<Span> {
        self.members[member].span()
    }

    fn source(&self, member: usize) -> Result<Arc<Source>> {
        if let Some((Some(source), _)) = self.used.lock().get(&member) {
            return Ok(source.clone());
        }
        let found = self.place(member).and_then(|place| Ok(DetectedFile::of(&self.mirror, &place)?.source));
        let charge = self.runtime().cache.charge(SOURCE_WEIGHT);
        let first = self.used.lock().entry(member).or_insert((found.clone().ok(), charge)).0.clone();
        found.and_then(|source| first.ok_or_else(|| source.changed()))
    }

    fn open(&self, member: usize) -> Result<Node> {
        files::directory(self.format, &self.source(member)?)
    }
}
