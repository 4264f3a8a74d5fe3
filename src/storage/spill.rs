//! Bytes that gwfs made and must keep: in memory while few, then in an unlinked temporary file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::memory::{Charge, SpillCharge};
use crate::runtime::Runtime;

const IN_MEMORY: usize = 1 << 20;

pub enum Spill {
    Memory { bytes: Vec<u8>, _charge: Charge },
    // Read and not mapped: mapped pages would count as the daemon's resident memory.
    Disk { file: File, len: u64, _charge: SpillCharge },
}

impl Spill {
    pub fn len(&self) -> u64 {
        match self {
            Self::Memory { bytes, .. } => bytes.len() as u64,
            Self::Disk { len, .. } => *len,
        }
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        match self {
            Self::Memory { bytes, .. } => out.copy_from_slice(&bytes[offset as usize..][..out.len()]),
            Self::Disk { file, .. } => file.read_exact_at(out, offset).map_err(failed)?,
        }
        Ok(())
    }
}

pub struct SpillWriter {
    runtime: Arc<Runtime>,
    pending: Vec<u8>,
    disk: Option<(File, SpillCharge)>,
    len: u64,
}

impl SpillWriter {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self { runtime: runtime.clone(), pending: Vec::new(), disk: None, len: 0 }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.pending.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        if self.pending.len() > IN_MEMORY { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let cache = &self.runtime.cache;
        let (file, charge) = match &mut self.disk {
            Some(disk) => disk,
            none => none.insert((tempfile::tempfile().map_err(failed)?, cache.new_spill())),
        };
        cache.grow_spill(charge, self.pending.len() as u64)?;
        file.write_all(&self.pending).map_err(failed)?;
        self.pending.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Spill> {
        if self.disk.is_some() {
            self.flush()?;
        }
        self.pending.shrink_to_fit();
        Ok(match self.disk {
            Some((file, _charge)) => Spill::Disk { file, len: self.len, _charge },
            None => {
                Spill::Memory { _charge: self.runtime.cache.charge(self.pending.len()), bytes: self.pending }
            }
        })
    }
}

fn failed(error: std::io::Error) -> Error {
    let place = std::env::temp_dir();
    Error::new(
        crate::base::error::ErrorKind::Io,
        format_args!("temporary file in {} (TMPDIR): {error}", place.display()),
    )
}
