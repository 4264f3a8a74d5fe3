//! The flags of many documents: for `flags/` of a data set, and for the steps that name one.

use std::sync::Arc;

use parking_lot::Mutex;

use super::document::JoinedDocument;
use super::flags::{Flags, has_flags};
use super::tables::TableDocument;
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;
use gwfs_base::ids::digest;
use gwfs_dataset::{
    Claims, Dataset, FEW_FILES, Kept, NamedFlags, OpenMembers, Which, catch_unusable, own_type,
};
use gwfs_model::{EntryNames, Flag, Span, Table};

/// Its problems are those of these files, and not of any folder that is closed.
pub fn flags_in<D: TableDocument>(files: &OpenMembers<D>) -> Result<Flags> {
    let members = &*files.members;
    let flags = Mutex::new(Flags::default());
    let merge_flags_of = |member| {
        let own = files
            .get(member)
            .and_then(|file| Flags::read(&*file, &members.path(member)));
        Ok(catch_unusable(own)?.map(|own| flags.lock().merge(own)))
    };
    let runtime = members.runtime();
    let outcomes = runtime.map_computing(Table::WORK_BYTES, 0..members.len(), merge_flags_of)?;
    let mut flags = flags.into_inner();
    for cause in outcomes.into_iter().filter_map(Result::err) {
        flags.problems.extend(&cause.into());
    }
    Ok(flags)
}

pub fn named_flags(dataset: &Arc<dyn Dataset>) -> Box<dyn NamedFlags> {
    Box::new(FlagDocuments(dataset.clone()))
}

struct FlagDocuments(Arc<dyn Dataset>);

/// The flags that one document defines.
struct DefinedFlags {
    names: EntryNames,
    _charge: Charge,
}

impl FlagDocuments {
    fn select(&self, which: Which) -> Result<OpenMembers<JoinedDocument>> {
        Ok(OpenMembers::new(
            &self.0.select(which)?,
            JoinedDocument::open,
        ))
    }
}

impl NamedFlags for FlagDocuments {
    fn names(&self, span: Option<&Span>) -> Result<EntryNames> {
        let of_that_time = span.map_or(Which::Spread(FEW_FILES), |span| {
            Which::Overlapping(span.clone())
        });
        let mut all = EntryNames::default();
        for which in [of_that_time, Which::First(1), Which::Last(1)] {
            let files = self.select(which)?;
            let count = files.members.len();
            let spread = (0..count).step_by(count.div_ceil(FEW_FILES).max(1));
            let few = Vec::from_iter(spread.chain(count.checked_sub(1)));
            let defined = self
                .0
                .runtime()
                .map_computing(Table::WORK_BYTES, few, |member| {
                    catch_unusable(defined_in(&files, member))
                })?;
            // An unusable file has no say. Whoever takes a flag of its time is told of it.
            for own in defined.into_iter().flatten() {
                all.include_all(&own.names);
            }
        }
        Ok(all)
    }

    fn flag(&self, name: &str, span: &Span) -> Result<Flag> {
        let files = self.select(Which::Overlapping(span.clone()))?;
        let is_covered = Claims::new(&*files.members).cover(span);
        if !is_covered {
            self.0.require_current()?;
        }
        let mut flag = flags_in(&files)?.into_flag(name);
        if !is_covered {
            flag.problems.extend(self.0.left_out());
        }
        Ok(flag)
    }
}

fn defined_in(files: &OpenMembers<JoinedDocument>, member: usize) -> Result<Arc<DefinedFlags>> {
    let members = &files.members;
    let read = || -> Result<Kept> {
        let document = files.get(member)?;
        let names = match has_flags(&*document) {
            true => Flags::read(&*document, &members.path(member))?.names(),
            false => EntryNames::default(),
        };
        let _charge = members
            .runtime()
            .memory
            .charge(size_of::<DefinedFlags>() + names.footprint());
        Ok(Arc::new(DefinedFlags { names, _charge }))
    };
    members
        .kept(member, digest("defined flags"), &read)
        .map(own_type)
}
