//! `with=`: it puts further channels beside its input.

use std::sync::Arc;

use hashbrown::HashSet;

use super::group::over_shared_times;
use super::input::{require_time, require_true_gaps_in};
use super::lookup::{Fetch, windows_covering};
use super::{Context, Reference, Step};
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_model::{ChannelGroup, GpsTime, Series, Span, SpanSet};

/// `with=NAME`, or a run of those. Each name may be a pattern.
pub struct With(pub Vec<String>);

impl With {
    fn side_by_side(
        &self,
        context: &Context,
        input: ChannelGroup,
        added: Vec<Vec<Series>>,
    ) -> Result<ChannelGroup> {
        let span = SpanSet::from_iter([context.input_span.clone()]);
        let wanted = input.shared_times().within(&span);
        for channel in added.iter().flatten() {
            require_true_gaps_in(channel, &wanted)?;
        }
        let own_count = input.channels.len();
        let channels = joined_by(input, &self.0, added)?;
        let recorded = wanted.within(&channels[0].recorded_times());
        let gaps = gaps_of(&channels[own_count..], &channels[..own_count], &recorded);
        let ambiguous = context
            .require_lookup()?
            .ambiguous_matches(&self.0, context.requested)?;
        let mut group = over_shared_times(context.runtime, channels)?;
        // The first channel speaks for the group.
        group.channels[0].change_omissions(&|omissions| {
            omissions.channel_gaps.extend(gaps.iter().cloned());
            omissions.ambiguous_channels = [&omissions.ambiguous_channels[..], &ambiguous]
                .concat()
                .into();
        });
        Ok(group)
    }
}

impl Step for With {
    fn input_span(&self, _: &Series, output: &Span) -> Result<Span> {
        Ok(output.clone())
    }

    fn final_until(&self, context: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        let lookup = context.require_lookup()?;
        Ok(input_final.min(lookup.end_of_channels(&self.0, context.requested)?))
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        let input_name = input.name();
        let failure = |cause: Error| context.failure(&input_name, &cause);
        require_time(&input).map_err(failure)?;
        let lookup = context.require_lookup()?;
        let added = windows_covering(lookup, &self.0, context.requested, context.input_span)?;
        self.side_by_side(context, input, added).map_err(failure)
    }

    fn templates(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        let lookup = context.require_lookup()?;
        let added = lookup.channels(&self.0, context.requested, Fetch::Templates)?;
        let channels = joined_by(input, &self.0, added)?;
        Ok(ChannelGroup { channels })
    }

    fn reference(&self) -> Option<Reference<'_>> {
        Some(Reference::Channels(&self.0))
    }
}

/// Each of the `added` channels that lacks some of the `wanted` times, with those of its gaps that cost the `input` a
/// sample.
fn gaps_of(added: &[Series], input: &[Series], wanted: &SpanSet) -> Vec<(String, Arc<SpanSet>)> {
    let costs_a_sample = |gap: &Span| {
        let mut axes = input.iter().filter_map(Series::sampled);
        axes.any(|time| !time.rows_in(gap).is_empty())
    };
    let mut found = Vec::new();
    for channel in added {
        let missing = wanted.without(&channel.recorded_times());
        let gaps = SpanSet::from_iter(missing.spans().filter(costs_a_sample));
        if gaps.extent().is_some() {
            found.push((channel.name().into(), Arc::new(gaps)));
        }
    }
    found
}

/// The group with the channels in `found`, which each of `names` stands for. A pattern adds only those that are not
/// there yet.
fn joined_by(
    group: ChannelGroup,
    names: &[String],
    found: Vec<Vec<Series>>,
) -> Result<Vec<Series>> {
    let mut channels = group.channels;
    let mut taken = HashSet::<String>::from_iter(channels.iter().map(|own| own.name().into()));
    for (name, matches) in names.iter().zip(found) {
        for mut channel in matches {
            if name.contains('*') && taken.contains(channel.name()) {
                continue;
            }
            // A frame file and an HDF5 file have each name only once.
            let own = channel.name().to_owned();
            let repeats = (2..).map(|count| format!("{own}~{count}"));
            let free = [own.clone()]
                .into_iter()
                .chain(repeats)
                .find(|name| !taken.contains(name));
            let free = free.expect("there is no end of numbers");
            taken.insert(free.clone());
            channel.rename(&free);
            channels.push(channel);
        }
    }
    if channels.len() > limits::GROUP_CHANNELS {
        return Err(Error::no_data(format_args!(
            "the group's {} channels pass the limit of {}",
            channels.len(),
            limits::GROUP_CHANNELS
        )));
    }
    Ok(channels)
}
