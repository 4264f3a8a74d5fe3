//! One channel of a data set: its listing, and its slices.
//!
//! The listing needs every file, and a slice only those that it touches. So neither waits for the other.

use std::sync::Arc;

use super::archive::Archive;
use super::survey::{ChannelSurvey, Example, FileSurvey, Heading, PlacedPiece};
use super::{FrameDataset, unsurveyed};
use crate::frame::directories::channel::ChannelPieces;
use gwfs_base::error::{Error, Problems, Result};

use gwfs_base::limits;
use gwfs_dataset::{End, NEARBY_SECONDS, NominalSpan, TRIES, Which};
use gwfs_model::{
    Axis, ChannelSource, GpsTime, Joined, Node, PiecewiseSeries, SampledTime, Scope, Series, Span,
    SpanSet, Surroundings, Windows, object, widened,
};
use gwfs_runtime::Survey;
use gwfs_slice::{Name, Slice};

/// How long a template lasts. That is longer than any filter, and its end is still a GPS time.
const TEMPLATE_SECONDS: f64 = 1e9;
const MOST_TEMPLATE_ROWS: i128 = 1 << 50;

/// Whether the facts of a series will be shown. Those take the file of its first piece, which its layout does not.
#[derive(Clone, Copy, PartialEq)]
enum Shown {
    Layout,
    Facts,
}

/// The uniform parts of a channel that hold all of a slice.
pub(super) struct Layout {
    pub parts: Vec<Series>,
    /// Whether the files leave no gap in the slice, so that no further file could add to it.
    pub is_complete: bool,
}

pub struct JoinedChannel {
    pub(super) frames: Arc<FrameDataset>,
    /// The channel's entry name in each file.
    pub(super) entry: String,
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
            full_view: Node::lazy_from(&channel, |channel| channel.full_view()),
            part: Box::new(slice),
            is_part: Box::new(move || named.frames.require_channel(&named.entry).map(|()| true)),
            channel: Some(channel),
        };
        joined.into()
    }

    fn full_view(&self) -> Result<Node> {
        let mut problems = self.frames.dataset.left_out().clone();
        let all = self.frames.select(Which::All)?;
        let nominal_spans = all.all_nominal_spans();
        if !self.may_survey(&all, &nominal_spans)? {
            return self.unsurveyed_full_view(
                &all,
                &unsurveyed::nominal_times(&nominal_spans),
                problems,
            );
        }
        let survey = ChannelSurvey::new(&mut ChannelSurvey::read_files(
            &all,
            &nominal_spans,
            &self.entry,
        )?);
        problems.extend(&survey.problems());
        if let Some(spans) = survey.layout_with_offline(&(GpsTime::MIN..GpsTime::MAX)) {
            return self.unsurveyed_full_view(&all, &spans, problems);
        }
        let Some(first) = survey.pieces.first() else {
            problems.require_none()?;
            return Err(self.has_no_numbers());
        };
        let parts = self.parts(&all, &Vec::from_iter(&survey.pieces), Shown::Layout)?;
        Ok(listing(first.heading(), parts, problems, Surveyed::Yes))
    }

    fn unsurveyed_full_view(
        &self,
        all: &Arc<Archive>,
        spans: &SpanSet,
        problems: Problems,
    ) -> Result<Node> {
        let Some(example) = self.any_example()? else {
            return Err(self.not_seen()?);
        };
        let part = unsurveyed::layout_alone(all, &self.entry, &example, spans)?;
        Ok(listing(
            example.first.heading(),
            vec![part],
            problems,
            Surveyed::No,
        ))
    }

    /// Whether all these files may be surveyed. The first usable one stands for what is kept of each.
    fn may_survey(&self, archive: &Archive, nominal_spans: &[&NominalSpan]) -> Result<bool> {
        let is_bounded = self.frames.dataset.runtime().settings.survey == Survey::Auto;
        if !is_bounded
            || nominal_spans.len() <= TRIES
            || !self.frames.may_survey(nominal_spans.len())
        {
            return Ok(self.frames.may_survey(nominal_spans.len()));
        }
        for nominal in &nominal_spans[..TRIES] {
            let sample = FileSurvey::read(archive, nominal, &self.entry)?;
            if sample.unknown.is_none() {
                return Ok(
                    (nominal_spans.len() * sample.piece_bytes) as u64 <= limits::SURVEY_BYTES
                );
            }
        }
        Ok(true)
    }

    fn slice(self: &Arc<Self>, slice: &Slice) -> Result<Node> {
        let slice = slice.counted_from(|| self.time_at(End::Oldest))?;
        let series = slice.apply_to_parts(&self.parts_around(&slice)?)?;
        Ok(series.cut_from(Surroundings::Joined(self.clone())).into())
    }

    /// The uniform parts that hold all of a slice.
    fn parts_around(&self, slice: &Slice) -> Result<Vec<Series>> {
        let archive = self.frames.files_around(&slice.reach())?;
        let layout = self.layout(slice, &archive)?;
        if layout.is_complete {
            archive.members().mark_complete();
        }
        Ok(layout.parts)
    }

    /// Lays a slice out. `archive` has the files around it.
    pub(super) fn layout(&self, slice: &Slice, archive: &Arc<Archive>) -> Result<Layout> {
        let nominal_spans = archive.nominal_spans.overlapping(&slice.reach());
        if nominal_spans.is_empty() || self.may_survey(archive, &nominal_spans)? {
            return self.surveyed_layout(slice, archive, nominal_spans);
        }
        Ok(Layout {
            parts: vec![self.unsurveyed_part(slice, archive, None)?],
            is_complete: archive.nominal_spans.cover(&slice.reach()),
        })
    }

    fn surveyed_layout(
        &self,
        slice: &Slice,
        archive: &Arc<Archive>,
        nominal_spans: Vec<&NominalSpan>,
    ) -> Result<Layout> {
        let reach = slice.reach();
        let mut files = ChannelSurvey::read_files(archive, &nominal_spans, &self.entry)?;
        let mut survey = ChannelSurvey::new(&mut files);
        if !survey.sampled.covers(&reach) {
            // A channel may lag its frames, and a file may hold more than its name says.
            let neighbours = archive.nominal_spans.next_to(&reach);
            files.extend(ChannelSurvey::read_files(
                archive,
                &neighbours,
                &self.entry,
            )?);
            survey = ChannelSurvey::new(&mut files);
        }
        survey.require_no_damage(&reach)?;
        Ok(Layout {
            parts: self.surveyed_parts(slice, archive, &nominal_spans, &survey)?,
            is_complete: archive.nominal_spans.cover(&reach) && survey.sampled.covers(&reach),
        })
    }

    /// The series of a slice, one for each change of type or rate. `nominal_spans` are those of the files that overlap
    /// the slice.
    fn surveyed_parts(
        &self,
        slice: &Slice,
        archive: &Arc<Archive>,
        nominal_spans: &[&NominalSpan],
        survey: &ChannelSurvey,
    ) -> Result<Vec<Series>> {
        let reach = slice.reach();
        if let Some(spans) = survey.layout_with_offline(&reach) {
            return Ok(vec![self.unsurveyed_part(slice, archive, Some(spans))?]);
        }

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
        let mut used = Vec::from_iter(nominal_spans.iter().map(|nominal| nominal.member));
        used.extend(touched.iter().map(|placed| placed.member));
        archive.members().use_only(&used)?;
        if !touched.is_empty() {
            return self.parts(archive, &touched, Shown::Facts);
        }
        if survey.is_named {
            return Err(self.has_no_numbers());
        }
        match self.any_example()? {
            Some(example) => self.first_piece_of(&example, Shown::Facts),
            None => Err(self.not_in_these_files()?),
        }
    }

    /// The series of a slice whose files are not surveyed. Without `spans`, it is laid out by the names of all the
    /// files.
    fn unsurveyed_part(
        &self,
        slice: &Slice,
        archive: &Arc<Archive>,
        spans: Option<SpanSet>,
    ) -> Result<Series> {
        let touched = archive.nominal_spans.overlapping(&slice.reach());
        let example = match self.first_example(archive, &touched[..touched.len().min(TRIES)])? {
            Some(example) => Some(example),
            None => self.any_example()?,
        };
        let Some(example) = example else {
            return Err(self.not_in_these_files()?);
        };
        // A channel that lags its frames has its first or last samples in a neighbour.
        let nominal_spans = archive
            .nominal_spans
            .overlapping(&widened(&slice.reach(), NEARBY_SECONDS));
        archive.use_only(&nominal_spans)?;
        let spans = spans.unwrap_or_else(|| unsurveyed::nominal_times(&nominal_spans));
        unsurveyed::series(archive, &self.entry, &example, &spans)
    }

    /// The uniform parts that these pieces make.
    fn parts(
        &self,
        archive: &Archive,
        placed: &[&PlacedPiece],
        shown: Shown,
    ) -> Result<Vec<Series>> {
        let mut parts = Vec::new();
        for alike in placed.chunk_by(|a, b| a.piece.is_like(&b.piece)) {
            let path = archive.members().path(alike[0].member);
            parts.extend(self.uniform_part(alike, &path, shown)?);
        }
        Ok(parts)
    }

    fn uniform_part(
        &self,
        alike: &[&PlacedPiece],
        path: &str,
        shown: Shown,
    ) -> Result<Option<Series>> {
        let mut pieces = Vec::from_iter(alike.iter().map(|placed| placed.piece.clone()));
        if shown == Shown::Facts {
            pieces[0] = alike[0].in_full()?;
        }
        let heading = alike[0].heading();
        let mut facts = heading.facts();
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
        let mut series = found.stacked_series();
        if let Some(series) = &mut series {
            series.refuse_padding(self.frames.dataset.left_out().first());
        }
        Ok(series)
    }

    fn first_piece_of(&self, example: &Example, shown: Shown) -> Result<Vec<Series>> {
        let part = self.uniform_part(&[&example.first], &example.path, shown)?;
        Ok(Vec::from_iter(part))
    }

    pub(super) fn only_part(&self, mut parts: Vec<Series>) -> Result<Series> {
        let series = parts.pop().ok_or_else(|| self.has_no_numbers())?;
        if !parts.is_empty() {
            return Err(PiecewiseSeries::parts_differ());
        }
        Ok(series)
    }

    fn has_no_numbers(&self) -> Error {
        Error::damaged(format_args!(
            "{}: only numbers are joined; look for this channel in each file",
            self.entry
        ))
    }
}

impl JoinedChannel {
    /// See [`ChannelSource::template`]. `archive` has the files around `span`.
    pub(super) fn template_in(&self, archive: &Archive, span: &Span) -> Result<Series> {
        let mut nominal_spans = archive.nominal_spans.overlapping(span);
        nominal_spans.extend(archive.nominal_spans.next_to(span));
        if !self.frames.may_survey(nominal_spans.len()) {
            nominal_spans.truncate(TRIES);
        }
        let nearby = match span.start {
            GpsTime::MIN => None,
            _ => self.first_example(archive, &nominal_spans)?,
        };
        let (example, start) = match nearby {
            Some(example) => (example, span.start),
            None => match self.any_example()? {
                Some(example) => (example, self.time_at(End::Oldest)?),
                None => return Err(self.not_seen()?),
            },
        };
        let template = self.only_part(self.first_piece_of(&example, Shown::Layout)?)?;
        let mut axes = template.axes().to_vec();
        if let Axis::Sampled(time) = &mut axes[0] {
            let (interval, end) = (time.interval, start.plus(TEMPLATE_SECONDS));
            let rows = interval.steps_to(interval.instant(start), interval.instant(end));
            *time =
                SampledTime::starting(start, interval, rows.clamp(1, MOST_TEMPLATE_ROWS) as u64);
        }
        Ok(template.laid_out(axes, Vec::new()))
    }
}

impl ChannelSource for JoinedChannel {
    fn template(&self, span: &Span) -> Result<Series> {
        self.template_in(&*self.frames.files_for_templates(span)?, span)
    }

    fn end(&self) -> Result<GpsTime> {
        self.time_at(End::Newest)
    }
}

impl Windows for JoinedChannel {
    fn window(&self, span: &Span) -> Result<Series> {
        self.only_part(self.parts_around(&Slice::over(span))?)
    }

    fn include_files_of(&self, span: &Span) -> Result<()> {
        let archive = self.frames.files_around(span)?;
        if archive.nominal_spans.cover(span) {
            archive.members().mark_complete();
        }
        let mut nominal_spans = archive
            .nominal_spans
            .overlapping(&widened(span, NEARBY_SECONDS));
        nominal_spans.extend(archive.nominal_spans.next_to(span));
        archive.use_only(&nominal_spans)
    }
}

#[derive(PartialEq)]
enum Surveyed {
    Yes,
    No,
}

fn listing(heading: &Heading, parts: Vec<Series>, problems: Problems, surveyed: Surveyed) -> Node {
    let mut info = object!("name": heading.name);
    info.extend(heading.facts().to_json());
    info.insert("surveyed".into(), (surveyed == Surveyed::Yes).into());
    PiecewiseSeries {
        info,
        parts,
        problems,
    }
    .into()
}
