//! What a step that names other channels or flags has asked of the archive.

use crate::model::Span;

/// The step's result holds for as long as each of these leads to the same nodes.
#[derive(Clone)]
pub enum Inquiry {
    Subject(Span),
    Channels(Vec<String>, Span),
    Flag(String, Span),
}
