//! `COLUMN=VALUE`, `COLUMN=LOW..HIGH` and `COLUMN=LOW..+WIDTH`.

use std::ops::Range;

use percent_encoding::percent_decode_str;

use super::times::{TimeColumns, are_in};
use super::values::{read_numbers, read_texts};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{ColumnKind, EntryNames, NearestName, Table};
use gwfs_slice::{ValueBounds, WantedNumbers};

pub struct Condition {
    column: usize,
    wanted: Wanted,
}

enum Wanted {
    Text(String),
    Numbers(WantedNumbers),
    /// A range of times in attoseconds, for seconds that have their nanoseconds in another column.
    During(TimeColumns, Range<i128>),
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::NotFound, cause)
}

fn no_such_column(table: &Table, name: &str) -> Error {
    let mut names = EntryNames::default();
    for column in &table.columns {
        names.push(&column.name);
    }
    let mut nearest = NearestName::to(name);
    nearest.consider(&names);
    let advice = nearest.question().unwrap_or("columns/ lists them".into());
    malformed(format_args!("the table has no column {name}; {advice}"))
}

impl Condition {
    /// Parses the condition of a cut. As in the names of entries, `%2F` stands for a slash and `%25` for `%`.
    pub fn parse(table: &Table, name: &str, wanted: &str) -> Result<Self> {
        let name = percent_decode_str(name.trim()).decode_utf8_lossy();
        let exact = table.columns.iter().position(|column| column.name == name);
        let column = exact.or_else(|| table.find_column(&name));
        let column = column.ok_or_else(|| no_such_column(table, &name))?;
        let wanted = match table.columns[column].kind {
            ColumnKind::Number(dtype) if dtype.is_complex() => {
                return Err(malformed("complex numbers have no order to cut by"));
            }
            ColumnKind::Number(dtype) => {
                let bounds = ValueBounds::split(wanted)?;
                let plain = bounds.numbers(dtype)?;
                let times = TimeColumns::named(&table.columns, &table.columns[column].name);
                match times.zip(bounds.fractional_times()) {
                    Some((times, attos)) if times.has_nanoseconds() => Wanted::During(times, attos),
                    _ => Wanted::Numbers(plain),
                }
            }
            ColumnKind::Text | ColumnKind::Bytes => {
                Wanted::Text(percent_decode_str(wanted).decode_utf8_lossy().into())
            }
        };
        Ok(Self { column, wanted })
    }

    /// Whether each row of a chunk meets it. A null or a NaN meets no condition on numbers.
    pub fn test(&self, table: &Table, chunk: usize) -> Result<Vec<bool>> {
        Ok(match &self.wanted {
            Wanted::Text(wanted) => read_texts(table, chunk, self.column)?
                .iter()
                .map(|text| text == wanted)
                .collect(),
            Wanted::Numbers(wanted) => read_numbers(table, chunk, self.column)?
                .into_iter()
                .map(|number| number.is_some_and(|number| wanted.include(number)))
                .collect(),
            Wanted::During(times, attos) => are_in(attos, times.read(table, chunk)?),
        })
    }
}
