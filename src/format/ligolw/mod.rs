//! LIGO_LW XML documents, in the table dialect and in that of the diagnostics test tools.

mod array;
mod dtt;
mod element;
mod header;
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

use super::{Format, Membership, Report, conventional, split_span};
use crate::base::error::{Error, Problems, Result};
use crate::base::text::strip_suffix_in_any_case;
use crate::join::{self, Members};
use crate::model::{Folder, Node, Series, TryOnce, UnreadTable, computed, object};
use crate::storage::{Compression, Source};
use element::{Element, Tag};
use markup::StreamData;
use parse::Document;

pub struct LigoLw;

/// An entry of `channels/<channel>/`.
struct Trace {
    channel: String,
    quantity: String,
    open: Arc<dyn Fn() -> Result<Series> + Send + Sync>,
}

fn stem<'a>(name: &'a str, extensions: &[&str]) -> Option<&'a str> {
    extensions.iter().find_map(|extension| strip_suffix_in_any_case(name, extension))
}

impl Format for LigoLw {
    fn name(&self) -> &'static str {
        "ligolw"
    }

    fn claims(&self, name: &str) -> bool {
        stem(name, &[".xml", ".xml.gz"]).and_then(split_span).is_some()
    }

    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool> {
        // XML, a byte order mark, or big-endian UTF-16.
        let looks_like_xml =
            matches!(head.trim_ascii_start(), [b'<' | 0xef | 0xfe | 0xff, ..] | [0, b'<', ..]);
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

    fn open(&self, source: &Arc<Source>) -> Result<Folder> {
        let document = Document::open(source)?;
        let mut folder = group(&document, &document.root);
        let of = document.clone();
        folder.add("channels", Node::lazy(move || Ok(channels(&of).into())));
        folder.add_problems(&document.problems);
        // Streams are read only when entered. Whoever asks for errors.txt by name wants to know of them too.
        let found = TryOnce::new(move || all_problems(&document));
        folder.resolve_with(move |name| match name {
            "errors.txt" if !found.get()?.is_empty() => Ok(Folder::errors_txt(found.get()?)),
            _ => Err(Error::not_found(name)),
        });
        Ok(folder)
    }

    fn check(&self, source: &Arc<Source>, report: &mut Report) -> Result<()> {
        report.errors.extend(&all_problems(&Document::open(source)?)?);
        Ok(())
    }

    fn membership(&self, name: &str, source: &dyn Fn() -> Option<Arc<Source>>) -> Option<Membership> {
        let rarer = || {
            stem(name, &[".xml.bz2", ".xml.xz", ".xml.zst"])
                .and_then(conventional)
                .filter(|_| source().is_some_and(|source| matches!(parse::is_ligolw(&source), Ok(true))))
        };
        stem(name, &[".xml", ".xml.gz"]).and_then(conventional).or_else(rarer)
    }

    fn join(&self, members: &Arc<dyn Members>) -> Result<Node> {
        join::join_tables(members)
    }
}

/// header.json, tables/, arrays/ and blocks/ of one element.
fn group(document: &Arc<Document>, element: &Arc<Element>) -> Folder {
    let (is_root, object) = (Arc::ptr_eq(element, &document.root), dtt::DttObject::of(document, element));
    let [mut folder, mut tables, mut arrays, mut streams, mut blocks]: [Folder; 5] = Default::default();
    let (described, has_latin1) = (element.clone(), document.has_latin1);
    let describe = move || {
        let mut json = if is_root { object!("format": "ligolw") } else { object!() };
        json.extend(header::of(&described));
        json.extend(has_latin1.then(|| ("assumptions".into(), [table::LATIN_1].into())));
        Ok(json)
    };
    folder.add("header.json", Node::json(describe));
    for child in &element.children {
        let (document, own, object) = (document.clone(), child.clone(), object.clone());
        match child.tag {
            Tag::Table => tables.add(child.name(), table::node(&document, child)),
            Tag::Array => arrays.add(
                child.name(),
                Node::lazy(move || {
                    object.as_ref().map_or_else(|| array::node(&document, &own), |object| object.array(&own))
                }),
            ),
            Tag::Stream => streams.add(child.name(), Node::measured(move || loose_stream(&document, &own))),
            Tag::Group => blocks.add(child.name(), Node::lazy(move || Ok(group(&document, &own).into()))),
            _ => {}
        }
    }
    if let Some((name, object)) = object.and_then(|object| Some((object.table_name()?, object))) {
        // No two objects are known to have the same columns, so each has its own heading.
        let heading = format!("{name}\n{}", document.id);
        tables.add(
            name,
            Node::Unread(Arc::new(UnreadTable {
                heading,
                table: TryOnce::new(move || object.table().map(Arc::new)),
            })),
        );
    }
    for (name, entries) in [("tables", tables), ("arrays", arrays), ("streams", streams)] {
        folder.add_unless_empty(name, entries);
    }
    if is_root || !blocks.is_empty() {
        folder.add("blocks", blocks);
    }
    folder
}

/// A Stream outside any Table or Array has no type, so it is shown as it is.
fn loose_stream(document: &Document, stream: &Element) -> Result<(u64, Arc<dyn crate::model::Samples>)> {
    let StreamData { text, range, .. } =
        StreamData::of(&document.text, stream, Some(stream), &mut Problems::default())?;
    Ok((
        range.end - range.start,
        computed(1, false, move |offset, out| text.read_at(range.start + offset, out)),
    ))
}

fn traces(document: &Arc<Document>) -> Vec<Trace> {
    let mut traces = Vec::new();
    document.root.descend(&mut |element| {
        if element.tag == Tag::Group && traces.len() < crate::base::limits::XML_ELEMENTS {
            let found = dtt::DttObject::of(document, element)
                .map_or_else(|| lal::traces(document, element), |object| object.traces());

            traces.extend(found);
        }
    });
    traces
}

fn channels(document: &Arc<Document>) -> Folder {
    let (mut channels, mut places) = (Vec::<(String, Folder)>::new(), HashMap::new());
    for Trace { channel, quantity, open } in traces(document) {
        let place = *places.entry(channel.clone()).or_insert(channels.len());
        channels.extend((place == channels.len()).then(|| (channel, Folder::default())));
        channels[place].1.add(&quantity, Node::lazy(move || open().map(Node::from)));
    }
    channels.into_iter().map(|(name, folder)| (name, folder.into())).collect()
}

/// What opening finds, and what entering every table, array and trace would.
fn all_problems(document: &Arc<Document>) -> Result<Problems> {
    let (mut problems, mut elements) = (document.problems.clone(), Vec::new());
    document.root.descend(&mut |element| elements.push(element));
    let mut note = |found: Result<Problems>| -> Result<()> {
        problems.extend(&found.or_else(|error| error.into_damage().map(Problems::from))?);
        Ok(())
    };
    for element in elements {
        match (element.tag, dtt::DttObject::of(document, element)) {
            (Tag::Table, _) => note(table::read(document, element).map(|table| table.problems))?,
            (Tag::Array, _) => note(array::problems(document, element))?,
            (_, Some(object)) if object.table_name().is_some() => {
                note(object.table().map(|table| table.problems))?
            }
            _ => {}
        }
    }
    traces(document).iter().try_for_each(|trace| note((trace.open)().map(|_| Problems::default())))?;
    Ok(problems)
}
