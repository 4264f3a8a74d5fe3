//! The data sets of RAW files: a numbered sequence, which is one recording, and the nodes of a scan.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::recording::Recording;
use super::scan::Scan;
use super::walk::walk;
use super::{RawName, nodes, scan_folder};
use crate::base::error::Result;
use crate::join::{self, MemberSpans, Members, Shortfalls, catch_unusable};
use crate::model::{Json, Node, object};

pub fn sequence(members: &Arc<dyn Members>) -> Result<Node> {
    let mut spans = vec![None; members.len()];
    let recording = read_sequence(&**members, (0..members.len()).collect(), &mut spans)?;
    let mut folder = join::coverage_folder(members, move || Ok(spans.clone()));
    scan_folder::add_entries(
        &mut folder,
        &Arc::new(Scan::of_recording(&recording)),
        Json::new(),
    );
    folder.add_problems(&recording.problems);
    made_from_all(&**members, folder.into())
}

pub fn nodes_of_scan(members: &Arc<dyn Members>) -> Result<Node> {
    let mut by_stem: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    for member in 0..members.len() {
        let name = members.file_name(member);
        let stem = RawName::parse(&name)
            .expect("a member is named as RAW")
            .stem;
        by_stem.entry(stem.into()).or_default().push(member);
    }
    let first_stem = by_stem
        .keys()
        .next()
        .expect("a data set has a file")
        .clone();
    let mut spans = vec![None; members.len()];
    let mut problems = members.left_out().clone();
    let mut recordings = Vec::new();
    for own in by_stem.into_values() {
        match catch_unusable(read_sequence(&**members, own, &mut spans))? {
            Ok(recording) => {
                problems.extend(&recording.problems);
                recordings.push(recording);
            }
            Err(error) => problems.push(error),
        }
    }
    if recordings.is_empty() {
        problems.require_none()?;
    }
    let name = nodes::scan_stem(&first_stem).expect("only nodes are joined so");
    let joined = nodes::join(name, &recordings, &mut problems)?;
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
    own.sort_by_cached_key(|member| {
        RawName::parse(&members.file_name(*member)).and_then(|name| name.number)
    });
    let walk_member =
        |&member: &usize| catch_unusable(members.source(member).and_then(|source| walk(&source)));
    let walks = members.runtime().map_io(&own, walk_member)?;
    let mut shortfalls = Shortfalls::new(members);
    let mut files = Vec::new();
    let mut block_owners = Vec::new();
    for (&member, file) in own.iter().zip(walks) {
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
