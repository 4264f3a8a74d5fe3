//! The process's limit on open descriptors, of which each part of gwfs takes a share.

use std::sync::OnceLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// gwfs has no use for more.
const MOST_USED: u64 = 16_384;

static INHERITED: OnceLock<Rlimit> = OnceLock::new();

/// The descriptors that gwfs may have open in all.
pub fn get() -> usize {
    match getrlimit(Resource::Nofile).current {
        Some(limit) => limit.min(MOST_USED) as usize,
        None => MOST_USED as usize,
    }
}

/// Raises the soft limit as far as is allowed and useful. If that fails, files are only opened more often.
pub fn raise() {
    let inherited = INHERITED.get_or_init(|| getrlimit(Resource::Nofile));
    let maximum = inherited.maximum;
    let current = Some(maximum.map_or(MOST_USED, |hard| hard.min(MOST_USED)));
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).ok();
}

/// Undoes [`raise`], for a child: one that uses `select` cannot work with high descriptors.
pub fn restore() -> rustix::io::Result<()> {
    match INHERITED.get() {
        Some(inherited) => setrlimit(Resource::Nofile, *inherited),
        None => Ok(()),
    }
}

/// Makes the kernel's table of descriptors as large as it will get. It has to be called before any thread starts.
///
/// Once there are threads, each doubling of that table stops all opens for some tens of milliseconds.
pub fn reserve_table() {
    let highest = get() as i32 / 2;
    // If this fails, the table grows when it has to.
    rustix::io::fcntl_dupfd_cloexec(rustix::stdio::stderr(), highest).ok();
}
