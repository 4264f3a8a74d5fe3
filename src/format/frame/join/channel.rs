//! One channel of a data set: its listing, and its slices.
//!
//! The listing needs every file, and a slice only those that it touches. So neither waits for the other.

use std::sync::Arc;

use super::survey::{ChannelSurvey, Example, FileSurvey, Heading, PlacedPiece};
use super::{Archive, FrameDataset, members_of, unsurveyed};
use crate::base::error::{Error, Problems, Result};
use crate::base::ids::digest;
use crate::dataset::{Claim, End, NEARBY_SECONDS, TRIES, Which};
use crate::format::frame::directories::channel::ChannelPieces;
use crate::format::frame::read::piece::Piece;
use crate::model::{
    Axis, Excerpts, GpsTime, Joined, Node, PiecewiseSeries, SampledTime, Samples, Scope, Series,
    Span, Surroundings, object, widened,
};
use crate::slice::{Name, Slice};

pub struct JoinedChannel {
    frames: Arc<FrameDataset>,
    /// The channel's entry name in each file.
    entry: String,
}

impl JoinedChannel {
    pub fn directory(frames: &Arc<FrameDataset>, entry: &str) -> Node {
        let channel = Arc::new(Self {
            frames: frames.clone(),
            entry: entry.into(),
        });
        let (named, sliced) = (channel.clone(), channel.clone());
        let slice = move |name: &str| match Name::parse(name)?.slice() {
            Some(slice) => sliced.slice(&slice).map(Some),
            None => Ok(None),
        };
        let joined = Joined {
            whole: Node::lazy_from(&channel, |channel| channel.whole()),
            part: Box::new(slice),
            is_part: Box::new(move || named.frames.require_channel(&named.entry).map(|()| true)),
            excerpts: Some(channel),
        };
        joined.into()
    }

    fn whole(&self) -> Result<Node> {
        let mut problems = self.frames.dataset.left_out().clone();
        let Some(all) = self.frames.all_to_survey()? else {
            let example = self.example_at(End::Oldest)?;
            let example = example.ok_or_else(|| self.not_seen())?;
            let all = self.frames.select(Which::All)?;
            let part = unsurveyed::layout_alone(&all, &self.entry, &example)?;
            return Ok(listing(
                &example.heading,
                vec![part],
                problems,
                Surveyed::No,
            ));
        };
        let survey = ChannelSurvey::read(&all, &all.all_claims(), &self.entry)?;
        problems.extend(&survey.problems());
        let Some(first) = survey.pieces.first() else {
            problems.require_none()?;
            return Err(self.has_no_numbers());
        };
        let parts = self.parts(&all, &Vec::from_iter(&survey.pieces));
        Ok(listing(&first.heading, parts, problems, Surveyed::Yes))
    }

    fn slice(self: &Arc<Self>, slice: &Slice) -> Result<Node> {
        let slice = slice.counted_from(|| {
            let example = self.example_at(End::Oldest)?;
            Ok(example.ok_or_else(|| self.not_seen())?.first_time())
        })?;
        let series = slice.apply_to_parts(&self.parts_for(&slice)?)?;
        Ok(series.cut_from(Surroundings::Joined(self.clone())).into())
    }

    fn files_around(&self, span: &Span) -> Result<Arc<Archive>> {
        let archive = self.frames.select(Which::Around(span.clone()))?;
        if !archive.claims.cover(span) {
            self.frames.dataset.require_current()?;
        }
        Ok(archive)
    }

    /// The uniform parts that hold all of a slice.
    fn parts_for(&self, slice: &Slice) -> Result<Vec<Series>> {
        let archive = self.files_around(&slice.reach())?;
        let claims = archive.claims.overlapping(&slice.reach());
        if claims.is_empty() || archive.may_survey(&claims)? {
            self.surveyed_parts(slice, &archive, claims)
        } else {
            Ok(vec![self.unsurveyed_part(slice, &archive, &claims)?])
        }
    }

    fn surveyed_parts<'a>(
        &self,
        slice: &Slice,
        archive: &'a Archive,
        mut claims: Vec<&'a Claim>,
    ) -> Result<Vec<Series>> {
        let reach = slice.reach();
        let mut used = members_of(&claims);
        let mut survey = ChannelSurvey::read(archive, &claims, &self.entry)?;
        if !survey.sampled.covers(&reach) {
            // A channel may lag its frames, and a file may hold more than its name says.
            claims.extend(archive.claims.next_to(&reach));
            survey = ChannelSurvey::read(archive, &claims, &self.entry)?;
        }
        if !survey.sampled.covers(&reach) {
            self.frames.dataset.require_current()?;
        }
        survey.require_no_doubt(&reach)?;

        let mut touched: Vec<&PlacedPiece> = survey
            .pieces
            .iter()
            .filter(|placed| placed.piece.is_touched_by(slice))
            .collect();
        if touched.is_empty() {
            // Padding needs a type and a grid. It takes those of the samples before it, if there are any.
            let before = survey
                .pieces
                .iter()
                .rfind(|placed| placed.piece.span().start <= reach.start);
            touched.extend(before.or(survey.pieces.first()));
        }
        used.extend(touched.iter().map(|placed| placed.member));
        archive.members().use_only(&used)?;
        if !touched.is_empty() {
            return Ok(self.parts(archive, &touched));
        }
        if survey.is_named {
            return Err(self.has_no_numbers());
        }
        let example = self.example_at(End::Oldest)?;
        Ok(self.first_piece_of(&example.ok_or_else(|| self.not_in_these_files())?))
    }

    fn unsurveyed_part(
        &self,
        slice: &Slice,
        archive: &Arc<Archive>,
        touched: &[&Claim],
    ) -> Result<Series> {
        let example = match self.first_example(archive, touched.iter().copied().take(TRIES))? {
            Some(example) => Some(example),
            None => self.example_at(End::Oldest)?,
        };
        let example = example.ok_or_else(|| self.not_in_these_files())?;
        // A channel that lags its frames has its first or last samples in a neighbour.
        let claims = archive
            .claims
            .overlapping(&widened(&slice.reach(), NEARBY_SECONDS));
        archive.members().use_only(&members_of(&claims))?;
        unsurveyed::series(archive, &self.entry, &example, &claims)
    }

    /// The uniform parts that these pieces make.
    fn parts(&self, archive: &Archive, placed: &[&PlacedPiece]) -> Vec<Series> {
        let mut parts = Vec::new();
        for alike in placed.chunk_by(|a, b| a.piece.is_like(&b.piece)) {
            let path = archive.members().path(alike[0].member);
            let pieces = alike.iter().map(|placed| placed.piece.clone()).collect();
            parts.extend(self.uniform_part(&alike[0].heading, &path, pieces));
        }
        parts
    }

    fn uniform_part(&self, heading: &Heading, path: &str, pieces: Vec<Piece>) -> Option<Series> {
        let mut facts = heading.facts.clone();
        facts.add(
            Scope::Channel,
            object!("described_by": path, "surveyed": true),
        );
        let found = ChannelPieces {
            name: heading.name.clone(),
            facts,
            pieces,
            ..ChannelPieces::default()
        };
        let mut series = found.stacked_series()?;
        series.refuse_padding(self.frames.dataset.left_out().first());
        Some(series)
    }

    fn first_piece_of(&self, example: &Example) -> Vec<Series> {
        let pieces = vec![example.pieces[0].clone()];
        Vec::from_iter(self.uniform_part(&example.heading, &example.path, pieces))
    }

    fn only_part(&self, mut parts: Vec<Series>) -> Result<Series> {
        let series = parts.pop().ok_or_else(|| self.has_no_numbers())?;
        if !parts.is_empty() {
            return Err(Error::no_data(
                "its parts differ in type, rate, unit or band; take the step in one of those listed",
            ));
        }
        Ok(series)
    }

    /// The channel in the file nearest to this end that has it, as far as a survey may look.
    fn example_at(&self, end: End) -> Result<Option<Example>> {
        let nearest = self.example_among(&*self.frames.select(end.files())?, end)?;
        if nearest.as_ref().is_some_and(Example::has_samples) {
            return Ok(nearest);
        }
        let further = match (self.frames.all_to_survey()?, end) {
            (Some(all), _) => self.example_among(&all, end)?,
            (None, End::Newest) => return Ok(nearest),
            (None, End::Oldest) => {
                self.example_among(&*self.frames.select(End::Newest.files())?, end)?
            }
        };
        Ok(further.or(nearest))
    }

    fn example_among(&self, archive: &Archive, end: End) -> Result<Option<Example>> {
        let claims = end.inward(&archive.claims.all);
        let example = self.first_example(archive, claims.into_iter())?;
        let used = Vec::from_iter(example.as_ref().map(|example| example.member));
        archive.members().use_only(&used)?;
        Ok(example)
    }

    fn first_example<'a>(
        &self,
        archive: &Archive,
        claims: impl Iterator<Item = &'a Claim>,
    ) -> Result<Option<Example>> {
        let mut only_masked = None;
        for claim in claims {
            let file = FileSurvey::read(archive, claim, &self.entry)?;
            let Some(heading) = file.heading.clone().filter(|_| !file.pieces.is_empty()) else {
                continue;
            };
            let example = Example {
                claim: claim.span.clone(),
                member: claim.member,
                path: archive.members().path(claim.member),
                heading,
                pieces: file.pieces.clone(),
            };
            if example.has_samples() {
                return Ok(Some(example));
            }
            only_masked = only_masked.or(Some(example));
        }
        Ok(only_masked)
    }

    fn has_no_numbers(&self) -> Error {
        Error::damaged(format_args!(
            "{}: only numbers are joined; look for this channel in each file",
            self.entry
        ))
    }

    fn not_seen(&self) -> Error {
        let advice = "give a slice by its GPS times, or use survey=always";
        Error::damaged(format_args!(
            "{}: no file that was looked at has numbers of such a channel; {advice}",
            self.entry
        ))
    }

    fn not_in_these_files(&self) -> Error {
        Error::no_data(format_args!(
            "{}: no file of that time has such a channel",
            self.entry
        ))
    }
}

impl Excerpts for JoinedChannel {
    fn outline(&self) -> Result<Series> {
        let example = self.example_at(End::Oldest)?;
        let example = example.ok_or_else(|| self.not_seen())?;
        let outline = self.only_part(self.first_piece_of(&example))?;
        let mut axes = outline.axes().to_vec();
        if let Axis::Sampled(time) = &mut axes[0] {
            let (interval, start) = (time.interval, example.first_time());
            let end = self.frames.dataset.claimed_end().max(example.end());
            let rows = interval.steps_to(interval.instant(start), interval.instant(end));
            *time = SampledTime::starting(start, interval, rows.clamp(1, 1 << 62) as u64);
        }
        Ok(outline.laid_out(axes, Vec::new()))
    }

    fn excerpt(&self, span: &Span) -> Result<Series> {
        self.only_part(self.parts_for(&Slice::over(span))?)
    }

    fn include_files_of(&self, span: &Span) -> Result<()> {
        let archive = self.files_around(span)?;
        let mut claims = archive.claims.overlapping(&widened(span, NEARBY_SECONDS));
        claims.extend(archive.claims.next_to(span));
        archive.members().use_only(&members_of(&claims))
    }

    fn end(&self) -> Result<GpsTime> {
        let newest = self.example_at(End::Newest)?;
        Ok(newest.ok_or_else(|| self.not_seen())?.end())
    }

    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>> {
        self.frames
            .dataset
            .share(digest((purpose, &self.entry)), samples)
    }
}

#[derive(PartialEq)]
enum Surveyed {
    Yes,
    No,
}

fn listing(heading: &Heading, parts: Vec<Series>, problems: Problems, surveyed: Surveyed) -> Node {
    let mut info = object!("name": heading.name);
    info.extend(heading.facts.to_json());
    info.insert("surveyed".into(), (surveyed == Surveyed::Yes).into());
    PiecewiseSeries {
        info,
        parts,
        problems,
    }
    .into()
}
