//! The threads that serve a mount, from its start to its end.
//!
//! The main thread only waits for the end. It never touches the source, so a signal unmounts even while the
//! storage hangs.

use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::auto_unmount::Lifeline;
use super::mounts::{self, Detach};
use super::{MountPlace, allocator, device, given_device, session};
use gwfs_base::descriptor_limit;
use gwfs_base::error::{Error, Result};
use gwfs_fuse::Mount;
use gwfs_storage::LONGEST_UNUSED;
use gwfs_tree::Namespace;

/// Larger requests mean fewer round trips. Only root may ask for more than the kernel's 128.
const READ_AHEAD_KB: &str = "1024";
const TIDY_EVERY: Duration = Duration::from_secs(1);
/// How often the daemon checks that the kernel is still there, between two rounds of tidying.
const POLLS_BETWEEN_TIDYING: u32 = 2;

enum Ending {
    Signal,
    Unmounted(io::Result<()>),
}

pub struct Daemon {
    mount: Arc<Mount>,
    point: PathBuf,
    /// The mount's number in the mount table. It is not known of a mount that the caller has made.
    device: Option<String>,
    /// A send fails only once the main thread has stopped listening, and the process is ending then.
    on_end: mpsc::Sender<Ending>,
    end: mpsc::Receiver<Ending>,
    _lifeline: Option<Lifeline>,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    spawned
        .map(drop)
        .map_err(|error| Error::io("cannot start the daemon", error))
}

impl Daemon {
    /// As [`Self::start`], and a signal ends it.
    pub fn start_with_signals(namespace: Namespace, place: MountPlace) -> Result<Self> {
        // They are caught first, so that none leaves a dead mount.
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])
            .map_err(|error| Error::io("cannot catch signals", error))?;
        let daemon = Self::start(namespace, place)?;
        let on_signal = daemon.on_end.clone();
        spawn("signals", move || {
            if signals.forever().next().is_some() {
                on_signal.send(Ending::Signal).ok();
            }
        })?;
        Ok(daemon)
    }

    pub fn start(namespace: Namespace, place: MountPlace) -> Result<Self> {
        allocator::tune();
        // A fork does not inherit the size of the table.
        descriptor_limit::reserve_table();
        let mount = Mount::new(namespace);
        let point = place.path;
        let (session, lifeline, device) = match place.given_device {
            Some(given) => {
                let session = session::adopt(&mount, given);
                let session = session.map_err(|error| given_device::explain(&point, error))?;
                (session, None, None)
            }
            None => {
                let (session, lifeline) = session::mount(&mount, &point).map_err(|error| {
                    device::explain(
                        &point,
                        &error,
                        Path::new(device::DEVICE),
                        device::fusermount(),
                    )
                })?;
                (session, lifeline, mounts::device(&point)?)
            }
        };
        if let Some(device) = &device {
            // This fails for anyone but root, whose mount is then only slower.
            fs::write(
                format!("/sys/class/bdi/{device}/read_ahead_kb"),
                READ_AHEAD_KB,
            )
            .ok();
        }
        let connection = session.as_fd().try_clone_to_owned();
        let connection = connection.map_err(|error| Error::io(device::DEVICE, error))?;
        let (on_end, end) = mpsc::channel();
        let (on_unmount, on_abort) = (on_end.clone(), on_end.clone());
        spawn("session", move || {
            on_unmount.send(Ending::Unmounted(session.run())).ok();
        })?;
        let tidied = mount.clone();
        spawn("tidy", move || {
            tidy_while_connected(&tidied, &connection);
            on_abort.send(Ending::Unmounted(Ok(()))).ok();
        })?;
        Ok(Self {
            mount,
            point,
            device,
            on_end,
            end,
            _lifeline: lifeline,
        })
    }

    /// Returns once the mount has ended.
    pub fn serve(self) -> Result<()> {
        let mirror = &self.mount.namespace.mirror;
        let log = &mirror.runtime.log;
        log.notice(&format!(
            "mounted {} on {}",
            mirror.source_name(),
            self.point.display()
        ));
        let outcome = self.wait_for_end();
        mirror.runtime.close_index();
        match &outcome {
            Ok(()) => log.notice(&format!("unmounted {}", self.point.display())),
            Err(error) => log.notice(&error.to_string()),
        }
        outcome
    }

    /// Ends the mount now.
    pub fn stop(self) -> Result<()> {
        let outcome = self.detach();
        self.mount.namespace.mirror.runtime.close_index();
        outcome
    }

    fn wait_for_end(&self) -> Result<()> {
        match self.end.recv() {
            Ok(Ending::Unmounted(outcome)) => {
                outcome.map_err(|error| Error::io(self.point.display(), error))
            }
            Ok(Ending::Signal) | Err(mpsc::RecvError) => self.detach(),
        }
    }

    fn detach(&self) -> Result<()> {
        // After a lazy unmount the place may be another daemon's by now.
        if self.device.is_some() && mounts::device(&self.point)? == self.device {
            mounts::detach(&self.point, Detach::Lazily)?;
        }
        Ok(())
    }
}

/// The session ends only when all its threads have, and after `umount -f` some may be deep in their work.
fn is_connected(connection: &OwnedFd) -> bool {
    let mut watched = [PollFd::new(connection, PollFlags::empty())];
    // If that cannot be asked, the daemon ends with its session.
    poll(&mut watched, Some(&Timespec::default())).ok();
    !watched[0].revents().contains(PollFlags::ERR)
}

/// An idle daemon should not hold memory, keep deleted files on the disk, or keep a filesystem from being unmounted.
fn tidy_while_connected(mount: &Mount, connection: &OwnedFd) {
    let mirror = &mount.namespace.mirror;
    let mut reads_before = 0;
    loop {
        for _ in 0..POLLS_BETWEEN_TIDYING {
            thread::sleep(TIDY_EVERY / POLLS_BETWEEN_TIDYING);
            if !is_connected(connection) {
                return;
            }
        }
        let reads = mirror.runtime.counters.reads.get();
        let is_idle = reads == reads_before;
        let unused_for = if is_idle {
            Duration::ZERO
        } else {
            LONGEST_UNUSED
        };
        mirror.storage.close_descriptors(unused_for);
        reads_before = reads;
        mount.shrink();
        allocator::give_back();
    }
}
