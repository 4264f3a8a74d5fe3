//! Values as bytes: postcard, and then zstd where that makes them shorter.

use serde::Serialize;
use serde::de::DeserializeOwned;

use gwfs_base::limits;

const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
const SHORTEST_COMPRESSED: usize = 128;
const ZSTD_LEVEL: i32 = 3;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("the saved types are plain data")
}

/// Appends the bytes that [`encode`] would give.
pub fn encode_onto(value: &impl Serialize, bytes: &mut Vec<u8>) {
    postcard::to_io(value, bytes).expect("the saved types are plain data");
}

/// Decodes a value. None unless the bytes are exactly one such value.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

pub fn pack(bytes: &[u8]) -> Vec<u8> {
    if bytes.len() >= SHORTEST_COMPRESSED
        && let Ok(compressed) = zstd::bulk::compress(bytes, ZSTD_LEVEL)
        && compressed.len() < bytes.len()
    {
        return [&[ZSTD], &compressed[..]].concat();
    }
    [&[PLAIN], bytes].concat()
}

/// Expands the stored bytes of a value. None if they are damaged, which the caller tells.
pub fn unpack(packed: &[u8]) -> Option<Vec<u8>> {
    match packed.split_first()? {
        (&PLAIN, bytes) => Some(bytes.to_vec()),
        (&ZSTD, compressed) => match zstd::zstd_safe::get_frame_content_size(compressed) {
            Ok(Some(len @ ..=limits::METADATA_BYTES)) => {
                zstd::bulk::decompress(compressed, len as usize).ok()
            }
            _ => None,
        },
        _ => None,
    }
}
