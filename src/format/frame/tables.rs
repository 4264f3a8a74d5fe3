//! Events, messages, serial data and FrTables, as tables.

use std::sync::Arc;

use hashbrown::HashMap;

use super::block::FrameBlock;
use super::layout::Structure::{self, *};
use super::layout::Type;
use super::record::{Record, Value};
use super::vector::Vector;
use super::walk::FrameItem;
use crate::base::error::Result;
use crate::base::limits;
use crate::model::{ColumnData, ConcatenatedSamples, Dtype, Folder, Node, Table, object};

/// The structures that are shown as rows.
pub const ROWS: [(&str, Structure); 4] =
    [("events", FrEvent), ("sim_events", FrSimEvent), ("messages", FrMsg), ("serial", FrSerData)];

/// The tables of some frames. FrTables of one name are joined, one from each frame, if their columns agree.
pub fn of(blocks: &[FrameBlock]) -> Folder {
    let shared: Arc<[FrameBlock]> = blocks.into();
    let mut folder = Folder::default();
    for (name, structure) in ROWS {
        if blocks.iter().any(|block| block.contents().of_kind(structure).next().is_some()) {
            let blocks = shared.clone();
            let open = move || {
                // A damaged structure may have been one of the rows.
                let mut table = rows(&blocks, name, structure)?;
                blocks.iter().for_each(|block| table.problems.extend(&block.contents().problems));
                Ok(table.into())
            };
            folder.add(name, Node::lazy(open));
        }
    }
    let mut joined: Vec<(&str, Vec<(usize, usize)>)> = Vec::new();
    let mut places = HashMap::new();
    for (index, block) in blocks.iter().enumerate() {
        let mut repeats = HashMap::new();
        for (number, item) in
            block.contents().items.iter().enumerate().filter(|(_, item)| item.structure == FrTable)
        {
            let columns: Vec<&str> =
                block.contents().attached(item, FrVect).map(|(_, column)| &*column.name).collect();
            let repeat = *repeats.entry(&item.name).and_modify(|count| *count += 1).or_insert(0usize);
            let place = *places.entry((&item.name, repeat, columns)).or_insert(joined.len());
            joined.extend((place == joined.len()).then(|| (item.name.as_str(), Vec::new())));
            joined[place].1.push((index, number));
        }
    }
    for (name, parts) in joined {
        let blocks = shared.clone();
        let open = move || {
            let parts: Vec<_> = parts
                .iter()
                .map(|&(block, item)| (&blocks[block], &blocks[block].contents().items[item]))
                .collect();
            fr_table(&parts).map(Node::from)
        };
        folder.add(name, Node::lazy(open));
    }
    folder
}

fn rows(blocks: &[FrameBlock], name: &str, structure: Structure) -> Result<Table> {
    let items =
        blocks.iter().flat_map(|block| block.contents().of_kind(structure).map(|item| block.record(item)));
    let records = items.collect::<Result<Vec<Record>>>()?;
    let mut columns = Vec::new();
    if records[0].time().is_some() {
        let times = records.iter().map(|record| record.time().unwrap_or_default().to_string());
        columns.push(("gps".to_owned(), ColumnData::Texts(times.collect())));
    }
    for (field, _) in records[0].fields().filter(|(field, _)| field.counts.is_empty()) {
        let values = || records.iter().map(|record| record.get(&field.name).unwrap_or(&Value::Integer(0)));
        let numbers = |dtype, bytes: Vec<u8>| ColumnData::Numbers(dtype, Arc::new(bytes));
        let data = match field.element {
            _ if matches!(&*field.name, "chkSum" | "nParam") => continue,
            Type::Pointer => continue,
            Type::String => {
                ColumnData::Texts(values().map(|value| value.text().unwrap_or("").into()).collect())
            }
            Type::Real(4) => numbers(
                Dtype::F32,
                values().flat_map(|v| (v.real().unwrap_or(f64::NAN) as f32).to_le_bytes()).collect(),
            ),
            Type::Real(_) => numbers(
                Dtype::F64,
                values().flat_map(|v| v.real().unwrap_or(f64::NAN).to_le_bytes()).collect(),
            ),
            _ => numbers(
                Dtype::I64,
                values().flat_map(|v| (v.integer().unwrap_or(0) as i64).to_le_bytes()).collect(),
            ),
        };
        columns.push((field.name.to_string(), data));
    }
    columns.extend(parameters(&records)?);
    Ok(Table::from_columns(&blocks[0].container.source.runtime, name, records.len() as u64, columns))
}

/// A column for each parameter that any event has.
fn parameters(records: &[Record]) -> Result<Vec<(String, ColumnData)>> {
    let mut columns: Vec<(&str, Vec<Option<f64>>)> = Vec::new();
    let mut places = HashMap::new();
    for (row, record) in records.iter().enumerate() {
        let mut repeats = HashMap::new();
        for (name, value) in record.list("parameterNames").iter().zip(record.list("parameters")) {
            let name = name.text().unwrap_or("");
            let repeat = *repeats.entry(name).and_modify(|count| *count += 1).or_insert(0usize);
            let place = *places.entry((name, repeat)).or_insert(columns.len());
            if place == columns.len() {
                if place >= limits::TABLE_COLUMNS || (place * records.len()) as u64 > limits::EVENT_CELLS {
                    return Err(record
                        .damaged("the events have so many parameters that their table passes its limit"));
                }
                columns.push((name, vec![None; records.len()]));
            }
            columns[place].1[row] = value.real();
        }
    }
    Ok(columns.into_iter().map(|(name, values)| (name.to_owned(), ColumnData::Optional(values))).collect())
}

/// An FrTable's columns in the order of columnName. FrameL chains them in reverse, so they are matched by name.
fn columns_of(block: &FrameBlock, item: &FrameItem) -> Result<(Record, Vec<(String, Vector)>)> {
    let record = block.record(item)?;
    let vectors = block.contents().attached(item, FrVect).map(|(_, column)| block.vector(column));
    let mut vectors = vectors.collect::<Result<Vec<_>>>()?;
    let order: HashMap<&str, usize> =
        record.list("columnName").iter().filter_map(Value::text).zip(0..).collect();
    vectors.sort_by_key(|vector| order.get(vector.name.as_str()).copied().unwrap_or(usize::MAX));
    if let Some(other) = vectors.iter().find(|vector| vector.count != vectors[0].count) {
        return Err(
            record.damaged(format_args!("its columns have {} and {} rows", vectors[0].count, other.count))
        );
    }
    drop(order);
    Ok((record, vectors.into_iter().map(|vector| (vector.name.clone(), vector)).collect()))
}

fn fr_table(parts: &[(&FrameBlock, &FrameItem)]) -> Result<Table> {
    let read = parts.iter().map(|(block, item)| columns_of(block, item)).collect::<Result<Vec<_>>>()?;
    let (record, first) = &read[0];
    let mut columns = Vec::new();
    for (index, (name, model)) in first.iter().enumerate() {
        let (mut chain, mut texts) = (ConcatenatedSamples::default(), Vec::new());
        for (record, columns) in &read {
            let (other, vector) = &columns[index];
            if (other, vector.dtype()) != (name, model.dtype()) {
                return Err(
                    record.damaged(format_args!("column {name} differs between frames; see each in blocks/"))
                );
            }
            texts.extend(vector.strings()?);
            vector
                .numbers()
                .into_iter()
                .for_each(|(dtype, samples)| chain.push(samples, vector.count * dtype.size()));
        }
        let data = model
            .dtype()
            .map_or(ColumnData::Texts(texts), |dtype| ColumnData::Numbers(dtype, Arc::new(chain)));
        columns.push((name.clone(), data));
    }
    let counts: Vec<u64> =
        read.iter().map(|(_, columns)| columns.first().map_or(0, |(_, vector)| vector.count)).collect();
    let mut table = Table::from_columns(
        &parts[0].0.container.source.runtime,
        record.name(),
        counts.iter().sum(),
        columns,
    );
    let blocks: Vec<usize> = parts.iter().map(|(block, _)| block.number).collect();
    table.info = object!("comment": record.text("comment"), "blocks": blocks, "rows_per_block": counts);
    Ok(table)
}
