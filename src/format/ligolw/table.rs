//! A Table element as a table.

use std::sync::Arc;

use super::element::{Element, Tag};
use super::header;
use super::markup::StreamData;
use super::parse::Document;
use super::rows::TextRows;
use super::tokens::{Delimiter, is_space};
use super::types::Type;
use gwfs_base::error::{Problems, Result};
use gwfs_base::limits;
use gwfs_model::{Column, Table, object};

pub const LATIN_1: &str = "bytes that are not UTF-8 are Latin-1";

/// A Stream's delimiter, if it names one.
pub fn delimiter(document: &Document, stream: Option<&Element>) -> Result<Option<Delimiter>> {
    let Some(stream) = stream else {
        return Ok(None);
    };
    let text = stream.attribute_or_empty("Delimiter");
    match text.as_bytes() {
        [] => Ok(None),
        bytes if bytes.iter().all(|byte| is_space(*byte)) => Ok(Some(Delimiter::WhiteSpace)),
        [byte] if !b"\"'\\".contains(byte) => Ok(Some(Delimiter::Byte(*byte))),
        _ => Err(document.damaged(stream, format_args!("'{text:.20}' cannot be a Delimiter"))),
    }
}

/// The Stream of a Table or an Array. A second one is noted as damage.
pub fn only_stream<'a>(
    document: &Document,
    element: &'a Element,
    problems: &mut Problems,
) -> Option<&'a Element> {
    let mut streams = element.all(Tag::Stream);
    let first = streams.next()?;
    if let Some(second) = streams.next() {
        problems.push(document.text.damaged(
            element.title(),
            second.offset,
            "a second Stream is not shown",
        ));
    }
    Some(first)
}

/// Tokenises the Stream once, to count its rows and nulls.
pub fn read(document: &Document, element: &Element) -> Result<Table> {
    let declared: Vec<&Arc<Element>> = element.all(Tag::Column).collect();
    if declared.len() > limits::TABLE_COLUMNS {
        return Err(document.damaged(
            element,
            format_args!("it passes the limit of {} columns", limits::TABLE_COLUMNS),
        ));
    }
    if element.stream_encoding().contains("base64") {
        return Err(document.damaged(
            element,
            "its Stream is base64, and no writer is known to make such a Table",
        ));
    }
    let mut problems = Problems::default();
    let stream = only_stream(document, element, &mut problems);
    let data = StreamData::open(&document.text, element, stream, &mut problems)?;
    // The DTD's default is a comma.
    let delimiter = delimiter(document, stream)?.unwrap_or(Delimiter::Byte(b','));
    let names = declared
        .iter()
        .map(|column| column.name().to_owned())
        .collect();
    let types: Vec<Type> = declared
        .iter()
        .map(|column| Type::named(column.attribute("Type")))
        .collect();
    let mut rows = TextRows::new(data, delimiter, element.title(), names, types.clone());
    let declared_names = declared
        .iter()
        .map(|column| column.attribute_or_empty("Name").into());
    rows.declared_names = declared_names.collect();
    if !declared.is_empty() {
        rows.index(&mut problems)?;
    } else if !rows.data.head()?.trim_ascii().is_empty() {
        problems.push(document.damaged(element, "it has data and no Column"));
    }
    let mut columns = Vec::new();
    for (number, column) in declared.iter().enumerate() {
        columns.push(Column {
            name: column.name().into(),
            type_name: column.attribute_or_empty("Type").into(),
            kind: types[number].kind(),
            unit: column.attribute("Unit").map(str::to_owned),
            nulls: rows.nulls[number],
        });
    }
    let mut info = object!("comments": header::comments(element));
    if rows.has_latin1 {
        info.insert("assumptions".into(), [LATIN_1].into());
    }
    let chunk_ends = rows.chunk_ends.clone();
    Ok(Table {
        info,
        problems,
        ..Table::new(element.name(), columns, chunk_ends, Arc::new(rows))
    })
}
