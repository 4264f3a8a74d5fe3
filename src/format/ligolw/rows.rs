//! A text Stream as rows.
//!
//! One pass over the tokens, the *index*, finds where chunks of whole rows begin, and counts nulls and faults.
//! It converts nothing. Cells are converted when they are read, and only those of the wanted columns.

use std::fmt::Display;
use std::ops::{ControlFlow, Range};

use super::markup::StreamData;
use super::tokens::{Decimals, Delimiter, NO_DELIMITER, Stop, Token, Tokens, is_space};
use super::types::Type;
use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::limits;
use gwfs_base::parallel::{self, chunks};
use gwfs_base::simd::with_avx2;
use gwfs_base::text::decode_text;
use gwfs_model::{Cell, CellReader};

/// The text of one chunk. So much stays in a core's cache.
const CHUNK_BYTES: u64 = 512 << 10;
/// How far the end of a line is looked for.
const LINE_BYTES: u64 = 4096;
/// Chunks are surveyed in batches, so that a fault near the start ends the work soon.
const CHUNKS_PER_BATCH: usize = 128;
/// The most faults that are kept of one chunk. It is one more than errors.txt shows, so that it can say that there are
/// more.
const FINDINGS_PER_CHUNK: usize = 101;
/// What a column's names and counts take, roughly.
const COLUMN_BYTES: usize = 128;

pub struct TextRows {
    pub data: StreamData,
    delimiter: Delimiter,
    /// The Table or Array, and below its columns, as messages name them.
    title: String,
    names: Vec<String>,
    /// The Name of each Column, with the prefixes that `names` lack. An Array has none.
    pub declared_names: Vec<String>,
    types: Vec<Type>,
    /// The text of each chunk.
    chunks: Vec<Range<u64>>,
    /// The row at which each chunk ends.
    pub chunk_ends: Vec<u64>,
    pub nulls: Vec<u64>,
    pub has_latin1: bool,
}

/// A fault. Its row and byte count from the start of its chunk.
struct Finding {
    row: u64,
    column: usize,
    byte: usize,
    cause: String,
}

/// The whole rows at the start of some text.
#[derive(Default)]
struct ChunkSurvey {
    rows: u64,
    /// Bytes up to the end of the last of them, or all if only white space follows.
    used: usize,
    nulls: Vec<u64>,
    /// The columns that are null in the row that is not whole yet.
    pending_nulls: Vec<usize>,
    findings: Vec<Finding>,
    /// What keeps any further row from being read.
    fatal: Option<Finding>,
    has_latin1: bool,
}

impl ChunkSurvey {
    #[inline(always)]
    fn end_row(&mut self, used: usize) {
        for column in self.pending_nulls.drain(..) {
            self.nulls[column] += 1;
        }
        self.rows += 1;
        self.used = used;
    }
}

/// Where and why a row ended early.
struct Interruption {
    column: usize,
    stop: Stop,
}

impl TextRows {
    /// A reader of rows. It has no rows until it has been indexed.
    pub fn new(
        data: StreamData,
        delimiter: Delimiter,
        title: String,
        names: Vec<String>,
        types: Vec<Type>,
    ) -> Self {
        let nulls = vec![0; types.len()];
        Self {
            data,
            delimiter,
            title,
            names,
            declared_names: Vec::new(),
            types,
            chunks: Vec::new(),
            chunk_ends: Vec::new(),
            nulls,
            has_latin1: false,
        }
    }

    pub fn len(&self) -> u64 {
        self.chunk_ends.last().copied().unwrap_or(0)
    }

    /// Writers put a row on a line, so the text is cut at line ends and surveyed in parallel. A survey counts
    /// only if the one before ended exactly where it began. Otherwise that text is surveyed again.
    pub fn index(&mut self, problems: &mut Problems) -> Result<()> {
        // The rows before this byte have been accepted.
        let mut accepted = self.data.range.start;
        for spans in self.likely_chunks()?.chunks(CHUNKS_PER_BATCH) {
            let guesses = parallel::map(spans, |span| {
                with_avx2(
                    #[inline(always)]
                    || self.survey(span.clone()),
                )
            })?;
            for (span, guess) in spans.iter().zip(guesses) {
                // A row that outgrows a chunk is tried again only when the text has doubled.
                let has_doubled = ((span.start - accepted) / CHUNK_BYTES + 1).is_power_of_two();
                let survey = if span.start == accepted {
                    guess
                } else if has_doubled || span.end == self.data.range.end {
                    self.survey(accepted..span.end)?
                } else {
                    continue;
                };
                if self.accept(&mut accepted, survey, problems).is_break() {
                    return Ok(());
                }
                if span.end - accepted > limits::XML_TEXT as u64 {
                    let limit = limits::in_bytes(limits::XML_TEXT as u64);
                    let cause =
                        format_args!("the row passes the limit of {limit}; no more rows are shown");
                    problems.push(self.damage_at(self.len(), 0, accepted, cause));
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The text, cut at the first line end after each multiple of the chunk size.
    fn likely_chunks(&self) -> Result<Vec<Range<u64>>> {
        let Range { start, end } = self.data.range;
        let mut edges = vec![start];
        for near in chunks(start + CHUNK_BYTES..end, CHUNK_BYTES) {
            let bytes = self
                .data
                .text
                .read(near.start..near.end.min(near.start + LINE_BYTES))?;
            edges.push(
                memchr::memchr(b'\n', &bytes).map_or(near.start, |at| near.start + at as u64 + 1),
            );
        }
        edges.push(end);
        edges.dedup();
        Ok(edges.windows(2).map(|pair| pair[0]..pair[1]).collect())
    }

    /// Takes in the survey of the text from `start` on, moves `start` past it, and says whether to go on.
    fn accept(
        &mut self,
        start: &mut u64,
        survey: ChunkSurvey,
        problems: &mut Problems,
    ) -> ControlFlow<()> {
        let first_row = self.len();
        let flow = if survey.fatal.is_some() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        };
        for Finding {
            row,
            column,
            byte,
            cause,
        } in survey.findings.into_iter().chain(survey.fatal)
        {
            problems
                .push_with(|| self.damage_at(first_row + row, column, *start + byte as u64, cause));
        }
        if survey.rows > 0 {
            self.chunks.push(*start..*start + survey.used as u64);
            self.chunk_ends.push(first_row + survey.rows);
        }
        for (total, nulls) in self.nulls.iter_mut().zip(survey.nulls) {
            *total += nulls;
        }
        self.has_latin1 |= survey.has_latin1;
        *start += survey.used as u64;
        flow
    }

    /// The error for a damaged cell. In messages rows count from 1, as in data.tsv below its header.
    fn damage_at(&self, row: u64, column: usize, byte: u64, cause: impl Display) -> Error {
        let place = format!(
            "{}, row {}, column {}",
            self.title,
            row + 1,
            self.names[column]
        );
        self.data.text.damaged(place, byte, cause)
    }

    pub fn damage_in_chunk(&self, chunk: usize, cause: &str) -> Error {
        self.data
            .text
            .damaged(&self.title, self.chunks[chunk].start, cause)
    }

    #[inline(always)]
    fn survey(&self, span: Range<u64>) -> Result<ChunkSurvey> {
        let is_last = span.end == self.data.range.end;
        let is_final = is_last && self.data.is_complete;
        let bytes = self.data.text.read(span)?;
        let mut tokens = Tokens::new(&bytes, self.delimiter, is_final);
        let mut survey = ChunkSurvey {
            nulls: vec![0; self.types.len()],
            ..ChunkSurvey::default()
        };
        let decimals: Vec<Decimals> = self.types.iter().map(|kind| kind.decimals()).collect();
        let mut scratch = Vec::new();
        let Interruption { column, stop } = loop {
            match self.survey_row(&mut tokens, &decimals, &mut scratch, &mut survey) {
                Some(interruption) => break interruption,
                None => survey.end_row(tokens.at),
            }
        };
        let ends_in_delimiter = bytes
            .trim_ascii_end()
            .last()
            .is_some_and(|byte| self.delimiter == Delimiter::Byte(*byte));
        let mut fatal_cause = None;
        match stop {
            Stop::End if tokens.is_blank_from(survey.used) => survey.used = bytes.len(),
            // Writers leave out the delimiter that a final null needs.
            Stop::End if is_final && ends_in_delimiter && column + 1 == self.types.len() => {
                survey.pending_nulls.push(column);
                survey.end_row(bytes.len());
            }
            Stop::End if is_last => {
                let count = self.types.len();
                fatal_cause = Some(format!(
                    "the Stream ends after {column} of the row's {count} values; the row is not shown"
                ));
            }
            Stop::End => {}
            Stop::Fault(cause) => {
                fatal_cause = Some(format!("{cause}; this row and any after it are not shown"))
            }
        }
        survey.findings.retain(|finding| finding.row < survey.rows);
        survey.fatal = fatal_cause.map(|cause| Finding {
            row: survey.rows,
            column,
            byte: tokens.at,
            cause,
        });
        Ok(survey)
    }

    /// Passes over one row, and gives None if it is whole.
    #[inline(always)]
    fn survey_row(
        &self,
        tokens: &mut Tokens,
        decimals: &[Decimals],
        scratch: &mut Vec<u8>,
        survey: &mut ChunkSurvey,
    ) -> Option<Interruption> {
        let mut column = 0;
        loop {
            column += tokens.pass_decimals(&decimals[column..]);
            let kind = self.types.get(column)?;
            let byte = tokens.at;
            match tokens.next() {
                Ok(Token::Bare(bytes)) if kind.plainly_fits(bytes) => {}
                Ok(Token::Quoted(bytes)) if *kind == Type::Text => {
                    survey.has_latin1 |= !bytes.is_ascii() && str::from_utf8(bytes).is_err();
                }
                Ok(Token::Null) => survey.pending_nulls.push(column),
                Ok(token @ (Token::Bare(text) | Token::Quoted(text))) => {
                    let fits = kind.convert(token, scratch, |_| ());
                    let has_space =
                        token == Token::Bare(text) && text.iter().any(|byte| is_space(*byte));
                    // From here on every token would be dealt to the wrong column.
                    if has_space && !(fits && matches!(kind, Type::Number(_))) {
                        return Some(Interruption {
                            column,
                            stop: NO_DELIMITER,
                        });
                    }
                    if !fits && survey.findings.len() < FINDINGS_PER_CHUNK {
                        survey.findings.push(Finding {
                            row: survey.rows,
                            column,
                            byte,
                            cause: self.misfit(column, text),
                        });
                    }
                }
                Err(stop) => return Some(Interruption { column, stop }),
            }
            column += 1;
        }
    }

    fn misfit(&self, column: usize, text: &[u8]) -> String {
        let wanted = match self.types[column] {
            Type::Number(dtype) => dtype.name(),
            _ => "string of bytes",
        };
        format!(
            "'{}' is not of the type {wanted}",
            decode_text(&text[..text.len().min(40)])
        )
    }
}

impl CellReader for TextRows {
    fn scan(
        &self,
        chunk: usize,
        columns: Range<usize>,
        visit: &mut dyn FnMut(usize, Cell),
    ) -> Result<()> {
        let span = &self.chunks[chunk];
        let first_row = if chunk == 0 {
            0
        } else {
            self.chunk_ends[chunk - 1]
        };
        let bytes = self.data.text.read(span.clone())?;
        let mut tokens = Tokens::new(&bytes, self.delimiter, true);
        let mut scratch = Vec::new();
        for row in first_row..self.chunk_ends[chunk] {
            let unwanted = if row == first_row {
                columns.start
            } else {
                self.types.len() - columns.len()
            };
            with_avx2(
                #[inline(always)]
                || tokens.skip(unwanted),
            );
            for column in columns.clone() {
                let byte = span.start + tokens.at as u64;
                // The index has found every row whole. Only a final null has no token of its own.
                let token = tokens.next().unwrap_or(Token::Null);
                let fits =
                    self.types[column].convert(token, &mut scratch, |cell| visit(column, cell));
                if !fits && let Token::Bare(text) | Token::Quoted(text) = token {
                    let error = || self.damage_at(row, column, byte, self.misfit(column, text));
                    visit(column, Cell::Bad(&decode_text(text), &error));
                }
            }
        }
        let cells = (self.chunk_ends[chunk] - first_row) * columns.len() as u64;
        self.data.text.runtime().counters.cells_converted.add(cells);
        Ok(())
    }

    fn declared_name(&self, column: usize) -> Result<Option<String>> {
        Ok(self.declared_names.get(column).cloned())
    }

    fn footprint(&self) -> usize {
        self.types.len() * COLUMN_BYTES
            + size_of_val(&self.chunks[..])
            + size_of_val(&self.chunk_ends[..])
    }
}
