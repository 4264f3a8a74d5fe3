//! The directory of a flag.

use crate::model::{FixedDirectory, Flag, Node, SizedBytes, SpanSet, spans_text};

pub fn directory(flag: &Flag) -> FixedDirectory {
    let text = |spans: &SpanSet| Node::file(SizedBytes::in_memory(spans_text(spans.spans())));
    let mut entries = FixedDirectory::default();
    entries.add("active.txt", text(&flag.active));
    entries.add("known.txt", text(&flag.known));
    entries.add_problems(&flag.problems);
    entries
}
