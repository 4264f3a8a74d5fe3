//! Cuts: the rows of a table that lie in a stretch of time or meet a condition, as a table.
//!
//! A table's size is exact, so making a cut reads the column that it tests. It keeps one bit for each row.

mod condition;
mod kept_rows;
mod times;
mod values;

use std::sync::Arc;

pub use times::{TimeColumns, has_times, read_times, time_names};
pub use values::{read_reals, read_texts};

use crate::base::error::{Error, ErrorKind, Result};
use crate::model::Table;
use crate::runtime::Runtime;
use crate::slice::{Name, Slice};
use condition::Condition;

/// Every form of cut. Messages come from it, and so does the list of cuts that the tests hold to each promise.
const FORMS: [&str; 3] = ["START..END", "COLUMN=LOW..HIGH", "COLUMN=VALUE"];

/// A name that is not a cut is "not found". If it was meant as one, the error has the cause.
pub fn apply(runtime: &Runtime, table: &Arc<Table>, name: &str) -> Result<Table> {
    let outcome = match Name::parse(name)? {
        Name::Slice(slice) => by_time(runtime, table, &slice),
        Name::Pair(pair) | Name::Last(pair) if !pair.key.ends_with(['<', '>']) => {
            by_column(runtime, table, pair.key, pair.value)
        }
        Name::Word(word) if !word.contains(['<', '>']) => return Err(Error::not_found(name)),
        _ => Err(Error::new(
            ErrorKind::NotFound,
            format_args!(
                "a bound is written COLUMN=LOW.. or COLUMN=..HIGH; the cuts are {}",
                FORMS.join(", ")
            ),
        )),
    };
    let mut cut = outcome.map_err(|error| error.of_entry(&table.name, name))?;
    let cuts = cut.info.entry("cuts").or_insert(serde_json::json!([]));
    cuts.as_array_mut()
        .expect("only cuts use this key")
        .push(name.into());
    Ok(cut)
}

fn by_column(runtime: &Runtime, table: &Arc<Table>, column: &str, wanted: &str) -> Result<Table> {
    let condition = Condition::parse(table, column, wanted)?;
    kept_rows::table(runtime, table, (column, wanted), |chunk| {
        condition.test(table, chunk)
    })
}

fn by_time(runtime: &Runtime, table: &Arc<Table>, slice: &Slice) -> Result<Table> {
    if !has_times(table) {
        return Err(Error::new(
            ErrorKind::NotFound,
            "the table has no peak, end or geocent time; cut on a column, as COLUMN=LOW..HIGH",
        ));
    }
    // A table with no time at all has no row to keep, wherever the cut starts.
    let attos = slice.times(|| Ok(times::first_time(runtime, table)?.unwrap_or_default()))?;
    kept_rows::table(runtime, table, &attos, |chunk| {
        Ok(times::are_in(&attos, read_times(table, chunk)?))
    })
}
