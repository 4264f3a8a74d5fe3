//! The tree as the finder of a step: it fetches the channels and flags that the step names, and notes what it has used.
//!
//! If several data sets have a name at the times in question, it is refused, and `NAME@DATASET` picks one.

use std::cell::RefCell;
use std::sync::Arc;

use super::Namespace;
use super::whereabouts::{Matches, NameScope, WantedName, Whereabouts};
use crate::all::{Goal, JoinPlace};
use crate::freshness::Horizon;
use crate::item::{Body, TreeItem};
use crate::nodes::{CachedNode, Ingredients, Inquiry};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{ChannelGroup, Flag, Kind, Node, Scope, Series, Span};
use gwfs_step::NameFinder;

/// The channels that one data set is asked for at once.
struct ChannelRequest<'a> {
    dataset: &'a JoinPlace,
    names: Vec<String>,
    /// For each, its place among all the channels that are wanted.
    places: Vec<usize>,
}

pub struct NameSearch<'a> {
    scope: NameScope<'a>,
    found: RefCell<Ingredients>,
}

impl<'a> NameSearch<'a> {
    pub fn new(namespace: &'a Namespace, subject: &'a TreeItem, horizon: Horizon) -> Self {
        Self {
            scope: NameScope {
                namespace,
                subject,
                horizon,
            },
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
        match self.scope.namespace.subject(self.scope.subject)? {
            Some(Node::Series(series)) => Ok(Series::clone(&series).into()),
            Some(Node::Piecewise(parts)) => Ok(parts.only_part()?.clone().into()),
            Some(Node::Group(group)) => Ok(ChannelGroup::clone(&group)),
            _ => unreachable!("only those take steps"),
        }
    }

    fn joined(&self, place: &JoinPlace, goal: Goal) -> Result<Arc<CachedNode>> {
        let joins = &self.scope.namespace.joins;
        joins.node(
            place,
            &goal,
            self.scope.horizon,
            self.scope.subject.visibility,
        )
    }

    fn note(&self, inquiry: Inquiry, nodes: Vec<Arc<CachedNode>>) {
        // What comes from the subject's own file cannot change while the subject is the same.
        if !nodes.is_empty() {
            let mut found = self.found.borrow_mut();
            found.inquiries.push(inquiry);
            found.nodes.extend(nodes);
        }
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
        match self.scope.shown_at(directory, name)? {
            (_, Node::Series(series)) => candidates.push(Series::clone(&series)),
            (_, Node::Piecewise(whole)) => match whole.parts.iter().filter(is_in_span).count() {
                0 => candidates.extend(whole.parts.first().cloned()),
                _ => candidates.extend(whole.parts.iter().filter(is_in_span).cloned()),
            },
            // A diagnostics document has a directory for each channel, with its time series among its spectra.
            (quantities, _) => {
                let names = self.scope.names_in(&quantities)?;
                for name in (0..names.len()).map(|number| names.get(number)) {
                    let child =
                        self.scope
                            .namespace
                            .cached_child(self.scope.subject, &quantities, name)?;
                    if child.node.kind() == Kind::Directory
                        && let (_, Node::Series(series)) = self.scope.shown_at(&quantities, name)?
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
        let place = self.scope.subject.place.as_ref()?;
        let is_same =
            matches!(self.scope.subject.body, Body::Joined) && place.dataset().is_same_as(dataset);
        place.path.names.get(1).filter(|_| is_same)
    }
}

fn request_to<'a, 'b>(
    requests: &'b mut Vec<ChannelRequest<'a>>,
    dataset: &'a JoinPlace,
) -> &'b mut ChannelRequest<'a> {
    let known = requests
        .iter()
        .position(|own| own.dataset.is_same_as(dataset));
    let number = known.unwrap_or_else(|| {
        requests.push(ChannelRequest {
            dataset,
            names: Vec::new(),
            places: Vec::new(),
        });
        requests.len() - 1
    });
    &mut requests[number]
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
        matches!(self.scope.subject.body, Body::Joined)
    }

    fn subject(&self, span: Option<&Span>) -> Result<ChannelGroup> {
        let (Body::Joined, Some(place)) = (&self.scope.subject.body, &self.scope.subject.place)
        else {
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
        let all_matches = names
            .iter()
            .map(|name| self.scope.find_channels(name, span));
        let all_matches: Vec<Matches> = all_matches.collect::<Result<_>>()?;
        let mut found = Vec::new();
        let mut requests: Vec<ChannelRequest> = Vec::new();
        for (name, whereabouts) in all_matches.iter().flatten() {
            match whereabouts {
                Whereabouts::File(directory) => {
                    found.push(Some(self.channel_in_file(directory, name, span)?))
                }
                Whereabouts::Datasets(places) => {
                    let request =
                        request_to(&mut requests, self.choose_for_channel(name, places, span)?);
                    request.names.push(name.clone());
                    request.places.push(found.len());
                    found.push(None);
                }
            }
        }
        let mut nodes = Vec::new();
        if found.iter().any(Option::is_some) {
            nodes.extend(self.scope.own_recording()?);
        }
        for ChannelRequest {
            dataset,
            mut names,
            places,
        } in requests
        {
            names.extend(self.own_channel_in(dataset).cloned());
            let node = self.joined(dataset, Goal::Channels(names, span.cloned()))?;
            for (channel, place) in channels_of(&node).iter().zip(places) {
                let facts = &mut found[place].insert(channel.clone()).description_mut().facts;
                facts.set(Scope::Channel, "found_in", dataset.path.dataset.as_str());
            }
            nodes.push(node);
        }
        if let Some(span) = span {
            let names = names.iter().map(|name| name.to_string()).collect();
            self.note(Inquiry::Channels(names, span.clone()), nodes);
        }
        let mut found = found.into_iter().flatten();
        let mut by_name = Vec::new();
        for matches in &all_matches {
            by_name.push(found.by_ref().take(matches.len()).collect());
        }
        Ok(by_name)
    }

    fn flag(&self, text: &str, span: &Span) -> Result<Arc<Flag>> {
        let name = WantedName::parse(text).name;
        let places = match self.scope.find_flag(text, Some(span))? {
            Whereabouts::File(directory) => {
                return flag_of(&self.scope.shown_at(&directory, name)?.1, name);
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
        self.scope.find_channels(name, span).map(drop)
    }

    fn require_flag(&self, name: &str) -> Result<()> {
        self.scope.find_flag(name, None).map(drop)
    }
}
