//! Cuts: the rows of a table that lie in a stretch of time or meet a condition, as a table.
//!
//! A table's size is exact, so making a cut reads the column that it tests. It keeps one bit for each row.
//!
//! This crate is internal to gwfs: any release may change it.

mod condition;
pub mod kept_rows;
mod times;
mod values;

use std::sync::Arc;

pub use times::{TimeColumns, has_times, read_times, time_names};
pub use values::{read_reals, read_texts};

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::Table;
use gwfs_runtime::Runtime;
use gwfs_slice::{Name, NameHelp, Slice};

use condition::Condition;

/// Every form of cut. Messages and the help come from it, and so does the list of cuts that the tests hold to each promise.
pub const CUTS: &[NameHelp] = &[
    NameHelp {
        form: "START..END",
        meaning: "the rows of that time, in any form that a slice has",
        example: "$TRIGGERS/1400000010..+10/data.tsv",
    },
    NameHelp {
        form: "COLUMN=LOW..HIGH",
        meaning: "those with LOW <= value < HIGH; either end may be left out",
        example: "$TRIGGERS/snr=8../data.tsv",
    },
    NameHelp {
        form: "COLUMN=VALUE",
        meaning: "those with that number or text",
        example: "$TRIGGERS/ifo=X1/columns/snr.npy",
    },
    NameHelp {
        form: "during=X",
        meaning: "those of a time at which X holds, as for a series",
        example: "$TRIGGERS/during=X1:LOCKED=1/plot.png",
    },
    NameHelp {
        form: "outside=X",
        meaning: "those of a time at which X is known and does not hold",
        example: "$TRIGGERS/outside=X1:LOCKED=1/times.txt",
    },
];

/// A name that is not a cut is "not found". If it was meant as one, the error has the cause.
pub fn apply(runtime: &Runtime, table: &Arc<Table>, name: &str) -> Result<Table> {
    let forms = || Vec::from_iter(CUTS.iter().map(|help| help.form)).join(", ");
    let outcome = match Name::parse(name)? {
        Name::Slice(slice) => by_time(runtime, table, &slice),
        Name::Pair(pair) | Name::Last(pair) if !pair.key.ends_with(['<', '>']) => {
            by_column(runtime, table, pair.key, pair.value)
        }
        Name::Word(word) if !word.contains(['<', '>']) => {
            let advice = format!("the cuts are {}", forms());
            return Err(Error::not_found_with_advice(name, &advice));
        }
        _ => Err(Error::new(
            ErrorKind::NotFound,
            format_args!(
                "a bound is written COLUMN=LOW.. or COLUMN=..HIGH; the cuts are {}",
                forms()
            ),
        )),
    };
    with_record_of(name, table, outcome)
}

/// The outcome of the cut of this name on `table`, with that name in its info.json or in its error.
pub fn with_record_of(name: &str, table: &Table, outcome: Result<Table>) -> Result<Table> {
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
