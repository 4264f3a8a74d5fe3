//! Coefficients as a table: a row for each frequency or product, and a column for each channel.

use hashbrown::{HashMap, HashSet};

use super::{DttObject, IndexedParam, real_parts};
use crate::ligolw::array::{self, Stride};
use crate::ligolw::parse::ArrayValues;
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_model::{ColumnData, Dtype, Table};

/// The quantities of coefficients, by subtype. The subtypes have them once without a column of frequencies and once
/// with one.
const QUANTITIES: [&str; 4] = ["transfer", "harmonic", "intermodulation", "coherence"];
const TRANSFER_MATRIX: usize = 8;
const INTERMODULATION_PRODUCTS: [&str; 4] = ["f1", "f2", "|f1-f2|", "f1+f2"];

pub fn table(object: &DttObject) -> Result<Table> {
    let subtype = object.subtype()?;
    let values = ArrayValues::open_whole(&object.document, object.first_array())?;
    let quantity = if subtype == TRANSFER_MATRIX {
        "transfer matrix"
    } else {
        QUANTITIES[subtype % 4]
    };
    // Unlike in the other objects, frequency is the first column.
    let frequency_columns = u64::from((4..TRANSFER_MATRIX).contains(&subtype));
    let width = row_width(object, &values, frequency_columns)?;
    let rows = values.count / width.max(1);
    if !(1..=limits::TABLE_COLUMNS as u64).contains(&width) || rows > limits::BLOCKS as u64 {
        return Err(object.damaged(format_args!(
            "{rows} rows of {width} coefficients are outside the limits"
        )));
    }

    let channels_a = object.indexed("ChannelA");
    let labels = (0..rows as usize)
        .map(|row| row_label(quantity, row, &channels_a))
        .collect();
    let mut columns = vec![ColumnData::Texts(labels).named("row")];
    if frequency_columns > 0 {
        let frequencies = real_parts(&values.pick(Stride::single(0, width)), values.dtype);
        columns.push(ColumnData::Numbers(Dtype::F64, frequencies).named("frequency"));
    }
    let first_channel_column = columns.len();
    let mut channels = column_channels(object, subtype);
    // Names that are too few or too many could label the wrong columns.
    if channels.len() as u64 != width - frequency_columns {
        channels.clear();
    }
    for number in 0..width - frequency_columns {
        let name = channels
            .get(number as usize)
            .map_or_else(|| format!("column{number}"), |channel| channel.text.into());
        let samples = values.pick(Stride::single(frequency_columns + number, width));
        columns.push(ColumnData::Numbers(values.dtype, samples).named(name));
    }
    let mut table = Table::from_columns("coefficients", rows, columns);
    let units: HashMap<u64, &str> = object
        .indexed("Unit")
        .iter()
        .map(|unit| (unit.index, unit.text))
        .collect();
    for (column, channel) in table.columns[first_channel_column..]
        .iter_mut()
        .zip(&channels)
    {
        column.unit = units.get(&channel.index).map(|unit| unit.to_string());
    }
    table.info.insert("quantity".into(), quantity.into());
    Ok(table)
}

/// The number of values in a row: by N if that fits the number of values, and else by the last Dim.
fn row_width(object: &DttObject, values: &ArrayValues, frequency_columns: u64) -> Result<u64> {
    let stated = object
        .number::<u32>("N")?
        .map(|count| u64::from(count) + frequency_columns);
    match stated {
        Some(width @ 1..) if values.count.is_multiple_of(width) => Ok(width),
        _ => Ok(array::dims(&object.document, object.first_array())?
            .last()
            .map_or(0, |len| *len)),
    }
}

fn row_label(quantity: &str, row: usize, channels_a: &[IndexedParam]) -> String {
    match quantity {
        "transfer matrix" if row < channels_a.len() => channels_a[row].text.into(),
        "harmonic" if row == 0 => "distortion".into(),
        "harmonic" => format!("{row}f"),
        "intermodulation" if row < INTERMODULATION_PRODUCTS.len() => {
            INTERMODULATION_PRODUCTS[row].into()
        }
        _ => row.to_string(),
    }
}

fn column_channels(object: &DttObject, subtype: usize) -> Vec<IndexedParam<'_>> {
    let mut channels = if subtype == TRANSFER_MATRIX {
        Vec::new()
    } else {
        object.indexed("ChannelA")
    };
    channels.extend(object.indexed("ChannelB"));
    // A and B share one numbering, unless each counts for itself.
    let distinct: HashSet<u64> = channels.iter().map(|channel| channel.index).collect();
    if distinct.len() == channels.len() {
        channels.sort_by_key(|channel| channel.index);
    }
    channels
}
