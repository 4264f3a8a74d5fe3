//! An Array element: its values in stream order, and as a series.

use std::sync::Arc;

use serde_json::Value;

use super::element::{Element, Tag};
use super::markup::StreamData;
use super::packed::Base64Stream;
use super::parse::Document;
use super::rows::TextRows;
use super::table::{delimiter, stream_of};
use super::tokens::Delimiter;
use super::types::Type;
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;
use crate::memory::ObjectKey;
use crate::model::{
    Axis, Cell, CellReader, Dtype, Folder, Json, Node, Samples, Series, escape_text, for_spans, object,
};
use crate::runtime::unique_id;
use crate::storage::ByteOrder;

/// The numbers of an Array, as many as its Stream holds.
#[derive(Clone)]
pub struct ArrayValues {
    pub dtype: Dtype,
    pub count: u64,
    pub samples: Arc<dyn Samples>,
    /// As a C array. It is flat if the Dims and the Stream disagree.
    pub shape: Vec<u64>,
    /// Whether the first Dim varies fastest.
    pub is_base64: bool,
    pub problems: Problems,
}

impl ArrayValues {
    /// Made once for all the directories that show the same Array.
    pub fn of(document: &Document, array: &Element) -> Result<Arc<Self>> {
        let source = &document.text.source;
        source
            .runtime
            .cache
            .object(&ObjectKey::Numbered(document.id, "array", array.offset), || Self::read(document, array))
    }

    /// For a reading that depends on every value being in its place.
    pub fn whole(document: &Document, array: &Element) -> Result<Arc<Self>> {
        let values = Self::of(document, array)?;
        values.problems.first().cloned().map_or(Ok(values), Err)
    }

    fn read(document: &Document, array: &Element) -> Result<Self> {
        let Type::Number(dtype) = Type::named(array.attribute("Type")) else {
            return Err(document.damaged(array, "it holds no numbers"));
        };
        let (mut shape, mut problems) = (dims(document, array)?, Problems::default());
        let stream = stream_of(document, array, &mut problems);
        let encoding =
            stream.and_then(|stream| stream.attribute("Encoding")).unwrap_or("").to_ascii_lowercase();
        let words: Vec<&str> = encoding.split(',').map(str::trim).collect();
        if let Some(word) = words
            .iter()
            .find(|word| !["", "text", "delimiter", "base64", "littleendian", "bigendian"].contains(word))
        {
            return Err(document.damaged(array, format_args!("the Encoding '{word:.20}' is not read")));
        }
        let is_base64 = words.contains(&"base64");
        let (bytes, samples): (_, Arc<dyn Samples>) = if is_base64 {
            let order = if is_big_endian(array) { ByteOrder::Big } else { ByteOrder::Little };
            let data = StreamData::of(&document.text, array, stream, &mut problems)?;
            let packed = Base64Stream::open(data, array.title(), order, dtype.word(), &mut problems)?;
            shape.reverse();
            (packed.len(), Arc::new(packed))
        } else {
            let rows = tokenise(document, array, stream, &mut problems)?;
            let ends = rows.chunk_ends.iter().map(|rows| rows * dtype.size()).collect();
            (rows.len() * dtype.size(), Arc::new(TextArray { rows, dtype, ends, id: unique_id() }))
        };
        let (count, promised) =
            (bytes / dtype.size(), shape.iter().fold(1u64, |count, len| count.saturating_mul(*len)));
        let agrees = bytes.is_multiple_of(dtype.size()) && (shape.is_empty() || promised == count);
        if !agrees {
            let found = bytes as f64 / dtype.size() as f64;
            problems.push(document.damaged(
                array,
                format_args!("its Dims promise {promised} values, and its Stream holds {found}"),
            ));
        }
        let shape = if agrees && !shape.is_empty() { shape } else { vec![count] };
        Ok(Self { dtype, count, samples, shape, is_base64, problems })
    }
}

/// T000067 implies big-endian where base64 names no order.
pub fn is_big_endian(array: &Element) -> bool {
    let encoding = array
        .all(Tag::Stream)
        .next()
        .and_then(|stream| stream.attribute("Encoding"))
        .unwrap_or("")
        .to_ascii_lowercase();
    encoding.contains("base64") && !encoding.contains("littleendian")
}

/// In document order.
pub fn dims(document: &Document, array: &Element) -> Result<Vec<u64>> {
    let length = |dim: &Arc<Element>| {
        let text = dim.text.trim();
        text.parse().map_err(|_| document.damaged(array, format_args!("the Dim '{text:.30}' is no length")))
    };
    if array.all(Tag::Dim).count() > limits::DIMENSIONS {
        return Err(document.damaged(array, "it passes the limit of 16 dimensions"));
    }
    array.all(Tag::Dim).map(length).collect()
}

/// A text Array is a table of one column.
fn tokenise(
    document: &Document,
    array: &Element,
    stream: Option<&Element>,
    problems: &mut Problems,
) -> Result<TextRows> {
    let data = StreamData::of(&document.text, array, stream, problems)?;
    // The DTD's default is a comma, and igwn-ligolw's a space.
    let has_commas =
        data.text.read(data.range.start..data.range.end.min(data.range.start + 4096))?.contains(&b',');
    let delimiter = delimiter(document, stream)?.unwrap_or(if has_commas {
        Delimiter::Byte(b',')
    } else {
        Delimiter::WhiteSpace
    });
    let mut rows = TextRows::new(
        data,
        delimiter,
        array.title(),
        vec![("value".into(), Type::named(array.attribute("Type")))],
    );
    rows.index(problems)?;
    if matches!(rows.types[0], Type::Number(dtype) if dtype.is_integer()) && rows.nulls[0] > 0 {
        problems.push(document.damaged(array, NULL_INTEGER));
    }
    Ok(rows)
}

const NULL_INTEGER: &str = "it holds a null, which no integer stands for";

struct TextArray {
    rows: TextRows,
    dtype: Dtype,
    ends: Vec<u64>,
    id: u64,
}

impl TextArray {
    fn parse(&self, chunk: usize) -> Result<Vec<u8>> {
        let (mut bytes, mut failure) = (Vec::new(), None::<Error>);
        let null =
            || self.rows.data.text.damaged(&self.rows.title, self.rows.chunks[chunk].start, NULL_INTEGER);
        self.rows.scan(chunk, 0..1, &mut |_, cell| match cell {
            Cell::Number(number) => bytes.extend_from_slice(number),
            Cell::Bad(_, error) => drop(failure.get_or_insert_with(error)),
            _ if self.dtype.is_integer() => drop(failure.get_or_insert_with(null)),
            _ => bytes.extend(self.dtype.filler()),
        })?;
        failure.map_or(Ok(bytes), Err)
    }
}

impl Samples for TextArray {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_spans(&self.ends, offset, out, |chunk, offset, out| {
            let block = self
                .rows
                .data
                .text
                .source
                .runtime
                .cache
                .block((self.id, 0, chunk as u64), || self.parse(chunk).map(Into::into))?;
            out.copy_from_slice(&block[offset as usize..][..out.len()]);
            Ok(())
        })
    }
}

fn info(array: &Element) -> Json {
    let dim = |dim: &Arc<Element>| {
        let mut json = object!("length": dim.text.trim().parse::<u64>().ok());
        json.extend(dim.attributes.iter().map(|(name, value)| (name.to_string(), (**value).into())));
        Value::Object(json)
    };
    object!("type": array.attribute("Type"), "dims": array.all(Tag::Dim).map(dim).collect::<Value>())
}

pub fn series(array: &Element, values: &ArrayValues, shape: &[u64]) -> Series {
    let mut series = Series::new(
        array.name(),
        values.dtype,
        shape.iter().map(|len| Axis::Index(*len)).collect(),
        values.samples.clone(),
    );
    series.unit = array.attribute("Unit").unwrap_or("").into();
    series.info = info(array);
    series
        .extras
        .extend((!values.problems.is_empty()).then(|| ("errors.txt", Folder::errors_txt(&values.problems))));
    series
}

/// The directory of an Array outside the diagnostics objects.
pub fn node(document: &Document, array: &Element) -> Result<Node> {
    if let Type::Number(_) = Type::named(array.attribute("Type")) {
        let values = ArrayValues::of(document, array)?;
        return Ok(series(array, &values, &values.shape).into());
    }
    let (rows, problems) = strings(document, array)?;
    let mut json = object!("name": array.name(), "dtype": "str", "shape": [rows.len()], "columns": ["value"]);
    json.extend(info(array));
    let lines = move || {
        let mut text = Vec::new();
        for chunk in 0..rows.chunks.len() {
            rows.scan(chunk, 0..1, &mut |_, cell| {
                match cell {
                    Cell::Text(value) | Cell::Bad(value, _) => escape_text(value, &mut text),
                    Cell::Bytes(bytes) => {
                        text.extend(bytes.iter().flat_map(|byte| format!("{byte:02x}").into_bytes()))
                    }
                    _ => {}
                }
                text.push(b'\n');
            })?;
        }
        Ok(text)
    };
    let mut folder: Folder =
        [("info.json", Node::json(move || Ok(json.clone()))), ("data.txt", Node::text(lines))]
            .into_iter()
            .collect();
    folder.add_problems(&problems);
    Ok(folder.into())
}

fn strings(document: &Document, array: &Element) -> Result<(TextRows, Problems)> {
    let mut problems = Problems::default();
    let stream = stream_of(document, array, &mut problems);
    if stream.is_some_and(|stream| stream.body.range.end - stream.body.range.start > limits::METADATA_BYTES) {
        return Err(document.damaged(array, "its strings pass the limit of 256 MiB"));
    }
    Ok((tokenise(document, array, stream, &mut problems)?, problems))
}

/// All that is wrong with an Array, found by reading its Stream.
pub fn problems(document: &Document, array: &Element) -> Result<Problems> {
    match Type::named(array.attribute("Type")) {
        Type::Number(_) => Ok(ArrayValues::of(document, array)?.problems.clone()),
        _ => Ok(strings(document, array)?.1),
    }
}

/// The values from number `first` on, `step` apart; with several `fields`, that many from each place,
/// `field_step` apart. So rows become columns.
pub fn pick(values: &ArrayValues, first: u64, step: u64, fields: u64, field_step: u64) -> Arc<dyn Samples> {
    let (samples, size) = (values.samples.clone(), values.dtype.size());
    if step == 1 && fields == 1 {
        return crate::model::window(&samples, first * size);
    }
    crate::model::computed(fields * size, false, move |point, out| {
        let (size, points) = (size as usize, out.len() / (fields * size) as usize);
        let mut bytes = vec![0; ((points - 1) * step as usize + 1) * size];
        for field in 0..fields {
            samples.read((first + point * step + field * field_step) * size as u64, &mut bytes)?;
            let places = out.chunks_exact_mut(size).skip(field as usize).step_by(fields as usize);
            places
                .zip(bytes.chunks(step as usize * size))
                .for_each(|(out, value)| out.copy_from_slice(&value[..size]));
        }
        Ok(())
    })
}
