//! What `@info/datasets.tsv` says of a data set, besides its files.

use std::ops::Range;

use gwfs_model::SpanSet;

#[derive(Default)]
pub struct DatasetSummary {
    /// The times that the data set covers.
    pub times: SpanSet,
    /// From the lowest frequency to the highest, in hertz, for a format whose files are of a band.
    pub band: Option<Range<f64>>,
    pub detector: String,
    /// What a telescope was pointed at.
    pub source: String,
}
