//! Where errors go: a sink for the administrator, and the last few for status.json.

use std::collections::VecDeque;
use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::base::error::Error;
use crate::model::GpsTime;

const RECENT: usize = 32;
const WINDOW: Duration = Duration::from_secs(60);
const LINES_PER_WINDOW: u32 = 100;

#[derive(Default)]
pub enum Sink {
    /// The caller gets every error anyway.
    #[default]
    Nowhere,
    Stderr,
    Syslog,
    File(File),
}

struct Recent {
    error: Error,
    /// Whether status.json may quote it.
    shown: bool,
    utc: String,
    count: u64,
    written: Instant,
}

#[derive(Default)]
struct State {
    sink: Sink,
    recent: VecDeque<Recent>,
    total: u64,
    window: Option<Instant>,
    lines: u32,
}

#[derive(Default)]
pub struct Log(Mutex<State>);

impl Log {
    pub fn direct_to(&self, sink: Sink) {
        if matches!(sink, Sink::Syslog) {
            // SAFETY: openlog keeps the pointer, and the name is static.
            unsafe { libc::openlog(c"gwfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
        }
        self.0.lock().sink = sink;
    }

    pub fn notice(&self, message: &str) {
        self.0.lock().write(libc::LOG_NOTICE, &crate::base::text::printable(message));
    }

    /// The same message is written once a minute, with its count.
    pub fn error(&self, error: &Error, shown: bool) {
        let mut state = self.0.lock();
        state.total += 1;
        let message = error.to_string();
        let place = state.recent.iter().position(|recent| recent.error.to_string() == message);
        let mut recent = place.and_then(|place| state.recent.remove(place)).unwrap_or_else(|| {
            state.write(libc::LOG_WARNING, &message);
            Recent { error: error.clone(), shown, utc: String::new(), count: 0, written: Instant::now() }
        });
        recent.count += 1;
        recent.utc = GpsTime::now().utc();
        if recent.written.elapsed() > WINDOW {
            state.write(libc::LOG_WARNING, &format!("{message} ({} times)", recent.count));
            recent.written = Instant::now();
        }
        state.recent.truncate(RECENT - 1);
        state.recent.push_front(recent);
    }

    pub fn total(&self) -> u64 {
        self.0.lock().total
    }

    /// Newest first.
    pub fn recent(&self) -> Value {
        let entry = |recent: &Recent| {
            let hidden = "an error in a file that not everyone may read; see the log";
            let message = if recent.shown { recent.error.to_string() } else { hidden.into() };
            json!({ "utc": recent.utc, "count": recent.count, "message": message })
        };
        self.0.lock().recent.iter().map(entry).collect()
    }
}

impl State {
    fn write(&mut self, priority: libc::c_int, message: &str) {
        if self.window.is_none_or(|start| start.elapsed() > WINDOW) {
            (self.window, self.lines) = (Some(Instant::now()), 0);
        }
        self.lines = self.lines.saturating_add(1);
        let message = match self.lines {
            0..=LINES_PER_WINDOW => message,
            lines if lines == LINES_PER_WINDOW + 1 => "too many messages; quiet for the rest of this minute",
            _ => return,
        };
        let line = || format!("{} gwfs: {message}\n", GpsTime::now().utc());
        // A full or closed log must not fail a read.
        match &mut self.sink {
            Sink::Nowhere => {}
            Sink::Stderr => drop(std::io::stderr().write_all(line().as_bytes())),
            Sink::File(file) => drop(file.write_all(line().as_bytes())),
            Sink::Syslog => {
                let message = CString::new(message).unwrap_or_default();
                // SAFETY: both are NUL-terminated, and the format takes exactly one string.
                unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
            }
        }
    }
}
