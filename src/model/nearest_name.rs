//! The name that someone may have meant.

use super::EntryNames;
use gwfs_base::error::{Error, ErrorKind};

/// A name that needs more edits than this share of its length is another name, and no slip.
const LETTERS_PER_EDIT: usize = 3;
/// This also bounds the work on each of 250,000 names.
const MOST_EDITS: usize = 8;

pub struct NearestName<'a> {
    wanted: &'a str,
    /// The nearest name so far, with the edits that it takes. Letter case takes none.
    nearest: Option<(usize, String)>,
}

impl<'a> NearestName<'a> {
    pub fn to(wanted: &'a str) -> Self {
        Self {
            wanted,
            nearest: None,
        }
    }

    pub fn consider(&mut self, names: &EntryNames) {
        // Shells and file managers probe for such names in every directory.
        if self.wanted.starts_with('.') || names.position(self.wanted).is_some() {
            return;
        }
        let wanted = self.wanted.to_ascii_lowercase();
        let own_letters = letter_counts(&wanted);
        for name in (0..names.len()).map(|index| names.get(index)) {
            let tolerated = (name.len().max(wanted.len()) / LETTERS_PER_EDIT).min(MOST_EDITS);
            let to_beat = self
                .nearest
                .as_ref()
                .map_or(usize::MAX, |(edits, _)| *edits);
            let to_beat = to_beat.min(tolerated + 1);
            let lower_case = name.to_ascii_lowercase();
            if fewest_edits(&own_letters, &letter_counts(&lower_case)) < to_beat {
                let edits = strsim::osa_distance(&wanted, &lower_case);
                if edits < to_beat {
                    self.nearest = Some((edits, name.into()));
                }
            }
        }
    }

    pub fn question(&self) -> Option<String> {
        let (_, name) = self.nearest.as_ref()?;
        Some(format!("did you mean {name}?"))
    }

    /// The error for the name that was not found. With a suggestion it is no routine failure, and so goes to the log of
    /// a mount.
    pub fn not_found(&self) -> Error {
        match self.question() {
            Some(question) => Error::new(
                ErrorKind::NotFound,
                format_args!("{}: there is no such name; {question}", self.wanted),
            ),
            None => Error::not_found(self.wanted),
        }
    }
}

/// Letters that lie 64 apart share a count, which only weakens the bound below.
fn letter_counts(name: &str) -> [u8; 64] {
    let mut counts = [0u8; 64];
    for letter in name.chars() {
        let count = &mut counts[letter as usize % 64];
        *count = count.saturating_add(1);
    }
    counts
}

/// One edit changes no more than two counts. This is some hundred times quicker than finding the true distance.
fn fewest_edits(a: &[u8; 64], b: &[u8; 64]) -> usize {
    let differences = a.iter().zip(b).map(|(a, b)| usize::from(a.abs_diff(*b)));
    differences.sum::<usize>().div_ceil(2)
}
