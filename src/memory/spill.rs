//! Bytes that gwfs made and must keep, such as an expanded document.
//!
//! They stay in memory while they are few, and then go to an unlinked temporary file. That file is read and
//! not mapped, since mapped pages would count as the daemon's resident memory.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use parking_lot::RwLock;

use super::Memory;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::gauge::Charge;
use gwfs_base::{job, limits};

const MOST_IN_MEMORY: usize = 1 << 20;

pub struct TemporaryFile {
    file: File,
    bytes: Charge,
    _descriptor: Charge,
}

impl TemporaryFile {
    fn new(memory: &Memory) -> Result<Self> {
        Ok(Self {
            file: tempfile::tempfile().map_err(failed)?,
            bytes: memory.spill_bytes.charge(0),
            _descriptor: memory.spill_files.charge(1),
        })
    }

    fn grow(&mut self, memory: &Memory, bytes: u64) -> Result<()> {
        self.bytes.grow(bytes);
        // The quota is for all files together, so passing it says nothing against this one.
        if memory.spill_bytes.get() > limits::SPILL_BYTES {
            let limit = limits::in_bytes(limits::SPILL_BYTES);
            return Err(failed(format_args!(
                "expanded documents and spectra pass the limit of {limit} in all"
            )));
        }
        Ok(())
    }
}

/// Space for one piece of work to put its results aside, which its threads write and read in any order.
pub enum ScratchSpace {
    InMemory(RwLock<Vec<u8>>),
    OnDisk(TemporaryFile),
}

impl ScratchSpace {
    /// The most bytes that stay in memory. The work has to reserve them.
    pub const MOST_IN_MEMORY: u64 = 4 << 20;

    pub fn new(memory: &Memory, len: u64) -> Result<Self> {
        if len <= Self::MOST_IN_MEMORY {
            return Ok(Self::InMemory(vec![0; len as usize].into()));
        }
        let mut temporary = TemporaryFile::new(memory)?;
        temporary.grow(memory, len)?;
        Ok(Self::OnDisk(temporary))
    }

    pub fn write_at(&self, offset: u64, new: &[u8]) -> Result<()> {
        match self {
            Self::InMemory(all) => all.write()[offset as usize..][..new.len()].copy_from_slice(new),
            Self::OnDisk(temporary) => temporary.file.write_all_at(new, offset).map_err(failed)?,
        }
        Ok(())
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        match self {
            Self::InMemory(all) => out.copy_from_slice(&all.read()[offset as usize..][..out.len()]),
            Self::OnDisk(temporary) => temporary.file.read_exact_at(out, offset).map_err(failed)?,
        }
        Ok(())
    }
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
            none => none.insert(TemporaryFile::new(self.memory)?),
        };
        temporary.grow(self.memory, self.pending.len() as u64)?;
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

/// The error for a temporary file. It is always of the kind `Io`: a missing TMPDIR must not look like a missing entry.
pub(super) fn failed(cause: impl Display) -> Error {
    let folder = std::env::temp_dir();
    Error::new(
        ErrorKind::Io,
        format_args!("temporary file in {} (TMPDIR): {cause}", folder.display()),
    )
}
