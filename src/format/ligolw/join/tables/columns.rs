//! The columns of a joined table: those of all its parts, matched by name.
//!
//! A column's type is one that holds the values of every part exactly. Where no number type does, it is text.

use std::sync::Arc;

use hashbrown::HashMap;

use super::files::TablePart;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_model::Dtype::{self, *};
use gwfs_model::{Column, ColumnKind};

/// The types of numbers, from the narrowest to the widest.
const NUMBER_TYPES: [Dtype; 12] = [I8, U8, I16, U16, I32, U32, I64, U64, F32, F64, C64, C128];

/// Columns of one name are apart if their units differ, or if one table has the name twice.
#[derive(PartialEq, Eq, Hash)]
struct ColumnKey {
    name: String,
    unit: Option<String>,
    repeat: usize,
}

pub struct JoinedColumns {
    pub columns: Vec<Column>,
    numbers: HashMap<ColumnKey, usize>,
}

impl JoinedColumns {
    pub fn new(table_name: &str, parts: &[TablePart]) -> Result<Self> {
        let mut joined = Self {
            columns: Vec::new(),
            numbers: HashMap::new(),
        };
        // The values that are not null, in each column.
        let mut value_counts: Vec<u64> = Vec::new();
        for alike in parts.chunk_by(|a, b| Arc::ptr_eq(&a.columns, &b.columns)) {
            let columns = &alike[0].columns;
            for (own_number, key) in keys(columns).into_iter().enumerate() {
                let number = *joined.numbers.entry(key).or_insert(joined.columns.len());
                if number == joined.columns.len() {
                    joined.columns.push(columns[own_number].clone());
                    value_counts.push(0);
                }
                let values: u64 = alike
                    .iter()
                    .map(|part| part.rows() - part.nulls[own_number])
                    .sum();
                // A part with nothing but nulls in a column has no say in its type.
                if values > 0 && value_counts[number] == 0 {
                    joined.columns[number] = columns[own_number].clone();
                } else if values > 0 {
                    widen(&mut joined.columns[number], &columns[own_number]);
                }
                value_counts[number] += values;
            }
            if joined.columns.len() > limits::TABLE_COLUMNS {
                let limit = limits::TABLE_COLUMNS;
                return Err(Error::damaged(format_args!(
                    "{table_name}: its files together pass the limit of {limit} columns"
                )));
            }
        }
        let rows: u64 = parts.iter().map(TablePart::rows).sum();
        for (column, values) in joined.columns.iter_mut().zip(value_counts) {
            column.nulls = rows - values;
        }
        Ok(joined)
    }

    /// The number of each joined column among the columns of a part. None where the part lacks it.
    pub fn places_in(&self, part_columns: &[Column]) -> Vec<Option<usize>> {
        let mut places = vec![None; self.columns.len()];
        for (own_number, key) in keys(part_columns).iter().enumerate() {
            places[self.numbers[key]] = Some(own_number);
        }
        places
    }
}

fn keys(columns: &[Column]) -> Vec<ColumnKey> {
    let mut repeats: HashMap<&str, usize> = HashMap::new();
    let mut keys = Vec::new();
    for column in columns {
        let repeat = repeats.entry(&column.name).or_default();
        *repeat += 1;
        keys.push(ColumnKey {
            name: column.name.clone(),
            unit: column.unit.clone(),
            repeat: *repeat,
        });
    }
    keys
}

fn widen(column: &mut Column, other: &Column) {
    let kind = common_kind(column.kind, other.kind);
    if kind != column.kind {
        column.kind = kind;
        column.type_name = if kind == other.kind {
            other.type_name.clone()
        } else {
            kind.type_name().into()
        };
    }
}

fn common_kind(a: ColumnKind, b: ColumnKind) -> ColumnKind {
    match (a, b) {
        _ if a == b => a,
        (ColumnKind::Number(a), ColumnKind::Number(b)) => {
            let common = NUMBER_TYPES
                .into_iter()
                .find(|wide| holds_all_of(*wide, a) && holds_all_of(*wide, b));
            common.map_or(ColumnKind::Text, ColumnKind::Number)
        }
        _ => ColumnKind::Text,
    }
}

/// Whether every value of `narrow` is exactly a value of `wide`.
fn holds_all_of(wide: Dtype, narrow: Dtype) -> bool {
    if !narrow.is_integer() {
        return !wide.is_integer()
            && wide.word() >= narrow.word()
            && wide.parts() >= narrow.parts();
    }
    // A float holds the integers of half its size, and a signed type the unsigned ones of half its size.
    if !wide.is_integer() || (narrow.is_unsigned() && !wide.is_unsigned()) {
        return wide.word() > narrow.word();
    }
    wide.is_unsigned() == narrow.is_unsigned() && wide.word() >= narrow.word()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected types are as `numpy.promote_types` gives them, but for the pairs that numpy would round.
    #[test]
    fn types_widen_without_loss() {
        for (a, b, wide) in [
            (I32, I64, I64),
            (U8, I8, I16),
            (U32, I16, I64),
            (I16, F32, F32),
            (I32, F32, F64),
            (F64, C64, C128),
        ] {
            assert_eq!(
                common_kind(ColumnKind::Number(a), ColumnKind::Number(b)),
                ColumnKind::Number(wide)
            );
        }
        for (a, b) in [(I64, U64), (I64, F64), (U64, F32), (U64, I8)] {
            assert_eq!(
                common_kind(ColumnKind::Number(a), ColumnKind::Number(b)),
                ColumnKind::Text
            );
        }
    }
}
