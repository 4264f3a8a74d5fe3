//! Where a channel or a flag is that a step names: in the same file or data set, or else in the whole mount.
//!
//! The whole mount means the data sets of the root's `@all`. The files of the times in question are asked first, so that
//! files of other times change nothing. The saved index has no say.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::Namespace;
use super::wanted_name::WantedName;
use crate::all::{DatasetAddress, Evaluation, Goal, NameKind, Purpose};
use crate::item::{Body, TreeItem};
use crate::nodes::CachedNode;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::limits;
use gwfs_dataset::{FEW_FILES, NamedChannels, Pick, Search};
use gwfs_model::{ALL_TIME, EntryNames, NearestName, Node, Span};

/// The places that have one channel or flag.
#[derive(Clone)]
pub enum Candidates {
    /// This directory of the input's own file.
    File(Arc<CachedNode>),
    /// One of these data sets. There is at least one.
    Datasets(Vec<DatasetAddress>),
}

/// The channels or flags that a name stands for, by their entry names.
pub type Matches = BTreeMap<String, Candidates>;

/// Gives the names in one data set that are wanted.
type MatchesInDataset<'a> = &'a dyn Fn(&DatasetAddress) -> Result<Vec<String>>;

/// The place that names are looked for from.
pub struct NameScope<'a> {
    pub namespace: &'a Namespace,
    pub evaluation: &'a Evaluation<'a>,
    /// The data set that the step is in, if any.
    pub dataset: Option<&'a str>,
    /// The directory that the step is taken on. None for a joined channel.
    pub loaded: Option<&'a TreeItem>,
    /// The times of what the step is taken on, as far as they are known beforehand.
    pub span: Span,
}

impl NameScope<'_> {
    /// The full view of the input's data set, if that is one recording. It then counts as the input's own file.
    pub fn own_recording(&self) -> Result<Option<Arc<CachedNode>>> {
        let Some((input, place)) = self
            .loaded
            .and_then(|item| Some((item, item.place.as_ref()?)))
        else {
            return Ok(None);
        };
        if !self
            .evaluation
            .format_of_own(&place.path.dataset)?
            .joins_one_recording()
        {
            return Ok(None);
        }
        self.namespace
            .joined_node(input, &place.dataset(), Goal::FullView)
            .map(Some)
    }

    /// The directory with such names in the input's own file, if it has one.
    fn in_own_file(&self, kind: NameKind) -> Result<Option<Arc<CachedNode>>> {
        let Some(Body::Node(node)) = self.loaded.map(|item| &item.body) else {
            return Ok(None);
        };
        let file = self.own_recording()?.or_else(|| node.data_file().cloned());
        match file.map(|file| self.child(&file, kind.directory())) {
            Some(Err(error)) if error.is_absence() => Ok(None),
            found => found.transpose(),
        }
    }

    fn input(&self) -> &TreeItem {
        self.loaded
            .expect("only a loaded input has a file of its own")
    }

    /// An entry of a directory in the input's own file.
    pub fn child(&self, directory: &Arc<CachedNode>, name: &str) -> Result<Arc<CachedNode>> {
        self.namespace.cached_child(self.input(), directory, name)
    }

    /// What a directory in the input's own file shows.
    pub fn shown_in(&self, directory: &Arc<CachedNode>) -> Result<Node> {
        Ok(self
            .namespace
            .directory(self.input(), directory)?
            .model
            .clone())
    }

    /// The listing of a directory in the input's own file.
    pub fn names_in(&self, directory: &Arc<CachedNode>) -> Result<EntryNames> {
        let mut names = EntryNames::default();
        let entries = &self.namespace.directory(self.input(), directory)?.entries;
        entries.list(0, &mut |name, _| {
            names.include_entry(name);
            ControlFlow::Continue(())
        })?;
        Ok(names)
    }

    /// The input's own data set, if it has one that may have such names.
    fn own_dataset(&self, kind: NameKind) -> Result<Vec<DatasetAddress>> {
        Ok(match self.dataset {
            Some(name) if kind.is_in(self.evaluation.format_of_own(name)?) => {
                vec![DatasetAddress::own(name)]
            }
            _ => Vec::new(),
        })
    }

    fn datasets_of_mount(&self, kind: NameKind) -> Result<Vec<DatasetAddress>> {
        self.evaluation.datasets_of_mount(kind)
    }

    fn find_in_own_file(&self, kind: NameKind, wanted: WantedName) -> Result<Matches> {
        let directory = self.in_own_file(kind)?;
        let Some(directory) =
            directory.filter(|_| wanted.dataset.is_none() && wanted.rate.is_none())
        else {
            return Ok(Matches::new());
        };
        let names = match wanted.is_pattern() {
            true => wanted.matches_in(&self.names_in(&directory)?),
            false => match self.child(&directory, wanted.name) {
                Err(error) if error.is_absence() => Vec::new(),
                found => found.map(|_| vec![wanted.name.into()])?,
            },
        };
        let in_file = |name| (name, Candidates::File(directory.clone()));
        Ok(names.into_iter().map(in_file).collect())
    }

    /// The matches in the input's own file, or else those of the first of `searches` that finds any. Each search
    /// tries the input's own data set first, and then the mount.
    fn find(
        &self,
        kind: NameKind,
        wanted: WantedName,
        searches: &[MatchesInDataset],
    ) -> Result<Matches> {
        let in_file = self.find_in_own_file(kind, wanted)?;
        if !in_file.is_empty() {
            return Ok(in_file);
        }
        for search in searches {
            for datasets in [Self::own_dataset, Self::datasets_of_mount] {
                let mut addresses = datasets(self, kind)?;
                addresses.retain(|address| wanted.allows_dataset(&address.name));
                let matches = matches_among(addresses, search)?;
                if !matches.is_empty() {
                    return Ok(matches);
                }
            }
        }
        Ok(Matches::new())
    }

    /// The channels of a data set, for questions that only concern their names.
    pub fn channel_names(&self, address: &DatasetAddress) -> Result<Box<dyn NamedChannels>> {
        self.evaluation.channels(address, Purpose::Names)
    }

    /// The name as it is wanted, if any of these files has a match.
    fn if_any_match(
        &self,
        address: &DatasetAddress,
        wanted: WantedName,
        search: Search,
    ) -> Result<Vec<String>> {
        let is_there = self
            .channel_names(address)?
            .has(&|names| wanted.matches_in(names), &search)?;
        let names = Vec::from_iter(is_there.then(|| wanted.name.into()));
        match wanted.is_pattern() {
            // The rates of a pattern's matches are checked when it is resolved.
            true => Ok(names),
            false => self.of_wanted_rate(address, wanted, names, &search),
        }
    }

    fn channels_in_few_files(&self, address: &DatasetAddress) -> Result<EntryNames> {
        let mut names = EntryNames::default();
        self.channel_names(address)?
            .add_names_to(&mut names, &Search::Few)?;
        Ok(names)
    }

    /// The channels that a name stands for in `span`. Only if no file of that time has any do other files count, and
    /// the step then finds no samples.
    ///
    /// A pattern takes the names of every file of that time. Each file is then also surveyed for what `to_survey` picks.
    pub fn find_channels(&self, text: &str, span: &Span, to_survey: Pick) -> Result<Matches> {
        let wanted = WantedName::parse(text);
        let mut matches = Matches::new();
        for reading in wanted.readings() {
            matches = self.channels_matching(reading, span, to_survey)?;
            if !matches.is_empty() {
                break;
            }
        }
        match matches.len() {
            0 => Err(self.absence(NameKind::Channels, wanted, "", &|address| {
                self.channels_in_few_files(address)
            })?),
            count if count > limits::GROUP_CHANNELS => Err(Error::no_data(format_args!(
                "{text}: its {count} channels pass the limit of {}",
                limits::GROUP_CHANNELS
            ))),
            _ => Ok(matches),
        }
    }

    fn channels_matching(
        &self,
        wanted: WantedName,
        span: &Span,
        to_survey: Pick,
    ) -> Result<Matches> {
        let kind = NameKind::Channels;
        if !wanted.is_pattern() {
            let in_few =
                |address: &_| self.if_any_match(address, wanted, Search::FewIn(span.clone()));
            let in_all =
                |address: &_| self.if_any_match(address, wanted, Search::AllIn(span.clone()));
            let at_other_times = |address: &_| self.if_any_match(address, wanted, Search::Few);
            return self.find(kind, wanted, &[&in_few, &in_all, &at_other_times]);
        }
        let in_all = |address: &DatasetAddress| {
            let mut surveyed = self.channel_names(address)?.survey(to_survey, span)?;
            surveyed.retain(|name| wanted.matches(name));
            self.of_wanted_rate(
                address,
                wanted,
                Vec::from_iter(surveyed),
                &Search::AllIn(span.clone()),
            )
        };
        let at_other_times = |address: &DatasetAddress| {
            let names = wanted.matches_in(&self.channels_in_few_files(address)?);
            self.of_wanted_rate(address, wanted, names, &Search::Few)
        };
        self.find(kind, wanted, &[&in_all, &at_other_times])
    }

    /// The channels among `names` that have the wanted rate in a data set. If no rate is wanted, all of them count.
    fn of_wanted_rate(
        &self,
        address: &DatasetAddress,
        wanted: WantedName,
        names: Vec<String>,
        search: &Search,
    ) -> Result<Vec<String>> {
        if wanted.rate.is_none() {
            return Ok(names);
        }
        let channels = self.channel_names(address)?;
        let mut kept = Vec::new();
        for name in names {
            if wanted.finds_at_rate(&*channels, &name, search)? {
                kept.push(name);
            }
        }
        Ok(kept)
    }

    /// Fails unless some file has a channel of this name, or a match of this pattern.
    pub fn require_channel(&self, text: &str) -> Result<()> {
        let wanted = WantedName::parse(text);
        for reading in wanted.readings() {
            if self.has_channel(reading)? {
                return Ok(());
            }
        }
        Err(self.absence(NameKind::Channels, wanted, "", &|address| {
            self.channels_in_few_files(address)
        })?)
    }

    fn has_channel(&self, wanted: WantedName) -> Result<bool> {
        let span = &self.span;
        let in_few = |address: &_| match *span == ALL_TIME {
            true => Ok(Vec::new()),
            false => self.if_any_match(address, wanted, Search::FewIn(span.clone())),
        };
        let at_any_time = |address: &_| self.if_any_match(address, wanted, Search::Few);
        let in_all = |address: &_| self.if_any_match(address, wanted, Search::AllIn(span.clone()));
        let matches = self.find(
            NameKind::Channels,
            wanted,
            &[&in_few, &at_any_time, &in_all],
        )?;
        Ok(!matches.is_empty())
    }

    /// The places that have a flag in `span` or, if none does, at any other time.
    pub fn find_flag(&self, text: &str, span: Option<&Span>) -> Result<Candidates> {
        let wanted = WantedName::parse(text);
        let names_in = |address: &DatasetAddress, span| {
            self.evaluation.flags(address, Purpose::Names)?.names(span)
        };
        let in_span = |address: &_| Ok(wanted.matches_in(&names_in(address, span)?));
        let at_any_time = |address: &_| Ok(wanted.matches_in(&names_in(address, None)?));
        let matches = self.find(NameKind::Flags, wanted, &[&in_span, &at_any_time])?;
        if let Some(candidates) = matches.into_values().next() {
            return Ok(candidates);
        }
        let as_channel = |address: &_| self.if_any_match(address, wanted, Search::Few);
        if !self
            .find(NameKind::Channels, wanted, &[&as_channel])?
            .is_empty()
        {
            let cause = format_args!(
                "{text}: it is a channel and no flag; write {text}=V, {text}=LOW..HIGH or {text}=bit<N>"
            );
            return Err(Error::new(ErrorKind::NotFound, cause));
        }
        let advice = format!("; {}", self.advice_on_unjoined_documents(wanted.name)?);
        let all_names = |address: &_| names_in(address, None);
        Err(self.absence(NameKind::Flags, wanted, &advice, &all_names)?)
    }

    /// The error for a name that is nowhere, with the places that were searched, `advice`, and the nearest name there.
    fn absence(
        &self,
        kind: NameKind,
        wanted: WantedName,
        advice: &str,
        names_in: &dyn Fn(&DatasetAddress) -> Result<EntryNames>,
    ) -> Result<Error> {
        let mut nearest = NearestName::to(wanted.name);
        let mut searched = Vec::new();
        if let Some(directory) = self.in_own_file(kind)? {
            nearest.consider(&self.names_in(&directory)?);
            searched.push("its own file".to_owned());
        }
        let addresses = self.datasets_of_mount(kind)?;
        for address in &addresses {
            nearest.consider(&names_in(address)?);
        }
        let (source, folder) = (self.namespace.mirror.source_name(), kind.directory());
        let kind_of_place = match kind {
            NameKind::Channels => "data set",
            NameKind::Flags => "data set or file",
        };
        searched.push(match wanted.dataset {
            Some(name) if addresses.iter().any(|address| address.name == name) => {
                format!("the data set {name}")
            }
            Some(name) => format!("{name}, which is no {kind_of_place} with {folder} in {source}"),
            None => format!(
                "{source}, by files of that time and up to {FEW_FILES} others of each data set"
            ),
        });
        let question = nearest
            .question()
            .map_or(String::new(), |own| format!("; {own}"));
        let unjoined = match (kind, self.evaluation.root()) {
            (NameKind::Channels, Some(root)) => self
                .namespace
                .remark_on_unjoined(self.evaluation.cutoff(), root)?,
            _ => String::new(),
        };
        let cause = format_args!(
            "{}: it is none of the {folder} in {}{unjoined}{advice}{question}",
            wanted.name,
            searched.join(", or in ")
        );
        Ok(Error::new(ErrorKind::NotFound, cause))
    }
}

fn matches_among(addresses: Vec<DatasetAddress>, search: MatchesInDataset) -> Result<Matches> {
    let mut holders: BTreeMap<String, Vec<DatasetAddress>> = BTreeMap::new();
    for address in addresses {
        for name in search(&address)? {
            holders.entry(name).or_default().push(address.clone());
        }
    }
    let in_datasets = |(name, addresses)| (name, Candidates::Datasets(addresses));
    Ok(holders.into_iter().map(in_datasets).collect())
}
