//! `gwfs run`: a mount that lasts as long as one command.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, c_int};
use rustix::process::{self, Pid, Signal};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::serving::Daemon;
use super::sweeper::Sweeper;
use super::{Mode, MountPlace, open_source, private, root_squash, signals};
use gwfs_base::descriptor_limit;
use gwfs_base::error::{Error, Result};
use gwfs_tree::Options;

/// The signals by which people and batch systems end a job, or warn it. They are passed on to the command.
const PASSED_ON: [c_int; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

pub enum CommandEnd {
    NotStarted(io::Error),
    Ended(ExitStatus),
}

/// No other thread may exist yet.
pub fn run(
    source: &Path,
    directory: &Path,
    mut options: Options,
    program: &OsStr,
    arguments: &[OsString],
) -> Result<CommandEnd> {
    if options.settings.allow_other {
        return Err(Error::usage(
            "`gwfs run` mounts for one command; for allow_other, use `gwfs mount`",
        ));
    }
    // It is unmounted in any case.
    options.daemon.auto_unmount = false;
    let place = MountPlace::directory(directory)?;
    let is_private = private::enter_if_allowed()?;
    let _sweeper = match is_private {
        true => None,
        false => Some(Sweeper::start(&place.path)?),
    };
    let namespace = open_source(source, &place, options, Mode::Foreground)?;
    if !is_private {
        root_squash::require_removable_mount(&place.path)?;
    }
    let daemon = Daemon::start(namespace, place)?;
    let end = run_to_end(program, arguments);
    if let Err(error) = daemon.stop() {
        // The command's status matters more. If stderr is closed there is nobody to tell.
        writeln!(io::stderr(), "gwfs: warning: {error}").ok();
    }
    end.map_err(|error| Error::io(format_args!("cannot wait for {program:?}"), error))
}

fn run_to_end(program: &OsStr, arguments: &[OsString]) -> io::Result<CommandEnd> {
    let mut caught = vec![SIGCHLD];
    // A signal that `nohup` has set to be ignored must stay so for the command.
    caught.extend(
        PASSED_ON
            .iter()
            .filter(|signal| !signals::is_ignored(**signal)),
    );
    let mut arrivals = SignalsInfo::<WithRawSiginfo>::new(&caught)?;
    let mut child = match spawn(program, arguments) {
        Ok(child) => child,
        Err(error) => return Ok(CommandEnd::NotStarted(error)),
    };
    // The command has inherited whatever our caller has blocked.
    signals::unblock(&caught);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(CommandEnd::Ended(status));
        }
        for received in arrivals.wait() {
            if let Some(signal) = to_pass_on(&received) {
                // This fails only if the command has become another user, whom our caller could not signal either.
                process::kill_process(Pid::from_child(&child), signal).ok();
            }
        }
    }
}

fn spawn(program: &OsStr, arguments: &[OsString]) -> io::Result<Child> {
    let parent = process::getpid();
    let prepare = move || {
        descriptor_limit::restore()?;
        signals::restore();
        // `kill -9` cannot be passed on by hand.
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        if process::getppid() != Some(parent) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(())
    };
    let mut command = Command::new(program);
    command.args(arguments);
    // SAFETY: `prepare` only makes system calls. It takes no lock and allocates nothing.
    unsafe { command.pre_exec(prepare) };
    command.spawn()
}

fn to_pass_on(received: &libc::siginfo_t) -> Option<Signal> {
    // The terminal sends Ctrl-C and Ctrl-\ to the command too, and many programs take a second one as "stop at once".
    let is_from_keyboard =
        received.si_code == libc::SI_KERNEL && [SIGINT, SIGQUIT].contains(&received.si_signo);
    if is_from_keyboard || received.si_signo == SIGCHLD {
        return None;
    }
    Signal::from_named_raw(received.si_signo)
}
