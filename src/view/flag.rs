//! The directory of a flag.

use std::sync::Arc;

use super::registry::VIEWS;
use gwfs_model::{FixedDirectory, Flag, Node, SizedBytes, SpanSet, spans_text};
use gwfs_runtime::Runtime;

pub fn directory(runtime: &Arc<Runtime>, flag: &Arc<Flag>) -> FixedDirectory {
    let text = |spans: &SpanSet| Node::file(SizedBytes::in_memory(spans_text(spans.spans())));
    let mut entries = FixedDirectory::default();
    entries.add("active.txt", text(&flag.active));
    entries.add("known.txt", text(&flag.known));
    for view in VIEWS {
        view.add_to(&mut entries, runtime, (view.for_flag)(runtime, flag));
    }
    entries.add_problems(&flag.problems);
    entries
}
