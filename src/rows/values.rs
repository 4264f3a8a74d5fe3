//! One column of one chunk of a table, as values that can be compared.

use gwfs_base::error::{Error, Result};
use gwfs_model::{Cell, ColumnKind, Number, Table};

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

/// The numbers of one column in one chunk. None for a null, and for what is no number.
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
            (Cell::Bytes(bytes), _) => gwfs_model::push_hex(bytes, &mut text),
            _ => {}
        }
        String::from_utf8(text).expect("digits are ASCII")
    })
}
