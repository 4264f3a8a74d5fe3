//! Frame files joined in time.
//!
//! Names tell which files a slice touches. A *survey* then reads the indexes of those files, and the slice is
//! built from what they hold, by the same code as a channel of one file. Only when a survey would be too large
//! is a slice laid out by the names alone, and then it says so.

mod channel;
mod survey;
mod unsurveyed;

use std::sync::Arc;

use parking_lot::Mutex;

use super::directories::file::FrameFile;
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;
use crate::dataset::{
    self, Claim, Claims, Dataset, ERRORS, End, Members, OpenMembers, TRIES, Which, catch_unusable,
};
use crate::format::FormatCaches;
use crate::model::{EntryNames, FixedDirectory, Joined, Node};
use crate::runtime::Survey;
use channel::JoinedChannel;

pub fn join(dataset: &Arc<dyn Dataset>, caches: &Arc<FormatCaches>) -> Joined {
    let frames = Arc::new(FrameDataset {
        dataset: dataset.clone(),
        caches: caches.clone(),
    });
    let listing = Node::lazy_from(&frames, |frames| frames.channel_listing());
    let channel = move |name: &str| match name {
        ERRORS if !frames.has_channel_at(End::Oldest, name)? => Ok(None),
        _ => Ok(Some(JoinedChannel::directory(&frames, name))),
    };
    let mut entries = FixedDirectory::default();
    dataset::add_coverage(&mut entries, dataset, dataset::claimed_spans);
    entries.add_problems(dataset.left_out());
    entries.add("channels", Joined::new(listing, channel));
    dataset::dataset_directory(dataset, entries)
}

struct FrameDataset {
    dataset: Arc<dyn Dataset>,
    caches: Arc<FormatCaches>,
}

/// Where a name was first seen: the number of the file in the order of the survey, and that of the channel in it.
type FirstSight = (usize, usize);

impl FrameDataset {
    fn select(&self, which: Which) -> Result<Arc<Archive>> {
        let members = self.dataset.select(which)?;
        let caches = self.caches.clone();
        Ok(Arc::new(Archive {
            files: OpenMembers::new(&members, move |source| FrameFile::open(source, &caches)),
            claims: Claims::new(&*members),
        }))
    }

    /// All the files, unless they are too many to survey.
    fn all_to_survey(&self) -> Result<Option<Arc<Archive>>> {
        let is_out_of_reach = match self.dataset.runtime().settings.survey {
            Survey::Always => false,
            Survey::Never => true,
            Survey::Auto => self.dataset.file_count() > limits::SURVEY_FILES,
        };
        if is_out_of_reach {
            return Ok(None);
        }
        let all = self.select(Which::All)?;
        if all.may_survey(&all.all_claims())? {
            return Ok(Some(all));
        }
        all.members().use_only(&[])?;
        Ok(None)
    }

    /// The first usable file from this end, or else why the very first is not usable.
    fn usable_at(&self, end: End) -> Result<Result<Arc<FrameFile>>> {
        let archive = self.select(end.files())?;
        let claims = end.inward(&archive.claims.all);
        let usable = archive.files.first_usable(claims.iter().copied())?;
        let Some(claim) = usable.map(|(claim, _)| claim).or(claims.first().copied()) else {
            return Ok(Err(Error::damaged("the data set has no file")));
        };
        archive.members().use_only(&[claim.member])?;
        catch_unusable(archive.files.get(claim.member))
    }

    /// `channels/`. Only listing it surveys the whole data set.
    fn channel_listing(&self) -> Result<Node> {
        let seen = Mutex::new(hashbrown::HashMap::new());
        let note = |file: Result<Arc<FrameFile>>, place| {
            file.map(|file| note_names(&mut seen.lock(), &file.index.names, place))
        };
        let outcomes = match self.all_to_survey()? {
            Some(all) => all.map_files(note)?,
            None => vec![
                note(self.usable_at(End::Oldest)?, 0),
                note(self.usable_at(End::Newest)?, 1),
            ],
        };
        let mut in_order: Vec<(String, FirstSight)> = seen.into_inner().into_iter().collect();
        in_order.sort_unstable_by_key(|(_, sight)| *sight);
        let mut names = EntryNames::default();
        for (name, _) in &in_order {
            names.include_entry(name);
        }
        let mut problems = Problems::default();
        for error in outcomes.into_iter().filter_map(Result::err) {
            problems.extend(&error.into());
        }
        Ok(dataset::listing_of_joins(names, &problems))
    }

    fn has_channel_at(&self, end: End, name: &str) -> Result<bool> {
        Ok(has_channel(&self.usable_at(end)?, name))
    }

    /// Fails unless a file has, or may have, this channel. A name that the first file has costs that file.
    fn require_channel(&self, name: &str) -> Result<()> {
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
        let found = all.map_files(|file, _| has_channel(&file, name))?;
        let place = found.iter().position(|has_it| *has_it);
        let place = place.ok_or_else(|| Error::not_found(name))?;
        all.members().use_only(&[all.claims.all[place].member])
    }
}

fn has_channel(file: &Result<Arc<FrameFile>>, name: &str) -> bool {
    let file = file.as_ref();
    file.is_ok_and(|file| file.index.names.position(name).is_some())
}

/// Files are surveyed in any order, so the earliest sight of each name is kept to give the listing its order.
fn note_names(seen: &mut hashbrown::HashMap<String, FirstSight>, names: &EntryNames, place: usize) {
    for number in 0..names.len() {
        let sight = seen.entry_ref(names.get(number)).or_insert((place, number));
        *sight = (place, number).min(*sight);
    }
}

/// Some files of one data set.
struct Archive {
    files: OpenMembers<FrameFile>,
    claims: Claims,
}

impl Archive {
    fn members(&self) -> &dyn Members {
        &*self.files.members
    }

    fn all_claims(&self) -> Vec<&Claim> {
        self.claims.all.iter().collect()
    }

    /// Opens the files side by side. `each` gets one, or why it is unusable, and its place in time order.
    fn map_files<T: Send>(
        &self,
        each: impl Fn(Result<Arc<FrameFile>>, usize) -> T + Sync,
    ) -> Result<Vec<T>> {
        let claims = self.all_claims();
        let open = |(place, claim): (usize, &&Claim)| {
            Ok(each(catch_unusable(self.files.get(claim.member))?, place))
        };
        let runtime = self.members().runtime();
        runtime.map_io(claims.iter().enumerate(), open)
    }

    /// Whether the indexes of these files may all be read. The first usable one stands for the size of each.
    fn may_survey(&self, claims: &[&Claim]) -> Result<bool> {
        match self.members().runtime().settings.survey {
            Survey::Always => return Ok(true),
            Survey::Never => return Ok(false),
            Survey::Auto if claims.len() <= TRIES => return Ok(true),
            Survey::Auto if claims.len() > limits::SURVEY_FILES => return Ok(false),
            Survey::Auto => {}
        }
        let Some((_, sample)) = self.files.first_usable(claims.iter().copied())? else {
            return Ok(true);
        };
        let index = &sample.index;
        let count = claims.len() as u64;
        Ok(count * index.stored_bytes <= limits::SURVEY_BYTES
            && count * index.frames.len() as u64 <= limits::SURVEY_FRAMES)
    }
}

fn members_of(claims: &[&Claim]) -> Vec<usize> {
    claims.iter().map(|claim| claim.member).collect()
}
