//! What a name asks for, if no directory lists it. This is the one place that tells a slice from a step or a cut.

use super::grammar::{AROUND, PADDED};
use super::{Slice, parse_duration};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::text::strip_suffix_in_any_case;
use gwfs_model::{ATTOS_PER_NANO, GpsTime, Node};

/// What `gwfs help paths` and docs/paths.md say of one kind of name.
#[derive(Clone, Copy)]
pub struct NameHelp {
    pub form: &'static str,
    pub meaning: &'static str,
    /// A path in the example archive, from one of the directories that the help names.
    pub example: &'static str,
}

pub const SLICES: &[NameHelp] = &[
    NameHelp {
        form: "START..END",
        meaning: "the samples from START to just before END, in GPS seconds or UTC",
        example: "$STRAIN/1400000006..1400000010/data.npy",
    },
    NameHelp {
        form: "START..+LENGTH",
        meaning: "the same; a START of +S counts from the first sample",
        example: "$STRAIN/+10s..+500ms/data.txt",
    },
    NameHelp {
        form: "TIME+-D",
        meaning: "the samples from D before TIME to D after it",
        example: "$STRAIN/1400000016+-2/spectrogram.png",
    },
    NameHelp {
        form: "START..END.padded",
        meaning: "the same, with any gap filled by NaN",
        example: "$STRAIN/1400000000..+40.padded/plot.png",
    },
    NameHelp {
        form: "LOW..HIGHHz",
        meaning: "a band of a spectrum, of SFTs or of a RAW recording",
        example: "$STRAIN/asd=4/30..300Hz/plot.png",
    },
    NameHelp {
        form: "last=LENGTH",
        meaning: "a link to the slice that ends at the newest data",
        example: "$STRAIN/last=4/data.npy",
    },
];

pub enum Name<'a> {
    /// `START..END` or `TIME+-D`.
    Slice(Slice),
    /// `last=DURATION`. In a table that has such a column, it is a pair like any other.
    Last(Pair<'a>),
    /// `KEY=VALUE`: a step, or a cut on a column.
    Pair(Pair<'a>),
    /// Any other: a step that takes no value, or an entry of a listing.
    Word(&'a str),
}

#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub key: &'a str,
    pub value: &'a str,
}

impl<'a> Name<'a> {
    /// Parses the name of an entry. It fails, with the cause, only for what is meant as a slice and is malformed.
    pub fn parse(text: &'a str) -> Result<Self> {
        if let Some((key, value)) = text.split_once('=') {
            let pair = Pair { key, value };
            return Ok(match key.trim().eq_ignore_ascii_case("last") {
                true => Self::Last(pair),
                false => Self::Pair(pair),
            });
        }
        let is_around = text.contains(AROUND) && !text.starts_with(char::is_alphabetic);
        // With `~` it is the second run or band of that name in a listing, and with `<` or `>` a mistyped cut.
        match (text.contains("..") || is_around) && !text.contains(['~', '<', '>']) {
            true => Slice::parse(text).map(Self::Slice),
            false => Ok(Self::Word(text)),
        }
    }

    /// The slice that the name is, for a directory that takes slices and nothing else.
    pub fn slice(self) -> Option<Slice> {
        match self {
            Self::Slice(slice) => Some(slice),
            _ => None,
        }
    }
}

impl Pair<'_> {
    /// Takes it for `last=DURATION`, and gives the link to the slice that ends at `end`.
    pub fn link_to_last(self, end: impl FnOnce() -> Result<GpsTime>) -> Result<Node> {
        let Self { key, value } = self;
        let malformed =
            |cause| Error::new(ErrorKind::NotFound, format_args!("{key}={value}: {cause}"));
        let unpadded = strip_suffix_in_any_case(value.trim_end(), PADDED);
        let attos = parse_duration(unpadded.unwrap_or(value)).map_err(malformed)?;
        if attos < ATTOS_PER_NANO {
            return Err(malformed("it is shorter than a nanosecond".into()));
        }
        let end = end()?;
        let start = GpsTime::from_nanos(i128::from(end.0) - attos / ATTOS_PER_NANO);
        Ok(Node::Link(Slice::name_for(
            &(start..end),
            unpadded.is_some(),
        )))
    }
}
