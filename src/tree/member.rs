//! One file of a data set, and whether it is still open to everyone.
//!
//! With allow_other, `@all` joins only what everyone may read, and shows it to everyone. Permissions change without
//! a trace in any listing, and an archive may be too large to look through in time. So each request checks the
//! files that its own answer is made from. One that finds a closed file *withdraws* the scan of its folder, and
//! starts again on a catalog without it.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;

use super::freshness::Observed;
use super::mirror::{Mirror, SourceEntry};
use super::scan::FolderScan;
use crate::base::error::{Error, ErrorKind, Result};
use crate::model::Span;

#[derive(Clone)]
pub struct Member {
    pub scan: Arc<FolderScan>,
    index: usize,
}

impl Member {
    pub fn new(scan: &Arc<FolderScan>, index: usize) -> Self {
        Self {
            scan: scan.clone(),
            index,
        }
    }

    pub fn name(&self) -> &OsStr {
        &self.scan.entries[self.index].name
    }

    /// The folder that it really lies in, also if a list names it.
    pub fn real_folder(&self) -> &Path {
        let folder = &self.scan.folder;
        let listed = folder
            .list
            .as_ref()
            .and_then(|list| list.entry(self.name()));
        let listed_folder = listed.and_then(|entry| entry.path.parent());
        listed_folder.unwrap_or(&folder.real)
    }

    pub fn span(&self) -> Option<Span> {
        self.scan.entries[self.index].file.as_ref()?.span.clone()
    }

    /// Whether it can go on standing for `other`, which is from a later scan.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let same_scan = Arc::ptr_eq(&self.scan, &other.scan);
        self.name() == other.name()
            && !self.scan.is_withdrawn()
            && (same_scan || self.scan.folder.is_same_folder_as(&other.scan.folder))
    }

    pub fn look_up(&self, mirror: &Mirror) -> Result<SourceEntry> {
        mirror.child(&self.scan.folder, self.name())
    }

    /// Whether what was `used` of it can still be read in the source by everyone who gets to its folder.
    fn is_open(&self, mirror: &Mirror, used: Option<Observed>) -> Result<bool> {
        Ok(match (used, mirror.observe(&self.look_up(mirror))?) {
            (_, Observed::Closed) | (Some(Observed::Present(_)), Observed::Absent) => false,
            (Some(Observed::Present(then)), Observed::Present(now)) => {
                now.has_contents_of(&then) || now.grew_from(&then)
            }
            _ => true,
        })
    }
}

/// Fails with `Changed` unless all these files, and the folders on the way to them, are still open to everyone.
/// Each comes with the version of it that has been used, if any.
pub fn require_open(mirror: &Mirror, members: Vec<(&Member, Option<Observed>)>) -> Result<()> {
    let runtime = &mirror.runtime;
    let scans: HashMap<_, _> = members
        .iter()
        .map(|(member, _)| (Arc::as_ptr(&member.scan), &member.scan))
        .collect();
    let scans: Vec<_> = scans.into_values().collect();
    let mut closed = runtime.map_io(scans, |scan| {
        Ok((!mirror.still_leads_to(&scan.folder)?).then_some(scan))
    })?;
    closed.extend(runtime.map_io(members, |(member, used)| {
        Ok((!member.is_open(mirror, used)?).then_some(&member.scan))
    })?);
    let mut outcome = Ok(());
    for scan in closed.into_iter().flatten() {
        scan.withdraw();
        let cause = "a file of the data set has been closed or has changed";
        outcome = Err(Error::routine(ErrorKind::Changed, cause));
    }
    outcome
}
