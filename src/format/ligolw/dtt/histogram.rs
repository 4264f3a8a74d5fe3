//! A Histogram as a table with a row for each bin. Underflow and overflow bins have an infinite edge.

use std::sync::Arc;

use super::{DttObject, real_parts};
use crate::ligolw::element::{Element, Tag};
use crate::ligolw::header;
use crate::ligolw::parse::ArrayValues;
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::limits;
use gwfs_model::{
    ColumnData, Dtype, Samples, Scope, Series, SeriesKind, Table, Values, computed, read_f64s,
};

/// The subtypes count through one to three dimensions, each with even and then with listed edges. From this
/// one on they do so again, with errors.
const FIRST_WITH_ERRORS: usize = 6;

struct BinAxis {
    letter: char,
    label: String,
    /// The number of bins, without underflow and overflow.
    bins: u64,
    /// The edges of the bins, as float64. There is one more than there are bins.
    edges: Arc<dyn Samples>,
}

impl BinAxis {
    fn read(object: &DttObject, letter: char) -> Result<Self> {
        let capital = letter.to_ascii_uppercase();
        let Some(bins @ 1..=limits::HISTOGRAM_BINS) = object.number(&format!("NBin{letter}"))?
        else {
            let limit = limits::as_power(limits::HISTOGRAM_BINS);
            return Err(object.damaged(format_args!("it has no NBin{letter} from 1 to {limit}")));
        };
        let has_listed_edges = object.subtype()? % 2 == 1;
        let edges = if has_listed_edges {
            let values = values(object, &format!("{capital}Bins"), bins + 1)?;
            real_parts(&values.samples, values.dtype)
        } else {
            even_edges(
                object.required(&format!("{capital}LowEdge"))?,
                object.required(&format!("{capital}Spacing"))?,
            )
        };
        let label = object
            .element
            .param(&format!("{capital}Label"))
            .map_or(letter.into(), String::from);
        Ok(Self {
            letter,
            label,
            bins,
            edges,
        })
    }

    fn bins_with_outer_ones(&self) -> u64 {
        self.bins + 2
    }

    /// An edge of each row's bin: the low one for a `shift` of 0, and the high one for 1. The bin changes
    /// every `period` rows.
    fn edge_column(&self, period: u64, shift: usize) -> ColumnData {
        let inner_edges = self.edges.clone();
        let bins = self.bins_with_outer_ones();
        let samples = computed(Dtype::F64.size(), move |first, out| {
            let mut edges = vec![f64::NEG_INFINITY];
            edges.extend(read_f64s(&*inner_edges, Dtype::F64, 0..bins - 1)?);
            edges.push(f64::INFINITY);
            for (out, row) in out.as_chunks_mut().0.iter_mut().zip(first..) {
                *out = edges[(row / period % bins) as usize + shift].to_le_bytes();
            }
            Ok(())
        });
        ColumnData::Numbers(Dtype::F64, samples)
    }
}

fn even_edges(low: f64, spacing: f64) -> Arc<dyn Samples> {
    computed(Dtype::F64.size(), move |first, out| {
        for (out, edge) in out.as_chunks_mut().0.iter_mut().zip(first..) {
            *out = (low + edge as f64 * spacing).to_le_bytes();
        }
        Ok(())
    })
}

/// The Array of this name, which must have `count` real values.
fn values(object: &DttObject, name: &str, count: u64) -> Result<Arc<ArrayValues>> {
    let array = match object.element.find(Tag::Array, name) {
        Some(array) => array,
        // The specification does not say that the Array of a simple histogram is named.
        None if name == "Contents" && object.first_array().name().is_empty() => {
            object.first_array()
        }
        None => return Err(object.damaged(format_args!("it has no Array {name}"))),
    };
    let values = ArrayValues::open_whole(&object.document, array)?;
    if values.count != count || values.dtype.is_complex() {
        return Err(object.damaged(format_args!(
            "{name} has {} values, and its bins need {count} real ones",
            values.count
        )));
    }
    Ok(values)
}

/// The axes of a histogram, from x on.
fn dimensions(object: &DttObject) -> Result<Vec<BinAxis>> {
    let count = object.subtype()? % FIRST_WITH_ERRORS / 2 + 1;
    "xyz"
        .chars()
        .take(count)
        .map(|letter| BinAxis::read(object, letter))
        .collect()
}

pub fn table(object: &DttObject) -> Result<Table> {
    let dimensions = dimensions(object)?;
    let rows = dimensions
        .iter()
        .map(BinAxis::bins_with_outer_ones)
        .fold(1, u64::saturating_mul);
    let contents = values(object, "Contents", rows)?;
    let mut columns = Vec::new();
    let mut period = 1;
    for dimension in dimensions {
        columns.push(
            dimension
                .edge_column(period, 0)
                .named(format!("{}_low", dimension.letter)),
        );
        columns.push(
            dimension
                .edge_column(period, 1)
                .named(format!("{}_high", dimension.letter)),
        );
        period *= dimension.bins_with_outer_ones();
    }
    columns.push(ColumnData::Numbers(contents.dtype, contents.samples.clone()).named("contents"));
    if object.subtype()? >= FIRST_WITH_ERRORS {
        let errors = values(object, "Errors", rows)?;
        columns.push(ColumnData::Numbers(errors.dtype, errors.samples.clone()).named("error"));
    }
    let mut table = Table::from_columns("histogram", rows, columns);
    table
        .info
        .insert("params".into(), header::params(&object.element).into());
    Ok(table)
}

/// Lets the Contents and Errors be drawn against their bins.
pub fn describe(object: &DttObject, array: &Element, series: &mut Series) -> Result<()> {
    // Without its bins it is a plain array, and the histogram's table tells why.
    let Ok(dimensions) = catch_damage(dimensions(object))? else {
        return Ok(());
    };
    let has_a_value_for_each_bin = dimensions
        .iter()
        .rev()
        .map(BinAxis::bins_with_outer_ones)
        .eq(series.shape());
    if array.name().ends_with("Bins") || !has_a_value_for_each_bin {
        return Ok(());
    }
    let edges = dimensions
        .into_iter()
        .map(|dimension| (dimension.label, dimension.edges))
        .collect();
    let unit = object.element.param("NLabel").unwrap_or(series.unit());
    let values = Values {
        kind: SeriesKind::Histogram { edges },
        ..Values::new(series.dtype(), unit)
    };
    let mut histogram = series.with_values(Scope::Stored, values, series.supply().clone());
    if let Some(title) = object.element.param("Title") {
        histogram
            .description_mut()
            .facts
            .set(Scope::Channel, "quantity", title);
    }
    for (name, node) in series.extras() {
        histogram.add_extra(name, node.clone());
    }
    *series = histogram;
    Ok(())
}
