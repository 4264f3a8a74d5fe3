//! What some files hold of one channel, from their indexes. No sample is read.
//!
//! Where the frames of two files overlap, the first in path order wins. Time that an unusable or damaged file
//! claims, and that no other file accounts for, is *in doubt*: it is never passed off as a gap.

use super::Archive;
use crate::base::error::{Error, Problems, Result};
use crate::format::frame::piece::Piece;
use crate::join::{Claim, catch_unusable};
use crate::model::{Json, Span, SpanSet, common_span};

/// What one file holds of the channel.
#[derive(Default)]
pub struct FileSurvey {
    /// Those with numbers, in time order.
    pub pieces: Vec<Piece>,
    /// The channel's true name and its kind. None if the file has no such channel.
    pub heading: Option<(String, Json)>,
    /// The frames that were read well, be the channel in them or not.
    sound_frames: Vec<Span>,
    /// Why the file may hold more than was found.
    pub doubt: Option<Error>,
}

impl FileSurvey {
    pub fn read(archive: &Archive, claim: &Claim, entry: &str) -> Result<Self> {
        match catch_unusable(Self::read_usable(archive, claim, entry))? {
            Ok(survey) => Ok(survey),
            Err(error) => Ok(Self {
                doubt: Some(error),
                ..Self::default()
            }),
        }
    }

    fn read_usable(archive: &Archive, claim: &Claim, entry: &str) -> Result<Self> {
        let file = archive.files.get(claim.member)?;
        let confirmed = file.confirmed_frames()?;
        if let Some(held) = confirmed.span() {
            // Less than a second is a name that was rounded, and a survey looks at its neighbours for that.
            let excess = claim
                .span
                .start
                .since(held.start)
                .max(held.end.since(claim.span.end));
            if excess >= 1.0 {
                archive.members().correct_span(claim.member, held);
            }
        }
        let mut survey = Self {
            doubt: file.index.problems.first().cloned(),
            ..Self::default()
        };
        if let Some(number) = file.index.names.position(entry) {
            let found = file.channel(number)?;
            survey.doubt = found.problems.first().cloned().or(survey.doubt);
            survey.heading = Some((found.name, found.info));
            survey.pieces = found.pieces;
            survey
                .pieces
                .retain(|piece| piece.failure.is_none() && piece.vector.dtype().is_some());
        }
        // In a damaged file, the channel may have been lost from any frame in which it was not found.
        survey.sound_frames = match survey.doubt {
            None => confirmed.frames.iter().map(|frame| frame.span()).collect(),
            Some(_) => survey
                .pieces
                .iter()
                .map(|piece| piece.frame.span())
                .collect(),
        };
        Ok(survey)
    }
}

pub struct PlacedPiece {
    pub member: usize,
    pub piece: Piece,
}

struct Doubt {
    span: Span,
    cause: Error,
}

/// What several files hold of the channel.
#[derive(Default)]
pub struct ChannelSurvey {
    /// In time order.
    pub pieces: Vec<PlacedPiece>,
    pub heading: Option<(String, Json)>,
    /// The times of all those pieces.
    pub sampled: SpanSet,
    doubts: Vec<Doubt>,
}

impl ChannelSurvey {
    /// Reads the files concurrently.
    pub fn read(archive: &Archive, claims: &[&Claim], entry: &str) -> Result<Self> {
        let bytes = archive.bytes_to_open(claims)?;
        let mut claims = claims.to_vec();
        claims.sort_unstable_by_key(|claim| claim.member);
        let files = archive
            .members()
            .runtime()
            .map_io_holding(bytes, &claims, |claim| {
                FileSurvey::read(archive, claim, entry)
            })?;
        let mut survey = Self {
            doubts: doubts(&claims, &files),
            ..Self::default()
        };
        let mut taken_frames = SpanSet::default();
        for (claim, file) in claims.iter().zip(files) {
            survey.heading = survey.heading.or(file.heading);
            let first_new = survey.pieces.len();
            for piece in file.pieces {
                survey.add(claim.member, piece, &taken_frames);
            }
            // A file's pieces are noted only after all of them, since they do not compete with each other.
            for PlacedPiece { piece, .. } in &survey.pieces[first_new..] {
                taken_frames.insert(piece.frame.span());
                survey.sampled.insert(piece.span());
            }
        }
        survey
            .pieces
            .sort_by_key(|placed| placed.piece.span().start);
        Ok(survey)
    }

    /// Adds what no earlier file has. The samples of frames that do not overlap are all kept, as in one file.
    fn add(&mut self, member: usize, piece: Piece, taken_frames: &SpanSet) {
        if !taken_frames.overlaps(&piece.frame.span()) {
            self.pieces.push(PlacedPiece { member, piece });
            return;
        }
        for free in self.sampled.gaps_in(&piece.span()) {
            if let Some(piece) = piece.clipped_to(&free) {
                self.pieces.push(PlacedPiece { member, piece });
            }
        }
    }

    /// Fails if any time in `span` is in doubt.
    pub fn require_no_doubt(&self, span: &Span) -> Result<()> {
        match self
            .doubts
            .iter()
            .find(|doubt| !common_span(&doubt.span, span).is_empty())
        {
            Some(doubt) => Err(doubt.cause.clone()),
            None => Ok(()),
        }
    }

    pub fn problems(&self) -> Problems {
        let mut problems = Problems::default();
        for doubt in &self.doubts {
            problems.extend(&doubt.cause.clone().into());
        }
        problems
    }
}

fn doubts(claims: &[&Claim], files: &[FileSurvey]) -> Vec<Doubt> {
    let mut accounted_for = SpanSet::default();
    let mut sound_claims = hashbrown::HashSet::new();
    for (claim, file) in claims.iter().zip(files) {
        for span in &file.sound_frames {
            accounted_for.insert(span.clone());
        }
        if file.doubt.is_none() {
            sound_claims.insert(&claim.span);
        }
    }
    let mut doubts = Vec::new();
    for (claim, file) in claims.iter().zip(files) {
        let Some(cause) = &file.doubt else { continue };
        let has_sound_copy = sound_claims.contains(&claim.span);
        if !has_sound_copy {
            for span in accounted_for.gaps_in(&claim.span) {
                doubts.push(Doubt {
                    span,
                    cause: cause.clone(),
                });
            }
        }
    }
    doubts
}
