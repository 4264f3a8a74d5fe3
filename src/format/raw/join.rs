//! The data sets of RAW files: a numbered sequence, which is one recording, and the nodes of a scan.

use std::sync::Arc;

use super::nodes;
use super::observation::Observation;
use super::recording::Recording;
use super::scan::Scan;
use super::sequences::{NodeFiles, by_node, sort_by_number};
use super::walk::{RawFile, walk};
use gwfs_base::error::{Problems, Result};
use gwfs_base::gauge::Charge;
use gwfs_dataset::{MemberSpans, Members, Shortfalls, catch_unusable};
use gwfs_model::{Json, object};
use gwfs_storage::Source;

/// All the files of a data set, as one scan.
pub struct JoinedScan {
    pub scan: Arc<Scan>,
    /// Further keys for header.json.
    pub more: Json,
    pub spans: MemberSpans,
    /// The first file of each node, whose header stands for all the others.
    pub leading_files: Vec<usize>,
    pub problems: Problems,
}

/// The files of one stem. They are one recording, unless each node has a folder.
pub fn one_stem(members: &dyn Members) -> Result<JoinedScan> {
    let mut nodes = by_node(members)?;
    if nodes.len() > 1 {
        let name = nodes[0].stem.clone();
        return join_nodes(members, &name, nodes);
    }
    let mut found = FoundFiles::new(members);
    let recording = found.read_sequence(nodes.remove(0).members)?;
    Ok(JoinedScan {
        scan: Arc::new(Scan::of_recording(&recording)),
        more: Json::new(),
        spans: found.spans,
        leading_files: found.leading,
        problems: recording.problems.clone(),
    })
}

/// The files of the stems `blc<node>_STEM`.
pub fn named_nodes(members: &dyn Members) -> Result<JoinedScan> {
    let nodes = by_node(members)?;
    let name = nodes::scan_stem(&nodes[0].stem).expect("only nodes are joined so");
    join_nodes(members, &String::from(name), nodes)
}

fn join_nodes(members: &dyn Members, name: &str, nodes: Vec<NodeFiles>) -> Result<JoinedScan> {
    let mut found = FoundFiles::new(members);
    let mut problems = members.left_out().clone();
    let mut padding_refusal = problems.first().cloned();
    let mut recordings = Vec::new();
    for node in nodes {
        match catch_unusable(found.read_sequence(node.members))? {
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
    Ok(JoinedScan {
        scan: Arc::new(joined.scan),
        more,
        spans: found.spans,
        leading_files: found.leading,
        problems,
    })
}

/// What is kept of one file.
struct WalkedFile {
    file: RawFile,
    _charge: Charge,
}

fn walked(members: &dyn Members, member: usize) -> Result<RawFile> {
    let open = |source: &Arc<Source>| {
        let file = walk(source)?;
        let footprint = size_of::<RawFile>() + size_of_val(&file.blocks[..]);
        let _charge = source.runtime.memory.charge(footprint);
        Ok(Arc::new(WalkedFile { file, _charge }))
    };
    Ok(members.opened(member, open)?.file.clone())
}

/// What reading the sequences has shown of their files.
struct FoundFiles<'a> {
    members: &'a dyn Members,
    spans: MemberSpans,
    leading: Vec<usize>,
}

impl<'a> FoundFiles<'a> {
    fn new(members: &'a dyn Members) -> Self {
        Self {
            members,
            spans: vec![None; members.len()],
            leading: Vec::new(),
        }
    }

    fn read_sequence(&mut self, mut own: Vec<usize>) -> Result<Arc<Recording>> {
        let members = self.members;
        sort_by_number(members, &mut own);
        let walk_member = |&member: &usize| catch_unusable(walked(members, member));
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
        self.leading.extend(block_owners.first());
        for (number, owner) in block_owners.into_iter().enumerate() {
            if let Some(own) = recording.span_of_block(number) {
                let span = self.spans[owner].get_or_insert(own.clone());
                *span = span.start.min(own.start)..span.end.max(own.end);
            }
        }
        Ok(recording)
    }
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
