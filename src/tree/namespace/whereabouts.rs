//! Where a channel or a flag is that a step names: in the same file or data set, or else in the whole mount.
//!
//! The whole mount means the data sets of the root's `@all`. As in `@channels`, each is judged by a few of its files.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::joined::dataset_place;
use super::{Names, Namespace};
use crate::all::{Goal, JoinPlace};
use crate::freshness::Horizon;
use crate::item::{Body, TreeItem};
use crate::mirror::SourceEntry;
use crate::nodes::CachedNode;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::limits;
use gwfs_dataset::{NamedChannels, Search};
use gwfs_model::{EntryNames, NearestName, Node, Span};

const CHANNELS: &str = "channels";
const FLAGS: &str = "flags";

/// A name or a pattern, and the data set that it asks for.
#[derive(Clone, Copy)]
pub struct WantedName<'a> {
    pub name: &'a str,
    dataset: Option<&'a str>,
}

impl<'a> WantedName<'a> {
    pub fn parse(text: &'a str) -> Self {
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
pub enum Whereabouts {
    /// In this directory of the subject's own file.
    File(Arc<CachedNode>),
    /// There is at least one.
    Datasets(Vec<JoinPlace>),
}

/// By their entry names.
pub type Matches = BTreeMap<String, Whereabouts>;

/// Gives the names of one data set that are wanted.
type MatchesInDataset<'a> = &'a dyn Fn(&JoinPlace) -> Result<Vec<String>>;

/// The place that names are looked for from.
pub struct NameScope<'a> {
    pub namespace: &'a Namespace,
    pub subject: &'a TreeItem,
    pub horizon: Horizon,
}

impl NameScope<'_> {
    /// The whole of the subject's data set, if that is one recording. It then counts as the subject's own file.
    pub fn own_recording(&self) -> Result<Option<Arc<CachedNode>>> {
        let Some(place) = &self.subject.place else {
            return Ok(None);
        };
        let catalogs = &self.namespace.joins.catalogs;
        let recordings = catalogs.recordings(&place.all.top, self.horizon)?;
        if !recordings.contains(&place.path.dataset) {
            return Ok(None);
        }
        let (joins, visibility) = (&self.namespace.joins, self.subject.visibility);
        joins
            .node(&place.dataset(), &Goal::Whole, self.horizon, visibility)
            .map(Some)
    }

    /// That directory of the subject's own file, if it has one.
    fn in_own_file(&self, folder: &str) -> Result<Option<Arc<CachedNode>>> {
        let Body::Node(node) = &self.subject.body else {
            return Ok(None);
        };
        let file = self.own_recording()?.or_else(|| node.data_file().cloned());
        match file.map(|file| self.namespace.cached_child(self.subject, &file, folder)) {
            Some(Err(error)) if error.is_absence() => Ok(None),
            found => found.transpose(),
        }
    }

    pub fn names_in(&self, directory: &Arc<CachedNode>) -> Result<EntryNames> {
        let mut names = EntryNames::default();
        let entries = &self.namespace.directory(self.subject, directory)?.entries;
        entries.list(0, &mut |name, _| {
            names.include_entry(name);
            ControlFlow::Continue(())
        })?;
        Ok(names)
    }

    pub fn shown_at(
        &self,
        directory: &Arc<CachedNode>,
        name: &str,
    ) -> Result<(Arc<CachedNode>, Node)> {
        let child = self.namespace.cached_child(self.subject, directory, name)?;
        let shown = self
            .namespace
            .directory(self.subject, &child)?
            .subject
            .clone();
        Ok((child, shown))
    }

    fn datasets_below(&self, top: &Arc<SourceEntry>, folder: &str) -> Result<Vec<String>> {
        let catalogs = &self.namespace.joins.catalogs;
        match folder {
            CHANNELS => catalogs.datasets_with_named_channels(top, self.horizon),
            _ => catalogs.datasets_with_named_flags(top, self.horizon),
        }
    }

    /// The subject's own data set, if it has one that may have such a folder.
    fn own_dataset(&self, folder: &str) -> Result<Vec<JoinPlace>> {
        let Some(own) = self.subject.place.as_ref().map(JoinPlace::dataset) else {
            return Ok(Vec::new());
        };
        let may_have_it = self
            .datasets_below(&own.all.top, folder)?
            .contains(&own.path.dataset);
        Ok(Vec::from_iter(may_have_it.then_some(own)))
    }

    fn datasets_of_mount(&self, folder: &str) -> Result<Vec<JoinPlace>> {
        let root = self.namespace.root(self.horizon, Names::Recent)?;
        let Body::Folder(top) = &root.body else {
            return Ok(Vec::new());
        };
        let all = root.child_with_body(Body::All(top.clone()));
        let names = self.datasets_below(top, folder)?;
        Ok(names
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
        for datasets in [Self::own_dataset, Self::datasets_of_mount] {
            let mut places = datasets(self, folder)?;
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

    pub fn find_channels(&self, text: &str, span: Option<&Span>) -> Result<Matches> {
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

    pub fn find_flag(&self, text: &str, span: Option<&Span>) -> Result<Whereabouts> {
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
        let places = self.datasets_of_mount(folder)?;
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
}
