//! `cat --follow`: an open-ended slice, written on as files arrive.
//!
//! It asks the tree how far the data are final, and reads what is new as an ordinary slice. So each poll costs only the
//! new files.

mod series;
mod table;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::browse::with_path;
use super::locate::{ListAs, LocatedPath, locate};
use super::mount_cause::in_source_of_mount;
use super::outcome::{Outcome, tell};
use gwfs_base::error::{Error, Result};
use gwfs_model::{GpsTime, Node, Span};
use gwfs_runtime::Refresh;
use gwfs_slice::{Name, Slice};
use gwfs_tree::{ALL, File, Options, Tree, TreeItem};
use series::SeriesFollower;
use table::TableFollower;

/// The pause between two polls. The tree asks the storage no more often than the refresh time allows.
const PAUSE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 100_000_000,
};
const TABLE_FILE: &str = "data.tsv";
const TEXT_FILE: &str = "data.txt";
const FILES: [&str; 3] = [TEXT_FILE, "data.bin", TABLE_FILE];

/// A path taken apart at its open-ended slice.
struct Followed {
    tree: Tree,
    /// The channel or table that the slice is of.
    directory: PathBuf,
    slice: Slice,
    /// The names between the slice and the file.
    below: PathBuf,
    file_name: &'static str,
}

trait Follower {
    /// Writes what has arrived since the last call.
    fn write_news(&mut self, out: &mut dyn Write) -> Outcome;
}

/// Writes the file at `argument`, and then its new rows as they arrive. It ends only by a failure, or when nobody reads
/// its output any more.
pub fn follow(argument: &Path, options: &Options, out: &mut dyn Write) -> Outcome {
    if options.settings.refresh == Refresh::Never {
        return Err(Error::usage("--follow would see no new file with refresh=never").into());
    }
    // Through the kernel, each poll would be up to a second old. So a mount's source is read, as the mount reads it.
    let mut options = options.clone();
    let mut argument = argument.to_owned();
    if let Some(in_source) = in_source_of_mount(&argument) {
        options.read_data_as(&in_source.options)?;
        argument = in_source.path;
    }
    let LocatedPath { path, tree, inner } = locate(&argument, &options, ListAs::File)?;
    let refused = |cause| Error::usage(format_args!("{}: {cause}", path.display()));
    let followed = Followed::new(tree, &inner).map_err(refused)?;
    let directory = followed.find(&followed.directory);
    directory.map_err(|error| with_path(&path, error))?;
    let mut follower: Box<dyn Follower> = match followed.file_name {
        TABLE_FILE => Box::new(TableFollower::new(followed)),
        _ => Box::new(SeriesFollower::new(followed)),
    };
    loop {
        follower.write_news(out)?;
        out.flush()?;
        pause_while_read()?;
    }
}

/// Fails as a write would if the reader of a pipe has gone.
fn pause_while_read() -> io::Result<()> {
    let stdout = rustix::stdio::stdout();
    match poll(
        &mut [PollFd::new(&stdout, PollFlags::empty())],
        Some(&PAUSE),
    ) {
        Ok(0) | Err(rustix::io::Errno::INTR) => Ok(()),
        Ok(_) => Err(io::ErrorKind::BrokenPipe.into()),
        Err(error) => Err(error.into()),
    }
}

impl Followed {
    /// The error says what is wrong with the path.
    fn new(tree: Tree, inner: &Path) -> std::result::Result<Self, &'static str> {
        if !inner.iter().any(|name| name == ALL) {
            return Err("--follow takes a path that runs through @all");
        }
        let file_name = FILES.into_iter().find(|name| inner.ends_with(name));
        let file_name = file_name.ok_or("--follow takes data.txt, data.bin or data.tsv")?;
        let open_slice = |path: &Path| {
            // A name that is no slice is for the tree to judge.
            let slice = Name::parse(path.file_name()?.to_str()?).ok()?.slice()?;
            (slice.has_open_end() && !slice.is_band()).then_some(slice)
        };
        let found = inner
            .ancestors()
            .find_map(|path| Some((path, open_slice(path)?)));
        let (path, slice) =
            found.ok_or("--follow takes an open-ended slice, such as 1400000000..")?;
        if slice.counts_from_start() {
            return Err("--follow takes a slice that starts at a time, and not at +S");
        }
        let below = inner.strip_prefix(path).expect("it is an ancestor");
        let below = below.parent().expect("the file is below the slice");
        let is_cut = |name: &std::ffi::OsStr| {
            matches!(
                Name::parse(&name.to_string_lossy()),
                Ok(Name::Pair(_) | Name::Last(_))
            )
        };
        if file_name == TABLE_FILE && !below.iter().all(is_cut) {
            return Err("--follow takes only cuts on columns after the slice");
        }
        if file_name != TABLE_FILE && below.iter().any(series::depends_on_the_ends) {
            return Err(
                "--follow takes steps before the slice, where no value depends on its ends",
            );
        }
        Ok(Self {
            tree,
            directory: path.parent().expect("it is below @all").into(),
            slice,
            below: below.into(),
            file_name,
        })
    }

    fn find(&self, path: &Path) -> Result<TreeItem> {
        self.tree.namespace.starting_over(|| self.tree.find(path))
    }

    /// The directory that has the file, in a slice or a nest of slices. Both are of one version.
    fn open(&self, slices: &str) -> Result<(TreeItem, File)> {
        let namespace = &self.tree.namespace;
        namespace.starting_over(|| {
            let directory = self
                .tree
                .find(&self.directory.join(slices).join(&self.below))?;
            if matches!(directory.node(), Some(Node::Table(table)) if table.omissions.unknown_rows.is_some()) {
                let cause = "--follow cannot take during= or outside= on a table, whose rows may come before their segments";
                return Err(Error::usage(cause));
            }
            let file = namespace.child(&directory, self.file_name.as_ref())?;
            let file = namespace.open_file(&file)?;
            Ok((
                directory,
                file.ok_or_else(|| Error::not_found(self.file_name))?,
            ))
        })
    }

    /// Where the newest data in a directory end. None if `last=` means something else there.
    fn end_in(&self, directory: &Path) -> Result<Option<GpsTime>> {
        let namespace = &self.tree.namespace;
        namespace.starting_over(|| namespace.end_of(&self.tree.find(directory)?))
    }

    /// The time at which the slice starts. None for the slice `..`, which starts where the data do.
    fn start(&self) -> Option<GpsTime> {
        Some(self.slice.reach().start).filter(|start| *start != GpsTime::MIN)
    }
}

fn slice_name(start: Option<GpsTime>, end: Option<GpsTime>) -> String {
    let [start, end] = [start, end].map(|time| time.map_or(String::new(), GpsTime::short));
    format!("{start}..{end}")
}

fn tell_gap(gap: &Span, out: &mut dyn Write) -> io::Result<()> {
    // On a terminal, the message then stands where the gap is.
    out.flush()?;
    let (start, end) = (gap.start.short(), gap.end.short());
    tell(format_args!("gap: there are no data in {start}..{end}"));
    Ok(())
}

/// The lines of a file, each with its end.
struct Lines<'a>(BufReader<FileReader<'a>>);

struct FileReader<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for FileReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self
            .file
            .read_at(self.offset, out)
            .map_err(io::Error::other)?;
        self.offset += len as u64;
        Ok(len)
    }
}

impl<'a> Lines<'a> {
    const BUFFER_BYTES: usize = 64 << 10;

    fn new(file: &'a File) -> Self {
        Self(BufReader::with_capacity(
            Self::BUFFER_BYTES,
            FileReader { file, offset: 0 },
        ))
    }

    /// Replaces `line` with the next line. False at the end of the file.
    fn read_into(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        line.clear();
        match self.0.read_until(b'\n', line) {
            Ok(len) => Ok(len > 0),
            Err(error) => Err(error.downcast().expect("only the tree can fail here")),
        }
    }
}
