//! data.sigmf-meta and data.sigmf-data: one polarisation of radio voltages as a SigMF recording.

use std::sync::Arc;

use super::Files;
use gwfs_model::{Baseband, Dtype, Json, Node, Series, SeriesKind, derived, object};

const VERSION: &str = "1.2.0";
/// A recording that does not say when it was made is shown from GPS 0, and none lasts as long as this.
const EARLIEST_SECOND: i64 = 100_000_000;

pub fn files(series: &Arc<Series>) -> Files {
    let (SeriesKind::Baseband(baseband), Some(_), true) = (
        series.kind(),
        series.sampled(),
        series.components().shape.is_empty(),
    ) else {
        return Vec::new();
    };
    let baseband = *baseband;
    let dtype = series.dtype();
    // SigMF cannot say that a band is upside down, so it is turned the right way up.
    let is_mirrored = baseband.complex && baseband.band.is_some_and(|band| band.width < 0.0);
    let samples = match is_mirrored {
        true => derived(
            series.samples(),
            dtype.size(),
            dtype.size(),
            move |input, out| conjugate(input, dtype, out),
        ),
        false => series.samples().clone(),
    };
    let data = Node::sized(series.byte_len(), samples);
    let series = series.clone();
    let meta = Node::json(move || Ok(meta(&series, baseband, is_mirrored)));
    vec![
        ("data.sigmf-meta".into(), meta),
        ("data.sigmf-data".into(), data),
    ]
}

fn conjugate(input: &[u8], dtype: Dtype, out: &mut [u8]) {
    const SIGN_BIT: u8 = 0x80;
    out.copy_from_slice(input);
    for sample in out.chunks_exact_mut(dtype.size() as usize) {
        sample[sample.len() - 1] ^= SIGN_BIT;
    }
}

fn meta(series: &Series, baseband: Baseband, is_mirrored: bool) -> Json {
    let mut description = series.title();
    if is_mirrored {
        description += "; conjugated, as the source has its band upside down";
    }
    let mut captures = Vec::new();
    for run in series.segments() {
        let mut capture = object!("core:sample_start": run.first_row);
        if let Some(band) = baseband.band.filter(|_| baseband.complex) {
            capture.insert("core:frequency".into(), band.centre.into());
        }
        if run.start.seconds() >= EARLIEST_SECOND {
            capture.insert("core:datetime".into(), run.start.utc().into());
        }
        captures.push(capture);
    }
    let kind = if baseband.complex { 'c' } else { 'r' };
    object!(
        "global": {
            "core:datatype": format!("{kind}f{}_le", 8 * series.dtype().word()),
            "core:sample_rate": series.sampled().map(|time| time.interval.rate()),
            "core:version": VERSION,
            "core:num_channels": 1,
            "core:recorder": "gwfs",
            "core:description": description,
        },
        "captures": captures,
        "annotations": [],
    )
}
