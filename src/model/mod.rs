//! What formats yield and views render: groups, series and tables. It knows no format and no path.

mod axis;
mod dtype;
mod group;
mod names;
mod sampled;
mod samples;
mod series;
mod table;
mod time;
mod units;

use serde_json::{Map, Value};

pub use axis::{Axis, Grid, ListedFrequencies, RowTimes};
pub use dtype::Dtype;
pub use group::{Content, Folder, Group, Kind, LazyDirectories, Node, TryOnce, Visitor};
pub use names::{EntryNames, NAME_MAX};
pub use sampled::{Run, SampleInterval, SampledTime, Segment, Ticks};
pub use samples::{
    ConcatenatedSamples, Samples, after_header, computed, for_spans, for_strides, in_whole_units, read_f64s,
    window,
};
pub use series::{
    Components, NativeFormat, Observation, PiecewiseSeries, Series, SeriesKind, Tuning, Voltages,
};
pub use table::{Cell, CellReader, Column, ColumnData, ColumnKind, Table, UnreadTable, escape_text};
pub use time::{ATTOS_PER_NANO, GpsTime, NANOS, parse_decimal};
pub use units::{AxisUnit, hertz_exponent, nanoseconds_in};

/// The keys of a header.json or info.json, in order.
pub type Json = Map<String, Value>;

/// An object literal as [`Json`].
macro_rules! object {
    ($($body:tt)*) => {
        match serde_json::json!({ $($body)* }) {
            serde_json::Value::Object(map) => map,
            _ => unreachable!("the literal is an object"),
        }
    };
}
pub(crate) use object;

/// JSON has no NaN or infinity, so those become strings.
pub fn json_real(value: f64) -> Value {
    if value.is_finite() { value.into() } else { value.to_string().to_lowercase().into() }
}

/// Adds `gps_<what>` and `utc_<what>`.
pub fn put_time(json: &mut Json, what: &str, time: GpsTime) {
    json.insert(format!("gps_{what}"), time.to_string().into());
    json.insert(format!("utc_{what}"), time.utc().into());
}
