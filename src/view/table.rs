//! The directory of a table.

use std::sync::Arc;

use super::help;
use super::registry::VIEWS;
use super::table_files::ColumnViews;
use gwfs_base::error::Result;
use gwfs_base::text::path_field;
use gwfs_model::{EntryNames, FixedDirectory, Json, Node, Table, object};
use gwfs_runtime::Runtime;

const EXTENSION_BYTES: usize = ".txt".len();
/// How the names of times.txt and times.npy begin.
const TIMES: &str = "times.";

pub fn directory(runtime: &Arc<Runtime>, table: &Arc<Table>) -> FixedDirectory {
    let mut entries = FixedDirectory::default();
    entries.add("info.json", Node::json_from(table, info));
    let is_lean = runtime.settings.is_lean;
    for view in VIEWS {
        for (name, node) in (view.for_table)(runtime, table) {
            let is_left_out = is_lean && name.starts_with(TIMES);
            entries.add_listed_if(
                runtime.settings.is_listed(view.name) && !is_left_out,
                &name,
                node,
            );
        }
    }
    let columns = ColumnViews::new(runtime, table);
    entries.add_listed_if(
        !is_lean,
        "columns",
        Node::lazy_from(&columns, |columns| Ok(columns_directory(columns).into())),
    );
    if table.sources.is_some() {
        entries.add(
            "sources.txt",
            Node::text_from(table, |table| Ok(sources_txt(table))),
        );
    }
    entries.add(help::NAME, help::file(runtime, &Node::Table(table.clone())));
    entries.add_problems(&table.problems);
    let (runtime, table) = (runtime.clone(), table.clone());
    entries.resolve_with(move |name| gwfs_rows::apply(&runtime, &table, name).map(Node::from));
    entries
}

/// A line for each file of a join: its path, its first row counted from 0, and its number of rows.
fn sources_txt(table: &Table) -> Vec<u8> {
    let mut text = String::new();
    let mut chunks = 0;
    let mut first_row = 0;
    for source in table.sources.iter().flat_map(|sources| sources.iter()) {
        chunks += source.chunks;
        let end = table.chunk_ends[..chunks].last().map_or(0, |end| *end);
        text += &format!(
            "{}\t{first_row}\t{}\n",
            path_field(&source.path),
            end - first_row
        );
        first_row = end;
    }
    text.into_bytes()
}

fn info(table: &Table) -> Result<Json> {
    let mut columns = Vec::new();
    for column in &table.columns {
        let mut json =
            object!("name": column.name, "type": column.type_name, "nulls": column.nulls);
        if let Some(unit) = &column.unit {
            json.insert("unit".into(), unit.as_str().into());
        }
        columns.push(json);
    }
    let mut json = object!("name": table.name, "rows": table.rows(), "columns": columns);
    json.extend(table.info.clone());
    json.extend(table.omissions.to_json());
    Ok(json)
}

fn columns_directory(columns: &Arc<ColumnViews>) -> FixedDirectory {
    let mut entries = FixedDirectory::default();
    let mut stems = EntryNames::leaving_room(EXTENSION_BYTES);
    for (number, column) in columns.table.columns.iter().enumerate() {
        let stem = stems.push(&column.name);
        // In reverse, a column's text comes before its array.
        for view in VIEWS.iter().rev() {
            let mut files = (view.for_column)(columns, number);
            for (name, _) in &mut files {
                name.insert_str(0, stem);
            }
            view.add_to(&mut entries, &columns.runtime, files);
        }
    }
    entries
}
