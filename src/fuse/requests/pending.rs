//! The requests that have not been answered yet, and the thread that watches over them.
//!
//! Once the daemon has taken a request, the kernel holds its caller until the answer comes, even after SIGKILL. So a
//! watcher asks /proc about the caller of each slow request. If that has left, the watcher answers EINTR by itself, and
//! cancels the job. The caller is thus free even while the worker is stuck in the storage.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, INodeNo};
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::Mount;
use crate::process::has_left;
use gwfs_base::ids::unique_id;
use gwfs_base::job::Job;
use gwfs_base::waiting::{sleep, spawn};
use gwfs_model::{Json, object};

/// How often the watcher looks, and how old a request must be for it to ask about the caller.
const WATCH_EVERY: Duration = Duration::from_millis(50);
/// The watcher ends when no request has come for this long.
const WATCHER_LIFETIME: Duration = Duration::from_secs(1);
/// status.json lists the requests that are this old, and no more than so many.
const LISTED_FROM: Duration = Duration::from_secs(1);
const MOST_LISTED: usize = 100;
/// The pid that status.json gives for a caller that cannot be seen.
const UNSEEN_PID: u32 = 0;

/// One of fuser's replies.
pub trait KernelReply: Send + 'static {
    fn fail(self, errno: Errno);
}

/// A reply, for whichever of the worker and the watcher comes first.
pub struct SharedReply<R>(Mutex<Option<R>>);

impl<R: KernelReply> SharedReply<R> {
    pub fn new(reply: R) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Some(reply))))
    }

    /// Gives the value back if it is too late, so that what was done for the kernel can be undone.
    pub fn send<T>(&self, answer: Result<T, Errno>, pack: impl FnOnce(R, T)) -> Option<T> {
        let reply = self.0.lock().take();
        match (reply, answer) {
            (Some(reply), Ok(value)) => pack(reply, value),
            (Some(reply), Err(errno)) => reply.fail(errno),
            (None, Ok(value)) => return Some(value),
            (None, Err(_)) => {}
        }
        None
    }

    /// Adds to a reply that is filled bit by bit. None if the request has been answered already.
    pub fn fill<T>(&self, add: impl FnOnce(&mut R) -> T) -> Option<T> {
        self.0.lock().as_mut().map(add)
    }
}

pub trait Interruptible: Send + Sync {
    fn interrupt(&self);
}

impl<R: KernelReply> Interruptible for SharedReply<R> {
    fn interrupt(&self) {
        self.send(Err(Errno::EINTR), |_, ()| ());
    }
}

/// What a request is about.
pub enum RequestTarget {
    LookUp(INodeNo, OsString),
    Read(INodeNo),
    List(INodeNo),
    Other(INodeNo),
}

pub struct PendingRequest {
    /// The caller's number in /proc. A request without one is never cancelled.
    pub thread: Option<u32>,
    pub target: RequestTarget,
    pub started: Instant,
    pub job: Arc<Job>,
    pub reply: Arc<dyn Interruptible>,
}

#[derive(Default)]
pub struct PendingRequests {
    by_ticket: HashMap<u64, Arc<PendingRequest>>,
    /// When the last request came. It is set for as long as there is a watcher.
    last_arrival: Option<Instant>,
}

impl Mount {
    /// Gives the ticket for [`Self::stop_watching`].
    pub fn watch(self: &Arc<Self>, request: PendingRequest) -> u64 {
        let ticket = unique_id();
        let mut pending = self.pending.lock();
        let has_watcher = pending.last_arrival.replace(request.started).is_some();
        pending.by_ticket.insert(ticket, Arc::new(request));
        if !has_watcher {
            let mount = self.clone();
            // Without a thread this request cannot be interrupted, and the next one tries again.
            if spawn("watcher", move || mount.watch_while_busy()).is_err() {
                pending.last_arrival = None;
            }
        }
        ticket
    }

    pub fn stop_watching(&self, ticket: u64) {
        let _dropped_after_the_lock = self.pending.lock().by_ticket.remove(&ticket);
    }

    fn watch_while_busy(&self) {
        loop {
            sleep(WATCH_EVERY);
            let slow = self.free_those_who_have_left();
            let long = slow
                .iter()
                .filter(|request| request.started.elapsed() > LISTED_FROM);
            let described = long.take(MOST_LISTED).map(|request| self.describe(request));
            *self.namespace.runtime().long_jobs.lock() = described.collect();
            let mut pending = self.pending.lock();
            let is_quiet = |last: Instant| last.elapsed() > WATCHER_LIFETIME;
            if slow.is_empty()
                && pending.by_ticket.is_empty()
                && pending.last_arrival.is_none_or(is_quiet)
            {
                pending.last_arrival = None;
                return;
            }
        }
    }

    /// Gives the slow requests that are still waited for, oldest first.
    fn free_those_who_have_left(&self) -> Vec<Arc<PendingRequest>> {
        let mut slow = Vec::from_iter(self.pending.lock().by_ticket.values().cloned());
        slow.retain(|request| {
            request.started.elapsed() >= WATCH_EVERY && !request.job.is_cancelled()
        });
        slow.sort_by_key(|request| request.started);
        for request in &slow {
            let file = match request.target {
                RequestTarget::Read(file) => Some(file),
                _ => None,
            };
            // A caller of whom nothing can be learnt gets the answer that it has asked for.
            let has_left = |thread| has_left(thread, file).unwrap_or(false);
            if request.thread.is_some_and(has_left) {
                request.job.cancel();
                request.reply.interrupt();
            }
        }
        slow.retain(|request| !request.job.is_cancelled());
        slow
    }

    fn describe(&self, request: &PendingRequest) -> Json {
        let (operation, number, name) = match &request.target {
            RequestTarget::LookUp(parent, name) => ("lookup", parent, Some(name)),
            RequestTarget::Read(file) => ("read", file, None),
            RequestTarget::List(directory) => ("list", directory, None),
            RequestTarget::Other(entry) => ("stat", entry, None),
        };
        // With allow_other, a path may name what is closed to whoever reads status.json.
        let is_shown = !self.namespace.runtime().settings.allow_other;
        let inode = self.inodes.lock().get(*number).filter(|_| is_shown);
        let path = inode.map(|inode| {
            let mut path = PathBuf::from_iter(inode.path.names());
            path.extend(name);
            path.to_string_lossy().into_owned()
        });
        object!(
            "operation": operation,
            "path": path,
            "pid": request.thread.unwrap_or(UNSEEN_PID),
            "seconds": request.started.elapsed().as_millis() as f64 / 1e3,
            "progress": request.job.progress(),
        )
    }
}
