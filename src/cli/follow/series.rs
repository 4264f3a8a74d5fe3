//! Following a series: each poll writes the samples from where the last one ended.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io::Write;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Followed, Follower, Lines, TEXT_FILE, slice_name, tell_gap};
use crate::cli::browse::write_from;
use crate::cli::outcome::Outcome;
use crate::cli::progress::Progress;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{Axis, Dtype, GpsTime, Node, Series, Span};
use gwfs_slice::{Name, PADDED};
use gwfs_step::{Stage, as_columns};
use gwfs_tree::{File, TreeItem};

/// Files may arrive a little out of order, so a gap is waited on for this long before it is passed.
const GAP_PATIENCE: Duration = Duration::from_secs(1);

/// What has to stay the same, for the rows to make one file.
#[derive(PartialEq)]
struct RowForm {
    dtype: Dtype,
    bytes: u64,
    rate: Option<f64>,
    unit: String,
    /// The names of the columns, since a pattern may match other channels later.
    labels: Vec<String>,
}

pub struct SeriesFollower {
    followed: Followed,
    /// No row that starts before this is still to be written.
    next: Option<GpsTime>,
    /// Where the last row ended. Blocks of SFTs may overlap, so this can be after `next`.
    written_until: Option<GpsTime>,
    /// The time before which all rows have been written. None until the first poll.
    done_until: Option<GpsTime>,
    /// How far the series was final at each recent poll, the oldest first.
    recent_polls: VecDeque<(Instant, GpsTime)>,
    /// The form of the rows that have been written. None until the first rows have been written.
    form: Option<RowForm>,
}

/// Whether this name, after a slice, would give other values for the slice's pieces than for all of it.
pub fn depends_on_the_ends(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    match Name::parse(&name) {
        Ok(Name::Slice(slice)) => !slice.is_band(),
        Ok(name) => matches!(name, Name::Last(_)) || !matches!(Stage::parse(&name), Ok(None)),
        // A malformed name is for the tree to judge.
        Err(_) => false,
    }
}

impl Follower for SeriesFollower {
    fn write_news(&mut self, out: &mut dyn Write) -> Outcome {
        let end = self.final_until()?;
        let start = match &self.form {
            // A block of SFTs may start before the blocks that have been written end.
            Some(form) if form.rate.is_none() => self.next,
            _ => self.next.max(self.done_until),
        };
        if start.is_none_or(|start| start < end) {
            for run in self.runs_in(start, end)? {
                self.write(&run, out)?;
            }
        }
        self.done_until = self.done_until.max(Some(end));
        Ok(())
    }
}

impl SeriesFollower {
    pub fn new(followed: Followed) -> Self {
        Self {
            next: followed.start(),
            written_until: followed.start(),
            done_until: None,
            recent_polls: VecDeque::new(),
            form: None,
            followed,
        }
    }

    /// The time before which no row will change any more. The steps tell that for the files that are there. But if
    /// those have a gap, a late file may yet fill it, and only what was final a moment ago counts.
    fn final_until(&mut self) -> Result<GpsTime> {
        let namespace = &self.followed.tree.namespace;
        let since = self.done_until.unwrap_or(GpsTime::MAX);
        let now =
            namespace.starting_over(|| namespace.finality(&self.followed.directory, since))?;
        // A file that has come in time may show only so much later.
        let patience = GAP_PATIENCE + namespace.freshness.longest_delay();
        self.recent_polls.push_back((Instant::now(), now.until));
        let mut settled = None;
        while let Some((_, until)) = self
            .recent_polls
            .pop_front_if(|(seen, _)| seen.elapsed() >= patience)
        {
            settled = Some(until);
        }
        Ok(match self.done_until {
            Some(done) if now.may_have_gap => settled.map_or(done, |until| until.min(now.until)),
            // The gaps that are there from the start are not waited on.
            _ => now.until,
        })
    }

    fn series_in(&self, slice: &str) -> Result<Arc<Series>> {
        self.series_of(&self.followed.find(&self.followed.directory.join(slice))?)
    }

    fn series_of(&self, directory: &TreeItem) -> Result<Arc<Series>> {
        match directory.node() {
            Some(Node::Series(series)) => Ok(series.clone()),
            Some(Node::Group(group)) => {
                as_columns(self.followed.tree.namespace.runtime(), group).map(Arc::new)
            }
            _ => Err(Error::no_data(
                "the slice is not a single array; its bands differ",
            )),
        }
    }

    /// The stretches with rows that start in these times. Each can be read as one slice.
    fn runs_in(&self, start: Option<GpsTime>, end: GpsTime) -> Result<Vec<Span>> {
        let name = slice_name(start, Some(end));
        let series = match self.series_in(&name) {
            Err(error) if error.has_no_samples() => return Ok(Vec::new()),
            Err(error) if error.kind() == ErrorKind::NoData => {
                self.series_in(&format!("{name}{PADDED}"))?
            }
            found => found?,
        };
        if series.sampled().is_none() {
            return Ok(Vec::from_iter(series.span().map(|span| span.start..end)));
        }
        Ok(series
            .stretches()
            .into_iter()
            .filter_map(|rows| gwfs_slice::rows(&series, rows).span())
            .collect())
    }

    fn write(&mut self, run: &Span, out: &mut dyn Write) -> Outcome {
        let name = match self.followed.slice.is_padded() {
            true => format!("{}{PADDED}", slice_name(self.next, Some(run.end))),
            false => slice_name(Some(run.start), Some(run.end)),
        };
        let (directory, file) = self.followed.open(&name)?;
        let series = self.series_of(&directory)?;
        let is_first = self.form.is_none();
        if *self.form.get_or_insert_with(|| RowForm::of(&series)) != RowForm::of(&series) {
            let cause = format!(
                "its type, rate, unit, band or set of channels changes at {}",
                run.start.short()
            );
            return Err(Error::no_data(format_args!("{}: {cause}", series.name())).into());
        }
        self.tell_gaps(&series, is_first, out)?;
        let has_header = self.followed.file_name == TEXT_FILE;
        let skipped = if has_header && !is_first {
            header_len(&file)?
        } else {
            0
        };
        self.next = match &series.axes()[0] {
            Axis::Stamps(blocks) => blocks.times.last().map(|last| last.plus_nanos(1)),
            _ => Some(run.end),
        };
        write_from(&file, skipped, &Progress::default(), out)
    }

    fn tell_gaps(&mut self, series: &Series, is_first: bool, out: &mut dyn Write) -> Outcome {
        for (number, rows) in series.stretches().into_iter().enumerate() {
            let row_seconds = series.sampled().map_or(0.0, |time| time.interval.seconds());
            let Some(span) = gwfs_slice::rows(series, rows).span() else {
                continue;
            };
            // START need not be the time of a sample.
            let least = if is_first && number == 0 {
                0.999 * row_seconds
            } else {
                0.0
            };
            if let Some(until) = self
                .written_until
                .filter(|until| span.start.since(*until) > least)
            {
                tell_gap(&(until..span.start), out)?;
            }
            self.written_until = self.written_until.max(Some(span.end));
        }
        Ok(())
    }
}

impl RowForm {
    fn of(series: &Series) -> Self {
        Self {
            dtype: series.dtype(),
            bytes: series.stride(0),
            rate: series.sampled().map(|time| time.interval.rate()),
            unit: series.unit().to_owned(),
            labels: series.components().labels.clone(),
        }
    }
}

fn header_len(text: &File) -> Result<u64> {
    let (mut lines, mut line) = (Lines::new(text), Vec::new());
    let mut len = 0;
    while lines.read_into(&mut line)? && line.starts_with(b"#") {
        len += line.len() as u64;
    }
    Ok(len)
}
