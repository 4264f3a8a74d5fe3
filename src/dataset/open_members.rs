//! The files of a join, as its format reads them.
//!
//! A join may have more files than fit in memory, so it holds none. The tree keeps those that were used last, and
//! opens any other again when it is needed. It is always the same version that is opened.

use std::sync::Arc;

use super::{Members, NominalSpan, Which, catch_unusable};
use gwfs_base::error::Result;
use gwfs_storage::Source;

/// How many files at either end are tried for one that is usable.
pub const TRIES: usize = 8;

type Opener<T> = Box<dyn Fn(&Arc<Source>) -> Result<Arc<T>> + Send + Sync>;

pub struct OpenMembers<T> {
    pub members: Arc<dyn Members>,
    open: Opener<T>,
}

impl<T: Send + Sync + 'static> OpenMembers<T> {
    /// What `open` makes has to carry its own charge.
    pub fn new(
        members: &Arc<dyn Members>,
        open: impl Fn(&Arc<Source>) -> Result<Arc<T>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            members: members.clone(),
            open: Box::new(open),
        }
    }

    pub fn get(&self, member: usize) -> Result<Arc<T>> {
        self.members.opened(member, &self.open)
    }

    /// The first of these files that is usable, if one of the first few is.
    pub fn first_usable<'a>(
        &self,
        nominal_spans: impl IntoIterator<Item = &'a NominalSpan>,
    ) -> Result<Option<(&'a NominalSpan, Arc<T>)>> {
        for nominal in nominal_spans.into_iter().take(TRIES) {
            if let Ok(file) = catch_unusable(self.get(nominal.member))? {
                return Ok(Some((nominal, file)));
            }
        }
        Ok(None)
    }
}

#[derive(Clone, Copy)]
pub enum End {
    Oldest,
    Newest,
}

impl End {
    /// The question for the files that are tried at this end.
    pub fn files(self) -> Which {
        match self {
            Self::Oldest => Which::First(TRIES),
            Self::Newest => Which::Last(TRIES),
        }
    }

    /// The nominal spans in order, from this end inward.
    pub fn inward(self, nominal_spans: &[NominalSpan]) -> Vec<&NominalSpan> {
        match self {
            Self::Oldest => nominal_spans.iter().collect(),
            Self::Newest => nominal_spans.iter().rev().collect(),
        }
    }
}
