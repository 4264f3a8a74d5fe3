//! data.xml: a table, or the segment tables of a flag, as a LIGO_LW document.

use std::sync::Arc;

use super::table_files::rows_as_text;
use super::table_text::{Style, xml_text};
use gwfs_base::error::Result;
use gwfs_model::Dtype::{self, *};
use gwfs_model::{
    Column, ColumnData, ColumnKind, ConcatenatedSamples, Flag, NamedColumn, Node, SpanSet, Table,
};
use gwfs_runtime::Runtime;

/// What comes before the root element. The DTD's address only names the format, and no reader fetches it.
pub const PROLOGUE: &str = "<?xml version='1.0' encoding='utf-8'?>\n\
    <!DOCTYPE LIGO_LW SYSTEM \"http://ldas-sw.ligo.caltech.edu/doc/ligolwAPI/html/ligolw_dtd.txt\">\n";

/// The further spellings of types that igwn-ligolw and metaio know, besides those of [`standard_type`].
const OTHER_TYPES: [&str; 7] = [
    "char_s",
    "char_v",
    "double",
    "float",
    "ilwd:char",
    "int",
    "string",
];

pub fn of_table(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Node {
    let (runtime, table) = (runtime.clone(), table.clone());
    Node::measured(move || Ok(document(&runtime, std::slice::from_ref(&table))?.into()))
}

pub fn of_flag(runtime: &Arc<Runtime>, flag: &Arc<Flag>) -> Node {
    let (runtime, flag) = (runtime.clone(), flag.clone());
    Node::measured(move || Ok(document(&runtime, &segment_tables(&flag).map(Arc::new))?.into()))
}

/// Text as the value of an attribute in double quotes.
fn attribute(text: &str) -> String {
    xml_text(text).replace('"', "&quot;")
}

fn document(runtime: &Arc<Runtime>, tables: &[Arc<Table>]) -> Result<ConcatenatedSamples> {
    let mut document = ConcatenatedSamples::default();
    document.push_bytes(format!("{PROLOGUE}<LIGO_LW>\n").into());
    for table in tables {
        document.push_bytes(start_of_table(table)?.into());
        let rows = rows_as_text(runtime, table, Style::Xml)?;
        // Each row ends in a comma and a line feed. The last row keeps its comma only if that has to show a null.
        let mut end = *b"\n\n\n";
        let end_len = rows.len.min(3);
        rows.bytes
            .read(rows.len - end_len, &mut end[3 - end_len as usize..])?;
        let spare = if matches!(end[0], b',' | b'\n') { 1 } else { 2 };
        document.push(rows.bytes, rows.len.saturating_sub(spare));
        document.push_bytes("\n\t\t</Stream>\n\t</Table>\n".into());
    }
    document.push_bytes("</LIGO_LW>\n".into());
    Ok(document)
}

/// All of a Table element that comes before its rows.
fn start_of_table(table: &Table) -> Result<String> {
    let table_name = attribute(&table.name);
    let mut text = format!("\t<Table Name=\"{table_name}:table\">\n");
    for (number, column) in table.columns.iter().enumerate() {
        let declared = table.cells.declared_name(number)?;
        let name = attribute(declared.as_ref().unwrap_or(&column.name));
        let unit = column.unit.as_deref().map(attribute);
        let unit = unit.map_or(String::new(), |unit| format!(" Unit=\"{unit}\""));
        text += &format!(
            "\t\t<Column Name=\"{name}\" Type=\"{}\"{unit}/>\n",
            type_of(column)
        );
    }
    text += &format!("\t\t<Stream Name=\"{table_name}:table\" Type=\"Local\" Delimiter=\",\">\n");
    Ok(text)
}

/// The source's own spelling if readers know it, and else the standard one.
fn type_of(column: &Column) -> &str {
    match OTHER_TYPES.contains(&&*column.type_name) {
        true => &column.type_name,
        false => standard_type(column.kind),
    }
}

/// LIGO_LW has no integers of one byte, so those take two.
fn standard_type(kind: ColumnKind) -> &'static str {
    match kind {
        ColumnKind::Number(I8 | I16) => "int_2s",
        ColumnKind::Number(U8 | U16) => "int_2u",
        ColumnKind::Number(I32) => "int_4s",
        ColumnKind::Number(U32) => "int_4u",
        ColumnKind::Number(I64) => "int_8s",
        ColumnKind::Number(U64) => "int_8u",
        ColumnKind::Number(F32) => "real_4",
        ColumnKind::Number(F64) => "real_8",
        ColumnKind::Number(C64) => "complex_8",
        ColumnKind::Number(C128) => "complex_16",
        ColumnKind::Text => "lstring",
        ColumnKind::Bytes => "blob",
    }
}

/// The tables of a document that defines this one flag. Every row is of process 0 and of definition 0.
fn segment_tables(flag: &Flag) -> [Table; 4] {
    let text = |name, value: &str| ColumnData::Texts(vec![value.into()]).named(name);
    let process = vec![
        text("program", "gwfs"),
        text("version", env!("CARGO_PKG_VERSION")),
        integers("process_id", I64, [0]),
    ];
    let mut definer = vec![
        integers("process:process_id", I64, [0]),
        integers("segment_def_id", I64, [0]),
        text("ifos", &flag.name.ifos),
        text("name", &flag.name.name),
    ];
    definer.push(match flag.name.version.parse::<i32>() {
        Ok(version) => integers("version", I32, [version.into()]),
        Err(_) if flag.name.version.is_empty() => ColumnData::Null(I32).named("version"),
        Err(_) => text("version", &flag.name.version),
    });
    [
        Table::from_columns("process", 1, process),
        Table::from_columns("segment_definer", 1, definer),
        table_of_spans("segment_summary", "segment_sum_id", &flag.known),
        table_of_spans("segment", "segment_id", &flag.active),
    ]
}

fn table_of_spans(name: &str, id_column: &str, spans: &SpanSet) -> Table {
    let spans = Vec::from_iter(spans.spans());
    let zeros = || spans.iter().map(|_| 0);
    let mut columns = vec![
        integers("process:process_id", I64, zeros()),
        integers(id_column, I64, 0..spans.len() as i64),
        integers("segment_definer:segment_def_id", I64, zeros()),
    ];
    let starts = Vec::from_iter(spans.iter().map(|span| span.start));
    let ends = Vec::from_iter(spans.iter().map(|span| span.end));
    for (column, times) in [("start_time", starts), ("end_time", ends)] {
        // The standard type holds the times up to the year 2048.
        let fit = times
            .iter()
            .all(|time| i32::try_from(time.seconds()).is_ok());
        let dtype = if fit { I32 } else { I64 };
        columns.push(integers(
            column,
            dtype,
            times.iter().map(|time| time.seconds()),
        ));
        columns.push(integers(
            &format!("{column}_ns"),
            I32,
            times.iter().map(|time| time.nanos()),
        ));
    }
    Table::from_columns(name, spans.len() as u64, columns)
}

/// Each value fits in `dtype`.
fn integers(name: &str, dtype: Dtype, values: impl IntoIterator<Item = i64>) -> NamedColumn {
    let mut bytes = Vec::new();
    for value in values {
        bytes.extend(&value.to_le_bytes()[..dtype.word()]);
    }
    ColumnData::Numbers(dtype, Arc::new(bytes)).named(name)
}
