//! The time of each row of a table.

use super::values::{Number, read_column, read_numbers};
use crate::base::error::Result;
use crate::model::{Cell, Column, ColumnKind, GpsTime, NANOS, Span, Table};
use crate::runtime::Runtime;

/// The columns of whole seconds, in the order of preference. Each has its nanoseconds in `<name>_ns`.
const TIMES: [&str; 4] = [
    "peak_time",
    "end_time",
    "geocent_end_time",
    "time_geocent_gps",
];
/// The time of a frame's event or message, in decimal.
const WRITTEN_TIME: &str = "gps";

#[derive(Clone, Copy)]
pub struct TimeColumns {
    seconds: usize,
    nanoseconds: Option<usize>,
}

impl TimeColumns {
    /// None for a table whose rows have no one time.
    pub fn find(columns: &[Column]) -> Option<Self> {
        let written = columns
            .iter()
            .position(|column| column.name == WRITTEN_TIME && column.kind == ColumnKind::Text);
        if let Some(seconds) = written {
            return Some(Self {
                seconds,
                nanoseconds: None,
            });
        }
        // A segment or a process has an end too, but it lasts from its start.
        let has_start = Self::named(columns, "start_time").is_some();
        let mut names = TIMES
            .iter()
            .filter(|name| **name != "end_time" || !has_start);
        names.find_map(|name| Self::named(columns, name))
    }

    pub fn named(columns: &[Column], name: &str) -> Option<Self> {
        Some(Self {
            seconds: Column::find_real(columns, name)?,
            nanoseconds: Column::find_real(columns, &format!("{name}_ns")),
        })
    }

    pub fn name(self, table: &Table) -> &str {
        &table.columns[self.seconds].name
    }

    /// None for a row whose seconds are null. Nanoseconds that are null count as 0.
    pub fn read(self, table: &Table, chunk: usize) -> Result<Vec<Option<GpsTime>>> {
        if table.columns[self.seconds].kind == ColumnKind::Text {
            return read_column(table, chunk, self.seconds, |cell| match cell {
                Cell::Text(text) => GpsTime::parse(text),
                _ => None,
            });
        }
        let whole = |seconds: Option<Number>| match seconds? {
            Number::Integer(seconds) => Some(GpsTime::from_nanos(seconds * i128::from(NANOS))),
            Number::Real(seconds) => seconds.is_finite().then(|| GpsTime(0).plus(seconds)),
        };
        let mut times: Vec<_> = read_numbers(table, chunk, self.seconds)?
            .into_iter()
            .map(whole)
            .collect();
        if let Some(column) = self.nanoseconds {
            for (time, nanoseconds) in times.iter_mut().zip(read_numbers(table, chunk, column)?) {
                if let (Some(time), Some(nanoseconds)) = (time, nanoseconds) {
                    *time = time.plus_nanos(nanoseconds.as_real().round() as i64);
                }
            }
        }
        Ok(times)
    }

    /// From the earliest time to the latest. None if no row has one.
    pub fn span(self, runtime: &Runtime, table: &Table) -> Result<Option<Span>> {
        let ends =
            runtime.map_io_holding(Table::WORK_BYTES, 0..table.chunk_ends.len(), |chunk| {
                let times = self.read(table, chunk)?;
                Ok([
                    times.iter().flatten().min().copied(),
                    times.iter().flatten().max().copied(),
                ])
            })?;
        let times = || ends.iter().flatten().flatten().copied();
        Ok(times()
            .min()
            .zip(times().max())
            .map(|(first, last)| first..last))
    }
}
