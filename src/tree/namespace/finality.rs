//! How far a joined series is final, for `--follow`. The steps themselves decide that.

use std::ffi::OsStr;
use std::path::Path;

use super::Namespace;
use super::evaluate::Reached;
use super::lookup::NameLookup;
use super::referring::channels_of;
use crate::item::{Body, TreeItem};
use gwfs_base::error::{Error, Result};
use gwfs_model::{GpsTime, spelling};
use gwfs_slice::Name;
use gwfs_step::{Stage, final_until_of_loaded};

/// The names from a data set down to one of its channels. Above that, any name may be that of an entry.
const CHANNEL_DEPTH: usize = 2;

#[derive(Clone, Copy)]
pub struct Finality {
    /// No sample that starts before this time will change or be added, unless a file comes that fills a gap.
    pub until: GpsTime,
    /// Whether there may be such a gap.
    pub may_have_gap: bool,
}

impl Namespace {
    /// How far the series at this path is final. Gaps before `since` are not asked about.
    pub fn finality(&self, directory: &Path, since: GpsTime) -> Result<Finality> {
        let names = Vec::from_iter(directory);
        if let Some(finality) = self.finality_by_windows(&self.walk(&names)?, since)? {
            return Ok(finality);
        }
        // SFTs and RAW files have no windows, so their steps are taken on the full view.
        let (input, steps) = self.split_at_first_step(&names)?;
        let no_series =
            || Error::usage(format_args!("{}: it is not a series", directory.display()));
        let until = match Stage::parse_leading(&steps)?.0 {
            stages if stages.is_empty() => self.end_of(&input)?,
            stages => self.final_until_on_full_view(&input, &stages)?,
        };
        Ok(Finality {
            until: until.ok_or_else(no_series)?,
            may_have_gap: true,
        })
    }

    /// Where the newest data in a directory end. None if `last=` means something else there.
    pub fn end_of(&self, directory: &TreeItem) -> Result<Option<GpsTime>> {
        match self.child(directory, "last=1".as_ref())?.link_target() {
            Some(target) => Ok(Name::parse(target)?.slice().map(|slice| slice.reach().end)),
            None => Ok(None),
        }
    }

    /// How far the item is final. None unless the item is a joined channel that has windows, or steps on one.
    fn finality_by_windows(&self, item: &TreeItem, since: GpsTime) -> Result<Option<Finality>> {
        let (Body::Joined, Some(place)) = (&item.body, &item.place) else {
            return Ok(None);
        };
        let archive = self.joins.archive(Some(&place.all.top), item.cutoff);
        self.joins.consult(archive, |evaluation| {
            let lookup = NameLookup::on_join(self, evaluation, place);
            let Reached::Directory(directory) = self.descend(evaluation, &lookup, place)? else {
                return Ok(None);
            };
            Ok(directory.final_until()?.map(|until| Finality {
                until,
                may_have_gap: evaluation.has_gap_after(since),
            }))
        })
    }

    /// The directory that the first step of a path is taken on, and the names from that step on.
    fn split_at_first_step(&self, names: &[&OsStr]) -> Result<(TreeItem, Vec<String>)> {
        let texts = Vec::from_iter(
            names
                .iter()
                .map(|name| spelling::restored(&name.to_string_lossy())),
        );
        for (number, text) in texts.iter().enumerate() {
            let item = self.walk(&names[..number])?;
            let is_series = item
                .place
                .as_ref()
                .is_some_and(|place| place.path.names.len() >= CHANNEL_DEPTH);
            if is_series && Stage::parse(&Name::parse(text)?)?.is_some() {
                return Ok((item, texts[number..].into()));
            }
        }
        Ok((self.walk(names)?, Vec::new()))
    }

    fn final_until_on_full_view(
        &self,
        input: &TreeItem,
        stages: &[Stage],
    ) -> Result<Option<GpsTime>> {
        let input = match input.body {
            Body::Joined => self.full_view(input)?,
            _ => input.clone(),
        };
        let (Some(shown), Some(place)) = (self.model_of(&input)?, &input.place) else {
            return Ok(None);
        };
        let archive = self.joins.archive(Some(&place.all.top), input.cutoff);
        self.joins.consult(archive, |evaluation| {
            let lookup = NameLookup::on_loaded(self, evaluation, &input, &shown);
            final_until_of_loaded(self.runtime(), &lookup, stages, channels_of(&shown)?).map(Some)
        })
    }
}
