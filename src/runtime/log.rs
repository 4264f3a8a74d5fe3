//! Where errors go: a sink for the administrator, and the last few for status.json.
//!
//! A failing archive can raise the same error thousands of times a second, so repeats are counted, and the
//! lines in a minute are limited.

use std::collections::VecDeque;
use std::ffi::CString;
use std::fs::File;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use gwfs_base::error::{Error, ErrorKind};
use gwfs_base::text::printable;
use gwfs_model::GpsTime;

const MOST_RECENT: usize = 32;
const MINUTE: Duration = Duration::from_secs(60);
const LINES_PER_MINUTE: u32 = 100;

#[derive(Default)]
pub enum Sink {
    /// No log. It is for the library, whose caller gets every error anyway.
    #[default]
    Nowhere,
    /// Warnings on stderr, with no time stamp, for `ls`, `tree` and `cat`.
    Warnings,
    Stderr,
    Syslog,
    File(File),
}

/// Whether status.json, which everyone can read, may quote an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    Public,
    Private,
}

struct RecentError {
    message: String,
    visibility: Visibility,
    last_seen: GpsTime,
    last_met: Instant,
    last_written: Instant,
    count: u64,
}

#[derive(Default)]
struct LogState {
    sink: Sink,
    /// Newest first.
    recent: VecDeque<RecentError>,
    total: u64,
    minute_start: Option<Instant>,
    lines_this_minute: u32,
}

#[derive(Default)]
pub struct Log(Mutex<LogState>);

impl Log {
    pub fn direct_to(&self, sink: Sink) {
        if matches!(sink, Sink::Syslog) {
            // SAFETY: openlog keeps the pointer, and the name is static.
            unsafe { libc::openlog(c"gwfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
        }
        self.0.lock().sink = sink;
    }

    pub fn notice(&self, message: &str) {
        self.0.lock().write(libc::LOG_NOTICE, &printable(message));
    }

    pub fn warn(&self, message: &str, visibility: Visibility) {
        self.error(&Error::new(ErrorKind::Io, message), visibility);
    }

    /// The same message is written once a minute, with its count.
    pub fn error(&self, error: &Error, visibility: Visibility) {
        let message = error.to_string();
        let mut state = self.0.lock();
        state.total += 1;
        let position = state
            .recent
            .iter()
            .position(|recent| recent.message == message);
        let mut recent = match position.and_then(|position| state.recent.remove(position)) {
            Some(recent) => recent,
            None => {
                state.write(libc::LOG_WARNING, &message);
                RecentError {
                    message,
                    visibility,
                    last_seen: GpsTime(0),
                    last_met: Instant::now(),
                    last_written: Instant::now(),
                    count: 0,
                }
            }
        };
        recent.count += 1;
        recent.last_seen = GpsTime::now();
        recent.last_met = Instant::now();
        // The file may have been closed or opened since the last time.
        recent.visibility = visibility;
        if recent.last_written.elapsed() > MINUTE {
            state.write(
                libc::LOG_WARNING,
                &format!("{} ({} times)", recent.message, recent.count),
            );
            recent.last_written = Instant::now();
        }
        state.recent.push_front(recent);
        state.recent.truncate(MOST_RECENT);
    }

    pub fn total(&self) -> u64 {
        self.0.lock().total
    }

    /// Newest first. A message is quoted for no longer than `quoted_for` after it was last met.
    pub fn recent(&self, quoted_for: Duration) -> Value {
        self.0
            .lock()
            .recent
            .iter()
            .map(|recent| recent.to_json(quoted_for))
            .collect()
    }

    /// As [`Self::recent`], with a line for each: its UTC time to the second, and its message.
    pub fn recent_lines(&self, quoted_for: Duration) -> String {
        let line = |recent: &RecentError| {
            let message = printable(recent.shown_message(quoted_for));
            format!("{:.19}Z {message}\n", recent.last_seen.utc())
        };
        self.0.lock().recent.iter().map(line).collect()
    }
}

impl RecentError {
    fn shown_message(&self, quoted_for: Duration) -> &str {
        match self.visibility {
            Visibility::Public if self.last_met.elapsed() <= quoted_for => &self.message,
            Visibility::Public => {
                "an earlier error, whose file may have been closed since; give its path to gwfs cat, or see the log"
            }
            Visibility::Private => "an error in a file that not everyone may read; see the log",
        }
    }

    fn to_json(&self, quoted_for: Duration) -> Value {
        let message = self.shown_message(quoted_for);
        json!({ "utc": self.last_seen.utc(), "count": self.count, "message": message })
    }
}

impl LogState {
    fn write(&mut self, priority: libc::c_int, message: &str) {
        if self
            .minute_start
            .is_none_or(|start| start.elapsed() > MINUTE)
        {
            self.minute_start = Some(Instant::now());
            self.lines_this_minute = 0;
        }
        if self.lines_this_minute > LINES_PER_MINUTE {
            return;
        }
        self.lines_this_minute += 1;
        let is_over_limit = self.lines_this_minute > LINES_PER_MINUTE;
        let message = if is_over_limit {
            "too many messages; quiet for the rest of this minute"
        } else {
            message
        };
        // A full or closed log must not fail a read, and there is nowhere else to tell of it.
        self.sink.write(priority, message).ok();
    }
}

impl Sink {
    fn write(&mut self, priority: libc::c_int, message: &str) -> io::Result<()> {
        let stamped = || format!("{} gwfs: {message}\n", GpsTime::now().utc());
        match self {
            Self::Nowhere => Ok(()),
            Self::Warnings => writeln!(io::stderr(), "gwfs: warning: {message}"),
            Self::Stderr => io::stderr().write_all(stamped().as_bytes()),
            Self::File(file) => file.write_all(stamped().as_bytes()),
            Self::Syslog => {
                let message = CString::new(message)?;
                // SAFETY: both are NUL-terminated, and the format takes exactly one string.
                unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
                Ok(())
            }
        }
    }
}
