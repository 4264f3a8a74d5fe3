//! LAL's time and frequency series.

use std::sync::Arc;

use super::Trace;
use super::array::{self, Values};
use super::element::{Element, Tag};
use super::header;
use super::parse::Document;
use crate::error::Result;
use crate::model::{Axis, Dtype, Grid, Sampled, Series, Step, object};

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
    let values = Values::whole(document, array)?;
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
    let axis = if in_time {
        let step = Step::from_seconds(scale).ok_or_else(|| damaged("its Scale is no usable time step"))?;
        Axis::Sampled(Sampled::starting(epoch.ok_or_else(|| damaged("it has no readable epoch"))?, step, len))
    } else {
        Axis::Grid(Grid::hertz(f0, scale, len))
    };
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
    Ok(series)
}
