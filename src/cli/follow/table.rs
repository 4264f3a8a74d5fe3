//! Following a table.
//!
//! Files may overlap, and those of parallel jobs come in any order, so no time divides old rows from new ones. Each
//! poll therefore reads the last two minutes again, and writes the rows that it has not written yet.

use std::io::Write;
use std::time::Instant;

use hashbrown::{HashMap, HashSet};

use super::{Followed, Follower, Lines, slice_name, tell_gap};
use crate::cli::outcome::{Outcome, tell};
use gwfs_base::error::Error;
use gwfs_base::ids::digest;
use gwfs_model::{ColumnKind, GpsTime, Node, Table};

/// A file counts if it comes no later than this many seconds of data after its own time.
const WINDOW_SECONDS: f64 = 120.0;

pub struct TableFollower {
    followed: Followed,
    /// Rows before it are not looked at again.
    window_start: Option<GpsTime>,
    /// How often each row of the window has been written, by its hash, and when it was last seen.
    written: HashMap<u64, (u64, Instant)>,
    /// The slice that was read last, and its version.
    last_read: Option<(String, u64)>,
    /// The names and kinds of the columns in the header. None until the header has been written.
    columns: Option<Vec<(String, ColumnKind)>>,
    /// The times before this have had their files, or their gaps have been told. Files that leave later make no gap.
    gaps_told_until: GpsTime,
    /// The hashes of the warnings that have been printed.
    problems_told: HashSet<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Rows {
    BeforeWindow,
    InWindow,
}

impl Follower for TableFollower {
    fn write_news(&mut self, out: &mut dyn Write) -> Outcome {
        let end = match self.followed.end_in(&self.followed.directory) {
            // The table has a column named `last`, and the window then stays where it is.
            Err(error) if error.is_absence() => None,
            found => found?,
        };
        let next_start = self
            .window_start
            .max(end.map(|end| end.plus(-WINDOW_SECONDS)));
        let window = slice_name(self.window_start, None);
        if self.columns.is_none() && next_start > self.window_start {
            // The past may be far too long to remember. Both cuts are of the same files.
            let past = format!("{window}/{}", slice_name(None, next_start));
            self.write(past, Rows::BeforeWindow, out)?;
            let present = format!("{window}/{}", slice_name(next_start, None));
            self.write(present, Rows::InWindow, out)?;
        } else {
            self.write(window, Rows::InWindow, out)?;
        }
        self.window_start = next_start;
        self.gaps_told_until =
            end.map_or(self.gaps_told_until, |end| end.max(self.gaps_told_until));
        Ok(())
    }
}

impl TableFollower {
    pub fn new(followed: Followed) -> Self {
        Self {
            window_start: followed.start(),
            written: HashMap::new(),
            last_read: None,
            columns: None,
            gaps_told_until: GpsTime::MIN,
            problems_told: HashSet::new(),
            followed,
        }
    }

    fn write(&mut self, slices: String, rows: Rows, out: &mut dyn Write) -> Outcome {
        let (directory, file) = self.followed.open(&slices)?;
        let read = Some((slices, directory.version()));
        if self.last_read == read {
            return Ok(());
        }
        self.last_read = read;
        let Some(Node::Table(table)) = directory.node() else {
            return Err(Error::usage("--follow takes the data.tsv of a table").into());
        };
        let (mut lines, mut line) = (Lines::new(&file), Vec::new());
        lines.read_into(&mut line)?;
        self.write_header(table, &line, out)?;
        self.tell_gaps(table, out)?;
        let now = Instant::now();
        let mut counts: HashMap<u64, u64> = HashMap::new();
        while lines.read_into(&mut line)? {
            if rows == Rows::BeforeWindow || self.is_new(digest(&line), &mut counts, now) {
                out.write_all(&line)?;
            }
        }
        // A file that is being replaced may be away for a moment, so rows are not forgotten at once.
        self.written
            .retain(|_, (_, seen)| (now - *seen).as_secs_f64() < WINDOW_SECONDS);
        Ok(())
    }

    /// `counts` has how often each row has come in this reading, since a table may have the same row twice.
    fn is_new(&mut self, row: u64, counts: &mut HashMap<u64, u64>, now: Instant) -> bool {
        let count = counts.entry(row).or_default();
        *count += 1;
        let (written, seen) = self.written.entry(row).or_insert((0, now));
        let is_new = *count > *written;
        (*written, *seen) = ((*count).max(*written), now);
        is_new
    }

    fn write_header(&mut self, table: &Table, header: &[u8], out: &mut dyn Write) -> Outcome {
        let described = table.columns.iter();
        let columns = described
            .map(|column| (column.name.clone(), column.kind))
            .collect();
        match &self.columns {
            None => out.write_all(header)?,
            Some(written) if *written == columns => {}
            Some(_) => {
                let cause = "its columns have changed, so its new rows do not fit the header";
                return Err(Error::no_data(format_args!("{}: {cause}", table.name)).into());
            }
        }
        self.columns = Some(columns);
        Ok(())
    }

    fn tell_gaps(&mut self, table: &Table, out: &mut dyn Write) -> Outcome {
        let gaps = table.info.get("no_files").and_then(|gaps| gaps.as_array());
        for gap in gaps.into_iter().flatten() {
            let time = |key: &str| gap[key].as_str().and_then(GpsTime::parse);
            if let (Some(start), Some(end)) = (time("gps_start"), time("gps_end"))
                && end > self.gaps_told_until
            {
                tell_gap(&(start.max(self.gaps_told_until)..end), out)?;
                self.gaps_told_until = end;
            }
        }
        // A file that cannot be read leaves no gap in the names, and its rows are missing all the same.
        for problem in table.problems.lines() {
            if self.problems_told.insert(digest(&problem)) {
                tell(format_args!("warning: {problem}"));
            }
        }
        Ok(())
    }
}
