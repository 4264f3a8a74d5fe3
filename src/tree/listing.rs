//! The entries of a directory as they were when it was opened.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::catalog;
use super::item::{ALL, Body, ERRORS, OWN, TreeItem};
use super::mirror::{Hint, Mirror};
use crate::base::error::{ErrorKind, Result};
use crate::format;
use crate::model::{Group, Kind};

pub struct Listing {
    pub directory: TreeItem,
    /// Where the kind is not known, the entry has to be looked up, and may turn out to be hidden.
    named: Vec<(OsString, Option<Kind>)>,
    group: Option<Arc<dyn Group>>,
}

impl Listing {
    pub fn of(mirror: &Arc<Mirror>, directory: TreeItem) -> Result<Self> {
        let (mut named, mut group) = (Vec::new(), None);
        named.extend((directory.depth == 0).then(|| (OWN.into(), Some(Kind::Directory))));
        match &directory.body {
            Body::Own => named.push(("status.json".into(), Some(Kind::File))),
            Body::Inner(..) => group = Some(directory.group(&mirror.runtime)?),
            Body::All(place) => {
                let names = &catalog::datasets(mirror, place)?.0.names;
                named.extend((0..names.len()).map(|index| (names.get(index).into(), Some(Kind::Directory))));
            }
            Body::Folder(place) => {
                named.extend((directory.depth == 0).then(|| (ALL.into(), Some(Kind::Directory))));
                let errors = place.list.as_ref().filter(|list| list.entry(ERRORS.as_ref()).is_none());
                named.extend(errors.map(|_| (ERRORS.into(), None)));
                named.extend(mirror.entries(place)?.into_iter().map(|(name, hint)| {
                    let is_data = hint == Hint::File
                        && place.list.is_none()
                        && format::by_name(&name.to_string_lossy()).is_some();
                    (directory.shown_name(name), is_data.then_some(Kind::Directory))
                }));
            }
        }
        Ok(Self { directory, named, group })
    }

    /// Calls `each(number, name, kind)` for the entries from number `from` on, until it says false.
    pub fn visit(
        &self,
        mirror: &Arc<Mirror>,
        from: usize,
        mut each: impl FnMut(usize, &OsStr, Kind) -> bool,
    ) -> Result<()> {
        for (number, (name, kind)) in self.named.iter().enumerate().skip(from) {
            let kind =
                match kind.map_or_else(|| self.directory.child(mirror, name).map(|child| child.kind()), Ok) {
                    Ok(kind) => kind,
                    Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                        continue;
                    }
                    // It is listed, and gives its error when it is used.
                    Err(_) => Kind::File,
                };
            if !each(number, name, kind) {
                return Ok(());
            }
        }
        let Some(group) = &self.group else { return Ok(()) };
        let mut numbers = from.max(self.named.len())..;
        group.list(numbers.start - self.named.len(), &mut |name, kind| {
            numbers.next().is_some_and(|number| each(number, name.as_ref(), kind))
        })
    }

    /// One of the entries, enough to tell its attributes. A directory inside a data file is not looked up for that.
    pub fn glance(&self, mirror: &Arc<Mirror>, name: &OsStr, kind: Kind) -> Result<TreeItem> {
        match (&self.group, kind) {
            (Some(_), Kind::Directory) => Ok(self.directory.holding(Body::Own)),
            _ => self.directory.child(mirror, name),
        }
    }
}
