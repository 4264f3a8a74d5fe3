//! One column of one chunk of a table, as values that can be compared.

use std::cmp::Ordering;

use crate::base::error::{Error, Result};
use crate::model::{Cell, ColumnKind, Dtype, Table};

/// An integer is kept as one, since a float64 cannot tell large ids apart.
#[derive(Clone, Copy, Debug)]
pub enum Number {
    Integer(i128),
    Real(f64),
}

impl Number {
    /// Of a complex value, the real part.
    fn from_bytes(bytes: &[u8], dtype: Dtype) -> Self {
        if dtype.is_integer() {
            let is_negative = !dtype.is_unsigned() && bytes[bytes.len() - 1] >= 0x80;
            let mut wide = [if is_negative { 0xff } else { 0 }; 16];
            wide[..bytes.len()].copy_from_slice(bytes);
            return Self::Integer(i128::from_le_bytes(wide));
        }
        match dtype.word() {
            4 => Self::Real(f32::from_le_bytes(bytes.as_chunks().0[0]).into()),
            _ => Self::Real(f64::from_le_bytes(bytes.as_chunks().0[0])),
        }
    }

    pub fn as_real(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Real(value) => value,
        }
    }

    /// None if either is NaN.
    pub fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Integer(own), Self::Integer(other)) => Some(own.cmp(&other)),
            _ => self.as_real().partial_cmp(&other.as_real()),
        }
    }
}

/// Fails at a token that is not of the column's type, since nothing can be said of its row.
pub fn read_column<T>(
    table: &Table,
    chunk: usize,
    column: usize,
    convert: impl Fn(Cell) -> T,
) -> Result<Vec<T>> {
    let mut values = Vec::new();
    let mut first_failure: Option<Error> = None;
    table
        .cells
        .scan(chunk, column..column + 1, &mut |_, cell| match cell {
            Cell::Bad(_, error) => {
                first_failure.get_or_insert_with(error);
            }
            sound => values.push(convert(sound)),
        })?;
    first_failure.map_or(Ok(values), Err)
}

/// None for a null, and for what is no number.
pub fn read_numbers(table: &Table, chunk: usize, column: usize) -> Result<Vec<Option<Number>>> {
    let kind = table.columns[column].kind;
    read_column(table, chunk, column, |cell| match (cell, kind) {
        (Cell::Number(bytes), ColumnKind::Number(dtype)) => Some(Number::from_bytes(bytes, dtype)),
        _ => None,
    })
}

/// A null is NaN.
pub fn read_reals(table: &Table, chunk: usize, column: usize) -> Result<Vec<f64>> {
    let numbers = read_numbers(table, chunk, column)?;
    Ok(numbers
        .into_iter()
        .map(|number| number.map_or(f64::NAN, Number::as_real))
        .collect())
}

/// A number is written out, and a null is empty.
pub fn read_texts(table: &Table, chunk: usize, column: usize) -> Result<Vec<String>> {
    let kind = table.columns[column].kind;
    read_column(table, chunk, column, |cell| {
        let mut text = Vec::new();
        match (cell, kind) {
            (Cell::Text(text), _) => return text.into(),
            (Cell::Number(bytes), ColumnKind::Number(dtype)) => {
                dtype.write_text(bytes, b' ', &mut text)
            }
            (Cell::Bytes(bytes), _) => crate::model::push_hex(bytes, &mut text),
            _ => {}
        }
        String::from_utf8(text).expect("digits are ASCII")
    })
}
