//! The directory of a channel that is no single array. It has no data of its own, and lists slices that do.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::frame_files::FrameFiles;
use super::help;
use super::info::describe_axis;
use super::series::{absence_of, link_to_last, step_on};
use super::time_lists::block_times;
use gwfs_base::error::Result;
use gwfs_model::{
    Axis, FixedDirectory, Grid, Json, Node, NodePath, Offered, PiecewiseSeries, Segment, Series,
    object, put_span, timestamps_text,
};
use gwfs_runtime::Runtime;
use gwfs_slice::{Name, Slice};
use gwfs_step::{Stage, unknown_word};

/// info.json, segments.txt, and a listed slice for each run or band.
pub fn directory(
    runtime: &Arc<Runtime>,
    whole: &Arc<PiecewiseSeries>,
    path: &NodePath,
) -> FixedDirectory {
    let mut entries = FixedDirectory::default();
    entries.add("info.json", Node::json_from(whole, info));
    entries.add(
        "segments.txt",
        Node::text_from(whole, |whole| Ok(Segment::text(&segments(whole)))),
    );
    let spans = Node::text_from(whole, |whole| Ok(Segment::spans_text(&segments(whole))));
    entries.offer(Offered::Spans, "spans.txt", spans);
    if whole.parts.iter().any(|part| block_times(part).is_some()) {
        let timestamps = Node::text_from(whole, |whole| {
            Ok(timestamps_text(
                whole
                    .parts
                    .iter()
                    .filter_map(block_times)
                    .flatten()
                    .copied()
                    .collect::<BTreeSet<_>>(),
            ))
        });
        entries.offer(Offered::Timestamps, "timestamps.txt", timestamps);
    }
    for (number, part) in whole.parts.iter().enumerate() {
        if let Some(band) = fourier_band(part) {
            entries.add(
                &format!("{}..{}Hz", band.value(0), band.value(band.len)),
                part.clone(),
            );
            continue;
        }
        for segment in part.segments() {
            let whole = whole.clone();
            let run = Node::lazy(move || {
                Ok(gwfs_slice::rows(&whole.parts[number], segment.row_range()).into())
            });
            entries.add(&Slice::name_for(&(segment.start..segment.end), false), run);
        }
    }
    entries.add(
        help::NAME,
        help::file(runtime, &Node::Piecewise(whole.clone())),
    );
    entries.add_problems(&whole.problems);
    let (whole, path) = (whole.clone(), path.clone());
    let (runtime, listed) = (runtime.clone(), entries.names());
    entries.resolve_with(move |text| match Name::parse(text)? {
        Name::Slice(slice) => slice.apply_to_parts(&whole.parts).map(Node::from),
        Name::Last(last) => link_to_last(last, &whole.parts),
        _ if let Some(files) = FrameFiles::named(text)? => {
            let only = whole
                .only_part()
                .map_err(|error| error.of_entry(name_of(&whole), text))?;
            files.directory(&runtime, only.clone().into(), &path.join(text))
        }
        name => match (Stage::parse(&name)?, whole.parts.first()) {
            (Some(stage), _) => step_on_only_part(&runtime, &whole, stage),
            (None, part) => {
                let cause = "this channel is not a single array";
                let in_slices = part.and_then(|part| absence_of(text, &runtime, part, cause));
                Err(in_slices.unwrap_or_else(|| unknown_word(text, &listed)))
            }
        },
    });
    entries
}

fn name_of(whole: &PiecewiseSeries) -> &str {
    whole.parts.first().map_or("", |part| part.name())
}

fn step_on_only_part(
    runtime: &Arc<Runtime>,
    whole: &PiecewiseSeries,
    stage: Stage,
) -> Result<Node> {
    let only = whole
        .only_part()
        .map_err(|error| stage.failure(name_of(whole), &error))?;
    step_on(runtime, stage, only.clone().into())
}

/// Parts that are bands of Fourier bins lie side by side. Any others follow each other in time.
fn fourier_band(part: &Series) -> Option<&Grid> {
    match part.axes().last() {
        Some(Axis::Grid(grid)) if grid.tbase.is_some() => Some(grid),
        _ => None,
    }
}

fn segments(whole: &PiecewiseSeries) -> Vec<Segment> {
    let mut segments = Vec::new();
    let mut rows_before = 0u64;
    for part in &whole.parts {
        for segment in part.segments() {
            segments.push(Segment {
                first_row: segment.first_row.saturating_add(rows_before),
                ..segment
            });
        }
        if fourier_band(part).is_none() {
            rows_before = rows_before.saturating_add(part.axes()[0].len());
        }
    }
    segments
}

fn info(whole: &PiecewiseSeries) -> Result<Json> {
    let mut json = whole.info.clone();
    let parts: Vec<Json> = whole.parts.iter().map(part_summary).collect();
    // What all parts agree on is said of all together.
    for (key, value) in parts.first().into_iter().flatten() {
        if parts.iter().all(|part| part.get(key) == Some(value)) {
            json.insert(key.clone(), value.clone());
        }
    }
    let segments = segments(whole);
    if let Some(span) = Segment::overall_span(&segments) {
        put_span(&mut json, &span);
    }
    let is_contiguous = segments.windows(2).all(|pair| pair[0].end == pair[1].start);
    json.extend(object!("contiguous": is_contiguous, "uniform": parts.len() == 1, "parts": parts));
    Ok(json)
}

fn part_summary(part: &Series) -> Json {
    let mut json =
        object!("dtype": part.dtype().name(), "shape": part.shape(), "unit": part.unit());
    for axis in part
        .axes()
        .iter()
        .filter(|axis| axis.is_time() || axis.is_frequency())
    {
        describe_axis(axis, &mut json);
    }
    json
}
