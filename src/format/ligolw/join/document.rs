//! A document as one file of a join. The tables directly under its root are those that are joined.

use std::sync::Arc;

use super::saved::{self, TableHeading, TableShape};
use crate::ligolw::dtt::DttObject;
use crate::ligolw::element::{Element, Tag};
use crate::ligolw::parse::Document;
use crate::ligolw::table;
use gwfs_base::error::{Error, Result};
use gwfs_base::gauge::Charge;
use gwfs_base::ids::digest;
use gwfs_base::once::OnceResult;
use gwfs_base::parallel::chunks;
use gwfs_model::Table;
use gwfs_storage::Source;

/// Text is hashed this many bytes at a time.
const BATCH_BYTES: u64 = 256 << 10;

enum TableOrigin {
    Table(Arc<Element>),
    /// The root itself is a DTT object that is shown as a table of this name.
    Dtt(&'static str, DttObject),
}

struct LazyTable {
    origin: TableOrigin,
    table: OnceResult<(Arc<Table>, Charge)>,
}

struct ParsedDocument {
    document: Arc<Document>,
    tables: Vec<LazyTable>,
}

impl ParsedDocument {
    fn new(document: Arc<Document>) -> Self {
        let mut origins: Vec<TableOrigin> = document
            .root
            .all(Tag::Table)
            .cloned()
            .map(TableOrigin::Table)
            .collect();
        if let Some(object) = DttObject::recognise(&document, &document.root)
            && let Some(name) = object.table_name()
        {
            origins.push(TableOrigin::Dtt(name, object));
        }
        let tables = origins
            .into_iter()
            .map(|origin| LazyTable {
                origin,
                table: OnceResult::default(),
            })
            .collect();
        Self { document, tables }
    }

    fn headings(&self) -> Vec<TableHeading> {
        let heading = |lazy: &LazyTable| match &lazy.origin {
            TableOrigin::Table(element) => TableHeading {
                name: element.name().into(),
                is_joinable: true,
            },
            TableOrigin::Dtt(name, _) => TableHeading {
                name: (*name).into(),
                is_joinable: false,
            },
        };
        self.tables.iter().map(heading).collect()
    }

    fn table(&self, number: usize) -> Result<Arc<Table>> {
        let lazy = &self.tables[number];
        let (table, _) = lazy.table.get_or_make(|| {
            let table = match &lazy.origin {
                TableOrigin::Table(element) => table::read(&self.document, element)?,
                TableOrigin::Dtt(_, object) => object.table()?,
            };
            let charge = self
                .document
                .text
                .runtime()
                .memory
                .charge(table.footprint());
            Ok((Arc::new(table), charge))
        })?;
        Ok(table.clone())
    }
}

/// A document of a data set. If the saved index knows it, it is parsed only when its cells are wanted.
pub struct JoinedDocument {
    source: Arc<Source>,
    headings: Vec<TableHeading>,
    parsed: OnceResult<ParsedDocument>,
    is_damaged: bool,
}

impl JoinedDocument {
    pub fn open(source: &Arc<Source>) -> Result<Arc<Self>> {
        // A table's size takes its cells. So a file on tape is left out, as it is with no index.
        if source.version.is_offline {
            return Err(Error::offline(&source.label));
        }
        if let Some(headings) = saved::headings(source) {
            return Ok(Arc::new(Self {
                source: source.clone(),
                headings,
                parsed: OnceResult::default(),
                is_damaged: false,
            }));
        }
        let document = Self::new(Document::open(source)?);
        if !document.is_damaged {
            saved::save_headings(source, &document.headings);
        }
        Ok(Arc::new(document))
    }

    pub fn new(document: Arc<Document>) -> Self {
        let parsed = ParsedDocument::new(document.clone());
        Self {
            source: document.text.source.clone(),
            headings: parsed.headings(),
            parsed: OnceResult::made(parsed),
            is_damaged: !document.problems.is_empty(),
        }
    }

    fn parsed(&self) -> Result<&ParsedDocument> {
        self.parsed.get_or_make(|| {
            let parsed = ParsedDocument::new(Document::open(&self.source)?);
            parsed.document.problems.require_none()?;
            match parsed.tables.len() == self.headings.len() {
                true => Ok(parsed),
                false => Err(self.source.unlike_index("its list of tables")),
            }
        })
    }

    pub fn fill_index(source: &Arc<Source>) -> Result<()> {
        let document = Self::open(source)?;
        let mut problems = document.parsed()?.document.problems.clone();
        for number in 0..document.headings.len() {
            if let Some(shape) = problems.absorb(document.shape(number))? {
                problems.extend(&shape.problems);
            }
        }
        problems.require_none()
    }

    /// The heading of each table. No table has to be read for this.
    pub fn headings(&self) -> Vec<TableHeading> {
        self.headings.clone()
    }

    pub fn table(&self, number: usize) -> Result<Arc<Table>> {
        self.parsed()?.table(number)
    }

    /// What a join needs of a table before any of its cells.
    pub fn shape(&self, number: usize) -> Result<TableShape> {
        if let Some(shape) = saved::shape(&self.source, number) {
            return Ok(shape);
        }
        let table = self.table(number)?;
        let shape = TableShape {
            columns: table.columns.clone(),
            chunk_ends: table.chunk_ends.clone(),
            problems: table.problems.clone(),
        };
        if !self.is_damaged {
            saved::save_shape(&self.source, number, &shape);
        }
        Ok(shape)
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }

    /// The id of its [`Source`].
    pub fn id(&self) -> u64 {
        self.source.id
    }

    /// The length of its text, after any decompression.
    pub fn text_len(&self) -> Result<u64> {
        Ok(self.parsed()?.document.text.len())
    }

    /// A hash of the first `len` bytes of that text.
    pub fn text_digest(&self, len: u64) -> Result<u64> {
        let text = &self.parsed()?.document.text;
        let mut so_far = 0;
        for range in chunks(0..len, BATCH_BYTES) {
            so_far = digest((so_far, text.read(range)?));
        }
        Ok(so_far)
    }
}
