//! times.txt and times.npy: the time of each row of a table, with its nanoseconds.

use std::ops::Range;
use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_base::ids::digest;
use gwfs_model::{Cell, CellReader, Column, ColumnKind, Dtype, Table};
use gwfs_rows::{has_times, read_times};

struct Times {
    table: Arc<Table>,
}

/// The columns of [`as_table`].
pub const TEXT: usize = 0;
pub const REAL: usize = 1;

/// A table of the times alone, as text and as float64, which the views of columns can then render.
pub fn as_table(table: &Arc<Table>) -> Option<Arc<Table>> {
    if !has_times(table) {
        return None;
    }
    let column = |kind: ColumnKind| Column {
        name: "times".into(),
        type_name: kind.type_name().into(),
        kind,
        unit: None,
        nulls: 0,
    };
    let forms = vec![
        column(ColumnKind::Text),
        column(ColumnKind::Number(Dtype::F64)),
    ];
    let cells = Arc::new(Times {
        table: table.clone(),
    });
    Some(Arc::new(Table::new(
        &table.name,
        forms,
        table.chunk_ends.clone(),
        cells,
    )))
}

impl CellReader for Times {
    fn scan(
        &self,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()> {
        for time in read_times(&self.table, chunk)? {
            for column in columns.clone() {
                match time {
                    None => visit(column, Cell::Null),
                    Some(time) if column == TEXT => visit(column, Cell::Text(&time.to_string())),
                    Some(time) => visit(column, Cell::Number(&time.as_seconds().to_le_bytes())),
                }
            }
        }
        Ok(())
    }

    fn chunk_key(&self, chunk: usize) -> Option<u64> {
        Some(digest((self.table.cells.chunk_key(chunk)?, "times")))
    }

    fn footprint(&self) -> usize {
        0
    }
}
