//! TimeSeries, Spectrum and TransferFunction objects: rows of N points, the row of coordinates first if there is one.

use std::sync::Arc;

use super::ObjectType::{Spectrum, TimeSeries, TransferFunction};
use super::{DttObject, real_parts};
use crate::ligolw::array::{self, Stride};
use crate::ligolw::parse::ArrayValues;
use crate::ligolw::{Trace, header};
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_model::{
    Axis, Components, Description, Dtype, Facts, Grid, ListedFrequencies, RowTimes, SampleInterval,
    SampledTime, Samples, Scope, Series, SeriesKind, Supply, Values, derived, read_f64s,
};
use gwfs_storage::ByteOrder;

/// The quantities of a spectrum, by subtype. A spectrum has them once without a row of frequencies, and once with one.
const SPECTRUM_QUANTITIES: [&str; 4] = ["fft", "asd", "csd", "coherence"];
const TRANSFER_QUANTITIES: [&str; 8] = [
    "transfer",
    "response",
    "coherence",
    "transfer",
    "response",
    "coherence",
    "transfer",
    "coherence",
];
/// The transfer function that keeps float64 frequencies in the place of a complex row.
const WITH_WIDE_FREQUENCIES: usize = 6;
/// The rows of an averaged time series.
const STATISTICS: [&str; 5] = ["mean", "stddev", "min", "max", "rms"];

#[derive(Clone, Copy)]
struct TraceLayout {
    subtype: usize,
    quantity: &'static str,
    has_x_row: bool,
    points: u64,
    rows_per_trace: u64,
    traces: u64,
}

impl TraceLayout {
    fn read(object: &DttObject) -> Result<Self> {
        let subtype = object.subtype()?;
        let (quantity, first_with_x_row) = match object.object_type {
            TimeSeries => ("timeseries", 4),
            Spectrum => (SPECTRUM_QUANTITIES[subtype % 4], 4),
            _ => (TRANSFER_QUANTITIES[subtype], 3),
        };
        let has_x_row = subtype >= first_with_x_row;
        let has_statistics = object.object_type == TimeSeries && subtype % 4 == 3;
        let rows_per_trace = if has_statistics {
            STATISTICS.len() as u64
        } else {
            1
        };
        let dims = array::dims(&object.document, object.first_array())?;
        let points = object.row_length(&dims);
        let all_rows = array::value_count(&dims) / points.max(1);
        let rows = all_rows.saturating_sub(has_x_row.into());
        // With a row too many or too few, the frequencies could pass for data, or data for frequencies.
        let stated_rows = object
            .number::<u64>("M")?
            .filter(|_| object.object_type != TimeSeries && points > 0);
        let fits =
            rows.is_multiple_of(rows_per_trace) && stated_rows.is_none_or(|stated| stated == rows);
        let limit = limits::TABLE_COLUMNS;
        if !fits || rows > limit as u64 {
            let cause = format!(
                "{rows} data rows of {points} points do not fit its Subtype and M, or pass the limit of {limit}"
            );
            return Err(object.damaged(cause));
        }
        Ok(Self {
            subtype,
            quantity,
            has_x_row,
            points,
            rows_per_trace,
            traces: rows / rows_per_trace,
        })
    }
}

/// One result of a measurement.
struct DttTrace {
    object: DttObject,
    layout: TraceLayout,
    number: u64,
    channel: String,
    quantity: String,
    /// The number of names for the second channel, if the quantity is between two channels.
    channel_b_count: Option<usize>,
}

pub fn traces(object: &DttObject) -> Vec<Trace> {
    let element = &object.element;
    let channel_a = element.param("ChannelA").or(element.param("Channel"));
    let layout = match TraceLayout::read(object) {
        Ok(layout) => layout,
        Err(error) => {
            let channel = channel_a.unwrap_or(element.name()).into();
            return vec![Trace {
                channel,
                quantity: "unreadable".into(),
                open: Arc::new(move || Err(error.clone())),
            }];
        }
    };
    let mut channels_b: Vec<&str> = object
        .indexed("ChannelB")
        .iter()
        .map(|param| param.text)
        .collect();
    if channels_b.is_empty() {
        channels_b.extend(element.param("ChannelB"));
    }
    let is_between_two = match layout.quantity {
        "timeseries" | "fft" | "asd" => false,
        "response" => !channels_b.is_empty(),
        _ => true,
    };
    let mut quantity = layout.quantity.to_owned();
    if is_between_two && let Some(channel_a) = channel_a {
        quantity += &format!("_vs_{channel_a}");
    }
    if let Some(number) = element
        .name()
        .strip_prefix("Reference[")
        .and_then(|rest| rest.strip_suffix(']'))
    {
        quantity += &format!("_ref{number}");
    }
    let mut traces = Vec::new();
    for number in 0..layout.traces {
        let named = if is_between_two {
            channels_b.get(number as usize).copied()
        } else {
            channel_a
        };
        // A trace that names no channel is listed under its element.
        let channel = named
            .filter(|name| !name.is_empty())
            .unwrap_or(element.name());
        let trace = DttTrace {
            object: object.clone(),
            layout,
            number,
            channel: channel.into(),
            quantity: quantity.clone(),
            channel_b_count: is_between_two.then_some(channels_b.len()),
        };
        traces.push(Trace {
            channel: channel.into(),
            quantity: quantity.clone(),
            open: Arc::new(move || trace.series()),
        });
    }
    traces
}

impl DttTrace {
    fn series(&self) -> Result<Series> {
        let Self { object, layout, .. } = self;
        object.document.require_whole(&object.element)?;
        let values = ArrayValues::open_whole(&object.document, object.first_array())?;
        let first_row = u64::from(layout.has_x_row) + self.number * layout.rows_per_trace;
        let stride = Stride {
            first: first_row * layout.points,
            step: 1,
            fields: layout.rows_per_trace,
            field_step: layout.points,
        };
        let axis = if object.object_type == TimeSeries {
            self.time_axis(&values)?
        } else {
            self.frequency_axis(&values)?
        };
        let unit = object.element.param("Unit");
        let unit = unit.unwrap_or(object.first_array().attribute_or_empty("Unit"));
        let mut meaning = Values::new(values.dtype, unit);
        if layout.rows_per_trace > 1 {
            meaning.components = Components {
                shape: vec![layout.rows_per_trace],
                labels: STATISTICS.map(String::from).into(),
            };
        }
        if layout.quantity == "coherence" {
            meaning.kind = SeriesKind::Coherence;
        }
        let description = Description::new(&self.channel, self.facts(first_row)?).at(object.t0());
        let supply = Supply::stored(values.pick(stride), 0);
        Ok(Series::new(description, meaning, vec![axis], supply))
    }

    fn facts(&self, first_row: u64) -> Result<Facts> {
        let Self { object, layout, .. } = self;
        let mut facts = Facts::new(Scope::Stored, object.info()?);
        facts.set(Scope::Stored, "row", first_row);
        if object.object_type == TimeSeries && layout.has_x_row {
            facts.set(
                Scope::Channel,
                "assumptions",
                ["the stored times are seconds from t0"],
            );
        }
        facts.set(Scope::Channel, "quantity", self.quantity.as_str());
        if let Some(count) = self.channel_b_count {
            if let Some(channel_a) = object.element.param("ChannelA") {
                facts.set(Scope::Stored, "channel_a", channel_a);
            }
            if count as u64 != layout.traces {
                let assumption = format!(
                    "{count} ChannelB names label {} rows in order",
                    layout.traces
                );
                facts.set(Scope::Channel, "assumptions", [assumption]);
            }
        }
        facts.set(Scope::Stored, "params", header::params(&object.element));
        Ok(facts)
    }

    fn frequency_axis(&self, values: &ArrayValues) -> Result<Axis> {
        let Self { object, layout, .. } = self;
        let len = layout.points;
        if !layout.has_x_row {
            let f0 = object.required("f0")?;
            let df = object.required("df")?;
            if !df.is_normal() && len > 1 {
                return Err(object.damaged("df is 0"));
            }
            return Ok(Axis::Grid(Grid::hertz(f0, df, len)));
        }
        if object.object_type == TransferFunction
            && layout.subtype == WITH_WIDE_FREQUENCIES
            && values.dtype == Dtype::C64
        {
            return Ok(Axis::Listed(ListedFrequencies {
                values: self.wide_row(values),
                len,
                stored_as_float32: false,
            }));
        }
        let stored_as_float32 = matches!(values.dtype, Dtype::F32 | Dtype::C64);
        Ok(Axis::Listed(ListedFrequencies {
            values: real_parts(&values.samples, values.dtype),
            len,
            stored_as_float32,
        }))
    }

    /// The row of float64 frequencies. In a big-endian Stream the two halves of each float64 were swapped as floats,
    /// and are still in that order.
    fn wide_row(&self, values: &ArrayValues) -> Arc<dyn Samples> {
        if array::byte_order(self.object.first_array()) == ByteOrder::Little {
            return values.samples.clone();
        }
        derived(
            &values.samples,
            Dtype::C64.size(),
            Dtype::F64.size(),
            |input, out| {
                out.copy_from_slice(input);
                for word in out.as_chunks_mut::<8>().0 {
                    word.rotate_left(4);
                }
            },
        )
    }

    fn time_axis(&self, values: &ArrayValues) -> Result<Axis> {
        let Self { object, layout, .. } = self;
        let t0 = object
            .t0()
            .ok_or_else(|| object.damaged("it has no readable t0"))?;
        if !layout.has_x_row {
            let interval = SampleInterval::from_seconds(object.required("dt")?)
                .ok_or_else(|| object.damaged("dt is not a usable time step"))?;
            // The time before the trigger is 0 unless it is given.
            let pretrigger = object.number("tp")?.unwrap_or(0.0);
            return Ok(Axis::Sampled(SampledTime::starting(
                t0.plus(-pretrigger),
                interval,
                layout.points,
            )));
        }
        let offsets = read_f64s(
            &*real_parts(&values.samples, values.dtype),
            Dtype::F64,
            0..layout.points,
        )?;
        if !offsets.is_sorted() || offsets.iter().any(|offset| !offset.is_finite()) {
            return Err(object.damaged("its row of times does not rise; see its arrays/"));
        }
        Ok(Axis::Stamps(RowTimes {
            times: offsets.iter().map(|offset| t0.plus(*offset)).collect(),
            span: 0,
        }))
    }
}
