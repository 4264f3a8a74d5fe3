//! LIGO_LW XML documents, in the table dialect and in that of the diagnostics test tools (DTT).
//!
//! Opening a document parses its elements, and only locates the text of each Stream. That text is tokenised
//! when its table or array is entered, and converted when a cell is read.

mod array;
mod dtt;
mod element;
mod header;
mod join;
mod lal;
mod markup;
mod packed;
mod parse;
mod rows;
mod table;
mod text;
mod tokens;
mod types;

use std::sync::Arc;

use hashbrown::HashMap;

use super::ligolw::join::flags::{Flags, has_flags};
use super::ligolw::join::join_documents;
use super::{Format, FormatCaches, Membership, OpenFlags, Report, convention};
use dtt::DttObject;
use element::{Element, Tag};
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::limits;
use gwfs_base::once::OnceResult;
use gwfs_base::text::strip_suffix_in_any_case;
use gwfs_dataset::Dataset;
use gwfs_memory::MemoryNeed;
use gwfs_model::Table;
use gwfs_model::{FixedDirectory, Joined, Json, Node, Series, SizedBytes, computed, object};
use gwfs_storage::{Compression, Source};
use markup::StreamData;
use parse::Document;

/// The extensions with which a conventional name is taken for LIGO_LW, without reading the file.
const USUAL_EXTENSIONS: [&str; 2] = [".xml", ".xml.gz"];
const RARE_EXTENSIONS: [&str; 3] = [".xml.bz2", ".xml.xz", ".xml.zst"];

pub struct LigoLw;

/// An entry of `channels/<channel>/`.
struct Trace {
    channel: String,
    quantity: String,
    open: Arc<dyn Fn() -> Result<Series> + Send + Sync>,
}

fn stem<'a>(name: &'a str, extensions: &[&str]) -> Option<&'a str> {
    extensions
        .iter()
        .find_map(|extension| strip_suffix_in_any_case(name, extension))
}

impl Format for LigoLw {
    fn name(&self) -> &'static str {
        "ligolw"
    }

    fn claims(&self, name: &str) -> bool {
        stem(name, &USUAL_EXTENSIONS)
            .and_then(convention::split_span)
            .is_some()
    }

    fn has_extension(&self, name: &str) -> bool {
        stem(name, &USUAL_EXTENSIONS)
            .or(stem(name, &RARE_EXTENSIONS))
            .is_some()
    }

    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool> {
        // XML starts with a tag, with a byte order mark, or as big-endian UTF-16.
        let looks_like_xml = matches!(
            head.trim_ascii_start(),
            [b'<' | 0xef | 0xfe | 0xff, ..] | [0, b'<', ..]
        );
        if !looks_like_xml && Compression::detect(head).is_none() {
            return Ok(false);
        }
        parse::is_ligolw(source)
    }

    fn check_unrecognised(&self, source: &Arc<Source>) -> Result<()> {
        match stem(source.file_name(), &Compression::EXTENSIONS) {
            Some(name) if stem(name, &[".xml"]).is_some() => parse::check_start(source),
            _ => Ok(()),
        }
    }

    fn open(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<FixedDirectory> {
        let document = Document::open(source)?;
        let mut folder = element_folder(&document, &document.root);
        folder.add(
            "channels",
            Node::lazy_from(&document, |document| Ok(channels(document)?.into())),
        );
        let tables = Arc::new(join::document::JoinedDocument::new(document.clone()));
        if has_flags(&tables) {
            let label = source.label.clone();
            folder.add(
                "flags",
                Node::lazy(move || Ok(Flags::read(&tables, &label)?.into_directory().into())),
            );
        }
        folder.add_problems(&document.problems);
        // Streams are read only when entered. Whoever asks for errors.txt by name wants to know of them too.
        let problems = OnceResult::default();
        folder.resolve_with(move |name| {
            if name != "errors.txt" {
                return Err(Error::not_found(name));
            }
            let problems = problems.get_or_make(|| all_problems(&document))?;
            if problems.is_empty() {
                Err(Error::not_found(name))
            } else {
                Ok(Node::errors_txt(problems))
            }
        });
        Ok(folder)
    }

    fn check(
        &self,
        source: &Arc<Source>,
        _caches: &Arc<FormatCaches>,
        report: &mut Report,
    ) -> Result<()> {
        report
            .errors
            .extend(&all_problems(&Document::open(source)?)?);
        Ok(())
    }

    fn membership(&self, name: &str) -> Option<Membership> {
        convention::membership(stem(name, &USUAL_EXTENSIONS)?)
    }

    fn needs_contents_to_join(&self, name: &str) -> bool {
        stem(name, &RARE_EXTENSIONS)
            .and_then(convention::split_span)
            .is_some()
    }

    fn membership_by_contents(
        &self,
        name: &str,
        source: &Arc<Source>,
    ) -> Result<Option<Membership>> {
        if !parse::is_ligolw(source)? {
            return Ok(None);
        }
        Ok(stem(name, &RARE_EXTENSIONS).and_then(convention::membership))
    }

    fn is_cut_short(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<bool> {
        Ok(join::saved::headings(source).is_none() && parse::is_cut_short(source)?)
    }

    fn join(&self, dataset: &Arc<dyn Dataset>, _caches: &Arc<FormatCaches>) -> Joined {
        join_documents(dataset)
    }

    fn named_flags(&self) -> Option<OpenFlags> {
        Some(join::named_flags)
    }

    fn fill_index(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<()> {
        let _reservation = source
            .runtime
            .memory
            .reserve(MemoryNeed::Computing(Table::WORK_BYTES))?;
        join::document::JoinedDocument::fill_index(source)
    }
}

/// An element, with the document that it is in.
struct Placed {
    document: Arc<Document>,
    element: Arc<Element>,
}

impl Placed {
    fn new(document: &Arc<Document>, element: &Arc<Element>) -> Arc<Self> {
        Arc::new(Self {
            document: document.clone(),
            element: element.clone(),
        })
    }

    fn is_root(&self) -> bool {
        Arc::ptr_eq(&self.element, &self.document.root)
    }

    fn header_json(&self) -> Result<Json> {
        let mut json = if self.is_root() {
            object!("format": "ligolw")
        } else {
            Json::new()
        };
        json.extend(header::describe(&self.element));
        if self.document.has_latin1 {
            json.insert("assumptions".into(), [table::LATIN_1].into());
        }
        Ok(json)
    }

    /// A Stream outside any Table or Array has no type, so it is shown as it is.
    fn bare_stream(&self) -> Result<SizedBytes> {
        // The document's own errors.txt tells if it is cut short.
        let problems = &mut Problems::default();
        let StreamData { text, range, .. } = StreamData::open(
            &self.document.text,
            &self.element,
            Some(&self.element),
            problems,
        )?;
        Ok(SizedBytes::new(
            range.end - range.start,
            computed(1, move |offset, out| {
                text.read_at(range.start + offset, out)
            }),
        ))
    }
}

/// header.json, tables/, arrays/, streams/ and blocks/ of one element.
fn element_folder(document: &Arc<Document>, element: &Arc<Element>) -> FixedDirectory {
    let own = Placed::new(document, element);
    let dtt_object = DttObject::recognise(document, element);
    let mut tables = FixedDirectory::default();
    let mut arrays = FixedDirectory::default();
    let mut streams = FixedDirectory::default();
    let mut blocks = FixedDirectory::default();
    for child in &element.children {
        let placed = Placed::new(document, child);
        let name = child.name();
        match child.tag {
            Tag::Table => tables.add(
                name,
                Node::lazy(move || table::read(&placed.document, &placed.element).map(Node::from)),
            ),
            Tag::Array => match dtt_object.clone() {
                Some(object) => arrays.add(name, Node::lazy(move || object.array(&placed.element))),
                None => arrays.add(
                    name,
                    Node::lazy(move || array::node(&placed.document, &placed.element)),
                ),
            },
            Tag::Stream => streams.add(name, Node::measured(move || placed.bare_stream())),
            Tag::Directory => blocks.add(
                name,
                Node::lazy(move || Ok(element_folder(&placed.document, &placed.element).into())),
            ),
            _ => {}
        }
    }
    if let Some(object) = dtt_object
        && let Some(name) = object.table_name()
    {
        tables.add(name, Node::lazy(move || object.table().map(Node::from)));
    }
    let mut entries = FixedDirectory::default();
    entries.add("header.json", Node::json_from(&own, Placed::header_json));
    entries.add_unless_empty("tables", tables);
    entries.add_unless_empty("arrays", arrays);
    entries.add_unless_empty("streams", streams);
    if own.is_root() || !blocks.is_empty() {
        entries.add("blocks", blocks);
    }
    entries
}

fn traces(document: &Arc<Document>) -> Vec<Trace> {
    let mut traces = Vec::new();
    for group in document
        .root
        .with_descendants()
        .into_iter()
        .filter(|element| element.tag == Tag::Directory)
    {
        if traces.len() >= limits::XML_ELEMENTS {
            break;
        }
        match DttObject::recognise(document, group) {
            Some(object) => traces.extend(object.traces()),
            None => traces.extend(lal::traces(document, group)),
        }
    }
    traces
}

fn channels(document: &Arc<Document>) -> Result<FixedDirectory> {
    let mut all = traces(document);
    all.extend(dtt::transfer_functions(&all));
    all.extend(lal::by_instrument_of_event(document)?);
    let mut channels: Vec<(String, FixedDirectory)> = Vec::new();
    let mut numbers = HashMap::new();
    for Trace {
        channel,
        quantity,
        open,
    } in all
    {
        let number = *numbers.entry(channel.clone()).or_insert(channels.len());
        if number == channels.len() {
            channels.push((channel, FixedDirectory::default()));
        }
        channels[number]
            .1
            .add(&quantity, Node::lazy(move || open().map(Node::from)));
    }
    let mut entries = FixedDirectory::default();
    for (name, quantities) in channels {
        entries.add(&name, quantities);
    }
    Ok(entries)
}

/// What opening finds, and what entering every table, array and trace would.
fn all_problems(document: &Arc<Document>) -> Result<Problems> {
    let mut problems = document.problems.clone();
    let mut note = |found: Result<Problems>| {
        match gwfs_base::error::catch_damage(found)? {
            Ok(found) => problems.extend(&found),
            Err(damage) => problems.extend(&damage.into()),
        }
        Ok::<(), Error>(())
    };
    for element in document.root.with_descendants() {
        match (element.tag, DttObject::recognise(document, element)) {
            (Tag::Table, _) => note(table::read(document, element).map(|table| table.problems))?,
            (Tag::Array, _) => note(array::problems(document, element))?,
            (_, Some(object)) if object.table_name().is_some() => {
                note(object.table().map(|table| table.problems))?
            }
            _ => {}
        }
    }
    for trace in traces(document) {
        note((trace.open)().map(|_| Problems::default()))?;
    }
    Ok(problems)
}
