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

use super::file::FrameFile;
use crate::base::error::{Error, Problems, Result};
use crate::base::gauge::Charge;
use crate::base::limits;
use crate::base::once::OnceResult;
use crate::format::FormatCaches;
use crate::join::{self, Claim, Members, OpenMembers, TRIES, Timeline, catch_unusable};
use crate::model::{EntryNames, Group, Kind, MemberSet, Node, Visitor};
use crate::runtime::Survey;
use channel::JoinedChannel;

const FEW_FILES: usize = 3;
/// While a file is opened, its index is in memory both as it is stored and as it is parsed.
const BYTES_PER_STORED_BYTE: u64 = 3;
const ERRORS: &str = "errors.txt";

pub fn join(members: &Arc<dyn Members>, caches: &Arc<FormatCaches>) -> Node {
    let mut folder = join::dataset_folder(members, join::claimed_spans(members));
    let members = members.clone();
    let caches = caches.clone();
    let channels = move || {
        let archive = Archive::new(&members, &caches);
        Ok(Node::group(Channels {
            archive,
            listing: OnceResult::default(),
        }))
    };
    folder.add("channels", Node::lazy(channels));
    folder.into()
}

/// The files of one data set.
struct Archive {
    files: OpenMembers<FrameFile>,
    timeline: Timeline,
}

impl Archive {
    fn new(members: &Arc<dyn Members>, caches: &Arc<FormatCaches>) -> Arc<Self> {
        let caches = caches.clone();
        let files = OpenMembers::new(members, move |source| FrameFile::open(source, &caches));
        Arc::new(Self {
            files,
            timeline: Timeline::new(&**members),
        })
    }

    fn members(&self) -> &dyn Members {
        &*self.files.members
    }

    fn all_claims(&self) -> Vec<&Claim> {
        self.timeline.claims.iter().collect()
    }

    /// The first and the last usable file, as far as there are such near the ends.
    fn ends(&self) -> Result<Vec<&Claim>> {
        let claims = &self.timeline.claims;
        let first = self.files.first_usable(claims)?;
        let last = self.files.first_usable(claims.iter().rev())?;
        Ok(first
            .into_iter()
            .chain(last)
            .map(|(claim, _)| claim)
            .collect())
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

    /// The memory that opening one of these files takes, judged by the first usable one.
    fn bytes_to_open(&self, claims: &[&Claim]) -> Result<u64> {
        // So few are opened side by side, whatever they take, without first waiting for one of them.
        if claims.len() <= FEW_FILES {
            return Ok(0);
        }
        match self.files.first_usable(claims.iter().copied())? {
            Some((_, sample)) => Ok(BYTES_PER_STORED_BYTE * sample.index.stored_bytes),
            None => Ok(0),
        }
    }
}

fn members_of<'a>(claims: &'a [&Claim]) -> impl Iterator<Item = usize> + 'a {
    claims.iter().map(|claim| claim.member)
}

/// `channels/`. Only listing it surveys the whole data set; a name that the first file has costs that file.
struct Channels {
    archive: Arc<Archive>,
    listing: OnceResult<ChannelListing>,
}

struct ChannelListing {
    names: EntryNames,
    /// For each name, the first file that has it.
    first_members: Vec<usize>,
    /// Whether every file was looked at, and not only those at the ends.
    is_complete: bool,
    /// Why no file has given a name.
    problems: Problems,
    _charge: Charge,
}

/// Where a name was first seen: the number of the claim, and that of the channel in its file.
type FirstSight = (usize, usize);

impl Channels {
    fn listing(&self) -> Result<&ChannelListing> {
        self.listing.get_or_make(|| self.read_listing())
    }

    fn read_listing(&self) -> Result<ChannelListing> {
        let archive = &self.archive;
        let mut claims = archive.all_claims();
        let is_complete = archive.may_survey(&claims)?;
        if !is_complete {
            let ends = archive.ends()?;
            // If no file at either end is usable, the first one tells why.
            claims = if ends.is_empty() {
                claims.into_iter().take(1).collect()
            } else {
                ends
            };
        }
        let seen = Mutex::new(hashbrown::HashMap::new());
        let runtime = archive.members().runtime();
        let bytes = archive.bytes_to_open(&claims)?;
        let outcomes =
            runtime.map_io_holding(bytes, claims.iter().enumerate(), |(place, claim)| {
                let file = catch_unusable(archive.files.get(claim.member))?;
                Ok(file.map(|file| note_names(&mut seen.lock(), &file.index.names, place)))
            })?;
        let mut in_order: Vec<(String, FirstSight)> = seen.into_inner().into_iter().collect();
        in_order.sort_unstable_by_key(|(_, sight)| *sight);
        let mut names = EntryNames::default();
        let mut first_members = Vec::new();
        for (name, (place, _)) in &in_order {
            names.include_entry(name);
            first_members.push(claims[*place].member);
        }
        let mut problems = Problems::default();
        if in_order.is_empty() {
            for error in outcomes.into_iter().filter_map(Result::err) {
                problems.push(error);
            }
        }
        let _charge = runtime
            .memory
            .charge(names.footprint() + size_of_val(&first_members[..]));
        Ok(ChannelListing {
            names,
            first_members,
            is_complete,
            problems,
            _charge,
        })
    }

    /// A file that has this channel. It is one at an end of the data set, if that will do.
    fn member_with(&self, name: &str) -> Result<Option<usize>> {
        let claims = &self.archive.timeline.claims;
        let files = &self.archive.files;
        let if_it_has = |found: Option<(&Claim, Arc<FrameFile>)>| {
            let (claim, file) = found?;
            file.index.names.position(name).map(|_| claim.member)
        };
        if let Some(first) = if_it_has(files.first_usable(claims)?) {
            return Ok(Some(first));
        }
        if let Some(last) = if_it_has(files.first_usable(claims.iter().rev())?) {
            return Ok(Some(last));
        }
        if is_probe(name) {
            return Ok(None);
        }
        let listing = self.listing()?;
        let position = listing.names.position(name);
        Ok(position.map(|position| listing.first_members[position]))
    }
}

/// Shells and file managers probe for such names in every directory. That must not cost a survey.
fn is_probe(name: &str) -> bool {
    name.starts_with('.')
}

/// Files are surveyed in any order, so the earliest sight of each name is kept to give the listing its order.
fn note_names(seen: &mut hashbrown::HashMap<String, FirstSight>, names: &EntryNames, place: usize) {
    for number in 0..names.len() {
        let sight = seen.entry_ref(names.get(number)).or_insert((place, number));
        *sight = (place, number).min(*sight);
    }
}

impl Group for Channels {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let listing = self.listing()?;
        if from == 0 && !listing.problems.is_empty() {
            // It is the only entry, so there is nothing to go on to.
            let _ = visit(ERRORS, Kind::File);
        }
        for index in from..listing.names.len() {
            if visit(listing.names.get(index), Kind::Directory).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let channel = || JoinedChannel::directory(&self.archive, name);
        if let Some(member) = self.member_with(name)? {
            return Ok(channel().made_from(MemberSet::naming([member])));
        }
        // A file that has not been looked at may have any channel. A slice of it will find out.
        if !is_probe(name) && name != ERRORS && !self.listing()?.is_complete {
            return Ok(channel());
        }
        if name == ERRORS && !self.listing()?.problems.is_empty() {
            return Ok(Node::errors_txt(&self.listing()?.problems));
        }
        Err(Error::not_found(name))
    }
}
