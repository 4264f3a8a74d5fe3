//! The directory of a series. A new view is one file and one line here.

use std::sync::Arc;

use serde_json::Value;

use super::read_ahead::ReadAhead;
use super::{audio, filterbank, npy, plot, spectrum, text, zarr};
use crate::base::error::Result;
use crate::base::limits;
use crate::model::{Axis, Folder, Json, Node, PiecewiseSeries, Segment, Series, json_real, object, put_time};
use crate::runtime::Runtime;
use crate::slice::{self, Slice};

pub fn directory(runtime: &Arc<Runtime>, whole: &Arc<Series>) -> Result<Folder> {
    whole.within_limits()?;
    let series = Arc::new(Series { samples: ReadAhead::around(runtime, whole), ..(**whole).clone() });
    let mut folder = Folder::default();
    let described = series.clone();
    folder.add("info.json", Node::json(move || Ok(info(&described))));
    if let Some(axis) = series.time_axis().map(|axis| series.axes[axis].clone()) {
        folder
            .add("segments.txt", Node::text(move || Ok(Segment::text(&axis.segments().unwrap_or_default()))));
    }
    let mut add = |view, name: &str, node: Option<Node>| {
        node.into_iter().for_each(|node| folder.add_view(runtime.options.lists(view), name, node));
    };
    add("bin", "data.bin", Some(Node::sized(series.byte_len(), series.samples.clone())));
    add("npy", "data.npy", Some(npy::file(series.dtype, &series.shape(), series.samples.clone())));
    add("txt", "data.txt", Some(text::file(&series)));
    add("zarr", "data.zarr", Some(zarr::directory(&series)));
    if let Some((name, node)) = series.origin.as_ref().and_then(|origin| origin.native(&series)) {
        add("native", &name, Some(node));
    }
    if has_quick_looks(&series) {
        let asd = spectrum::Asd::of(runtime, &series);
        add("plot", "plot.png", plot::overview(runtime, &series));
        add("spectrogram", "spectrogram.png", plot::spectrogram(runtime, &series));
        add("asd", "asd.txt", asd.as_ref().map(spectrum::Asd::text));
        add("asd", "asd.png", asd.map(|asd| plot::asd(runtime, asd)));
        add("audio", "audio.wav", audio::file(&series));
    }
    add("filterbank", "filterbank", filterbank::of_channel(whole));
    whole.companions.iter().for_each(|(name, companion)| folder.add(name, companion.clone()));
    whole.extras.iter().for_each(|(name, node)| folder.add(name, node.clone()));
    let whole = whole.clone();
    folder.resolve_with(move |name| Slice::parse(name)?.apply(&whole).map(Node::from));
    Ok(folder)
}

fn has_quick_looks(series: &Series) -> bool {
    series.points() <= limits::QUICK_LOOK_SAMPLES
}

pub fn info(series: &Series) -> Json {
    let mut json = object!(
        "name": series.name,
        "dtype": series.dtype.name(),
        "shape": series.shape(),
        "unit": series.unit,
        "columns": text::columns(series),
    );
    series
        .epoch
        .filter(|_| series.time_axis().is_none())
        .into_iter()
        .for_each(|epoch| put_time(&mut json, "start", epoch));
    let mut contiguous = true;
    for axis in &series.axes {
        if let Some(segments) = axis.segments() {
            put_span(&mut json, &segments);
            contiguous = segments.len() <= 1;
        }
        match axis {
            Axis::Sampled(axis) => json.extend(object!("sample_rate": axis.step.rate())),
            Axis::Grid(grid) if grid.is_frequency() => {
                json.extend(object!("f0": json_real(grid.value(0)), "df": grid.step))
            }
            Axis::Grid(grid) if !json.contains_key("x0") => {
                json.extend(object!("x0": grid.value(0), "dx": grid.step, "x_unit": grid.unit))
            }
            Axis::Listed(_) => json.extend(object!("frequencies": "listed in data.txt")),
            _ => {}
        }
    }
    json.extend(object!("contiguous": contiguous, "verified": series.samples.verified(false)));
    json.extend(series.padded.then(|| ("padded".into(), true.into())));
    json.extend(
        spectrum::parameters(series)
            .filter(|_| has_quick_looks(series))
            .map(|parameters| ("asd".into(), parameters.into())),
    );
    if let Some(origin) = &series.origin {
        json.extend(origin.describe(series));
    }
    for (key, value) in &series.info {
        json.entry(key).or_insert_with(|| value.clone());
    }
    json
}

fn put_span(json: &mut Json, segments: &[Segment]) {
    segments
        .iter()
        .map(|segment| segment.start)
        .min()
        .into_iter()
        .for_each(|start| put_time(json, "start", start));
    segments.iter().map(|segment| segment.end).max().into_iter().for_each(|end| put_time(json, "end", end));
}

/// info.json, segments.txt, and a listed slice for each run or band.
pub fn patchwork(patchwork: &Arc<PiecewiseSeries>) -> Folder {
    let (mut folder, mut slices, mut segments, mut rows) = (Folder::default(), Vec::new(), Vec::new(), 0u64);
    let band_of = |part: &Series| {
        part.axes.iter().find_map(|axis| {
            if let Axis::Grid(grid) = axis { grid.tbase.map(|_| grid.clone()) } else { None }
        })
    };
    for (number, part) in patchwork.parts.iter().enumerate() {
        let own = part.axes[0].segments().unwrap_or_default();
        segments.extend(
            own.iter()
                .map(|segment| Segment { first_row: segment.first_row.saturating_add(rows), ..*segment }),
        );
        if let Some(band) = band_of(part) {
            slices.push((format!("{}..{}Hz", band.value(0), band.value(band.len)), Node::from(part.clone())));
            continue;
        }
        rows = rows.saturating_add(part.axes[0].len());
        for Segment { start, end, first_row, rows } in own {
            let patchwork = patchwork.clone();
            let open = move || Ok(slice::rows(&patchwork.parts[number], first_row..first_row + rows).into());
            slices.push((format!("{}..{}", start.short(), end.short()), Node::lazy(open)));
        }
    }

    let mut json = patchwork.info.clone();
    let layouts: Vec<Json> = patchwork.parts.iter().map(summary).collect();
    // What all parts agree on is said of the whole.
    for (key, value) in layouts.first().into_iter().flatten() {
        if layouts.iter().all(|layout| layout.get(key) == Some(value)) {
            json.insert(key.clone(), value.clone());
        }
    }
    put_span(&mut json, &segments);
    let contiguous = segments.windows(2).all(|pair| pair[0].end == pair[1].start);
    json.extend(object!("contiguous": contiguous, "uniform": layouts.len() == 1, "parts": layouts.into_iter().map(Value::Object).collect::<Value>()));
    folder.add("info.json", Node::json(move || Ok(json.clone())));
    folder.add("segments.txt", Node::text(move || Ok(Segment::text(&segments))));
    slices.into_iter().for_each(|(name, node)| folder.add(&name, node));
    folder.add_problems(&patchwork.problems);
    let patchwork = patchwork.clone();
    folder.resolve_with(move |name| Slice::parse(name)?.apply_to_parts(&patchwork.parts).map(Node::from));
    folder
}

fn summary(part: &Series) -> Json {
    let kept =
        ["dtype", "shape", "unit", "gps_start", "utc_start", "gps_end", "utc_end", "sample_rate", "f0", "df"];
    // A part too large for a view of its own still has a summary.
    let json = if part.within_limits().is_ok() {
        info(part)
    } else {
        object!("dtype": part.dtype.name(), "shape": part.shape())
    };
    json.into_iter().filter(|(key, _)| kept.contains(&key.as_str())).collect()
}
