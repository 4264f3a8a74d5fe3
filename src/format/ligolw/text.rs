//! A document as UTF-8 that can be read at any offset: the file itself, or its expansion in a temporary file.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use gwfs_base::error::{Error, Problems, Result};
use gwfs_base::limits;
use gwfs_base::text::decode_text;
use gwfs_memory::{MemoryNeed, Spill, SpillWriter};
use gwfs_runtime::Runtime;
use gwfs_storage::{ByteOrder, Compression, Source, gunzip_at_once};

const PIECE: u64 = 256 << 10;
/// What has been read, expanded, and not yet written to the temporary file.
const BUFFER_BYTES: u64 = 3 << 20;
const SMALL_DOCUMENT: u64 = 512 << 10;
/// An XML declaration fits in this.
const DECLARATION_BYTES: u64 = 128;

const GZIP: &[u8] = b"\x1f\x8b";
const UTF_8_BOM: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone)]
pub struct Text {
    pub source: Arc<Source>,
    spill: Option<Arc<Spill>>,
}

/// Takes off a file's compression, its encoding, or both.
struct TextDecoder {
    /// What messages call the stream.
    name: &'static str,
    compression: Option<Compression>,
    reader: Box<dyn Read>,
    /// The bytes of the file that have been used so far.
    bytes_taken: Rc<Cell<u64>>,
}

impl Text {
    fn as_stored(source: &Arc<Source>) -> Self {
        Self {
            source: source.clone(),
            spill: None,
        }
    }

    pub fn runtime(&self) -> &Arc<Runtime> {
        &self.source.runtime
    }

    /// Expands and transcodes the file, if it needs either.
    pub fn open(source: &Arc<Source>, problems: &mut Problems) -> Result<Self> {
        source.expect_stream(0..source.len())?;
        let file = Self::as_stored(source);
        if let Some(text) = file.small_gzipped_utf8()? {
            let mut spill = SpillWriter::new(&source.runtime.memory);
            spill.write(&text)?;
            return file.holding(spill);
        }
        let Some(mut decoder) = file.decoder()? else {
            return Ok(file);
        };
        let window = decoder
            .compression
            .map_or(0, |compression| compression.working_bytes(source.len()));
        let _reservation = source
            .runtime
            .memory
            .reserve(MemoryNeed::Reading(window + BUFFER_BYTES))?;
        let mut spill = SpillWriter::new(&source.runtime.memory);
        let mut buffer = vec![0; PIECE as usize];
        loop {
            let len = match decoder.reader.read(&mut buffer) {
                Ok(0) => break,
                Ok(len) => len,
                Err(error)
                    if error.kind() == io::ErrorKind::UnexpectedEof
                        && file.is_cut_gzip(spill.len())? =>
                {
                    let cause = "the file is cut short, so no checksum covers what is shown";
                    problems.push(source.damaged(decoder.name, source.len(), cause));
                    break;
                }
                Err(error) => {
                    return Err(file.failed(decoder.name, 0, with_progress(error, spill.len())));
                }
            };
            // It goes by what has been read so far, so that a large bomb is refused as soon as a small one.
            let limit = limits::EXPANSION_FLOOR.max(
                decoder
                    .bytes_taken
                    .get()
                    .saturating_mul(limits::EXPANSION_RATIO),
            );
            if spill.len() + len as u64 > limit {
                let floor = limits::in_bytes(limits::EXPANSION_FLOOR);
                let cause = format!(
                    "it expands past the limit of {floor} and {} times its size",
                    limits::EXPANSION_RATIO
                );
                return Err(source.damaged(decoder.name, 0, cause));
            }
            spill.write(&buffer[..len])?;
        }
        file.holding(spill)
    }

    /// The document, if it is of the kind that archives of triggers hold by the thousand.
    fn small_gzipped_utf8(&self) -> Result<Option<Vec<u8>>> {
        if self.len() > SMALL_DOCUMENT || self.source.read_head(GZIP.len() as u64)? != GZIP {
            return Ok(None);
        }
        let text = gunzip_at_once(&self.read(0..self.len())?, SMALL_DOCUMENT as usize);
        Ok(text.filter(|text| {
            encoding_of(&text[..text.len().min(DECLARATION_BYTES as usize)]) == UTF_8
        }))
    }

    /// Adds up to `len` bytes of the document's start to `head`, and does no more work than that.
    pub fn read_head(source: &Arc<Source>, len: u64, head: &mut Vec<u8>) -> Result<()> {
        let file = Self::as_stored(source);
        match file.decoder()? {
            Some(TextDecoder { name, reader, .. }) => {
                reader
                    .take(len)
                    .read_to_end(head)
                    .map_err(|error| file.failed(name, 0, error))?;
            }
            None => head.extend(source.read_head(len)?),
        }
        Ok(())
    }

    /// The decoder for the file's encoding. None if the file is plain UTF-8.
    fn decoder(&self) -> Result<Option<TextDecoder>> {
        let mut stored = TextReader::new(self, 0..self.len());
        let bytes_taken = stored.shared_position.clone();
        let start = stored.peek(1)?;
        let compression = Compression::detect(start);
        if compression.is_none() && encoding_of(start) == UTF_8 {
            return Ok(None);
        }
        let failed = |error: io::Error| self.failed("compressed stream", 0, error);
        let mut expanded: Box<dyn Read> = match compression {
            Some(compression) => Box::new(compression.reader(stored).map_err(failed)?),
            None => Box::new(stored),
        };
        let mut declaration = Vec::new();
        expanded
            .by_ref()
            .take(DECLARATION_BYTES)
            .read_to_end(&mut declaration)
            .map_err(failed)?;
        let encoding = encoding_of(&declaration);
        let mut reader: Box<dyn Read> = Box::new(io::Cursor::new(declaration).chain(expanded));
        if encoding != UTF_8 {
            reader = Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(Some(encoding))
                    .strip_bom(true)
                    .build(reader),
            );
        }
        Ok(Some(TextDecoder {
            compression,
            name: compression.map_or("text", Compression::stream_name),
            reader,
            bytes_taken,
        }))
    }

    /// A flipped bit can also make inflation run off the end; but then the file still ends in a likely length.
    fn is_cut_gzip(&self, expanded: u64) -> Result<bool> {
        let start = self.read(0..2)?;
        let claimed =
            ByteOrder::Little.unsigned(&self.read(self.len().saturating_sub(4)..self.len())?);
        Ok(start == GZIP && !(expanded / 4..expanded.saturating_mul(4)).contains(&claimed))
    }

    /// This text with every byte that is not UTF-8 taken for Latin-1.
    pub fn mended(&self) -> Result<Self> {
        let mut spill = SpillWriter::new(&self.runtime().memory);
        let mut at = 0;
        while at < self.len() {
            let mut bytes = self.read(at..self.len().min(at + PIECE))?;
            // A character must not be split between pieces.
            if at + PIECE < self.len()
                && let Some(from_end) = bytes.iter().rev().take(4).position(|byte| *byte >= 0xc0)
            {
                bytes.truncate(bytes.len() - from_end - 1);
            }
            spill.write(decode_text(&bytes).as_bytes())?;
            at += bytes.len() as u64;
        }
        self.holding(spill)
    }

    pub fn holding(&self, spill: SpillWriter) -> Result<Self> {
        Ok(Self {
            source: self.source.clone(),
            spill: Some(Arc::new(spill.finish()?)),
        })
    }

    pub fn len(&self) -> u64 {
        self.spill
            .as_ref()
            .map_or(self.source.len(), |spill| spill.len())
    }

    /// The bytes of all the text, without a byte order mark.
    pub fn whole(&self) -> Result<Range<u64>> {
        let marked = self.read(0..self.len().min(3))? == UTF_8_BOM;
        Ok(3 * u64::from(marked)..self.len())
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        match &self.spill {
            Some(spill) => spill.read_at(offset, out),
            None => self.source.read_at(offset, out),
        }
    }

    pub fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_at(range.start, &mut bytes)?;
        Ok(bytes)
    }

    pub fn damaged(&self, structure: impl Display, byte: u64, cause: impl Display) -> Error {
        let whose = if self.spill.is_some() {
            " of the decoded text"
        } else {
            ""
        };
        Error::damaged(format_args!(
            "{}: {structure} at byte {byte}{whose}: {cause}",
            self.source.label
        ))
    }

    /// A failure of the source itself is handed on as it is; any other is damage.
    pub fn failed(
        &self,
        structure: &str,
        byte: u64,
        error: impl std::borrow::Borrow<io::Error>,
    ) -> Error {
        let own = error
            .borrow()
            .get_ref()
            .and_then(|inner| inner.downcast_ref::<Error>());
        own.cloned()
            .unwrap_or_else(|| self.damaged(structure, byte, error.borrow()))
    }
}

/// Adds to a decoder's error how far it had come. A failure of the source itself is left as it is.
fn with_progress(error: io::Error, expanded: u64) -> io::Error {
    if error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
        return error;
    }
    io::Error::other(format!("{error}, after {expanded} bytes of text"))
}

/// A byte order mark overrules the declaration, which editors leave as it was.
fn encoding_of(head: &[u8]) -> &'static Encoding {
    let declared = || {
        let declaration =
            &head[..memchr::memchr(b'>', head).filter(|_| head.starts_with(b"<?xml"))?];
        let after = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
        Encoding::for_label_no_replacement(after.split(|byte| b"\"'".contains(byte)).nth(1)?)
            .filter(|encoding| encoding.is_ascii_compatible())
    };
    match (Encoding::for_bom(head), head) {
        (Some((encoding, _)), _) => encoding,
        (_, [b'<', 0, ..]) => UTF_16LE,
        (_, [0, b'<', ..]) => UTF_16BE,
        _ => declared().unwrap_or(UTF_8),
    }
}

/// Reads a stretch of a text in order.
pub struct TextReader {
    text: Text,
    pub position: u64,
    end: u64,
    /// Reading fails past this, which bounds what quick-xml buffers for one event.
    pub allowed: u64,
    buffer: Vec<u8>,
    used: usize,
    /// The position, for whoever has given the reader away.
    shared_position: Rc<Cell<u64>>,
}

impl TextReader {
    pub fn new(text: &Text, range: Range<u64>) -> Self {
        Self {
            text: text.clone(),
            position: range.start,
            end: range.end,
            allowed: u64::MAX,
            buffer: Vec::new(),
            used: 0,
            shared_position: Rc::default(),
        }
    }

    /// The next bytes: at least `least`, unless the stretch ends first.
    pub fn peek(&mut self, least: usize) -> Result<&[u8]> {
        if self.buffer.len() - self.used < least
            && self.position + ((self.buffer.len() - self.used) as u64) < self.end
        {
            // Small at first, for those who only look at the start.
            let len = (4 * self.buffer.len() as u64)
                .clamp(16 << 10, PIECE)
                .min(self.end - self.position);
            self.buffer.resize(len as usize, 0);
            self.used = 0;
            if let Err(error) = self.text.read_at(self.position, &mut self.buffer) {
                // What a failed read has left must not be served later.
                self.buffer.clear();
                return Err(error);
            }
        }
        Ok(&self.buffer[self.used..])
    }
}

impl BufRead for TextReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position > self.allowed {
            let limit = limits::in_bytes(limits::XML_TEXT as u64);
            return Err(io::Error::other(format!(
                "a tag, comment or text passes the limit of {limit}"
            )));
        }
        self.peek(1).map_err(io::Error::other)
    }

    fn consume(&mut self, amount: usize) {
        self.used += amount;
        self.position += amount as u64;
        self.shared_position.set(self.position);
    }
}

impl Read for TextReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}
