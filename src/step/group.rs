//! Groups: channels side by side, over the times that all of them share.
//!
//! Each keeps the samples whose own times lie in those. So a slow channel may start a little later than a fast one, and
//! its last sample may last longer.

use super::input::{ordered_time, require_memory_for_runs, rows_at};
use gwfs_base::error::{Error, Result};
use gwfs_model::{ChannelGroup, SampledTime, Series, SpanSet};
use gwfs_runtime::Runtime;
use gwfs_slice::Slice;

/// Padding is no sample, so its times are not shared.
pub fn over_shared_times(runtime: &Runtime, channels: Vec<Series>) -> Result<ChannelGroup> {
    let mut shared: Option<SpanSet> = None;
    for channel in &channels {
        let failure = |error: Error| error.about(channel.name());
        ordered_time(channel).map_err(failure)?;
        let own = channel.recorded_times();
        let times = shared.map_or(own.clone(), |shared| shared.within(&own));
        if times.extent().is_none() {
            return Err(failure(Error::no_samples(
                "this channel has no data at any time that the channels before it share",
            )));
        }
        shared = Some(times);
    }
    let shared = shared.expect("a group has a channel");
    require_memory_for_runs(runtime, channels.len(), &shared)?;
    let channels = channels.iter().map(|channel| only_in(channel, &shared));
    Ok(ChannelGroup {
        channels: channels.collect::<Result<_>>()?,
    })
}

fn only_in(channel: &Series, times: &SpanSet) -> Result<Series> {
    let rows = rows_at(channel, times, SampledTime::rows_in);
    if rows.is_empty() {
        return Err(Error::no_samples(format_args!(
            "{}: the times that the channels share lie between two of its samples",
            channel.name()
        )));
    }
    Ok(gwfs_slice::without_other_rows(channel, &rows))
}

/// A filter takes more from the ends of one channel than of another, and `finite` makes other gaps in each.
pub fn after_step(runtime: &Runtime, channels: Vec<Series>) -> Result<ChannelGroup> {
    if channels.len() == 1 {
        return Ok(ChannelGroup { channels });
    }
    let first = channels[0].covered_times();
    match channels[1..].iter().all(|own| own.covered_times() == first) {
        true => Ok(ChannelGroup { channels }),
        false => over_shared_times(runtime, channels),
    }
}

/// `+S` counts from the first sample of any channel, so that it is one time in all.
pub fn slice_of_group(group: &ChannelGroup, slice: &Slice) -> Result<ChannelGroup> {
    let slice = match group.span() {
        Some(span) => slice.counted_from(|| Ok(span.start))?,
        None => slice.clone(),
    };
    let channels = group.channels.iter().map(|channel| slice.apply(channel));
    Ok(ChannelGroup {
        channels: channels.collect::<Result<_>>()?,
    })
}

/// The companion of this name of each channel, such as `mean` or `calibrated`. None unless all have one.
pub fn companions_of_group(group: &ChannelGroup, name: &str) -> Option<ChannelGroup> {
    let companion = |channel: &Series| {
        let own = channel
            .companions()
            .iter()
            .find(|own| own.entry_name == name)?;
        Some(own.series.clone())
    };
    let channels = group
        .channels
        .iter()
        .map(companion)
        .collect::<Option<_>>()?;
    Some(ChannelGroup { channels })
}
