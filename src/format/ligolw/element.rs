//! The structure of a document: its elements, with the body of each Stream only located.

use std::ops::Range;
use std::sync::Arc;

/// All that the DTD and the diagnostics tools use.
pub const ATTRIBUTES: [&str; 11] = [
    "Name",
    "Type",
    "Unit",
    "Start",
    "Scale",
    "DataUnit",
    "Dim",
    "Delimiter",
    "Encoding",
    "StartTime",
    "DeltaT",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// LIGO_LW, and any element that can only be taken for a container.
    Directory,
    Comment,
    Param,
    Time,
    Table,
    Column,
    Array,
    Dim,
    Stream,
}

impl Tag {
    pub fn named(name: &str) -> Self {
        use Tag::*;
        let tags = [
            ("Comment", Comment),
            ("Param", Param),
            ("Time", Time),
            ("Table", Table),
            ("Column", Column),
            ("Array", Array),
            ("Dim", Dim),
            ("Stream", Stream),
        ];
        tags.into_iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map_or(Directory, |(_, tag)| tag)
    }
}

#[derive(Clone, Debug, Default)]
pub struct ElementBody {
    pub range: Range<u64>,
    /// Whether the body holds entities, carriage returns, comments or CDATA, which XML resolves before anything else.
    pub has_markup: bool,
}

impl ElementBody {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

pub struct Element {
    pub tag: Tag,
    pub offset: u64,
    pub attributes: Vec<(&'static str, Box<str>)>,
    pub text: String,
    pub children: Vec<Arc<Element>>,
    pub body: ElementBody,
    /// Whether its end tag was reached.
    pub closed: bool,
}

impl Element {
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, value)| &**value)
    }

    pub fn attribute_or_empty(&self, name: &str) -> &str {
        self.attribute(name).unwrap_or("")
    }

    /// The Encoding of its Stream, in lower case. It is empty if there is none.
    pub fn stream_encoding(&self) -> String {
        self.all(Tag::Stream)
            .next()
            .map_or("", |stream| stream.attribute_or_empty("Encoding"))
            .to_ascii_lowercase()
    }

    /// The element's name, without the prefixes and suffixes that writers add.
    pub fn name(&self) -> &str {
        fn after_last_colon(name: &str) -> &str {
            name.rsplit_once(':').map_or(name, |(_, last)| last)
        }
        let name = self.attribute_or_empty("Name");
        let without =
            |suffix| gwfs_base::text::strip_suffix_in_any_case(name, suffix).unwrap_or(name);
        match self.tag {
            Tag::Table => after_last_colon(without(":table")),
            Tag::Column => after_last_colon(name),
            Tag::Param => without(":param"),
            Tag::Array => without(":array"),
            _ => name,
        }
    }

    pub fn all(&self, tag: Tag) -> impl Iterator<Item = &Arc<Self>> {
        self.children.iter().filter(move |child| child.tag == tag)
    }

    pub fn find(&self, tag: Tag, name: &str) -> Option<&Arc<Self>> {
        self.all(tag)
            .find(|child| child.name().eq_ignore_ascii_case(name))
    }

    /// A Param's text, unless it is missing or empty.
    pub fn param(&self, name: &str) -> Option<&str> {
        self.find(Tag::Param, name)
            .map(|param| param.text.trim())
            .filter(|text| !text.is_empty())
    }

    /// Itself and all below it, in document order.
    pub fn with_descendants(self: &Arc<Self>) -> Vec<&Arc<Self>> {
        let mut all = Vec::new();
        let mut pending = vec![self];
        while let Some(element) = pending.pop() {
            all.push(element);
            pending.extend(element.children.iter().rev());
        }
        all
    }

    /// The element as messages name it: `Table sngl_inspiral`.
    pub fn title(&self) -> String {
        let tag = if self.tag == Tag::Directory {
            "LIGO_LW".into()
        } else {
            format!("{:?}", self.tag)
        };
        format!("{tag} {}", self.name()).trim_end().into()
    }
}
