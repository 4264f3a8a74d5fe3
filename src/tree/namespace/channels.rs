//! `@channels`: the channels of all data sets, by their names alone.
//!
//! It joins nothing itself. It asks each data set whether it has a channel, picks one, and hands the look-up to that
//! one's join. So nothing here is ever spliced from two.

use std::cmp::Reverse;
use std::sync::Arc;

use serde_json::Value;

use super::joined::{dataset_place, place_in};
use super::wanted_name::WantedName;
use super::{Names, Namespace};
use crate::all::{DatasetAddress, Goal, JoinPath, NameKind, Purpose};
use crate::fingerprint::INFO;
use crate::item::{Body, ChannelPath, TreeItem};
use crate::mirror::SourceEntry;
use crate::nodes::CachedNode;
use crate::reserved::ALL;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_base::text::printable_json;
use gwfs_dataset::{CHANNELS_TSV, CHANNELS_TSV_HEADER, ERRORS, FEW_FILES, NamedChannels, Search};
use gwfs_model::{
    ConcatenatedSamples, EntryNames, Kind, NearestName, Node, SizedBytes, Span, computed, object,
};
use gwfs_slice::{Name, Slice};
use gwfs_step::{Stage, unknown_word};
use gwfs_view::help;

/// The lengths that are tried for the examples in help.txt. They suit fast channels, short files and minute trends.
const SECONDS_OF_EXAMPLES: [u32; 4] = [4, 1, 600, 60];

/// A data set that has the channel.
struct ChannelHolder {
    dataset: String,
    /// The channel's directory in that data set, or that of its steps.
    directory: TreeItem,
}

impl Namespace {
    fn consult<T>(
        &self,
        item: &TreeItem,
        top: &Arc<SourceEntry>,
        dataset: &str,
        ask: impl Fn(&dyn NamedChannels) -> Result<T>,
    ) -> Result<T> {
        let address = DatasetAddress::own(dataset);
        self.joins
            .consult(self.joins.archive(Some(top), item.cutoff), |evaluation| {
                ask(&*evaluation.channels(&address, Purpose::Names)?)
            })
    }

    fn datasets_below(&self, item: &TreeItem, top: &Arc<SourceEntry>) -> Result<Vec<String>> {
        let catalogs = &self.joins.catalogs;
        Ok(catalogs
            .datasets_holding(top, NameKind::Channels, item.cutoff)?
            .names)
    }

    pub(crate) fn channel_names(
        &self,
        item: &TreeItem,
        top: &Arc<SourceEntry>,
    ) -> Result<EntryNames> {
        let names = parking_lot::Mutex::new(EntryNames::default());
        for dataset in self.datasets_below(item, top)? {
            let add = |channels: &dyn NamedChannels| {
                channels.add_names_to(&mut names.lock(), &Search::Indexed)
            };
            self.consult(item, top, &dataset, add)?;
        }
        Ok(names.into_inner())
    }

    pub(super) fn channels_child(
        &self,
        parent: &TreeItem,
        top: &Arc<SourceEntry>,
        name: &str,
    ) -> Result<TreeItem> {
        if name == CHANNELS_TSV {
            return self.channels_tsv(parent, top);
        }
        if let Some(errors) = self.left_out_as(parent, top, name)? {
            return Ok(errors);
        }
        // Shells and file managers probe for such names in every directory.
        if name.starts_with('.') || name == ERRORS {
            return Err(Error::not_found(name));
        }
        // A channel's own name may have an `@`, or end as that of a trend does.
        let mut readings = vec![WantedName::literally(name)];
        let qualified = WantedName::parse(name);
        let qualified = qualified.as_trend().unwrap_or(qualified);
        readings.extend((qualified.name != name).then_some(qualified));
        let datasets = self.datasets_below(parent, top)?;
        for wanted in readings {
            let path = ChannelPath {
                top: top.clone(),
                names: vec![wanted.name.into()],
                dataset: wanted.dataset.map(String::from),
                rate: wanted.rate,
                ranking: Arc::default(),
            };
            for search in [Search::Few, Search::Indexed] {
                for dataset in &datasets {
                    if self.dataset_has(parent, &path, dataset, &search)? {
                        return Ok(parent.child_with_body(Body::Channel(Arc::new(path))));
                    }
                }
            }
        }
        let names = self.channel_names(parent, top)?;
        let mut nearest = NearestName::to(qualified.name);
        nearest.consider(&names);
        let advice = match (names.position(qualified.name), nearest.question()) {
            (Some(_), _) => format!(
                "; {CHANNELS_TSV} has the data sets and rates of {}",
                qualified.name
            ),
            (None, Some(question)) => format!("; {question}"),
            (None, None) => String::new(),
        };
        let unjoined = self.remark_on_unjoined(parent.cutoff, top)?;
        let cause = format_args!(
            "{name}: there is no such channel in {}{unjoined}{advice}",
            self.files_looked_at()
        );
        Err(Error::new(ErrorKind::NotFound, cause))
    }

    fn files_looked_at(&self) -> String {
        let few = format!("up to {FEW_FILES} files of each data set");
        match self.runtime().index() {
            Some(_) => format!("{few}, and those that are indexed"),
            None => few,
        }
    }

    /// The rows of each data set's channels.tsv in turn.
    fn channels_tsv(&self, parent: &TreeItem, top: &Arc<SourceEntry>) -> Result<TreeItem> {
        let header_len = CHANNELS_TSV_HEADER.len() as u64;
        let mut text = ConcatenatedSamples::default();
        text.push_bytes(CHANNELS_TSV_HEADER.into());
        let mut item = parent.snapshot_child(Vec::new());
        item.modified = parent.modified;
        for dataset in self.datasets_below(parent, top)? {
            let place = dataset_place(parent, top, &dataset).child(CHANNELS_TSV);
            let node = self.joined_node(parent, &place, Goal::Entry)?;
            let Node::File(own) = node.node.clone() else {
                return Err(Error::changed(dataset));
            };
            item.content_version = digest((item.content_version, &dataset, node.origin().version));
            item.modified = item.modified.max(node.origin().modified);
            let len = own.len()? - header_len;
            text.push(
                computed(1, move |offset, out| own.read(header_len + offset, out)),
                len,
            );
        }
        item.body = Body::Snapshot(Arc::new(SizedBytes::from(text)));
        Ok(item)
    }

    pub(crate) fn datasets_having(
        &self,
        item: &TreeItem,
        channel: &ChannelPath,
    ) -> Result<Vec<String>> {
        let mut having = Vec::new();
        for dataset in self.datasets_below(item, &channel.top)? {
            if self.dataset_has(item, channel, &dataset, &Search::Indexed)? {
                having.push(dataset);
            }
        }
        Ok(having)
    }

    fn dataset_has(
        &self,
        item: &TreeItem,
        channel: &ChannelPath,
        dataset: &str,
        search: &Search,
    ) -> Result<bool> {
        let wanted = wanted_by(channel);
        let has_it = |channels: &dyn NamedChannels| match wanted.rate {
            None => has_channel(channels, wanted.name, search),
            Some(_) => wanted.finds_at_rate(channels, wanted.name, search),
        };
        Ok(wanted.allows_dataset(dataset) && self.consult(item, &channel.top, dataset, has_it)?)
    }

    pub(super) fn channel_child(
        &self,
        parent: &TreeItem,
        channel: &ChannelPath,
        name: &str,
    ) -> Result<TreeItem> {
        if let [own_name] = &channel.names[..] {
            if name == INFO {
                let datasets = self.datasets_having(parent, channel)?;
                let info = object!("name": own_name, "datasets": datasets, "based_on": self.files_looked_at());
                return Ok(parent
                    .snapshot_child((printable_json(&Value::Object(info)) + "\n").into_bytes()));
            }
            if name == help::NAME {
                return self.channel_help(parent, channel);
            }
            let is_dataset = self
                .datasets_below(parent, &channel.top)?
                .iter()
                .any(|own| own == name);
            if is_dataset && self.dataset_has(parent, channel, name, &Search::Indexed)? {
                let target = format!("../../{ALL}/{name}/channels/{own_name}");
                let link = CachedNode::link(self.runtime(), Node::Link(target));
                return Ok(parent.child_with_body(Body::Node(link)));
            }
        }
        match Name::parse(name)? {
            Name::Slice(slice) => self.covering_slice(parent, channel, &slice),
            Name::Last(_) => self.link_to_newest(parent, channel, name),
            _ => self.step_or_view(parent, channel, name),
        }
    }

    /// The help of a channel. Its examples are of the newest data, since finding those takes only the last files.
    fn channel_help(&self, parent: &TreeItem, channel: &ChannelPath) -> Result<TreeItem> {
        let datasets = self.datasets_having(parent, channel)?;
        let mut sample = None;
        for seconds in SECONDS_OF_EXAMPLES {
            let newest = || {
                let link = self.channel_child(parent, channel, &format!("last={seconds}"))?;
                let name = link.link_target().expect("last= is a link").to_owned();
                let slice = self.channel_child(parent, channel, &name)?;
                Ok(slice.node().cloned().map(|node| (name, node)))
            };
            // Another length may suit the channel, and the help can do without examples.
            sample = help::catch_refusal(newest())?.ok().flatten();
            if sample.is_some() {
                break;
            }
        }
        let sample = sample.as_ref().map(|(name, node)| (name.as_str(), node));
        let text = help::of_named_channel(self.runtime(), &channel.names[0], &datasets, sample)?;
        Ok(parent.snapshot_child(text))
    }

    /// The data sets that have the channel, the best first: by the highest rate, and then by the fewest channels in a
    /// file, which are the quickest to read. Files of the time `span` are looked at first.
    fn ranking(
        &self,
        item: &TreeItem,
        channel: &ChannelPath,
        span: Option<&Span>,
    ) -> Result<Vec<String>> {
        let (top, wanted) = (&channel.top, wanted_by(channel));
        let mut datasets = self.datasets_below(item, top)?;
        datasets.retain(|dataset| wanted.allows_dataset(dataset));
        let sighting_in = |dataset: &String, searches: &[Search]| {
            for search in searches {
                if let Some(sighting) =
                    self.consult(item, top, dataset, |own| own.sighting(wanted.name, search))?
                    && wanted.allows_rate(sighting.rate)
                {
                    return Ok(Some((dataset.clone(), sighting)));
                }
            }
            Ok(None)
        };
        let searches = Vec::from_iter(
            span.cloned()
                .map(Search::FewIn)
                .into_iter()
                .chain([Search::Few]),
        );
        let found = self
            .runtime()
            .map_lookups(&datasets, |dataset| sighting_in(dataset, &searches))?;
        let mut found = Vec::from_iter(found.into_iter().flatten());
        if found.is_empty() {
            for dataset in &datasets {
                found.extend(sighting_in(dataset, &[Search::Indexed])?);
            }
        }
        found.sort_by(|(_, a), (_, b)| {
            b.rate
                .total_cmp(&a.rate)
                .then(a.channels_in_file.cmp(&b.channels_in_file))
        });
        Ok(found.into_iter().map(|(dataset, _)| dataset).collect())
    }

    /// The directory of the channel, with its steps, in each data set of the [ranking](Self::ranking).
    fn holders(
        &self,
        item: &TreeItem,
        channel: &ChannelPath,
        span: Option<&Span>,
    ) -> Result<Vec<ChannelHolder>> {
        let ranking = match span {
            Some(_) => &self.ranking(item, channel, span)?,
            None => channel
                .ranking
                .get_or_make(|| self.ranking(item, channel, None))?,
        };
        let holder = |dataset: &String| {
            let others = ranking.iter().filter(|other| *other != dataset);
            let path = JoinPath {
                depth: item.depth - channel.names.len(),
                dataset: dataset.clone(),
                names: [&["channels".into()], &channel.names[..]].concat(),
                other_datasets: Some(others.cloned().collect()),
            };
            let directory = TreeItem {
                body: Body::Joined,
                place: Some(place_in(item, &channel.top, Arc::new(path))),
                ..item.clone()
            };
            let dataset = dataset.clone();
            ChannelHolder { dataset, directory }
        };
        Ok(ranking.iter().map(holder).collect())
    }

    /// The first holder's that is complete. If the slice has an open end or needs padding, that with the most data.
    fn covering_slice(
        &self,
        parent: &TreeItem,
        channel: &ChannelPath,
        slice: &Slice,
    ) -> Result<TreeItem> {
        let has_both_ends = slice.has_both_ends();
        let span = has_both_ends.then(|| slice.reach());
        let mut refusals = Refusals::default();
        let mut incomplete = Vec::new();
        for holder in self.holders(parent, channel, span.as_ref())? {
            let outcome = self.step(&holder.directory, slice.name().as_ref(), Names::Recent);
            let Some(item) = refusals.note(&holder, outcome)? else {
                continue;
            };
            let series = match item.node() {
                Some(Node::Series(series)) => series,
                Some(Node::Group(group)) => &group.channels[0],
                _ => return Ok(item),
            };
            if has_both_ends && !series.is_padded() {
                return Ok(item);
            }
            let start = series.span().map(|span| span.start);
            incomplete.push(((Reverse(series.recorded_nanos()), start), item));
        }
        // What a damaged file holds must not pass for a gap or an end.
        let best = incomplete.into_iter().min_by_key(|(merit, _)| *merit);
        match best.filter(|_| !refusals.has_damage()) {
            Some((_, item)) => Ok(item),
            None if refusals.has_damage() => Err(refusals.into_error(slice.name())),
            None => Err(self
                .only_nearest(refusals, parent, channel, slice)?
                .into_error(slice.name())),
        }
    }

    /// The refusal of the data set whose files are nearest to a slice. An archive may have one for each of many years.
    fn only_nearest(
        &self,
        refusals: Refusals,
        item: &TreeItem,
        channel: &ChannelPath,
        slice: &Slice,
    ) -> Result<Refusals> {
        let mut by_distance = Vec::new();
        for refusal in refusals.0 {
            let distance = self.joins.catalogs.distance_of(
                &channel.top,
                &refusal.0,
                &slice.reach(),
                item.cutoff,
            )?;
            by_distance.push((distance, refusal));
        }
        let nearest = by_distance
            .into_iter()
            .min_by_key(|(distance, _)| *distance);
        Ok(Refusals(Vec::from_iter(
            nearest.map(|(_, refusal)| refusal),
        )))
    }

    /// The link for `last=`. It leads to the newest stretch that one data set has in full. Only stretches that overlap
    /// the very newest count, so that a gap never sends the link to the data of another year.
    fn link_to_newest(
        &self,
        parent: &TreeItem,
        channel: &ChannelPath,
        name: &str,
    ) -> Result<TreeItem> {
        let mut refusals = Refusals::default();
        let mut links = Vec::new();
        for holder in self.holders(parent, channel, None)? {
            let outcome = self.step(&holder.directory, name.as_ref(), Names::Recent);
            if let Some(link) = refusals.note(&holder, outcome)?
                && let Some(target) = link.link_target()
                && let Some(slice) = Name::parse(target)?.slice()
            {
                links.push((slice, link));
            }
        }
        links.sort_by_key(|(slice, _)| Reverse(slice.reach().end));
        let Some(newest_start) = links.first().map(|(slice, _)| slice.reach().start) else {
            return Err(refusals.into_error(name));
        };
        links.retain(|(slice, _)| slice.reach().end > newest_start);
        for (slice, link) in links.iter().filter(|_| links.len() > 1) {
            match self.covering_slice(parent, channel, slice) {
                Err(error) if error.kind() == ErrorKind::NoData => {}
                // Whoever follows the link meets any other failure.
                _ => return Ok(link.clone()),
            }
        }
        Ok(links.swap_remove(0).1)
    }

    fn step_or_view(
        &self,
        parent: &TreeItem,
        channel: &ChannelPath,
        name: &str,
    ) -> Result<TreeItem> {
        let mut below = channel.clone();
        below.names.push(name.into());

        let step = parent.child_with_body(Body::Channel(Arc::new(below)));

        let mut refusals = Refusals::default();
        for holder in self.holders(parent, channel, None)? {
            let Some(part) = refusals.note(&holder, self.part(&holder.directory, name))? else {
                continue;
            };
            if let Some(part) = part {
                // It is one of the files of `frames=`.
                if part.kind() == Kind::File {
                    return Ok(part);
                }

                return Ok(step);
            }
            if channel.names.len() == 1 && Stage::parse(&Name::parse(name)?)?.is_none() {
                return Err(absence_in_channel(name));
            }
            let full_view = self.full_view(&holder.directory)?;
            return self.step(&full_view, name.as_ref(), Names::Recent);
        }
        Err(refusals.into_error(name))
    }

    /// What a step on a channel lists. It is that of the best data set that can take the step.
    pub(crate) fn full_view_of_step(
        &self,
        item: &TreeItem,
        channel: &ChannelPath,
    ) -> Result<TreeItem> {
        let mut refusals = Refusals::default();
        for holder in self.holders(item, channel, None)? {
            if let Some(full_view) = refusals.note(&holder, self.full_view(&holder.directory))? {
                return Ok(full_view);
            }
        }
        Err(refusals.into_error(&channel.names.join("/")))
    }
}

fn wanted_by(channel: &ChannelPath) -> WantedName<'_> {
    WantedName {
        name: &channel.names[0],
        dataset: channel.dataset.as_deref(),
        rate: channel.rate,
    }
}

fn has_channel(channels: &dyn NamedChannels, name: &str, search: &Search) -> Result<bool> {
    let pick = |names: &EntryNames| Vec::from_iter(names.position(name).map(|_| name.into()));
    channels.has(&pick, search)
}

fn absence_in_channel(name: &str) -> Error {
    if !name.starts_with("data.") && !name.ends_with(".png") {
        return unknown_word(name, &EntryNames::default());
    }
    let advice = "a channel has its data and pictures in slices, such as START..END or last=60";
    Error::new(ErrorKind::NotFound, format_args!("{name}: {advice}"))
}

/// Why each data set that was tried could not give an entry.
#[derive(Default)]
struct Refusals(Vec<(String, Error)>);

impl Refusals {
    /// A failure that may pass is handed on, so that it never decides which data set is taken.
    fn note<T>(&mut self, holder: &ChannelHolder, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(found) => Ok(Some(found)),
            Err(error)
                if error.kind() == ErrorKind::NoData
                    || error.is_damage()
                    || error.is_permanently_denied() =>
            {
                self.0.push((holder.dataset.clone(), error));
                Ok(None)
            }
            Err(failure) => Err(failure),
        }
    }

    fn has_damage(&self) -> bool {
        self.0
            .iter()
            .any(|(_, error)| error.kind() != ErrorKind::NoData)
    }

    fn into_error(self, name: &str) -> Error {
        let mut kinds = self.0.iter().map(|(_, error)| error.kind());
        let Some(kind) = kinds
            .clone()
            .find(|kind| *kind != ErrorKind::NoData)
            .or(kinds.next())
        else {
            return Error::not_found(name);
        };
        let causes = Vec::from_iter(
            self.0
                .iter()
                .map(|(dataset, error)| format!("in {dataset}, {error}")),
        );
        Error::new(
            kind,
            format_args!(
                "{name}: no one data set has all of it: {}",
                causes.join("; ")
            ),
        )
    }
}
