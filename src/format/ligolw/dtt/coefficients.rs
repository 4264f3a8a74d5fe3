//! Coefficients as a table: a row for each frequency or product, a column for each channel.

use hashbrown::HashMap;

use super::{DttObject, real_parts};
use crate::base::error::Result;
use crate::base::limits;
use crate::format::ligolw::array::{self, ArrayValues};
use crate::model::{ColumnData, Dtype, Table};

const PRODUCTS: [&str; 4] = ["f1", "f2", "|f1-f2|", "f1+f2"];
const TRANSFER_MATRIX: usize = 8;

pub fn table(object: &DttObject) -> Result<Table> {
    let (subtype, values) = (object.subtype()?, ArrayValues::whole(&object.document, object.first_array())?);
    // Unlike in the other objects, frequency is the first column.
    let lead = u64::from((4..TRANSFER_MATRIX).contains(&subtype));
    let stated = object
        .number::<u32>("N")?
        .map(|count| u64::from(count) + lead)
        .filter(|width| *width > 0 && values.count.is_multiple_of(*width));
    let width = stated.or(array::dims(&object.document, object.first_array())?.last().copied()).unwrap_or(0);
    let rows = values.count.checked_div(width).unwrap_or(0);
    if !(1..=limits::TABLE_COLUMNS as u64).contains(&width) || rows > limits::BLOCKS as u64 {
        return Err(
            object.damaged(format_args!("{rows} rows of {width} coefficients are outside the limits"))
        );
    }
    let (a, b) = (object.indexed("ChannelA"), object.indexed("ChannelB"));
    let label = |row: usize| match subtype {
        TRANSFER_MATRIX => a.get(row).map_or_else(|| row.to_string(), |(_, name)| name.to_string()),
        1 | 5 if row == 0 => "distortion".into(),
        1 | 5 => format!("{row}f"),
        2 | 6 if row < PRODUCTS.len() => PRODUCTS[row].into(),
        _ => row.to_string(),
    };
    let mut columns = vec![("row".to_owned(), ColumnData::Texts((0..rows as usize).map(label).collect()))];
    if lead == 1 {
        columns.push((
            "frequency".into(),
            ColumnData::Numbers(Dtype::F64, real_parts(array::pick(&values, 0, width, 1, 0), values.dtype)),
        ));
    }
    // A and B share one numbering, unless each counts for itself.
    let mut names: Vec<_> = if subtype == TRANSFER_MATRIX { b.clone() } else { [&a[..], &b[..]].concat() };
    if names.iter().map(|(index, _)| index).collect::<hashbrown::HashSet<_>>().len() == names.len() {
        names.sort_by_key(|(index, _)| *index);
    }
    let (units, named): (HashMap<_, _>, _) =
        (object.indexed("Unit").into_iter().collect(), names.len() as u64 == width - lead);
    for column in 0..width - lead {
        let name = if named { names[column as usize].1.to_owned() } else { format!("column{column}") };
        columns.push((
            name,
            ColumnData::Numbers(values.dtype, array::pick(&values, lead + column, width, 1, 0)),
        ));
    }
    let mut table = Table::from_columns(&object.document.text.source.runtime, "coefficients", rows, columns);
    for (column, (index, _)) in table.columns[1 + lead as usize..].iter_mut().zip(&names).filter(|_| named) {
        column.unit = units.get(index).map(|unit| unit.to_string());
    }
    let quantity = if subtype == TRANSFER_MATRIX {
        "transfer matrix"
    } else {
        ["transfer", "harmonic", "intermodulation", "coherence"][subtype % 4]
    };
    table.info.insert("quantity".into(), quantity.into());
    Ok(table)
}
