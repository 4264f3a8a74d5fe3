//! An Array element: its values in stream order, and as a series.
//!
//! The Stream decides how many values there are. If the Dims promise another number, the array is shown flat,
//! and says so.

use std::sync::Arc;

use serde_json::Value;

use super::element::{Element, Tag};
use super::markup::StreamData;
use super::packed::Base64Stream;
use super::parse::{ArrayValues, Document};
use super::rows::TextRows;
use super::table::{delimiter, only_stream};
use super::tokens::Delimiter;
use super::types::Type;
use gwfs_base::error::{Problems, Result};
use gwfs_base::ids::unique_id;
use gwfs_base::limits;
use gwfs_memory::{BlockKey, MemoryNeed, Weighed};
use gwfs_model::{
    Axis, Cell, CellReader, Description, Dtype, Facts, FixedDirectory, Json, Node, Samples, Scope,
    Series, Supply, Table, Values, computed, escape_text, for_spans, object, push_hex, window,
};
use gwfs_storage::ByteOrder;

const KNOWN_ENCODINGS: [&str; 6] = [
    "",
    "text",
    "delimiter",
    "base64",
    "littleendian",
    "bigendian",
];
const NULL_INTEGER: &str = "it holds a null, which no integer stands for";
/// What an array takes in the document's cache, besides any copy of its text.
const ARRAY_BYTES: u64 = 1 << 10;

/// Some of the values of an array, as the points of a series.
#[derive(Clone, Copy)]
pub struct Stride {
    pub first: u64,
    /// The number of values from one point to the next.
    pub step: u64,
    /// The values in one point.
    pub fields: u64,
    /// The number of values from one value of a point to the next.
    pub field_step: u64,
}

impl Stride {
    /// One value for each point.
    pub fn single(first: u64, step: u64) -> Self {
        Self {
            first,
            step,
            fields: 1,
            field_step: 0,
        }
    }
}

impl ArrayValues {
    /// Made once for all the directories that show the same Array.
    pub fn open(document: &Document, array: &Element) -> Result<Arc<Self>> {
        document.arrays.get_or_load(&array.offset, || {
            let copied_bytes = array
                .all(Tag::Stream)
                .filter(|stream| stream.body.has_markup)
                .map(|stream| stream.body.len());
            Ok(Weighed {
                value: Arc::new(Self::read(document, array)?),
                bytes: ARRAY_BYTES + copied_bytes.sum::<u64>(),
            })
        })
    }

    /// Opens an array with no damage at all, for a reading that depends on every value being in its place.
    pub fn open_whole(document: &Document, array: &Element) -> Result<Arc<Self>> {
        let values = Self::open(document, array)?;
        values.problems.require_none()?;
        Ok(values)
    }

    fn read(document: &Document, array: &Element) -> Result<Self> {
        let Type::Number(dtype) = Type::named(array.attribute("Type")) else {
            return Err(document.damaged(array, "it holds no numbers"));
        };
        let mut shape = dims(document, array)?;
        let mut problems = Problems::default();
        let stream = only_stream(document, array, &mut problems);
        let encoding = array.stream_encoding();
        if let Some(word) = encoding
            .split(',')
            .map(str::trim)
            .find(|word| !KNOWN_ENCODINGS.contains(word))
        {
            return Err(
                document.damaged(array, format_args!("the Encoding '{word:.20}' is not read"))
            );
        }
        let is_base64 = encoding.contains("base64");
        let byte_len;
        let samples: Arc<dyn Samples>;
        if is_base64 {
            let data = StreamData::open(&document.text, array, stream, &mut problems)?;
            let packed = Base64Stream::open(
                data,
                array.title(),
                byte_order(array),
                dtype.word(),
                &mut problems,
            )?;
            shape.reverse();
            byte_len = packed.len();
            samples = Arc::new(packed);
        } else {
            let rows = tokenise(document, array, stream, &mut problems)?;
            let ends = rows
                .chunk_ends
                .iter()
                .map(|rows| rows * dtype.size())
                .collect();
            byte_len = rows.len() * dtype.size();
            samples = Arc::new(TextArray {
                rows,
                dtype,
                ends,
                id: unique_id(),
            });
        }
        let count = byte_len / dtype.size();
        let promised = value_count(&shape);
        let agrees =
            byte_len.is_multiple_of(dtype.size()) && (shape.is_empty() || promised == count);
        if !agrees {
            let found = byte_len as f64 / dtype.size() as f64;
            problems.push(document.damaged(
                array,
                format_args!("its Dims promise {promised} values, and its Stream holds {found}"),
            ));
        }
        if !agrees || shape.is_empty() {
            shape = vec![count];
        }
        Ok(Self {
            dtype,
            count,
            samples,
            shape,
            is_base64,
            problems,
        })
    }

    pub fn pick(
        &self,
        Stride {
            first,
            step,
            fields,
            field_step,
        }: Stride,
    ) -> Arc<dyn Samples> {
        let size = self.dtype.size();
        if step == 1 && fields == 1 {
            return window(&self.samples, first * size);
        }
        let samples = self.samples.clone();
        computed(fields * size, move |first_point, out| {
            let points = out.len() as u64 / (fields * size);
            let mut stored = vec![0; (((points - 1) * step + 1) * size) as usize];
            for field in 0..fields {
                samples.read(
                    (first + first_point * step + field * field_step) * size,
                    &mut stored,
                )?;
                let places = out
                    .chunks_exact_mut(size as usize)
                    .skip(field as usize)
                    .step_by(fields as usize);
                for (place, value) in places.zip(stored.chunks((step * size) as usize)) {
                    place.copy_from_slice(&value[..size as usize]);
                }
            }
            Ok(())
        })
    }
}

/// T000067 implies big-endian where base64 names no order.
pub fn byte_order(array: &Element) -> ByteOrder {
    let encoding = array.stream_encoding();
    if encoding.contains("base64") && !encoding.contains("littleendian") {
        ByteOrder::Big
    } else {
        ByteOrder::Little
    }
}

/// The lengths of an array's Dims, in document order.
pub fn dims(document: &Document, array: &Element) -> Result<Vec<u64>> {
    if array.all(Tag::Dim).count() > limits::DIMENSIONS {
        return Err(document.damaged(
            array,
            format_args!("it passes the limit of {} dimensions", limits::DIMENSIONS),
        ));
    }
    let length = |dim: &Arc<Element>| {
        let text = dim.text.trim();
        text.parse().map_err(|_| {
            document.damaged(array, format_args!("the Dim '{text:.30}' is not a length"))
        })
    };
    array.all(Tag::Dim).map(length).collect()
}

pub fn value_count(dims: &[u64]) -> u64 {
    dims.iter().copied().fold(1, u64::saturating_mul)
}

/// A text Array is a table of one column.
fn tokenise(
    document: &Document,
    array: &Element,
    stream: Option<&Element>,
    problems: &mut Problems,
) -> Result<TextRows> {
    let data = StreamData::open(&document.text, array, stream, problems)?;
    let delimiter = match delimiter(document, stream)? {
        Some(named) => named,
        // The DTD's default is a comma, and igwn-ligolw's a space.
        None if data.head()?.contains(&b',') => Delimiter::Byte(b','),
        None => Delimiter::WhiteSpace,
    };
    let value_type = Type::named(array.attribute("Type"));
    let mut rows = TextRows::new(
        data,
        delimiter,
        array.title(),
        vec!["value".into()],
        vec![value_type],
    );
    rows.index(problems)?;
    if matches!(value_type, Type::Number(dtype) if dtype.is_integer()) && rows.nulls[0] > 0 {
        problems.push(document.damaged(array, NULL_INTEGER));
    }
    Ok(rows)
}

struct TextArray {
    rows: TextRows,
    dtype: Dtype,
    /// The byte at which each chunk ends.
    ends: Vec<u64>,
    id: u64,
}

impl TextArray {
    fn parse(&self, chunk: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut first_failure = None;
        self.rows.scan(chunk, 0..1, &mut |_, cell| match cell {
            Cell::Number(number) => bytes.extend_from_slice(number),
            _ if first_failure.is_some() => {}
            Cell::Bad(_, error) => first_failure = Some(error()),
            _ if self.dtype.is_integer() => {
                first_failure = Some(self.rows.damage_in_chunk(chunk, NULL_INTEGER))
            }
            _ => bytes.extend(self.dtype.filler()),
        })?;
        match first_failure {
            Some(error) => Err(error),
            None => Ok(bytes),
        }
    }
}

impl Samples for TextArray {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let memory = &self.rows.data.text.runtime().memory;
        for_spans(&self.ends, offset, out, |chunk, offset, out| {
            let block = memory.block(
                BlockKey::new(self.id, chunk as u64),
                MemoryNeed::Reading(Table::WORK_BYTES),
                || Ok(self.parse(chunk)?.into()),
            )?;
            out.copy_from_slice(&block[offset as usize..][..out.len()]);
            Ok(())
        })
    }
}

fn info(array: &Element) -> Json {
    let mut dims = Vec::new();
    for dim in array.all(Tag::Dim) {
        // A length that is no number is null here, and an error for whoever needs it.
        let mut json = object!("length": dim.text.trim().parse::<u64>().ok());
        json.extend(
            dim.attributes
                .iter()
                .map(|(name, value)| (name.to_string(), Value::from(&**value))),
        );
        dims.push(json);
    }
    object!("type": array.attribute("Type"), "dims": dims)
}

pub fn series(array: &Element, values: &ArrayValues, shape: &[u64]) -> Series {
    let axes = shape.iter().map(|len| Axis::Index(*len)).collect();
    let mut series = Series::new(
        Description::new(array.name(), Facts::new(Scope::Stored, info(array))),
        Values::new(values.dtype, array.attribute_or_empty("Unit")),
        axes,
        Supply::stored(values.samples.clone(), 0),
    );
    series.add_problems(&values.problems);
    series
}

/// The directory of an Array outside the diagnostics objects.
pub fn node(document: &Document, array: &Element) -> Result<Node> {
    if let Type::Number(_) = Type::named(array.attribute("Type")) {
        let values = ArrayValues::open(document, array)?;
        return Ok(series(array, &values, &values.shape).into());
    }
    let mut problems = Problems::default();
    let rows = strings(document, array, &mut problems)?;
    let mut json =
        object!("name": array.name(), "dtype": "str", "shape": [rows.len()], "columns": ["value"]);
    json.extend(info(array));
    let mut entries = FixedDirectory::default();
    entries.add("info.json", Node::fixed_json(json));
    entries.add("data.txt", Node::text(move || strings_as_lines(&rows)));
    entries.add_problems(&problems);
    Ok(entries.into())
}

fn strings(document: &Document, array: &Element, problems: &mut Problems) -> Result<TextRows> {
    let stream = only_stream(document, array, problems);
    if stream.is_some_and(|stream| stream.body.len() > limits::METADATA_BYTES) {
        let limit = limits::in_bytes(limits::METADATA_BYTES);
        return Err(document.damaged(array, format_args!("its strings pass the limit of {limit}")));
    }
    tokenise(document, array, stream, problems)
}

fn strings_as_lines(rows: &TextRows) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    for chunk in 0..rows.chunk_ends.len() {
        rows.scan(chunk, 0..1, &mut |_, cell| {
            match cell {
                Cell::Text(value) | Cell::Bad(value, _) => escape_text(value, &mut text),
                Cell::Bytes(bytes) => push_hex(bytes, &mut text),
                Cell::Null | Cell::Number(_) => {}
            }
            text.push(b'\n');
        })?;
    }
    Ok(text)
}

/// All that is wrong with an Array, found by reading its Stream.
pub fn problems(document: &Document, array: &Element) -> Result<Problems> {
    if let Type::Number(_) = Type::named(array.attribute("Type")) {
        return Ok(ArrayValues::open(document, array)?.problems.clone());
    }
    let mut problems = Problems::default();
    strings(document, array, &mut problems)?;
    Ok(problems)
}
