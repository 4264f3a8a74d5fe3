//! A Table element as a table.

use std::sync::Arc;

use super::element::{Element, Tag};
use super::markup::StreamData;
use super::parse::Document;
use super::rows::TextRows;
use super::tokens::{Delimiter, is_space};
use super::types::Type;
use crate::base::error::{Problems, Result};
use crate::base::limits;
use crate::model::{Column, Node, Table, TryOnce, UnreadTable, object};

pub const LATIN_1: &str = "bytes that are not UTF-8 are Latin-1";

/// A Stream's delimiter, if it names one.
pub fn delimiter(document: &Document, stream: Option<&Element>) -> Result<Option<Delimiter>> {
    let Some((stream, text)) = stream.and_then(|stream| Some((stream, stream.attribute("Delimiter")?)))
    else {
        return Ok(None);
    };
    match text.as_bytes() {
        [] => Ok(None),
        bytes if bytes.iter().all(|byte| is_space(*byte)) => Ok(Some(Delimiter::WhiteSpace)),
        [byte] if !b"\"'\\".contains(byte) => Ok(Some(Delimiter::Byte(*byte))),
        _ => Err(document.damaged(stream, format_args!("'{text:.20}' cannot be a Delimiter"))),
    }
}

/// The only Stream of a Table or an Array.
pub fn stream_of<'a>(
    document: &Document,
    element: &'a Element,
    problems: &mut Problems,
) -> Option<&'a Element> {
    if let Some(second) = element.all(Tag::Stream).nth(1) {
        problems.push(document.text.damaged(element.title(), second.offset, "a second Stream is not shown"));
    }
    element.all(Tag::Stream).next().map(|stream| &**stream)
}

pub fn node(document: &Arc<Document>, element: &Arc<Element>) -> Node {
    let columns = element
        .all(Tag::Column)
        .map(|column| format!("\n{:?} {:?}", column.name(), Type::named(column.attribute("Type"))));
    let heading = element.name().replace('\n', " ") + &columns.collect::<String>();
    let (document, element) = (document.clone(), element.clone());
    Node::Unread(Arc::new(UnreadTable {
        heading,
        table: TryOnce::new(move || read(&document, &element).map(Arc::new)),
    }))
}

pub fn read(document: &Document, element: &Element) -> Result<Table> {
    let mut problems = Problems::default();
    let declared: Vec<_> = element.all(Tag::Column).collect();
    if declared.len() > limits::TABLE_COLUMNS {
        return Err(document.damaged(element, "it passes the limit of 10,000 columns"));
    }
    let stream = stream_of(document, element, &mut problems);
    if stream
        .and_then(|stream| stream.attribute("Encoding"))
        .is_some_and(|encoding| encoding.to_ascii_lowercase().contains("base64"))
    {
        return Err(
            document.damaged(element, "its Stream is base64, and no writer is known to make such a Table")
        );
    }
    let (data, delimiter) =
        (StreamData::of(&document.text, element, stream, &mut problems)?, delimiter(document, stream)?);
    let types =
        declared.iter().map(|column| (column.name().to_owned(), Type::named(column.attribute("Type"))));
    let mut rows =
        TextRows::new(data, delimiter.unwrap_or(Delimiter::Byte(b',')), element.title(), types.collect());
    if !declared.is_empty() {
        rows.index(&mut problems)?;
    } else if let StreamData { text, range, .. } = &rows.data
        && !text.read(range.start..range.end.min(range.start + 4096))?.trim_ascii().is_empty()
    {
        problems.push(document.damaged(element, "it has data and no Column"));
    }
    let column = |(number, column): (usize, &&Arc<Element>)| Column {
        name: column.name().into(),
        type_name: column.attribute("Type").unwrap_or("").into(),
        kind: rows.types[number].kind(),
        unit: column.attribute("Unit").map(str::to_owned),
        nulls: rows.nulls[number],
    };
    let mut info = object!("comments": super::header::comments(element));
    info.extend(rows.not_utf8.then(|| ("assumptions".into(), [LATIN_1].into())));
    let (name, columns) = (element.name().into(), declared.iter().enumerate().map(column).collect());
    Ok(Table { name, columns, chunk_ends: rows.chunk_ends.clone(), cells: Arc::new(rows), info, problems })
}
