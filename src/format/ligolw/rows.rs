//! A text Stream as rows: one tokenising pass finds checkpoints, nulls and faults; cells are converted when read.

use std::ops::Range;

use super::markup::StreamData;
use super::tokens::{Delimiter, NO_DELIMITER, Stop, Token, Tokens, is_space};
use super::types::Type;
use crate::base::error::{Error, Problems, Result};
use crate::base::limits;
use crate::base::parallel;
use crate::base::simd::with_avx2;
use crate::model::{Cell, CellReader};
use crate::storage::decode_text;

/// Text from one checkpoint to the next. It stays in a core's cache.
const CHUNK: u64 = 512 << 10;
const FINDINGS_PER_CHUNK: usize = 101;

pub struct TextRows {
    pub data: StreamData,
    pub delimiter: Delimiter,
    /// For messages: the Table or Array, and its columns.
    pub title: String,
    pub names: Vec<String>,
    pub types: Vec<Type>,
    /// The text of each chunk, and the row at which it ends.
    pub chunks: Vec<Range<u64>>,
    pub chunk_ends: Vec<u64>,
    pub nulls: Vec<u64>,
    pub not_utf8: bool,
}

/// A row, a column, a byte and a cause; rows and bytes count from the chunk's start.
type Finding = (u64, usize, usize, String);

/// The whole rows at the start of some text.
#[derive(Default)]
struct ChunkSurvey {
    rows: u64,
    /// Bytes up to the end of the last of them, or all if only white space follows.
    used: usize,
    nulls: Vec<u64>,
    findings: Vec<Finding>,
    /// What keeps any further row from being read.
    fatal: Option<Finding>,
    not_utf8: bool,
}

impl TextRows {
    pub fn new(data: StreamData, delimiter: Delimiter, title: String, columns: Vec<(String, Type)>) -> Self {
        let (nulls, (names, types)) = (vec![0; columns.len()], columns.into_iter().unzip());
        Self {
            data,
            delimiter,
            title,
            names,
            types,
            chunks: Vec::new(),
            chunk_ends: Vec::new(),
            nulls,
            not_utf8: false,
        }
    }

    pub fn len(&self) -> u64 {
        self.chunk_ends.last().copied().unwrap_or(0)
    }

    /// Writers put a row on a line, so the text is cut at line ends and surveyed in parallel. A survey counts
    /// only if the one before ended exactly where it began; otherwise that text is surveyed again.
    pub fn index(&mut self, problems: &mut Problems) -> Result<()> {
        let Range { start, end } = self.data.range;
        let line_start = |near: Range<u64>| {
            let bytes = self.data.text.read(near.start..near.end.min(near.start + 4096))?;
            Ok(memchr::memchr(b'\n', &bytes).map_or(near.start, |at| near.start + at as u64 + 1))
        };
        let mut edges = vec![start];
        edges.extend(parallel::steps(start + CHUNK..end, CHUNK).map(line_start).collect::<Result<Vec<_>>>()?);
        edges.push(end);
        edges.dedup();
        let mut at = start;
        // In batches, so that a fault near the start ends the work soon.
        for batch in parallel::steps(0..edges.len() as u64 - 1, 128) {
            let spans = batch.map(|edge| edges[edge as usize]..edges[edge as usize + 1]).collect::<Vec<_>>();
            let guesses = parallel::map(&spans, |span| {
                with_avx2(
                    #[inline(always)]
                    || self.survey(span.clone()),
                )
            })?;
            for (span, guess) in spans.into_iter().zip(guesses) {
                // A row that outgrows a chunk is tried again only when the text has doubled.
                let behind = span.start - at;
                let survey = match behind {
                    0 => guess,
                    _ if span.end == end || (behind / CHUNK + 1).is_power_of_two() => {
                        self.survey(at..span.end)?
                    }
                    _ => continue,
                };
                if !self.accept(&mut at, survey, problems) {
                    return Ok(());
                }
                if span.end - at > limits::XML_TEXT as u64 {
                    problems.push(self.finding(
                        self.len(),
                        0,
                        at,
                        "the row passes the limit of 64 MiB; no more rows are shown",
                    ));
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Says whether there is any use in going on.
    fn accept(&mut self, at: &mut u64, survey: ChunkSurvey, problems: &mut Problems) -> bool {
        let (first, go_on) = (self.len(), survey.fatal.is_none());
        for (row, column, byte, cause) in survey.findings.into_iter().chain(survey.fatal) {
            problems.push_with(|| self.finding(first + row, column, *at + byte as u64, cause));
        }
        if survey.rows > 0 {
            self.chunks.push(*at..*at + survey.used as u64);
            self.chunk_ends.push(first + survey.rows);
        }
        self.nulls.iter_mut().zip(survey.nulls).for_each(|(total, nulls)| *total += nulls);
        self.not_utf8 |= survey.not_utf8;
        *at += survey.used as u64;
        go_on
    }

    /// Rows count from 1, as in data.tsv below its header.
    fn finding(&self, row: u64, column: usize, byte: u64, cause: impl std::fmt::Display) -> Error {
        let place = format!("{}, row {}, column {}", self.title, row + 1, self.names[column]);
        self.data.text.damaged(place, byte, cause)
    }

    #[inline(always)]
    fn survey(&self, span: Range<u64>) -> Result<ChunkSurvey> {
        let (is_last, bytes) = (span.end == self.data.range.end, self.data.text.read(span)?);
        let is_final = is_last && self.data.complete;
        let mut tokens = Tokens::new(&bytes, self.delimiter, is_final);
        let mut survey = ChunkSurvey { nulls: vec![0; self.types.len()], ..ChunkSurvey::default() };
        let (mut row_nulls, mut scratch) = (Vec::new(), Vec::new());
        let decimals: Vec<_> = self.types.iter().map(|kind| kind.decimals()).collect();
        let (column, stop) = 'rows: loop {
            let mut column = 0;
            loop {
                column += tokens.pass_decimals(&decimals[column..]);
                let (Some(kind), at) = (self.types.get(column), tokens.at) else { break };
                match tokens.next() {
                    Ok(Token::Bare(bytes)) if kind.plainly_fits(bytes) => {}
                    Ok(Token::Quoted(bytes)) if *kind == Type::Text => {
                        survey.not_utf8 |= !bytes.is_ascii() && str::from_utf8(bytes).is_err()
                    }
                    Ok(Token::Null) => row_nulls.push(column),
                    Ok(token @ (Token::Bare(text) | Token::Quoted(text))) => {
                        let fits = kind.convert(token, &mut scratch, |_| ());
                        let spaced = token == Token::Bare(text) && text.iter().any(|byte| is_space(*byte));
                        // From here on every token would be dealt to the wrong column.
                        if spaced && !(fits && matches!(kind, Type::Number(_))) {
                            break 'rows (column, NO_DELIMITER);
                        }
                        if !fits && survey.findings.len() < FINDINGS_PER_CHUNK {
                            survey.findings.push((survey.rows, column, at, self.misfit(column, text)));
                        }
                    }
                    Err(stop) => break 'rows (column, stop),
                }
                column += 1;
            }
            row_nulls.drain(..).for_each(|column| survey.nulls[column] += 1);
            (survey.rows, survey.used) = (survey.rows + 1, tokens.at);
        };
        let after_delimiter =
            bytes.trim_ascii_end().last().is_some_and(|byte| self.delimiter == Delimiter::Byte(*byte));
        let cause = match stop {
            Stop::End if tokens.is_blank_from(survey.used) => {
                survey.used = bytes.len();
                None
            }
            // Writers leave out the delimiter that a final null needs.
            Stop::End if is_final && after_delimiter && column + 1 == self.types.len() => {
                row_nulls.into_iter().chain([column]).for_each(|column| survey.nulls[column] += 1);
                (survey.rows, survey.used) = (survey.rows + 1, bytes.len());
                None
            }
            Stop::End => is_last.then(|| {
                format!(
                    "the Stream ends after {column} of the row's {} values; the row is not shown",
                    self.types.len()
                )
            }),
            Stop::Fault(cause) => Some(format!("{cause}; this row and any after it are not shown")),
        };
        survey.findings.retain(|(row, ..)| *row < survey.rows);
        survey.fatal = cause.map(|cause| (survey.rows, column, tokens.at, cause));
        Ok(survey)
    }

    fn misfit(&self, column: usize, text: &[u8]) -> String {
        let wanted =
            if let Type::Number(dtype) = self.types[column] { dtype.name() } else { "string of bytes" };
        format!("'{}' is no {wanted}", decode_text(&text[..text.len().min(40)]))
    }
}

impl CellReader for TextRows {
    fn scan(&self, chunk: usize, columns: Range<usize>, visit: &mut dyn FnMut(usize, Cell)) -> Result<()> {
        let (span, first) =
            (&self.chunks[chunk], chunk.checked_sub(1).map_or(0, |before| self.chunk_ends[before]));
        let bytes = self.data.text.read(span.clone())?;
        let (mut tokens, mut scratch, mut unwanted) =
            (Tokens::new(&bytes, self.delimiter, true), Vec::new(), columns.start);
        for row in first..self.chunk_ends[chunk] {
            let count = std::mem::replace(&mut unwanted, self.types.len() - columns.len());
            with_avx2(
                #[inline(always)]
                || tokens.skip(count),
            );
            for column in columns.clone() {
                let (at, token) = (span.start + tokens.at as u64, tokens.next().unwrap_or(Token::Null));
                if !self.types[column].convert(token, &mut scratch, |cell| visit(column, cell))
                    && let Token::Bare(text) | Token::Quoted(text) = token
                {
                    visit(
                        column,
                        Cell::Bad(&decode_text(text), &|| {
                            self.finding(row, column, at, self.misfit(column, text))
                        }),
                    );
                }
            }
        }
        self.data
            .text
            .source
            .runtime
            .counters
            .cells_converted
            .add((self.chunk_ends[chunk] - first) * columns.len() as u64);
        Ok(())
    }
}
