//! The file formats. Each turns bytes into the model, and knows nothing of the others.

mod frame;
mod ligolw;
mod raw;
mod sft;

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::{Problems, Result};
use crate::join::Members;
use crate::model::{Folder, GpsTime, Node};
use crate::storage::Source;

#[cfg(any(test, fuzzing))]
pub use frame::exercise_codecs;

/// A new format is one folder and one entry here.
pub static FORMATS: &[&dyn Format] = &[&frame::Frames, &sft::Sfts, &raw::GuppiRaw, &ligolw::LigoLw];

/// Bytes that [`Format::recognises`] is given.
const HEAD: u64 = 512;

pub trait Format: Sync {
    fn name(&self) -> &'static str;

    /// Whether a file of this name, given in lower case, is taken for data without being opened.
    fn claims(&self, name: &str) -> bool;

    /// Whether a file that starts with `head` is of this format. It may read on if `head` looks right.
    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool>;

    /// For a file that no format recognises: fails if its name suggests this format, and damage hides what it is.
    fn check_unrecognised(&self, _source: &Arc<Source>) -> Result<()> {
        Ok(())
    }

    /// The file's directory.
    fn open(&self, source: &Arc<Source>) -> Result<Folder>;

    /// Tests every checksum and rule.
    fn check(&self, source: &Arc<Source>, report: &mut Report) -> Result<()>;

    /// The data set in `@all` that a file belongs to. `source` is for when the name does not tell.
    fn membership(&self, name: &str, source: &dyn Fn() -> Option<Arc<Source>>) -> Option<Membership>;

    /// The directory of a data set.
    fn join(&self, members: &Arc<dyn Members>) -> Result<Node>;
}

#[derive(Default)]
pub struct Report {
    pub errors: Problems,
    /// Oddities that are known to be harmless.
    pub warnings: Vec<String>,
}

pub struct Membership {
    pub dataset: String,
    /// What the name says that the file covers.
    pub span: Option<Range<GpsTime>>,
}

pub fn by_name(name: &str) -> Option<&'static dyn Format> {
    let name = name.to_ascii_lowercase();
    FORMATS.iter().copied().find(|format| format.claims(&name))
}

pub fn by_content(source: &Arc<Source>) -> Result<Option<&'static dyn Format>> {
    let head = source.read_vec(0..source.len().min(HEAD))?;
    for format in FORMATS {
        if format.recognises(&head, source)? {
            return Ok(Some(*format));
        }
    }
    Ok(None)
}

/// Splits `<prefix>-<gps>-<seconds>`, the LIGO and Virgo convention for names.
fn split_span(stem: &str) -> Option<(&str, Range<GpsTime>)> {
    let mut fields = stem.rsplitn(3, '-');
    let mut number = || fields.next().filter(|field| !field.contains('+')).and_then(GpsTime::parse);
    let (duration, start) = (number()?, number()?);
    Some((fields.next()?, start..start.plus_nanos(duration.0)))
}

/// The data set and span in a conventional name.
fn conventional(stem: &str) -> Option<Membership> {
    let (prefix, span) = split_span(stem)?;
    let end = prefix.match_indices('-').nth(1).map_or(prefix.len(), |(second, _)| second);
    Some(Membership { dataset: prefix[..end].to_owned(), span: Some(span) })
}
