//! info.json of a series. Making it reads no sample.

use super::{spectrum, text};
use gwfs_model::{Axis, Json, ReadKind, Segment, Series, json_real, object, put_span, put_time};

pub fn series_info(series: &Series) -> Json {
    let mut json = object!(
        "name": series.name(),
        "dtype": series.dtype().name(),
        "shape": series.shape(),
        "unit": series.unit(),
        "columns": text::columns(series),
    );
    if let Some(epoch) = *series.epoch()
        && series.time_axis().is_none()
    {
        put_time(&mut json, "start", epoch);
    }
    for axis in series.axes() {
        describe_axis(axis, &mut json);
    }
    json.insert("contiguous".into(), (series.segments().len() <= 1).into());
    json.insert(
        "verified".into(),
        series.samples().verified(ReadKind::WholeRows).into(),
    );
    if series.is_padded() {
        json.insert("padded".into(), true.into());
    }
    if !series.derivation().steps.is_empty() {
        let steps = series
            .derivation()
            .steps
            .iter()
            .map(|step| Json::clone(step));
        json.insert("steps".into(), steps.collect());
    }
    json.extend(series.omissions().to_json());
    if let Some(averages) = series.averages() {
        json.insert("averages".into(), averages.into());
    }
    if series.has_quick_looks()
        && let Some(parameters) = spectrum::parameters(series)
    {
        json.insert("asd".into(), parameters.into());
    }
    if let Some(format) = series.native() {
        json.extend(format.describe(series));
    }
    // What the source says of the whole must not overrule what has been worked out for a slice.
    for (key, value) in series.facts().to_json() {
        json.entry(key).or_insert(value);
    }
    json
}

pub fn describe_axis(axis: &Axis, json: &mut Json) {
    if let Some(span) = axis
        .segments()
        .and_then(|segments| Segment::overall_span(&segments))
    {
        put_span(json, &span);
    }
    match axis {
        Axis::Sampled(axis) => json.extend(object!("sample_rate": axis.interval.rate())),
        Axis::Grid(grid) if grid.is_frequency() => {
            json.extend(object!("f0": json_real(grid.value(0)), "df": grid.step))
        }
        Axis::Grid(grid) if !json.contains_key("x0") => {
            json.extend(object!("x0": grid.value(0), "dx": grid.step, "x_unit": grid.unit));
        }
        Axis::Listed(_) => json.extend(object!("frequencies": "listed in data.txt")),
        _ => {}
    }
}
