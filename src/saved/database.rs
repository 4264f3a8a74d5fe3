//! The SQLite file: its tables, and every statement on them. docs/saved-index.md describes the format.
//!
//! It has a rollback journal, since a write-ahead log works neither on a network filesystem nor for those who may only
//! read. Nothing is synced: a kill loses nothing by that, and what a power cut does to a row fails that row's checksum.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use hashbrown::HashSet;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, Row, params};
use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::keys::{IndexKey, SharedId, hash_of_pair};

pub const FILE_NAME: &str = "gwfs-index.sqlite";
const FORMAT_VERSION: i32 = 1;
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"gwfs");
/// Another process holds its locks for a fraction of a second, unless it has been stopped.
const LONGEST_WAIT_FOR_LOCK: Duration = Duration::from_secs(5);

const TABLES: &str = "
    CREATE TABLE facts (
        folder INTEGER, name INTEGER, topic TEXT, version INTEGER, checksum INTEGER, value BLOB,
        UNIQUE (folder, name, topic)
    );
    CREATE TABLE shared (id BLOB PRIMARY KEY, value BLOB);
    CREATE TABLE pages (
        total INTEGER PRIMARY KEY, file INTEGER, start INTEGER, checksum INTEGER, bytes BLOB,
        UNIQUE (file, start)
    );";

#[derive(Debug, thiserror::Error)]
pub enum DatabaseFault {
    #[error("it is damaged ({0})")]
    Damaged(String),
    #[error("{0}")]
    Other(String),
}

impl From<rusqlite::Error> for DatabaseFault {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            // Our statements are sound, so a plain error means that a table or a value is not as it was written.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
            | None => Self::Damaged(error.to_string()),
            Some(_) => Self::Other(error.to_string()),
        }
    }
}

impl From<io::Error> for DatabaseFault {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

pub type DatabaseResult<T> = Result<T, DatabaseFault>;

/// A row of `facts` or of `pages`.
pub struct StoredRow {
    /// The version of a fact, or the start of a page.
    pub number: i64,
    pub checksum: i64,
    pub bytes: Vec<u8>,
}

impl StoredRow {
    fn read(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            number: row.get(0)?,
            checksum: row.get(1)?,
            bytes: row.get(2)?,
        })
    }
}

pub enum Edit {
    /// Saves a fact. It takes the place of all facts of the file's other versions.
    Fact(IndexKey, String, StoredRow),
    Shared(SharedId, Vec<u8>),
    Page {
        file: i64,
        page: StoredRow,
    },
    Forget(IndexKey),
    /// Forgets the entries of a folder that are not among these names, and all below them.
    KeepOnly {
        folder: i64,
        names: HashSet<i64>,
    },
}

impl Edit {
    pub fn footprint(&self) -> usize {
        let own = match self {
            Self::Fact(_, _, row) | Self::Page { page: row, .. } => row.bytes.len(),
            Self::Shared(_, bytes) => bytes.len(),
            Self::Forget(_) => 0,
            Self::KeepOnly { names, .. } => 2 * size_of::<i64>() * names.len(),
        };
        2 * size_of::<Self>() + own
    }
}

pub struct Database {
    connection: Connection,
    pub is_writable: bool,
}

impl Database {
    /// The folder and the file are made if they are missing, for their owner alone.
    pub fn open(folder: &Path) -> DatabaseResult<Self> {
        let path = folder.join(FILE_NAME);
        if !path.try_exists()? {
            create_privately(folder, &path)?;
        }
        let may_write = |path| accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS).is_ok();
        let is_writable = may_write(folder) && may_write(&path);
        let connection = match is_writable {
            true => Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?,
            false => open_without_locks(&path)?,
        };
        connection.busy_timeout(LONGEST_WAIT_FOR_LOCK)?;
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY;")?;
        let database = Self {
            connection,
            is_writable,
        };
        if database.format()? == (0, 0) && is_writable {
            database.create_tables()?;
        }
        database.require_own_format()?;
        Ok(database)
    }

    /// The application and the version. Both are 0 in a new file.
    fn format(&self) -> DatabaseResult<(i32, i32)> {
        let query = "SELECT * FROM pragma_application_id, pragma_user_version";
        let read = |row: &Row| Ok((row.get(0)?, row.get(1)?));
        Ok(self.connection.query_row(query, [], read)?)
    }

    fn create_tables(&self) -> DatabaseResult<()> {
        // With auto_vacuum, the file shrinks when pages are dropped.
        let begin = "PRAGMA auto_vacuum = FULL; BEGIN IMMEDIATE";
        self.connection.execute_batch(begin)?;
        // Another process may have been first.
        if self.format()? == (0, 0) {
            self.connection.execute_batch(&format!(
                "{TABLES} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
            ))?;
        }
        Ok(self.connection.execute_batch("COMMIT")?)
    }

    fn require_own_format(&self) -> DatabaseResult<()> {
        match self.format()? {
            (APPLICATION_ID, FORMAT_VERSION) => Ok(()),
            (APPLICATION_ID, later) if later > FORMAT_VERSION => Err(DatabaseFault::Other(
                format!("it is of format {later}, and this release reads format {FORMAT_VERSION}"),
            )),
            _ => Err(DatabaseFault::Damaged("it is no index of gwfs".into())),
        }
    }

    pub fn fact(&self, index_key: &IndexKey, topic: &str) -> DatabaseResult<Option<StoredRow>> {
        let query = "SELECT version, checksum, value FROM facts WHERE folder = ? AND name = ? AND topic = ?";
        let key = params![index_key.folder, index_key.name, topic];
        self.find(query, key, StoredRow::read)
    }

    pub fn shared(&self, id: SharedId) -> DatabaseResult<Option<Vec<u8>>> {
        let query = "SELECT value FROM shared WHERE id = ?";
        self.find(query, [id.0], |row| row.get(0))
    }

    /// The last page of a file that starts no later than `offset`.
    pub fn page_before(&self, file: i64, offset: i64) -> DatabaseResult<Option<StoredRow>> {
        let query = "SELECT start, checksum, bytes FROM pages WHERE file = ? AND start <= ?
            ORDER BY start DESC LIMIT 1";
        self.find(query, [file, offset], StoredRow::read)
    }

    /// Finds one row. The database stays locked until [`Self::let_go`], since on a network filesystem each new lock
    /// takes several round trips.
    fn find<T>(
        &self,
        query: &str,
        key: impl Params,
        read: fn(&Row) -> rusqlite::Result<T>,
    ) -> DatabaseResult<Option<T>> {
        if self.connection.is_autocommit() {
            self.connection.execute_batch("BEGIN")?;
        }
        let mut statement = self.connection.prepare_cached(query)?;
        Ok(statement.query_row(key, read).optional()?)
    }

    /// Ends any transaction that is under way, and so lets other processes write.
    pub fn let_go(&self) -> DatabaseResult<()> {
        if !self.connection.is_autocommit() {
            self.connection.execute_batch("ROLLBACK")?;
        }
        Ok(())
    }

    /// Makes all the edits or none. Only the latest `page_bytes` of pages are kept.
    pub fn write(&self, edits: &[Edit], page_bytes: u64) -> DatabaseResult<()> {
        self.let_go()?;
        self.connection.execute_batch("BEGIN IMMEDIATE")?;
        for edit in edits {
            self.apply(edit)?;
        }
        let oldest_pages = "DELETE FROM pages WHERE total <= (SELECT max(total) FROM pages) - ?";
        self.run(oldest_pages, [page_bytes as i64])?;
        Ok(self.connection.execute_batch("COMMIT")?)
    }

    fn apply(&self, edit: &Edit) -> DatabaseResult<()> {
        match edit {
            Edit::Fact(IndexKey { folder, name, .. }, topic, row) => {
                // All facts of a subject are of one version, so any one of them tells whether they are stale.
                let stale = "DELETE FROM facts WHERE folder = ?1 AND name = ?2
                    AND ?3 != (SELECT version FROM facts WHERE folder = ?1 AND name = ?2 LIMIT 1)";
                self.run(stale, [folder, name, &row.number])?;
                let values = params![folder, name, topic, row.number, row.checksum, row.bytes];
                self.run("REPLACE INTO facts VALUES (?, ?, ?, ?, ?, ?)", values)
            }
            Edit::Shared(id, value) => {
                self.run("REPLACE INTO shared VALUES (?, ?)", params![id.0, value])
            }
            Edit::Page { file, page } => {
                // `total` counts the bytes of all pages so far, and so gives both their order and their size.
                let insert = "REPLACE INTO pages
                    VALUES ((SELECT ifnull(max(total), 0) FROM pages) + length(?4), ?1, ?2, ?3, ?4)";
                self.run(
                    insert,
                    params![file, page.number, page.checksum, page.bytes],
                )
            }
            Edit::Forget(index_key) => self.forget(index_key.folder, index_key.name),
            Edit::KeepOnly { folder, names } => self.keep_only(*folder, names),
        }
    }

    fn forget(&self, folder: i64, name: i64) -> DatabaseResult<()> {
        let delete = "DELETE FROM facts WHERE folder = ? AND name = ?";
        self.run(delete, [folder, name])
    }

    fn keep_only(&self, folder: i64, names: &HashSet<i64>) -> DatabaseResult<()> {
        let mut gone = self.entries_of(folder)?;
        gone.retain(|(_, name)| *name != IndexKey::ALL_BELOW && !names.contains(name));
        while let Some((folder, name)) = gone.pop() {
            self.forget(folder, name)?;
            gone.extend(self.entries_of(hash_of_pair(folder, name))?);
        }
        Ok(())
    }

    fn entries_of(&self, folder: i64) -> DatabaseResult<Vec<(i64, i64)>> {
        let query = "SELECT DISTINCT name FROM facts WHERE folder = ?";
        let mut statement = self.connection.prepare_cached(query)?;
        let entries = statement.query_map([folder], |row| Ok((folder, row.get(0)?)))?;
        Ok(entries.collect::<rusqlite::Result<_>>()?)
    }

    fn run(&self, statement: &str, values: impl Params) -> DatabaseResult<()> {
        self.connection.prepare_cached(statement)?.execute(values)?;
        Ok(())
    }
}

/// SQLite gives its journal the permissions of this file.
fn create_privately(folder: &Path, path: &Path) -> io::Result<()> {
    let mut folders = DirBuilder::new();
    folders.recursive(true).mode(0o700).create(folder)?;
    let mut file = File::options();
    match file.write(true).create_new(true).mode(0o600).open(path) {
        // Another process has been first.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        created => created.map(drop),
    }
}

/// Opens the database for a user who may only read. That user then needs no lock server, and cannot hold up the owner.
/// If the owner writes meanwhile, a row may be missed or look damaged, and is never taken for another.
fn open_without_locks(path: &Path) -> rusqlite::Result<Connection> {
    let encoded = percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    Connection::open_with_flags(format!("file:{encoded}?immutable=1"), flags)
}
