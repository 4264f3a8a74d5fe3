//! What some files hold of one channel, from their indexes. No sample is read.
//!
//! Where the frames of two files overlap, the first in path order wins. Time in the nominal span of an unusable or
//! damaged file, which no other file accounts for, is *unknown*: it is never passed off as a gap.

use std::sync::Arc;

use super::archive::Archive;
use super::hinted::HintedFile;
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::read::index::{Frame, overall_span};
use crate::frame::read::piece::Piece;
use crate::frame::read::run::BYTES_PER_FRAME;
use crate::frame::saved::{ChannelMetadata, ChannelTable, Originals, SavedFile};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::gauge::Charge;

use gwfs_dataset::{NEARBY_SECONDS, NominalSpan, catch_unusable};
use gwfs_model::{Facts, GpsTime, Scope, Span, SpanSet, common_span, object};

/// What the survey of a file takes besides its pieces, with the open file and the channel's structure.
pub const FILE_BYTES: usize = 2 << 10;

/// Opens a file for a survey that neither the cache nor the saved index has. None if no hint serves the file.
type OpenHinted<'a> = &'a dyn Fn() -> Result<Option<HintedFile>>;

/// A channel's true name and its kind.
pub struct Heading {
    pub name: String,
    pub kind: String,
}

impl Heading {
    fn of(found: ChannelPieces) -> Self {
        Self {
            kind: found.kind.into(),
            name: found.name,
        }
    }

    pub fn facts(&self) -> Facts {
        Facts::new(Scope::Channel, object!("kind": self.kind))
    }
}

/// What one file holds of the channel.
#[derive(Default)]
pub struct FileSurvey {
    /// The channel's pieces that hold numbers, in time order.
    pub pieces: Vec<Piece>,
    /// The way to the true pieces, if `pieces` are stand-ins from the saved index.
    originals: Option<Arc<Originals>>,
    /// What the file says of the channel. None if the file has no such channel.
    pub heading: Option<Heading>,
    /// The frames that were read well, be the channel in them or not.
    sound_frames: Vec<Span>,
    /// Why the file may hold more than was found.
    pub unknown: Option<Error>,
    /// The times that the file holds, from the start of its first frame to the end of its last.
    held: Option<Span>,
    /// What its pieces take, which is the same whether or not they are stand-ins.
    pub piece_bytes: usize,
    _charge: Option<Charge>,
}

impl FileSurvey {
    pub fn read(archive: &Archive, nominal: &NominalSpan, entry: &str) -> Result<Arc<Self>> {
        Self::read_by(archive, nominal, entry, &|| {
            HintedFile::open(archive, nominal)
        })
    }

    /// As [`Self::read`], with the way to open the file given.
    pub fn read_by(
        archive: &Archive,
        nominal: &NominalSpan,
        entry: &str,
        open: OpenHinted,
    ) -> Result<Arc<Self>> {
        let members = archive.members();
        let read = || Self::read_usable(archive, nominal, entry, open).map(Arc::new);
        let survey = match catch_unusable(members.summary(nominal.member, entry, read))? {
            Ok(survey) => survey,
            Err(error) => Arc::new(Self {
                unknown: Some(error),
                ..Self::default()
            }),
        };
        if let Some(held) = &survey.held {
            // Less than a second is a name that was rounded, and a survey looks at its neighbours for that.
            let excess = nominal
                .span
                .start
                .since(held.start)
                .max(held.end.since(nominal.span.end));
            if excess >= NEARBY_SECONDS {
                members.correct_span(nominal.member, held.clone());
            }
        }
        Ok(survey)
    }

    fn read_usable(
        archive: &Archive,
        nominal: &NominalSpan,
        entry: &str,
        open: OpenHinted,
    ) -> Result<Self> {
        let saved = archive.saved_file(nominal)?;
        let mut survey = match saved.and_then(|file| Self::from_index(&file, entry)) {
            Some(survey) => survey,
            None => match Self::by_hint(open()?, entry)? {
                Some(survey) => survey,
                None => Self::from_file(archive, nominal, entry)?,
            },
        };
        survey.piece_bytes += survey.pieces.iter().map(Piece::footprint).sum::<usize>();
        let footprint = FILE_BYTES + survey.piece_bytes + size_of_val(&survey.sound_frames[..]);
        survey._charge = Some(archive.members().runtime().memory.charge(footprint));
        Ok(survey)
    }

    /// The survey of a sound file that has these frames, and not the channel.
    fn of_frames(frames: &[Frame]) -> Self {
        let adjacent = frames.chunk_by(|earlier, later| earlier.span().end == later.start);
        Self {
            held: overall_span(frames),
            sound_frames: adjacent.filter_map(overall_span).collect(),
            piece_bytes: frames.len() * BYTES_PER_FRAME,
            ..Self::default()
        }
    }

    fn from_index(file: &SavedFile, entry: &str) -> Option<Self> {
        let survey = Self::of_frames(&file.frames());
        let in_table = ChannelTable::find(file).and_then(|table| table.metadata(file, entry));
        let Some(metadata) = in_table.or_else(|| ChannelMetadata::find(file, entry)) else {
            let is_absent = file.names()?.entries.position(entry).is_none();
            return is_absent.then_some(survey);
        };
        if metadata.may_have_mask(file) {
            return None;
        }
        let (pieces, originals) = metadata.stand_ins(file, entry)?;
        let ChannelMetadata { name, kind, .. } = metadata;
        Some(Self {
            pieces,
            originals: Some(originals),
            heading: Some(Heading { name, kind }),
            ..survey
        })
    }

    fn by_hint(file: Option<HintedFile>, entry: &str) -> Result<Option<Self>> {
        let Some(file) = file else { return Ok(None) };
        Ok(file.channel(entry)?.map(|found| Self {
            pieces: found.for_joining(),
            heading: Some(Heading::of(found)),
            ..Self::of_frames(&file.outline.frames)
        }))
    }

    fn from_file(archive: &Archive, nominal: &NominalSpan, entry: &str) -> Result<Self> {
        let file = archive.files.get(nominal.member)?;
        let mut survey = Self::of_frames(&file.confirmed_frames()?.frames);
        survey.unknown = file.index.problems.first().cloned();
        if let Some(number) = file.index.names.position(entry) {
            let found = file.channel(number)?;
            survey.unknown = found.problems.first().cloned().or(survey.unknown);
            survey.pieces = found.for_joining();
            ChannelMetadata::save(&file, entry, &found, &survey.pieces)?;
            survey.heading = Some(Heading::of(found));
        }
        // In a damaged file, the channel may have been lost from any frame in which it was not found.
        if survey.unknown.is_some() {
            let frames = survey.pieces.iter().map(|piece| piece.frame.span());
            survey.sound_frames = frames.collect();
        }
        Ok(survey)
    }

    pub fn is_offline(&self) -> bool {
        self.unknown.as_ref().is_some_and(Error::is_offline)
    }
}

#[derive(Clone)]
pub struct PlacedPiece {
    pub member: usize,
    file: Arc<FileSurvey>,
    /// Among the pieces of that file.
    number: usize,
    /// The piece. It may have fewer rows than it has in its file.
    pub piece: Piece,
}

impl PlacedPiece {
    pub fn new(member: usize, file: &Arc<FileSurvey>, number: usize) -> Self {
        Self {
            member,
            file: file.clone(),
            number,
            piece: file.pieces[number].clone(),
        }
    }

    pub fn heading(&self) -> &Heading {
        let heading = self.file.heading.as_ref();
        heading.expect("a file that has a piece has the channel")
    }

    /// The piece with all that its structures say, for info.json and the native file. A stand-in opens its file for that,
    /// unless the file is on tape.
    pub fn in_full(&self) -> Result<Piece> {
        let Some(originals) = &self.file.originals else {
            return Ok(self.piece.clone());
        };
        match originals.get(self.number) {
            Ok(original) => Ok(Piece {
                rows: self.piece.rows.clone(),
                ..original.clone()
            }),
            Err(cause) if cause.is_offline() => Ok(self.piece.clone()),
            Err(failure) => Err(failure),
        }
    }
}

struct UnknownSpan {
    span: Span,
    cause: Error,
}

pub type SurveyedFile<'a> = (&'a NominalSpan, Arc<FileSurvey>);

/// What several files hold of the channel.
#[derive(Default)]
pub struct ChannelSurvey {
    /// The pieces of all the files, in time order.
    pub pieces: Vec<PlacedPiece>,
    /// Whether any of the files has the channel, be it of numbers or not.
    pub is_named: bool,
    /// The times of all those pieces.
    pub sampled: SpanSet,
    unknown_spans: Vec<UnknownSpan>,
}

impl ChannelSurvey {
    /// Reads the files concurrently.
    pub fn read_files<'a>(
        archive: &Archive,
        nominal_spans: &[&'a NominalSpan],
        entry: &str,
    ) -> Result<Vec<SurveyedFile<'a>>> {
        let read =
            |nominal: &&'a NominalSpan| Ok((*nominal, FileSurvey::read(archive, nominal, entry)?));
        archive.members().runtime().map_io(nominal_spans, read)
    }

    pub fn new(files: &mut [SurveyedFile]) -> Self {
        files.sort_unstable_by_key(|(nominal, _)| nominal.member);
        let mut survey = Self {
            unknown_spans: unknown_spans(files),
            ..Self::default()
        };
        let mut taken_frames = SpanSet::default();
        for (nominal, file) in files {
            survey.is_named |= file.heading.is_some();
            let first_new = survey.pieces.len();
            for number in 0..file.pieces.len() {
                survey.add(
                    PlacedPiece::new(nominal.member, file, number),
                    &taken_frames,
                );
            }
            // A file's pieces are noted only after all of them, since they do not compete with each other.
            for PlacedPiece { piece, .. } in &survey.pieces[first_new..] {
                taken_frames.insert(piece.frame.span());
                survey.sampled.insert(piece.span());
            }
        }
        survey
            .pieces
            .sort_by_cached_key(|placed| placed.piece.span().start);
        survey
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

    fn unknown_spans_in(&self, span: &Span) -> impl Iterator<Item = &UnknownSpan> {
        let unknown_spans = self.unknown_spans.iter();
        unknown_spans.filter(|unknown| !common_span(&unknown.span, span).is_empty())
    }

    /// Fails if any time in `span` is unknown, for another cause than a file on tape.
    pub fn require_no_damage(&self, span: &Span) -> Result<()> {
        match self
            .unknown_spans_in(span)
            .find(|unknown| !unknown.cause.is_offline())
        {
            Some(unknown) => Err(unknown.cause.clone()),
            None => Ok(()),
        }
    }

    /// The times of the frames that have the channel, or may have it. None unless only a file on tape could tell of
    /// some time in `span`.
    pub fn layout_with_offline(&self, span: &Span) -> Option<SpanSet> {
        self.unknown_spans_in(span)
            .find(|unknown| unknown.cause.is_offline())?;
        let offline = self
            .unknown_spans
            .iter()
            .filter(|unknown| unknown.cause.is_offline());
        let mut spans = SpanSet::default();
        spans.extend(offline.map(|unknown| unknown.span.clone()));
        spans.extend(self.pieces.iter().map(|placed| placed.piece.frame.span()));
        Some(spans)
    }

    pub fn problems(&self) -> Problems {
        let mut problems = Problems::default();
        for unknown in self
            .unknown_spans
            .iter()
            .filter(|unknown| !unknown.cause.is_offline())
        {
            problems.extend(&unknown.cause.clone().into());
        }
        problems
    }
}

fn unknown_spans(files: &[SurveyedFile]) -> Vec<UnknownSpan> {
    if files.iter().all(|(_, file)| file.unknown.is_none()) {
        return Vec::new();
    }
    let mut accounted_for = SpanSet::default();
    let mut sound_spans = hashbrown::HashSet::new();
    for (nominal, file) in files {
        for span in &file.sound_frames {
            accounted_for.insert(span.clone());
        }
        if file.unknown.is_none() {
            sound_spans.insert(&nominal.span);
        }
    }
    let mut unknown_spans = Vec::new();
    for (nominal, file) in files {
        let Some(cause) = &file.unknown else { continue };
        let has_sound_copy = sound_spans.contains(&nominal.span);
        if !has_sound_copy {
            for span in accounted_for.gaps_in(&nominal.span) {
                unknown_spans.push(UnknownSpan {
                    span,
                    cause: cause.clone(),
                });
            }
        }
    }
    unknown_spans
}

/// The channel in one file, which stands for it where no other is known.
pub struct Example {
    pub nominal: Span,
    pub path: String,
    /// The first piece of the channel in the example file.
    pub first: PlacedPiece,
}

impl Example {
    /// Reads one file as the example of a channel. None if the file has no numbers of the channel.
    pub fn read(archive: &Archive, nominal: &NominalSpan, entry: &str) -> Result<Option<Self>> {
        let file = FileSurvey::read(archive, nominal, entry)?;
        Ok((!file.pieces.is_empty()).then(|| Self {
            nominal: nominal.span.clone(),
            path: archive.members().path(nominal.member),
            first: PlacedPiece::new(nominal.member, &file, 0),
        }))
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.first.file.pieces
    }

    /// The time of its first sample, from which `+S` counts.
    pub fn first_time(&self) -> GpsTime {
        let recorded = self.pieces().iter().find(|piece| !piece.rows.is_empty());
        recorded.unwrap_or(&self.first.piece).span().start
    }

    /// Whether any of its samples was recorded, and is not masked.
    pub fn has_samples(&self) -> bool {
        self.pieces().iter().any(|piece| !piece.rows.is_empty())
    }

    pub fn end(&self) -> GpsTime {
        let recorded = self.pieces().iter().rfind(|piece| !piece.rows.is_empty());
        recorded.unwrap_or(&self.first.piece).span().end
    }
}
