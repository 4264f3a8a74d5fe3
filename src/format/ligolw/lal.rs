//! LAL's time and frequency series.

use std::sync::Arc;

use super::Trace;
use super::array::{self, ArrayValues};
use super::element::{Element, Tag};
use super::header;
use super::parse::Document;
use crate::base::error::Result;
use crate::base::parallel::steps;
use crate::model::{
    Axis, AxisUnit, Dtype, GpsTime, Grid, SampleInterval, SampledTime, Samples, Series, object, read_f64s,
};

/// The series in a group named like `REAL8FrequencySeries`.
pub fn traces(document: &Arc<Document>, group: &Arc<Element>) -> Vec<Trace> {
    let kind = ["REAL4", "REAL8", "COMPLEX8", "COMPLEX16"]
        .into_iter()
        .find_map(|prefix| group.name().strip_prefix(prefix));
    let Some(kind @ ("TimeSeries" | "FrequencySeries")) = kind else { return Vec::new() };
    let (in_time, channel) = (kind == "TimeSeries", group.param("instrument").unwrap_or(group.name()));
    let trace = |array: &Arc<Element>| {
        let (channel, quantity) = (channel.to_owned(), array.name().to_owned());
        let (document, group, array, name) =
            (document.clone(), group.clone(), array.clone(), channel.clone());
        Trace { channel, quantity, open: Arc::new(move || series(&document, &group, &array, &name, in_time)) }
    };
    group.all(Tag::Array).map(trace).collect()
}

fn series(
    document: &Document,
    group: &Element,
    array: &Element,
    name: &str,
    in_time: bool,
) -> Result<Series> {
    let damaged = |cause: &str| document.damaged(array, format_args!("{cause}; see arrays/ in its block"));
    document.require_whole(group)?;
    let values = ArrayValues::whole(document, array)?;
    let (len, fields, dtype) = match (&array::dims(document, array)?[..], values.dtype) {
        (&[len, 2], dtype) => (len, 1, dtype),
        (&[len, 3], Dtype::F32) => (len, 2, Dtype::C64),
        (&[len, 3], Dtype::F64) => (len, 2, Dtype::C128),
        _ => return Err(damaged("it does not have the Dims of a series")),
    };
    let real = |text: Option<&str>| text?.trim().parse().ok().filter(|value: &f64| value.is_finite());
    let of_dim = |name| real(array.all(Tag::Dim).next().and_then(|dim| dim.attribute(name)));
    let scale = of_dim("Scale")
        .filter(|scale| *scale > 0.0)
        .ok_or_else(|| damaged("its first Dim has no positive Scale"))?;
    let epoch = group.find(Tag::Time, "epoch").and_then(|epoch| header::time(epoch));
    // The stored x counts from 0, and a time series' Start is a heterodyne frequency: neither is the axis.
    let f0 = real(group.param("f0")).or(of_dim("Start")).unwrap_or(0.0);
    let unit =
        AxisUnit::parse(array.all(Tag::Dim).next().and_then(|dim| dim.attribute("Unit")).unwrap_or(""));
    let si_scale = if unit.is_time() == in_time { unit.to_si(scale) } else { scale };
    let axis = if in_time {
        let step = SampleInterval::from_seconds(si_scale)
            .ok_or_else(|| damaged("its Scale is no usable time step"))?;
        Axis::Sampled(SampledTime::starting(
            epoch.ok_or_else(|| damaged("it has no readable epoch"))?,
            step,
            len,
        ))
    } else {
        Axis::Grid(Grid::hertz(f0, si_scale, len))
    };
    let mut assumptions = Vec::new();
    if let Some(start) = of_dim("Start")
        && !in_time
        && start != f0
    {
        assumptions
            .push(format!("the first frequency is f0, {f0} Hz, as LAL reads it, though Start is {start}"));
    }
    let stored_x = array::pick(&values, 0, if values.is_base64 { 1 } else { fields + 1 }, 1, 0);
    let origin = if in_time { epoch.map_or(0.0, |epoch| epoch.since(GpsTime(0))) } else { f0 };
    let grid = Grid::new("", origin, scale, len);
    if let Some((row, stored)) = first_stray(&*stored_x, values.dtype, &grid)? {
        let rule = if in_time { "time is epoch + i * Scale" } else { "frequency is f0 + i * Scale" };
        assumptions.push(format!(
            "{rule}, as LAL reads it, though row {row} stores {stored}; see arrays/ in its block"
        ));
    }
    let samples = if values.is_base64 {
        array::pick(&values, len, 1, fields, len)
    } else {
        array::pick(&values, 1, fields + 1, fields, 1)
    };
    let mut series = Series::new(name, dtype, vec![axis], samples);
    series.unit = array.attribute("Unit").unwrap_or("").into();
    series.epoch = epoch;
    series.info = object!("quantity": array.name(), "element": group.name(), "params": header::params(group));
    series.info.extend(in_time.then(|| ("heterodyne_frequency".into(), f0.into())));
    if !assumptions.is_empty() {
        series.info.insert("assumptions".into(), assumptions.into());
    }
    Ok(series)
}

/// The first stored coordinate that is off the grid, with its row. LAL stores coordinates counted from 0, and
/// other writers the true ones; both agree with the grid.
fn first_stray(stored: &dyn Samples, dtype: Dtype, grid: &Grid) -> Result<Option<(u64, f64)>> {
    // Writers may keep as few as seven digits.
    let agrees = |value: f64, expected: f64| (value - expected).abs() <= 1e-6 * (expected.abs() + grid.step);
    for rows in steps(0..grid.len, 1 << 15) {
        let parts = read_f64s(stored, dtype, rows.clone())?;
        for (row, value) in rows.zip(parts.into_iter().step_by(dtype.parts())) {
            if !agrees(value, row as f64 * grid.step) && !agrees(value, grid.value(row)) {
                return Ok(Some((row, value)));
            }
        }
    }
    Ok(None)
}
