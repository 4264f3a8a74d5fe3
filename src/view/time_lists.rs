//! The times of a series in the forms that other programs take: spans.txt and timestamps.txt.

use std::sync::Arc;

use gwfs_model::{
    Axis, ChannelGroup, GpsTime, Node, Segment, Series, SeriesKind, spans_text, timestamps_text,
};

pub fn spans(series: &Arc<Series>) -> Option<Node> {
    series.time_axis()?;
    Some(Node::text_from(series, |series| {
        Ok(Segment::spans_text(&series.segments()))
    }))
}

pub fn shared_spans(group: &Arc<ChannelGroup>) -> Option<Node> {
    group.span()?;
    Some(Node::text_from(group, |group| {
        Ok(spans_text(group.shared_times().spans()))
    }))
}

pub fn timestamps(series: &Arc<Series>) -> Option<Node> {
    block_times(series)?;
    Some(Node::text_from(series, |series| {
        Ok(timestamps_text(
            block_times(series).into_iter().flatten().copied(),
        ))
    }))
}

/// When each SFT starts. None for any other series, and for one with padding, which is no SFT.
pub fn block_times(series: &Series) -> Option<&[GpsTime]> {
    match (series.kind(), &series.axes()[0]) {
        (SeriesKind::FourierBins { .. }, Axis::Stamps(stamps)) => Some(&stamps.times),
        (SeriesKind::FourierBins { .. }, Axis::Grid(_)) => Some(series.epoch().as_slice()),
        _ => None,
    }
}
