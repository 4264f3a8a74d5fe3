//! A process that outlives us, to take our mount away if we are killed.
//!
//! `auto_unmount` cannot be relied on for that: up to libfuse 3.14.0 it leaves an ordinary user's mount.

use std::io::{self, PipeWriter};
use std::path::Path;

use rustix::process::Pid;

use super::{background, helper_process, mounts};
use gwfs_base::error::{Error, Result};

/// A helper process that cleans up when this value is dropped, or when our process ends in any other way.
pub struct Sweeper {
    lifeline: Option<PipeWriter>,
    process: Pid,
}

impl Sweeper {
    /// No other thread may exist yet, and nothing may be mounted yet: its copy of the device would keep a mount alive.
    pub fn start(point: &Path) -> Result<Self> {
        let failed = |error| Error::io("cannot start the process that cleans up", error);
        let (mut watched, lifeline) = io::pipe().map_err(failed)?;
        let mut lifeline = Some(lifeline);
        let process = helper_process::start(|| {
            lifeline = None;
            background::close_inherited();
            // In a session of its own, it is spared a signal to our process group.
            background::detach().is_ok()
                && io::copy(&mut watched, &mut io::sink()).is_ok()
                && mounts::clear_dead_mounts(point).is_ok()
        });
        Ok(Self {
            lifeline,
            process: process.map_err(failed)?,
        })
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.lifeline = None;
        // We are alive, so we have unmounted or told the user why not. The sweeper has nothing to add.
        helper_process::succeeds(self.process).ok();
    }
}
