//! Events, messages, serial data and FrTables, as tables.

use std::sync::Arc;

use hashbrown::HashMap;

use super::block::FrameBlock;
use crate::frame::read::layout::Structure::{self, *};
use crate::frame::read::layout::{Field, FieldType};
use crate::frame::read::record::{Record, Value};
use crate::frame::read::vector::Vector;
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_model::{
    ColumnData, ConcatenatedSamples, Dtype, FixedDirectory, NamedColumn, Node, Table, object,
};

/// The structures that are shown as rows.
const ROWS: [(&str, Structure); 4] = [
    ("events", FrEvent),
    ("sim_events", FrSimEvent),
    ("messages", FrMsg),
    ("serial", FrSerData),
];

/// An FrTable, by the number of its frame among those given and its number in that frame's listing.
#[derive(Clone, Copy)]
struct TableLocation {
    block: usize,
    item: usize,
}

/// The tables of some frames.
pub fn folder(blocks: &[FrameBlock]) -> FixedDirectory {
    let shared: Arc<[FrameBlock]> = blocks.into();
    let mut entries = FixedDirectory::default();
    for (name, structure) in ROWS {
        if blocks.iter().any(|block| block.listing().has(structure)) {
            let blocks = shared.clone();
            entries.add(
                name,
                Node::lazy(move || structures_as_rows(&blocks, name, structure).map(Node::from)),
            );
        }
    }
    for locations in group_fr_tables(blocks) {
        let name = &blocks[locations[0].block].listing().items[locations[0].item].name;
        let blocks = shared.clone();
        entries.add(
            name,
            Node::lazy(move || fr_table(&blocks, &locations).map(Node::from)),
        );
    }
    entries
}

/// FrTables of one name are joined, one from each frame, if their columns agree.
fn group_fr_tables(blocks: &[FrameBlock]) -> Vec<Vec<TableLocation>> {
    let mut groups: Vec<Vec<TableLocation>> = Vec::new();
    let mut group_numbers = HashMap::new();
    for (block, listing) in blocks.iter().map(FrameBlock::listing).enumerate() {
        let mut repeats = RepeatCounter::default();
        for (item, table) in listing
            .items
            .iter()
            .enumerate()
            .filter(|(_, item)| item.structure == FrTable)
        {
            let columns: Vec<&str> = listing
                .attached(table, FrVect)
                .map(|(_, column)| column.name.as_str())
                .collect();
            let key = (&table.name, repeats.count(&table.name), columns);
            let number = *group_numbers.entry(key).or_insert(groups.len());
            if number == groups.len() {
                groups.push(Vec::new());
            }
            groups[number].push(TableLocation { block, item });
        }
    }
    groups
}

/// Tells apart things of one name.
#[derive(Default)]
struct RepeatCounter<'a>(HashMap<&'a str, usize>);

impl<'a> RepeatCounter<'a> {
    /// How often the name has now been seen.
    fn count(&mut self, name: &'a str) -> usize {
        let count = self.0.entry(name).or_default();
        *count += 1;
        *count
    }
}

fn structures_as_rows(blocks: &[FrameBlock], name: &str, structure: Structure) -> Result<Table> {
    let mut records = Vec::new();
    for block in blocks {
        records.extend(block.records(block.listing().of_kind(structure))?);
    }
    let mut columns = Vec::new();
    let times: Option<Vec<String>> = records
        .iter()
        .map(|record| Some(record.time()?.to_string()))
        .collect();
    if let Some(times) = times {
        columns.push(ColumnData::Texts(times).named("gps"));
    }
    for (field, _) in records[0].fields() {
        let is_shown = field.counts.is_empty()
            && field.element != FieldType::Pointer
            && !matches!(&*field.name, "chkSum" | "nParam");
        if is_shown {
            columns.push(field_column(field, &records).named(&*field.name));
        }
    }
    columns.extend(parameters(&records)?);
    let mut table = Table::from_columns(name, records.len() as u64, columns);
    // A damaged structure may have been one of the rows.
    for block in blocks {
        table.problems.extend(&block.listing().problems);
    }
    Ok(table)
}

fn field_column(field: &Field, records: &[Record]) -> ColumnData {
    let name = &*field.name;
    let dtype = match field.element {
        FieldType::String => {
            return ColumnData::Texts(
                records
                    .iter()
                    .map(|record| record.text(name).into())
                    .collect(),
            );
        }
        FieldType::Real(4) => Dtype::F32,
        FieldType::Real(_) => Dtype::F64,
        _ => Dtype::I64,
    };
    let mut bytes = Vec::new();
    for record in records {
        match dtype {
            Dtype::F32 => bytes.extend((record.real(name) as f32).to_le_bytes()),
            Dtype::F64 => bytes.extend(record.real(name).to_le_bytes()),
            _ => bytes.extend(record.integer(name).to_le_bytes()),
        }
    }
    ColumnData::Numbers(dtype, Arc::new(bytes))
}

/// A column for each parameter that any event has.
fn parameters(records: &[Record]) -> Result<Vec<NamedColumn>> {
    let mut columns: Vec<(&str, Vec<Option<f64>>)> = Vec::new();
    let mut column_numbers = HashMap::new();
    for (row, record) in records.iter().enumerate() {
        let mut repeats = RepeatCounter::default();
        let names = record.list("parameterNames").iter().filter_map(Value::text);
        for (name, value) in names.zip(record.list("parameters")) {
            let number = *column_numbers
                .entry((name, repeats.count(name)))
                .or_insert(columns.len());
            if number == columns.len() {
                if number >= limits::TABLE_COLUMNS
                    || (number * records.len()) as u64 > limits::EVENT_CELLS
                {
                    return Err(record.damaged(
                        "the events have so many parameters that their table passes its limit",
                    ));
                }
                columns.push((name, vec![None; records.len()]));
            }
            columns[number].1[row] = value.real();
        }
    }
    Ok(columns
        .into_iter()
        .map(|(name, values)| ColumnData::Optional(values).named(name))
        .collect())
}

/// One FrTable.
struct StoredTable {
    record: Record,
    /// The table's columns, in the order of columnName. All have the same length.
    columns: Vec<Vector>,
}

impl StoredTable {
    fn read(block: &FrameBlock, item: usize) -> Result<Self> {
        let item = &block.listing().items[item];
        let record = block.record(item)?;
        let mut columns = Vec::new();
        for (_, column) in block.listing().attached(item, FrVect) {
            columns.push(block.vector(&column.head)?);
        }
        // FrameL chains the columns in reverse, so they are matched by name. One that is not named comes last.
        let order: HashMap<&str, usize> = record
            .list("columnName")
            .iter()
            .filter_map(Value::text)
            .zip(0..)
            .collect();
        columns.sort_by_key(|vector| {
            order
                .get(vector.name.as_str())
                .copied()
                .unwrap_or(usize::MAX)
        });
        drop(order);
        if let Some(other) = columns
            .iter()
            .find(|vector| vector.count != columns[0].count)
        {
            return Err(record.damaged(format_args!(
                "its columns have {} and {} rows",
                columns[0].count, other.count
            )));
        }
        Ok(Self { record, columns })
    }

    fn rows(&self) -> u64 {
        self.columns.first().map_or(0, |vector| vector.count)
    }
}

fn fr_table(blocks: &[FrameBlock], locations: &[TableLocation]) -> Result<Table> {
    let mut parts = Vec::new();
    for location in locations {
        parts.push(StoredTable::read(&blocks[location.block], location.item)?);
    }
    let first = &parts[0];
    let columns = (0..first.columns.len())
        .map(|number| joined_column(&parts, number))
        .collect::<Result<_>>()?;
    let rows: Vec<u64> = parts.iter().map(StoredTable::rows).collect();
    let block_numbers: Vec<usize> = locations
        .iter()
        .map(|location| blocks[location.block].number)
        .collect();
    let mut table = Table::from_columns(first.record.name(), rows.iter().sum(), columns);
    table.info = object!("comment": first.record.text("comment"), "blocks": block_numbers, "rows_per_block": rows);
    Ok(table)
}

fn joined_column(parts: &[StoredTable], number: usize) -> Result<NamedColumn> {
    let first = &parts[0].columns[number];
    let mut numbers = ConcatenatedSamples::default();
    let mut texts = Vec::new();
    for part in parts {
        let vector = &part.columns[number];
        if vector.name != first.name || vector.dtype() != first.dtype() {
            return Err(part.record.damaged(format_args!(
                "column {} differs between frames; see each in blocks/",
                first.name
            )));
        }
        match vector.numbers() {
            Some((dtype, samples)) => numbers.push(samples, vector.count * dtype.size()),
            None => texts.extend(vector.strings()?),
        }
    }
    let data = match first.dtype() {
        Some(dtype) => ColumnData::Numbers(dtype, Arc::new(numbers)),
        None => ColumnData::Texts(texts),
    };
    Ok(data.named(&first.name))
}
