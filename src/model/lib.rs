//! What formats yield and views render: directories, series and tables.
//!
//! The model knows no format, no storage and no cache. A node never changes once it is made, and its samples come
//! from one version of its source or fail.
//!
//! This crate is internal to gwfs: any release may change it.

mod axis;
mod content;
mod dtype;
mod facts;
mod frame_lists;
mod names;
mod nearest_name;
mod node;
mod node_path;
mod number;
mod omissions;
mod sampled;
mod samples;
mod spans;
pub mod spelling;
mod table;
mod time;
mod units;
mod values;

use serde_json::{Map, Value};

pub use axis::{Axis, Grid, ListedFrequencies, RowTimes};
pub use content::{Content, Cost, SizedBytes};
pub use dtype::Dtype;
pub use facts::{Description, Facts, Scope};
pub use frame_lists::{FrameList, frame_file_name, path_in_mount};
pub use names::{EntryNames, NAME_MAX};
pub use nearest_name::NearestName;
pub use node::{
    BandSet, ChannelGroup, ChannelSource, Companion, Directory, FixedDirectory, Joined, Kind,
    LazyDirectories, NativeFormat, NeedsMoreFiles, Node, Offered, PiecewiseSeries, Selected,
    Series, Supply, Surroundings, Visitor, Windows,
};
pub use node_path::NodePath;
pub use number::Number;
pub use omissions::{ADVICE_ON_UNKNOWN_TIMES, Omissions};
pub use sampled::{Run, SampleInterval, SampledTime, Segment, Ticks, greatest_common_divisor};
pub use samples::{
    ConcatenatedSamples, MOST_HINTED_PIECES, ReadKind, ReadPart, Samples, computed, derived,
    for_spans, for_strides, in_batches, in_whole_units, read_f64s, window,
};
pub use spans::{ALL_TIME, Flag, FlagName, SpanSet, common_span, spans_text, widened};
pub use table::{
    Cell, CellReader, Column, ColumnData, ColumnKind, NamedColumn, Table, TableSource, escape_text,
    push_hex,
};
pub use time::{ATTOS_PER_NANO, GpsTime, NANOS, Span, parse_decimal, timestamps_text};
pub use units::{AxisUnit, PER_ROOT_HERTZ, hertz_exponent, nanoseconds_in};
pub use values::{Baseband, Components, Derivation, SeriesKind, SkyBand, Taps, Values};

/// The keys of a header.json or info.json, in order.
pub type Json = Map<String, Value>;

/// An object literal as [`Json`].
#[macro_export]
macro_rules! object {
    ($($body:tt)*) => {
        match serde_json::json!({ $($body)* }) {
            serde_json::Value::Object(map) => map,
            _ => unreachable!("the literal is an object"),
        }
    };
}

/// JSON has no NaN or infinity, so those become strings.
pub fn json_real(value: f64) -> Value {
    if value.is_finite() {
        value.into()
    } else {
        value.to_string().to_lowercase().into()
    }
}

/// Adds `gps_<what>` and `utc_<what>`.
pub fn put_time(json: &mut Json, what: &str, time: GpsTime) {
    json.insert(format!("gps_{what}"), time.to_string().into());
    json.insert(format!("utc_{what}"), time.utc().into());
}

/// Adds the start and the end of a span.
pub fn put_span(json: &mut Json, span: &Span) {
    put_time(json, "start", span.start);
    put_time(json, "end", span.end);
}
