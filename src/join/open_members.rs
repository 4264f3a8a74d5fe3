//! The files of a join that are open now.
//!
//! A join may have more files than fit in memory, so it keeps those that were used last, and opens any other
//! again when it is needed. It is always the same version that is opened.

use std::sync::Arc;

use super::{Claim, Members, catch_unusable};
use crate::base::error::{Result, catch_damage};
use crate::memory::{LoadingLru, Weighed};
use crate::storage::Source;

/// So many stay open whatever they weigh, so that a read that crosses from one file to the next has both.
const MIN_OPEN: usize = 4;
const MOST_OPEN: usize = 16_384;
/// How many files at either end are tried for one that is usable.
pub const TRIES: usize = 8;

type Opener<T> = Box<dyn Fn(&Arc<Source>) -> Result<Arc<T>> + Send + Sync>;

pub struct OpenMembers<T> {
    pub members: Arc<dyn Members>,
    open: Opener<T>,
    /// Damage is kept too, so that a broken file is not read over and over.
    kept: LoadingLru<usize, Result<Arc<T>>>,
}

impl<T> OpenMembers<T> {
    /// What `open` makes has to carry its own charge.
    pub fn new(
        members: &Arc<dyn Members>,
        open: impl Fn(&Arc<Source>) -> Result<Arc<T>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            members: members.clone(),
            open: Box::new(open),
            kept: LoadingLru::new(),
        }
    }

    pub fn get(&self, member: usize) -> Result<Arc<T>> {
        let file = self.kept.get_or_load(&member, || {
            let opened = self
                .members
                .source(member)
                .and_then(|source| (self.open)(&source));
            Ok(Weighed {
                value: catch_damage(opened)?,
                bytes: 0,
            })
        })?;
        let memory = &self.members.runtime().memory;
        self.kept.trim(|usage| {
            usage.entries > MOST_OPEN
                || (usage.entries > MIN_OPEN && memory.indexes_are_too_heavy())
        });
        file
    }

    /// The first of these files that is usable, if one of the first few is.
    pub fn first_usable<'a>(
        &self,
        claims: impl IntoIterator<Item = &'a Claim>,
    ) -> Result<Option<(&'a Claim, Arc<T>)>> {
        for claim in claims.into_iter().take(TRIES) {
            if let Ok(file) = catch_unusable(self.get(claim.member))? {
                return Ok(Some((claim, file)));
            }
        }
        Ok(None)
    }
}
