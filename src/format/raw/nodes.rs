//! The nodes of one scan, which record adjacent bands as `blc00_STEM`, `blc01_STEM` and so on, joined in frequency.
//! An archive may instead keep a folder for each node, with files of one name.

use std::sync::Arc;

use super::recording::Recording;
use super::scan::{GRID_TOLERANCE, NodeShare, Scan};
use super::shape::BlockShape;
use gwfs_base::error::{Problems, Result};
use gwfs_base::limits;
use gwfs_model::SkyBand;

/// `STEM`, if the name is `blc<node>_STEM`.
pub fn scan_stem(stem: &str) -> Option<&str> {
    let (node, rest) = stem.split_once('_')?;
    let (prefix, number) = node.split_at_checked(3)?;
    let is_node = prefix.eq_ignore_ascii_case("blc")
        && (1..=4).contains(&number.len())
        && number.bytes().all(|byte| byte.is_ascii_hexdigit());
    (is_node && !rest.is_empty()).then_some(rest)
}

pub struct JoinedNodes {
    pub scan: Scan,
    /// Where two nodes have the same channels.
    pub overlaps: Vec<String>,
}

/// A node that does not fit the first is left out, and told in `problems`. `nodes` are in the order of their names.
pub fn join(name: &str, nodes: &[Arc<Recording>], problems: &mut Problems) -> Result<JoinedNodes> {
    let model = match nodes.iter().find(|node| node.is_on_sky()) {
        Some(model) => model,
        None => {
            return Err(nodes[0]
                .template
                .damaged("no node has samples with times and frequencies to join by"));
        }
    };
    let mut placed = Vec::new();
    let mut left_out = Vec::new();
    for node in nodes {
        match origin_beside(model, node) {
            Ok(origin) => placed.push((origin, node)),
            Err(cause) => {
                let cause = format_args!("{cause}; its node is left out of {name}");
                let error = node.template.damaged(cause);
                problems.push(error.clone());
                left_out.push((node.template.band, error));
            }
        }
    }
    placed.sort_by_key(|(origin, _)| *origin);
    let lowest = placed[0].0;
    let mut shares: Vec<NodeShare> = Vec::new();
    let mut overlaps = Vec::new();
    for (origin, node) in placed {
        let origin = origin - lowest;
        let mut positions = origin..origin + node.shape().channels_per_antenna() as i64;
        if let Some(last) = shares.last().filter(|last| last.positions.end > origin) {
            overlaps.push(format!(
                "{} and {} overlap, and the first is taken",
                last.recording.stem(),
                node.stem()
            ));
            positions.start = last.positions.end;
        }
        if !positions.is_empty() {
            shares.push(NodeShare {
                recording: node.clone(),
                positions,
                origin,
            });
        }
    }
    let mut scan = Scan::new(name, shares);
    let may_lie_inside = |band: Option<SkyBand>| {
        band.zip(scan.whole_band()).is_none_or(|(own, whole)| {
            2.0 * (own.centre - whole.centre).abs() < own.width.abs() + whole.width.abs()
        })
    };
    let inside = left_out.into_iter().find(|(band, _)| may_lie_inside(*band));
    scan.padding_refusal = inside.map(|(_, error)| error);
    Ok(JoinedNodes { scan, overlaps })
}

/// The position of the node's first channel, counted from that of `model`.
fn origin_beside(model: &Recording, node: &Recording) -> std::result::Result<i64, &'static str> {
    let (Some(wanted), Some(own), true) = (
        model.template.channel_band(0),
        node.template.channel_band(0),
        node.is_on_sky(),
    ) else {
        return Err("it has no samples with times and frequencies");
    };
    let kind = |shape: &BlockShape| {
        (
            shape.nants,
            shape.npol,
            shape.complex,
            shape.packing,
            shape.tbin,
        )
    };
    let drift = (own.width / wanted.width - 1.0) * node.shape().channels_per_antenna() as f64;
    if kind(node.shape()) != kind(model.shape()) || drift.abs() > GRID_TOLERANCE {
        return Err("its samples or channels are of another kind than those of the other nodes");
    }
    let origin = (own.centre - wanted.centre) / wanted.width;
    if (origin - origin.round()).abs() > GRID_TOLERANCE
        || origin.abs() > limits::RAW_CHANNELS as f64
    {
        return Err("its channels do not lie on the grid of the other nodes");
    }
    if model
        .time
        .interval
        .whole_steps(model.time.runs[0].start, node.time.runs[0].start)
        .is_none()
    {
        return Err("its samples are out of step with those of the other nodes");
    }
    Ok(origin.round() as i64)
}
