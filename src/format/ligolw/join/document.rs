//! A document as one file of a join. The tables directly under its root are those that are joined.

use std::sync::Arc;

use super::tables::{TableDocument, TableHeading};
use crate::base::error::Result;
use crate::base::gauge::Charge;
use crate::base::ids::digest;
use crate::base::once::OnceResult;
use crate::base::parallel::chunks;
use crate::format::ligolw::dtt::DttObject;
use crate::format::ligolw::element::{Element, Tag};
use crate::format::ligolw::parse::Document;
use crate::format::ligolw::table;
use crate::model::Table;
use crate::storage::Source;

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

pub struct JoinedDocument {
    document: Arc<Document>,
    tables: Vec<LazyTable>,
}

impl JoinedDocument {
    pub fn open(source: &Arc<Source>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self::new(Document::open(source)?)))
    }

    pub fn new(document: Arc<Document>) -> Self {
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
}

impl TableDocument for JoinedDocument {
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

    fn is_damaged(&self) -> bool {
        !self.document.problems.is_empty()
    }

    fn id(&self) -> u64 {
        self.document.text.source.id
    }

    fn text_len(&self) -> u64 {
        self.document.text.len()
    }

    fn text_digest(&self, len: u64) -> Result<u64> {
        let mut so_far = 0;
        for range in chunks(0..len, BATCH_BYTES) {
            so_far = digest((so_far, self.document.text.read(range)?));
        }
        Ok(so_far)
    }
}
