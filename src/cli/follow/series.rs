//! Following a series: each look writes the samples from where the last one ended.

use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Followed, Follower, Lines, TEXT_FILE, slice_name, tell_gap};
use crate::cli::browse::write_from;
use crate::cli::outcome::Outcome;
use crate::cli::progress::Progress;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{Axis, Dtype, GpsTime, Node, Series, Span};
use gwfs_slice::{Name, PADDED, Slice};
use gwfs_step::{Step, as_columns};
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
}

pub struct SeriesFollower {
    followed: Followed,
    /// No row that starts before this is still to be written.
    next: Option<GpsTime>,
    /// Where the last row ended. Blocks of SFTs may overlap, so this can be after `next`.
    written_until: Option<GpsTime>,
    /// The end of the data, as far as they have been dealt with.
    seen_until: GpsTime,
    /// When a gap was first seen, and where the data ended then.
    gap_seen: Option<(Instant, GpsTime)>,
    /// None until the first rows have been written.
    form: Option<RowForm>,
}

/// Whether this name, after a slice, would give other values for the slice's pieces than for all of it.
pub fn depends_on_the_ends(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    match Name::parse(&name) {
        Ok(Name::Slice(slice)) => !slice.is_band(),
        Ok(name) => matches!(name, Name::Last(_)) || !matches!(Step::named(&name), Ok(None)),
        // A malformed name is for the tree to judge.
        Err(_) => false,
    }
}

impl Follower for SeriesFollower {
    fn write_news(&mut self, out: &mut dyn Write) -> Outcome {
        let end = self.end()?;
        if end <= self.seen_until || self.next.is_some_and(|next| end <= next) {
            return Ok(());
        }
        // The gaps that are there from the start are not waited on.
        let passes_gaps_until = match self.gap_seen {
            _ if self.seen_until == GpsTime::MIN => end,
            Some((seen, end_then)) if seen.elapsed() >= GAP_PATIENCE => end_then,
            _ => GpsTime::MIN,
        };
        for run in self.runs_until(end)? {
            let follows_gap = self.written_until.is_some_and(|until| until < run.start);
            if follows_gap && run.start > passes_gaps_until {
                self.gap_seen = self.gap_seen.filter(|(_, end_then)| *end_then >= run.start);
                self.gap_seen.get_or_insert((Instant::now(), end));
                return Ok(());
            }
            self.write(&run, out)?;
        }
        self.seen_until = end;
        Ok(())
    }
}

impl SeriesFollower {
    pub fn new(followed: Followed) -> Self {
        Self {
            next: followed.start(),
            written_until: followed.start(),
            seen_until: GpsTime::MIN,
            gap_seen: None,
            form: None,
            followed,
        }
    }

    /// Up to where no value will change. The last bin of a trend reaches past its input, and is not full yet.
    fn end(&self) -> Result<GpsTime> {
        let directory = &self.followed.directory;
        let is_channel = |path: &&Path| {
            path.parent()
                .is_some_and(|parent| parent.ends_with("channels"))
        };
        let channel = directory.ancestors().filter(is_channel).last();
        let mut end = GpsTime::MAX;
        // The input is asked first, so that the steps have at least that much of it.
        for path in channel.into_iter().chain([&**directory]) {
            let no_series = || Error::usage(format_args!("{}: it is not a series", path.display()));
            end = end.min(self.followed.end_in(path)?.ok_or_else(no_series)?);
        }
        Ok(end)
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

    /// The new stretches that can each be read as one slice.
    fn runs_until(&self, end: GpsTime) -> Result<Vec<Span>> {
        let name = slice_name(self.next, Some(end));
        let series = match self.series_in(&name) {
            Err(error) if Slice::was_empty(&error) => return Ok(Vec::new()),
            Err(error) if error.kind() == ErrorKind::NoData => {
                self.series_in(&format!("{name}{PADDED}"))?
            }
            found => found?,
        };
        let Some(time) = series.sampled() else {
            return Ok(Vec::from_iter(series.span().map(|span| span.start..end)));
        };
        let passes_end = series.span().is_some_and(|span| span.end > end);
        let whole_rows = time.len() - u64::from(passes_end);
        let stretches = series.stretches().into_iter();
        let stretches = stretches.map(|rows| rows.start..rows.end.min(whole_rows));
        let stretches = stretches.filter(|rows| !rows.is_empty());
        Ok(stretches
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
                "its type, rate, unit or band changes at {}",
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
