//! The time of each row of a table. In a join, each file says by its own columns which time that is.

use std::collections::BTreeSet;
use std::ops::Range;

use super::values::{read_column, read_numbers};
use gwfs_base::error::Result;
use gwfs_model::{Cell, Column, ColumnKind, GpsTime, NANOS, Number, Table};
use gwfs_runtime::Runtime;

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

/// Whether any of its rows can have a time.
pub fn has_times(table: &Table) -> bool {
    TimeColumns::find(&table.columns, |_| true).is_some() || time_columns(table).next().is_some()
}

/// The time of each row of a chunk, where it has one.
pub fn read_times(table: &Table, chunk: usize) -> Result<Vec<Option<GpsTime>>> {
    match TimeColumns::of_chunk(table, chunk) {
        Some(columns) => columns.read(table, chunk),
        None => Ok(vec![None; table.rows_in_chunk(chunk) as usize]),
    }
}

/// The names of the columns that give the times.
pub fn time_names(table: &Table) -> BTreeSet<&str> {
    let numbers = time_columns(table).map(|columns| columns.seconds);
    numbers
        .map(|number| table.columns[number].name.as_str())
        .collect()
}

/// The earliest time. None if no row has one.
pub fn first_time(runtime: &Runtime, table: &Table) -> Result<Option<GpsTime>> {
    let firsts = runtime.map_computing(Table::WORK_BYTES, 0..table.chunk_ends.len(), |chunk| {
        Ok(read_times(table, chunk)?.into_iter().flatten().min())
    })?;
    Ok(firsts.into_iter().flatten().min())
}

/// Whether each time is in this range of attoseconds.
pub fn are_in(attos: &Range<i128>, times: Vec<Option<GpsTime>>) -> Vec<bool> {
    let is_in = |time: Option<GpsTime>| time.is_some_and(|time| attos.contains(&time.attos()));
    times.into_iter().map(is_in).collect()
}

fn time_columns(table: &Table) -> impl Iterator<Item = TimeColumns> {
    (0..table.chunk_ends.len()).filter_map(|chunk| TimeColumns::of_chunk(table, chunk))
}

impl TimeColumns {
    fn of_chunk(table: &Table, chunk: usize) -> Option<Self> {
        Self::find(&table.columns, |column| {
            table.cells.has_column(chunk, column)
        })
    }

    /// Among the columns whose numbers pass `counts`. None if their rows have no one time.
    fn find(columns: &[Column], counts: impl Fn(usize) -> bool) -> Option<Self> {
        let first = |fits: &dyn Fn(&Column) -> bool| {
            (0..columns.len()).find(|number| fits(&columns[*number]) && counts(*number))
        };
        let is_written =
            |column: &Column| column.name == WRITTEN_TIME && column.kind == ColumnKind::Text;
        if let Some(seconds) = first(&is_written) {
            return Some(Self {
                seconds,
                nanoseconds: None,
            });
        }
        let real = |name: &str| first(&|column| column.is_real_named(name));
        // A segment or a process has an end too, but it lasts from its start.
        let has_start = real("start_time").is_some();
        let mut names = TIMES
            .iter()
            .filter(|name| **name != "end_time" || !has_start);
        names.find_map(|name| {
            Some(Self {
                seconds: real(name)?,
                nanoseconds: real(&format!("{name}_ns")),
            })
        })
    }

    pub fn named(columns: &[Column], name: &str) -> Option<Self> {
        Some(Self {
            seconds: Column::find_real(columns, name)?,
            nanoseconds: Column::find_real(columns, &format!("{name}_ns")),
        })
    }

    pub fn has_nanoseconds(self) -> bool {
        self.nanoseconds.is_some()
    }

    /// The time of each row of a chunk. None for a row whose seconds are null. Nanoseconds that are null count as 0.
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
}
