//! The life of a mount: making it, telling the caller, and ending it cleanly.
//!
//! A mount may run in the background, for one command, or on a FUSE descriptor that a container has opened.
//!
//! This crate is internal to gwfs: any release may change it.

mod allocator;
mod auto_unmount;
mod background;
mod device;
mod given_device;
mod helper_process;
#[cfg(test)]
mod mount_tests;
mod mounts;
mod private;
mod root_squash;
mod run;
mod serving;
mod session;
pub mod signals;
mod sweeper;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

pub use mounts::{Detach, clear_dead_mounts, is_mount_point, unmount};
pub use run::{CommandEnd, run};

use background::Forked;
use given_device::NO_ANSWER;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_http::Router;
use gwfs_runtime::{Runtime, Sink};
use gwfs_storage::path_of_argument;
use gwfs_tree::{Mirror, Namespace, Options};
use serving::Daemon;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Foreground,
    Background,
}

/// Where the tree is to be shown.
struct MountPlace {
    path: PathBuf,
    /// The path is `/dev/fd/N`, and this is that descriptor.
    given_device: Option<OwnedFd>,
}

impl MountPlace {
    /// Takes away what a killed daemon has left, and refuses to bury a living one.
    fn directory(directory: &Path) -> Result<Self> {
        let path = mounts::absolute_point(directory)?;
        clear_dead_mounts(&path)?;
        if mounts::device(&path)?.is_some() {
            return Err(Error::new(
                ErrorKind::Io,
                format_args!("{}: gwfs is mounted there already", directory.display()),
            ));
        }
        Ok(Self {
            path,
            given_device: None,
        })
    }
}

/// Returns once the mount answers or, in the foreground, once it has ended.
pub fn mount(source: &Path, point: &Path, options: Options, mode: Mode) -> Result<()> {
    let place = match given_device::number_in(point) {
        Some(number) => MountPlace {
            path: point.to_owned(),
            given_device: Some(given_device::take(number, &options)?),
        },
        None => MountPlace::directory(point)?,
    };
    let namespace = open_source(source, &place, options, mode)?;
    if mode == Mode::Foreground {
        return Daemon::start_with_signals(namespace, place)?.serve();
    }
    namespace.mirror.storage.stop_threads();
    namespace.mirror.runtime.close_index();
    let Forked::Daemon(caller) = background::fork()? else {
        return Ok(());
    };
    let daemon = Daemon::start_with_signals(namespace, place);
    caller.release(daemon.as_ref().err());
    daemon?.serve()
}

/// Opens the source. If it can be shown at `place`, this also makes the mount's directory.
fn open_source(
    source: &Path,
    place: &MountPlace,
    mut options: Options,
    mode: Mode,
) -> Result<Namespace> {
    options.settings.is_mounted = true;
    if place.given_device.is_none() {
        options
            .settings
            .mounted_at
            .get_or_insert(place.path.clone());
    }
    let runtime = Runtime::new(options.settings.clone());
    let storage = Router::shared(&runtime);
    let source = path_of_argument(&*storage, source)?;
    let mut mirror = Mirror::new(&runtime, storage, &source)?;
    if mirror.root_path.starts_with(&place.path) {
        return Err(Error::usage(format_args!(
            "a mount on {} would hide its own source",
            place.path.display()
        )));
    }
    if place.given_device.is_none() {
        mirror.mount_point = Some(place.path.clone());
    }
    // Whoever mounts is to hear if the index cannot be used.
    runtime.log.direct_to(Sink::Warnings);
    if place.given_device.is_some() {
        keep_out_of_given_mount(&runtime, &options)?;
    }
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
    if let Some(point) = &namespace.mirror.mount_point {
        fs::create_dir_all(point).map_err(|error| Error::io(point.display(), error))?;
    }
    Ok(namespace)
}

/// An index or a log in the mount that we are about to serve would have us wait for ourselves.
fn keep_out_of_given_mount(runtime: &Runtime, options: &Options) -> Result<()> {
    if let (Some(index), Some(folder)) = (runtime.index(), &options.settings.index)
        && !given_device::answers(&folder.path)?
    {
        index.set_aside(NO_ANSWER);
    }
    if let Some(log) = &options.daemon.log
        && !given_device::answers(log)?
    {
        return Err(Error::usage(format_args!(
            "log={}: {NO_ANSWER}",
            log.display()
        )));
    }
    Ok(())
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
