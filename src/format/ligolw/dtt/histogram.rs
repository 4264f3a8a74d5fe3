//! A Histogram as a table with a row for each bin. Underflow and overflow bins have an infinite edge.

use std::sync::Arc;

use super::{DttObject, real_parts};
use crate::base::error::Result;
use crate::format::ligolw::array::ArrayValues;
use crate::format::ligolw::element::{Element, Tag};
use crate::format::ligolw::header;
use crate::model::{ColumnData, Dtype, Samples, Series, SeriesKind, Table, computed, read_f64s};

/// Bins along one dimension, whose edges are all read at once.
const MOST_BINS: u64 = 1 << 22;

struct Dimension {
    letter: char,
    label: String,
    /// Without underflow and overflow.
    bins: u64,
    edges: Arc<dyn Samples>,
}

fn values(object: &DttObject, name: &str, count: u64) -> Result<Arc<ArrayValues>> {
    // The specification does not say that the Array of a simple histogram is named.
    let only = || {
        object.element.all(Tag::Array).next().filter(|array| name == "Contents" && array.name().is_empty())
    };
    let array = object
        .element
        .find(Tag::Array, name)
        .or_else(only)
        .ok_or_else(|| object.damaged(format_args!("it has no Array {name}")))?;
    let values = ArrayValues::whole(&object.document, array)?;
    if values.count != count || values.dtype.is_complex() {
        return Err(object.damaged(format_args!(
            "{name} has {} values, and its bins need {count} real ones",
            values.count
        )));
    }
    Ok(values)
}

/// From x on.
fn dimensions(object: &DttObject) -> Result<Vec<Dimension>> {
    let subtype = object.subtype()?;
    let dimension = |letter: char| {
        let capital = letter.to_ascii_uppercase();
        let bins = object.number(&format!("NBin{letter}"))?.filter(|bins| (1..=MOST_BINS).contains(bins));
        let bins =
            bins.ok_or_else(|| object.damaged(format_args!("it has no NBin{letter} from 1 to 2^22")))?;
        let edges = if subtype % 2 == 1 {
            let values = values(object, &format!("{capital}Bins"), bins + 1)?;
            real_parts(values.samples.clone(), values.dtype)
        } else {
            let (low, spacing) = (
                object.required(&format!("{capital}LowEdge"))?,
                object.required(&format!("{capital}Spacing"))?,
            );
            computed(8, false, move |first, out| {
                out.as_chunks_mut()
                    .0
                    .iter_mut()
                    .zip(first..)
                    .for_each(|(out, edge)| *out = (low + edge as f64 * spacing).to_le_bytes());
                Ok(())
            })
        };
        let label = object.element.param(&format!("{capital}Label")).map_or(letter.into(), String::from);
        Ok(Dimension { letter, label, bins, edges })
    };
    "xyz".chars().take(subtype % 6 / 2 + 1).map(dimension).collect()
}

pub fn table(object: &DttObject) -> Result<Table> {
    let dimensions = dimensions(object)?;
    let rows = dimensions.iter().fold(1u64, |rows, dimension| rows.saturating_mul(dimension.bins + 2));
    let contents = values(object, "Contents", rows)?;
    let (mut columns, mut period) = (Vec::new(), 1);
    for Dimension { letter, bins, edges, .. } in dimensions {
        for (side, shift) in [("low", 0), ("high", 1)] {
            let edges = edges.clone();
            let column = computed(8, false, move |first, out| {
                let edges = [
                    &[f64::NEG_INFINITY][..],
                    &read_f64s(&*edges, Dtype::F64, 0..bins + 1)?,
                    &[f64::INFINITY],
                ]
                .concat();
                let edge = |row: u64| edges[(row / period % (bins + 2)) as usize + shift].to_le_bytes();
                out.as_chunks_mut().0.iter_mut().zip(first..).for_each(|(out, row)| *out = edge(row));
                Ok(())
            });
            columns.push((format!("{letter}_{side}"), ColumnData::Numbers(Dtype::F64, column)));
        }
        period *= bins + 2;
    }
    columns.push(("contents".into(), ColumnData::Numbers(contents.dtype, contents.samples.clone())));
    if object.subtype()? >= 6 {
        let errors = values(object, "Errors", rows)?;
        columns.push(("error".into(), ColumnData::Numbers(errors.dtype, errors.samples.clone())));
    }
    let mut table = Table::from_columns(&object.document.text.source.runtime, "histogram", rows, columns);
    table.info.insert("params".into(), header::params(&object.element).into());
    Ok(table)
}

/// Lets the Contents and Errors be drawn against their bins.
pub fn describe(object: &DttObject, array: &Element, series: &mut Series) {
    let Ok(dimensions) = dimensions(object) else { return };
    if !array.name().ends_with("Bins")
        && dimensions.iter().rev().map(|dimension| dimension.bins + 2).eq(series.shape())
    {
        series.kind = SeriesKind::Histogram {
            edges: dimensions.into_iter().map(|dimension| (dimension.label, dimension.edges)).collect(),
        };
        series.info.extend(object.element.param("Title").map(|title| ("quantity".into(), title.into())));
        series.unit = object.element.param("NLabel").unwrap_or(&series.unit).into();
    }
}
