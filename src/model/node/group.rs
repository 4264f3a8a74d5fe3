//! Several channels side by side.

use super::Series;
use crate::{Span, SpanSet};

/// Each channel keeps its own rate and type. There is at least one.
#[derive(Clone)]
pub struct ChannelGroup {
    pub channels: Vec<Series>,
}

impl ChannelGroup {
    /// The times that all of them cover, padding included. It is empty if they have no time axis.
    pub fn shared_times(&self) -> SpanSet {
        let each = self.channels.iter().map(Series::covered_times);
        let shared = each.reduce(|shared, own| shared.within(&own));
        shared.expect("a group has a channel")
    }

    /// The times of the group, from the first sample of any channel to the end of the last.
    pub fn span(&self) -> Option<Span> {
        SpanSet::from_iter(self.channels.iter().filter_map(Series::span)).extent()
    }

    /// The name of the group, for titles and messages.
    pub fn name(&self) -> String {
        match &self.channels[..] {
            [first, second] => format!("{} with {}", first.name(), second.name()),
            [first, _, ..] => format!("{} with {} more", first.name(), self.channels.len() - 1),
            _ => self.channels[0].name().into(),
        }
    }

    /// The channels are computed one after another.
    pub fn working_bytes(&self) -> u64 {
        let each = self.channels.iter().map(Series::working_bytes);
        each.fold(0, u64::max)
    }
}

impl From<Series> for ChannelGroup {
    fn from(only: Series) -> Self {
        Self {
            channels: vec![only],
        }
    }
}
