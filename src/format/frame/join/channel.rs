//! One channel of a data set: its listing, and its slices.
//!
//! The listing needs every file, and a slice only those that it touches. So neither waits for the other.

use std::sync::Arc;

use super::survey::{ChannelSurvey, FileSurvey, PlacedPiece};
use super::{Archive, members_of, unsurveyed};
use crate::base::error::{Error, Problems, Result};
use crate::base::once::OnceResult;
use crate::format::frame::channel::ChannelPieces;
use crate::format::frame::piece::Piece;
use crate::join::{Claim, TRIES, pin_all};
use crate::model::{
    Axis, Excerpt, Excerpts, GpsTime, Joined, Json, MemberSet, Node, PiecewiseSeries, SampledTime,
    Series, Span, object, widened,
};
use crate::slice::Slice;

pub struct JoinedChannel {
    archive: Arc<Archive>,
    /// The channel's entry name in each file.
    entry: String,
    earliest: OnceResult<Option<Example>>,
}

/// The channel in one file, which stands for it where no other is known.
pub struct Example {
    pub claim: Span,
    pub member: usize,
    pub name: String,
    pub info: Json,
    /// There is at least one.
    pub pieces: Vec<Piece>,
}

impl Example {
    /// The time of its first sample, from which `+S` counts.
    fn first_time(&self) -> GpsTime {
        let recorded = self.pieces.iter().find(|piece| !piece.rows.is_empty());
        recorded.unwrap_or(&self.pieces[0]).span().start
    }
}

impl JoinedChannel {
    pub fn directory(archive: &Arc<Archive>, entry: &str) -> Node {
        let channel = Arc::new(Self {
            archive: archive.clone(),
            entry: entry.into(),
            earliest: OnceResult::default(),
        });
        let whole = Node::lazy_from(&channel, |channel| channel.whole());
        let joined = Joined {
            excerpts: Some(channel.clone()),
            ..Joined::new(whole, move |name| {
                channel.slice(&Slice::parse(name)?).map(Some)
            })
        };
        joined.into()
    }

    fn whole(&self) -> Result<Node> {
        let claims = self.archive.all_claims();
        let mut problems = self.archive.members().left_out().clone();
        if !self.archive.may_survey(&claims)? {
            let example = self.earliest()?.ok_or_else(|| self.not_seen())?;
            let parts = vec![unsurveyed::series(
                &self.archive,
                &self.entry,
                example,
                &claims,
            )?];
            return Ok(listing(
                &example.name,
                &example.info,
                parts,
                problems,
                Surveyed::No,
            ));
        }
        let files = pin_all(self.archive.members(), &Vec::from_iter(members_of(&claims)))?;
        let survey = ChannelSurvey::read(&self.archive, &claims, &self.entry)?;
        problems.extend(&survey.problems());
        let Some((name, info)) = survey
            .heading
            .as_ref()
            .filter(|_| !survey.pieces.is_empty())
        else {
            problems.require_none()?;
            return Err(self.has_no_numbers());
        };
        let parts = self.parts(name, info, survey.pieces.iter());
        Ok(listing(name, info, parts, problems, Surveyed::Yes).made_from(files))
    }

    fn slice(self: &Arc<Self>, slice: &Slice) -> Result<Node> {
        let mut used = Vec::new();
        let slice = slice.counted_from(|| {
            let example = self.earliest()?.ok_or_else(|| self.not_seen())?;
            used.push(example.member);
            Ok(example.first_time())
        })?;
        let mut series = slice.apply_to_parts(&self.parts_for(&slice, &mut used)?)?;
        series.surroundings = Some(self.clone());
        Ok(Node::from(series).made_from(pin_all(self.archive.members(), &used)?))
    }

    /// The uniform parts that hold all of a slice. It adds to `used` the files that it has looked at.
    fn parts_for(&self, slice: &Slice, used: &mut Vec<usize>) -> Result<Vec<Series>> {
        let claims = self.archive.timeline.overlapping(&slice.reach());
        if claims.is_empty() || self.archive.may_survey(&claims)? {
            self.surveyed_parts(slice, claims, used)
        } else {
            Ok(vec![self.unsurveyed_part(slice, &claims, used)?])
        }
    }

    fn surveyed_parts<'a>(
        &'a self,
        slice: &Slice,
        mut claims: Vec<&'a Claim>,
        used: &mut Vec<usize>,
    ) -> Result<Vec<Series>> {
        let reach = slice.reach();
        let mut survey = ChannelSurvey::read(&self.archive, &claims, &self.entry)?;
        if !survey.sampled.covers(&reach) {
            // A channel may lag its frames, and a file may hold more than its name says.
            claims.extend(self.archive.timeline.just_before(reach.start));
            claims.extend(self.archive.timeline.just_after(reach.end));
            survey = ChannelSurvey::read(&self.archive, &claims, &self.entry)?;
        }
        used.extend(members_of(&claims));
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
        let parts = match &survey.heading {
            Some((name, info)) if !touched.is_empty() => {
                self.parts(name, info, touched.into_iter())
            }
            Some(_) => return Err(self.has_no_numbers()),
            None => {
                let example = self.earliest()?.ok_or_else(|| self.not_in_these_files())?;
                used.push(example.member);
                self.first_piece_of(example)
            }
        };
        Ok(parts)
    }

    fn unsurveyed_part(
        &self,
        slice: &Slice,
        touched: &[&Claim],
        used: &mut Vec<usize>,
    ) -> Result<Series> {
        let own_example = self.first_example(touched.iter().copied().take(TRIES))?;
        let example = match &own_example {
            Some(example) => example,
            None => self.earliest()?.ok_or_else(|| self.not_in_these_files())?,
        };
        // A channel that lags its frames has its first or last samples in a neighbour.
        let timeline = &self.archive.timeline;
        let claims = timeline.overlapping(&widened(&slice.reach(), 1.0));
        used.push(example.member);
        used.extend(members_of(&claims));
        unsurveyed::series(&self.archive, &self.entry, example, &claims)
    }

    /// The uniform parts that these pieces make.
    fn parts<'a>(
        &self,
        name: &str,
        info: &Json,
        placed: impl Iterator<Item = &'a PlacedPiece>,
    ) -> Vec<Series> {
        let placed: Vec<&PlacedPiece> = placed.collect();
        let members = self.archive.members();
        let mut parts = Vec::new();
        for alike in placed.chunk_by(|a, b| a.piece.is_like(&b.piece)) {
            let mut info = info.clone();
            info.extend(object!("described_by": members.path(alike[0].member), "surveyed": true));
            let pieces = alike.iter().map(|placed| placed.piece.clone()).collect();
            let found = ChannelPieces {
                name: name.into(),
                info,
                pieces,
                ..ChannelPieces::default()
            };
            if let Some(mut series) = found.stacked_series() {
                series.refuse_padding(members.left_out().first());
                parts.push(series);
            }
        }
        parts
    }

    fn first_piece_of(&self, example: &Example) -> Vec<Series> {
        let placed = PlacedPiece {
            member: example.member,
            piece: example.pieces[0].clone(),
        };
        self.parts(&example.name, &example.info, [&placed].into_iter())
    }

    fn only_part(&self, mut parts: Vec<Series>, used: &[usize]) -> Result<Excerpt> {
        let series = parts.pop().ok_or_else(|| self.has_no_numbers())?;
        if !parts.is_empty() {
            return Err(Error::no_data(
                "its parts differ in type, rate, unit or band; take the step in one of those listed",
            ));
        }
        let files = Some(pin_all(self.archive.members(), used)?);
        Ok(Excerpt { series, files })
    }

    /// The channel in the earliest file that has it, as far as a survey may look.
    fn earliest(&self) -> Result<Option<&Example>> {
        let search = || {
            let claims = self.archive.all_claims();
            if let Some(example) = self.first_example(claims.iter().copied().take(1))? {
                return Ok(Some(example));
            }
            if self.archive.may_survey(&claims)? {
                return self.first_example(claims.into_iter());
            }
            self.first_example(claims.into_iter().take(TRIES).chain(self.archive.ends()?))
        };
        Ok(self.earliest.get_or_make(search)?.as_ref())
    }

    fn first_example<'a>(
        &self,
        claims: impl Iterator<Item = &'a Claim>,
    ) -> Result<Option<Example>> {
        let mut only_masked = None;
        for claim in claims {
            let FileSurvey {
                heading, pieces, ..
            } = FileSurvey::read(&self.archive, claim, &self.entry)?;
            let Some((name, info)) = heading.filter(|_| !pieces.is_empty()) else {
                continue;
            };
            let example = Example {
                claim: claim.span.clone(),
                member: claim.member,
                name,
                info,
                pieces,
            };
            if example.pieces.iter().any(|piece| !piece.rows.is_empty()) {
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
    fn outline(&self) -> Result<Excerpt> {
        let example = self.earliest()?.ok_or_else(|| self.not_seen())?;
        let mut outline = self.only_part(self.first_piece_of(example), &[example.member])?;
        if let Axis::Sampled(time) = &mut outline.series.axes[0] {
            let (step, start) = (time.step, example.first_time());
            let last_piece = example.pieces.last().expect("an example has a piece");
            let end = self.archive.timeline.end().max(last_piece.span().end);
            let rows = step.steps_to(step.instant(start), step.instant(end));
            *time = SampledTime::starting(start, step, rows.clamp(1, 1 << 62) as u64);
        }
        Ok(outline)
    }

    fn excerpt(&self, span: &Span) -> Result<Excerpt> {
        let mut used = Vec::new();
        let parts = self.parts_for(&Slice::over(span), &mut used)?;
        self.only_part(parts, &used)
    }

    fn files_near(&self, span: &Span) -> Option<MemberSet> {
        let timeline = &self.archive.timeline;
        let mut claims = timeline.overlapping(span);
        claims.extend(timeline.just_before(span.start));
        claims.extend(timeline.just_after(span.end));
        Some(MemberSet::naming(members_of(&claims)))
    }
}

#[derive(PartialEq)]
enum Surveyed {
    Yes,
    No,
}

fn listing(
    name: &str,
    kind: &Json,
    parts: Vec<Series>,
    problems: Problems,
    surveyed: Surveyed,
) -> Node {
    let mut info = object!("name": name);
    info.extend(kind.clone());
    info.insert("surveyed".into(), (surveyed == Surveyed::Yes).into());
    PiecewiseSeries {
        info,
        parts,
        problems,
    }
    .into()
}
