//! TimeSeries, Spectrum and TransferFunction objects: rows of N points, the x row first if there is one.

use std::sync::Arc;

use super::{DttObject, Kind, real_parts};
use crate::base::error::Result;
use crate::base::limits;
use crate::format::ligolw::array::{self, ArrayValues};
use crate::format::ligolw::{Trace, header};
use crate::model::{
    Axis, Components, Dtype, Grid, ListedFrequencies, RowTimes, SampleInterval, SampledTime, Series,
    SeriesKind, object, read_f64s,
};

const STATISTICS: [&str; 5] = ["mean", "stddev", "min", "max", "rms"];

#[derive(Clone, Copy)]
struct TraceLayout {
    subtype: usize,
    quantity: &'static str,
    has_x_row: bool,
    points: u64,
    /// Rows that make one trace.
    fields: u64,
    traces: u64,
}

fn layout(object: &DttObject) -> Result<TraceLayout> {
    let subtype = object.subtype()?;
    let (quantity, has_x_row) = match object.kind {
        Kind::TimeSeries => ("timeseries", subtype >= 4),
        Kind::Spectrum => (["fft", "asd", "csd", "coherence"][subtype % 4], subtype >= 4),
        _ => (
            [
                "transfer",
                "response",
                "coherence",
                "transfer",
                "response",
                "coherence",
                "transfer",
                "coherence",
            ][subtype],
            subtype >= 3,
        ),
    };
    let fields =
        if object.kind == Kind::TimeSeries && subtype % 4 == 3 { STATISTICS.len() as u64 } else { 1 };
    let dims = array::dims(&object.document, object.first_array())?;
    let (points, count) =
        (object.row_length(&dims), dims.iter().fold(1u64, |count, len| count.saturating_mul(*len)));
    let rows = count.checked_div(points).unwrap_or(0).saturating_sub(has_x_row.into());
    // With a row too many or too few, the frequencies could pass for data, or data for frequencies.
    let stated = object.number::<u64>("M")?.filter(|_| object.kind != Kind::TimeSeries && points > 0);
    if !rows.is_multiple_of(fields)
        || rows > limits::TABLE_COLUMNS as u64
        || stated.is_some_and(|stated| stated != rows)
    {
        return Err(object.damaged(format_args!(
            "{rows} data rows of {points} points do not fit its Subtype and M, or pass the limit of 10,000"
        )));
    }
    Ok(TraceLayout { subtype, quantity, has_x_row, points, fields, traces: rows / fields })
}

pub fn of(object: &DttObject) -> Vec<Trace> {
    let element = &object.element;
    let a = element.param("ChannelA").or(element.param("Channel"));
    let layout = match layout(object) {
        Ok(layout) => layout,
        Err(error) => {
            let open = Arc::new(move || Err(error.clone()));
            return vec![Trace {
                channel: a.unwrap_or(element.name()).into(),
                quantity: "unreadable".into(),
                open,
            }];
        }
    };
    let mut b: Vec<&str> = object.indexed("ChannelB").into_iter().map(|(_, name)| name).collect();
    b.extend(element.param("ChannelB").filter(|_| b.is_empty()));
    let two_channels = !matches!(layout.quantity, "timeseries" | "fft" | "asd")
        && (layout.quantity != "response" || !b.is_empty());
    let reference = element.name().strip_prefix("Reference[").and_then(|rest| rest.strip_suffix(']'));
    let trace = |row: u64| {
        let own = if two_channels { b.get(row as usize).copied() } else { a };
        let channel = own.filter(|name| !name.is_empty()).unwrap_or(element.name()).to_owned();
        let mut quantity = layout.quantity.to_owned();
        quantity.extend(a.filter(|_| two_channels).map(|a| format!("_vs_{a}")));
        quantity.extend(reference.map(|number| format!("_ref{number}")));
        let doubt = (two_channels && b.len() as u64 != layout.traces)
            .then(|| format!("{} ChannelB names label {} rows in order", b.len(), layout.traces));
        let (object, name, title) = (object.clone(), channel.clone(), quantity.clone());
        let open = move || {
            let mut series = series(&object, layout, row, &name)?;
            series.info.insert("quantity".into(), title.as_str().into());
            series.info.extend(
                object
                    .element
                    .param("ChannelA")
                    .filter(|_| two_channels)
                    .map(|a| ("channel_a".into(), a.into())),
            );
            series.info.extend(doubt.iter().map(|doubt| ("assumptions".into(), [doubt.as_str()].into())));
            series.info.insert("params".into(), header::params(&object.element).into());
            Ok(series)
        };
        Trace { channel, quantity, open: Arc::new(open) }
    };
    (0..layout.traces).map(trace).collect()
}

fn series(object: &DttObject, layout: TraceLayout, trace: u64, name: &str) -> Result<Series> {
    object.document.require_whole(&object.element)?;
    let values = ArrayValues::whole(&object.document, object.first_array())?;
    let first_row = u64::from(layout.has_x_row) + trace * layout.fields;
    let samples = array::pick(&values, first_row * layout.points, 1, layout.fields, layout.points);
    let mut series = Series::new(name, values.dtype, vec![axis(object, layout, &values)?], samples);
    if layout.fields > 1 {
        series.components =
            Components { shape: vec![layout.fields], labels: STATISTICS.map(String::from).into() };
    }
    series.unit =
        object.element.param("Unit").or(object.first_array().attribute("Unit")).unwrap_or("").into();
    series.epoch = object.t0();
    series.kind = if layout.quantity == "coherence" { SeriesKind::Coherence } else { SeriesKind::Plain };
    series.info = object.info()?;
    series.info.insert("row".into(), first_row.into());
    if object.kind == Kind::TimeSeries && layout.has_x_row {
        series.info.extend(object!("assumptions": ["the stored times are seconds from t0"]));
    }
    Ok(series)
}

fn axis(object: &DttObject, layout: TraceLayout, values: &ArrayValues) -> Result<Axis> {
    // Subtype 6 keeps float64 frequencies in the room of a complex row.
    let wide = object.kind == Kind::TransferFunction && layout.subtype == 6 && values.dtype == Dtype::C64;
    let x_row =
        if wide { wide_row(object, values) } else { real_parts(values.samples.clone(), values.dtype) };
    let stored_as_float32 = !wide && matches!(values.dtype, Dtype::F32 | Dtype::C64);
    if object.kind != Kind::TimeSeries {
        if layout.has_x_row {
            return Ok(Axis::Listed(ListedFrequencies {
                values: x_row,
                len: layout.points,
                stored_as_float32,
            }));
        }
        let (f0, df) = (object.required("f0")?, object.required("df")?);
        return if df.is_normal() || layout.points < 2 {
            Ok(Axis::Grid(Grid::hertz(f0, df, layout.points)))
        } else {
            Err(object.damaged("df is 0"))
        };
    }
    let t0 = object.t0().ok_or_else(|| object.damaged("it has no readable t0"))?;
    if !layout.has_x_row {
        let step = SampleInterval::from_seconds(object.required("dt")?)
            .ok_or_else(|| object.damaged("dt is no usable time step"))?;
        return Ok(Axis::Sampled(SampledTime::starting(
            t0.plus(-object.number("tp")?.unwrap_or(0.0)),
            step,
            layout.points,
        )));
    }
    let offsets = read_f64s(&*x_row, Dtype::F64, 0..layout.points)?;
    if !offsets.is_sorted() || offsets.iter().any(|offset| !offset.is_finite()) {
        return Err(object.damaged("its row of times does not rise; see its arrays/"));
    }
    Ok(Axis::Stamps(RowTimes { times: offsets.iter().map(|offset| t0.plus(*offset)).collect(), span: 0 }))
}

/// In a big-endian Stream the two halves of each float64 were swapped as floats, and are still in that order.
fn wide_row(object: &DttObject, values: &ArrayValues) -> Arc<dyn crate::model::Samples> {
    let (samples, big_endian) = (values.samples.clone(), array::is_big_endian(object.first_array()));
    crate::model::computed(8, false, move |first, out| {
        samples.read(8 * first, out)?;
        out.as_chunks_mut::<8>().0.iter_mut().filter(|_| big_endian).for_each(|word| word.rotate_left(4));
        Ok(())
    })
}
