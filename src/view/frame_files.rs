//! `frames=SECONDS`: a series or a group as a folder of frame files, with a LAL cache and a frame file list of them.
//!
//! GPS time is divided into *slots* of SECONDS. Each run of samples in a slot is a file, named by its times rounded
//! outward to whole seconds. Runs whose names would overlap share a file.
//!
//! A file is found by the times in its name, and is made from the samples of those times alone. So looking it up costs
//! nothing of the rest, and its name still resolves after more data have come and its slot is listed under a longer one.

use std::path::Path;
use std::sync::Arc;

use super::read_ahead::ReadAhead;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::limits;
use gwfs_model::{
    ATTOS_PER_NANO, ChannelGroup, Directory, FrameList, GpsTime, Kind, NANOS, Node, NodePath,
    SampledTime, Series, Span, Visitor, frame_file_name, path_in_mount,
};
use gwfs_runtime::Runtime;
use gwfs_slice::{NameHelp, parse_duration};
use gwfs_step::require_true_gaps;

pub const FRAMES: NameHelp = NameHelp {
    form: "frames=SECONDS",
    meaning: "on a series or a group from frames: a folder of frame files that long, with frames.lcf and frames.ffl",
    example: "$STRAIN/resample=512/frames=8/X-X1_STRAIN-1400000008-8.gwf",
};

/// What a line of a list takes besides the path of the folder and, twice, the name of the data set.
const LINE_BYTES: usize = 64;

/// The name `frames=SECONDS`.
#[derive(Clone, Copy)]
pub struct FrameFiles {
    seconds: i64,
}

impl FrameFiles {
    /// Whether the name is meant as `frames=SECONDS`. It may yet be malformed.
    pub fn is_meant_by(name: &str) -> bool {
        name.split_once('=')
            .is_some_and(|(key, _)| key.trim().eq_ignore_ascii_case("frames"))
    }

    /// Parses the name. Gives None if it is not meant as `frames=SECONDS`.
    pub fn named(name: &str) -> Result<Option<Self>> {
        let Some((_, value)) = name.split_once('=').filter(|_| Self::is_meant_by(name)) else {
            return Ok(None);
        };
        let malformed =
            |cause: &str| Error::new(ErrorKind::NotFound, format_args!("{name}: {cause}"));
        let attos = parse_duration(value).map_err(|cause| malformed(&cause))?;
        let attos_per_second = ATTOS_PER_NANO * i128::from(NANOS);
        if attos == 0 || attos % attos_per_second != 0 {
            return Err(malformed(
                "the names of frame files have whole seconds, so it takes 1 or more of those",
            ));
        }
        let seconds = (attos / attos_per_second) as i64;
        Ok(Some(Self { seconds }))
    }

    fn failure(self, group: &ChannelGroup, cause: &Error) -> Error {
        cause.of_entry(&group.name(), &format!("frames={}", self.seconds))
    }

    /// Fails unless these channels can be cut into such files. Gives what the names of the files start with.
    pub fn check(self, group: &ChannelGroup) -> Result<String> {
        let refusal = |kind, cause: &str| self.failure(group, &Error::new(kind, cause));
        let format = group.channels[0].native();
        let Some(dataset) = format.and_then(|format| format.frame_dataset(&group.channels)) else {
            let cause = "frames= is for channels from frame files; of a trend, take one statistic, such as mean";
            return Err(refusal(ErrorKind::NotFound, cause));
        };
        for channel in &group.channels {
            let Some(time) = channel.sampled() else {
                return Err(refusal(
                    ErrorKind::NotFound,
                    "frames= is for evenly sampled time series",
                ));
            };
            if !time.is_in_order() {
                return Err(refusal(
                    ErrorKind::NoData,
                    "the source holds some of its samples twice",
                ));
            }
            if time.interval.seconds() > self.seconds as f64 {
                let (name, seconds) = (channel.name(), time.interval.seconds());
                let cause =
                    format!("{name} has one sample in {seconds} s, so some files would be empty");
                return Err(refusal(ErrorKind::NoData, &cause));
            }
        }
        Ok(dataset)
    }

    /// The folder, for channels that are at hand. `path` is that of the folder.
    pub fn directory(
        self,
        runtime: &Arc<Runtime>,
        group: ChannelGroup,
        path: &NodePath,
    ) -> Result<Node> {
        let dataset = self.check(&group)?;
        let failure = |cause: Error| self.failure(&group, &cause);
        group
            .channels
            .iter()
            .try_for_each(require_true_gaps)
            .map_err(failure)?;
        let folder = FrameFileSet {
            spans: self
                .spans_of_files(&group.channels, GpsTime::MIN)
                .map_err(failure)?,
            runtime: runtime.clone(),
            files: self,
            dataset,
            group,
            path: path.clone(),
        };
        Ok(Node::directory(FrameFolder(Arc::new(folder))))
    }

    /// The times in the name of a frame file. None for any other name, and for times that lie in more than one slot.
    pub fn span_in_name(self, name: &str) -> Option<Span> {
        let (rest, seconds) = name.strip_suffix(".gwf")?.rsplit_once('-')?;
        // The site and the tag have no hyphen, and the start may have one as its sign.
        let start = GpsTime::parse(rest.splitn(3, '-').nth(2)?)?;
        let span = start..start.plus_nanos(GpsTime::parse(seconds)?.0);
        (!span.is_empty() && span.end <= self.slot_of(start).end).then_some(span)
    }

    /// The file of this name. `group` has at least the samples of the times in the name, and `path` is that of the folder.
    pub fn file(
        self,
        runtime: &Arc<Runtime>,
        group: &ChannelGroup,
        name: &str,
        path: &NodePath,
    ) -> Result<Node> {
        let dataset = self.check(group)?;
        let absent = || Error::not_found(name);
        let named = self.span_in_name(name).ok_or_else(absent)?;
        let recorded = group
            .channels
            .iter()
            .filter_map(|channel| recorded_in(channel, &named));
        let channels = Vec::from_iter(recorded.map(|channel| ReadAhead::with(runtime, &channel)));
        let spans = self.spans_of_files(&channels, named.start)?;
        let span = match &spans[..] {
            [only] => only.start..only.end.min(named.end),
            _ => return Err(absent()),
        };
        if frame_file_name(&dataset, &span) != name {
            return Err(absent());
        }
        let format = channels[0].native().expect("the check has found a format");
        let unfit = || Error::no_data(format_args!("{name}: a frame file cannot hold these times"));
        format.frame_file(&channels, &span, path).ok_or_else(unfit)
    }

    fn slot_of(self, time: GpsTime) -> Span {
        let start = time.seconds().div_euclid(self.seconds) * self.seconds;
        GpsTime::new(start, 0)..GpsTime::new(start + self.seconds, 0)
    }

    /// The span of each file, in order. None starts before `earliest`.
    fn spans_of_files(self, channels: &[Series], earliest: GpsTime) -> Result<Vec<Span>> {
        let mut spans: Vec<Span> = Vec::new();
        for channel in channels {
            self.add_runs(channel, earliest, &mut spans)?;
            spans.sort_by_key(|span| span.start);
            spans.dedup_by(|later, earlier| {
                let names_overlap = later.start.seconds() < earlier.end.seconds_up();
                if names_overlap {
                    earlier.end = earlier.end.max(later.end);
                }
                names_overlap
            });
        }
        Ok(spans)
    }

    /// Adds the span of each run of the channel in each slot.
    fn add_runs(self, channel: &Series, earliest: GpsTime, spans: &mut Vec<Span>) -> Result<()> {
        let time = time_of(channel);
        let spans_before = spans.len();
        for mut rows in channel.stretches() {
            while !rows.is_empty() {
                let first = time.span_of(rows.start..rows.start + 1);
                let slot = self.slot_of(first.start);
                let end_row = time.rows_before(slot.end).clamp(rows.start + 1, rows.end);
                // Samples that merely lag the start of the slot, by less than one of them, leave no gap there.
                let lags = slot.start >= earliest
                    && first.start.0 - slot.start.0 < first.end.0 - first.start.0;
                let start = if lags { slot.start } else { first.start };
                spans.push(start..time.span_of(rows.start..end_row).end.min(slot.end));
                rows.start = end_row;
                if spans.len() - spans_before > limits::FRAME_FILES {
                    let limit = limits::as_power(limits::FRAME_FILES as u64);
                    return Err(Error::no_data(format_args!(
                        "it passes the limit of {limit} files; take longer files, or a slice"
                    )));
                }
            }
        }
        Ok(())
    }
}

fn time_of(channel: &Series) -> &SampledTime {
    channel
        .sampled()
        .expect("the check has found it evenly sampled")
}

/// The samples of a channel that start in `span`, less any padding. None if there are none.
fn recorded_in(channel: &Series, span: &Span) -> Option<Series> {
    let rows = Some(time_of(channel).rows_in(span)).filter(|rows| !rows.is_empty())?;
    let in_span = gwfs_slice::rows(channel, rows);
    let recorded = in_span.stretches();
    (!recorded.is_empty()).then(|| gwfs_slice::without_other_rows(&in_span, &recorded))
}

struct FrameFileSet {
    runtime: Arc<Runtime>,
    files: FrameFiles,
    /// What the names of the files start with.
    dataset: String,
    group: ChannelGroup,
    spans: Vec<Span>,
    path: NodePath,
}

impl FrameFileSet {
    fn list_text(&self, list: FrameList, mount_point: &Path) -> Result<Vec<u8>> {
        let folder = path_in_mount(mount_point, &self.path.in_tree());
        let most_bytes =
            self.spans.len() * (folder.as_os_str().len() + 2 * self.dataset.len() + LINE_BYTES);
        self.runtime.memory.require_memory_for(most_bytes as u64)?;
        let mut text = Vec::new();
        for span in &self.spans {
            let location = folder.join(frame_file_name(&self.dataset, span));
            list.push_line(&self.dataset, span, &location, &mut text)?;
        }
        Ok(text)
    }
}

struct FrameFolder(Arc<FrameFileSet>);

impl Directory for FrameFolder {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let FrameFileSet {
            runtime,
            dataset,
            spans,
            ..
        } = &*self.0;
        // With no mount point there are no lists, and whoever asks for one by name is told why.
        let lists: &[FrameList] = match runtime.settings.mounted_at {
            Some(_) => &FrameList::BOTH,
            None => &[],
        };
        for number in from..spans.len() + lists.len() {
            let name = match spans.get(number) {
                Some(span) => frame_file_name(dataset, span),
                None => lists[number - spans.len()].file_name("frames"),
            };
            if visit(&name, Kind::File).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn child(&self, name: &str) -> Result<Node> {
        let folder = self.0.clone();
        let mut lists = FrameList::BOTH.into_iter();
        let Some(list) = lists.find(|list| list.file_name("frames") == name) else {
            return folder
                .files
                .file(&folder.runtime, &folder.group, name, &folder.path);
        };
        let mount_point = folder.runtime.settings.mount_point_for(name)?.to_owned();
        Ok(Node::text(move || folder.list_text(list, &mount_point)))
    }

    fn footprint(&self) -> usize {
        let channels = self.0.group.channels.iter();
        size_of_val(&self.0.spans[..]) + channels.map(Series::footprint).sum::<usize>()
    }
}
