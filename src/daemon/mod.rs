//! The life of a mount: making it, telling the caller, and ending it cleanly.

mod auto_unmount;
mod background;
mod device;
mod memory;
mod mounts;
mod session;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use mounts::{clear_dead_mounts, unmount};

use crate::base::error::{Error, Result};
use crate::fuse::{Adapter, State};
use crate::runtime::log::Sink;
use crate::runtime::options::Options;
use crate::tree::Tree;

/// Larger requests mean fewer round trips. Only root may ask for more than the kernel's 128.
const READ_AHEAD_KB: &str = "1024";
const TIDY_EVERY: Duration = Duration::from_secs(1);

enum End {
    Signal,
    Unmounted(std::io::Result<()>),
}

struct Mounted {
    state: Arc<State>,
    point: PathBuf,
    device: Option<String>,
    end: mpsc::Receiver<End>,
    _lifeline: Option<auto_unmount::Lifeline>,
}

/// Returns once the mount answers or, in the foreground, once it has ended.
pub fn mount(source: &Path, directory: &Path, options: Options, foreground: bool) -> Result<()> {
    let point = clear_point(directory)?;
    if mounts::resolve(source)?.starts_with(&point) {
        return Err(Error::usage(format_args!(
            "a mount on {} would hide its own source",
            directory.display()
        )));
    }
    let log = options.log.as_ref().map(|path| {
        std::fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .map_err(|error| Error::io(path.display(), error))
    });
    let sink = log.transpose()?.map_or(if foreground { Sink::Stderr } else { Sink::Syslog }, Sink::File);
    let tree = Tree::new(source, Path::new(""), Some(&point), options)?;
    tree.runtime().log.direct_to(sink);
    std::fs::create_dir_all(&point).map_err(|error| Error::io(directory.display(), error))?;
    if foreground {
        return Mounted::start(tree, point)?.serve();
    }
    let background::Forked::Daemon(caller) = background::fork()? else { return Ok(()) };
    let mounted = Mounted::start(tree, point);
    caller.release(mounted.as_ref().err());
    mounted?.serve()
}

/// Takes away what a killed daemon has left, and refuses to bury a living one.
fn clear_point(directory: &Path) -> Result<PathBuf> {
    let point = mounts::resolve(directory)?;
    clear_dead_mounts(&point)?;
    if mounts::device(&point).is_some() {
        let cause = format_args!("{}: gwfs is mounted there already", directory.display());
        return Err(Error::new(crate::ErrorKind::Io, cause));
    }
    Ok(point)
}

impl Mounted {
    fn start(tree: Tree, point: PathBuf) -> Result<Self> {
        memory::tune();
        let failed = |error| Error::io("cannot start the daemon", error);
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(failed)?;
        let state = State::new(tree);
        let (source, options) = (state.tree.mirror.path(), &state.tree.runtime().options);
        let (session, _lifeline) =
            session::mount(Adapter(state.clone()), source, &point, options).map_err(|error| {
                device::explain(&point, &error, Path::new(device::DEVICE), device::fusermount())
            })?;
        let device = mounts::device(&point);
        if let Some(device) = &device {
            std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), READ_AHEAD_KB).ok();
        }
        let (on_unmount, end) = mpsc::channel();
        let on_signal = on_unmount.clone();
        thread::Builder::new()
            .spawn(move || on_unmount.send(End::Unmounted(session.run())))
            .map_err(failed)?;
        thread::Builder::new()
            .spawn(move || signals.forever().next().map(|_| on_signal.send(End::Signal)))
            .map_err(failed)?;
        Ok(Self { state, point, device, end, _lifeline })
    }

    fn serve(self) -> Result<()> {
        let (tree, mut reads) = (&self.state.tree, 0);
        let (runtime, point) = (tree.runtime(), self.point.display());
        runtime.log.notice(&format!("mounted {} on {point}", tree.mirror.path().display()));
        let outcome = loop {
            match self.end.recv_timeout(TIDY_EVERY) {
                Ok(End::Unmounted(outcome)) => break outcome.map_err(|error| Error::io(&point, error)),
                // After a lazy unmount the place may be another daemon's by now.
                Ok(End::Signal) if mounts::device(&self.point) == self.device => {
                    break mounts::detach(&self.point, true);
                }
                Ok(End::Signal) | Err(RecvTimeoutError::Disconnected) => break Ok(()),
                Err(RecvTimeoutError::Timeout) => {
                    if std::mem::replace(&mut reads, runtime.counters.reads.get()) == reads {
                        runtime.files.close_all();
                    }
                    self.state.shrink();
                    memory::give_back();
                }
            }
        };
        runtime
            .log
            .notice(&outcome.as_ref().map_or_else(Error::to_string, |()| format!("unmounted {point}")));
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_costs_one_request_and_no_worker() {
        let folder = tempfile::tempdir().unwrap();
        let (source, point) = (folder.path().join("source"), folder.path().join("mnt"));
        [&source, &point].iter().for_each(|path| std::fs::create_dir(path).unwrap());
        let tree = Tree::open(&source, "threads=1".parse().unwrap()).unwrap();
        let options = tree.runtime().options.clone();
        let (session, _) = session::mount(Adapter(State::new(tree)), &source, &point, &options).unwrap();
        let session = session.spawn().unwrap();
        let failures: Vec<_> = (0..3)
            .map(|_| {
                std::fs::metadata(point.join(".gwfs/panic")).err().and_then(|error| error.raw_os_error())
            })
            .collect();
        let status = std::fs::read_to_string(point.join(".gwfs/status.json"));
        session.umount_and_join().unwrap();
        assert_eq!(failures, [Some(libc::EIO); 3]);
        assert!(status.unwrap().contains("a bug in gwfs failed one request: on purpose"));
    }
}
