//! The flags of many documents: for `flags/` of a data set, and for the steps that name one.

use std::sync::Arc;

use parking_lot::Mutex;

use super::document::JoinedDocument;
use super::flags::{Flags, has_flags};
use gwfs_base::error::Result;
use gwfs_base::gauge::Charge;

use gwfs_dataset::{
    Dataset, End, FEW_FILES, Members, NamedFlags, NominalSpans, OpenMembers, Which, catch_unusable,
};
use gwfs_model::{EntryNames, Flag, GpsTime, Span, Table};

/// The flags of some files. Their problems are those of these files, and not of any folder that is closed.
pub fn flags_in(files: &OpenMembers<JoinedDocument>) -> Result<Flags> {
    let members = &*files.members;
    let flags = Mutex::new(Flags::default());
    let merge_flags_of = |member| {
        let own = files
            .get(member)
            .and_then(|file| Flags::read(&file, &members.path(member)));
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

fn documents(members: &Arc<dyn Members>) -> OpenMembers<JoinedDocument> {
    OpenMembers::new(members, JoinedDocument::open)
}

impl NamedFlags for FlagDocuments {
    fn names(&self, span: Option<&Span>) -> Result<EntryNames> {
        let files = documents(&match span {
            Some(span) => self.0.covering(span)?,
            None => self.0.select(Which::Spread(FEW_FILES))?,
        });
        let count = files.members.len();
        let spread = (0..count).step_by(count.div_ceil(FEW_FILES).max(1));
        let few = Vec::from_iter(spread.chain(count.checked_sub(1)));
        let read = |member| catch_unusable(defined_in(&files, member));
        let mut all = EntryNames::default();
        // An unusable file has no say. Whoever takes a flag of its time is told of it.
        for defined in self
            .0
            .runtime()
            .map_computing(Table::WORK_BYTES, few, read)?
            .into_iter()
            .flatten()
        {
            all.include_all(&defined.names);
        }
        Ok(all)
    }

    fn flag(&self, name: &str, span: &Span) -> Result<Flag> {
        let files = documents(&self.0.covering(span)?);
        let mut flag = flags_in(&files)?.into_flag(name);
        if !NominalSpans::new(&*files.members).cover(span) {
            flag.problems.extend(self.0.left_out());
        }
        Ok(flag)
    }

    fn end(&self) -> Result<GpsTime> {
        let newest = self.0.select(End::Newest.files())?;
        // With no file, nothing has arrived at any time.
        Ok(NominalSpans::new(&*newest).end().unwrap_or(GpsTime::MIN))
    }
}

fn defined_in(files: &OpenMembers<JoinedDocument>, member: usize) -> Result<Arc<DefinedFlags>> {
    let members = &files.members;
    let read = || {
        let document = files.get(member)?;
        let names = match has_flags(&document) {
            true => Flags::read(&document, &members.path(member))?.names(),
            false => EntryNames::default(),
        };
        let _charge = members
            .runtime()
            .memory
            .charge(size_of::<DefinedFlags>() + names.footprint());
        Ok(Arc::new(DefinedFlags { names, _charge }))
    };
    members.summary(member, "", read)
}
