//! The life of a mount: making it, telling the caller, and ending it cleanly.
//!
//! The main thread only waits for the end. It never touches the source, so a signal unmounts even while the
//! storage hangs.

mod allocator;
mod auto_unmount;
mod background;
mod device;
mod mounts;
mod session;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use mounts::{Detach, clear_dead_mounts, is_mount_point, unmount};

use crate::base::descriptor_limit;
use crate::base::error::{Error, ErrorKind, Result};
use crate::fuse::Mount;
use crate::runtime::{Runtime, Sink};
use crate::storage::{LONGEST_UNUSED, Router, path_of_argument};
use crate::tree::{Mirror, Namespace, Options};
use background::Forked;

/// Larger requests mean fewer round trips. Only root may ask for more than the kernel's 128.
const READ_AHEAD_KB: &str = "1024";
const TIDY_EVERY: Duration = Duration::from_secs(1);
/// So often in that time, the daemon looks whether the kernel is still there.
const LOOKS_BETWEEN_TIDYING: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Foreground,
    Background,
}

enum Ending {
    Signal,
    Unmounted(io::Result<()>),
}

struct Daemon {
    mount: Arc<Mount>,
    point: PathBuf,
    /// The mount's number in the mount table.
    device: Option<String>,
    end: mpsc::Receiver<Ending>,
    _lifeline: Option<auto_unmount::Lifeline>,
}

/// Returns once the mount answers or, in the foreground, once it has ended.
pub fn mount(source: &Path, directory: &Path, options: Options, mode: Mode) -> Result<()> {
    let point = free_point(directory)?;
    let runtime = Runtime::new(options.settings.clone());
    let storage = Router::shared(&runtime);
    let source = path_of_argument(&*storage, source)?;
    let mut mirror = Mirror::new(&runtime, storage, &source)?;
    if mirror.root_path.starts_with(&point) {
        return Err(Error::usage(format_args!(
            "a mount on {} would hide its own source",
            directory.display()
        )));
    }
    mirror.mount_point = Some(point.clone());
    // Whoever mounts is to hear if the index cannot be used.
    runtime.log.direct_to(Sink::Warnings);
    mirror.keep_index_outside()?;
    if let Some(index) = runtime.index() {
        index.try_out();
    }
    runtime.log.direct_to(log_sink(&options, mode)?);
    let namespace = Namespace::new(mirror, options)?;
    if let Some(warning) = &namespace.list_warning {
        // If stderr is closed there is nobody to tell, and errors.txt has it too.
        writeln!(io::stderr(), "gwfs: warning: {warning}").ok();
    }
    fs::create_dir_all(&point).map_err(|error| Error::io(directory.display(), error))?;
    if mode == Mode::Foreground {
        return Daemon::start(namespace, point)?.serve();
    }
    namespace.mirror.storage.stop_threads();
    runtime.close_index();
    let Forked::Daemon(caller) = background::fork()? else {
        return Ok(());
    };
    let daemon = Daemon::start(namespace, point);
    caller.release(daemon.as_ref().err());
    daemon?.serve()
}

/// Takes away what a killed daemon has left, and refuses to bury a living one.
fn free_point(directory: &Path) -> Result<PathBuf> {
    let point = mounts::absolute_point(directory)?;
    clear_dead_mounts(&point)?;
    if mounts::device(&point)?.is_some() {
        return Err(Error::new(
            ErrorKind::Io,
            format_args!("{}: gwfs is mounted there already", directory.display()),
        ));
    }
    Ok(point)
}

fn log_sink(options: &Options, mode: Mode) -> Result<Sink> {
    match (&options.daemon.log, mode) {
        (Some(path), _) => {
            let file = File::options().append(true).create(true).open(path);
            file.map(Sink::File)
                .map_err(|error| Error::io(path.display(), error))
        }
        (None, Mode::Foreground) => Ok(Sink::Stderr),
        (None, Mode::Background) => Ok(Sink::Syslog),
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    spawned
        .map(drop)
        .map_err(|error| Error::io("cannot start the daemon", error))
}

impl Daemon {
    fn start(namespace: Namespace, point: PathBuf) -> Result<Self> {
        allocator::tune();
        // A fork does not inherit the size of the table.
        descriptor_limit::reserve_table();
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])
            .map_err(|error| Error::io("cannot catch signals", error))?;
        let mount = Mount::new(namespace);
        let (session, lifeline) = session::mount(&mount, &point).map_err(|error| {
            device::explain(
                &point,
                &error,
                Path::new(device::DEVICE),
                device::fusermount(),
            )
        })?;
        let device = mounts::device(&point)?;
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
        let (on_unmount, end) = mpsc::channel();
        let (on_signal, on_abort) = (on_unmount.clone(), on_unmount.clone());
        // A send fails only once the main thread has stopped listening, and the process is ending then.
        spawn("session", move || {
            on_unmount.send(Ending::Unmounted(session.run())).ok();
        })?;
        spawn("signals", move || {
            if signals.forever().next().is_some() {
                on_signal.send(Ending::Signal).ok();
            }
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
            end,
            _lifeline: lifeline,
        })
    }

    fn serve(self) -> Result<()> {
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

    fn wait_for_end(&self) -> Result<()> {
        match self.end.recv() {
            Ok(Ending::Unmounted(outcome)) => {
                outcome.map_err(|error| Error::io(self.point.display(), error))
            }
            // After a lazy unmount the place may be another daemon's by now.
            Ok(Ending::Signal) if mounts::device(&self.point)? == self.device => {
                mounts::detach(&self.point, Detach::Lazily)
            }
            Ok(Ending::Signal) | Err(mpsc::RecvError) => Ok(()),
        }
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
        for _ in 0..LOOKS_BETWEEN_TIDYING {
            thread::sleep(TIDY_EVERY / LOOKS_BETWEEN_TIDYING);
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
