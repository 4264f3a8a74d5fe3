//! LAL's time and frequency series.
//!
//! Each row of the Array is a coordinate and a value. LAL ignores the stored coordinates and computes its own,
//! so gwfs does too, and says so if they differ.

use std::sync::Arc;

use hashbrown::HashMap;

use super::array::{self, Stride};
use super::element::{Element, Tag};
use super::parse::{ArrayValues, Document};
use super::{Trace, header, table};
use gwfs_base::error::{Error, Result, catch_damage};
use gwfs_base::parallel::chunks;
use gwfs_model::{
    Axis, AxisUnit, Description, Dtype, Facts, GpsTime, Grid, SampleInterval, SampledTime, Samples,
    Scope, Series, Supply, Values, object, read_f64s,
};
use gwfs_rows::read_texts;

/// Stored coordinates are compared this many at a time.
const BATCH: u64 = 1 << 15;

#[derive(Clone, Copy, PartialEq)]
enum Domain {
    Time,
    Frequency,
}

struct LalSeries {
    document: Arc<Document>,
    group: Arc<Element>,
    array: Arc<Element>,
    domain: Domain,
}

/// The series in a group named like `REAL8FrequencySeries`.
pub fn traces(document: &Arc<Document>, group: &Arc<Element>) -> Vec<Trace> {
    let kind = ["REAL4", "REAL8", "COMPLEX8", "COMPLEX16"]
        .into_iter()
        .find_map(|prefix| group.name().strip_prefix(prefix));
    let domain = match kind {
        Some("TimeSeries") => Domain::Time,
        Some("FrequencySeries") => Domain::Frequency,
        _ => return Vec::new(),
    };
    let mut traces = Vec::new();
    for array in group.all(Tag::Array) {
        let lal = LalSeries {
            document: document.clone(),
            group: group.clone(),
            array: array.clone(),
            domain,
        };
        traces.push(Trace {
            channel: lal.channel().into(),
            quantity: array.name().into(),
            open: Arc::new(move || lal.series()),
        });
    }
    traces
}

/// Series that name no instrument, once more under that of the sngl_inspiral row with their event_id.
pub fn by_instrument_of_event(document: &Arc<Document>) -> Result<Vec<Trace>> {
    let groups = document
        .root
        .with_descendants()
        .into_iter()
        .filter(|element| element.tag == Tag::Directory);
    let of_events: Vec<_> = groups
        .filter(|group| group.param("instrument").is_none() && group.param("event_id").is_some())
        .collect();
    if of_events.is_empty() {
        return Ok(Vec::new());
    }
    // The table's own errors.txt tells of its damage, and the series are still listed under their elements.
    let Ok(instruments) = catch_damage(instruments_by_event(document))? else {
        return Ok(Vec::new());
    };
    let mut found = Vec::new();
    for group in of_events {
        if let Some(Some(instrument)) = group.param("event_id").and_then(|id| instruments.get(id)) {
            for trace in traces(document, group) {
                let name = instrument.clone();
                let open = Arc::new(move || {
                    let mut series = (trace.open)()?;
                    series.description_mut().name = name.clone();
                    Ok(series)
                });
                found.push(Trace {
                    channel: instrument.clone(),
                    quantity: trace.quantity,
                    open,
                });
            }
        }
    }
    Ok(found)
}

/// The instrument of each event, by its id. None for an id that rows of several instruments have.
fn instruments_by_event(document: &Document) -> Result<HashMap<String, Option<String>>> {
    let mut instruments = HashMap::new();
    for element in document
        .root
        .all(Tag::Table)
        .filter(|table| table.name().eq_ignore_ascii_case("sngl_inspiral"))
    {
        let table = table::read(document, element)?;
        let (Some(ids), Some(ifos)) = (table.find_column("event_id"), table.find_column("ifo"))
        else {
            continue;
        };
        for chunk in 0..table.chunk_ends.len() {
            for (id, ifo) in read_texts(&table, chunk, ids)?
                .into_iter()
                .zip(read_texts(&table, chunk, ifos)?)
            {
                let ifo = Some(ifo).filter(|ifo| !ifo.is_empty());
                let known = instruments.entry(id).or_insert_with(|| ifo.clone());
                if *known != ifo {
                    *known = None;
                }
            }
        }
    }
    Ok(instruments)
}

fn finite(text: &str) -> Option<f64> {
    match text.trim().parse::<f64>() {
        Ok(value) if value.is_finite() => Some(value),
        _ => None,
    }
}

impl LalSeries {
    fn channel(&self) -> &str {
        self.group.param("instrument").unwrap_or(self.group.name())
    }

    fn damaged(&self, cause: &str) -> Error {
        self.document.damaged(
            &self.array,
            format_args!("{cause}; see arrays/ in its block"),
        )
    }

    /// An attribute of the first Dim, or nothing.
    fn dim_attribute(&self, name: &str) -> &str {
        self.array
            .all(Tag::Dim)
            .next()
            .map_or("", |dim| dim.attribute_or_empty(name))
    }

    fn epoch(&self) -> Option<GpsTime> {
        header::time(self.group.find(Tag::Time, "epoch")?)
    }

    /// The first frequency of a frequency series, or the heterodyne frequency of a time series.
    fn f0(&self) -> f64 {
        self.group
            .param("f0")
            .and_then(finite)
            .or(finite(self.dim_attribute("Start")))
            .unwrap_or(0.0)
    }

    fn series(&self) -> Result<Series> {
        self.document.require_whole(&self.group)?;
        let values = ArrayValues::open_whole(&self.document, &self.array)?;
        let (len, dtype) = match (&array::dims(&self.document, &self.array)?[..], values.dtype) {
            (&[len, 2], dtype) => (len, dtype),
            (&[len, 3], Dtype::F32) => (len, Dtype::C64),
            (&[len, 3], Dtype::F64) => (len, Dtype::C128),
            _ => return Err(self.damaged("it does not have the Dims of a series")),
        };
        let Some(scale) = finite(self.dim_attribute("Scale")).filter(|scale| *scale > 0.0) else {
            return Err(self.damaged("its first Dim has no positive Scale"));
        };
        // Text is stored row after row, and base64 column after column.
        let fields = dtype.size() / values.dtype.size();
        let (coordinates, points) = if values.is_base64 {
            (
                Stride::single(0, 1),
                Stride {
                    first: len,
                    step: 1,
                    fields,
                    field_step: len,
                },
            )
        } else {
            (
                Stride::single(0, fields + 1),
                Stride {
                    first: 1,
                    step: fields + 1,
                    fields,
                    field_step: 1,
                },
            )
        };
        let axes = vec![self.axis(scale, len)?];
        let mut facts = Facts::new(Scope::Channel, object!("quantity": self.array.name()));
        facts.set(Scope::Stored, "element", self.group.name());
        facts.set(Scope::Stored, "params", header::params(&self.group));
        if self.domain == Domain::Time {
            facts.set(Scope::Signal, "heterodyne_frequency", self.f0());
        }
        let assumptions = self.assumptions(&*values.pick(coordinates), values.dtype, scale, len)?;
        if !assumptions.is_empty() {
            facts.set(Scope::Channel, "assumptions", assumptions);
        }
        Ok(Series::new(
            Description::new(self.channel(), facts).at(self.epoch()),
            Values::new(dtype, self.array.attribute_or_empty("Unit")),
            axes,
            Supply::stored(values.pick(points), 0),
        ))
    }

    fn axis(&self, scale: f64, len: u64) -> Result<Axis> {
        let unit = AxisUnit::parse(self.dim_attribute("Unit"));
        let is_time = self.domain == Domain::Time;
        let si_scale = if unit.is_time() == is_time {
            unit.to_si(scale)
        } else {
            scale
        };
        if !is_time {
            return Ok(Axis::Grid(Grid::hertz(self.f0(), si_scale, len)));
        }
        let interval = SampleInterval::from_seconds(si_scale)
            .ok_or_else(|| self.damaged("its Scale is not a usable time step"))?;
        let epoch = self
            .epoch()
            .ok_or_else(|| self.damaged("it has no readable epoch"))?;
        Ok(Axis::Sampled(SampledTime::starting(epoch, interval, len)))
    }

    fn assumptions(
        &self,
        coordinates: &dyn Samples,
        dtype: Dtype,
        scale: f64,
        len: u64,
    ) -> Result<Vec<String>> {
        let f0 = self.f0();
        let mut assumptions = Vec::new();
        if self.domain == Domain::Frequency
            && let Some(start) = finite(self.dim_attribute("Start")).filter(|start| *start != f0)
        {
            assumptions.push(format!(
                "the first frequency is f0, {f0} Hz, as LAL reads it, though Start is {start}"
            ));
        }
        let (origin, rule) = match self.epoch() {
            Some(epoch) if self.domain == Domain::Time => {
                (epoch.since(GpsTime(0)), "time is epoch + i * Scale")
            }
            _ => (f0, "frequency is f0 + i * Scale"),
        };
        if let Some((row, stored)) =
            first_stray(coordinates, dtype, &Grid::new("", origin, scale, len))?
        {
            assumptions.push(format!(
                "{rule}, as LAL reads it, though row {row} stores {stored}; see arrays/ in its block"
            ));
        }
        Ok(assumptions)
    }
}

/// The first stored coordinate that is off the grid, with its row. LAL stores coordinates counted from 0, and
/// other writers the true ones. Both agree with the grid.
fn first_stray(stored: &dyn Samples, dtype: Dtype, grid: &Grid) -> Result<Option<(u64, f64)>> {
    // Writers may keep as few as seven digits.
    let agrees =
        |value: f64, expected: f64| (value - expected).abs() <= 1e-6 * (expected.abs() + grid.step);
    for rows in chunks(0..grid.len, BATCH) {
        let parts = read_f64s(stored, dtype, rows.clone())?;
        for (row, value) in rows.zip(parts.into_iter().step_by(dtype.parts())) {
            if !agrees(value, row as f64 * grid.step) && !agrees(value, grid.value(row)) {
                return Ok(Some((row, value)));
            }
        }
    }
    Ok(None)
}
