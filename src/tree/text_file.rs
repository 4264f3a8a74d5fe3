//! The text of a list of files or of segments, as people save it: compressed or not, with a byte order mark, or in UTF-16.

use std::io::{self, Read};

use gwfs_base::error::Result;
use gwfs_storage::{Compression, Source};

pub struct Text {
    pub bytes: Vec<u8>,
    /// The bytes that the file has once it is expanded.
    pub expanded_len: u64,
    /// Whether the file is neither compressed nor UTF-16.
    pub is_as_stored: bool,
}

impl Text {
    /// Reads a whole file. None if it has more than `limit` bytes, stored or expanded.
    pub fn read(source: &Source, limit: u64) -> Result<Option<Self>> {
        if source.len() > limit {
            return Ok(None);
        }
        let mut bytes = source.read_vec(0..source.len())?;
        let compression = Compression::detect(&bytes);
        if let Some(compression) = compression {
            let expanded = expand(compression, &bytes, limit + 1);
            bytes =
                expanded.map_err(|error| source.damaged(compression.stream_name(), 0, error))?;
        }
        let expanded_len = bytes.len() as u64;
        let is_utf16 = marked_encoding(&bytes).is_some_and(|own| own != encoding_rs::UTF_8);
        Ok((expanded_len <= limit).then(|| Self {
            bytes: without_utf16(bytes),
            expanded_len,
            is_as_stored: compression.is_none() && !is_utf16,
        }))
    }

    /// The byte that ends a line. It is a carriage return only in a file that has no line feed.
    pub fn line_end(&self) -> u8 {
        if self.bytes.contains(&b'\n') {
            b'\n'
        } else {
            b'\r'
        }
    }
}

/// Expands at most `limit` bytes of what `compressed` holds.
pub fn expand(compression: Compression, compressed: &[u8], limit: u64) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    compression
        .reader(compressed)?
        .take(limit)
        .read_to_end(&mut text)?;
    Ok(text)
}

/// Takes off a byte order mark, and turns UTF-16 into UTF-8. Other bytes stay as they are, since paths are bytes.
pub fn without_utf16(bytes: Vec<u8>) -> Vec<u8> {
    match marked_encoding(&bytes) {
        Some(encoding) => encoding.decode(&bytes).0.into_owned().into_bytes(),
        None => bytes,
    }
}

/// The encoding that a byte order mark tells, or the zeros of UTF-16.
fn marked_encoding(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    match (encoding_rs::Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=255, 0, 1..=255, 0, ..]) => Some(encoding_rs::UTF_16LE),
        (None, [0, 1..=255, 0, 1..=255, ..]) => Some(encoding_rs::UTF_16BE),
        (None, _) => None,
    }
}
