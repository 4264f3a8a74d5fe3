//! Finding the channels and flags that a step names: in the same file or data set, and then in the whole mount.
//!
//! The whole mount means the data sets of the root's `@all`. If several of those have a name at the times in question, it is
//! refused, and `NAME@DATASET` picks one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::joined::dataset_place;
use super::{Names, Namespace};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits;
use crate::dataset::{NamedChannels, Search};
use crate::model::{ChannelGroup, EntryNames, Flag, Kind, NearestName, Node, Scope, Series, Span};
use crate::step::NameFinder;
use crate::tree::all::{Goal, JoinPlace};
use crate::tree::freshness::Horizon;
use crate::tree::item::{Body, TreeItem};
use crate::tree::nodes::{CachedNode, Ingredients};
use crate::tree::references::Inquiry;

const CHANNELS: &str = "channels";
const FLAGS: &str = "flags";

/// A name or a pattern, and the data set that it asks for.
#[derive(Clone, Copy)]
struct WantedName<'a> {
    name: &'a str,
    dataset: Option<&'a str>,
}

impl<'a> WantedName<'a> {
    fn parse(text: &'a str) -> Self {
        let (name, dataset) = match text.rsplit_once('@') {
            Some((name, dataset)) => (name, Some(dataset)),
            None => (text, None),
        };
        Self { name, dataset }
    }

    fn is_pattern(self) -> bool {
        self.name.contains('*')
    }

    fn matches_in(self, names: &EntryNames) -> Vec<String> {
        if !self.is_pattern() {
            return Vec::from_iter(names.position(self.name).map(|_| self.name.into()));
        }
        let pattern = wildmatch::WildMatchPattern::<'*', '\0'>::new(self.name);
        let all = (0..names.len()).map(|number| names.get(number));
        all.filter(|name| pattern.matches(name))
            .map(String::from)
            .collect()
    }
}

/// Where one channel or flag may be.
#[derive(Clone)]
enum Whereabouts {
    /// In this directory of the subject's own file.
    File(Arc<CachedNode>),
    /// There is at least one.
    Datasets(Vec<JoinPlace>),
}

/// By their entry names.
type Matches = BTreeMap<String, Whereabouts>;

/// Gives the names of one data set that are wanted.
type MatchesInDataset<'a> = &'a dyn Fn(&JoinPlace) -> Result<Vec<String>>;

pub struct NameSearch<'a> {
    namespace: &'a Namespace,
    subject: &'a TreeItem,
    horizon: Horizon,
    found: RefCell<Ingredients>,
}

impl<'a> NameSearch<'a> {
    pub fn new(namespace: &'a Namespace, subject: &'a TreeItem, horizon: Horizon) -> Self {
        Self {
            namespace,
            subject,
            horizon,
            found: RefCell::default(),
        }
    }

    pub fn into_ingredients(self) -> Ingredients {
        self.found.into_inner()
    }

    pub fn finds_the_same(self, earlier: &Ingredients) -> bool {
        let ask = |inquiry: &Inquiry| match inquiry {
            Inquiry::Subject(span) => self.subject(Some(span)).map(drop),
            Inquiry::Flag(name, span) => self.flag(name, span).map(drop),
            Inquiry::Channels(names, span) => {
                let names = Vec::from_iter(names.iter().map(String::as_str));
                self.channels(&names, Some(span)).map(drop)
            }
        };
        // Making the result anew meets any failure again, and tells of it.
        let is_answered = earlier.inquiries.iter().all(|inquiry| ask(inquiry).is_ok());
        let now = self.into_ingredients();
        is_answered
            && now
                .nodes
                .iter()
                .map(|node| node.id)
                .eq(earlier.nodes.iter().map(|node| node.id))
    }

    fn subject_at_hand(&self) -> Result<ChannelGroup> {
        match self.namespace.subject(self.subject)? {
            Some(Node::Series(series)) => Ok(Series::clone(&series).into()),
            Some(Node::Piecewise(parts)) => Ok(parts.only_part()?.clone().into()),
            Some(Node::Group(group)) => Ok(ChannelGroup::clone(&group)),
            _ => unreachable!("only those take steps"),
        }
    }

    fn joined(&self, place: &JoinPlace, goal: Goal) -> Result<Arc<CachedNode>> {
        let joins = &self.namespace.joins;
        joins.node(place, &goal, self.horizon, self.subject.visibility)
    }

    fn note(&self, inquiry: Inquiry, nodes: Vec<Arc<CachedNode>>) {
        // What comes from the subject's own file cannot change while the subject is the same.
        if !nodes.is_empty() {
            let mut found = self.found.borrow_mut();
            found.inquiries.push(inquiry);
            found.nodes.extend(nodes);
        }
    }

    /// That directory of the subject's own file, if it has one.
    fn in_own_file(&self, folder: &str) -> Result<Option<Arc<CachedNode>>> {
        let Body::Node(node) = &self.subject.body else {
            return Ok(None);
        };
        match node
            .data_file()
            .map(|file| self.namespace.cached_child(self.subject, file, folder))
        {
            Some(Err(error)) if error.is_absence() => Ok(None),
            found => found.transpose(),
        }
    }

    fn names_in(&self, directory: &Arc<CachedNode>) -> Result<EntryNames> {
        let mut names = EntryNames::default();
        let entries = &self.namespace.directory(self.subject, directory)?.entries;
        entries.list(0, &mut |name, _| {
            names.include_entry(name);
            ControlFlow::Continue(())
        })?;
        Ok(names)
    }

    fn shown_at(&self, directory: &Arc<CachedNode>, name: &str) -> Result<(Arc<CachedNode>, Node)> {
        let child = self.namespace.cached_child(self.subject, directory, name)?;
        let shown = self
            .namespace
            .directory(self.subject, &child)?
            .subject
            .clone();
        Ok((child, shown))
    }

    /// The data sets that may have channels or flags: the subject's own if it is one of them, and then those of the mount.
    fn datasets_with(&self, folder: &str, is_own: bool) -> Result<Vec<JoinPlace>> {
        let catalogs = &self.namespace.joins.catalogs;
        let below = |top| match folder {
            CHANNELS => catalogs.datasets_with_named_channels(top, self.horizon),
            _ => catalogs.datasets_with_named_flags(top, self.horizon),
        };
        if is_own {
            let own = self.subject.place.as_ref().map(JoinPlace::dataset);
            let Some(own) = own else {
                return Ok(Vec::new());
            };
            let is_one = below(&own.all.top)?.contains(&own.path.dataset);
            return Ok(Vec::from_iter(is_one.then(|| own.clone())));
        }
        let root = self.namespace.root(self.horizon, Names::Recent)?;
        let Body::Folder(top) = &root.body else {
            return Ok(Vec::new());
        };
        let all = root.child_with_body(Body::All(top.clone()));
        Ok(below(top)?
            .iter()
            .map(|name| dataset_place(&all, top, name))
            .collect())
    }

    /// Empty if nothing matches.
    fn find(
        &self,
        folder: &str,
        wanted: WantedName,
        in_dataset: MatchesInDataset,
    ) -> Result<Matches> {
        if let Some(directory) = self
            .in_own_file(folder)?
            .filter(|_| wanted.dataset.is_none())
        {
            let names = match wanted.is_pattern() {
                true => wanted.matches_in(&self.names_in(&directory)?),
                false => match self
                    .namespace
                    .cached_child(self.subject, &directory, wanted.name)
                {
                    Err(error) if error.is_absence() => Vec::new(),
                    found => found.map(|_| vec![wanted.name.into()])?,
                },
            };
            if !names.is_empty() {
                let in_file = |name| (name, Whereabouts::File(directory.clone()));
                return Ok(names.into_iter().map(in_file).collect());
            }
        }
        let mut holders: BTreeMap<String, Vec<JoinPlace>> = BTreeMap::new();
        for is_own in [true, false] {
            let mut places = self.datasets_with(folder, is_own)?;
            places.retain(|place| wanted.dataset.is_none_or(|name| name == place.path.dataset));
            for place in places {
                for name in in_dataset(&place)? {
                    holders.entry(name).or_default().push(place.clone());
                }
            }
            if !holders.is_empty() {
                break;
            }
        }
        Ok(holders
            .into_iter()
            .map(|(name, places)| (name, Whereabouts::Datasets(places)))
            .collect())
    }

    fn channel_names_in(&self, place: &JoinPlace) -> Result<EntryNames> {
        self.namespace
            .joins
            .consult(place, self.horizon, |channels| {
                let mut names = EntryNames::default();
                channels.add_names_to(&mut names).map(|()| names)
            })
    }

    fn find_channels(&self, text: &str, span: Option<&Span>) -> Result<Matches> {
        let wanted = WantedName::parse(text);
        let has_it = |channels: &dyn NamedChannels| {
            let during = span.map(|span| channels.has(wanted.name, &Search::During(span.clone())));
            Ok(during.transpose()? == Some(true) || channels.has(wanted.name, &Search::Indexed)?)
        };
        let matches = self.find(CHANNELS, wanted, &|place| match wanted.is_pattern() {
            true => Ok(wanted.matches_in(&self.channel_names_in(place)?)),
            false => {
                let is_there = self.namespace.joins.consult(place, self.horizon, has_it)?;
                Ok(Vec::from_iter(is_there.then(|| wanted.name.into())))
            }
        })?;
        match matches.len() {
            0 => Err(self.absence(CHANNELS, wanted, &|place| self.channel_names_in(place))?),
            count if count > limits::GROUP_CHANNELS => Err(Error::no_data(format_args!(
                "{text}: its {count} channels pass the limit of {}",
                limits::GROUP_CHANNELS
            ))),
            _ => Ok(matches),
        }
    }

    fn find_flag(&self, text: &str, span: Option<&Span>) -> Result<Whereabouts> {
        let wanted = WantedName::parse(text);
        let names_in =
            |place: &JoinPlace| self.namespace.joins.flag_names(place, self.horizon, span);
        let matches = self.find(FLAGS, wanted, &|place| {
            Ok(wanted.matches_in(&names_in(place)?))
        })?;
        if let Some(whereabouts) = matches.into_values().next() {
            return Ok(whereabouts);
        }
        // A failure here could only hide the advice.
        if self.find_channels(text, span).is_ok() {
            let cause = format_args!(
                "{text}: it is a channel and no flag; write {text}=V, {text}=LOW..HIGH or {text}=bit<N>"
            );
            return Err(Error::new(ErrorKind::NotFound, cause));
        }
        Err(self.absence(FLAGS, wanted, &names_in)?)
    }

    fn absence(
        &self,
        folder: &str,
        wanted: WantedName,
        names_in: &dyn Fn(&JoinPlace) -> Result<EntryNames>,
    ) -> Result<Error> {
        let mut nearest = NearestName::to(wanted.name);
        let mut searched = Vec::new();
        if let Some(directory) = self.in_own_file(folder)? {
            nearest.consider(&self.names_in(&directory)?);
            searched.push("its own file".to_owned());
        }
        let places = self.datasets_with(folder, false)?;
        for place in &places {
            nearest.consider(&names_in(place)?);
        }
        let source = self.namespace.mirror.source_name();
        let files = self.namespace.files_looked_at();
        searched.push(match wanted.dataset {
            Some(name) if places.iter().any(|place| place.path.dataset == name) => {
                format!("the data set {name}")
            }
            Some(name) => format!("{name}, which is no data set with {folder} in {source}"),
            None => format!("{source}, by {files}"),
        });
        let question = nearest
            .question()
            .map_or(String::new(), |own| format!("; {own}"));
        let cause = format_args!(
            "{}: it is none of the {folder} in {}{question}",
            wanted.name,
            searched.join(", or in ")
        );
        Ok(Error::new(ErrorKind::NotFound, cause))
    }

    fn channel_in_file(
        &self,
        directory: &Arc<CachedNode>,
        name: &str,
        span: Option<&Span>,
    ) -> Result<Series> {
        let is_in_span =
            |part: &&Series| span.is_none_or(|span| part.covered_times().overlaps(span));
        let mut candidates = Vec::new();
        match self.shown_at(directory, name)? {
            (_, Node::Series(series)) => candidates.push(Series::clone(&series)),
            (_, Node::Piecewise(whole)) => match whole.parts.iter().filter(is_in_span).count() {
                0 => candidates.extend(whole.parts.first().cloned()),
                _ => candidates.extend(whole.parts.iter().filter(is_in_span).cloned()),
            },
            // A diagnostics document has a directory for each channel, with its time series among its spectra.
            (quantities, _) => {
                let names = self.names_in(&quantities)?;
                for name in (0..names.len()).map(|number| names.get(number)) {
                    let child = self
                        .namespace
                        .cached_child(self.subject, &quantities, name)?;
                    if child.node.kind() == Kind::Directory
                        && let (_, Node::Series(series)) = self.shown_at(&quantities, name)?
                        && series.sampled().is_some()
                    {
                        candidates.push(Series::clone(&series));
                    }
                }
            }
        }
        let count = candidates.len();
        candidates.pop().filter(|_| count == 1).ok_or_else(|| {
            Error::no_data(format_args!(
                "{name}: it is not one time series at these times; see its directory"
            ))
        })
    }

    /// The one data set that has anything of this name in the times in question. If none has, any will do.
    fn choose<'p>(
        &self,
        name: &str,
        places: &'p [JoinPlace],
        has_data: impl Fn(&JoinPlace) -> Result<bool>,
    ) -> Result<&'p JoinPlace> {
        let mut choices = Vec::new();
        for place in places.iter().filter(|_| places.len() > 1) {
            choices.extend(has_data(place)?.then_some(place));
        }
        if choices.len() < 2 {
            return Ok(choices.pop().unwrap_or(&places[0]));
        }
        let choices = Vec::from_iter(
            choices
                .iter()
                .map(|place| format!("{name}@{}", place.path.dataset)),
        );
        let cause = format_args!(
            "{name}: several data sets have it at these times; write one of {}",
            choices.join(", ")
        );
        Err(Error::new(ErrorKind::NotFound, cause))
    }

    fn choose_for_channel<'p>(
        &self,
        name: &str,
        places: &'p [JoinPlace],
        span: Option<&Span>,
    ) -> Result<&'p JoinPlace> {
        self.choose(name, places, |place| {
            let Some(span) = span else { return Ok(false) };
            let node = self.joined(place, Goal::Channels(vec![name.into()], Some(span.clone())))?;
            Ok(channels_of(&node)[0].covered_times().overlaps(span))
        })
    }

    /// The channel that the subject is or is a step on, if that has yet to be surveyed in this data set.
    fn own_channel_in(&self, dataset: &JoinPlace) -> Option<&String> {
        let place = self.subject.place.as_ref()?;
        let is_same =
            matches!(self.subject.body, Body::Joined) && place.dataset().path == dataset.path;
        place.path.names.get(1).filter(|_| is_same)
    }
}

fn channels_of(node: &CachedNode) -> &[Series] {
    match &node.node {
        Node::Group(group) => &group.channels,
        Node::Series(series) => std::slice::from_ref(series),
        _ => unreachable!("an excerpt is a series or a group"),
    }
}

fn flag_of(node: &Node, name: &str) -> Result<Arc<Flag>> {
    match node {
        Node::Flag(flag) => Ok(flag.clone()),
        _ => Err(Error::not_found(name)),
    }
}

impl NameFinder for NameSearch<'_> {
    fn subject_is_joined(&self) -> bool {
        matches!(self.subject.body, Body::Joined)
    }

    fn subject(&self, span: Option<&Span>) -> Result<ChannelGroup> {
        let (Body::Joined, Some(place)) = (&self.subject.body, &self.subject.place) else {
            return self.subject_at_hand();
        };
        let node = self.joined(place, Goal::Excerpt(span.cloned()))?;
        let excerpt = channels_of(&node)[0].clone();
        if let Some(span) = span {
            self.note(Inquiry::Subject(span.clone()), vec![node]);
        }
        Ok(excerpt.into())
    }

    fn channels(&self, names: &[&str], span: Option<&Span>) -> Result<Vec<Vec<Series>>> {
        let all_matches = names.iter().map(|name| self.find_channels(name, span));
        let all_matches: Vec<Matches> = all_matches.collect::<Result<_>>()?;
        let mut found = Vec::from_iter(all_matches.iter().map(|own| vec![None; own.len()]));
        // For each data set, the names that it is asked for and where each belongs in `found`.
        let mut batches: Vec<(&JoinPlace, Vec<String>, Vec<(usize, usize)>)> = Vec::new();
        for (number, matches) in all_matches.iter().enumerate() {
            for (within, (name, whereabouts)) in matches.iter().enumerate() {
                let place = match whereabouts {
                    Whereabouts::Datasets(places) => self.choose_for_channel(name, places, span)?,
                    Whereabouts::File(directory) => {
                        found[number][within] = Some(self.channel_in_file(directory, name, span)?);
                        continue;
                    }
                };
                let is_same = |own: &JoinPlace| {
                    own.path == place.path && own.all.lineage == place.all.lineage
                };
                let known = batches.iter().position(|(own, ..)| is_same(own));
                let batch = known.unwrap_or(batches.len());
                if known.is_none() {
                    batches.push((place, Vec::new(), Vec::new()));
                }
                batches[batch].1.push(name.clone());
                batches[batch].2.push((number, within));
            }
        }
        let mut nodes = Vec::new();
        for (place, mut names, slots) in batches {
            names.extend(self.own_channel_in(place).cloned());
            let node = self.joined(place, Goal::Channels(names, span.cloned()))?;
            for (channel, (number, within)) in channels_of(&node).iter().zip(slots) {
                let mut channel = channel.clone();
                channel.description_mut().facts.set(
                    Scope::Channel,
                    "found_in",
                    place.path.dataset.as_str(),
                );
                found[number][within] = Some(channel);
            }
            nodes.push(node);
        }
        if let Some(span) = span {
            let names = names.iter().map(|name| name.to_string()).collect();
            self.note(Inquiry::Channels(names, span.clone()), nodes);
        }
        Ok(found
            .into_iter()
            .map(|own| own.into_iter().flatten().collect())
            .collect())
    }

    fn flag(&self, text: &str, span: &Span) -> Result<Arc<Flag>> {
        let name = WantedName::parse(text).name;
        let places = match self.find_flag(text, Some(span))? {
            Whereabouts::File(directory) => {
                return flag_of(&self.shown_at(&directory, name)?.1, name);
            }
            Whereabouts::Datasets(places) => places,
        };
        let node_in = |place: &JoinPlace| self.joined(place, Goal::Flag(name.into(), span.clone()));
        let is_known =
            |place: &JoinPlace| Ok(flag_of(&node_in(place)?.node, name)?.known.overlaps(span));
        let node = node_in(self.choose(name, &places, is_known)?)?;
        let flag = flag_of(&node.node, name);
        self.note(Inquiry::Flag(text.into(), span.clone()), vec![node]);
        flag
    }

    fn require_channel(&self, name: &str, span: Option<&Span>) -> Result<()> {
        self.find_channels(name, span).map(drop)
    }

    fn require_flag(&self, name: &str) -> Result<()> {
        self.find_flag(name, None).map(drop)
    }
}
