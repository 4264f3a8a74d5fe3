//! The frames of a file that holds several channels.
//!
//! Wherever one channel needs a new frame, all get one. Within a frame each has its own offset, since a slow channel need
//! not have a sample at the frame's start. If it has none in all of the frame, it is absent from that.

use std::collections::BTreeSet;

use super::native::PlannedFrame;
use gwfs_model::{GpsTime, Series, Span};

pub struct SharedFrame {
    pub start: GpsTime,
    pub duration: f64,
    /// Each channel's share of the frame, with the number of the channel, in order.
    pub parts: Vec<(usize, PlannedFrame)>,
}

impl SharedFrame {
    fn of(channel: usize, part: PlannedFrame) -> Self {
        Self {
            start: part.start,
            duration: part.duration,
            parts: vec![(channel, part)],
        }
    }
}

/// `plans` has the frames that each channel would have alone. If there are several, all are evenly sampled.
pub fn shared_frames(channels: &[Series], mut plans: Vec<Vec<PlannedFrame>>) -> Vec<SharedFrame> {
    if channels.len() == 1 {
        let frames = plans.remove(0).into_iter();
        return frames.map(|part| SharedFrame::of(0, part)).collect();
    }
    let cuts = cuts_within_runs(channels, &plans);
    let mut parts = Vec::new();
    for (number, (channel, plan)) in channels.iter().zip(&plans).enumerate() {
        for whole in plan {
            parts.extend(cut_at(&cuts, channel, whole).map(|part| (number, part)));
        }
    }
    parts.sort_by_key(|(_, part)| part.start);

    let mut frames: Vec<SharedFrame> = Vec::new();
    let mut frame_counts = vec![0; channels.len()];
    for (number, part) in parts {
        let is_in_last = frame_counts[number] == frames.len();
        match frames.last_mut() {
            Some(last)
                if !is_in_last
                    && part.start.since(last.start) < last.duration
                    && !is_cut_off(&cuts, last, &part) =>
            {
                last.duration = last
                    .duration
                    .max(part.start.since(last.start) + part.duration);
                last.parts.push((number, part));
            }
            last => {
                // The last sample of a slow channel may last beyond its frame, but frames must not overlap.
                if let Some(last) = last {
                    last.duration = last.duration.min(part.start.since(last.start));
                }
                frames.push(SharedFrame::of(number, part));
            }
        }
        frame_counts[number] = frames.len();
    }
    for frame in &mut frames {
        frame.parts.sort_by_key(|(number, _)| *number);
    }
    frames
}

/// Makes the first frame start and the last one end with `extent`, in which every sample starts.
pub fn fit_to(frames: &mut [SharedFrame], extent: &Span) {
    if let Some(first) = frames.first_mut() {
        first.duration += first.start.since(extent.start);
        first.start = extent.start;
    }
    if let Some(last) = frames.last_mut() {
        last.duration = extent.end.since(last.start);
    }
}

fn is_cut_off(cuts: &BTreeSet<GpsTime>, frame: &SharedFrame, part: &PlannedFrame) -> bool {
    cuts.range(..=part.start)
        .next_back()
        .is_some_and(|cut| *cut > frame.start)
}

/// The times at which any channel begins a frame though it has no gap.
fn cuts_within_runs(channels: &[Series], plans: &[Vec<PlannedFrame>]) -> BTreeSet<GpsTime> {
    let mut cuts = BTreeSet::new();
    for (channel, plan) in channels.iter().zip(plans) {
        let time = channel.sampled().expect("it is evenly sampled");
        let is_within_run = |frame: &&PlannedFrame| {
            time.runs_from(frame.rows.start)[0].first_row < frame.rows.start
        };
        cuts.extend(plan.iter().filter(is_within_run).map(|frame| frame.start));
    }
    cuts
}

fn cut_at(
    cuts: &BTreeSet<GpsTime>,
    channel: &Series,
    whole: &PlannedFrame,
) -> impl Iterator<Item = PlannedFrame> {
    let time = channel.sampled().expect("it is evenly sampled");
    let inside = cuts.range(time.span_of(whole.rows.clone()));
    let mut edges = vec![whole.rows.start];
    edges.extend(inside.map(|cut| {
        time.rows_before(*cut)
            .clamp(whole.rows.start, whole.rows.end)
    }));
    edges.push(whole.rows.end);
    edges.dedup();
    (1..edges.len()).map(move |number| {
        let rows = edges[number - 1]..edges[number];
        PlannedFrame {
            start: time.span_of(rows.clone()).start,
            duration: (rows.end - rows.start) as f64 / time.interval.rate(),
            rows,
        }
    })
}
