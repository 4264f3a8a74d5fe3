//! The one connection to the database, the edits that wait for it, and what is done when it fails.
//!
//! Edits are queued, and a thread writes them together a moment later. That thread also gives up the lock that reading
//! has taken, and ends when the index lies unused. A failure is told once, and the index is then left alone for a while.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use parking_lot::{Condvar, Mutex};

use super::database::{Database, DatabaseFault, DatabaseResult, Edit, FILE_NAME};
use super::keys::SharedId;

const WRITTEN_EVERY: Duration = Duration::from_millis(50);
const CLOSED_AFTER: Duration = Duration::from_secs(1);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// Past this, whoever adds an edit writes them all.
const MOST_QUEUED_BYTES: usize = 4 << 20;
const MOST_KNOWN_IDS: usize = 1 << 16;

/// The user is warned once of each.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Trouble {
    Unusable,
    Unwritable,
    DamagedRow,
    StaleRow,
}

pub type Warn = Box<dyn Fn(&str) + Send + Sync>;

pub struct IndexWriter {
    pub folder: PathBuf,
    pub page_bytes: u64,
    warn: Warn,
    /// The connection to the database. Its lock is taken before that of `queue`.
    link: Mutex<DatabaseLink>,
    queue: Mutex<EditQueue>,
    wake: Condvar,
    told: Mutex<HashSet<Trouble>>,
}

#[derive(Default)]
struct DatabaseLink {
    database: Option<Database>,
    no_use_before: Option<Instant>,
    no_edit_before: Option<Instant>,
}

#[derive(Default)]
struct EditQueue {
    edits: Vec<Edit>,
    bytes: usize,
    /// The shared values that are in the database, or are queued.
    known_ids: HashSet<SharedId>,
    thread: Option<JoinHandle<()>>,
    /// When the index was last used. None once the thread is to end.
    last_use: Option<Instant>,
}

fn is_ahead(time: Option<Instant>) -> bool {
    time.is_some_and(|time| Instant::now() < time)
}

impl IndexWriter {
    pub fn new(folder: PathBuf, page_bytes: u64, warn: Warn) -> Arc<Self> {
        Arc::new(Self {
            folder,
            page_bytes,
            warn,
            link: Mutex::default(),
            queue: Mutex::default(),
            wake: Condvar::new(),
            told: Mutex::default(),
        })
    }

    pub fn tell(&self, trouble: Trouble, words: impl std::fmt::Display) {
        if self.told.lock().insert(trouble) {
            (self.warn)(&format!("the index in {} {words}", self.folder.display()));
        }
    }

    pub fn has_lost_edits(&self) -> bool {
        let told = self.told.lock();
        told.contains(&Trouble::Unusable) || told.contains(&Trouble::Unwritable)
    }

    /// Runs a query. None if the index cannot be used, which the user is told.
    pub fn read<T>(self: &Arc<Self>, query: impl Fn(&Database) -> DatabaseResult<T>) -> Option<T> {
        let mut link = self.link.lock();
        let found = self.read_from(&mut link, query);
        if !self.note_use() {
            link.database = None;
        }
        found
    }

    fn read_from<T>(
        &self,
        link: &mut DatabaseLink,
        query: impl Fn(&Database) -> DatabaseResult<T>,
    ) -> Option<T> {
        let mut outcome = query(self.connected(link)?);
        // Without locks, what it has read so far may be of a moment before the owner wrote.
        if outcome.is_err() && link.database.take_if(|own| !own.is_writable).is_some() {
            outcome = query(self.connected(link)?);
        }
        match outcome {
            Ok(found) => Some(found),
            Err(fault) => {
                self.recover_from(fault, link);
                None
            }
        }
    }

    fn connected<'a>(&self, link: &'a mut DatabaseLink) -> Option<&'a Database> {
        // The second try is for the new file that takes the place of a damaged one.
        for _ in 0..2 {
            if link.database.is_none() && !is_ahead(link.no_use_before) {
                match Database::open(&self.folder) {
                    Ok(database) => link.database = Some(database),
                    Err(fault) => self.recover_from(fault, link),
                }
            }
        }
        link.database.as_ref()
    }

    /// A damaged file is removed, once, since all that it holds can be learnt again.
    fn recover_from(&self, fault: DatabaseFault, link: &mut DatabaseLink) {
        link.database = None;
        self.queue.lock().known_ids.clear();
        let is_first_fault = link.no_use_before.is_none();
        if matches!(fault, DatabaseFault::Damaged(_))
            && is_first_fault
            && std::fs::remove_file(self.folder.join(FILE_NAME)).is_ok()
        {
            link.no_use_before = Some(Instant::now());
            return self.tell(Trouble::DamagedRow, format_args!("is begun anew: {fault}"));
        }
        link.no_use_before = Some(Instant::now() + REST_AFTER_FAILURE);
        self.tell(Trouble::Unusable, format_args!("is not used: {fault}"));
    }

    pub fn is_writable(self: &Arc<Self>) -> bool {
        let is_writable = self.read(|database| Ok(database.is_writable));
        is_writable == Some(true) && !is_ahead(self.link.lock().no_edit_before)
    }

    pub fn knows(&self, id: SharedId) -> bool {
        self.queue.lock().known_ids.contains(&id)
    }

    pub fn note_known(&self, id: SharedId) {
        let known_ids = &mut self.queue.lock().known_ids;
        if known_ids.len() == MOST_KNOWN_IDS {
            known_ids.clear();
        }
        known_ids.insert(id);
    }

    pub fn add(self: &Arc<Self>, edit: Edit) {
        let mut queue = self.queue.lock();
        queue.bytes += edit.footprint();
        queue.edits.push(edit);
        let is_full = queue.bytes > MOST_QUEUED_BYTES;
        drop(queue);
        if !self.note_use() || is_full {
            self.write_queued(&mut self.link.lock());
        }
    }

    /// Notes that the index is in use, and starts the thread if need be. False if there is no thread to write the edits
    /// and to give up the lock.
    fn note_use(self: &Arc<Self>) -> bool {
        let mut queue = self.queue.lock();
        queue.last_use = Some(Instant::now());
        if queue.thread.is_none() {
            let writer = self.clone();
            let builder = thread::Builder::new().name("index".into());
            // The caller then does that work itself.
            queue.thread = builder.spawn(move || writer.keep()).ok();
        }
        queue.thread.is_some()
    }

    fn keep(&self) {
        loop {
            let mut queue = self.queue.lock();
            if queue.last_use.is_some() {
                self.wake.wait_for(&mut queue, WRITTEN_EVERY);
            }
            drop(queue);
            let mut link = self.link.lock();
            self.write_queued(&mut link);
            let mut queue = self.queue.lock();
            let is_idle = queue
                .last_use
                .is_none_or(|used| used.elapsed() > CLOSED_AFTER);
            if is_idle && queue.edits.is_empty() {
                link.database = None;
                queue.thread = None;
                return;
            }
        }
    }

    /// Writes the queued edits, and leaves the database unlocked.
    fn write_queued(&self, link: &mut DatabaseLink) {
        let mut queue = self.queue.lock();
        let edits = std::mem::take(&mut queue.edits);
        queue.bytes = 0;
        drop(queue);
        if !edits.is_empty() && !self.write(&edits, link) {
            self.queue.lock().known_ids.clear();
        }
        // Closing the file gives up its lock just as well.
        link.database.take_if(|database| database.let_go().is_err());
    }

    /// Tells whether they were written.
    fn write(&self, edits: &[Edit], link: &mut DatabaseLink) -> bool {
        if is_ahead(link.no_edit_before) {
            return false;
        }
        let outcome = match self.connected(link) {
            Some(database) if database.is_writable => database.write(edits, self.page_bytes),
            Some(_) => Err(DatabaseFault::Other("it is read-only".into())),
            None => return false,
        };
        match outcome {
            Ok(()) => return true,
            Err(damage @ DatabaseFault::Damaged(_)) => self.recover_from(damage, link),
            Err(fault) => {
                link.no_edit_before = Some(Instant::now() + REST_AFTER_FAILURE);
                let words = format_args!("cannot take what has been learnt: {fault}");
                self.tell(Trouble::Unwritable, words);
            }
        }
        false
    }

    /// Writes what is queued, closes the file and ends the thread. All three come back with the next use.
    pub fn close(&self) {
        let mut queue = self.queue.lock();
        queue.last_use = None;
        let thread = queue.thread.take();
        drop(queue);
        self.wake.notify_all();
        if let Some(thread) = thread {
            // A panic there has been printed, and has cost no more than the edits that it held.
            thread.join().ok();
        }
    }
}
