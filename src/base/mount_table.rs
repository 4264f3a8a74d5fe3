//! The mounts that this process sees. Reading the table sends no request to any of them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::error::{Error, Result};

const MOUNT_TABLE: &str = "/proc/self/mountinfo";

pub struct MountEntry {
    /// The device number, as `major:minor`.
    pub device: String,
    pub point: PathBuf,
    pub filesystem_type: OsString,
    pub source: OsString,
}

/// A later entry lies on top of an earlier one at the same point.
pub fn read() -> Result<Vec<MountEntry>> {
    let table = std::fs::read(MOUNT_TABLE).map_err(|error| Error::io(MOUNT_TABLE, error))?;
    let lines = table.split(|byte| *byte == b'\n');
    Ok(lines.filter_map(parse_line).collect())
}

fn parse_line(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let [_id, _parent, device, _root, point, later @ ..] = &fields[..] else {
        return None;
    };
    // The optional fields end with a dash.
    let dash = later.iter().position(|field| field == b"-")?;
    let [filesystem_type, source, ..] = &later[dash + 1..] else {
        return None;
    };
    Some(MountEntry {
        device: String::from_utf8_lossy(device).into(),
        point: unescape(point).into(),
        filesystem_type: unescape(filesystem_type),
        source: unescape(source),
    })
}

/// The table spells a space as `\040`.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        match field {
            [] => return OsString::from_vec(bytes),
            [
                b'\\',
                high @ b'0'..=b'3',
                middle @ b'0'..=b'7',
                low @ b'0'..=b'7',
                rest @ ..,
            ] => {
                bytes.push(64 * (high - b'0') + 8 * (middle - b'0') + (low - b'0'));
                field = rest;
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                field = rest;
            }
        }
    }
}
