//! `last=DURATION`: a link to the slice that ends at the newest data.

use super::{Slice, parse_duration};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::text::strip_suffix_in_any_case;
use crate::model::{ATTOS_PER_NANO, GpsTime, Node};

const PADDED: &str = ".padded";

pub struct Last {
    nanos: i128,
    is_padded: bool,
}

impl Last {
    pub const WORD: &str = "last";

    /// Whether the name is meant so, be it well formed or not.
    pub fn is_attempted_by(name: &str) -> bool {
        name.split_once('=')
            .is_some_and(|(word, _)| word.trim().eq_ignore_ascii_case(Self::WORD))
    }

    pub fn parse(name: &str) -> Result<Self> {
        let malformed = |cause| Error::new(ErrorKind::NotFound, format_args!("{name}: {cause}"));
        let (_, value) = name.split_once('=').ok_or_else(|| Error::not_found(name))?;
        let unpadded = strip_suffix_in_any_case(value.trim_end(), PADDED);
        let attos = parse_duration(unpadded.unwrap_or(value)).map_err(malformed)?;
        if attos < ATTOS_PER_NANO {
            return Err(malformed("it is shorter than a nanosecond".into()));
        }
        Ok(Self {
            nanos: attos / ATTOS_PER_NANO,
            is_padded: unpadded.is_some(),
        })
    }

    /// For data that end at `end`.
    pub fn link(&self, end: GpsTime) -> Node {
        let start = GpsTime::from_nanos(i128::from(end.0) - self.nanos);
        let suffix = if self.is_padded { PADDED } else { "" };
        Node::Link(format!("{}{suffix}", Slice::over(&(start..end)).name()))
    }
}
