//! Bytes that gwfs made and must keep, such as an expanded document.
//!
//! They stay in memory while they are few, and then go to an unlinked temporary file. That file is read and
//! not mapped, since mapped pages would count as the daemon's resident memory.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::Memory;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::gauge::Charge;
use crate::base::{job, limits};

const MOST_IN_MEMORY: usize = 1 << 20;

pub struct TemporaryFile {
    file: File,
    bytes: Charge,
    _descriptor: Charge,
}

pub enum Spill {
    InMemory { bytes: Vec<u8>, _charge: Charge },
    OnDisk(TemporaryFile),
}

impl Spill {
    pub fn len(&self) -> u64 {
        match self {
            Self::InMemory { bytes, .. } => bytes.len() as u64,
            Self::OnDisk(temporary) => temporary.bytes.amount(),
        }
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        job::check()?;
        match self {
            Self::InMemory { bytes, .. } => {
                out.copy_from_slice(&bytes[offset as usize..][..out.len()])
            }
            Self::OnDisk(temporary) => temporary.file.read_exact_at(out, offset).map_err(failed)?,
        }
        Ok(())
    }
}

pub struct SpillWriter<'a> {
    memory: &'a Memory,
    /// What has not been written to the file yet.
    pending: Vec<u8>,
    temporary: Option<TemporaryFile>,
    len: u64,
}

impl<'a> SpillWriter<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        Self {
            memory,
            pending: Vec::new(),
            temporary: None,
            len: 0,
        }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.pending.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        if self.pending.len() > MOST_IN_MEMORY {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let temporary = match &mut self.temporary {
            Some(temporary) => temporary,
            none => none.insert(TemporaryFile {
                file: tempfile::tempfile().map_err(failed)?,
                bytes: self.memory.spill_bytes.charge(0),
                _descriptor: self.memory.spill_files.charge(1),
            }),
        };
        temporary.bytes.grow(self.pending.len() as u64);
        // The quota is for all documents together, so passing it says nothing against this one.
        if self.memory.spill_bytes.get() > limits::SPILL_BYTES {
            let limit = limits::in_bytes(limits::SPILL_BYTES);
            return Err(failed(format_args!(
                "expanded documents pass the limit of {limit} in all"
            )));
        }
        temporary.file.write_all(&self.pending).map_err(failed)?;
        self.pending.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Spill> {
        if self.temporary.is_some() {
            self.flush()?;
        }
        if let Some(temporary) = self.temporary {
            return Ok(Spill::OnDisk(temporary));
        }
        self.pending.shrink_to_fit();
        Ok(Spill::InMemory {
            _charge: self.memory.charge(self.pending.len()),
            bytes: self.pending,
        })
    }
}

/// It is always of the kind `Io`: a missing TMPDIR must not look like a missing entry.
pub(super) fn failed(cause: impl Display) -> Error {
    let folder = std::env::temp_dir();
    Error::new(
        ErrorKind::Io,
        format_args!("temporary file in {} (TMPDIR): {cause}", folder.display()),
    )
}
