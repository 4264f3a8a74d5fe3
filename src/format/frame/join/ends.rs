//! Where a joined channel begins and ends, and a file that can stand for it.

use super::archive::Archive;
use super::channel::JoinedChannel;
use super::survey::{Example, FileSurvey};
use gwfs_base::error::{Error, Result};
use gwfs_dataset::{End, NominalSpan};
use gwfs_model::{GpsTime, Span};

impl JoinedChannel {
    /// The start of its first sample or the end of its last.
    pub(super) fn time_at(&self, end: End) -> Result<GpsTime> {
        let span = match self.offline_at(end)? {
            Some(nominal_times) => nominal_times,
            None => match self.example_at(end)? {
                Some(example) => example.first_time()..example.end(),
                None => return Err(self.not_seen()?),
            },
        };
        Ok(match end {
            End::Oldest => span.start,
            End::Newest => span.end,
        })
    }

    /// The nominal span of the file at this end, if that file is on tape and only its name tells of it.
    fn offline_at(&self, end: End) -> Result<Option<Span>> {
        if !self.frames.dataset.runtime().settings.avoids_offline {
            return Ok(None);
        }
        let archive = self.frames.select(end.files())?;
        for nominal in end.inward(&archive.nominal_spans.all) {
            let file = FileSurvey::read(&archive, nominal, &self.entry)?;
            if file.is_offline() || !file.pieces.is_empty() {
                archive.use_only(&[nominal])?;
                return Ok(file.is_offline().then(|| nominal.span.clone()));
            }
        }
        Ok(None)
    }

    /// The oldest file that has the channel. If old files are on tape, the newest is found sooner.
    pub(super) fn any_example(&self) -> Result<Option<Example>> {
        match self.offline_at(End::Oldest)? {
            Some(_) => self.example_at(End::Newest),
            None => self.example_at(End::Oldest),
        }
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
        let example = self.first_example(archive, &end.inward(&archive.nominal_spans.all))?;
        let used = Vec::from_iter(example.as_ref().map(|example| example.first.member));
        archive.members().use_only(&used)?;
        Ok(example)
    }

    /// The first that has samples, or else the first in which they are all masked.
    pub(super) fn first_example(
        &self,
        archive: &Archive,
        nominal_spans: &[&NominalSpan],
    ) -> Result<Option<Example>> {
        let in_file = |nominal: &NominalSpan| Example::read(archive, nominal, &self.entry);
        let with_samples =
            |nominal: &NominalSpan| Ok(in_file(nominal)?.filter(Example::has_samples));
        match archive.first_found(nominal_spans, with_samples)? {
            Some(example) => Ok(Some(example)),
            None => archive.first_found(nominal_spans, in_file),
        }
    }

    pub(super) fn not_seen(&self) -> Result<Error> {
        let advice = self.advice("give a slice by its GPS times, or use survey=always")?;
        Ok(Error::damaged(format_args!(
            "{}: no file that was looked at has numbers of such a channel; {advice}",
            self.entry
        )))
    }

    pub(super) fn not_in_these_files(&self) -> Result<Error> {
        let advice = self.advice("channels.tsv tells which there are")?;
        Ok(Error::no_data(format_args!(
            "{}: no file of that time has such a channel; {advice}",
            self.entry
        )))
    }

    fn advice(&self, usual: &str) -> Result<String> {
        if let Some(question) = self.frames.nearest_name(&self.entry)?.question() {
            return Ok(question);
        }
        let tape =
            "files on tape were not looked at: read this channel of one by its own path first";
        Ok(self.offline_at(End::Oldest)?.map_or(usual, |_| tape).into())
    }
}
