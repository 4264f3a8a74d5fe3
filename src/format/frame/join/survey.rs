//! What some files hold of one channel, from their indexes. No sample is read.
//!
//! Where the frames of two files overlap, the first in path order wins. Time that an unusable or damaged file
//! claims, and that no other file accounts for, is *in doubt*: it is never passed off as a gap.

use std::sync::Arc;

use super::Archive;
use crate::base::error::{Error, Problems, Result};
use crate::base::gauge::Charge;
use crate::base::ids::digest;
use crate::dataset::{Claim, Kept, NEARBY_SECONDS, catch_unusable, own_type};
use crate::format::frame::read::piece::Piece;
use crate::model::{Facts, GpsTime, Span, SpanSet, common_span};

/// A channel's true name and its kind.
pub struct Heading {
    pub name: String,
    pub facts: Facts,
}

/// What one file holds of the channel.
#[derive(Default)]
pub struct FileSurvey {
    /// Those with numbers, in time order.
    pub pieces: Vec<Piece>,
    /// None if the file has no such channel.
    pub heading: Option<Arc<Heading>>,
    /// The frames that were read well, be the channel in them or not.
    sound_frames: Vec<Span>,
    /// Why the file may hold more than was found.
    pub doubt: Option<Error>,
    /// From the start of its first frame to the end of its last.
    held: Option<Span>,
    _charge: Option<Charge>,
}

impl FileSurvey {
    pub fn read(archive: &Archive, claim: &Claim, entry: &str) -> Result<Arc<Self>> {
        let members = archive.members();
        let read = || Ok(Arc::new(Self::read_usable(archive, claim, entry)?) as Kept);
        let survey: Arc<Self> =
            match catch_unusable(members.kept(claim.member, digest(entry), &read))? {
                Ok(survey) => own_type(survey),
                Err(error) => Arc::new(Self {
                    doubt: Some(error),
                    ..Self::default()
                }),
            };
        if let Some(held) = &survey.held {
            // Less than a second is a name that was rounded, and a survey looks at its neighbours for that.
            let excess = claim
                .span
                .start
                .since(held.start)
                .max(held.end.since(claim.span.end));
            if excess >= NEARBY_SECONDS {
                members.correct_span(claim.member, held.clone());
            }
        }
        Ok(survey)
    }

    fn read_usable(archive: &Archive, claim: &Claim, entry: &str) -> Result<Self> {
        let file = archive.files.get(claim.member)?;
        let confirmed = file.confirmed_frames()?;
        let mut survey = Self {
            held: confirmed.span(),
            doubt: file.index.problems.first().cloned(),
            ..Self::default()
        };
        if let Some(number) = file.index.names.position(entry) {
            let found = file.channel(number)?;
            survey.doubt = found.problems.first().cloned().or(survey.doubt);
            survey.heading = Some(Arc::new(Heading {
                name: found.name,
                facts: found.facts,
            }));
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
        let footprint =
            (survey.pieces.len() + 1) * Piece::FOOTPRINT + size_of_val(&survey.sound_frames[..]);
        survey._charge = Some(archive.members().runtime().memory.charge(footprint));
        Ok(survey)
    }
}

#[derive(Clone)]
pub struct PlacedPiece {
    pub member: usize,
    pub heading: Arc<Heading>,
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
    /// Whether any of the files has the channel, be it of numbers or not.
    pub is_named: bool,
    /// The times of all those pieces.
    pub sampled: SpanSet,
    doubts: Vec<Doubt>,
}

impl ChannelSurvey {
    /// Reads the files concurrently.
    pub fn read(archive: &Archive, claims: &[&Claim], entry: &str) -> Result<Self> {
        let mut claims = claims.to_vec();
        claims.sort_unstable_by_key(|claim| claim.member);
        let files = archive
            .members()
            .runtime()
            .map_io(&claims, |claim| FileSurvey::read(archive, claim, entry))?;
        let mut survey = Self {
            doubts: doubts(&claims, &files),
            ..Self::default()
        };
        let mut taken_frames = SpanSet::default();
        for (claim, file) in claims.iter().zip(files) {
            let Some(heading) = &file.heading else {
                continue;
            };
            survey.is_named = true;
            let first_new = survey.pieces.len();
            for piece in &file.pieces {
                let placed = PlacedPiece {
                    member: claim.member,
                    heading: heading.clone(),
                    piece: piece.clone(),
                };
                survey.add(placed, &taken_frames);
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
    fn add(&mut self, placed: PlacedPiece, taken_frames: &SpanSet) {
        if !taken_frames.overlaps(&placed.piece.frame.span()) {
            self.pieces.push(placed);
            return;
        }
        for free in self.sampled.gaps_in(&placed.piece.span()) {
            if let Some(piece) = placed.piece.clipped_to(&free) {
                self.pieces.push(PlacedPiece {
                    piece,
                    ..placed.clone()
                });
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

fn doubts(claims: &[&Claim], files: &[Arc<FileSurvey>]) -> Vec<Doubt> {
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

/// The channel in one file, which stands for it where no other is known.
pub struct Example {
    pub claim: Span,
    pub member: usize,
    pub path: String,
    pub heading: Arc<Heading>,
    /// There is at least one.
    pub pieces: Vec<Piece>,
}

impl Example {
    /// The time of its first sample, from which `+S` counts.
    pub fn first_time(&self) -> GpsTime {
        let recorded = self.pieces.iter().find(|piece| !piece.rows.is_empty());
        recorded.unwrap_or(&self.pieces[0]).span().start
    }

    /// Whether any of its samples was recorded, and is not masked.
    pub fn has_samples(&self) -> bool {
        self.pieces.iter().any(|piece| !piece.rows.is_empty())
    }

    pub fn end(&self) -> GpsTime {
        let recorded = self.pieces.iter().rfind(|piece| !piece.rows.is_empty());
        recorded.unwrap_or(&self.pieces[0]).span().end
    }
}
