//! Which channels a data set has, by all its files: `channels/`, and the look-up of a name there.

use std::sync::Arc;

use parking_lot::Mutex;

use super::FrameDataset;
use crate::frame::read::shared_names::ChannelNames;
use gwfs_base::error::{Error, Problems, Result};
use gwfs_dataset::{End, NominalSpan};
use gwfs_model::{EntryNames, NearestName, Node};

/// A name that neither end has is looked for in so many files that are spread over the rest, and only then in all.
const FIRST_SIFTING: usize = 64;

/// Where a name was first seen: the place of the file in time order, and that of the channel in it.
type FirstSight = (usize, usize);

/// The names of many files, which come in any order.
#[derive(Default)]
struct SeenNames {
    first_sights: hashbrown::HashMap<String, FirstSight>,
    /// The earliest file that each list of names has been seen in, by the list's id. Most files share their list with
    /// others.
    lists: hashbrown::HashMap<u64, usize>,
}

impl SeenNames {
    fn note(&mut self, names: &ChannelNames, place: usize) {
        if self.lists.get(&names.id).is_some_and(|seen| *seen < place) {
            return;
        }
        self.lists.insert(names.id, place);
        for number in 0..names.entries.len() {
            let sight = self.first_sights.entry_ref(names.entries.get(number));
            let sight = sight.or_insert((place, number));
            *sight = (place, number).min(*sight);
        }
    }

    fn in_order(self) -> EntryNames {
        let mut in_order = Vec::from_iter(self.first_sights);
        in_order.sort_unstable_by_key(|(_, sight)| *sight);
        let mut names = EntryNames::default();
        for (name, _) in &in_order {
            names.include_entry(name);
        }
        names
    }
}

impl FrameDataset {
    /// The channel names of the first usable file from this end, or else why the very first file is not usable.
    pub(super) fn names_at(&self, end: End) -> Result<Result<Arc<ChannelNames>>> {
        let archive = self.select(end.files())?;
        let nominal_spans = end.inward(&archive.nominal_spans.all);
        for nominal in &nominal_spans {
            if let Ok(names) = archive.names_in(nominal)? {
                archive.use_only(&[nominal])?;
                return Ok(Ok(names));
            }
        }
        let Some(first) = nominal_spans.first() else {
            return Ok(Err(Error::damaged("the data set has no file")));
        };
        archive.use_only(&[first])?;
        archive.names_in(first)
    }

    /// `channels/`. Only listing it surveys the whole data set.
    pub(super) fn channel_listing(&self) -> Result<Node> {
        let seen = Mutex::new(SeenNames::default());
        let note = |names: Result<Arc<ChannelNames>>, place| {
            names.map(|names| seen.lock().note(&names, place))
        };
        let outcomes = match self.all_to_survey()? {
            Some(all) => {
                let places = all.nominal_spans.all.iter().enumerate();
                let note_file = |(place, nominal)| Ok(note(all.names_in(nominal)?, place));
                self.dataset.runtime().map_io(places, note_file)?
            }
            None => vec![
                note(self.names_at(End::Oldest)?, 0),
                note(self.names_at(End::Newest)?, 1),
            ],
        };
        let mut problems = Problems::default();
        for error in outcomes.into_iter().filter_map(Result::err) {
            problems.extend(&error.into());
        }
        let names = seen.into_inner().in_order();
        Ok(gwfs_dataset::listing_of_joins(names, &problems))
    }

    pub(super) fn has_channel_at(&self, end: End, name: &str) -> Result<bool> {
        let names = self.names_at(end)?;
        Ok(names.is_ok_and(|names| names.entries.position(name).is_some()))
    }

    /// Fails unless a file has, or may have, this channel. A name that the first file has costs that file.
    pub(super) fn require_channel(&self, name: &str) -> Result<()> {
        if self.has_channel_at(End::Oldest, name)? || self.has_channel_at(End::Newest, name)? {
            return Ok(());
        }
        // Shells and file managers probe for such names in every directory. That must not cost a survey.
        if name.starts_with('.') {
            return Err(Error::not_found(name));
        }
        // A file that has not been looked at may have any channel. A slice of it will find out.
        let Some(all) = self.all_to_survey()? else {
            return Ok(());
        };
        let nominal_spans = all.all_nominal_spans();
        let spread = nominal_spans
            .iter()
            .step_by(nominal_spans.len().div_ceil(FIRST_SIFTING).max(1));
        let in_turn = Vec::from_iter(spread.chain(&nominal_spans).copied());
        let may_have_it = |nominal: &NominalSpan| {
            let may = match all.names_in(nominal)? {
                Ok(names) => names.entries.position(name).is_some(),
                Err(cause) => cause.is_offline(),
            };
            Ok(may.then_some(nominal.member))
        };
        match all.first_found(&in_turn, may_have_it)? {
            Some(member) => all.members().use_only(&[member]),
            None => Err(self.nearest_name(name)?.not_found()),
        }
    }

    pub(super) fn nearest_name<'a>(&self, name: &'a str) -> Result<NearestName<'a>> {
        let mut nearest = NearestName::to(name);
        for end in [End::Oldest, End::Newest] {
            if let Ok(names) = self.names_at(end)? {
                nearest.consider(&names.entries);
            }
        }
        Ok(nearest)
    }
}
