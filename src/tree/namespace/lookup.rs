//! The tree's side of [`Lookup`]: it fetches the channels and flags that steps name.
//!
//! If several data sets have a name at the times in question, it is refused, and `NAME@DATASET` picks one.

use std::cell::RefCell;
use std::rc::Rc;
use std::slice::from_ref;
use std::sync::Arc;

use hashbrown::HashMap;

use super::Namespace;
use super::name_scope::{Candidates, NameScope};
use super::wanted_name::{WantedName, is_trend_statistic};
use crate::all::{DatasetAddress, Evaluation, JoinPlace, Purpose};
use crate::item::TreeItem;
use crate::nodes::CachedNode;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_model::{ALL_TIME, EntryNames, Flag, GpsTime, Kind, Node, Samples, Scope, Series, Span};
use gwfs_step::{Fetch, Lookup};

/// The channels that a run of names stands for. Each has a *place*, which is its number among all of them.
#[derive(Default)]
struct Resolved {
    /// How many channels each name stands for.
    counts: Vec<usize>,
    /// The channels in the input's own file, with their places.
    in_file: Vec<(usize, Series)>,
    in_datasets: Vec<DatasetChannels>,
    /// See [`Lookup::ambiguous_matches`].
    ambiguous: Vec<String>,
}

/// The channels that one data set is asked for at once.
struct DatasetChannels {
    dataset: DatasetAddress,
    names: Vec<String>,
    places: Vec<usize>,
}

impl Resolved {
    fn add(&mut self, dataset: &DatasetAddress, name: String, place: usize) {
        match self
            .in_datasets
            .iter_mut()
            .find(|own| own.dataset == *dataset)
        {
            Some(known) => {
                known.names.push(name);
                known.places.push(place);
            }
            None => self.in_datasets.push(DatasetChannels {
                dataset: dataset.clone(),
                names: vec![name],
                places: vec![place],
            }),
        }
    }
}

/// A run of names, and the times that they are resolved for.
type Question = (Vec<String>, Span);

pub struct NameLookup<'a> {
    scope: NameScope<'a>,
    /// The joined channel that the steps are taken on, if they are.
    own_channel: Option<&'a String>,
    /// Every pass over the steps must get the same channels for the same names.
    resolved: RefCell<HashMap<Question, Rc<Resolved>>>,
}

impl<'a> NameLookup<'a> {
    /// The lookup for steps on a joined channel, whose path is `channels/NAME/STEPS`.
    pub fn on_join(
        namespace: &'a Namespace,
        evaluation: &'a Evaluation<'a>,
        place: &'a JoinPlace,
    ) -> Self {
        let scope = NameScope {
            namespace,
            evaluation,
            dataset: Some(&place.path.dataset),
            loaded: None,
            span: ALL_TIME,
        };
        Self {
            scope,
            own_channel: place.path.names.get(1),
            resolved: RefCell::default(),
        }
    }

    /// The lookup for steps on the directory `input`, which shows `shown`.
    pub fn on_loaded(
        namespace: &'a Namespace,
        evaluation: &'a Evaluation<'a>,
        input: &'a TreeItem,
        shown: &Node,
    ) -> Self {
        let span = match shown {
            Node::Series(series) => series.span(),
            Node::Group(group) => group.span(),
            _ => None,
        };
        let scope = NameScope {
            namespace,
            evaluation,
            dataset: input
                .place
                .as_ref()
                .map(|place| place.path.dataset.as_str()),
            loaded: Some(input),
            span: span.unwrap_or(ALL_TIME),
        };
        Self {
            scope,
            own_channel: None,
            resolved: RefCell::default(),
        }
    }

    fn resolve(&self, texts: &[String], span: &Span) -> Result<Rc<Resolved>> {
        let question = (texts.to_vec(), span.clone());
        if let Some(known) = self.resolved.borrow().get(&question) {
            return Ok(known.clone());
        }
        let own_channel = self.own_channel;
        let to_survey = |file_names: &EntryNames| wanted_in(file_names, texts, own_channel);
        let mut resolved = Resolved::default();
        let mut place = 0;
        for text in texts {
            let first_place = place;
            let mut refusal = None;
            for (name, candidates) in self.scope.find_channels(text, span, &to_survey)? {
                let datasets = match candidates {
                    Candidates::File(directory) => {
                        resolved
                            .in_file
                            .push((place, self.channel_in_file(&directory, &name, span)?));
                        place += 1;
                        continue;
                    }
                    Candidates::Datasets(datasets) => datasets,
                };
                match with_data(&datasets, |dataset| self.has_samples(dataset, &name, span))?[..] {
                    [] => resolved.add(&datasets[0], name, place),
                    [only] => resolved.add(only, name, place),
                    // Whoever writes a pattern seldom means the trends that it matches too.
                    ref several
                        if WantedName::parse(text).is_pattern() && is_trend_statistic(&name) =>
                    {
                        refusal.get_or_insert_with(|| ambiguity(&name, several).about(text));
                        resolved.ambiguous.push(name);
                        continue;
                    }
                    ref several if name != *text => {
                        return Err(ambiguity(&name, several).about(text));
                    }
                    ref several => return Err(ambiguity(&name, several)),
                }
                place += 1;
            }
            if let Some(refusal) = refusal.filter(|_| place == first_place) {
                return Err(refusal);
            }
            resolved.counts.push(place - first_place);
        }
        // A data file cannot change while the input is the same, but a recording of many files can.
        if !resolved.in_file.is_empty()
            && let Some(recording) = self.scope.own_recording()?
        {
            self.scope.evaluation.include(recording.origin());
        }
        let resolved = Rc::new(resolved);
        self.resolved
            .borrow_mut()
            .insert(question, resolved.clone());
        Ok(resolved)
    }

    fn has_samples(&self, dataset: &DatasetAddress, name: &String, span: &Span) -> Result<bool> {
        let windows = self
            .scope
            .channel_names(dataset)?
            .windows(from_ref(name), span)?;
        Ok(windows[0].covered_times().overlaps(span))
    }

    /// The one time series that this entry of the input's own file has in `span`.
    fn channel_in_file(
        &self,
        directory: &Arc<CachedNode>,
        name: &str,
        span: &Span,
    ) -> Result<Series> {
        let is_in_span = |part: &&Series| part.covered_times().overlaps(span);
        let channel = self.scope.child(directory, name)?;
        let mut candidates = Vec::new();
        match self.scope.shown_in(&channel)? {
            Node::Series(series) => candidates.push(Series::clone(&series)),
            Node::Piecewise(full_view) => match full_view.parts.iter().filter(is_in_span).count() {
                0 => candidates.extend(full_view.parts.first().cloned()),
                _ => candidates.extend(full_view.parts.iter().filter(is_in_span).cloned()),
            },
            // A diagnostics document has a directory for each channel, with its time series among its spectra.
            _ => {
                let names = self.scope.names_in(&channel)?;
                for name in (0..names.len()).map(|number| names.get(number)) {
                    let quantity = self.scope.child(&channel, name)?;
                    if quantity.node.kind() == Kind::Directory
                        && let Node::Series(series) = self.scope.shown_in(&quantity)?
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

    /// The data set that knows the flag in `span` or, if none does, the data set in which the flag is active then.
    fn dataset_of_flag<'d>(
        &self,
        name: &str,
        datasets: &'d [DatasetAddress],
        span: &Span,
    ) -> Result<&'d DatasetAddress> {
        let flag_in = |dataset: &DatasetAddress| {
            self.scope
                .evaluation
                .flags(dataset, Purpose::Names)?
                .flag(name, span)
        };
        let mut choices = with_data(datasets, |dataset| {
            Ok(flag_in(dataset)?.known.overlaps(span))
        })?;
        if choices.is_empty() {
            choices = with_data(datasets, |dataset| {
                Ok(flag_in(dataset)?.active.overlaps(span))
            })?;
        }
        match choices[..] {
            [] => Ok(&datasets[0]),
            [only] => Ok(only),
            ref several => Err(ambiguity(name, several)),
        }
    }
}

/// The channels of a file that any of `texts` stands for, and the input's own.
fn wanted_in(
    file_names: &EntryNames,
    texts: &[String],
    own_channel: Option<&String>,
) -> Vec<String> {
    let wanted = texts.iter().map(|text| WantedName::parse(text));
    let wanted = wanted.flat_map(WantedName::readings);
    let mut names = Vec::from_iter(wanted.flat_map(|own| own.matches_in(file_names)));
    names.extend(
        own_channel
            .filter(|own| file_names.position(own).is_some())
            .cloned(),
    );
    names.sort_unstable();
    names.dedup();
    names
}

/// The data sets for which `has_data` holds. If there is only one data set, it is the choice anyway, and is not read.
fn with_data(
    datasets: &[DatasetAddress],
    has_data: impl Fn(&DatasetAddress) -> Result<bool>,
) -> Result<Vec<&DatasetAddress>> {
    let mut choices = Vec::new();
    for dataset in datasets {
        if datasets.len() == 1 || has_data(dataset)? {
            choices.push(dataset);
        }
    }
    Ok(choices)
}

/// The error for a name that several data sets have at the times in question.
fn ambiguity(name: &str, choices: &[&DatasetAddress]) -> Error {
    let choices = Vec::from_iter(
        choices
            .iter()
            .map(|dataset| format!("{name}@{}", dataset.name)),
    );
    let cause = format_args!(
        "{name}: several data sets have it at these times; write one of {}",
        choices.join(", ")
    );
    Error::new(ErrorKind::NotFound, cause)
}

impl Lookup for NameLookup<'_> {
    fn prepare(&self, texts: &[String], requested: &Span) -> Result<()> {
        let resolved = self.resolve(texts, requested)?;
        let own_dataset = self.scope.dataset.map(DatasetAddress::own);
        // In any other data set, the channels are surveyed together when their windows are taken.
        for wanted in resolved
            .in_datasets
            .iter()
            .filter(|own| Some(&own.dataset) == own_dataset.as_ref())
        {
            let mut names = wanted.names.clone();
            names.extend(self.own_channel.cloned());
            self.scope
                .channel_names(&wanted.dataset)?
                .prepare(&names, requested)?;
        }
        Ok(())
    }

    fn channels(
        &self,
        texts: &[String],
        requested: &Span,
        fetch: Fetch,
    ) -> Result<Vec<Vec<Series>>> {
        let resolved = self.resolve(texts, requested)?;
        let mut found = resolved.in_file.clone();
        for DatasetChannels {
            dataset,
            names,
            places,
        } in &resolved.in_datasets
        {
            let fetched = match fetch {
                Fetch::Templates => self
                    .scope
                    .channel_names(dataset)?
                    .templates(names, requested)?,
                Fetch::Windows(span) => self
                    .scope
                    .evaluation
                    .channels(dataset, Purpose::Data)?
                    .windows(names, span)?,
            };
            for (mut channel, place) in fetched.into_iter().zip(places) {
                let facts = &mut channel.description_mut().facts;
                facts.set(Scope::Channel, "found_in", dataset.name.as_str());
                found.push((*place, channel));
            }
        }
        found.sort_by_key(|(place, _)| *place);
        let mut in_order = found.into_iter().map(|(_, channel)| channel);
        let mut by_name = Vec::new();
        for count in &resolved.counts {
            by_name.push(in_order.by_ref().take(*count).collect());
        }
        Ok(by_name)
    }

    fn ambiguous_matches(&self, texts: &[String], requested: &Span) -> Result<Vec<String>> {
        Ok(self.resolve(texts, requested)?.ambiguous.clone())
    }

    fn end_of_channels(&self, texts: &[String], requested: &Span) -> Result<GpsTime> {
        let resolved = self.resolve(texts, requested)?;
        let in_file = resolved
            .in_file
            .iter()
            .filter_map(|(_, channel)| channel.span());
        let mut end = in_file
            .map(|span| span.end)
            .fold(GpsTime::MAX, GpsTime::min);
        for DatasetChannels { dataset, names, .. } in &resolved.in_datasets {
            end = end.min(
                self.scope
                    .evaluation
                    .channels(dataset, Purpose::Data)?
                    .end(names)?,
            );
        }
        Ok(end)
    }

    fn flag(&self, text: &str, span: &Span) -> Result<Arc<Flag>> {
        if let Some(flag) = self.scope.flag_of_named_file(text)? {
            return Ok(flag);
        }
        let name = WantedName::parse(text).name;
        match self.scope.find_flag(text, Some(span))? {
            Candidates::File(directory) => {
                match self.scope.shown_in(&self.scope.child(&directory, name)?)? {
                    Node::Flag(flag) => Ok(flag),
                    _ => Err(Error::not_found(name)),
                }
            }
            Candidates::Datasets(datasets) => {
                let dataset = self.dataset_of_flag(name, &datasets, span)?;
                let flags = self.scope.evaluation.flags(dataset, Purpose::Data)?;
                flags.flag(name, span).map(Arc::new)
            }
        }
    }

    fn end_of_flag(&self, text: &str, requested: &Span) -> Result<GpsTime> {
        if self.scope.flag_of_named_file(text)?.is_some() {
            return Ok(GpsTime::MAX);
        }
        let Candidates::Datasets(datasets) = self.scope.find_flag(text, Some(requested))? else {
            return Ok(GpsTime::MAX);
        };
        let dataset = self.dataset_of_flag(WantedName::parse(text).name, &datasets, requested)?;
        self.scope.evaluation.flags(dataset, Purpose::Data)?.end()
    }

    fn require_channel(&self, name: &str) -> Result<()> {
        self.scope.require_channel(name)
    }

    fn require_flag(&self, name: &str) -> Result<()> {
        match self.scope.flag_of_named_file(name)? {
            Some(_) => Ok(()),
            None => self.scope.find_flag(name, None).map(drop),
        }
    }

    fn share(&self, key: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>> {
        self.scope
            .evaluation
            .share(digest((self.own_channel, key)), samples)
    }
}
