//! The signals that gwfs handles otherwise than its caller did. The command of `gwfs run` gets the caller's way back.

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::{SIG_DFL, SIG_IGN, SIGCHLD, SIGPIPE, SIGXFSZ, c_int};

const CHANGED_BY_GWFS: [c_int; 3] = [SIGCHLD, SIGPIPE, SIGXFSZ];

/// A bit for each of those signals that was ignored when the program began.
static IGNORED_BY_CALLER: AtomicU32 = AtomicU32::new(0);

/// Notes which signals the caller has left ignored. This must run before `main`, by when Rust has ignored SIGPIPE.
pub extern "C" fn note_ignored() {
    for signal in CHANGED_BY_GWFS {
        if is_ignored(signal) {
            IGNORED_BY_CALLER.fetch_or(1 << signal, Ordering::Relaxed);
        }
    }
}

/// Makes a write past `ulimit -f` fail like any other. By default its signal would end the process.
pub fn survive_file_size_limit() {
    set_ignored(SIGXFSZ, true);
}

/// Puts back the caller's way for a program that is about to be run. This only makes system calls.
pub(super) fn restore() {
    let ignored = IGNORED_BY_CALLER.load(Ordering::Relaxed);
    for signal in CHANGED_BY_GWFS {
        set_ignored(signal, ignored & (1 << signal) != 0);
    }
}

pub(super) fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills in the present one.
    unsafe {
        let mut present: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut present);
        present.sa_sigaction == SIG_IGN
    }
}

/// A signal that is not ignored gets its default action.
pub(super) fn set_ignored(signal: c_int, is_ignored: bool) {
    // SAFETY: neither action runs any code of ours.
    unsafe { libc::signal(signal, if is_ignored { SIG_IGN } else { SIG_DFL }) };
}

/// Lets the signals reach this thread, in case our caller has blocked them.
pub(super) fn unblock(signals: &[c_int]) {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises the set, and the other calls use it only while it lives.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for signal in signals {
            libc::sigaddset(set.as_mut_ptr(), *signal);
        }
        libc::pthread_sigmask(libc::SIG_UNBLOCK, set.as_ptr(), std::ptr::null_mut());
    }
}
