//! The data sets of RAW files: a numbered sequence, which is one recording, and the nodes of a scan.

use std::sync::Arc;

use super::observation::Observation;
use super::recording::Recording;
use super::scan::Scan;
use super::sequences::{NodeFiles, by_node, sort_by_number};
use super::walk::{RawFile, walk};
use super::{nodes, scan_folder};
use crate::base::error::Result;
use crate::join::{self, MemberSpans, Members, Shortfalls, catch_unusable};
use crate::model::{Json, Node, object};

/// The files of one stem. They are one recording, unless each node has a folder.
pub fn one_stem(members: &Arc<dyn Members>) -> Result<Node> {
    let mut nodes = by_node(&**members)?;
    if nodes.len() > 1 {
        let name = nodes[0].stem.clone();
        return join_nodes(members, &name, nodes);
    }
    let mut spans = vec![None; members.len()];
    let recording = read_sequence(&**members, nodes.remove(0).members, &mut spans)?;
    let mut folder = join::coverage_folder(members, move || Ok(spans.clone()));
    scan_folder::add_entries(
        &mut folder,
        &Arc::new(Scan::of_recording(&recording)),
        Json::new(),
    );
    folder.add_problems(&recording.problems);
    made_from_all(&**members, folder.into())
}

/// The files of the stems `blc<node>_STEM`.
pub fn named_nodes(members: &Arc<dyn Members>) -> Result<Node> {
    let nodes = by_node(&**members)?;
    let name = nodes::scan_stem(&nodes[0].stem).expect("only nodes are joined so");
    join_nodes(members, &String::from(name), nodes)
}

fn join_nodes(members: &Arc<dyn Members>, name: &str, nodes: Vec<NodeFiles>) -> Result<Node> {
    let mut spans = vec![None; members.len()];
    let mut problems = members.left_out().clone();
    let mut padding_refusal = problems.first().cloned();
    let mut recordings = Vec::new();
    for node in nodes {
        match catch_unusable(read_sequence(&**members, node.members, &mut spans))? {
            Ok(recording) => {
                problems.extend(&recording.problems);
                recordings.push(recording);
            }
            Err(error) => {
                padding_refusal.get_or_insert_with(|| error.clone());
                problems.push(error);
            }
        }
    }
    if recordings.is_empty() {
        problems.require_none()?;
    }
    let mut joined = nodes::join(name, &recordings, &mut problems)?;
    joined.scan.padding_refusal = padding_refusal.or(joined.scan.padding_refusal);
    let stems: Vec<&str> = joined
        .scan
        .shares
        .iter()
        .map(|share| share.recording.stem())
        .collect();
    let more = object!("nodes": stems, "overlaps": joined.overlaps);
    let mut folder = join::coverage_folder(members, move || Ok(spans.clone()));
    scan_folder::add_entries(&mut folder, &Arc::new(joined.scan), more);
    folder.add_problems(&problems);
    made_from_all(&**members, folder.into())
}

fn made_from_all(members: &dyn Members, node: Node) -> Result<Node> {
    Ok(node.made_from(join::pin_all(members, &Vec::from_iter(0..members.len()))?))
}

/// Also notes in `spans` what each of the `own` members covers.
fn read_sequence(
    members: &dyn Members,
    mut own: Vec<usize>,
    spans: &mut MemberSpans,
) -> Result<Arc<Recording>> {
    sort_by_number(members, &mut own);
    let walk_member =
        |&member: &usize| catch_unusable(members.source(member).and_then(|source| walk(&source)));
    let walks = members.runtime().map_io(&own, walk_member)?;
    let mut shortfalls = Shortfalls::new(members);
    let mut files = Vec::new();
    let mut block_owners = Vec::new();
    for (&member, file) in own.iter().zip(walks) {
        let file = file.and_then(|file| require_same_observation(file, files.last()));
        if let Some(file) = shortfalls.note_if_unusable(member, file) {
            block_owners.resize(block_owners.len() + file.blocks.len(), member);
            files.push(file);
        }
    }
    if files.is_empty() {
        shortfalls.problems.require_none()?;
    }
    let padding_refusal = shortfalls.padding_refusal();
    let recording = Recording::new(files, shortfalls.problems, padding_refusal)?;
    for (number, owner) in block_owners.into_iter().enumerate() {
        if let Some(own) = recording.span_of_block(number) {
            let span = spans[owner].get_or_insert(own.clone());
            *span = span.start.min(own.start)..span.end.max(own.end);
        }
    }
    Ok(recording)
}

/// A file goes on from the last header of the one before, since a telescope may still be settling at its first.
fn require_same_observation(file: RawFile, before: Option<&RawFile>) -> Result<RawFile> {
    let differs_from = |earlier: &Observation| file.observations[0].difference_from(earlier);
    let Some([first, last]) = before.map(|before| &before.observations) else {
        return Ok(file);
    };
    match differs_from(first).and(differs_from(last)) {
        None => Ok(file),
        Some(difference) => Err(file.first.damaged(format_args!(
            "its {difference} is not that of the file before; it is left out of the data set"
        ))),
    }
}
