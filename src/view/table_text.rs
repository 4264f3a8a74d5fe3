//! Cells and rows as text, for programs (TSV), for spreadsheets (CSV), and for the Stream of a LIGO_LW table.
//!
//! Whatever a cell holds, it stays one field of one row, and a spreadsheet never takes it for a formula.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use gwfs_model::{Cell, Column, ColumnKind, escape_text, push_hex};

/// The mark at the start of data.csv. Without it, Excel takes UTF-8 for the local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";

#[derive(Clone, Copy, PartialEq, Hash)]
pub enum Style {
    Tsv,
    Csv,
    Xml,
}

impl Style {
    pub fn separator(self) -> u8 {
        match self {
            Self::Tsv => b'\t',
            Self::Csv | Self::Xml => b',',
        }
    }

    pub fn end_row(self, row_start: usize, out: &mut Vec<u8>) {
        match self {
            Self::Tsv => out.push(b'\n'),
            // An empty line would be no row at all.
            Self::Csv if out.len() == row_start => out.extend(b"\"\"\r\n"),
            Self::Csv => out.extend(b"\r\n"),
            Self::Xml => out.extend(b",\n"),
        }
    }

    /// The first line. A complex column takes two fields.
    pub fn header(self, columns: &[Column]) -> Vec<u8> {
        let mut out = Vec::new();
        if self == Self::Csv {
            out.extend(BYTE_ORDER_MARK.bytes());
        }
        let row_start = out.len();
        for (index, column) in columns.iter().enumerate() {
            if index > 0 {
                out.push(self.separator());
            }
            if is_complex(column) {
                self.put_text(&format!("{}_re", column.name), &mut out);
                out.push(self.separator());
                self.put_text(&format!("{}_im", column.name), &mut out);
            } else {
                self.put_text(&column.name, &mut out);
            }
        }
        self.end_row(row_start, &mut out);
        out
    }

    fn put_text(self, text: &str, out: &mut Vec<u8>) {
        if self == Self::Tsv {
            escape_text(text, out);
            return;
        }
        if self == Self::Xml {
            let quoted = text.replace('\\', "\\\\").replace('"', "\\\"");
            out.extend(format!("\"{}\"", xml_text(&quoted)).bytes());
            return;
        }
        // Where the list separator is a semicolon, an unquoted one would start a new cell.
        let quote = if text.contains([',', ';', '"', '\t', '\r', '\n']) {
            "\""
        } else {
            ""
        };
        let is_formula =
            text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
        out.extend(quote.bytes());
        if is_formula {
            out.push(b'\'');
        }
        out.extend(text.replace('"', "\"\"").bytes());
        out.extend(quote.bytes());
    }

    #[inline]
    pub fn put_cell(self, column: &Column, cell: Cell, out: &mut Vec<u8>) {
        if self == Self::Xml {
            return self.put_token(column, cell, out);
        }
        match (cell, column.kind) {
            (Cell::Number(bytes), ColumnKind::Number(dtype)) => {
                dtype.write_text(bytes, self.separator(), out);
                return;
            }
            (Cell::Text(text) | Cell::Bad(text, _), _) => self.put_text(text, out),
            (Cell::Bytes(bytes), _) => push_hex(bytes, out),
            _ => {}
        }
        if is_complex(column) {
            out.push(self.separator());
        }
    }

    /// Writes a cell as LIGO_LW has it. In a Stream each cell is one token, and a null is an empty one.
    fn put_token(self, column: &Column, cell: Cell, out: &mut Vec<u8>) {
        match (cell, column.kind) {
            (Cell::Number(bytes), ColumnKind::Number(dtype)) => dtype.write_as_token(bytes, out),
            (Cell::Text(text) | Cell::Bad(text, _), _) => self.put_text(text, out),
            (Cell::Bytes(bytes), _) => self.put_text(&STANDARD.encode(bytes), out),
            _ => {}
        }
    }
}

/// Text as the content of an XML element. XML cannot hold most control characters at all, so those are spelt out.
pub fn xml_text(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            // A parser would turn it into a line feed.
            '\r' => escaped += "&#13;",
            '\t' | '\n' => escaped.push(c),
            ..' ' | '\u{fffe}' | '\u{ffff}' => escaped += &format!("U+{:04X}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}

fn is_complex(column: &Column) -> bool {
    matches!(column.kind, ColumnKind::Number(dtype) if dtype.is_complex())
}
